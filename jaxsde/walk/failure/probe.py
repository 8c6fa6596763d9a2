"""The user's functions around the point where a draw stopped, in NumPy. Only messages use it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.structure.stated import Stated

NEARBY = 1e-6  # of a coordinate's scale


class Probe:
    """A point is an array of the state and then the time."""

    def __init__(
        self, stated: Stated, numbers: Any, start: np.ndarray, point: np.ndarray, direction: float
    ) -> None:
        self.stated, self.start, self.point, self.direction = stated, start, point, direction
        self.parameters = bind(stated.parameters, numbers)
        self.variables = [*stated.position, stated.time]
        scales = np.maximum(abs(start), abs(point))
        scales[-1] = max(scales[-1] * 1e-3, min(1.0, point[-1] - start[-1]))
        self.steps = NEARBY * np.where(scales > 1e-9 * (abs(start) <= 0), scales, 1.0)

    def __call__(self, values: Any, point: np.ndarray | None = None) -> np.ndarray:
        known = self.parameters | bind(self.variables, self.point if point is None else point)
        values = as_array(values)
        return np.array(in_numpy(values.flat, known), float).reshape(values.shape)

    def moved(self, axis: int, steps: float) -> np.ndarray:
        point = self.point.copy()
        point[axis] += steps * self.steps[axis]
        return point

    def rough_axis(self, values: Iterable[Scalar], kinks_matter: bool) -> int | None:
        """The first coordinate, or else the time, across which the values are not smooth."""
        values = list(values)
        axes = range(len(self.variables))
        return next((axis for axis in axes if self.is_rough(values, axis, kinks_matter)), None)

    def is_rough(
        self, values: Iterable[Scalar], axis: int, kinks_matter: bool, steps: float = 1.0
    ) -> bool:
        lower, upper = (float(self.moved(axis, side)[axis]) for side in (-steps, steps))
        mask = self.stated.space if kinks_matter else 0
        return not self(Box([(self.variables[axis], lower, upper)]).is_smooth(values, mask))

    def place(self, axis: int) -> str:
        value = self.point[axis]
        if axis == len(self.stated.names):
            return f"t = {self.direction * value + 0.0:.9g}"
        shown = value if abs(value) > 200 * self.steps[axis] else 0.0
        return f"{self.stated.names[axis]} = {shown:.4g}"

    def named(self, is_meant: np.ndarray) -> str:
        names = [self.stated.names[i] for i in np.flatnonzero(is_meant)]
        return ", ".join(names[:6]) + ", ..." * (len(names) > 6)
