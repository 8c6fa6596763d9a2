"""The goal of `tube`."""

import math

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import Range, outward
from jaxsde.symbolic.arrays import (
    as_array,
    matmul,
    maximum,
    minimum,
    norm,
    where,
    zeros,
)
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.goals.goal import Goal, scale_within
from jaxsde.walk.steps import Opening, Taken


class Tube(Goal):
    """Keep every step within a tolerance. Tally bounds on the maximum, minimum and integral."""

    confines = True

    def largest_scale(self, opening: Opening, time: Scalar) -> Scalar:
        slopes = self.model.derivatives(self.model.state, 1)[1]
        slopes = abs(self.model.at(time, opening.position, slopes))
        c1, c2 = (norm(matmul(slopes, part)) for part in opening.excursion)
        scale = scale_within(0.97 * self.accuracy, c1, c2)
        return where(scale > 0, scale, math.inf) if self.model.stops else scale

    def allows(self, box: Box, position: np.ndarray) -> Scalar:
        lower, upper = self._sides(box)
        here = self.state(position)
        return norm(maximum(upper - here, here - lower)) * (1 + 1e-9) <= self.accuracy

    def _sides(self, box: Box) -> np.ndarray:
        return as_array([list(box(x)) for x in self.model.state]).T

    def first_tally(self) -> np.ndarray:
        return np.concatenate([*[self.model.x0] * 4, zeros(2 * len(self.model.x0))])

    def tally(self, before: np.ndarray, step: Taken) -> np.ndarray:
        top_seen, top_possible, bottom_possible, bottom_seen, least, most = np.split(before, 6)
        (lower, upper), there = self._sides(step.box), self.state(step.target)
        s = step.s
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

    def tally_landing(self, before: np.ndarray, state: np.ndarray) -> np.ndarray:
        tops, bottoms, areas = np.split(before, 3)
        return np.concatenate(
            [maximum(tops, np.tile(state, 2)), minimum(bottoms, np.tile(state, 2)), areas]
        )
