"""Draws in each chart, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ncx2, norm

import jaxsde
from jaxsde import SDE, Walk, models
from tests.laws.helpers import KEY, LIMIT, assert_means, scores, uniform_rows
from tests.laws.test_absorption import cev_law, cev_rows

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]


def draw(sde, x0, t1, count, **options):
    return np.asarray(jaxsde.sample(KEY, sde, x0, t1, num_samples=count, **options).values)


def test_the_bounded_scalar_is_the_tanh_of_a_brownian_motion():
    def observe(count, factor):
        sde = SDE(
            lambda t, x, a: -(a + 0.64 * x) * (1 - x**2), lambda t, x, a: 0.8 * (1 - x**2), factor
        )
        y = np.arctanh(draw(sde, 0.1, 5.0, count))
        return uniform_rows(norm.cdf(y, np.arctanh(0.1) - 5, 0.8 * 5**0.5))

    assert_means(observe, 0.0, count=40_000, effort=1, error=0.02)


@pytest.mark.parametrize("shortcuts", [True, False])
def test_the_reciprocal_of_the_three_halves_model_is_a_square_root_process(shortcuts):
    def observe(count, factor):
        sde = SDE(lambda t, v, k: k * v * (0.2 - v), lambda t, v, k: 3 * v**1.5, 20 * factor)
        v = draw(sde, 0.06, 0.5, count, method=Walk(shortcuts=shortcuts))
        scale = 9 * -np.expm1(-2) / 16
        return uniform_rows(ncx2.cdf(1 / v / scale, 4 * 29 / 9, np.exp(-2) / 0.06 / scale))

    assert_means(observe, 0.0, count=40_000, effort=1, error=0.1)


def test_a_price_under_the_three_halves_model_is_as_without_charts():
    def noise(t, x, rho):
        rows = [[x[0], 0.0], [3 * x[1] * rho, 3 * x[1] * jnp.sqrt(1 - rho**2)]]
        return jnp.sqrt(x[1]) * jnp.array(rows)

    def rows(rho, **options):
        sde = SDE(lambda t, x, _: jnp.array([0, 20 * x[1] * (0.2 - x[1])]), noise, rho)
        price, v = np.log(draw(sde, [1.0, 0.06], 0.2, 6000, **options)).T
        return np.array([price, price**2, price * (v + 2.3), v, (price + 0.3 * (v + 2.3)) ** 2])

    plain = rows(-0.8, method=Walk(flatten=False), first=6000)
    assert np.all(abs(scores(rows(-0.8) - plain, 0.0)) < LIMIT)
    assert np.any(abs(scores(rows(-0.7) - plain, 0.0)) > LIMIT)


@pytest.mark.parametrize("x0", [0.0, 0.6, 1.0])
def test_jacobi_has_its_two_moments(x0):
    def observe(count, factor):
        sde = SDE(lambda t, x, a: 2 * (0.4 - x), lambda t, x, a: a * jnp.sqrt(x - x * x), factor)
        x = draw(sde, x0, 0.5, count)
        return [x, x * x]

    # The second moment solves m' = 2.6 mean - 5 m.
    gap, late = x0 - 0.4, np.exp(-2.5)
    second = x0**2 * late + 2.6 * (0.4 * (1 - late) / 5 + gap * (np.exp(-1) - late) / 3)
    assert_means(observe, [0.4 + gap / np.e, second], count=6000, effort=1, error=-0.5)


def test_a_displaced_cev_price_is_absorbed_at_its_own_level():
    def observe(count, factor):
        sde = SDE(lambda t, x, a: 0.4 * (x + a[1]), lambda t, x, a: a[0] * (x + a[1]) ** a[2])
        sde = SDE(sde.drift, sde.diffusion, (0.8 * factor, 0.25, 0.3))
        return cev_rows(draw(sde, 0.25, 1.0, count) + 0.25)

    assert_means(observe, cev_law(0.5, 0.4, 0.8, 0.3, 1.0), count=4000, effort=1, error=0.2)


def test_one_traced_power_serves_on_both_sides_of_one():
    @jax.jit
    def prices(beta, sigma):
        sde = models.cev(rate=0.4, sigma=sigma, beta=beta)
        return jaxsde.sample(KEY, sde, 0.5, 1.0, num_samples=4000).values

    def check(beta, rows, expected):
        def observe(count, factor):
            return rows(np.asarray(prices(beta, 0.8 * factor)))

        assert_means(observe, expected, count=4000, effort=1, error=0.3)

    def normal(mean, deviation, undo=lambda x: x):
        return lambda x: uniform_rows(norm.cdf(undo(x), mean, deviation))

    check(0.3, cev_rows, cev_law(0.5, 0.4, 0.8, 0.3, 1.0))
    check(0.0, normal(0.5 * np.exp(0.4), 0.8 * np.sqrt(np.expm1(0.8) / 0.8)), 0.0)
    check(1.0, normal(np.log(0.5) + 0.08, 0.8, np.log), 0.0)
    scale = 0.64 * -np.expm1(-0.4) / 1.6
    check(1.5, lambda x: uniform_rows(ncx2.cdf(1 / x / scale, 4, 2 * np.exp(-0.4) / scale)), 0.0)
