"""Times that are rounded, run backwards, never end, or are no numbers at all."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxsde
from jaxsde import SDE
from tests.api.common import BROWNIAN, KEY, assert_mean, unit

DAYS = pandas.date_range("2024-01-01", periods=3)
RAMP = SDE(lambda t, x, args: 2 * t, unit)


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS[1],
        DAYS.to_numpy(),
        DAYS.to_series(),
        DAYS.tz_localize("UTC"),
        DAYS - DAYS[0],
        np.datetime64("2024-01-01"),
        np.timedelta64(3, "D"),
        [datetime.date(2024, 1, 1)],
        datetime.timedelta(days=3),
    ],
    ids=lambda dates: type(dates).__name__,
)
def test_dates_are_not_times(dates):
    calls = [
        lambda: jaxsde.sample(KEY, BROWNIAN, 0.0, dates),
        lambda: jaxsde.sample(KEY, BROWNIAN, 0.0, 1.0, t0=dates),
        lambda: jaxsde.tube(KEY, BROWNIAN, 0.0, 1.0, 0.1, breaks=dates),
        lambda: jaxsde.models.cir(kappa=dates),
    ]
    for call in calls:
        with pytest.raises(TypeError, match="Turn dates into"):
            call()
    with pytest.raises(TypeError, match="args holds a"):
        jaxsde.sample(KEY, SDE(unit, unit, dates), 0.0, 1.0)


@pytest.mark.parametrize(
    ("t0", "ts"),
    [
        (0.7, lambda: jnp.linspace(0.7, 14.6, 5)),  # float32's 0.7 is too small
        (0.1, lambda: jnp.linspace(0.1, 14.6, 5)),  # and its 0.1 too large
        (0.1, lambda: jnp.linspace(0.1, -1.0, 5)),
        (np.float32(0.1), lambda: np.linspace(0.1, 14.6, 5)),
        (0.1 + 0.2, lambda: np.linspace(0.3, 14.6, 5)),
    ],
)
def test_a_time_that_is_the_start_but_for_rounding_gives_x0(t0, ts):
    values = jaxsde.sample(KEY, BROWNIAN, 0.0, ts(), t0=t0).values
    assert values[0] == 0 and np.all(values[1:] != 0)


def test_the_same_holds_under_jit():
    draw = jax.jit(lambda ts: jaxsde.sample(KEY, BROWNIAN, 0.0, ts, t0=0.7).values)
    assert draw(jnp.linspace(0.7, 14.6, 5))[0] == 0


def test_a_precise_time_just_after_a_float32_start_is_kept():
    draws = jaxsde.sample(KEY, BROWNIAN, 0.0, 4096 + 1e-4, t0=np.float32(4096), num_samples=4000)
    assert_mean(draws.values**2, 1e-4, not_this=0.0)


def test_in_reverse_dt_is_negative_and_the_coefficients_see_the_users_time():
    values = jaxsde.sample(KEY, RAMP, 0.0, [2.0, 1.0, 0.5], t0=2.0, num_samples=4000).values
    np.testing.assert_array_equal(values[:, 0], 0)
    assert_mean(values[:, 1:], [-3.0, -3.75], not_this=[3.0, 3.75])
    assert_mean((values[:, 1:] - np.array([[-3.0, -3.75]])) ** 2, [1.0, 1.5], not_this=0.0)


def test_traced_times_choose_their_direction_as_concrete_ones_do():
    draw = lambda t0, ts: jaxsde.sample(KEY, RAMP, 0.0, ts, t0=t0, num_samples=8)
    jitted = jax.jit(draw)
    for ts in ([2.0, 1.0, 0.5], [2.0, 2.5, 3.0]):
        np.testing.assert_allclose(jitted(2.0, ts).values, draw(2.0, ts).values, rtol=1e-5)
    assert set(jitted(2.0, [3.0, 1.0, 0.5]).status.tolist()) == {jaxsde.Status.BAD_TIMES}


def test_a_score_model_runs_as_written():
    # Data N(2, 1/4) is noised by dx = -x dt + sqrt(2) dW. The reversed equation gives it back.
    mean, variance = lambda t: 2 * jnp.exp(-t), lambda t: 1 - 0.75 * jnp.exp(-2 * t)
    drift = lambda t, x, args: -x + 2 * (x - mean(t)) / variance(t)
    sde = SDE(drift, lambda t, x, args: 2**0.5)
    values = jaxsde.sample(KEY, sde, 0.0, 0.0, t0=8.0, num_samples=4000).values
    assert_mean(values, 2.0, not_this=0.0)
    assert_mean((values - 2) ** 2, 0.25, not_this=1.0)


@pytest.mark.slow
def test_the_stratonovich_correction_does_not_change_sign_in_reverse():
    sde = SDE(BROWNIAN.drift, lambda t, x, args: x, calculus="stratonovich")
    values = jaxsde.sample(KEY, sde, 1.0, 0.0, t0=1.0, num_samples=4000).values
    assert_mean(jnp.log(values), 0.0, not_this=-1.0)


def test_exits_and_tubes_report_the_users_times_in_reverse():
    inside = lambda t, x, args: t - 0.25
    exits = jaxsde.first_exit(KEY, RAMP, 0.0, -1.0, inside, t0=1.0, num_samples=8)
    np.testing.assert_allclose(exits.times, 0.25, rtol=1e-6)
    stays = jaxsde.first_exit(KEY, RAMP, 0.0, 0.5, inside, t0=1.0, num_samples=8)
    assert not stays.exited.any() and np.all(stays.times == 0.5)
    path = jaxsde.tube(KEY, RAMP, 5.0, 0.0, 0.3, t0=1.0, breaks=[0.25, 3.0])
    assert (path.times[0], path.times[-1]) == (1.0, 0.0) and np.all(np.diff(path.times) < 0)
    assert 0.25 in path.times
    assert path.integral.lower < -np.diff(path.times) @ path.values[:-1] < path.integral.upper


def test_a_failure_in_reverse_names_the_users_time():
    with pytest.raises(jaxsde.SamplingError, match=r"at t = (2\.9|3,)"):
        jaxsde.tube(KEY, RAMP, 0.0, 0.0, 0.01, t0=3.0, method=jaxsde.Walk(max_steps=2))


def test_times_that_fall_towards_the_start_are_told_how_to_run_backwards():
    with pytest.raises(ValueError, match="to run backwards, set t0 to 1.0"):
        jaxsde.sample(KEY, BROWNIAN, 0.0, jnp.linspace(1, 0, 5))


def test_times_that_rise_before_the_start_are_refused():
    with pytest.raises(ValueError, match="must fall, but 1.0 comes after 0.5.*lower t0"):
        jaxsde.sample(KEY, BROWNIAN, 0.0, [0.5, 1.0], t0=2.0)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_an_exit_needs_no_horizon_in_either_direction(sign):
    inside = lambda t, x, args: 1 - x**2
    exits = jaxsde.first_exit(KEY, BROWNIAN, 0.0, sign * np.inf, inside, num_samples=2000)
    assert exits.exited.all()
    assert_mean(exits.times, sign, not_this=sign / 2)


def test_only_an_exit_may_have_no_horizon():
    with pytest.raises(ValueError, match="t1 must be finite"):
        jaxsde.tube(KEY, BROWNIAN, 0.0, np.inf, 0.1)
    with pytest.raises(ValueError, match="t1 must be finite"):
        jaxsde.first_exit(KEY, BROWNIAN, 0.0, np.nan, unit)
