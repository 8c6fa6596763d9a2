"""Folds, signs, simplifying and factoring keep the value of random expressions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxsde.intervals import enclose
from jaxsde.intervals.box import Box
from jaxsde.symbolic import arrays
from jaxsde.symbolic.algebra import Factoring, Simplifier
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.evaluation import in_numpy
from jaxsde.symbolic.graph import NUMPY_OPERATIONS, Graph, apply, non_negative

# A recipe is a list of steps. Each appends to the constants, a, y and x, and may reuse any of them.
CONSTANTS = [0.0, 1.0, -1.0, 2.0, -0.75]
UNARY = ["neg", "abs", "square", "sqrt", "exp", "tanh"]
BINARY = ["add", "sub", "mul", "div", "max", "min"]
EXPONENTS = [-2.0, -1.0, -0.5, 0.25, 0.5, 1.5, 3.0]
OPERANDS = st.sampled_from([-1, -1, -1, -2, -2, -3, 7, 7, 6, 5, 4, 3, 2, 1, 0])
STEPS = st.tuples(st.sampled_from([*UNARY, *BINARY * 2, *EXPONENTS, "where"]), OPERANDS, OPERANDS)
RECIPES = st.lists(STEPS, min_size=2, max_size=7)
POINTS = np.random.default_rng(0).uniform(-2, 2, (3, 64))


def follow(recipe, inputs, operate):
    values = [*CONSTANTS, *inputs[::-1]]
    for step, i, j in recipe:
        left, right = values[i], values[j]
        if step == "where":
            values.append(operate("select", operate("lt", left, right), left, values[-1]))
        elif step in EXPONENTS:
            values.append(operate("pow", left, step))
        else:
            values.append(operate(step, *(left, right)[: 1 + (step in BINARY)]))
    return values


def as_written(recipe, points):
    """Values by plain NumPy; NaN wherever a step is undefined, or nearly cancels or blows up."""
    with np.errstate(all="ignore"):
        values = follow(recipe, points, lambda name, *inputs: NUMPY_OPERATIONS[name](*inputs))
    sizes = np.abs(np.broadcast_arrays(*values))
    trusted = ((sizes == 0) | ((sizes > 1e-4) & (sizes < 1e4))).all(axis=0)
    return np.where(trusted, values[-1], np.nan)


def symbolic(recipe):
    graph = Graph()
    inputs = [graph.variable(), graph.variable(), graph.parameter()]
    return inputs, follow(recipe, inputs, apply)[-1]


def evaluate(values, inputs, points):
    rows = in_numpy(values, dict(zip(inputs, points, strict=True)))
    return np.array([np.broadcast_to(row, points.shape[1:]) for row in rows])


def assert_equal_where_defined(actual, expected):
    defined = ~np.isnan(expected)
    np.testing.assert_allclose(actual[defined], expected[defined], rtol=1e-7, atol=1e-7)


@settings(max_examples=300)
@given(RECIPES)
@example([("square", 7, 0), ("sqrt", -1, 0)])
@example([("mul", 7, 6), ("sqrt", -1, 0)])
@example([("abs", 7, 0), ("mul", -1, 5), (-0.5, -1, 0)])
def test_folding_and_simplifying(recipe):
    inputs, value = symbolic(recipe)
    expected = as_written(recipe, POINTS)
    for actual in evaluate([value, Simplifier()(value)], inputs, POINTS):
        assert_equal_where_defined(actual, expected)
    assert not (non_negative(value) and (expected < 0).any())


@settings(max_examples=200)
@given(RECIPES)
def test_factoring(recipe):
    inputs, value = symbolic(recipe)
    points = np.array([abs(POINTS[0]), *POINTS[1:]])
    power, rest = Factoring(inputs[0])(value)
    actual = points[0] ** power * evaluate([rest], inputs, points)[0]
    assert_equal_where_defined(actual, as_written(recipe, points))


@settings(max_examples=300)
@given(RECIPES, st.sampled_from([0.01, 1.0]), st.booleans())
def test_enclosures_hold_values_and_difference_quotients(recipe, width, infinite_ends):
    inputs, value = symbolic(recipe)
    box = Box([(x, x, x + width) for x in inputs[:2]], infinite_ends)
    slope = Calculus().partial(value, inputs[0])
    outputs = [*box(value), *box(slope), box.is_smooth([value])]
    lower, upper, least, most, smooth = evaluate(outputs, inputs, POINTS)
    first, last = (as_written(recipe, POINTS + width * np.c_[[x, 0.5, 0]]) for x in (0.1, 0.9))
    assert not ((first < lower - 1e-9) | (first > upper + 1e-9)).any()
    quotient = (last - first) / (0.8 * width)
    assert not ((smooth > 0) & ((quotient < least - 1e-6) | (quotient > most + 1e-6))).any()


def test_the_simplifier_merges_powers_and_cancels():
    graph = Graph()
    (v, x), a = graph.variables(2), graph.parameter()
    simplify, root = Simplifier(), arrays.sqrt(v)
    assert simplify((a * root) * (2 * root)) is v * (a * 2)
    assert simplify(x / x + a * x - x * a) == 1


def test_factoring_takes_out_the_largest_power():
    u, x = Graph().variables(2)
    assert Factoring(u)(arrays.sqrt(u * x + u * u))[0] == 0.5


def test_matrix_helpers_match_numpy():
    graph = Graph()
    entries = graph.variables(9)
    matrix = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, 0.3], [0.1, 0.3, 1.5]])
    symbols, known = entries.reshape(3, 3), dict(zip(entries, matrix.flat, strict=True))
    for ours, theirs in [
        (arrays.cholesky(symbols), np.linalg.cholesky(matrix)),
        (arrays.inverse(symbols), np.linalg.inv(matrix)),
        (arrays.norm(symbols), np.linalg.norm(matrix)),
        (arrays.contract("ij,kj->kij", symbols, symbols), matrix[None] * matrix[:, None]),
    ]:
        np.testing.assert_allclose(in_numpy(np.ravel(ours), known), np.ravel(theirs))


def test_simplifying_does_not_move_a_tie():
    t = Graph().variable()
    weeks = arrays.floor(arrays.floor(t) / 49)  # 49 * (1 / 49) is below 1
    assert in_numpy([Simplifier()(weeks + t)], {t: 49.5}) == [50.5]
    assert in_numpy(Box([(t, t, t + 0.25)])(weeks), {t: 49.5}) == [1, 1]


@pytest.mark.parametrize("rounded", [jnp.round, jax.lax.round])
def test_a_step_function_is_rounded_as_jax_does_on_ties(x64, rounded):
    def function(x):
        return rounded(jnp.floor(x) / 2)

    points = np.arange(-7.5, 8)[:, None]
    (bounds,) = enclose(function, points - 0.1, points + 0.1)
    np.testing.assert_array_equal(bounds, [function(points)] * 2)
