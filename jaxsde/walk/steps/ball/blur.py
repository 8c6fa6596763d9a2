"""Interval tensors, as midpoint and radius, and their sizes."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import (
    as_array,
    contract,
    each,
    largest,
    maximum,
    minimum,
    norm,
    smallest,
    sqrt,
    total,
    zeros,
)
from jaxsde.symbolic.graph import Scalar, is_operation, is_zero


class Blur(NamedTuple):
    middle: Any
    radius: Any

    @classmethod
    def zeros(cls, shape: int | tuple[int, ...]) -> "Blur":
        return cls(zeros(shape), zeros(shape))

    @classmethod
    def exactly(cls, tensor: np.ndarray) -> "Blur":
        return cls(tensor, zeros(tensor.shape))

    @classmethod
    def over(cls, box: Box, tensor: np.ndarray) -> "Blur":
        blur = cls.zeros(tensor.shape)
        for index in map(tuple, np.argwhere(tensor != 0)):
            lower, upper = ends = box(tensor[index])
            blur.middle[index] = lower if ends.is_point else (lower + upper) / 2
            blur.radius[index] = (upper - lower) / 2
        return blur

    def part(self, index: Any) -> "Blur":
        return Blur(self.middle[index], self.radius[index])

    def whitened(self, inverse: np.ndarray, factor: np.ndarray, value_axes: int) -> "Blur":
        middle = whiten(self.middle, inverse, factor, value_axes)
        return Blur(middle, whiten(self.radius, abs(inverse), abs(factor), value_axes))

    def along(self, direction: "Blur") -> "Blur":
        """Contract the last axis with a vector."""
        letters = "ijk"[: self.middle.ndim - 1]
        subscripts = f"{letters}z,z->{letters}"
        radius = contract(subscripts, self.radius, direction.magnitude)
        radius = radius + contract(subscripts, abs(self.middle), direction.radius)
        return Blur(contract(subscripts, self.middle, direction.middle), radius)

    def times(self, other: "Blur") -> "Blur":
        """Entry by entry."""
        radius = self.radius * other.magnitude + abs(self.middle) * other.radius
        return Blur(self.middle * other.middle, radius)

    def plus(self, other: "Blur") -> "Blur":
        return Blur(self.middle + other.middle, self.radius + other.radius)

    def minus(self, other: "Blur") -> "Blur":
        return Blur(self.middle - other.middle, self.radius + other.radius)

    @property
    def magnitude(self) -> np.ndarray:
        return abs(as_array(self.middle)) + self.radius

    @property
    def size(self) -> Scalar:
        """The largest Frobenius norm."""
        return norm(self.magnitude)

    @property
    def operator_norm(self) -> Scalar:
        """A bound on it: the Frobenius norm, or the geometric mean of the largest line sums."""
        rows, columns = (largest([*map(total, x)]) for x in (self.magnitude, self.magnitude.T))
        return self.size if len(self.middle) < 3 else minimum(self.size, sqrt(rows * columns))

    @property
    def eigenvalue_range(self) -> tuple[Scalar, Scalar]:
        """Of the symmetric part: Gershgorin's range, cut by that from the mean and the spread."""
        size = len(self.middle)
        middle, radius = ((part + part.T) / 2 for part in self)
        centres = np.diag(middle)
        away = abs(middle - np.diag(centres)) + radius
        discs = as_array([total(row) for row in away])
        lowest, highest = smallest(centres - discs), largest(centres + discs)
        if np.count_nonzero(away != 0) == np.count_nonzero(np.diag(away) != 0):
            return lowest, highest  # exact for a diagonal matrix
        mean = total(centres) / size
        spread = math.sqrt(1 - 1 / size) * norm(middle - np.diag([mean] * size))
        spread = spread + largest([total(row) for row in radius])
        return maximum(lowest, mean - spread), minimum(highest, mean + spread)


def whiten(tensor: Any, inverse: np.ndarray, factor: np.ndarray, value_axes: int) -> np.ndarray:
    """Apply `inverse` to the leading value axes and `factor` to the derivative axes after them.

    Two axes of one kind are symmetric. Mirroring them halves the work that is kept.
    """
    if (tensor.ndim, value_axes) == (2, 1) and _is_diagonal(inverse) and _is_diagonal(factor):
        return each(_rescaled, tensor, np.diag(inverse)[:, None], np.diag(factor))
    letters = "ijkl"[: tensor.ndim]
    for axis, letter in enumerate(letters):
        pair = f"z{letter}" if axis < value_axes else f"{letter}z"
        matrix = inverse if axis < value_axes else factor
        tensor = contract(f"{letters},{pair}->{letters.replace(letter, 'z')}", tensor, matrix)
        if axis + 1 == value_axes == 2 or axis == value_axes + 1:
            tensor = mirror(tensor, axis - 1)
    return tensor


def _is_diagonal(matrix: np.ndarray) -> bool:
    pattern = np.asarray(matrix != 0, bool)
    return np.array_equal(pattern, np.eye(len(matrix), dtype=bool))


def _rescaled(entry: Scalar, left: Scalar, right: Scalar) -> Scalar:
    """The two scales are often constant, and often cancel."""
    cancel = is_operation(left, "div") and left.inputs == (1.0, right)
    return entry if cancel or is_zero(entry) else entry * (left * right)


def mirror(tensor: np.ndarray, axis: int = 0) -> np.ndarray:
    """Copy the lower triangle of axes (axis, axis + 1) onto the upper, so both share nodes."""
    moved = np.moveaxis(tensor, (axis, axis + 1), (-2, -1))
    lower = np.tri(moved.shape[-1], dtype=bool)
    return np.moveaxis(np.where(lower, moved, moved.swapaxes(-1, -2)), (-2, -1), (axis, axis + 1))
