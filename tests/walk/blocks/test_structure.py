"""Which coordinates are walked apart, and that each block's model is its part of the whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxsde
from jaxsde import SDE, spline
from jaxsde.method import Request
from jaxsde.sde import normal_form
from jaxsde.symbolic.evaluation import in_numpy
from jaxsde.symbolic.graph import Graph
from jaxsde.symbolic.matrices import components
from jaxsde.walk.blocks import runs_apart
from jaxsde.walk.blocks.split import find_split
from jaxsde.walk.goals import Goal
from jaxsde.walk.plan import Options
from jaxsde.walk.structure.traced import trace_coefficients
from tests.api.common import KEY, unit

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)
KNOTS = np.linspace(-1, 2, 5)


def cubic(t, x, args):
    return -(x**3)


def split_of(sde, shape):
    form = normal_form(sde, shape)
    return form, find_split(trace_coefficients(form), sde.calculus)


def blocks_of(sde, shape):
    split = split_of(sde, shape)[1]
    return split and sorted(row for x in split.families for row in x.coordinates.tolist())


@pytest.mark.parametrize("seed", range(5))
def test_blocks_are_the_connected_sets_of_a_random_sparse_model(seed):
    random = np.random.default_rng(seed)
    drift, reads, loads = (random.random((24, 24)) < 0.012 for _ in range(3))
    loads = loads | np.eye(24, dtype=bool)
    sde = SDE(
        lambda t, x, args: jnp.sin(t) - jnp.tanh(1.0 * drift @ x),
        lambda t, x, args: jnp.exp(1.0 * reads @ x)[:, None] * loads,
    )
    links = drift | reads | loads @ loads.T
    reach = np.linalg.matrix_power(links | links.T, 24)
    expected = sorted(map(list, {tuple(np.flatnonzero(row)) for row in reach}))
    assert 1 < len(expected) < 24
    assert blocks_of(sde, (24,)) == expected


@pytest.mark.parametrize(
    "sde",
    [
        SDE(lambda t, x, args: jnp.tanh(x.mean()) - x, unit),
        SDE(cubic, lambda t, x, args: 2 + jnp.sin(jnp.roll(x, 1))),
        SDE(cubic, lambda t, x, args: jnp.column_stack([jnp.eye(3), t * jnp.ones(3)])),
        SDE(lambda t, x, args: jnp.where(x[0] > 0, -x, -2 * x), unit),
        SDE(lambda t, x, matrix: matrix @ x**3, unit, np.eye(3)),  # a later call may fill it
    ],
)
def test_any_link_keeps_a_model_whole(sde):
    assert blocks_of(sde, (3,)) is None


def own_splines(t, x, heights):
    return jax.vmap(lambda row, y: spline(KNOTS, row)(y))(heights, x)


def by_the_clock(t, x, weights):
    return jnp.tanh(weights[0] * t + weights[1]) @ weights[2] * x + jnp.cos(np.arange(2, 14) * t)


def pairs(t, x, args):
    return jnp.stack([x[1], args * x[0] - x[0] ** 3])


FAMILIES = {
    "constants that fold": (SDE(lambda t, x, a: np.linspace(-3, 8, 12) / 2 * x**3, unit), 2),
    "divisors and terms": (SDE(lambda t, x, a: jnp.arange(12) - x**3 / jnp.arange(1, 13), unit), 1),
    "a root is no shifted root": (SDE(cubic, lambda t, x, a: jnp.sqrt(x + np.arange(12))), 2),
    "a few exponents": (SDE(cubic, lambda t, x, a: x ** np.repeat([0.6, 0.7], 6)), 2),
    "many exponents": (SDE(cubic, lambda t, x, a: x ** np.linspace(0.6, 0.9, 12)), 1),
    "sums of args": (SDE(lambda t, x, a: a / a.sum() * x + a[3], unit, RANDOM.random(12)), 1),
    "opaque": (SDE(lambda t, x, a: jax.lax.lgamma(a) * x, unit, RANDOM.random(12)), 1),
    "flags": (SDE(lambda t, x, a: jnp.where(a, x, x**3), unit, np.arange(12) < 5), 1),
    "long in time": (SDE(by_the_clock, unit, RANDOM.normal(size=(3, 80))), 1),
    "one table": (SDE(cubic, lambda t, x, a: spline(KNOTS, a)(x), RANDOM.random(5)), 1),
    "a table in time": (SDE(lambda t, x, a: jnp.interp(t, KNOTS, KNOTS**2) * x, unit), 1),
    "a table each": (SDE(cubic, own_splines, RANDOM.random((12, 5))), 1),
    "pairs": (SDE(pairs, lambda t, x, a: jnp.stack([0 * x[0], x[0]]), RANDOM.random(6)), 1),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_block_has_its_own_coefficients_and_equal_blocks_share_a_model(name):
    (sde, count), t, x = FAMILIES[name], 0.3, RANDOM.random(12)
    form, split = split_of(sde, (2, 6) if name == "pairs" else (12,))
    assert len(split.families) == count
    values, found = split.read(form, trace_coefficients(form)).actual, np.full((2, 12), np.nan)
    for family in split.families:
        for coordinates, own in zip(family.coordinates, family.own, strict=True):
            graph, numbers = Graph(), ([t], x[coordinates], values[family.shared], values[own])
            (time,), *inputs = symbols = [graph.variables(len(part)) for part in numbers[:2]] + [
                [graph.parameter() for _ in part] for part in numbers[2:]
            ]
            known = dict(zip(np.concatenate(symbols), np.concatenate(numbers), strict=True))
            outputs = in_numpy(family.on_graph(graph, time, *inputs), known)
            found[:, coordinates] = np.reshape(outputs, (2, -1))
    expected = jax.jit(lambda x: (form.stated_drift(t, x), form.noise(t, x)))(x)
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_the_graph_and_its_masks_grow_linearly():
    sde = SDE(lambda t, x, args: jnp.sin(t) * x - x**3, lambda t, x, args: 2 + jnp.cos(x))
    small, large = (split_of(sde, (size,))[1].whole for size in (100, 1000))
    assert large.tracer.graph.size < 11 * small.tracer.graph.size
    assert large.drift[-1].mask == small.drift[-1].mask
    assert large.noise.shape == (1000,)


def test_a_plan_assumes_nothing_that_holds_for_the_first_block_alone():
    def walked_coordinates(loadings):
        def noise(t, x, loadings):
            return np.kron(np.eye(3), np.ones((2, 2))) * jnp.tile(loadings, (1, 3))

        sde = SDE(lambda t, x, args: jnp.sin(t), noise, loadings)
        request = Request(KEY, normal_form(sde, (6,)), np.ones(6), 0.0, np.ones(1), 0, 1, True, int)
        (run,) = runs_apart(jaxsde.Walk(shortcuts=False), request)
        return run.run.plan.model.dimension

    assert walked_coordinates(np.ones((6, 2))) == 1  # each pair's difference is conserved
    assert walked_coordinates(np.vstack([np.ones((4, 2)), np.eye(2)])) == 2


def test_only_a_pair_of_equals_with_additive_noise_stays_whole():
    assert blocks_of(SDE(cubic, unit), (2,)) is None
    assert blocks_of(SDE(cubic, lambda t, x, args: 2 + jnp.sin(x)), (2,)) == [[0], [1]]
    assert blocks_of(SDE(lambda t, x, args: -(x ** np.array([1, 3])), unit), (2,)) == [[0], [1]]


def test_a_small_model_that_leaps_as_a_whole_stays_whole():
    prices = SDE(lambda t, x, args: 0.05 * x, lambda t, x, args: 0.2 * x)
    for sde, size, shortcuts, stays in [
        (prices, 3, True, True),
        (prices, 3, False, False),
        (prices, 300, True, False),
        (SDE(cubic, unit), 3, True, False),
    ]:
        form, split = split_of(sde, (size,))
        assert split.is_one_leap(form, Options(Goal, shortcuts=shortcuts)) == stays


@pytest.mark.parametrize(
    ("sde", "shape", "message"),
    [
        (SDE(cubic, lambda t, x, a: 1.0 * (np.arange(30) != 17)), 30, r"block of x\[17\]: diff"),
        (SDE(lambda t, x, a: jnp.sin(jnp.roll(x, 1, 1)), unit), (2, 250), "largest has 250"),
        (SDE(lambda t, x, a: jnp.sin(jnp.roll(x, 1)), unit), 250, "limit is 200"),
        (SDE(cubic, unit), 100_001, "limit is 100,000"),
    ],
)
def test_refusals_name_their_cause(sde, shape, message):
    with pytest.raises(ValueError, match=message):
        jaxsde.sample(KEY, sde, np.ones(shape), 1.0)


@pytest.mark.parametrize("links", [0, 100, 300, 1000])
def test_components_are_those_that_scipy_finds(links):
    ends = np.random.default_rng(links).integers(500, size=(links, 2))
    graph = scipy.sparse.coo_array((np.ones(links), tuple(ends.T)), shape=(500, 500))
    expected = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    found = components(500, ends.tolist())
    np.testing.assert_array_equal(found[:, None] == found, expected[:, None] == expected)
