"""CIR, Heston and their kin through the public functions, on both sides of Feller's condition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats

import jaxsde
from jaxsde import SDE, Walk, models
from tests.laws.helpers import (
    KEY,
    LEVELS,
    LIMIT,
    as_float64,
    assert_means,
    quick_and_long,
    scores,
)

BELOW = {"rate": 0.05, "kappa": 2.0, "theta": 0.09, "xi": 1.0, "rho": -0.3}  # Feller ratio 0.36
START = [100.0, 0.09]
CALL = 34.99975835  # Broadie and Kaya's, at the money, T = 5
KNOCK_OUT, ITS_ERROR = 7.934, 0.002  # at the money, out at 85, T = 0.5; recomputed below


def heston(**changes):
    return models.heston(**BELOW | changes)


def transform(v0, pieces, on_price, on_end=0.0, on_area=0.0):
    """E exp(i on_price log(S / S0) - on_end v - on_area int v), for (duration, parameters)."""
    y, u = [complex(on_end), 0j], 1j * on_price
    for duration, changes in reversed(pieces):
        rate, kappa, theta, xi, rho = (BELOW | changes).values()

        def slopes(_, y, rate=rate, kappa=kappa, theta=theta, xi=xi, rho=rho):
            load = on_area + (u - u * u) / 2 - (kappa - rho * xi * u) * y[0] - (xi * y[0]) ** 2 / 2
            return [load, kappa * theta * y[0] - rate * u]

        y = scipy.integrate.solve_ivp(slopes, (0, duration), y, rtol=1e-9, atol=1e-12).y[:, -1]
    return np.exp(-v0 * y[0] - y[1])


ARGUMENTS = [(3.0, 0.0, 0.0), (8.0, 0.0, 0.0), (0.0, 10.0, 0.0), (4.0, 5.0, 0.0)]


def transform_rows(values, arguments=ARGUMENTS):
    price, v, *area = np.asarray(values, np.float64).T
    rows = [np.exp(1j * a * np.log(price / 100) - b * v - c * sum(area)) for a, b, c in arguments]
    return [*np.real(rows), *np.imag(rows)]


def expected_rows(v0, pieces, arguments=ARGUMENTS):
    values = [transform(v0, pieces, *argument) for argument in arguments]
    return [*np.real(values), *np.imag(values)]


@quick_and_long
def test_broadie_and_kayas_call(effort):
    def observe(count, factor):
        draws = jaxsde.sample(KEY, heston(theta=0.09 * factor), START, 5.0, num_samples=count)
        assert np.all(draws.work == 1)
        (price,) = as_float64(draws.values[:, 0])
        return [np.exp(-0.25) * np.maximum(100 - price, 0)]

    put = CALL - 100 + 100 * np.exp(-0.25)  # by parity; the call's own payoff has a heavy tail
    assert_means(observe, [put], count=200_000, effort=effort, error=0.05)


@quick_and_long
@pytest.mark.parametrize(
    ("v0", "changes"),
    [
        (0.09, {}),
        (0.0, {"theta": 0.04, "kappa": 0.5, "rho": -0.9}),
        (0.09, {"xi": 0.3, "rho": -0.7}),
        (0.3, {"kappa": 40.0, "xi": 0.1}),
        (0.3, {"kappa": 500.0, "xi": 8.0}),
        (0.3, {"kappa": 2000.0, "xi": 16.0}),
        (0.09, {"xi": 1e-15, "rho": 0.7}),
    ],
)
def test_the_joint_transform_of_price_and_variance(v0, changes, effort):
    def observe(count, factor):
        sde = heston(**changes | {"theta": (BELOW | changes)["theta"] * factor})
        return transform_rows(jaxsde.sample(KEY, sde, [100.0, v0], 1.0, num_samples=count).values)

    expected = expected_rows(v0, [(1.0, changes)])
    assert_means(observe, expected, count=50_000, effort=effort, error=0.1, slack=1e-6)


def _stepping_drift(t, x, a):
    theta = jnp.where(jnp.sin(t) < np.sin(0.3), 0.02, a["theta"])
    return jnp.array([0.05 * x[0], 2 * (theta - x[1]), x[1]])


def _stepping_noise(t, x, a):
    xi = jnp.where(t < 0.5, 1.0, 0.4)
    loadings = [[x[0], 0], [xi * a["rho"], xi * jnp.sqrt(1 - a["rho"] ** 2)], [0, 0]]
    return jnp.sqrt(jnp.maximum(x[1], 0)) * jnp.array(loadings)


@pytest.mark.parametrize("rho", [-0.3, pytest.param(-1.0, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_integral_as_a_coordinate_with_parameters_that_step_in_time(rho):
    """One step is at a requested time, and the other's time cannot be read from the model."""
    arguments = [(0.0, 0.0, 10.0), (0.0, 0.0, 60.0), (4.0, 5.0, 10.0), (6.0, 0.0, 0.0)]

    def observe(count, factor):
        sde = SDE(_stepping_drift, _stepping_noise, {"theta": 0.09 * factor, "rho": rho})
        draws = jaxsde.sample(KEY, sde, [*START, 0.0], [0.5, 1.0], num_samples=count)
        return transform_rows(draws.values[:, 1], arguments)

    steps = [(0.3, {"theta": 0.02}), (0.2, {}), (0.5, {"xi": 0.4})]
    expected = expected_rows(0.09, [(t, x | {"rho": rho}) for t, x in steps], arguments)
    assert_means(observe, expected, count=20_000, effort=1, error=0.1)


@pytest.mark.slow
def test_two_factors_under_one_price():
    second = {"rate": 0.0, "kappa": 0.5, "theta": 0.04, "xi": 0.15, "rho": 0.6}

    def drift(t, x, theta):
        return jnp.array([2 * (theta - x[0]), 0.05 * x[1], 0.5 * (0.04 - x[2])])

    def noise(t, x, theta):
        a, b = jnp.sqrt(x[0]), jnp.sqrt(x[2])
        price = x[1] * jnp.array([-0.3 * a, 0.91**0.5 * a, 0.6 * b, 0.8 * b])
        return jnp.array([[a, 0, 0, 0], price, [0, 0, 0.15 * b, 0]])

    def observe(count, factor):
        sde = SDE(drift, noise, 0.09 * factor)
        draws = jaxsde.sample(KEY, sde, [0.09, 100.0, 0.02], 1.0, num_samples=count)
        first, price, other = draws.values.T
        return transform_rows(np.transpose([price, first + other]))

    both = [transform(0.09, [(1, {})], *x) * transform(0.02, [(1, second)], *x) for x in ARGUMENTS]
    assert_means(observe, [*np.real(both), *np.imag(both)], count=400_000, effort=1, error=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("times", [12, 252])
@pytest.mark.parametrize("xi", [0.3, 1.0])
def test_many_requested_times(times, xi):
    def observe(count, factor):
        sde, ts = heston(xi=xi * factor), np.arange(1, times + 1) / times
        values = jaxsde.sample(KEY, sde, START, ts, num_samples=count).values
        return [*transform_rows(values[:, times // 2 - 1]), *transform_rows(values[:, -1])]

    expected = [x for t in (0.5, 1.0) for x in expected_rows(0.09, [(t, {"xi": xi})])]
    assert_means(observe, expected, count=20_000, effort=1, error=0.15)


@pytest.mark.slow
def test_leaps_agree_with_balls_above_fellers_condition():
    def rows(factor, shortcuts):
        sde, method = heston(xi=0.3 * factor, rho=-0.7), Walk(shortcuts=shortcuts)
        draws = jaxsde.sample(KEY, sde, START, 1.0, num_samples=40_000, method=method)
        assert (draws.work.mean() < 2) == shortcuts
        return np.array(transform_rows(draws.values))

    balls = rows(1.0, False)
    assert np.all(abs(scores(rows(1.0, True) - balls, 0)) < LIMIT)
    assert np.any(abs(scores(rows(1.2, True) - balls, 0)) > LIMIT)


def cir_law(v0, theta, t, kappa=2.0, xi=1.0):
    unit = -(xi**2) * np.expm1(-kappa * t) / (4 * kappa)
    return scipy.stats.ncx2(4 * kappa * theta / xi**2, v0 * np.exp(-kappa * t) / unit, scale=unit)


@pytest.mark.slow
def test_jit_and_vmap_over_traced_parameters():
    def draw(key, xi, rho):
        return jaxsde.sample(key, heston(xi=xi, rho=rho), START, 1.0, num_samples=10_000).values

    xis, rhos = np.array([[1.0, 0.25, 1.0], [-0.25, 0.5, -1.0]], np.float32)
    batch = jax.jit(jax.vmap(draw))(jax.random.split(KEY, 3), xis, rhos)
    for values, xi, rho in zip(batch, xis.tolist(), rhos.tolist(), strict=True):
        right, wrong = (expected_rows(0.09, [(1, {"xi": xi * f, "rho": rho})]) for f in (1, 1.5))
        assert np.all(abs(scores(transform_rows(values), right)) < LIMIT)
        assert np.any(abs(scores(transform_rows(values), wrong)) > LIMIT)


@pytest.mark.slow
def test_without_inflow_a_factor_is_absorbed():
    sde = SDE(lambda t, v, a: -a * v, lambda t, v, a: jnp.sqrt(v), 0.0)
    values = np.asarray(jaxsde.sample(KEY, sde, 0.5, [1.0, 2.0], num_samples=100_000).values)
    assert np.all(values[values[:, 0] == 0, 1] == 0)
    assert np.all(abs(scores(values.T == 0, np.exp([-1.0, -0.5]))) < LIMIT)
    assert np.all(abs(scores(values.T == 0, np.exp([-1.05, -0.525]))) > LIMIT)


@pytest.mark.slow
def test_a_squared_bessel_process_has_no_decay_at_all():
    quantiles = scipy.stats.ncx2(0.5, 1.0).ppf(LEVELS)[:, None]

    def observe(count, factor):
        sde = SDE(lambda t, x, size: size, lambda t, x, size: 2 * jnp.sqrt(x), 0.5 * factor)
        return np.asarray(jaxsde.sample(KEY, sde, 1.0, 1.0, num_samples=count).values) < quantiles

    assert_means(observe, LEVELS, count=20_000, effort=1, error=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize(("side", "v0"), [(1.0, 0.0), (-1.0, 0.125)])
def test_a_factor_that_is_counted_from_another_level(side, v0, is_traced):
    quantiles = cir_law(v0, 0.09, 1.0).ppf(LEVELS[1:])[:, None]

    def draw(x0, theta, count):
        sde = SDE(
            lambda t, x, a: 2 * (a[0] + side * a[1] - x),
            lambda t, x, a: jnp.sqrt(side * (x - a[0])),
            (-0.25, theta),
        )
        return jaxsde.sample(KEY, sde, x0, 1.0, num_samples=count).values

    run = jax.jit(draw, static_argnums=2) if is_traced else draw

    def observe(count, factor):
        (x,) = as_float64(run(side * v0 - 0.25, 0.09 * factor, count))
        return side * (x + 0.25) < quantiles

    assert_means(observe, LEVELS[1:], count=20_000, effort=1, error=0.15)


def _above_the_barrier(t, x, args):
    return x[0] - 85


@pytest.mark.slow
def test_a_barrier_below_fellers_condition():
    def observe(count, factor):
        sde = heston(xi=1 / factor)
        exits = jaxsde.first_exit(KEY, sde, START, 0.5, _above_the_barrier, num_samples=count)
        (price,) = as_float64(exits.values[:, 0])
        # A stopped forward is a martingale. Taking it away leaves a payoff of bounded variance.
        forward = np.exp(-0.05 * np.asarray(exits.times, np.float64)) * price - 100
        return [np.exp(-0.025) * np.maximum(price - 100, 0) - 0.65 * forward]

    assert_means(observe, [KNOCK_OUT], count=30_000, effort=1, error=0.5, slack=ITS_ERROR)


@pytest.mark.slow
def test_the_barriers_value_is_quantlibs():
    ql = pytest.importorskip("QuantLib")
    today, days = ql.Settings.instance().evaluationDate, ql.Actual360()
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.05, 0.0))
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    model = ql.HestonModel(ql.HestonProcess(rate, none, spot, 0.09, 2.0, 0.09, 1.0, -0.3))
    payoff, expiry = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 180)
    option = ql.BarrierOption(ql.Barrier.DownOut, 85, 0, payoff, expiry)
    for grid in ((50, 100, 50), (100, 200, 100)):
        option.setPricingEngine(ql.FdHestonBarrierEngine(model, *grid))
        assert option.NPV() == pytest.approx(KNOCK_OUT, abs=ITS_ERROR)


@pytest.mark.slow
def test_the_time_for_a_factor_to_climb_from_zero():
    """The mean time from 0 to 0.2 is a double integral of the scale and speed densities."""

    def observe(count, factor):
        sde = models.cir(kappa=2.0, theta=0.09 * factor, xi=1.0)
        exits = jaxsde.first_exit(KEY, sde, 0.0, 100.0, lambda t, v, _: 0.2 - v, num_samples=count)
        assert np.all(exits.exited)
        return as_float64(exits.times)

    speed = lambda v: 2 * scipy.special.gamma(0.36) * scipy.special.gammainc(0.36, 4 * v) / 4**0.36
    mean = scipy.integrate.quad(lambda v: v**-0.36 * np.exp(4 * v) * speed(v), 0, 0.2)[0]
    assert_means(observe, [mean], count=4_000, effort=1, error=0.2)


@pytest.mark.slow
def test_tubes_below_fellers_condition():
    """Each end has the exact law, and the bounds on the integral hold its mean between them."""

    def run(theta):
        sde = models.cir(kappa=2.0, theta=theta, xi=1.0)
        return jaxsde.tube(KEY, sde, 0.0, 0.5, 0.1, num_samples=2_000)

    tubes, quantiles = run(0.09), cir_law(0.0, 0.09, 0.5).ppf(LEVELS)[:, None]
    assert np.all(abs(scores(np.asarray(tubes.end) < quantiles, LEVELS)) < LIMIT)
    assert np.any(abs(scores(np.asarray(run(0.13).end) < quantiles, LEVELS)) > LIMIT)
    lower, upper = as_float64(*tubes.integral)
    below, above = scores([lower, upper], 0.09 * (0.5 + np.expm1(-1) / 2))
    assert below < LIMIT and above > -LIMIT and np.all(upper - lower <= 0.1)
    lower, upper = as_float64(*tubes.maximum)
    assert np.all((lower <= upper) & (upper - lower <= 0.1))
