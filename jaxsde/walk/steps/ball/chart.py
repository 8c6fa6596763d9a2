"""The chart of one step: coordinates z in which the diffusion is nearly a Brownian motion."""

from typing import Any

import numpy as np

from jaxsde.symbolic.arrays import cholesky, contract, inverse, matmul, norm, zeros
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.structure.model import Model


class Chart:
    """y(s, z) = y + velocity s + factor (z + gamma(z, z) / 2), centred at (time, position)."""

    def __init__(self, model: Model, time: Scalar, position: np.ndarray) -> None:
        self.position = position
        self.drift = model.at(time, position, model.drift)
        self.covariance = model.at(time, position, model.covariance)
        self.factor = cholesky(self.covariance)
        self.inverse = inverse(self.factor)
        self.reach = np.array([norm(row) for row in self.factor])  # per unit of |z|
        self.velocity, self.bend = self.drift, zeros(model.dimension)
        self.gamma: Any = None  # stays None when the noise is additive
        if model.is_curved:
            self.gradient = whiten(model.at(time, position, model.gradient), *self.frame, 2)
            self.gamma = _christoffel(self.gradient)
            trace = np.trace(self.gamma, axis1=1, axis2=2)
            self.velocity = self.drift - matmul(self.factor, trace) / 2
            curvature = contract("ia,ajk->ijk", self.factor, self.gamma)
            self.bend = np.array([norm(matrix) for matrix in curvature])  # per unit of |z|^2 / 2

    @property
    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        return self.inverse, self.factor

    def point(self, s: Scalar, z: np.ndarray) -> np.ndarray:
        if self.gamma is not None:
            z = z + matmul(contract("ijk,k->ij", self.gamma, z), z) / 2
        return self.position + (self.velocity * s + matmul(self.factor, z))


def _christoffel(gradient: np.ndarray) -> np.ndarray:
    """The symmetric gamma whose chart cancels the first-order change of the covariance."""
    return (gradient + gradient.transpose(0, 2, 1) - gradient.transpose(2, 0, 1)) / 2


def whiten(tensor: Any, inverse: np.ndarray, factor: np.ndarray, value_axes: int) -> np.ndarray:
    """Apply `inverse` to the leading value axes and `factor` to the derivative axes after them.

    Two axes of one kind are symmetric. Mirroring them halves the work that is kept.
    """
    letters = "ijkl"[: tensor.ndim]
    for axis, letter in enumerate(letters):
        pair = f"z{letter}" if axis < value_axes else f"{letter}z"
        matrix = inverse if axis < value_axes else factor
        tensor = contract(f"{letters},{pair}->{letters.replace(letter, 'z')}", tensor, matrix)
        if axis in (1, 3) and value_axes == 2:
            tensor = mirror(tensor, axis - 1)
    return tensor


def mirror(tensor: np.ndarray, axis: int = 0) -> np.ndarray:
    """Copy the lower triangle of axes (axis, axis + 1) onto the upper, so both share nodes."""
    moved = np.moveaxis(tensor, (axis, axis + 1), (-2, -1))
    lower = np.tri(moved.shape[-1], dtype=bool)
    return np.moveaxis(np.where(lower, moved, moved.swapaxes(-1, -2)), (-2, -1), (axis, axis + 1))
