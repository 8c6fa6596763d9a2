"""Laws of models with coordinates that have no noise."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxsde
from jaxsde import SDE
from tests.laws.helpers import KEY, as_float64, assert_means, normal_rows, quick_and_long

BALLS = jaxsde.Walk(shortcuts=False)


def sample(sde, x0, t, count):
    draws = jaxsde.sample(KEY, sde, x0, t, num_samples=count, method=BALLS)
    return np.asarray(draws.values, np.float64)


def gaussian_law(matrix, noise, start, t):
    """Of dz = matrix z dt + noise dW, by Van Loan's exponential."""
    size = len(matrix)
    blocks = np.block([[-matrix, np.outer(noise, noise)], [0 * matrix, matrix.T]])
    both = scipy.linalg.expm(blocks * t)
    flow = both[size:, size:].T
    return flow @ start, flow @ both[:size, size:]


BEND = 4.0  # x = BEND sinh(z / BEND), coordinate by coordinate


def warped_drift(t, x, args):
    z, (matrix, noise) = BEND * jnp.arcsinh(x / BEND), args
    rates = [sum(matrix[i, k] * z[k] for k in range(max(i - 1, 0), len(x))) for i in range(len(x))]
    ito = jnp.zeros_like(x).at[0].set(noise**2 * x[0] / (2 * BEND**2))
    return jnp.sqrt(1 + (x / BEND) ** 2) * jnp.stack(rates) + ito


def warped_noise(t, x, args):
    return jnp.zeros_like(x).at[0].set(args[1] * jnp.sqrt(1 + (x[0] / BEND) ** 2))


OSCILLATOR = np.array([[-0.5, -2.0], [1.0, -0.3]])
CHAIN = np.array([[-1.0, -1.0, -0.5], [1.5, -0.4, -1.0], [0.0, 1.0, -0.2]])


@quick_and_long
@pytest.mark.parametrize(
    "matrix", [OSCILLATOR, pytest.param(CHAIN, marks=pytest.mark.slow)], ids=["two", "three"]
)
def test_a_linear_model_warped_so_that_nothing_is_linear(matrix, effort):
    start, noise = np.array([1.5, -2.0, 1.0][: len(matrix)]), 0.3
    law = gaussian_law(matrix, noise * np.eye(len(matrix))[0], start, 1.0)

    def observe(count, factor):
        sde = SDE(warped_drift, warped_noise, (matrix, noise * factor))
        x = sample(sde, BEND * np.sinh(start / BEND), 1.0, count)
        return normal_rows(BEND * np.arcsinh(x / BEND), *law)

    assert_means(observe, 0.0, count=3000, effort=effort, error=0.1)


def langevin(t, y, heat):
    return jnp.array([y[1], -(y[0] ** 3) - abs(y[0]) - y[1]])


def bath(t, y, heat):
    return jnp.array([0.0, jnp.sqrt(2 * heat)])


@pytest.mark.slow
def test_langevin_dynamics_with_a_kinked_force_reach_boltzmanns_law():
    """By t = 25 what is left of the start is far below the standard errors."""
    x = np.linspace(-5, 5, 20_001)
    density = np.exp(-(x**4 / 4 + x * abs(x) / 2))
    marks = [lambda x: x, lambda x: x**2, lambda x: x < -1, lambda x: x < 0]
    exact = [scipy.integrate.trapezoid(mark(x) * density) / density.sum() for mark in marks]

    def observe(count, factor):
        x, v = sample(SDE(langevin, bath, factor), [0.0, 0.0], 25.0, count).T
        return [*(mark(x) for mark in marks), v, v**2, v**4, x * v]

    assert_means(observe, [*exact, 0, 1, 3, 0], count=3000, effort=9, error=0.2)


def growth_and_integral(t, x, args):
    return jnp.array([args[0] * x[0], x[0]])


def price_noise(t, x, args):
    return jnp.array([args[1] * x[0], 0.0])


@quick_and_long
@pytest.mark.parametrize(
    ("rate", "volatility", "price", "count", "error"),
    [
        (0.02, 0.1, 0.0559860415, 20_000, 0.1),
        pytest.param(0.05, 0.5, 0.2464156905, 4000, 0.4, marks=pytest.mark.slow),
    ],
)
def test_continuous_asian_calls_have_linetskys_prices(
    rate, volatility, price, count, error, effort
):
    """S = K = 2 and T = 1. The prices are quoted from Linetsky (2004), which we did not open."""

    def observe(count, factor):
        sde = SDE(growth_and_integral, price_noise, (rate, volatility * factor))
        spot, average = sample(sde, [2.0, 0.0], 1.0, count).T
        return [np.exp(-rate) * np.maximum(average - 2, 0), average, spot * average]

    pull = rate + volatility**2
    mixed = 4 * np.exp(rate) * np.expm1(pull) / pull
    expected = [price, 2 * np.expm1(rate) / rate, mixed]
    assert_means(observe, expected, count=count, effort=effort, error=error)


def free_flight(t, y, noise):
    return jnp.array([y[1], 0.0])


def shaken(t, y, noise):
    return jnp.array([0.0, noise])


def ahead_of_the_wall(t, y, noise):
    return 1 - y[0]


@pytest.mark.slow
def test_a_noiseless_coordinate_exits_with_its_martingales_intact():
    """Those of x' = v, dv = dW, stopped when x reaches 1."""

    def observe(count, factor):
        sde = SDE(free_flight, shaken, factor)
        exits = jaxsde.first_exit(KEY, sde, [0.0, 0.5], 2.0, ahead_of_the_wall, num_samples=count)
        t, (x, v) = as_float64(exits.times, exits.values.T)
        assert 0.3 < np.mean(exits.exited) < 0.7 and np.all(
            abs(x[np.asarray(exits.exited)] - 1) < 1e-5
        )
        return [v, v**2 - t, x - t * v, (x - t * v) ** 2 - t**3 / 3, v**3 - 3 * x]

    assert_means(observe, [0.5, 0.25, 0, 0, 0.125], count=20_000, effort=1, error=0.05)


@pytest.mark.slow
def test_a_tube_brackets_the_integral_that_a_coordinate_keeps():
    sde = SDE(langevin, bath, 1.0)
    tube = jaxsde.tube(KEY, sde, [0.3, 0.5], 1.0, 0.1, num_samples=200)
    travelled = np.asarray(tube.end)[:, 0] - 0.3
    lower, upper = (np.asarray(end)[:, 1] for end in tube.integral)
    assert np.all((lower <= travelled) & (travelled <= upper) & (upper - lower <= 0.2))
