"""The step of a model in which only events move the state."""

import math

import numpy as np

from jaxsde.runtime.variates import Needs
from jaxsde.symbolic.arrays import minimum, zeros
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps import Here, Move, Trial
from jaxsde.walk.structure.model import Model


class StillStep:
    needs = Needs(0, 0, 0)

    def __init__(self, model: Model) -> None:
        self.model = model

    def open(self, here: Here) -> "Stillness":
        return Stillness(self.model, here)


class Stillness:
    """An `Opening` that lets time pass."""

    health = 0.0

    def __init__(self, model: Model, here: Here) -> None:
        self.model, self.here, self.position = model, here, here.position
        self.reach = zeros(len(here.position))
        self.excursion = self.reach, self.reach

    def trial(self, scale: Scalar, tau: Scalar) -> Trial:
        end = self.here.time + self.here.pace * minimum(scale, tau)
        box = self.model.box(self.here.time, end, self.position, self.position)
        return Trial(box, True, math.inf, scale)

    def move(self, trial: Trial, tau: Scalar, variates: np.ndarray) -> Move:
        return Move(minimum(trial.bound, tau), self.position, tau <= trial.bound, True, True)
