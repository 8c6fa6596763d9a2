"""`spline` as a JAX function, and in a model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.interpolate import CubicSpline

import jaxsde
from jaxsde.intervals import enclose
from jaxsde.splines import spline
from tests.api.common import KEY, assert_mean
from tests.intervals.test_tables import boxes, by_scipy, natural, table


@pytest.mark.parametrize(
    "counts", [(2,), (3,), (25,), pytest.param((4, 7), marks=pytest.mark.slow)]
)
def test_values_and_derivatives_are_scipys(x64, counts):
    knots, values = table(*counts)
    points = boxes(len(counts), 50)[0]
    function = lambda x: spline(tuple(knots), values)(*x)
    parts = (function, jax.grad(function), jax.hessian(function))
    for rank, actual in enumerate(jax.jit(jax.vmap(lambda x: [f(x) for f in parts]))(points)):
        for axes in np.ndindex(actual.shape[1:]):
            expected = by_scipy(knots, values, points, [axes.count(i) for i in range(len(counts))])
            np.testing.assert_allclose(actual[:, *axes], expected, 1e-9, 1e-9 * 100**rank)


def test_it_is_differentiable_in_its_table_and_may_hold_vectors(x64):
    (knots,), values = table(6)
    weights = CubicSpline(knots, np.eye(6), bc_type="natural")(0.1)
    np.testing.assert_allclose(spline(knots, np.eye(6))(0.1), weights)
    np.testing.assert_allclose(jax.grad(lambda f: f(0.1))(spline(knots, values)).values, weights)


def test_transformed_splines_stay_smooth_across_knots(x64):
    (knots,), values = table(12)
    f = spline(knots, values)
    several = lambda x: jax.vmap(lambda row: spline(knots, row)(x[0]))(np.stack([values, knots]))
    for function, order in [(jax.vmap(f), 3), (jax.grad(lambda x: f(x[0])), 1), (several, 2)]:
        assert np.isfinite(enclose(function, [-2.0], [2.0], order=order)[-1]).all()


@pytest.mark.parametrize(
    ("knots", "values", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "2 at index 1 is followed by 1. Sort"),
        ([0, 1, 1], [1, 2, 3], "1 at index 1 is repeated"),
        ([0, np.nan, 2], [1, 2, 3], r"knots must be finite.*\[1\]"),
        ([0, 1, 2], np.ma.array([1, 999, 3], mask=[0, 1, 0]), r"values must be finite.*\[1\]"),
        (([0, 1], [0, 1]), [[1, 2], [np.nan, 4]], r"values must be finite.*\[1, 0\]"),
        (([0, 1], [0, 1, 2]), np.ones((3, 2)), "Transpose"),
        ([0, 1, 2], [1, None, 3], r"values must be finite.*\[1\]"),
        ([0], [1], "two or more"),
        (([0, 1],) * 3, np.ones((2, 2, 2)), "one or two variables"),
        (np.array(["2020", "2021"], "datetime64"), [1, 2], "real numbers"),
    ],
)
def test_a_bad_table_is_named(knots, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        spline(knots, values)


def test_bad_knots_in_args_are_named_too():
    noise = lambda t, x, table: spline(*table)(x)
    sde = jaxsde.SDE(lambda t, x, table: 0.0, noise, (np.array([0.0, 1, 1]), np.ones(3)))
    with pytest.raises(ValueError, match="is repeated"):
        jaxsde.sample(KEY, sde, 0.0, 1.0)


def test_falling_knots_of_a_closed_over_interpolation_are_refused():
    knots = np.array([1.0, 0.5, 0.0])
    sde = jaxsde.SDE(lambda t, x, args: jnp.interp(t, knots, knots), lambda t, x, args: 1.0)
    with pytest.raises(ValueError, match="knots of interp must rise"):
        jaxsde.sample(KEY, sde, 0.0, 1.0)


TIMES, SPOTS = np.array([0.25, 0.5, 0.8]), np.linspace(50, 170, 9)
SMILE = 0.2 + 0.1 * np.tanh((100 - SPOTS) / 30) / (0.5 + TIMES[:, None]) + 0.03 * np.cos(SPOTS / 9)
STRIKES = np.array([80.0, 100.0, 125.0])


def calls_by_pde(smile, steps=200):
    """Crank-Nicolson on the backward equation, from S = 100 with no drift, to T = 1."""
    spots = np.arange(1, 500.5, 0.5)
    prices = np.maximum(spots[:, None] - STRIKES, 0)
    rows = natural(np.log(SPOTS), np.log(smile).T, np.log(spots), 0)
    edges = 1 - np.linspace(0, 1, steps + 1) ** 2  # short steps damp the payoff's kink
    for late, early in zip(edges, edges[1:], strict=False):
        volatility = np.exp(natural(TIMES, rows.T, np.array((late + early) / 2), 0))
        rate = (volatility * spots / 0.5) ** 2 * (late - early) / 4
        rate[[0, -1]] = 0
        sides = prices + rate[:, None] * np.pad(np.diff(prices, 2, axis=0), [(1, 1), (0, 0)])
        bands = [-np.roll(rate, 1), 1 + 2 * rate, -np.roll(rate, -1)]
        prices = scipy.linalg.solve_banded((1, 1), bands, sides)
    return prices[spots == 100][0]


@pytest.mark.slow
def test_local_volatility_prices_match_the_pde():
    count = 200_000
    surface = spline((TIMES, np.log(SPOTS)), np.log(SMILE))
    sde = jaxsde.SDE(lambda t, x, f: 0.0, lambda t, x, f: x * jnp.exp(f(t, jnp.log(x))), surface)
    values = np.asarray(jaxsde.sample(KEY, sde, 100.0, 1.0, num_samples=count).values, float)
    payoffs = np.maximum(values[:, None] - STRIKES, 0) - np.array([0.8, 0.5, 0.1]) * (
        values[:, None] - 100
    )
    assert_mean(payoffs, calls_by_pde(SMILE), calls_by_pde(SMILE * (1 + 12 / count**0.5)))
