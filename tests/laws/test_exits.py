"""Exit times and places against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from scipy.special import gammaincc, i0, ndtr

import jaxsde
from jaxsde import models
from jaxsde.walk.goals import Exit
from tests.laws.helpers import (
    KEY,
    LIMIT,
    as_float64,
    assert_means,
    brownian,
    quick_and_long,
    scores,
)
from tests.walk.lanes import Bench

TIMES = np.array([0.1, 0.25, 0.5, 1.0])


def leave(sde, x0, t1, inside, count):
    exits = jaxsde.first_exit(KEY, sde, x0, t1, inside, num_samples=count)
    return np.asarray(exits.exited), *as_float64(exits.times, exits.values)


def exited_by(exited, times):
    return [exited & (times <= t) for t in TIMES]


def between(t, x, args):
    return jnp.array([x + 1, 0.5 - x])


@quick_and_long
def test_two_barriers(effort):
    drift, low, high = 0.4, -1.0, 0.5

    def transforms(rate):
        """E exp(-rate tau), on leaving at the top and at the bottom."""
        root = np.sqrt(drift**2 + 2 * rate)
        sides = np.exp(drift * np.array([high, low])) * np.sinh(root * np.array([-low, high]))
        return sides / np.sinh(root * (high - low))

    def observe(count, factor):
        exited, times, x = leave(brownian(drift, factor), 0.0, 100.0, between, count)
        assert exited.all() and np.all(np.minimum(abs(x - low), abs(x - high)) < 1e-6)
        return [np.exp(-rate * times) * side for rate in (0, 1, 8) for side in (x > 0, x < 0)]

    expected = np.concatenate([transforms(rate) for rate in (0, 1, 8)])
    assert_means(observe, expected, count=20_000, effort=effort, error=0.06)


def daniels_curve(t, numpy=np):
    return 0.5 - t * numpy.log((1 + numpy.sqrt(1 + 8 * numpy.exp(-1 / t))) / 4)


def below_the_curve(t, x, args):
    return daniels_curve(t, jnp) - x


@quick_and_long
def test_a_curved_moving_barrier(effort):
    """Daniels's barrier: where half-strength images at 1 and 2 cancel the density."""
    images = ndtr((daniels_curve(TIMES) - np.arange(3)[:, None]) / np.sqrt(TIMES))

    def observe(count, factor):
        return exited_by(*leave(brownian(0.0, factor), 0.0, 1.0, below_the_curve, count)[:2])

    assert_means(observe, 1 - [1, -0.5, -0.5] @ images, count=30_000, effort=effort, error=0.07)


def disc(t, x, args):
    return 1 - x @ x


@quick_and_long
def test_a_disc(effort):
    start, powers = 0.3 + 0.4j, np.arange(1, 4)

    def observe(count, factor):
        _, times, x = leave(brownian(0.0, factor), [start.real, start.imag], 100.0, disc, count)
        harmonic = (x @ [1, 1j]) ** powers[:, None]
        return [times, np.exp(-2 * times), *harmonic.real, *harmonic.imag]

    moments = start**powers
    expected = [(1 - 0.5**2) / 2, i0(2 * 0.5) / i0(2), *moments.real, *moments.imag]
    assert_means(observe, expected, count=8_000, effort=effort, error=0.06)


def half_plane(t, x, args):
    return 1 - x[0] - 2 * x[1]


@quick_and_long
def test_an_oblique_barrier(effort):
    drift, noise = np.array([0.5, -0.1]), np.array([[1.0, 0.0], [-0.3, 0.6]])
    normal, tilt = np.array([1.0, 2.0]), np.array([0.5, -0.3])
    speed, spread = normal @ drift, np.linalg.norm(normal @ noise)
    direct, mirrored = (ndtr((way * speed * TIMES - 1) / (spread * TIMES**0.5)) for way in (1, -1))
    growth = tilt @ drift + np.sum((tilt @ noise) ** 2) / 2

    def observe(count, factor):
        exited, times, x = leave(brownian(drift, noise * factor), [0, 0], 1.0, half_plane, count)
        martingales = [*(x - np.outer(times, drift)).T, np.exp(x @ tilt - growth * times)]
        return [*exited_by(exited, times), *martingales]

    expected = [*(direct + np.exp(2 * speed / spread**2) * mirrored), 0, 0, 1]
    assert_means(observe, expected, count=15_000, effort=effort, error=0.07)


def positive(t, x, args):
    return x


@quick_and_long
@pytest.mark.parametrize("beta", [0.25, 0.5])
@pytest.mark.slow
def test_absorbed_constant_elasticity_of_variance(beta, effort):
    """A power of S is a Bessel process, whose time to zero is the reciprocal of a gamma."""
    sigma = 3.0
    absorbed = gammaincc(0.5 / (1 - beta), 1 / (2 * (sigma * (1 - beta)) ** 2 * TIMES))

    def observe(count, factor):
        sde = models.cev(rate=0.0, sigma=sigma * factor, beta=beta)
        exited, times, price = leave(sde, 1.0, 1.0, positive, count)
        return [*exited_by(exited, times), price]

    assert_means(observe, [*absorbed, 1], count=1_000, effort=effort, error=0.3)


GBM = jaxsde.SDE(lambda t, x, args: 0.05 * x, lambda t, x, args: 0.25 * x)


def chance_to_reach(first, second):
    """That GBM from 100 passes `first` before t = 0.5, or `second` between then and t = 1."""
    drift, spread = (0.05 - 0.25**2 / 2) / 2, 0.25 * np.sqrt(0.5)
    early, late = np.log(first / 100), np.log(second / 100)

    def survivors(y):
        density = scipy.stats.norm.pdf(y, drift, spread) * -np.expm1(
            -2 * early * (early - y) / spread**2
        )
        gap = late - y
        mirrored = np.exp(2 * drift * gap / spread**2) * ndtr((-gap - drift) / spread)
        return density * (ndtr((gap - drift) / spread) - mirrored)

    return 1 - scipy.integrate.quad(survivors, -3, min(early, late))[0]


@pytest.mark.parametrize("breaks", [[0.5], []], ids=["listed", "unlisted"])
@pytest.mark.parametrize(
    ("first", "second", "offset"),
    [(np.inf, 120, 0), (1e15, 120, 0), (120, 150, 64.5), (150, 120, 64.5), (120, np.inf, 2020)],
)
def test_an_exit_is_at_the_barrier_however_that_jumps(first, second, offset, breaks):
    def inside(t, x, args):
        return jnp.where(args[2] + t < args[2] + 0.5, args[0], args[1]) - x

    sde = jaxsde.SDE(GBM.drift, GBM.diffusion, (first, second, offset))
    exits = jaxsde.first_exit(KEY, sde, 100.0, 1.0, inside, breaks=breaks, num_samples=4000)
    exited, (times, values) = np.asarray(exits.exited), as_float64(exits.times, exits.values)
    barrier, at_the_break = np.where(times < 0.5, first, second), abs(times - 0.5) < 1e-6
    np.testing.assert_allclose(
        values[exited & ~at_the_break], barrier[exited & ~at_the_break], rtol=1e-6
    )
    assert np.all(values[exited & at_the_break] >= second)
    chance = chance_to_reach(min(first, 1e4), min(second, 1e4))
    assert abs(scores([exited], chance)) < LIMIT < abs(scores([exited], chance + 0.08))


@pytest.mark.parametrize(
    "inside",
    [
        lambda t, x, args: jnp.expm1(3 * (120 - x)),
        lambda t, x, args: jnp.exp(-60 * t) * (120 - x),
        pytest.param(lambda t, x, args: jnp.where(x < 120, 1.0, -1.0), marks=pytest.mark.slow),
    ],
)
def test_the_size_of_inside_does_not_move_the_barrier(inside):
    exits = jaxsde.first_exit(KEY, GBM, 100.0, 1.0, inside, num_samples=1000)
    np.testing.assert_allclose(exits.values[exits.exited], 120, rtol=1e-6)
    assert abs(scores([exits.exited], chance_to_reach(120, 120))) < LIMIT


def test_a_path_that_falls_from_far_away_stops_at_the_barrier(x64):
    sde = jaxsde.SDE(lambda t, x, args: -x, lambda t, x, args: 0.01)
    exits = jaxsde.first_exit(KEY, sde, 1e13, 40.0, lambda t, x, args: x - 1, num_samples=8)
    np.testing.assert_allclose(exits.values, 1, rtol=1e-9)
    np.testing.assert_allclose(exits.times, np.log(1e13), atol=0.05)


@pytest.mark.slow
def test_an_absorbed_path_does_not_spend_its_budget_waiting_to_leave():
    """The price is a martingale, so it doubles first with probability 1/2."""
    given = KEY, models.cev(rate=0.0), 1.0, np.inf, lambda t, x, args: 2 - x
    method = jaxsde.Walk(max_steps=50_000)
    exits = jaxsde.first_exit(*given, num_samples=2000, method=method, throw=False)
    assert np.array_equal(exits.status, np.where(exits.exited, 0, jaxsde.Status.MAX_STEPS))
    assert abs(scores([exits.exited], 0.5)) < LIMIT < abs(scores([exits.exited], 0.6))
    assert np.median(exits.work[~exits.exited]) < 5000


@pytest.mark.slow
def test_a_price_that_drifts_away_for_ever_is_not_said_to_explode():
    with pytest.raises(jaxsde.SamplingError, match="had not left the domain"):
        jaxsde.first_exit(KEY, GBM, 100.0, np.inf, lambda t, x, args: x - 50, num_samples=16)


def test_without_a_horizon_every_path_leaves_or_is_reported():
    def leave(drift):
        sde, method = brownian(drift, 1.0), jaxsde.Walk(max_steps=20_000)
        options = {"num_samples": 2000, "method": method, "throw": False}
        return jaxsde.first_exit(KEY, sde, 0.0, np.inf, lambda t, x, args: 1 - x, **options)

    towards, away = leave(0.5), leave(-0.5)
    assert towards.exited.all() and abs(scores([towards.times], 2.0)) < LIMIT
    assert np.array_equal(away.status, np.where(away.exited, 0, jaxsde.Status.MAX_STEPS))
    assert abs(scores([away.exited], np.exp(-1))) < LIMIT < abs(scores([away.exited], 0.45))


def test_a_barrier_is_read_at_t1_itself_and_refused_at_other_single_dates():
    def inside(t, x, args):
        return jnp.where(t >= 1.0, -x, 1.0)

    exits = jaxsde.first_exit(KEY, brownian(0.0, 1.0), 0.0, 1.0, inside, num_samples=100)
    assert np.array_equal(exits.exited, exits.values > 0) and exits.exited.any()
    np.testing.assert_array_equal(exits.times, 1.0)
    with pytest.raises(ValueError, match="by equality"):
        jaxsde.first_exit(KEY, GBM, 1.0, 1.0, lambda t, x, _: jnp.where(t == 0.5, 2 - x, 1.0))


def test_a_remainder_in_time_is_taken_unless_it_is_tested_for_zero():
    def plan(switch):
        return Bench(GBM, 1.0, lambda t, x, _: jnp.where(switch(t), 2 - x, 1.0), goal=Exit)

    assert all(plan(f).course.switches_in_time for f in (lambda t: t % 1 < 0.5, lambda t: t != 0))
    with pytest.raises(ValueError, match="by equality"):
        plan(lambda t: t % 0.25 == 0)
