"""The goal of `tube`."""

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import Range, outward
from jaxsde.symbolic.arrays import (
    as_array,
    maximum,
    minimum,
    norm,
    zeros,
)
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.goals.goal import Goal, scale_within
from jaxsde.walk.steps import Opening


class Tube(Goal):
    """Keep every step within a tolerance. Tally bounds on the maximum, minimum and integral."""

    def largest_scale(self, opening: Opening, time: Scalar) -> Scalar:
        slopes = np.diag(self.model.derivatives(self.model.coordinates.state, 1)[1])
        slopes = self.model.at(time, opening.position, slopes)
        c1, c2 = (norm(slopes * part) for part in opening.excursion)
        return scale_within(0.97 * self.accuracy, c1, c2)

    def allows(self, box: Box, position: np.ndarray) -> Scalar:
        lower, upper = self._sides(box)
        here = self.state(position)
        return norm(maximum(upper - here, here - lower)) * (1 + 1e-9) <= self.accuracy

    def _sides(self, box: Box) -> np.ndarray:
        return as_array([list(box(x)) for x in self.model.coordinates.state]).T

    def first_tally(self) -> np.ndarray:
        return np.concatenate([*[self.model.x0] * 4, zeros(2 * self.model.dimension)])

    def tally(self, before: np.ndarray, box: Box, s: Scalar, target: np.ndarray) -> np.ndarray:
        top_seen, top_possible, bottom_possible, bottom_seen, least, most = np.split(before, 6)
        (lower, upper), there = self._sides(box), self.state(target)
        areas = [
            Range(a + piece.lower, b + piece.upper)
            for a, b, piece in zip(least, most, map(outward, s * lower, s * upper), strict=True)
        ]
        return np.concatenate([
            maximum(top_seen, there),
            maximum(top_possible, upper),
            minimum(bottom_possible, lower),
            minimum(bottom_seen, there),
            *as_array([list(outward(*area)) for area in areas]).T,
        ])  # fmt: skip
