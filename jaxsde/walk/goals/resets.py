"""Events that happen when the path reaches a boundary."""

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import every, smallest
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.goals.boundary import Boundary
from jaxsde.walk.steps import Here, Opening
from jaxsde.walk.structure.model import Model

RESET_DISTANCE = 1e-12  # first_exit's default


class Resets:
    """A model's resets, by their numbers among its events. There may be none."""

    def __init__(self, model: Model) -> None:
        self.boundaries = {kind: Boundary(model, x) for kind, x in model.stated.margins.items()}
        self.margins = [x for boundary in self.boundaries.values() for x in boundary.margins]

    def __bool__(self) -> bool:
        return bool(self.boundaries)

    def largest_scale(self, opening: Opening, time: Scalar) -> Scalar:
        return smallest([each.largest_scale(opening, time) for each in self.boundaries.values()])

    def allows(self, box: Box) -> Scalar:
        return every([each.allows(box) for each in self.boundaries.values()])

    def due(self, here: Here, is_at_the_end: Scalar, end: Scalar) -> dict[int, Scalar]:
        return {
            kind: each.is_reached(here, RESET_DISTANCE)
            | (is_at_the_end & each.is_passed_at(end, here.position))
            for kind, each in self.boundaries.items()
        }
