"""The first chart: a logarithm or power of each coordinate whose noise vanishes at zero.

Where row i of the diffusion is |x_i|^p times something, y_i = log|x_i| (p = 1) or |x_i|^(1-p)
removes that factor. The walk could not have crossed x_i = 0 anyway, so nothing is lost.
"""

from typing import Any

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.algebra import Factoring
from jaxsde.symbolic.arrays import as_array, every, exp, log, total, where
from jaxsde.symbolic.graph import Scalar, Substitution, is_zero, mask_of
from jaxsde.walk.structure.equation import Coefficients, substitute

_HIGHEST_POWER = 0.999  # beyond it |x|^(1-p) is so near 1 that it loses the digits of x


class Coordinates:
    """The model in the coordinates y that the walk moves in, and the way back to x."""

    def __init__(self, model: Coefficients, start: np.ndarray, flatten: bool) -> None:
        graph = model.time.graph
        position, drift, noise = model.position.copy(), model.drift.copy(), model.noise.copy()
        self.state = model.position.copy()  # x in terms of y
        self.start = start.copy()  # y at the start
        self.powers = [0.0] * len(position)
        for i, x in enumerate(model.position if flatten else ()):
            if not all(is_zero(entry) or mask_of(entry) & x.mask for entry in model.noise[i]):
                continue
            sign, size = where(start[i] < 0, -1.0, 1.0), graph.variable(non_negative=True)
            signed, factor = Substitution([(x, sign * size)]), Factoring(size)
            power, row = factor.common(*(factor(signed(entry)) for entry in model.noise[i]))
            if not 0 < power <= 1:
                continue
            if power > _HIGHEST_POWER:
                power, row = 1.0, [entry * size ** (power - 1) for entry in row]
            drift_power, drift_rest = factor(signed(model.drift[i]))
            # Itô's formula for f(|x|), where f' = slope |x|^-p.
            slope = 1 - power or 1.0
            pulled = sign * drift_rest * size ** (drift_power - power)
            bent = power / 2 * size ** (power - 1) * total([entry * entry for entry in row])
            y = position[i] = graph.variable(non_negative=power < 1)
            size_of_y = exp(y) if power == 1 else y ** (1 / slope)
            back = Substitution([(size, size_of_y)])
            drift[i] = back(slope * (pulled - bent))
            noise[i] = [back(slope * sign * entry) for entry in row]
            self.state[i] = sign * size_of_y
            self.start[i] = log(abs(start[i])) if power == 1 else abs(start[i]) ** slope
            self.powers[i] = power
        self.rewrite = Substitution(zip(model.position, self.state, strict=True))
        self.original = self._in_new_terms(model, position, model.drift, model.noise)
        self.flat = self._in_new_terms(model, position, drift, noise)

    def _in_new_terms(self, model: Coefficients, position: Any, *arrays: Any) -> Coefficients:
        drift, noise = (as_array(substitute(self.rewrite, array)) for array in arrays)
        return Coefficients(model.time, position, drift, noise)

    def is_smooth(self, box: Box, space: int) -> Scalar:
        """Whether the model is smooth enough on the box: the drift may have kinks."""
        inside = [box(y).lower > 0 for y in self.flat.position if y.non_negative]
        drift, noise = self.original.drift, self.original.noise
        return every([*inside, box.is_smooth(drift), box.is_smooth(noise.flat, space)])
