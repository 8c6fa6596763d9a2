"""The goal of `first_exit`."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import ARITHMETIC, outward
from jaxsde.sde import Coefficient, NormalForm
from jaxsde.symbolic.arrays import (
    as_array,
    every,
    matmul,
    negation,
    smallest,
    where,
)
from jaxsde.symbolic.graph import Scalar, is_operation
from jaxsde.walk.goals.goal import Goal, scale_within
from jaxsde.walk.steps import Opening
from jaxsde.walk.structure.equation import substitute
from jaxsde.walk.structure.model import Model


class Exit(Goal):
    """Stay where every entry of `inside` is positive, and stop once one is nearly zero."""

    runs_to_the_end = False

    def __init__(
        self, inside: Coefficient, model: Model, start_time: Scalar, accuracy: Scalar
    ) -> None:
        super().__init__(model, start_time, accuracy)

        def margins(form: NormalForm, t: Any, x: Any) -> Any:
            return form.call("inside", inside, t, x).ravel()

        stated = model.tracer(margins, model.time, model.stated.position)
        if not stated.size or any(map(_is_truth_value, stated)):
            raise TypeError(
                "inside must return one or more numbers that are positive in the domain and fall "
                "to zero at its edge, not True or False. For x < 1, return 1 - x."
            )
        self.margins = as_array(substitute(model.coordinates.rewrite, stated))
        self.at_start = model.stated_at(start_time, model.x0, stated)

    def largest_scale(self, opening: Opening, time: Scalar) -> Scalar:
        model = self.model
        parts = (*model.derivatives(self.margins, 1), model.time_derivative(self.margins))
        margins, slopes, rates = (abs(model.at(time, opening.position, part)) for part in parts)
        c1, c2 = (matmul(slopes, part) for part in opening.excursion)
        scales = map(scale_within, 0.95 * margins, c1, c2 + rates)
        # A slope may be undefined, as at the centre of a disc written with a norm.
        return smallest([where(scale > 0, scale, math.inf) for scale in scales])

    def is_defined_at_start(self) -> Scalar:
        return every([margin <= math.inf for margin in self.at_start])

    def allows(self, box: Box, position: np.ndarray) -> Scalar:
        pairs = zip(self.at_start, self.margins, strict=True)  # a barrier at infinity is none
        return every([(start >= math.inf) | (box(margin).lower > 0) for start, margin in pairs])

    def is_reached(self, time: Scalar, position: np.ndarray) -> Scalar:
        """Within the stopping distance, or so close that rounding hides which side it is on."""
        points = zip([self.model.time, *self.model.position], [time, *position], strict=True)
        blur = Box([(variable, *outward(x, x, 2 * ARITHMETIC)) for variable, x in points])
        close = [
            (start <= 0) | (lower - 2 * (upper - lower) <= self.accuracy * start)
            for start, (lower, upper) in zip(self.at_start, map(blur, self.margins), strict=True)
        ]
        return negation(every(negation(as_array(close))))


def _is_truth_value(value: Scalar) -> bool:
    return is_operation(value, "select") and value.inputs[1:] in ((1.0, 0.0), (0.0, 1.0))


@dataclasses.dataclass(frozen=True)
class ExitFrom:
    """Makes an `Exit` goal. Equal domains compare equal, so their compiled walk is reused."""

    inside: Coefficient = dataclasses.field(hash=False)  # a module of arrays has no hash

    def __call__(self, model: Model, start_time: Scalar, accuracy: Scalar) -> Goal:
        return Exit(self.inside, model, start_time, accuracy)
