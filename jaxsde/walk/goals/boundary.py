"""The edge of a domain, which the walk closes in on and never crosses."""

import math

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import ARITHMETIC, outward
from jaxsde.symbolic.arrays import (
    as_array,
    every,
    is_finite,
    matmul,
    maximum,
    minimum,
    negation,
    smallest,
    sqrt,
    where,
)
from jaxsde.symbolic.graph import Scalar, ancestors, is_node, is_operation, is_zero
from jaxsde.walk.goals.goal import scale_within
from jaxsde.walk.steps import Here, Opening
from jaxsde.walk.structure.model import Model


class Boundary:
    """Where an entry of `stated`, a function of the user's time and state, falls to zero."""

    def __init__(self, model: Model, stated: np.ndarray) -> None:
        if not stated.size or any(map(_is_truth_value, stated)):
            raise TypeError(
                "inside must return one or more numbers that are positive in the domain and fall "
                "to zero at its edge, not True or False. For x < 1, return 1 - x."
            )
        if _reads_an_instant(stated, model.time.mask):
            raise ValueError(
                "inside compares t with a date by equality, but it is read over stretches of "
                "time, never at one instant. For a barrier that is checked on dates, draw the "
                "state there with sample(ts=dates), or use a short window of time."
            )
        self.model, self.stated, self.margins = model, stated, model.rewritten(stated)
        self.slopes = model.derivatives(self.margins, 1)[1]
        self.rates = model.time_derivative(self.margins)
        # These three are read at the start, and again after each event.
        hold = model.coordinates.anchors.hold
        self.at_start = as_array([hold(margin) for margin in stated])
        self.origin = as_array([hold(y) for y in model.coordinates.forward])
        self.origin_time = hold(model.time)

    def largest_scale(self, opening: Opening, time: Scalar) -> Scalar:
        parts = (self.margins, self.slopes, self.rates)
        margins, slopes, rates = (abs(self.model.at(time, opening.position, x)) for x in parts)
        c1, c2 = (matmul(slopes, part) for part in opening.excursion)
        scales = map(scale_within, 0.95 * margins, c1, c2 + rates)
        # A slope may be undefined, as at the centre of a disc written with a norm.
        return smallest([where(scale > 0, scale, math.inf) for scale in scales])

    def allows(self, box: Box) -> Scalar:
        variables = [self.model.time, *self.model.position]
        wide = Box([(x, *box(x)) for x in variables], infinite_ends=True)  # a barrier may be
        return every([wide(margin).lower > 0 for margin in self.margins])

    def is_reached(self, here: Here, distance: Scalar) -> Scalar:
        model = self.model
        margins = model.at(here.time, here.position, self.margins)
        reached = [*(x <= 0 for x in (*margins, *self.at_start)), *self.are_near(here, distance)]
        sides = self._rounded(here)
        blur, now = Box(sides), Box(sides[1:])
        for margin in self.margins:
            if blur.is_smooth([margin]) is not True:
                reached.append(model.at(here.time, model.position, now(margin).lower <= 0))
        return negation(every(negation(as_array(reached))))

    def are_near(self, here: Here, distance: Scalar) -> list[Scalar]:
        """By margin: within the stopping distance, or so close that rounding hides its sign."""
        values = self.model.at(here.time, here.position, self.margins)
        blur, found = Box(self._rounded(here)), []
        for margin, value, scale in zip(self.margins, values, self.scales(here), strict=True):
            lower, upper = blur(margin)
            # Across a jump the enclosure's width is not rounding error.
            is_lost = blur.is_smooth([margin]) & is_finite(upper) & (lower <= 2 * (upper - lower))
            found.append((value <= distance * scale) | is_lost)
        return found

    def _rounded(self, here: Here) -> list[tuple[Scalar, ...]]:
        model = self.model
        pairs = zip([model.time, *model.position], [here.time, *here.position], strict=True)
        return [(variable, *outward(x, x, 2 * ARITHMETIC)) for variable, x in pairs]

    def is_passed_at(self, time: Scalar, position: np.ndarray) -> Scalar:
        """Whether a jump of the domain, at a time that the clock skips, leaves the point out."""
        if not self.model.switches_in_time(self.margins):
            return False
        return self.is_outside(time, position, self.margins)

    def is_outside(self, time: Scalar, position: np.ndarray, margins: np.ndarray) -> Scalar:
        return negation(every([negation(x <= 0) for x in self.model.at(time, position, margins)]))

    def scales(self, here: Here) -> np.ndarray:
        """Each margin at the start or, if less, what its present slopes make of the way so far.

        So a margin that began huge or infinite does not make the stopping distance huge.
        """
        model = self.model
        parts = (self.slopes, self.rates, np.diag(model.covariance), model.drift)
        slopes, rates, variances, speeds = (
            abs(model.at(here.time, here.position, x)) for x in parts
        )
        age = here.time - self.origin_time
        # A path that fell fast from far away has come further than its present pace explains.
        way = minimum(abs(here.position - self.origin), speeds * age)
        way = maximum(way, sqrt(variances * age))
        return minimum(self.at_start, matmul(slopes, way) + rates * age)


def _is_truth_value(value: Scalar) -> bool:
    return is_operation(value, "select") and value.inputs[1:] in ((1.0, 0.0), (0.0, 1.0))


def _reads_an_instant(values: np.ndarray, time_mask: int) -> bool:
    """A test for t = 0 only guards the start. JAX's remainder tests a number's sign and zero."""
    nodes = ancestors(values)
    signed = {x.inputs[0] for x in nodes if x.operation == "lt" and is_zero(x.inputs[1])}

    def is_harmless(x: Scalar, other: Scalar) -> bool:
        is_the_time = not x.inputs or (x.operation == "neg" and not x.inputs[0].inputs)
        return is_zero(other) and (is_the_time or x in signed)

    return any(
        is_node(x) and x.sloped == time_mask and not is_harmless(x, other)
        for node in nodes
        if node.operation == "eq"
        for x, other in (node.inputs, node.inputs[::-1])
    )
