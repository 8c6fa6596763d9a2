"""The goal of `first_exit`."""

from typing import NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.sde import Coefficient
from jaxsde.symbolic.arrays import maximum, where
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.goals.boundary import Boundary
from jaxsde.walk.goals.goal import Goal
from jaxsde.walk.goals.resets import RESET_DISTANCE
from jaxsde.walk.steps import Here, Opening
from jaxsde.walk.structure.model import Model


class ExitFrom(NamedTuple):
    """Asks for an `Exit` from this domain."""

    inside: Coefficient


class Exit(Goal):
    """Stay where every entry of `inside` is positive, and stop once one is nearly zero."""

    confines, runs_to_the_end = True, False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert model.stated.inside is not None
        self.boundary = Boundary(model, model.stated.inside)
        self.margins = self.boundary.margins

    def largest_scale(self, opening: Opening, time: Scalar) -> Scalar:
        return self.boundary.largest_scale(opening, time)

    def allows(self, box: Box, position: np.ndarray) -> Scalar:
        return self.boundary.allows(box)

    def is_reached(self, here: Here, at_a_reset: Scalar = False) -> Scalar:
        # A reset on the same boundary must not hide the exit by stopping a little sooner.
        wide = maximum(self.accuracy, 2.0**10 * RESET_DISTANCE)
        return self.boundary.is_reached(here, where(at_a_reset, wide, self.accuracy))

    def is_passed_at(self, time: Scalar, position: np.ndarray) -> Scalar:
        return self.boundary.is_passed_at(time, position)
