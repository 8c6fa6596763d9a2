"""What happens at an event, what is recorded of it, and which events are refused."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE, Jump, Reset, SamplingError, Status

KEY = jax.random.key(0)


def zero(t, x, args):
    return 0.0


def unit(t, x, args):
    return 1.0


def kicked(rate=3.0):
    jump = Jump(lambda t, x, a: a, lambda key, t, x, a: x + jax.random.normal(key))
    return SDE(lambda t, x, a: -x, unit, rate, events=[jump])


def test_a_draw_depends_on_the_key_and_its_number_alone(x64):
    def draw(rate, count=40, **options):
        return jaxsde.sample(
            KEY, kicked(rate), 0.0, [0.5, 1.0], num_samples=count, max_events=4, **options
        )

    plain = draw(3.0)
    later, compiled = draw(3.0, 20, first=20), jax.jit(jax.vmap(draw))(jnp.array([1.0, 3.0]))
    for whole, part, mapped in zip(*map(jax.tree.leaves, (plain, later, compiled)), strict=True):
        np.testing.assert_allclose(whole[20:], part, atol=1e-12)
        np.testing.assert_allclose(whole, mapped[1], atol=1e-12)
    count = np.asarray(plain.events.count[:, 0])
    assert np.array_equal(plain.events.overflowed, count > 4) and 0 < np.mean(count > 4) < 1
    assert np.array_equal(np.isfinite(plain.events.times).sum(axis=1), np.minimum(count, 4))


def exits_and_tubes(level, **options):
    events = [
        Jump(lambda t, x, a: 1 + jnp.tanh(x), lambda key, t, x, a: x - jax.random.uniform(key)),
        Reset(lambda t, x, a: level - x, lambda key, t, x, a: x - level, hold=level / 10),
    ]
    given = KEY, SDE(unit, unit, events=events), 0.0, 1.0
    options |= {"num_samples": 30, "max_events": 3}
    exits = jaxsde.first_exit(*given, lambda t, x, a: x + 0.5, **options)
    assert exits.events.count.shape == (30, 2)
    return jax.tree.leaves((exits, jaxsde.tube(*given, 0.3, **options)))


@pytest.mark.slow
def test_exits_and_tubes_are_the_same_under_jit_and_vmap(x64):
    mapped = jax.jit(jax.vmap(exits_and_tubes))(jnp.array([1.0, 0.75]))
    for plain, both in zip(exits_and_tubes(0.75), mapped, strict=True):
        np.testing.assert_allclose(plain, both[1], atol=1e-9)


@pytest.mark.slow
def test_devices_change_no_draw_and_no_event():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-m", "tests.walk.test_events"], env=environment, check=True)


def test_a_tube_includes_each_jump():
    tubes = jaxsde.tube(KEY, kicked(), 0.0, 1.0, 0.2, num_samples=8, keep_path=True, max_events=20)
    for times, values, events in zip(tubes.times, tubes.values, tubes.events.times, strict=True):
        for time in times[1:][abs(np.diff(values)) > 0.2]:
            assert np.nanmin(abs(events - time)) < 1e-6
    assert abs(np.diff(tubes.values)).max() > 1
    assert np.all(tubes.maximum.lower >= tubes.values.max(axis=1) - 1e-6)
    assert np.all(tubes.maximum.upper - tubes.maximum.lower <= 0.2001)
    assert np.all(tubes.minimum.lower <= tubes.values.min(axis=1))


def test_charts_and_totals_are_found_afresh_after_a_landing(x64):
    """A price changes sign or falls to zero, and a conserved total grows."""
    events = [
        Jump(unit, lambda key, t, x, a: x * jnp.array([-1.0, 1, 1]) + jnp.array([0.0, 0, 5])),
        Jump(lambda t, x, a: 0.5, lambda key, t, x, a: x.at[0].set(0)),
    ]
    sde = SDE(
        lambda t, x, a: jnp.array([x[0], x[2] - x[1], x[1] - x[2]]),
        lambda t, x, a: jnp.array([[0.1 * x[0], 0], [0, 1], [0, -1]]),
        events=events,
    )
    draws = jaxsde.sample(KEY, sde, [1.0, 2.0, 3.0], 1.0, num_samples=200)
    (flips, defaults), values = np.asarray(draws.events.count).T, np.asarray(draws.values)
    np.testing.assert_array_equal(np.sign(values[:, 0]), (-1.0) ** flips * (defaults == 0))
    np.testing.assert_allclose(values[:, 1] + values[:, 2], 5 + 5 * flips)
    assert np.all(abs(np.log(abs(values[defaults == 0, 0])) - 1) < 0.6) and flips.max() > 1


def test_a_requested_time_sees_the_event_at_that_time_and_the_state_rests(x64):
    """x[1] holds the date of the next dividend."""
    dividend = Reset(lambda t, x, a: x[1] - t, lambda key, t, x, a: x + jnp.array([-1, 0.5]), 0.25)
    sde = SDE(
        lambda t, x, a: jnp.array([1.0, 0]), lambda t, x, a: jnp.array([1e-9, 0]), events=[dividend]
    )
    draws = jaxsde.sample(KEY, sde, [10.0, 0.5], [0.5, 0.6, 0.8, 1.0], max_events=3)
    np.testing.assert_allclose(draws.values[:, 0], [9.5, 9.5, 9.55, 8.75], atol=1e-7)
    np.testing.assert_allclose(draws.events.times, [0.5, 1.0, np.nan], atol=1e-9)


@pytest.mark.parametrize(("t0", "gap"), [(0.0, 1 / 252), (2020.0, 0.25)])
@pytest.mark.parametrize("dtype", [np.float64])
def test_a_date_that_is_a_requested_time_but_for_rounding_comes_first(t0, gap, dtype):
    fixing = Reset(lambda t, x, a: x[0] - t, lambda key, t, x, a: x + jnp.array([a, 1]))
    sde, numbers = SDE(zero, zero, gap, events=[fixing]), np.arange(1, 253)
    ts = (t0 + gap * numbers).astype(dtype)
    draws = jaxsde.sample(KEY, sde, [t0 + gap, 0], ts, t0=t0)
    np.testing.assert_array_equal(draws.values[:, 1], numbers)
    sooner = jaxsde.sample(KEY, sde, [t0 + gap, 0], ts - dtype(gap / 100), t0=t0)
    np.testing.assert_array_equal(sooner.values[:, 1], numbers - 1)


def test_a_reset_lands_from_its_boundary_and_not_from_just_short_of_it():
    """x[1] counts the landings that can tell why they happen, and x[2] is the next date."""

    def inside(t, x, a):
        return jnp.array([0.7 - x[0], x[0] + 0.3 + jnp.exp(-t), x[2] - t])

    def land(key, t, x, a):
        causes = jnp.array([x[0] == 0.7, x[0] <= -0.3 - jnp.exp(-t), t == x[2]])
        return jnp.array([0.0, x[1] + causes.any(), x[2] + 0.7 * causes[2]])

    sde = SDE(zero, lambda t, x, a: jnp.array([1.0, 0, 0]), events=[Reset(inside, land)])
    ts = np.float32([0.7, 3.0])  # the first is a date but for rounding
    draws = jaxsde.sample(KEY, sde, [0.0, 0.0, 0.7], ts, num_samples=20)
    np.testing.assert_array_equal(draws.values[:, 1, 1], draws.events.count[:, 0])
    np.testing.assert_allclose(draws.values[:, :, 2], [[1.4, 3.5]] * 20, 1e-6)


@pytest.mark.slow
def test_a_coordinate_that_a_reset_keeps_stays_in_the_models_domain(x64):
    """`land` is shown a variance just below zero, and only turns the inflow on."""
    sde = SDE(
        lambda t, x, a: jnp.array([0.05 + x[1], 0.0]),
        lambda t, x, a: jnp.array([jnp.sqrt(x[0]), 0.0]),
        events=[Reset(lambda t, x, a: x[1] + jnp.tanh(x[0]), lambda key, t, x, a: x.at[1].set(1))],
    )
    draws = jaxsde.sample(KEY, sde, [0.1, 0.0], 1.0, num_samples=20)
    assert draws.events.count.any() and np.all(draws.values >= 0)


def test_a_reset_on_the_boundary_of_an_exit_does_not_hide_it():
    sde = SDE(unit, unit, events=[Reset(lambda t, x, a: 1 - x, lambda key, t, x, a: 0.0)])
    exits = jaxsde.first_exit(
        KEY, sde, 0.0, 50.0, lambda t, x, a: 1 - x, distance=1e-14, num_samples=16
    )
    assert exits.exited.all() and not exits.events.count.any()


def test_a_landing_revives_an_absorbed_coordinate():
    sde = SDE(
        lambda t, x, a: -20 * x,
        lambda t, x, a: x**0.3,
        events=[Jump(unit, lambda key, t, x, a: x + 1)],
    )
    draws = jaxsde.sample(KEY, sde, 0.0, 1.0, num_samples=100, max_events=10)
    last = np.nan_to_num(draws.events.times).max(axis=1)
    assert np.all(draws.values[last < 0.3] == 0) and np.all(draws.values[last > 0.97] > 0)
    assert np.any((last > 0) & (last < 0.3)) and np.any(last > 0.97)


def test_a_coupled_linear_model_needs_no_noise_between_its_events(x64):
    """Doses enter the gut, and pass into the blood."""
    rates = np.array([[-2.0, 0.0], [2.0, -0.5]])
    dose = Jump(unit, lambda key, t, x, a: x.at[0].add(1))
    sde = SDE(lambda t, x, a: rates @ x, zero, events=[dose])
    draws = jaxsde.sample(KEY, sde, [0.0, 0.0], 2.0, num_samples=10, max_events=12)
    ages = 2 - np.asarray(draws.events.times)
    blood = np.nansum(np.exp(-0.5 * ages) - np.exp(-2 * ages), axis=1) * 4 / 3
    np.testing.assert_allclose(draws.values[:, 1], blood, atol=1e-10)
    assert blood.max() > 0


def bad(*events):
    return SDE(zero, zero, events=events)


@pytest.mark.parametrize(
    ("sde", "status", "words"),
    [
        (
            bad(Jump(lambda t, x, a: 9.5 - 4 * x, lambda k, t, x, a: x + 1)),
            Status.BAD_RATE,
            r"events\[0\] is -2.5",
        ),
        (
            bad(Jump(lambda t, x, a: 9.0, lambda k, t, x, a: jnp.log(x - 5))),
            Status.BAD_LANDING,
            "NaN or infinity",
        ),
        (bad(Jump(lambda t, x, a: 9 * x, lambda k, t, x, a: 3 * x)), Status.NOT_FINITE, "explodes"),
        (
            bad(Jump(lambda t, x, a: 1 / abs(2 - t), lambda k, t, x, a: x)),
            Status.NOT_FINITE,
            "explodes",
        ),
        (
            SDE(unit, unit, events=[Reset(lambda t, x, a: 2 - x, lambda k, t, x, a: x)]),
            Status.BAD_LANDING,
            r"land of events\[0\] .* on or outside",
        ),
        pytest.param(
            SDE(zero, unit, events=[Jump(lambda t, x, a: jnp.sqrt(x), lambda k, t, x, a: x)]),
            Status.STALLED,
            r"rate of events\[0\] is not defined beyond",
            marks=pytest.mark.slow,
        ),
        pytest.param(  # a Hawkes process beyond its critical point
            SDE(
                lambda t, x, a: 1 - x,
                zero,
                events=[Jump(lambda t, x, a: x, lambda k, t, x, a: x + 10)],
            ),
            Status.STALLED,
            "explodes",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_bad_event_fails_the_draw_with_its_cause(sde, status, words):
    with pytest.raises(SamplingError, match=rf"{status.name}(?s:.*)Cause: .*{words}"):
        jaxsde.sample(KEY, sde, 1.0, 9.0, num_samples=8)


if __name__ == "__main__":
    assert jax.local_device_count() == 2
    for pair in zip(exits_and_tubes(0.75), exits_and_tubes(0.75, devices="all"), strict=True):
        np.testing.assert_array_equal(*pair)
