"""Places that a path meets once and leaves: zeros of the noise, and jumps in time."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jaxsde
from jaxsde import SDE, Walk
from tests.laws.helpers import KEY, LIMIT, assert_means, normal_rows, quick_and_long, scores

pytestmark = pytest.mark.usefixtures("x64")


def gaussian_law(rate, variance, t1, breaks=()):
    """The mean from 1 and the variance of dx = -rate x dt + sqrt(variance(t)) dW."""
    spread = scipy.integrate.quad(
        lambda t: variance(t) * np.exp(2 * rate * (t - t1)), 0, t1, points=breaks or None
    )
    return [np.exp(-rate * t1)], [[spread[0]]]


@quick_and_long
def test_noise_that_is_zero_at_the_start_at_a_requested_time_and_between(effort):
    def observe(count, factor):
        sde = SDE(lambda t, x, a: -x, lambda t, x, a: a * t * (t - 1) * (t - 3), 0.1 * factor)
        balls = Walk(shortcuts=False)
        values = jaxsde.sample(KEY, sde, 1.0, 3.0, num_samples=count, method=balls).values[:, None]
        return normal_rows(
            values, *gaussian_law(1, lambda t: (0.1 * t * (t - 1) * (t - 3)) ** 2, 3)
        )

    assert_means(observe, 0.0, count=500, effort=effort, error=0.5)


@quick_and_long
def test_a_drift_carries_a_coordinate_through_a_zero_of_its_noise(effort):
    def observe(count, factor):
        sde = SDE(lambda t, x, a: 1.0, lambda t, x, a: a * x, 0.5 * factor)
        x = np.asarray(jaxsde.sample(KEY, sde, -0.5, 1.5, num_samples=count).values)
        assert np.mean(x > 0) > 0.9
        return [x, (x - 1) ** 2]

    # The variance solves v' = (v + mean^2) / 4.
    variance = scipy.integrate.quad(lambda t: (t - 0.5) ** 2 * np.exp((1.5 - t) / 4) / 4, 0, 1.5)[0]
    assert_means(observe, [1.0, variance], count=1000, effort=effort, error=0.8)


@quick_and_long
@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.slow
def test_jumps_in_time_that_cannot_be_read_from_the_model(shortcuts, effort):
    def observe(count, factor):
        sde = SDE(
            lambda t, x, a: -x, lambda t, x, a: jnp.where(jnp.sin(5 * t) > 0, 1, a), 3 * factor
        )
        draws = jaxsde.sample(
            KEY, sde, 1.0, 1.5, num_samples=count, method=Walk(shortcuts=shortcuts)
        )
        law = gaussian_law(
            1, lambda t: 1 if np.sin(5 * t) > 0 else 9, 1.5, (np.pi / 5, 2 * np.pi / 5)
        )
        return normal_rows(draws.values[:, None], *law)

    assert_means(observe, 0.0, count=1000, effort=effort, error=0.4)


@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_table_of_a_thousand_knots_costs_a_few_attempts_for_each(shortcuts):
    rng = np.random.default_rng(0)
    knots, rates = np.sort(rng.random(1000)), rng.normal(size=1001)
    sde = SDE(lambda t, x, table: table[jnp.searchsorted(knots, t)], lambda t, x, _: 1e-9, rates)
    draws = jaxsde.sample(KEY, sde, 0.0, 1.0, num_samples=8, method=Walk(shortcuts=shortcuts))
    np.testing.assert_allclose(draws.values, np.diff([0, *knots, 1]) @ rates, atol=1e-8)
    assert draws.work.max() < 6000


@pytest.mark.slow
def test_a_particle_may_start_at_rest_where_its_force_jumps():
    """Without friction its energy gains half the noise's variance in a unit of time."""

    def observe(count, factor):
        sde = SDE(
            lambda t, y, a: jnp.array([y[1], -jnp.sign(y[0])]),
            lambda t, y, a: jnp.array([0, a]),
            factor,
        )
        x, v = np.asarray(jaxsde.sample(KEY, sde, [0.0, 0.0], 1.0, num_samples=count).values).T
        return [abs(x) + v**2 / 2, x]

    assert_means(observe, [0.5, 0.0], count=2000, effort=1, error=0.2)


def test_a_variance_may_start_at_zero_without_the_square_root_step():
    sde = SDE(lambda t, x, a: 1 - x, lambda t, x, a: jnp.sqrt(x))
    draws = jaxsde.sample(KEY, sde, 0.0, 1.0, num_samples=1000, method=Walk(shortcuts=False))
    x, mean = np.asarray(draws.values), -np.expm1(-1)
    assert np.all(abs(scores([x, (x - mean) ** 2], [mean, mean**2 / 2])) < LIMIT)
    assert abs(scores([x], 1.2 * mean)) > LIMIT
