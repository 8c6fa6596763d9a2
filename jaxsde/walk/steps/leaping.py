"""When the walk takes a leap, and the interlude that draws it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import every, is_finite, maximum, minimum, negation, where
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.course import Course
from jaxsde.walk.goals.jumps import Ceiling
from jaxsde.walk.state import ENDLESS, LARGEST_SCALE, Leg, Walker, time_scale
from jaxsde.walk.steps import Here, Leap, Taken
from jaxsde.walk.steps.sliver import HARMLESS

_GROWTH, _CUT = 1.1, 0.6  # of the span, after a box that fits and after one that does not
_STEADY_GROWTH = 1.25  # where a leap's own accuracy limits it


class Prospect(NamedTuple):
    """What is known of the next leap before any variate is seen."""

    is_wanted: Scalar  # in place of a ball
    fits: Scalar
    duration: Scalar
    span: Scalar  # the longest to try next
    ceiling: Ceiling | None  # of rates that depend on the state


class Leaping:
    def __init__(self, course: Course, leap: Leap) -> None:
        self.course, self.leap, self.answers = course, leap, leap.drawn
        anywhere = Here(course.model.time, 1.0, course.model.position)
        self.is_inline = not leap.given(anywhere, course.model.graph.variable())
        self.has_limit = leap.is_accurate(anywhere, course.model.graph.variable()) is not True
        self.may_jump = self.has_limit or course.model.switches_in_time(list(leap.steady))

    def prospect(self, here: Here, walker: Walker, offered: Scalar, forced: Scalar) -> Prospect:
        course, model = self.course, self.course.model
        is_whole = negation(model.has_stopped)
        if not course.needs_box and not self.may_jump:
            duration = self.leap.duration(here, offered, forced)
            return Prospect((duration > 0) & is_whole, True, duration, walker.span, None)
        tried = minimum(offered, walker.span)
        duration = self.leap.duration(here, tried, forced)
        length = where(duration > 0, duration, tried)
        fits, ceiling = self._is_exact(here, length), None
        if self.may_jump:  # a leap of an instant may cross a jump, as a sliver may
            scale = time_scale(model.settings) + walker.elapsed
            instant = 2.0**-46 * (scale + abs(here.time))
            # Looking further keeps a pole from falling between two leaps by rounding.
            times = self._times(here, 2 * instant if self.has_limit else length)
            is_bounded = every([is_finite(times(x).magnitude) for x in self.leap.steady])
            is_brief = length <= instant
            horizon = where(model.settings.horizon < ENDLESS / 2, model.settings.horizon, scale)
            is_affordable = walker.slivers.total + length <= HARMLESS * horizon
            fits = fits | (is_brief & is_bounded & is_affordable)
        if course.needs_box:
            box = self._box(here, length)
            fits = fits & course.allows(box, here.position)
            if course.jumps.reads_state:
                ceiling = course.jumps.ceiling(box)
                fits = fits & (ceiling.suits(length) | (walker.pending.window > 0))
        # A box's room changes slowly, and every miss costs an attempt.
        growth = _GROWTH if course.needs_box else _STEADY_GROWTH if self.has_limit else 2.0
        longer = minimum(
            maximum(growth * tried, walker.span), LARGEST_SCALE * model.settings.horizon
        )
        span = where(fits, longer, length * _CUT)
        return Prospect((duration > 0) & is_whole, fits, duration, span, ceiling)

    def _is_exact(self, here: Here, duration: Scalar) -> Scalar:
        is_steady = self._times(here, duration).is_smooth(self.leap.steady)
        return is_steady & self.leap.is_accurate(here, duration)

    def _times(self, here: Here, duration: Scalar) -> Box:
        return Box([(self.course.model.time, here.time, here.time + here.pace * duration)])

    def _box(self, here: Here, duration: Scalar) -> Box:
        sides = self.leap.box(here, duration)
        assert sides is not None
        return self.course.model.box(here.time, here.time + here.pace * duration, *sides)

    def ask(self, leg: Leg, walker: Walker) -> list[Scalar]:
        return [walker.attempts, *self.leap.given(leg.here(walker), walker.leap)]

    def run(self, keys: Any, given: list[jax.Array], active: jax.Array, extra: Any) -> Any:
        return self.leap.draw(keys, given, active)

    def settle(self, leg: Leg, walker: Walker, drawn: np.ndarray) -> Walker:
        return self.taken(leg, walker, walker.leap, drawn)

    def taken(self, leg: Leg, walker: Walker, s: Scalar, drawn: np.ndarray) -> Walker:
        here = leg.here(walker)
        box = self._box(here, s) if self.course.goal.confines else None
        target = self.leap.target(here, s, drawn)
        if self.may_jump:
            frozen = where(self._is_exact(here, s), 0.0, s)
            slivers = walker.slivers._replace(total=walker.slivers.total + frozen)
            walker = walker._replace(slivers=slivers)
        step = Taken(here, s, target, box, "leap", (self.leap, drawn))
        return self.course.advanced(leg, walker, step)
