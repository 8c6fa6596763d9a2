"""The parts of one walk, and what every kind of step must respect and do."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.runtime.lanes import RUNNING, STAGE_OVER
from jaxsde.symbolic.arrays import as_array, maximum, minimum, where
from jaxsde.symbolic.breaks import next_break
from jaxsde.symbolic.graph import Scalar, joint_mask
from jaxsde.walk.goals import Goal
from jaxsde.walk.goals.jumps import Jumps
from jaxsde.walk.goals.resets import Resets
from jaxsde.walk.state import Leg, Walker, time_scale
from jaxsde.walk.steps import Opening, Taken
from jaxsde.walk.steps.choice import Steps
from jaxsde.walk.structure.model import Model


class Offer(NamedTuple):
    """How long the next step may be."""

    duration: Scalar
    until_break: Scalar  # the time to the next break that can be read from the model


class Course:
    def __init__(self, steps: Steps, make_goal: Callable[[Model], Goal]) -> None:
        self.model = model = steps.model
        self.leap, self.ball = steps.leap, steps.ball
        self.goal, self.resets, self.jumps = make_goal(model), Resets(model), Jumps(model)
        self.confines = self.goal.confines or bool(self.resets)
        self.has_events = bool(self.resets) or bool(self.jumps)
        self.margins = [*self.goal.margins, *self.resets.margins]

        original = model.coordinates.original
        self.functions = [*original.drift, *original.noise.flat, *self.jumps.rates, *self.margins]
        self.reads_time = bool(joint_mask(self.functions) & model.time.mask)
        self.switches_in_time = model.switches_in_time(self.functions)
        self.reads_dates = self.switches_in_time or self.resets.has_dates
        fixed = joint_mask(model.coordinates.anchors.variables.values())
        self.next_break = next_break(self.functions, model.time, fixed)
        # The square-root step can start at zero. A ball cannot.
        is_sure = self.leap and not model.traps
        self.entry = model.coordinates.forward if is_sure else model.coordinates.off_the_edge()
        self.needs_box = self.confines or self.jumps.reads_state

    def state(self, walker: Walker) -> np.ndarray:
        """The user's state. Before any attempt it is x0, not its round trip through the charts."""
        return as_array(
            where(walker.attempts < 0.5, self.model.x0, self.goal.state(walker.position))
        )

    def room(self, opening: Opening, time: Scalar) -> Scalar:
        """A guess at the largest trial scale that `allows` will pass."""
        return minimum(*(part.largest_scale(opening, time) for part in (self.goal, self.resets)))

    def allows(self, box: Box, position: np.ndarray) -> Scalar:
        return self.goal.allows(box, position) & self.resets.allows(box)

    def instant(self, leg: Leg, walker: Walker) -> Scalar:
        """A time so short that stepping over it is rounding error."""
        scale = time_scale(self.model.settings) + walker.elapsed
        return 2.0**-46 * scale + 2.0**-48 * abs(leg.here(walker).time)

    def closing_time(self, leg: Leg, walker: Walker) -> Scalar:
        """The requested time or, if a break is that time but for rounding, the break's own."""
        if self.next_break is math.inf:
            return leg.end
        here = leg.here(walker)
        date = self.model.at(here.time, here.position, self.next_break)
        return where(abs(date - leg.end) <= leg.end - here.time, date, leg.end)

    def offer(self, leg: Leg, walker: Walker) -> Offer:
        here, duration, gap = leg.here(walker), leg.time_left(walker), math.inf
        if self.next_break is not math.inf:
            gap = (self.model.at(here.time, here.position, self.next_break) - here.time) / here.pace
            gap = where((gap >= 0) & (gap < duration), gap, math.inf)
            instant = self.instant(leg, walker)
            duration = where(gap > instant, minimum(duration, gap - instant / 2), duration)
        if self.jumps:
            window = walker.pending.window
            duration = where(window > 0, minimum(window, duration), duration)
        return Offer(duration, gap)

    def advanced(self, leg: Leg, walker: Walker, step: Taken) -> Walker:
        s, target = step.s, step.target
        ends = s >= leg.time_left(walker)
        after = walker.counted(
            halt=RUNNING,
            elapsed=where(ends, leg.length, walker.elapsed + s),
            position=target,
            tally=self.goal.tally(walker.tally, step),
        )
        if self.jumps:
            window = maximum(walker.pending.window - s, 0.0)
            after = after._replace(pending=walker.pending._replace(window=window))
        if self.has_events or self.reads_time:  # the next attempt looks at the leg's last point
            return after
        elapsed = where(ends, 0.0, walker.elapsed + s)
        return after._replace(halt=where(ends, STAGE_OVER, RUNNING), elapsed=elapsed)
