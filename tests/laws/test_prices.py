"""Published prices of European calls. Each test names who computed its values."""

import numpy as np
import pytest

import jaxsde
from jaxsde import models
from tests.laws.helpers import KEY, as_float64, assert_means, quick_and_long


def draw(sde, x0, t, count):
    return np.asarray(jaxsde.sample(KEY, sde, x0, t, num_samples=count).values, float)


def calls(underlying, strikes, forward, discount=1.0):
    """Payoffs less half a forward contract, which is worth nothing and removes much variance."""
    hedge = (underlying - forward) / 2
    return [discount * (np.maximum(underlying - strike, 0) - hedge) for strike in strikes]


@quick_and_long
@pytest.mark.parametrize(
    ("v0", "t", "prices", "count", "error"),
    [
        # Alan Lewis's values, as listed in QuantLib's test suite.
        (0.04, 1.0, {80: 26.77475874, 100: 16.07015492, 120: 9.02491348}, 1_500, 0.6),
        # Alan Lewis's value, as listed in PyFENG's data.
        (0.01, 0.01, {100: 0.46778267}, 15_000, 0.3),
    ],
    ids=["year", "days"],
)
def test_heston(v0, t, prices, count, error, effort):
    def observe(count, factor):
        sde = models.heston(rate=0.01 - 0.02, kappa=4.0, theta=0.25 * factor, xi=1.0, rho=-0.5)
        price = draw(sde, [100.0, v0], t, count)[:, 0]
        return calls(price, prices, 100 * np.exp(-0.01 * t), np.exp(-0.01 * t))

    assert_means(observe, list(prices.values()), count=count, effort=effort, error=error)


@quick_and_long
def test_spread_of_two_assets(effort):
    """Choi (2018), as listed in PyFENG."""

    def observe(count, factor):
        sde = models.gbm(rate=0.1 - 0.05, vols=[0.2 * factor, 0.1], correlation=0.5)
        spread = draw(sde, [100.0, 96.0], 1.0, count) @ [1, -1]
        return calls(spread, [0, 2, 4], 4 * np.exp(0.05), np.exp(-0.1))

    prices = [8.5132252, 7.5423239, 6.6530651]
    assert_means(observe, prices, count=200_000, effort=effort, error=0.016)


@quick_and_long
def test_basket_of_four_assets(effort):
    """Choi (2018), as listed in PyFENG."""

    def observe(count, factor):
        sde = models.gbm(rate=0.0, vols=[0.4 * factor] * 4, correlation=0.5)
        return calls(draw(sde, [100.0] * 4, 5.0, count).mean(axis=1), [100], 100)

    assert_means(observe, 28.0073695, count=200_000, effort=effort, error=0.03)


@quick_and_long
def test_constant_elasticity_of_variance(effort):
    """PyFENG's values."""

    def observe(count, factor):
        price = draw(models.cev(rate=0.05 - 0.1, sigma=2 * factor, beta=0.5), 100.0, 1.2, count)
        return calls(price, [80, 100], 100 * np.exp(-0.06), np.exp(-0.06))

    assert_means(observe, [16.0290539, 5.53356595], count=100_000, effort=effort, error=0.025)


@quick_and_long
def test_lognormal_sabr(effort):
    """Lewis (2016), as listed in PyFENG's data."""

    def observe(count, factor):
        sde = models.sabr(beta=1.0, nu=1.0, rho=-0.75)
        return calls(draw(sde, [1000.0, 0.2 * factor], 1.0, count)[:, 0], [750, 1000, 1250], 1000)

    prices = [270.719, 77.069, 4.8787]
    assert_means(observe, prices, count=2_000, effort=effort, error=0.25, slack=5e-4)


def positive_forward(t, x, args):
    return x[0]


@quick_and_long
@pytest.mark.slow
def test_sabr_absorbed_at_zero(effort):
    """Cai, Song and Chen (2017), as listed in PyFENG's data, to four decimals."""

    def observe(count, factor):
        sde, x0 = models.sabr(beta=0.3, nu=0.6, rho=0.0), [0.05, 0.4 * factor]
        exits = jaxsde.first_exit(KEY, sde, x0, 1.0, positive_forward, num_samples=count)
        (forward,) = as_float64(exits.values[:, 0])
        # Puts and parity: the forward is a martingale, with a long tail.
        return [np.maximum(strike - forward, 0) + 0.05 - strike for strike in (0.02, 0.05, 0.1)]

    prices = [0.0456, 0.0394, 0.0306]
    assert_means(observe, prices, count=500, effort=effort, error=1.0, slack=5e-5)


def above_95(t, x, args):
    return x - 95


@quick_and_long
def test_down_and_out_call_with_a_rebate_at_the_hit(effort):
    """Haug's value, as listed in QuantLib's test suite."""

    def observe(count, factor):
        sde = models.gbm(rate=(0.08 - 0.04) * factor, vols=[0.25])
        exits = jaxsde.first_exit(KEY, sde, [100.0], 0.5, above_95, num_samples=count)
        times, price = as_float64(exits.times, exits.values[:, 0])
        payoff = np.exp(-0.08 * times) * np.where(exits.exited, 3.0, np.maximum(price - 100, 0))
        return [payoff]

    assert_means(observe, 6.7924, count=30_000, effort=effort, error=1.5, slack=5e-5)
