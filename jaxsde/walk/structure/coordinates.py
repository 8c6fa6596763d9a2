"""The coordinates that the walk moves in, and the way to and from the user's."""

import copy
import math
from typing import Any

import numpy as np

from jaxsde.symbolic.arrays import as_array, maximum, minimum
from jaxsde.symbolic.graph import Scalar, Substitution, mask_of, non_negative
from jaxsde.walk.structure.charts import Start, first_charts
from jaxsde.walk.structure.decorrelation import Offset
from jaxsde.walk.structure.equation import Coefficients, substitute
from jaxsde.walk.structure.flattening import Flattening, in_charts, with_plain_powers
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
        if flatten:
            self.reduced = _rewritten(self.reduced, with_plain_powers(self.reduced, stated.facts))
        self._u_of_x = Substitution(zip(self.reduced.position, change.forward, strict=True))
        self._x_of_u = as_array(substitute(anchored, change.backward))

        start = Start(self.hold, self.at_start, stated.facts)
        self.charts = charts = first_charts(self.reduced, start, flatten)
        self.flatten = Flattening(self.reduced.position, charts)
        self.flat = in_charts(self.reduced, charts, self.flatten)
        self.powers = [chart.power_at_zero for chart in charts]
        self.is_onto = [chart.ends == (-math.inf, math.inf) for chart in charts]
        self.original = _rewritten(self.reduced, self.flatten)  # unsimplified, for its domain
        self.state = self._state()  # x in terms of y
        self.offsets: list[Offset] = []
        self.forward = self._forward(0.0)  # y in terms of x

    @property
    def start(self) -> np.ndarray:
        return as_array(self.stated.at_start(self.forward))

    def less(self, offsets: list[Offset]) -> "Coordinates":
        """With the second chart after the first. `flatten` knows of the first alone."""
        new, flat = copy.copy(self), self.flat
        before, drift, noise = flat.position.copy(), flat.drift.copy(), flat.noise.copy()
        for offset in offsets:
            before[offset.target] += offset.value
            drift[offset.target] -= offset.drift
            noise[offset.target, list(offset.row)] = list(offset.row.values())
        back = Substitution(zip(flat.position, before, strict=True))
        new.flat = _rewritten(Coefficients(flat.time, flat.position, drift, noise), back)
        new.original = _rewritten(self.original, back)
        new.state, new.offsets = as_array(substitute(back, self.state)), offsets
        new.forward = new._forward(0.0)
        return new

    def _forward(self, instant: Scalar) -> np.ndarray:
        pairs = zip(self.charts, self.reduced.drift, strict=True)
        forward = as_array([chart.forward(drift * instant) for chart, drift in pairs])
        there = Substitution(zip(self.flat.position, forward.copy(), strict=True))
        for offset in self.offsets:
            forward[offset.target] -= there(offset.value)
        return self._of_the_state(forward)

    def _state(self) -> np.ndarray:
        """Rounding must not carry a coordinate past the far edge of its chart."""
        kept = []
        for u, chart in zip(self.reduced.position, self.charts, strict=True):
            if chart.may_round_out:
                kept.append((u, minimum(maximum(u, chart.span[0]), chart.span[1])))
        return as_array(substitute(self.flatten, substitute(Substitution(kept), self._x_of_u)))

    def hold(self, value: Scalar) -> Scalar:
        """An anchor for a function of the time and the reduced position."""
        return self.anchors.hold(self._of_the_state(value)[()])

    def at_start(self, value: Scalar) -> Scalar:
        """The same as it is at the start, whatever events do later."""
        return self.stated.at_start(self._of_the_state(value)[()])

    def _of_the_state(self, values: Any) -> np.ndarray:
        """Functions of the reduced position and the anchors, at a state that the anchors are of."""
        read = Substitution((node, value) for value, node in self.anchors.variables.items())
        return as_array(substitute(read, substitute(self._u_of_x, values)))

    def off_the_edge(self) -> np.ndarray:
        """`forward`, but a state on an edge that y can reach is let drift in for an instant."""
        return self._forward(minimum(self.stated.settings.horizon, 1.0) * _ENTRY)


def _rewritten(equation: Coefficients, substitution: Substitution) -> Coefficients:
    parts: Any = (as_array(substitute(substitution, x)) for x in (equation.drift, equation.noise))
    return Coefficients(equation.time, equation.position, *parts)
