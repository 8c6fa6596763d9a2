"""What a walk is for. A goal may shorten steps, end a draw early and keep a tally."""

import math

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import (
    sqrt,
    zeros,
)
from jaxsde.symbolic.graph import Scalar, is_zero
from jaxsde.walk.steps import Opening
from jaxsde.walk.structure.model import Model


class Goal:
    """Reach the requested times. `accuracy` is the one number that a goal may take."""

    runs_to_the_end = True

    def __init__(self, model: Model, start_time: Scalar, accuracy: Scalar) -> None:
        self.model = model
        self.accuracy = accuracy

    def largest_scale(self, opening: Opening, time: Scalar) -> Scalar:
        """A guess at the largest trial scale that `allows` will pass."""
        return math.inf

    def allows(self, box: Box, position: np.ndarray) -> Scalar:
        return True

    def is_reached(self, time: Scalar, position: np.ndarray) -> Scalar:
        return False

    def is_defined_at_start(self) -> Scalar:
        return True

    def first_tally(self) -> np.ndarray:
        return zeros(0)

    def tally(self, before: np.ndarray, box: Box, s: Scalar, target: np.ndarray) -> np.ndarray:
        """The tally after a step of duration s, during which the path stayed in the box."""
        return before

    def state(self, position: np.ndarray) -> np.ndarray:
        return self.model.at(self.model.time, position, self.model.coordinates.state)


def scale_within(distance: Scalar, c1: Scalar, c2: Scalar) -> Scalar:
    if is_zero(c1) and is_zero(c2):
        return math.inf
    return (2 * distance / (c1 + sqrt(c1 * c1 + 4 * c2 * distance))) ** 2
