"""A reduction is a change of coordinates, drops only what is fixed, and finds all of that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import ancestors, is_zero, joint_mask
from jaxsde.symbolic.tracing import Tracer
from jaxsde.walk.structure.equation import Coefficients, Facts
from jaxsde.walk.structure.reduction import Reduction, find_reduction

RNG = np.random.default_rng(0)


class Case(NamedTuple):
    equation: Coefficients
    found: Reduction
    facts: Facts
    tracer: Tracer
    args: tuple

    @property
    def silent(self):
        return sum(all(map(is_zero, row)) for row in self.found.change.equation.noise)

    def serves(self, *args):
        facts = Facts(self.tracer.parameters, self.tracer.numbers(args))
        return facts.agree_with(self.facts.answers)


def reduced(drift, noise, size, *args, traced=False):
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        tracer = Tracer(args)
        t, x = tracer.graph.variable(), tracer.graph.variables(size)
        parts = [
            tracer(lambda a, t, x, f=f: jnp.asarray(f(t, x, *a)), t, x) for f in (drift, noise)
        ]
    equation = Coefficients(t, x, *parts)
    facts = Facts(tracer.parameters, tracer.numbers(args) * (np.nan if traced else 1))
    case = Case(equation, find_reduction(equation, facts), facts, tracer, args)
    assert_same_process(case, args)
    return case


def assert_same_process(case, args):
    """By Itô's formula at a random point: anchors stand still, and the rest obey the equation."""
    old, change = case.equation, case.found.change
    x = np.random.default_rng(1).uniform(0.5, 1.5, len(old.position))
    known = bind(case.tracer.parameters, case.tracer.numbers(args)) | {old.time: 0.7}

    def at(values, *pairs):
        values = np.asarray(values, object)
        return np.reshape(in_numpy(values.flat, known | dict(pairs)), values.shape).astype(float)

    before = list(zip(old.position, x, strict=True))
    images = [*change.forward, *(value for _, value in change.anchors)]
    variables = [*change.equation.position, *(anchor for anchor, _ in change.anchors)]
    after = list(zip(variables, at(images, *before), strict=True))
    np.testing.assert_allclose(at(change.backward, *after), x, rtol=1e-12)
    slope = at(Calculus().derivatives(images, old.position, 1)[1], *before)
    expected = slope @ at(np.column_stack([old.drift, old.noise]), *before)
    new = at(np.column_stack([change.equation.drift, change.equation.noise]), *after)
    np.testing.assert_allclose(expected[: len(new)], new, atol=1e-12)
    np.testing.assert_allclose(expected[len(new) :], 0, atol=1e-12)


def network(rates):
    return (
        lambda t, x, matrix, k: matrix @ rates(x, k),
        lambda t, x, matrix, k: matrix * jnp.sqrt(rates(x, k)),
    )


SIR = np.array([[-1.0, 0], [1, -1], [0, 1]])
ENZYME = np.array([[-1.0, 1, 1], [-1, 1, 0], [1, -1, -1], [0, 0, 1]])


def infections(x, k):
    return jnp.array([k[0] * x[0] * x[1] / x.sum(), k[1] * x[1]])


def bindings(x, k):
    return k * jnp.array([x[0] * x[1], x[2], x[2]])


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize("matrix_is", ["in args", "closed over", "beside traced rates"])
def test_sir_keeps_s_and_i_and_divides_by_the_anchor(order, matrix_is):
    place = np.argsort(order)
    drift, noise = network(lambda x, k: infections(x[place], k))
    matrix, k = SIR[list(order)], np.array([0.5, 0.25])
    if matrix_is == "in args":
        case = reduced(drift, noise, 3, matrix, k)
        assert case.serves(matrix, 3 * k)
        assert not case.serves(matrix * [[1], [1], [2]], k)
    else:
        closed = [lambda t, x, k, f=f: f(t, x, matrix, k) for f in (drift, noise)]
        case = reduced(*closed, 3, k, traced=matrix_is != "closed over")
    change = case.found.change
    assert set(change.equation.position) == set(case.equation.position[place[:2]])
    assert case.found.findings == ["x[0] + x[1] + x[2] is conserved"]
    ((anchor, _),) = change.anchors
    susceptible = change.equation.noise[int(place[0] > place[1])]
    assert is_zero(susceptible[1])
    assert any(
        node.operation == "div" and node.inputs[1] is anchor for node in ancestors(susceptible)
    )


def test_an_enzyme_has_two_totals():
    case = reduced(*network(bindings), 4, ENZYME, np.array([1e3, 1e-6, 0.1]))
    assert len(case.found.change.anchors) == 2 and case.silent == 0


def test_terms_written_in_different_ways_cancel():
    def drift(t, x, a, b):
        gain = a * x[0] * (1 - x[1]) + jnp.sin(x[0] - x[1])
        return [gain - (a + b) * x[1], jnp.sin(x[1] - x[0]) + x[1] * (a * x[0] + b + a) - x[0] * a]

    def noise(t, x, a, b):
        return [[jnp.sqrt(a * x[0] * x[1]) * t], [-t * jnp.sqrt(x[1] * (x[0] * a))]]

    for traced in (False, True):
        assert len(reduced(drift, noise, 2, 0.3, 0.7, traced=traced).found.change.anchors) == 1


def test_frozen_coordinates_are_found_in_code_and_in_args():
    case = reduced(
        lambda t, x, s: s * x[::-1], lambda t, x, s: jnp.diag(s * x), 3, np.r_[1.0, 0, 2]
    )
    assert case.found.findings == ["x[1] is frozen"] and case.found.names == ["x[0]", "x[2]"]
    assert case.serves(np.r_[3.0, 0, 1]) and not case.serves(np.r_[3.0, 1e-300, 1])
    nothing = reduced(lambda t, x: jnp.zeros(2), lambda t, x: jnp.zeros((2, 1)), 2)
    assert nothing.found.change.equation.noise.shape == (0, 1)


@pytest.mark.parametrize("stiffness", [1.0, 1e12])
def test_a_slow_leak_beside_a_fast_exchange_is_not_conserved(stiffness):
    def drift(t, x, k):
        return [k * (x[1] - x[0]) - x[0], k * (x[0] - x[1])]

    case = reduced(lambda *a: jnp.array(drift(*a)) / 1e12, lambda *_: [[1.0], [-1]], 2, stiffness)
    assert case.found.findings == ["x[0] + x[1] has no noise"]


@pytest.mark.parametrize(("size", "rank", "columns"), [(2, 1, 1), (3, 2, 3), (6, 3, 8), (12, 5, 5)])
def test_a_singular_constant_noise_gets_rows_of_zeros(size, rank, columns):
    def singular():
        return RNG.normal(size=(size, rank)) @ RNG.normal(size=(rank, columns))

    case = reduced(lambda t, x, b: -(x**3), lambda t, x, b: b, size, matrix := singular())
    assert case.silent == size - rank and not case.found.change.anchors
    assert not joint_mask(case.found.change.equation.noise.flat)
    assert case.serves(other := singular())
    assert_same_process(case, (other,))
    if rank < columns:
        assert not case.serves(matrix + 1e-11 * RNG.normal(size=matrix.shape))


def test_a_weak_noise_is_not_the_pivot():
    case = reduced(lambda t, x, b: -(x**3), lambda t, x, b: b, 2, np.array([[0.3], [1.1]]))
    weak = np.array([[1e-20], [1.0]])
    assert not case.serves(weak)
    assert reduced(lambda t, x, b: -(x**3), lambda t, x, b: b, 2, weak).silent == 1


def test_terms_that_cancel_in_a_noiseless_drift_are_gone():
    def drift(t, x, c):
        force = -jnp.sinh(x[0])
        return [force, c * force + x[1]]

    case = reduced(drift, lambda t, x, c: [[0.7], [0.7 * c]], 2, 0.123)
    assert not any(
        node.operation == "sinh" for node in ancestors([case.found.change.equation.drift[1]])
    )


@pytest.mark.parametrize("matrix", [RNG.normal(size=(4, 2)), np.eye(4)[:, 2:]])
def test_a_tall_traced_matrix_is_rotated(matrix):
    case = reduced(lambda t, x, b: -(x**3), lambda t, x, b: b, 4, matrix, traced=True)
    assert case.silent == 2 and "traced" in case.found.caveat
    assert not case.serves(matrix)


@pytest.mark.parametrize(
    ("noise", "regular", "singular"),
    [
        (lambda t, x, b: jnp.diag(b * x), np.r_[1.0, 2], np.r_[1.0, 0]),
        (lambda t, x, b: b, np.array([[1.0, 2], [3, 4]]), np.array([[1.0, 2], [3, 6]])),
        (lambda t, x, r: [[x[0], 0], [r * x[0], jnp.sqrt(1 - r * r) * x[1]]], -0.9, 1.0),
    ],
)
def test_full_rank_is_unchanged_until_the_numbers_are_singular(noise, regular, singular):
    case = reduced(lambda t, x, b: -x, noise, 2, regular)
    assert case.found.change.equation is case.equation and not case.found.findings
    assert len(case.facts.answers) == 1
    assert case.serves(regular / 2) and not case.serves(singular)
    assert reduced(lambda t, x, b: -x, noise, 2, singular).silent == 1


@pytest.mark.parametrize("size", [3, 5])
def test_a_chain_seen_askew_gets_its_layers_back(size):
    turn = np.linalg.qr(RNG.normal(size=(size, size)))[0]

    def drift(t, x, q):
        y = q.T @ x
        return q @ jnp.append(y[1:], -jnp.sin(y[0]))

    case = reduced(drift, lambda t, x, q: q[:, -1:], size, turn)
    equation = case.found.change.equation
    layer = [i for i in range(size) if not is_zero(equation.noise[i, 0])]
    seen = list(layer)
    while len(seen) < size:
        mask = joint_mask(equation.position[layer])
        layer = [i for i in range(size) if i not in seen and equation.drift[i].mask & mask]
        assert len(layer) == 1
        seen += layer
