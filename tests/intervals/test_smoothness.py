"""How many derivatives have a bound on a box: 0 across a jump, 1 across a kink, otherwise 2."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import nn
from jax.scipy import special
from jax.scipy.stats import norm

from jaxsde.intervals import enclose
from jaxsde.intervals.box import Box
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.graph import Graph, apply

UNDEFINED, JUMP, KINK, SMOOTH = range(4)
KNOTS, HEIGHTS = np.array([0.0, 1.0, 2.0, 4.0]), np.array([1.0, 3.0, 2.0, 5.0])
WEIGHTS = np.array([1.0, -1.0, 0.5])


def slope(function):
    return jax.grad(lambda x: jnp.sum(function(x)))


def step_table(x):
    return jnp.asarray(HEIGHTS)[jnp.searchsorted(KNOTS, x) - 1]


def solved(x):
    return jnp.linalg.solve(jnp.array([[x, 1.0], [1.0, 0.1]]), jnp.ones(2))


def determinant(size):
    return lambda x: jnp.linalg.det(jnp.eye(size) * x + jnp.roll(jnp.eye(size), 1, 0))


CASES = {
    "abs": (jnp.abs, -1, 1, KINK),
    "abs on one side": (jnp.abs, 0, 1, SMOOTH),
    "relu": (nn.relu, -1, 1, KINK),
    "slope of relu": (slope(nn.relu), -1, 1, JUMP),
    "slope of a decided maximum": (slope(lambda x: jnp.max(x * WEIGHTS)), 1, 1.5, SMOOTH),
    "clip": (lambda x: jnp.clip(x, 0, 1), 0.5, 2, KINK),
    "sort": (lambda x: jnp.sort(x * WEIGHTS), -1, 1, KINK),
    "where that meets": (lambda x: jnp.where(x < 1, x, x * x), 0, 2, KINK),
    "where that does not": (lambda x: jnp.where(x < 2, x, x * x), 0, 3, JUMP),
    "elu": (nn.elu, -1, 1, KINK),
    "huber": (lambda x: jnp.where(abs(x) < 1, x * x / 2, abs(x) - 0.5), -2, 2, KINK),
    "meets on one side only": (lambda x: jnp.where(abs(x) < 1, x, 1.0), -2, 2, JUMP),
    "condition that jumps": (lambda x: jnp.where(jnp.sign(x) < 0, jnp.sign(x), 0.0), -1, 1, JUMP),
    "condition with a pole": (lambda x: jnp.where(1 / x < 0, x * 2, x), -1, 1, JUMP),
    "undefined condition": (lambda x: jnp.where(jnp.sqrt(x) < 5, 1.0, 2.0), -1, 1, JUMP),
    "test for NaN": (lambda x: jnp.where(jnp.isnan(jnp.log(x)), 1.0, 2.0), -1, 1, JUMP),
    "unused branch undefined": (lambda x: jnp.where(x > 0, jnp.log(x), x), -2, -1, SMOOTH),
    "guarded root": (lambda x: jnp.sqrt(jnp.maximum(x, 0)), 1e-9, 1, SMOOTH),
    "guarded root at zero": (lambda x: jnp.sqrt(jnp.maximum(x, 0)), -1, 1, JUMP),
    "root of a square": (lambda x: jnp.sqrt(x * x), -1, 1, KINK),
    "square of a root": (lambda x: jnp.sqrt(x) ** 2, -1, 1, UNDEFINED),
    "cancelled pole": (lambda x: x / x, -1, 1, UNDEFINED),
    "power on its closed domain": (lambda x: x**1.7, 0, 1, KINK),
    "floor": (jnp.floor, 0.5, 1.5, JUMP),
    "truncation around zero": (lambda x: (x / 3).astype(int) * 1.0, -1, 1, SMOOTH),
    "softplus": (nn.softplus, -1, 1, SMOOTH),
    "slope of softplus": (slope(nn.softplus), -1, 1, SMOOTH),
    "mapped softplus": (lambda x: jax.vmap(nn.softplus)(x * WEIGHTS), -1, 1, SMOOTH),
    "logaddexp": (lambda x: jnp.logaddexp(x, -x), -1, 1, SMOOTH),
    "logsumexp": (lambda x: nn.logsumexp(x * WEIGHTS), -1, 1, SMOOTH),
    "slope of logsumexp": (slope(lambda x: nn.logsumexp(x * WEIGHTS)), -1, 1, SMOOTH),
    "softmax": (lambda x: nn.softmax(x * WEIGHTS), -1, 1, SMOOTH),
    "log_softmax": (lambda x: nn.log_softmax(x * WEIGHTS), -1, 1, SMOOTH),
    "max beside softmax": (lambda x: nn.softmax(x * WEIGHTS) + jnp.max(x * WEIGHTS), -1, 1, KINK),
    "normal law": (norm.cdf, -2, 2, SMOOTH),
    "slope of the normal law": (slope(norm.cdf), -2, 2, SMOOTH),
    "slope of erf": (slope(special.erf), -1, 1, SMOOTH),
    "logit": (special.logit, 0.1, 0.9, SMOOTH),
    "hypot": (lambda x: jnp.hypot(x, 1.0), -2, 2, SMOOTH),
    "interp": (lambda x: jnp.interp(x, KNOTS, HEIGHTS), -1, 3, KINK),
    "interp between knots": (lambda x: jnp.interp(x, KNOTS, HEIGHTS), 1.1, 1.9, SMOOTH),
    "mapped interp": (
        lambda x: jax.vmap(lambda y: jnp.interp(y, KNOTS, HEIGHTS))(x * WEIGHTS),
        *(-1, 3, KINK),
    ),
    "first step of a table": (step_table, 0.1, 0.9, SMOOTH),
    "two steps of a table": (step_table, 0.5, 1.5, JUMP),
    "solve where a pivot changes": (solved, -1.5, 1.5, SMOOTH),
    **{f"determinant {size}": (determinant(size), -2, 2, SMOOTH) for size in (2, 3, 4)},
}


@pytest.fixture(autouse=True)
def as_a_user(x64):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def bounded_orders(function, lower, upper, *parameters):
    bounds = enclose(function, lower, upper, *parameters, order=2)
    return sum(bool(np.isfinite(interval).all()) for interval in bounds)


@pytest.mark.parametrize("name", CASES)
def test_orders_with_a_bound(name):
    function, lower, upper, expected = CASES[name]
    assert bounded_orders(lambda x: function(x[0]), [lower], [upper]) == expected


@pytest.mark.parametrize("exponent", [0.0, 1.0, 2.0, 3.0])
def test_a_whole_exponent_in_args_is_smooth_across_zero(exponent):
    assert bounded_orders(jnp.power, [-1.0], [1.0], exponent) == SMOOTH


def test_a_norm_has_a_kink_at_the_origin():
    function = lambda x: jnp.linalg.norm(np.array([3.0, 1.0]) * x)
    assert bounded_orders(function, [-1.0, -1.0], [1.0, 1.0]) == KINK
    slope = enclose(function, [-1.0, -1.0], [1.0, 1.0], order=1)[1]
    np.testing.assert_allclose(slope, [[-3, -1], [3, 1]])
    np.testing.assert_allclose(
        enclose(function, [1.0, 4.0], [1.0, 4.0], order=1)[1], [[1.8, 0.8]] * 2
    )


def test_a_condition_on_parameters_is_always_decided():
    function = lambda x, a: jnp.where(a < 1, x, jnp.abs(x))
    assert [bounded_orders(function, [-1.0], [1.0], a) for a in (0.0, 1.0)] == [SMOOTH, KINK]


def test_a_kink_counts_only_across_the_masked_variables():
    t, x = Graph().variables(2)
    box, value = Box([(t, -1.0, 1.0), (x, -1.0, 1.0)]), abs(t) * x
    assert box.is_smooth([value], x.mask)
    assert not box.is_smooth([value], t.mask)
    assert not box.is_smooth([apply("sign", t) * x], x.mask)


def test_a_pole_counts_even_where_the_box_is_a_point():
    t, x = Graph().variables(2)
    zero = 0.0
    assert not Box([(t, zero, zero), (x, 1.0, 2.0)]).is_smooth([x * t / t])


def test_zero_to_a_varying_power_jumps():
    x, y = Graph().variables(2)
    assert not Box([(x, 0.0, 1.0), (y, 0.0, 1.0)]).is_smooth([x**y])


def test_a_shift_leaves_softmax_and_its_slope_enclosed():
    function = lambda x: jnp.append(nn.softmax(x), nn.logsumexp(x))
    lower = np.array([900.0, 900.1, 899.0])
    points = lower + np.random.default_rng(0).uniform(0, 0.2, (200, 3))
    exact = jax.jit(jax.vmap(lambda x: (function(x), jax.jacfwd(function)(x))))(points)
    for (low, high), values in zip(
        enclose(function, lower, lower + 0.2, order=1), exact, strict=True
    ):
        assert np.all((low <= values) & (values <= high)) and np.all(high - low < 1)


def test_variables_without_sides_are_points():
    x, regime = Graph().variables(2)
    box, rate = Box([(x, 1.0, 2.0)]), apply("floor", 0.1 * regime) + 1 / regime
    assert box(rate) == (rate, rate)
    assert box.is_smooth([x / rate]) is True
    assert Calculus(fixed=regime.mask).simplify(rate * x + regime * x) is x * (rate + regime)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.lax.cond(x[0] > 0, lambda: -x, lambda: -2 * x),
        lambda x: jax.lax.switch((x[0] > 0).astype(int), [lambda: -2 * x, lambda: -x]),
        jax.vmap(lambda y: jax.lax.cond(y > 0, lambda: -y, lambda: -2 * y)),
    ],
)
def test_a_cond_whose_branches_meet_is_a_kink(function):
    np.testing.assert_allclose(np.ravel(enclose(function, [-1.0], [1.0], order=1)[1]), [-2, -1])
