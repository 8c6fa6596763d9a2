"""Events that happen when the path reaches a boundary."""

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import as_array, every, smallest, where
from jaxsde.symbolic.graph import Scalar, mask_of
from jaxsde.walk.goals.arrival import onto_zero
from jaxsde.walk.goals.boundary import Boundary
from jaxsde.walk.steps import Here, Opening
from jaxsde.walk.structure.model import Model

RESET_DISTANCE = 1e-12  # first_exit's default


class Resets:
    """A model's resets, by their numbers among its events. There may be none."""

    def __init__(self, model: Model) -> None:
        self.boundaries = {kind: Boundary(model, x) for kind, x in model.stated.margins.items()}
        self.margins = [x for boundary in self.boundaries.values() for x in boundary.margins]
        self.dates = {
            kind: as_array([x for x in each.margins if _is_a_date(model, x)])
            for kind, each in self.boundaries.items()
        }
        self.has_dates = any(map(len, self.dates.values()))
        self.start_time = model.settings.start_time

    def __bool__(self) -> bool:
        return bool(self.boundaries)

    def largest_scale(self, opening: Opening, time: Scalar) -> Scalar:
        return smallest([each.largest_scale(opening, time) for each in self.boundaries.values()])

    def allows(self, box: Box) -> Scalar:
        return every([each.allows(box) for each in self.boundaries.values()])

    def due(self, here: Here, is_at_the_end: Scalar, end: Scalar) -> dict[int, Scalar]:
        just_after = self._just_after(here, end)
        return {
            kind: each.is_reached(here, RESET_DISTANCE)
            | (is_at_the_end & each.is_passed_at(end, here.position))
            | (is_at_the_end & each.is_outside(just_after, here.position, self.dates[kind]))
            for kind, each in self.boundaries.items()
        }

    def arrival(
        self, kind: int, here: Here, is_at_the_end: Scalar, end: Scalar, state: np.ndarray
    ) -> np.ndarray:
        """The user's time and state at a reset that is due: on the boundary, not just short of it.

        Otherwise a `land` that asks whether x >= level would always be told no.
        """
        each, just_after = self.boundaries[kind], self._just_after(here, end)
        is_passed = is_at_the_end & each.is_passed_at(end, here.position)
        point = as_array([where(is_passed, end, here.time), *state])
        are_near = each.are_near(here, RESET_DISTANCE)
        for stated, margin, is_due in zip(each.stated, each.margins, are_near, strict=True):
            if _is_a_date(each.model, margin):
                is_past = each.is_outside(just_after, here.position, as_array([margin]))
                is_due = is_due | (is_at_the_end & is_past)
            point = where(is_due, onto_zero(each.model, stated, point), point)
        return point

    def _just_after(self, here: Here, end: Scalar) -> Scalar:
        """A date that is the requested time but for rounding, of either, comes before it."""
        rounding = (end - here.time) + 2.0**-44 * abs(end)
        return end + (rounding + RESET_DISTANCE * abs(end - self.start_time))


def _is_a_date(model: Model, margin: Scalar) -> bool:
    """Whether the time alone takes it to zero, and without a jump."""
    mask = mask_of(margin) & (model.time.mask | model.space)
    return mask == model.time.mask and not model.switches_in_time([margin])
