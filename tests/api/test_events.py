"""The interface of events. Their laws are tested in tests/laws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE
from jaxsde.arguments import as_state
from jaxsde.events import Jump, Reset
from jaxsde.method import Method, Outcome
from jaxsde.sde import normal_form
from tests.api.common import KEY, unit

STATE = {"n": 0.0, "x": [1.0, 2.0]}
COUNTED = Jump(
    lambda t, s, a: a * t * s["x"][1], lambda key, t, s, a: {"n": s["n"] + 1, "x": t * s["x"]}
)
FLOOR = Reset(lambda t, s, a: (s["x"] - t, 5 - s["n"]), lambda key, t, s, a: s, hold=0.25)


def form_of(*events, x0=STATE, direction=1):
    sde = SDE(unit, unit, 3.0, events=events)
    flat, layout = as_state(x0, sde)
    return normal_form(sde, layout, direction), flat


@pytest.mark.parametrize("direction", [1, -1])
def test_the_methods_see_events_on_a_flat_state_in_a_rising_time(x64, direction):
    form, x = form_of(COUNTED, FLOOR, direction=direction)
    t = direction * 0.5
    assert form.rate(0, t, x) == 3.0
    np.testing.assert_array_equal(form.land(0, KEY, t, x), [1.0, 0.5, 1.0])
    np.testing.assert_array_equal(form.margins(1, t, x), [0.5, 1.5, 5.0])
    assert (form.hold(0), form.hold(1)) == (0.0, 0.25)


def test_transform_carries_events_over(x64):
    jump = Jump(lambda t, x, a: x, lambda key, t, x, a: x + 1)
    reset = Reset(lambda t, x, a: 9 - x, lambda key, t, x, a: 2.0, hold=0.5)
    maps = lambda t, x, a: jnp.log(x) + t, lambda t, y, a: jnp.exp(y - t)
    form = normal_form(jaxsde.transform(SDE(unit, unit, events=[jump, reset]), *maps), ())
    y = np.log([4.0]) + 1
    found = [form.rate(0, 1.0, y), *form.margins(1, 1.0, y), form.hold(1)]
    np.testing.assert_allclose(found, [4, 5, 0.5])
    np.testing.assert_allclose([form.land(i, KEY, 1.0, y)[0] for i in (0, 1)], np.log([5, 2]) + 1)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Jump(2.0, FLOOR.land), TypeError, "rate must be a function.*constant"),
        (lambda: Jump(unit, unit), TypeError, r"land must take four arguments, \(key, t, x, args"),
        (lambda: Reset(unit, FLOOR.land, -1), ValueError, "hold is a length of time"),
        (lambda: Reset(unit, FLOOR.land, np.nan), ValueError, "hold must be finite"),
        (lambda: Reset(unit, FLOOR.land, [1, 2]), ValueError, "hold must be a scalar"),
        (lambda: SDE(unit, unit, events=[unit]), TypeError, "events must be a list"),
        (lambda: SDE(unit, unit, [FLOOR]), TypeError, "Pass events="),
    ],
)
def test_a_bad_event_is_named_when_it_is_made(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_bad_result_of_an_event_is_named(x64):
    wrong = Jump(lambda t, x, a: x, lambda key, t, x, a: x[0])
    form, x = form_of(wrong, Reset(lambda t, x, a: x < 1, wrong.land), x0=[1.0, 2.0])
    with pytest.raises(ValueError, match=r"rate of events\[0\] returned 2 numbers"):
        form.rate(0, 0.0, x)
    with pytest.raises(ValueError, match=r"land of events\[0\] returned shape \(\), but x0 has"):
        form.land(0, KEY, 0.0, x)
    with pytest.raises(TypeError, match="not True or False"):
        form.margins(1, 0.0, x)


@pytest.mark.parametrize("method", [jaxsde.Girsanov(), jaxsde.Multilevel()])
def test_the_papers_methods_refuse_events_by_name(method):
    with pytest.raises(TypeError, match=rf"{type(method).__name__}\(\) cannot draw .* events"):
        jaxsde.sample(KEY, SDE(unit, unit, events=COUNTED), STATE, 1.0, method=method)


@dataclasses.dataclass(frozen=True)
class Scripted(Method):
    """Three draws: one within the capacity, one beyond it, and one that fails."""

    ended: int | None = None
    takes_events = True

    def draw(self, request):
        counts = np.array([[1, 0], [1, 2], [1, 0]])
        times = np.array([[0.25, np.nan], [0.25, 0.5], [0.25, np.nan]])
        events = counts, times, np.array([[0, -1], [1, 0], [0, -1]])
        status, zeros = np.array([0, 0, 1], np.int32), np.zeros((3, 1, 3))
        stop = zeros[:, 0, 0], zeros[:, 0]
        return Outcome(zeros, status, status, *stop, events=events, ended=self.ended)


def scripted(method=Scripted(), **options):  # noqa: B008
    sde = SDE(unit, unit, events=[COUNTED, FLOOR])
    return jaxsde.sample(KEY, sde, STATE, 0.0, t0=2.0, num_samples=3, method=method, **options)


def test_the_log_has_the_users_times_and_reports_overflow():
    log = jax.device_get(scripted(max_events=2, throw=False).events)
    np.testing.assert_array_equal(log.count, [[1, 0], [1, 2], [-1, -1]])
    np.testing.assert_array_equal(log.times, [[1.75, np.nan], [1.75, 1.5], [np.nan, np.nan]])
    np.testing.assert_array_equal(log.kinds, [[0, -1], [1, 0], [-1, -1]])
    np.testing.assert_array_equal(log.overflowed, [False, True, False])


def test_a_run_that_stopped_early_counts_only_what_it_saw():
    with pytest.raises(jaxsde.SamplingError, match="^1 of 3 draws did not finish"):
        scripted()
    with pytest.raises(
        jaxsde.SamplingError, match="^1 draw did not .* once 2 of 3 draws had ended"
    ):
        scripted(Scripted(ended=2))
