"""The coordinates that the walk moves in, and the way to and from the user's."""

from typing import Any

import numpy as np

from jaxsde.symbolic.arrays import as_array, maximum, minimum, where
from jaxsde.symbolic.graph import Scalar, Substitution, mask_of, non_negative
from jaxsde.walk.structure.charts import first_charts
from jaxsde.walk.structure.equation import Coefficients, substitute
from jaxsde.walk.structure.reduction import find_reduction
from jaxsde.walk.structure.stated import Stated

_ENTRY = 2.0**-60  # of the time scale


class Anchors:
    """Numbers that are read from the state and then stay fixed: signs, totals, regimes.

    Without events they are functions of x0. With events each draw carries its own, and reads
    them again after every landing.
    """

    def __init__(self, stated: Stated) -> None:
        self.stated = stated
        self.variables: dict[Scalar, Scalar] = {}  # by their values, in the user's coordinates

    def hold(self, value: Scalar) -> Scalar:
        if not mask_of(value) or not (self.stated.rates or self.stated.margins):
            return self.stated.at_start(value)
        if value not in self.variables:
            self.variables[value] = self.stated.graph.variable(non_negative(value))
        return self.variables[value]

    def read(self, time: Scalar, state: np.ndarray) -> np.ndarray:
        return as_array(self.stated.at(time, state, as_array(list(self.variables))))


class Coordinates:
    """The user's state x, reduced to the part u that moves, and flattened to y."""

    def __init__(self, stated: Stated, flatten: bool) -> None:
        self.stated, self.anchors = stated, Anchors(stated)
        self.reduction = find_reduction(stated.equation, stated.facts, stated.names)
        change = self.reduction.change
        anchored = Substitution((node, self.anchors.hold(value)) for node, value in change.anchors)
        self.reduced = _rewritten(change.equation, anchored)
        self._u_of_x = Substitution(zip(self.reduced.position, change.forward, strict=True))
        self._x_of_u = as_array(substitute(anchored, change.backward))

        self.charts = charts = first_charts(self.reduced, self.hold, stated.facts, flatten)
        self.flat, self.powers = charts.equation, charts.powers
        self.is_onto = [power in (0, 1) for power in self.powers]
        self.flatten = Substitution(zip(self.reduced.position, charts.backward, strict=True))
        self.original = _rewritten(self.reduced, self.flatten)  # unsimplified, for its domain
        self.state = as_array(substitute(self.flatten, self._x_of_u))  # x in terms of y
        self.forward = as_array(substitute(self._u_of_x, charts.forward))  # y in terms of x
        self.start = as_array(stated.at_start(self.forward))

    def hold(self, value: Scalar) -> Scalar:
        """An anchor for a function of the time and the reduced position."""
        return self.anchors.hold(self._u_of_x(value))

    def off_the_edge(self) -> np.ndarray:
        """`forward`, but a state at the edge of a power chart is let drift in for an instant."""
        forward, instant = self.charts.forward.copy(), minimum(self.stated.settings.horizon, 1.0)
        for i, (u, power) in enumerate(zip(self.reduced.position, self.powers, strict=True)):
            if not self.is_onto[i]:
                entered = maximum(self.reduced.drift[i], 0.0) * (instant * _ENTRY)
                forward[i] = where(abs(u) > 0, abs(u), entered) ** (1 - power)
        values = Substitution((node, value) for value, node in self.anchors.variables.items())
        return as_array(substitute(values, substitute(self._u_of_x, forward)))


def _rewritten(equation: Coefficients, substitution: Substitution) -> Coefficients:
    parts: Any = (as_array(substitute(substitution, x)) for x in (equation.drift, equation.noise))
    return Coefficients(equation.time, equation.position, *parts)
