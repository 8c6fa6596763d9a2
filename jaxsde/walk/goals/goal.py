"""What a walk is for. A goal may shorten steps, end a draw early and keep a tally."""

import math

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import sqrt, zeros
from jaxsde.symbolic.graph import Scalar, is_zero
from jaxsde.walk.steps import Here, Opening, Taken
from jaxsde.walk.structure.model import Model


class Goal:
    """Reach the requested times. `accuracy` is the one number that a goal may take."""

    confines = False  # whether it asks anything of a step's box
    runs_to_the_end = True
    margins: np.ndarray = zeros(0)  # functions that must stay positive

    def __init__(self, model: Model) -> None:
        self.model = model
        self.accuracy = model.settings.accuracy

    def largest_scale(self, opening: Opening, time: Scalar) -> Scalar:
        """A guess at the largest trial scale that `allows` will pass."""
        return math.inf

    def allows(self, box: Box, position: np.ndarray) -> Scalar:
        return True

    def is_reached(self, here: Here, at_a_reset: Scalar = False) -> Scalar:
        return False

    def is_passed_at(self, time: Scalar, position: np.ndarray) -> Scalar:
        return False

    def first_tally(self) -> np.ndarray:
        return zeros(0)

    def tally(self, before: np.ndarray, step: Taken) -> np.ndarray:
        return before

    def reported(self, tally: np.ndarray, position: np.ndarray) -> np.ndarray:
        """What a draw's record holds of its tally."""
        return tally

    def tally_landing(self, before: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The tally after a jump to this state of the user's."""
        return before

    def state(self, position: np.ndarray) -> np.ndarray:
        return self.model.at(self.model.time, position, self.model.state)


def scale_within(distance: Scalar, c1: Scalar, c2: Scalar) -> Scalar:
    """The H at which c1 sqrt(H) + c2 H is the distance."""
    if is_zero(c1) and is_zero(c2):
        return math.inf
    return (2 * distance / (c1 + sqrt(c1 * c1 + 4 * c2 * distance))) ** 2
