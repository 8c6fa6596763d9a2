"""Jumps and resets against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from scipy.special import erfcx, ndtr

import jaxsde
from jaxsde import SDE, Jump, Reset, Walk
from tests.laws.helpers import KEY, LIMIT, assert_means, quick_and_long, scores

pytestmark = pytest.mark.usefixtures("x64")
both_paths = pytest.mark.parametrize(
    "shortcuts", [True, pytest.param(False, marks=pytest.mark.slow)]
)
SHOCK, SPREAD = -0.2, 0.25  # of a jump's logarithm


def shocked(key, price):
    return price * jnp.exp(SHOCK + SPREAD * jax.random.normal(key))


def assert_rejects_frozen_rates(observe, expected, count, effort):
    """`observe(count, True)` keeps each rate at its value after the last event."""
    assert np.all(abs(right := scores(observe(count * effort, False), expected)) < LIMIT), right
    assert np.any(abs(wrong := scores(observe(count * effort, True), expected)) > LIMIT), wrong


@quick_and_long
@both_paths
def test_mertons_series(shortcuts, effort):
    strikes, n = np.array([0.6, 0.9, 1.2]), np.arange(40)[:, None]
    mean, spread = 0.05 - 0.02 + n * SHOCK, np.sqrt(0.04 + n * SPREAD**2)
    low = (mean - np.log(strikes)) / spread
    calls = np.exp(mean + spread**2 / 2) * ndtr(low + spread) - strikes * ndtr(low)
    chances = scipy.stats.poisson.pmf(n, 2.0)

    def observe(count, factor):
        jump = Jump(lambda t, x, rate: rate, lambda key, t, x, _: shocked(key, x))
        sde = SDE(lambda t, x, _: 0.05 * x, lambda t, x, _: 0.2 * x, 2 * factor, events=[jump])
        options = {"num_samples": count, "method": Walk(shortcuts=shortcuts), "max_events": 1}
        draws = jax.device_get(jaxsde.sample(KEY, sde, 1.0, [0.3, 1.0], **options))
        payoffs = np.maximum(draws.values[:, 1] - strikes[:, None], 0)
        return [*payoffs, *(draws.events.count[:, 0] == n[:4]), draws.events.times[:, 0] < 0.4]

    expected = [*np.sum(chances * calls, axis=0), *chances[:4, 0], -np.expm1(-0.8)]
    assert_means(observe, expected, count=20_000, effort=effort, error=0.1)


KAPPA, THETA, XI, RHO, V0 = 2.0, 0.09, 1.0, -0.5, 0.09  # Feller's ratio is 0.36


def bates(rate, args):
    def noise(t, x, _):
        rows = jnp.array([[x[0], 0.0], [XI * RHO, XI * np.sqrt(1 - RHO**2)]])
        return jnp.sqrt(x[1]) * rows

    def land(key, t, x, _):
        return jnp.array([shocked(key, x[0]), x[1], x[1]])[: len(x)]

    def drift(t, x, _):
        return jnp.array([0.0, KAPPA * (THETA - x[1]), 0.0])[: len(x)]

    def padded(t, x, args):
        return jnp.pad(noise(t, x, args), ((0, len(x) - 2), (0, 0)))

    return SDE(drift, padded, args, events=[Jump(rate, land)])


def bates_moment(power, steady, slope):
    """E S^power at t = 1 from S = 1, when jumps come at the rate steady + slope v."""
    jump = np.exp(power * SHOCK + (power * SPREAD) ** 2 / 2) - 1
    b, c = KAPPA - RHO * XI * power, (power * power - power) / 2 + slope * jump
    d = np.sqrt(b * b - 2 * XI**2 * c + 0j)
    g, decay = (b - d) / (b + d), np.exp(-d)
    level = KAPPA * THETA * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
    return np.exp((level + V0 * (b - d) * (1 - decay) / (1 - g * decay)) / XI**2 + steady * jump)


def capped_price(strike, steady, slope):
    """E min(S, strike), by Lewis's Fourier integral."""

    def integrand(u):
        return (strike ** (-1j * u) * bates_moment(0.5 + 1j * u, steady, slope)).real / (
            u * u + 0.25
        )

    return np.sqrt(strike) / np.pi * scipy.integrate.quad(integrand, 0, 300, limit=300)[0]


@quick_and_long
def test_bates_below_fellers_condition(effort):
    strikes = np.array([0.5, 0.8, 1.1])

    def observe(count, factor):
        draws = jaxsde.sample(
            KEY, bates(lambda t, x, a: a, 2 * factor), [1, V0], 1, num_samples=count
        )
        return np.minimum(np.asarray(draws.values[:, 0]), strikes[:, None])

    expected = [capped_price(strike, 2.0, 0.0) for strike in strikes]
    assert_means(observe, expected, count=20_000, effort=effort, error=0.1)


@pytest.mark.slow
@quick_and_long
def test_a_rate_that_follows_a_variance_which_touches_zero(effort):
    def observe(count, is_frozen):
        sde = bates(lambda t, x, a: 0.2 + 20 * jnp.where(a, x[2], x[1]), is_frozen)
        draws = jaxsde.sample(KEY, sde, [1, V0, V0], 1, num_samples=count)
        return [draws.events.count[:, 0], draws.events.count[:, 0] == 0, draws.values[:, 0] ** 0.5]

    gamma = np.sqrt(KAPPA**2 + 40 * XI**2)  # the price of a bond at the short rate 20 v
    below = (gamma + KAPPA) * np.expm1(gamma) + 2 * gamma
    bond = (2 * gamma * np.exp((gamma + KAPPA) / 2) / below) ** (2 * KAPPA * THETA / XI**2)
    quiet = bond * np.exp(-0.2 - 40 * V0 * np.expm1(gamma) / below)
    assert_rejects_frozen_rates(
        observe, [2.0, quiet, bates_moment(0.5, 0.2, 20).real], 2000, effort
    )


@quick_and_long
@pytest.mark.parametrize("noise", [pytest.param(0.0, marks=pytest.mark.slow), 0.4])
def test_the_moments_of_a_self_exciting_process(noise, effort):
    """The intensity decays to 1 at rate 3, may diffuse, and gains 1.5 at each event."""

    def observe(count, is_frozen):
        jump = Jump(
            lambda t, x, a: jnp.where(a, x[2], x[0]),
            lambda key, t, x, a: jnp.array([x[0] + 1.5, x[1] + 1, x[0] + 1.5]),
        )
        sde = SDE(
            lambda t, x, a: jnp.array([3 * (1 - x[0]), 0, 0]),
            lambda t, x, a: jnp.array([noise * x[0], 0, 0]),
            is_frozen,
            events=[jump],
        )
        draws = jaxsde.sample(KEY, sde, [1, 0, 1], 1.0, num_samples=count)
        rate, n, _ = np.asarray(draws.values).T
        np.testing.assert_array_equal(n, draws.events.count[:, 0])
        return [rate, n, rate**2, rate * n, n**2]

    generator = [  # on 1, rate, n, rate^2, rate n, n^2
        [0, 0, 0, 0, 0, 0],
        [3, -1.5, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0],
        [0, 6 + 2.25, 0, noise**2 - 3, 0, 0],
        [0, 1.5, 3, 1, -1.5, 0],
        [0, 1, 0, 0, 2, 0],
    ]
    expected = (scipy.linalg.expm(np.array(generator)) @ [1, 1, 0, 1, 0, 0])[1:]
    assert_rejects_frozen_rates(observe, expected, 5000, effort)


@pytest.mark.slow
@quick_and_long
def test_a_rate_that_reads_a_coordinate_without_noise(effort):
    """x[0] is the integral of a Brownian motion, so its square has the mean t^3 / 3."""

    def observe(count, is_frozen):
        jump = Jump(
            lambda t, x, a: 1 + jnp.where(a, x[2], x[0]) ** 2,
            lambda key, t, x, a: x.at[2].set(x[0]),
        )
        sde = SDE(
            lambda t, x, a: jnp.array([x[1], 0, 0]),
            lambda t, x, a: jnp.array([0.0, 1, 0]),
            is_frozen,
            events=[jump],
        )
        return [jaxsde.sample(KEY, sde, np.zeros(3), 2.0, num_samples=count).events.count[:, 0]]

    assert_rejects_frozen_rates(observe, [2 + 16 / 12], 5000, effort)


@quick_and_long
def test_a_rate_that_changes_with_time(effort):
    def observe(count, is_frozen):
        jump = Jump(
            lambda t, x, a: 3 * jnp.where(a, x, t) ** 2 + jnp.where(t < 0.3, 2, 0),
            lambda key, t, x, a: t,
        )
        sde = SDE(lambda t, x, a: 0.0, lambda t, x, a: 0.0, is_frozen, events=[jump])
        last = np.asarray(jaxsde.sample(KEY, sde, 0.0, 1.0, num_samples=count).values)
        return [last <= t for t in (0.0, 0.3, 0.8)]

    assert_rejects_frozen_rates(observe, np.exp([-1.6, 0.027 - 1, 0.512 - 1]), 5000, effort)


@quick_and_long
@both_paths
def test_two_regimes_against_a_matrix_exponential(shortcuts, effort):
    growth, volatility = np.array([0.3, -0.5]), np.array([0.1, 0.6])

    def observe(count, factor):
        def regime(x):
            return x[1].astype(int)

        events = [
            Jump(lambda t, x, a: a * (1 - x[1]), lambda key, t, x, a: x.at[1].set(1)),
            Jump(lambda t, x, a: jnp.where(x[1] == 1, 3, 0), lambda key, t, x, a: x.at[1].set(0)),
        ]
        sde = SDE(
            lambda t, x, a: jnp.array([jnp.asarray(growth)[regime(x)] * x[0], 0]),
            lambda t, x, a: jnp.array([jnp.asarray(volatility)[regime(x)] * x[0], 0]),
            1.5 * factor,
            events=events,
        )
        draws = jaxsde.sample(
            KEY, sde, [1, 0], 1.0, num_samples=count, method=Walk(shortcuts=shortcuts)
        )
        price, state = np.asarray(draws.values).T
        np.testing.assert_array_equal(state, np.asarray(draws.events.count) @ np.array([1, -1]))
        return [price**power * (state == k) for power in (0, 1, 2) for k in (0, 1)]

    def moments(power):
        own = np.diag(power * growth + power * (power - 1) * volatility**2 / 2)
        return scipy.linalg.expm(np.array([[-1.5, 1.5], [3, -3]]) + own)[0]

    assert_means(
        observe, np.ravel([moments(p) for p in (0, 1, 2)]), count=20_000, effort=effort, error=0.12
    )


@quick_and_long
def test_first_passage_of_a_double_exponential_jump_diffusion(effort):
    """Kou and Wang's transform of the time, apart for creeping and for each overshoot."""
    drift, sigma, rate, up, rise, fall, barrier, discount = 0.1, 0.3, 3.0, 0.4, 6.0, 4.0, 0.3, 2.0

    def land(key, t, x, _):
        side, size = jax.random.split(key)
        return x + jax.random.exponential(size) / jnp.where(
            jax.random.uniform(side) < up, rise, -fall
        )

    def observe(count, factor):
        sde = SDE(
            lambda t, x, a: drift,
            lambda t, x, a: sigma,
            rate * factor,
            events=[Jump(lambda t, x, a: a, land)],
        )
        exits = jaxsde.first_exit(
            KEY, sde, 0.0, 8.0, lambda t, x, a: barrier - x, num_samples=count
        )
        exits = jax.device_get(exits)
        weights, over = exits.exited * np.exp(-discount * exits.times), exits.values - barrier
        return [weights * (over < 1e-9), weights * (over > 1e-9), weights * (over > 0.2)]

    x = np.polynomial.Polynomial([0, 1])
    level = (drift * x + sigma**2 * x**2 / 2 - rate - discount) * (rise - x) * (fall + x)
    *_, small, large = np.sort(
        (level + rate * (up * rise * (fall + x) + (1 - up) * fall * (rise - x))).roots()
    )
    near, far = np.exp(-barrier * small), np.exp(-barrier * large)
    creeps = ((rise - small) * near + (large - rise) * far) / (large - small)
    leaps = (rise - small) * (large - rise) / (rise * (large - small)) * (near - far)
    assert_means(
        observe, [creeps, leaps, leaps * np.exp(-0.2 * rise)], count=5000, effort=effort, error=0.4
    )


@quick_and_long
def test_spike_intervals_against_siegerts_formula(effort):
    leak, drive, sigma, rest = 5.0, 1.1, 0.6, 0.05

    def observe(count, factor):
        spike = Reset(lambda t, x, a: 1 - x, lambda key, t, x, a: 0.0, hold=rest * factor)
        sde = SDE(lambda t, x, a: leak * (drive - x), lambda t, x, a: sigma, events=[spike])
        draws = jaxsde.sample(KEY, sde, 0.0, 5.0, num_samples=count, max_events=3)
        return np.diff(draws.events.times, prepend=0.0).T

    ends = (np.array([0, 1]) - drive) * np.sqrt(leak) / sigma
    passage = np.sqrt(np.pi) / leak * scipy.integrate.quad(lambda u: erfcx(-u), *ends)[0]
    assert_means(observe, passage + np.array([0, rest, rest]), count=500, effort=effort, error=1.2)
