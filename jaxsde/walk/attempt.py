"""One attempt of the walk, for one draw: a list of cases, of which the first that holds is taken.

Which case holds never depends on the variates that move the draw in it.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.runtime.lanes import STAGE_OVER
from jaxsde.runtime.variates import Needs
from jaxsde.status import Status
from jaxsde.symbolic.arrays import (
    as_array,
    every,
    is_finite,
    maximum,
    minimum,
    negation,
    smallest,
    sqrt,
    total,
    where,
)
from jaxsde.symbolic.graph import Scalar, apply
from jaxsde.walk.course import Course
from jaxsde.walk.failure.verdicts import SMALLEST_STEP, has_pole, review
from jaxsde.walk.goals.jumps import open_window
from jaxsde.walk.state import LARGEST_SCALE, Leg, Walker, choose, time_scale
from jaxsde.walk.steps import Opening, Taken
from jaxsde.walk.steps.leaping import Leaping
from jaxsde.walk.steps.sliver import can_afford, in_a_row
from jaxsde.walk.steps.still import Stillness

Cases = Iterator[tuple[Scalar, Walker]]


class Signals(NamedTuple):
    """The halt signal that asks for each interlude, or None if the walk has no such one."""

    leap: float | None
    sliver: float | None
    landing: float | None


def needs_of(course: Course) -> Needs:
    normals, exponentials, uniforms = course.ball.needs if course.ball else (0, 0, 0)
    if course.leap and Leaping(course, course.leap).is_inline:  # it never meets a ball
        normals = course.leap.drawn
    return Needs(normals, exponentials + bool(course.jumps), uniforms + bool(course.jumps))


def attempt(course: Course, signals: Signals, leg: Leg, walker: Walker, variates: Any) -> Walker:
    reviewed, verdict = review(course.model.settings, course.goal.runs_to_the_end, leg, walker)
    turn = _Turn(course, signals, leg, walker, variates)
    cases = [*turn.endings(verdict), *turn.pauses(), *turn.steps()]
    cases = [(condition, after._replace(review=reviewed)) for condition, after in cases]
    return choose([(walker.halt > 0.5, walker), *cases[:-1]], cases[-1][1])


class _Turn:
    def __init__(
        self, course: Course, signals: Signals, leg: Leg, walker: Walker, variates: np.ndarray
    ) -> None:
        self.course, self.signals, self.leg, self.walker = course, signals, leg, walker
        self.model, self.here, self.variates = course.model, leg.here(walker), variates
        self.offer, self.instant = course.offer(leg, walker), course.instant(leg, walker)
        self.scale = time_scale(course.model.settings)
        self.largest = LARGEST_SCALE * course.model.settings.horizon
        if course.jumps:
            place = sum(needs_of(course)[:2]) - 1
            self.exponential, self.coin = variates[place], variates[-1]
            self.variates = np.delete(variates, [place, -1])

    def endings(self, verdict: Scalar) -> Cases:
        """The draw is over, an event happens, or the leg ends."""
        course, walker, here, pending = self.course, self.walker, self.here, self.walker.pending
        is_free = pending.rest <= 0 if course.resets else True
        is_over, end = walker.elapsed >= self.leg.length, course.closing_time(self.leg, walker)
        resets = {k: due & is_free for k, due in course.resets.due(here, is_over, end).items()}
        at_a_reset = negation(every(negation(as_array(list(resets.values())))))
        yield course.goal.is_reached(here, at_a_reset), walker.ended(0.0)
        yield is_over & course.goal.is_passed_at(end, here.position), walker.ended(0.0)
        yield walker.status > 0.5, walker.ended(walker.status)
        yield (health := course.jumps.health(here)) > 0.5, walker.ended(health)
        yield (verdict > 0.5) & (negation(is_over) | at_a_reset), walker.ended(verdict)
        for kind, is_due in resets.items():
            yield is_due, self._landing(kind)
        if course.jumps:
            is_candidate = (pending.ceiling > 0) & (pending.window <= 0)
            for kind, is_chosen in course.jumps.chosen(here, pending, self.coin).items():
                yield is_candidate & is_chosen, self._landing(kind)
            yield is_candidate, walker.counted(pending=pending._replace(ceiling=0.0))
        yield self._meets_a_pole(is_over), walker.ended(Status.NOT_FINITE)
        slivers = walker.slivers._replace(resumed=0.0) if self._has_breaks else walker.slivers
        yield is_over, walker._replace(halt=STAGE_OVER, elapsed=0.0, slivers=slivers)

    def _landing(self, kind: int) -> Walker:
        pending = self.walker.pending._replace(kind=float(kind))
        return self.walker._replace(halt=self.signals.landing, pending=pending)

    @property
    def _has_breaks(self) -> bool:
        return self.offer.until_break is not math.inf

    def _meets_a_pole(self, is_over: Scalar) -> Scalar:
        """Look into the time that the clock skips, from either side of it."""
        is_before = is_over | (self.offer.until_break <= self.instant)
        is_after = self.walker.elapsed <= (self.walker.slivers.resumed if self._has_breaks else 0.0)
        is_inner = (self.walker.elapsed > 0) & negation(is_over)
        skipped = where(is_inner & self._has_breaks, self.instant, self.leg.skipped)
        skipped = where(is_before, skipped, -skipped)
        pole = has_pole(self.model, self.course.jumps.rates, self.leg, self.here, skipped)
        return (is_before | is_after) & pole

    def pauses(self) -> Cases:
        """The draw stays where it is."""
        course, model, walker, here = self.course, self.model, self.walker, self.here
        for trap in model.traps:
            stops = walker.stops.copy()
            for row, j in enumerate(model.stops):
                if j in trap.held:
                    place = trap.place if j == trap.coordinate else here.position[j]
                    stops[row] = 1.0, where(stops[row, 0] > 0.5, stops[row, 1], place)
            is_near = model.at(here.time, here.position, trap.is_near)
            is_new = model.stops[trap.coordinate].is_stopped < 0.5
            if course.leap:  # where its law holds, it reaches the level by itself
                is_new = is_new & (course.leap.duration(here, self.scale, True) <= 0)
            yield is_near & is_new, walker._replace(stops=stops, trial=self.scale)
        if self._has_breaks:
            yield self.offer.until_break <= self.instant, self._over_the_break()
        if course.resets:
            yield walker.pending.rest > 0, self._holding()
        if course.jumps and not course.jumps.reads_state:
            yield walker.pending.window <= 0, self._with_a_window()

    def _over_the_break(self) -> Walker:
        """The clock skips an instant, as it does between legs."""
        walker, here = self.walker, self.here
        s = self.offer.until_break + self.instant / 2
        box = self.model.box(here.time, here.time, here.position, here.position)
        after = self.course.advanced(self.leg, walker, Taken(here, s, here.position, box, "rest"))
        slivers = walker.slivers._replace(total=walker.slivers.total + s, resumed=after.elapsed)
        is_affordable = can_afford(self.model.settings, self.leg, walker, s)
        return choose(
            [(is_affordable, after._replace(slivers=slivers))], walker.ended(Status.STALLED)
        )

    def _holding(self) -> Walker:
        walker, goal, still = self.walker, self.course.goal, Stillness(self.model, self.here)
        scale = walker.trial if goal.confines else math.inf
        tau = minimum(walker.pending.rest, self.offer.duration)
        trial = still.trial(scale, tau)
        s = still.move(trial, tau, self.variates).s
        after = self.course.advanced(
            self.leg, walker, Taken(self.here, s, still.position, trial.box, "rest")
        )
        pending = after.pending._replace(rest=walker.pending.rest - s)
        after = after._replace(pending=pending, trial=minimum(4 * walker.trial, self.largest))
        shorter = walker.counted(trial=minimum(walker.trial, tau) / 4)
        return choose([(goal.allows(trial.box, still.position), after)], shorter)

    def _with_a_window(self) -> Walker:
        """Rates that do not read the state need no box around it."""
        walker, jumps, pending = self.walker, self.course.jumps, self.walker.pending
        duration = self.offer.duration
        if jumps.reads_time:
            duration = minimum(duration, pending.span)
        ceiling = jumps.ceiling(Stillness(self.model, self.here).trial(duration, duration).box)
        opened = open_window(pending, ceiling, duration, self.exponential)
        if not jumps.reads_time:
            return walker.counted(pending=opened)
        opened = opened._replace(span=minimum(maximum(2 * duration, pending.span), self.largest))
        after = choose([(ceiling.suits(duration), opened)], pending._replace(span=duration / 2))
        is_stuck = pending.span < SMALLEST_STEP * self.scale
        return choose([(is_stuck, walker.ended(Status.STALLED))], walker.counted(pending=after))

    def steps(self) -> Cases:
        """The draw may move."""
        course, walker = self.course, self.walker
        opening = course.ball.open(self.here) if course.ball else None
        if course.leap:
            leaping = Leaping(course, course.leap)
            forced = opening.health > 0.5 if opening else True
            prospect = leaping.prospect(self.here, walker, self.offer.duration, forced)
            walker = walker._replace(span=prospect.span)
            if prospect.ceiling:
                opened = open_window(
                    walker.pending, prospect.ceiling, prospect.duration, self.exponential
                )
                is_closed = prospect.is_wanted & prospect.fits & (walker.pending.window <= 0)
                yield is_closed, walker.counted(pending=opened)
            leaps = walker._replace(halt=self.signals.leap, leap=prospect.duration)
            if leaping.is_inline:
                leaps = leaping.taken(self.leg, walker, prospect.duration, self.variates)
            yield prospect.is_wanted & prospect.fits, leaps
            if prospect.fits is not True:
                is_short = prospect.is_wanted & (walker.span < self.instant / 8)
                yield from self._slivers(is_short & self._is_before_a_jump())
                is_stuck = walker.span < SMALLEST_STEP**2 * self.scale
                yield prospect.is_wanted & is_stuck, walker.ended(Status.STALLED)
                yield prospect.is_wanted, walker.counted()
        if opening:
            yield from self._balls(opening, walker)
        else:
            parts = self.model.at(self.here.time, self.here.position, self.model.drift)
            finite = is_finite(total(abs(parts)))
            yield True, walker.ended(where(finite, Status.SINGULAR, Status.NOT_FINITE))

    def _is_before_a_jump(self) -> Scalar:
        """Whether some function may break in time within an instant."""
        model, here = self.model, self.here
        times = Box([(model.time, here.time, here.time + self.instant)])
        return model.at(here.time, here.position, negation(times.is_smooth(self.course.functions)))

    def _slivers(self, is_needed: Scalar) -> Cases:
        if self.signals.sliver is not None:
            may_ask = self.walker.attempts >= self.walker.slivers.retry
            yield is_needed & may_ask, self.walker._replace(halt=self.signals.sliver)

    def _balls(self, opening: Opening, walker: Walker) -> Cases:
        course, here, tau = self.course, self.here, self.offer.duration
        room = course.room(opening, here.time)
        scale = minimum(walker.trial, room)
        trial = opening.trial(scale, tau)
        valid, wanted = trial.valid & course.allows(trial.box, here.position), trial.wanted
        pending = walker.pending
        if course.jumps.reads_state:  # the trial saw all the time left; the move sees less
            ceiling, is_closed = course.jumps.ceiling(trial.box), pending.window <= 0
            valid = valid & is_finite(ceiling.bound)
            wanted = minimum(wanted, sqrt(apply("div", scale, ceiling.waste)))
            wait = where(is_closed, ceiling.wait(self.exponential), math.inf)
            is_cut, tau = wait < tau, minimum(wait, tau)
        move = opening.move(trial, tau, self.variates)
        # The next trial moves towards the ball that its own bounds just allow.
        grown = minimum(maximum(wanted, scale / 4), minimum(4 * scale, self.largest))
        stays = walker.counted(trial=where(valid, grown, scale / 4))
        s = where(move.is_end, tau, move.s)
        step = Taken(here, s, move.target, trial.box, "ball", (opening, trial, tau, self.variates))
        moved = course.advanced(self.leg, walker, step)._replace(trial=grown)
        if course.jumps.reads_state:
            bound = where(is_cut & move.is_end, ceiling.bound, pending.ceiling)
            moved = moved._replace(pending=moved.pending._replace(ceiling=bound))

        is_singular = apply("eq", opening.health, float(Status.SINGULAR))
        is_cramped = (scale < self.instant / 8) & (room > 4 * self.instant)
        is_cramped = is_cramped & (negation(valid) | (wanted < 1.5 * scale))
        is_brief = in_a_row(self.model.settings, self.leg, walker) < 4
        yield from self._slivers((is_singular & is_brief) | (is_cramped & (opening.health < 0.5)))
        yield opening.health > 0.5, walker.ended(opening.health)
        natural = smallest([self.scale, room, *self._times_to_traps(opening)])
        yield walker.trial < SMALLEST_STEP * natural, walker.ended(Status.STALLED)
        yield valid & negation(move.in_range), walker.ended(Status.BOUND_VIOLATED)
        yield valid & move.is_accepted, moved
        yield True, stays

    def _times_to_traps(self, opening: Opening) -> Iterator[Scalar]:
        for trap in self.model.traps:
            i, here = trap.coordinate, self.here
            time = apply("div", here.position[i] - trap.place, opening.reach[i]) ** 2
            is_absorbing = self.model.at(here.time, here.position, trap.is_absorbing)
            yield where(is_absorbing & (time > 0), time, math.inf)
