"""Layers that are kept whole have JAX's values and derivatives, inside their enclosures."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde.intervals import box, enclose
from jaxsde.intervals.box import Box
from jaxsde.symbolic import wide
from jaxsde.symbolic.breaks import next_break
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.dependence import graph_of, vector_trace
from jaxsde.symbolic.evaluation import COMPILE_QUICKLY, bind, in_numpy
from jaxsde.symbolic.graph import Graph, ancestors, apply
from tests.symbolic.networks import LAYERS, WIDTH, network

FIRST = (0, 4, 5, 7)
SEEDS = [
    x if x in FIRST else pytest.param(x, marks=pytest.mark.slow) for x in range(3 * len(LAYERS))
]
RANDOM = np.random.default_rng(0)
SLOPES, BIASES, LAST = RANDOM.normal(size=(3, WIDTH))


def traced(function, size, *given):
    trace = vector_trace(function, size, *given)
    tracer, inputs, outputs = graph_of(trace, wide=True)
    return inputs, outputs, bind(tracer.parameters, tracer.numbers(given, [trace]))


@pytest.mark.parametrize("seed", SEEDS)
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def test_a_random_network_has_jaxs_values_inside_its_bounds(x64, seed, monkeypatch):
    monkeypatch.setattr(box, "LEAST_WIDENING", np.inf if seed % 3 == 0 else 0)
    (function, weights), random = network(seed), np.random.default_rng(seed)
    form, given = (function, (weights,)) if seed % 2 else (lambda x: function(x, weights), ())
    points = random.uniform(-1.5, 1.5, (64, 3))

    def with_slopes(x):
        return function(x, weights), jax.jacfwd(function)(x, weights)

    expected = jax.jit(jax.vmap(with_slopes), compiler_options=COMPILE_QUICKLY)(points)
    inputs, outputs, known = traced(form, 3, *given)
    assert sum(node.mask != 0 for node in ancestors(outputs)) < 40 * WIDTH
    tensors = Calculus().derivatives(outputs, inputs, 1)
    margins = 10 ** random.uniform(-9, -0.5, (64, 1)) * random.integers(0, 2, (2, 64, 3))
    bounds = enclose(form, points - margins[0], points + margins[1], *given, order=1)
    for tensor, theirs, (lower, upper) in zip(tensors, expected, bounds, strict=True):
        ours = np.transpose(in_numpy(tensor.flat, known | bind(inputs, points.T)))
        np.testing.assert_allclose(ours.reshape(theirs.shape), theirs, rtol=1e-9, atol=1e-12)
        assert np.all((lower <= theirs + 1e-13) & (theirs - 1e-13 <= upper))
        assert np.median((upper - lower)[margins.max(axis=(0, 2)) < 1e-6]) < 0.01


def test_a_product_is_enclosed_despite_cancellation():
    graph, random = Graph(), np.random.default_rng(1)
    x, matrix, scales = graph.variable(), random.normal(size=(8, 500)), random.normal(size=500)
    matrix[:, -1] = -(matrix[:, :-1] @ scales[:-1]) / scales[-1]
    parts = (wide.constant(graph, part.ravel().tolist()) for part in (matrix, scales))
    product = apply(wide.Product(500), next(parts), next(parts) * x)
    lower, upper = in_numpy(Box([(x, x, x)])(product), {x: 0.7})
    for row, least, most in zip(matrix, lower, upper, strict=True):
        exact = sum(Fraction(w) * Fraction(s) for w, s in zip(row, scales, strict=True))
        assert least <= exact * Fraction(0.7) <= most < least + 1e-9


@pytest.mark.parametrize(
    ("activation", "bounded"),
    [
        (jnp.tanh, 3),
        (jax.nn.relu, 2),
        (jax.nn.elu, 2),
        (lambda z: jnp.where(z > 0, z + 1, z), 1),
        # Its branches meet only where every entry is zero.
        (lambda z: jnp.where(z > 0, z + jnp.tanh(z).sum(), z), 1),
        (lambda z: 1 / z, 0),
    ],
)
def test_one_units_kink_or_jump_is_seen(x64, activation, bounded):
    def function(x):
        return LAST @ activation(SLOPES * x[0] + BIASES)

    edge = -BIASES[5] / SLOPES[5]
    for place, count in [(edge, bounded), (edge + 1e-4, 3)]:
        bounds = enclose(function, [place - 1e-6], [place + 1e-6], order=2)
        assert sum(np.isfinite(x.magnitude).all() for x in bounds) == count


def test_a_wide_switch_in_time_has_its_breaks(x64):
    knots = np.linspace(0.1, 2.4, WIDTH)
    (t,), outputs, _ = traced(lambda x: LAST @ jnp.where(x < knots, jnp.sin(x * SLOPES), 0.0), 1)
    assert any(node.width for node in ancestors(outputs.flat))
    assert in_numpy([next_break(outputs.flat, t)], {t: 0.55}) == [pytest.approx(0.6)]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.ones((WIDTH, WIDTH)) @ (SLOPES * x[0] + x[1]),
        lambda x: np.ones((WIDTH, WIDTH)) @ jnp.tanh(x),
        lambda x: LAST @ jnp.where(x[0] > BIASES, 1.0, 0.0),
    ],
    ids=["affine", "a variable each", "steps"],
)
def test_what_has_structure_stays_scalar(x64, function):
    assert not any(node.width for node in ancestors(traced(function, WIDTH)[1].flat))


def test_a_row_of_zeros_stays_zero(x64):
    matrix = np.stack([LAST, 0 * LAST])
    _, outputs, _ = traced(lambda x: matrix @ jnp.tanh(SLOPES * x[0] + BIASES), 1)
    assert isinstance(outputs[0].operation, wide.Pick)
    assert outputs[1] == 0
