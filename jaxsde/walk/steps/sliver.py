"""One step of a few roundings, with frozen coefficients, over a place that no ball can cross.

docs/proofs/vanishing.md says why each condition is needed.
"""

from typing import Any

import jax
import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import outward
from jaxsde.runtime.lanes import RUNNING
from jaxsde.runtime.variates import Needs, variates
from jaxsde.symbolic.arrays import (
    as_array,
    every,
    exp,
    is_finite,
    largest,
    matmul,
    maximum,
    minimum,
    negation,
    sqrt,
    total,
    where,
)
from jaxsde.symbolic.graph import Scalar, is_zero, mask_of
from jaxsde.walk.course import Course
from jaxsde.walk.state import ENDLESS, Leg, Walker, choose, time_scale
from jaxsde.walk.steps import Here, Taken
from jaxsde.walk.structure.stated import Settings

HARMLESS = 2.0**-32  # of the horizon in all, and of a coordinate's scale in each
_DEVIATIONS = 9.0  # beyond the largest normal variate
_APART = 2.0**-20  # of the time scale; slivers nearer than this are at one place


def can_afford(settings: Settings, leg: Leg, walker: Walker, duration: Scalar) -> Scalar:
    so_far = maximum(leg.since_t0(walker), 1.0)
    horizon = where(settings.horizon < ENDLESS / 2, settings.horizon, so_far)
    return walker.slivers.total + duration <= HARMLESS * horizon


def in_a_row(settings: Settings, leg: Leg, walker: Walker) -> Scalar:
    """How many slivers the draw has taken at this place."""
    is_new = leg.since_t0(walker) - walker.slivers.last > _APART * time_scale(settings)
    return where(is_new, 0.0, walker.slivers.in_a_row)


class Sliver:
    """The interlude of a sliver."""

    def __init__(self, course: Course) -> None:
        self.course, self.model = course, course.model
        self.noise = course.model.noise[:, np.any(course.model.noise != 0, axis=0)]
        self.answers = self.noise.shape[1]

    def ask(self, leg: Leg, walker: Walker) -> list[Scalar]:
        return [walker.attempts]

    def run(self, keys: Any, given: list[jax.Array], active: jax.Array, extra: Any) -> Any:
        if not self.answers:
            return []
        return variates(keys, 0 * keys[0], Needs(self.answers, 0, 0), np.float64(1))

    def settle(self, leg: Leg, walker: Walker, normals: np.ndarray) -> Walker:
        course, model, here = self.course, self.model, leg.here(walker)
        count, instant = in_a_row(model.settings, leg, walker), course.instant(leg, walker)
        # Slivers in a row lengthen, so an endless crossing soon spends the whole allowance.
        s = minimum(instant * exp(count / 12), leg.time_left(walker))
        drift, noise = (model.at(here.time, here.position, x) for x in (model.drift, self.noise))
        deviations = as_array([total(abs(row)) for row in noise])
        widths = _DEVIATIONS * sqrt(s) * deviations
        lower, upper = (
            here.position + minimum(drift * s, 0.0) - widths,
            here.position + maximum(drift * s, 0.0) + widths,
        )
        lower, upper = (
            as_array([list(outward(*ends)) for ends in zip(lower, upper, strict=True)])
            .reshape(-1, 2)
            .T
        )
        end = here.time + here.pace * s
        box = model.box(here.time, end, lower, upper)
        is_finite_there = self._is_defined(box, deviations)
        fits = self._is_harmless(here, s, lower, upper) & self._is_clear(box) & is_finite_there
        target = here.position + drift * s + matmul(noise, normals) * sqrt(s)
        moved = course.advanced(
            leg, walker, Taken(here, s, target, box, "sliver", (self.noise, normals))
        )

        # A domain that may be jumping in time allows no box, but the state can wait for it.
        point = model.box(here.time, end, here.position, here.position)
        waits = negation(Box([(model.time, here.time, end)]).is_smooth(course.margins))
        waits = model.at(here.time, here.position, waits) & is_finite_there
        waited = course.advanced(leg, walker, Taken(here, s, here.position, point, "rest"))

        is_allowed = fits & course.allows(box, here.position)
        taken = choose([(is_allowed, moved)], waited)
        slivers = walker.slivers._replace(
            total=walker.slivers.total + s, in_a_row=count + 1, last=leg.since_t0(walker)
        )
        least = instant / 32
        taken = taken._replace(
            slivers=slivers, trial=maximum(walker.trial, least), span=maximum(walker.span, least)
        )
        retry = walker.attempts * (1 + 1 / 64) + 8
        refused = walker.counted(halt=RUNNING, slivers=walker.slivers._replace(retry=retry))
        is_taken = (is_allowed | waits) & can_afford(model.settings, leg, walker, s)
        is_taken = is_taken & (course.jumps.ceiling(box).bound * s <= HARMLESS)
        return choose([(is_taken, taken)], refused)

    def _is_defined(self, box: Box, deviations: np.ndarray) -> Scalar:
        """Whether the coefficients are finite on the box."""
        model, original = self.model, self.model.coordinates.original

        def finite(*arrays: np.ndarray) -> Scalar:
            return is_finite(total([box(x).magnitude for array in arrays for x in array.flat]))

        # A coordinate with no noise here can only leave the edge of its domain by its drift.
        at_an_edge = negation(every([x > 0 for x in deviations if not is_zero(x)]))
        as_stated = finite(original.drift, original.noise) | at_an_edge | model.has_stopped
        return (
            finite(model.drift, model.covariance, deviations) & as_stated & model.is_in_chart(box)
        )

    def _is_clear(self, box: Box) -> Scalar:
        """Whether no absorbing level is near enough to have shortened the steps."""
        clear = []
        for trap in self.model.traps:
            lower, upper = box(self.model.position[trap.coordinate])
            is_far = largest([lower - trap.place, trap.place - upper]) > 16 * (upper - lower)
            is_stopped = self.model.stops[trap.coordinate].is_stopped > 0.5
            clear.append(is_far | is_stopped | negation(box(trap.is_absorbing).upper))
        return every(clear)

    def _spreads(self, time: Scalar) -> np.ndarray:
        """How far noise moves each coordinate in this time, as far as that is free of the state."""
        model, variances = self.model, np.diag(self.model.covariance)

        def if_free(value: Scalar) -> Scalar:
            return 0.0 if mask_of(value) & model.space else value

        own = as_array([sqrt(if_free(variance) * time) for variance in variances])
        spreads, drivers = own.copy(), np.flatnonzero(own != 0)
        for i in np.flatnonzero(variances == 0):  # as x has the spread of v, in x' = v
            slopes = [model.calculus.partial(model.drift[i], model.position[k]) for k in drivers]
            spreads[i] = total(abs(as_array(list(map(if_free, slopes)))) * own[drivers]) * time
        return spreads

    def _is_harmless(self, here: Here, s: Scalar, lower: np.ndarray, upper: np.ndarray) -> Scalar:
        """Whether freezing the state in the coefficients changes the step by next to nothing."""
        model, coordinates = self.model, self.model.coordinates
        span, scale = (
            Box(zip(model.position, lower, upper, strict=True)),
            time_scale(model.settings),
        )

        def width(value: Scalar) -> Scalar:
            ends = span(value)
            return model.at(here.time, model.position, ends.upper - ends.lower)

        scales, spreads = [], model.at(here.time, here.position, self._spreads(scale))
        for i, drift in enumerate(model.drift):
            sizes = [abs(lower[i]), abs(upper[i]), abs(coordinates.start[i])]
            sizes = [where(coordinates.charts[i].is_logarithmic, 1.0, largest(sizes)), spreads[i]]
            # A coordinate that is being carried steadily through zero has the size of its speed.
            speed = abs(model.at(here.time, here.position, drift))
            is_crossing = (abs(here.position[i]) <= 2**8 * s * speed) & (
                width(drift) <= speed / 2**10
            )
            scales.append(largest([*sizes, where(is_crossing, speed * scale, 0.0)]))
        harmless = [
            s * width(x) <= HARMLESS * size + 2.0**-900
            for x, size in zip(model.drift, scales, strict=True)
        ]
        for (i, j), entry in np.ndenumerate(np.tril(model.covariance)):
            harmless.append(s * width(entry) <= HARMLESS * scales[i] * scales[j] + 2.0**-900)
        return every(harmless)
