"""A factor that follows the drift, for noise in every coordinate that does not depend on them."""

import numpy as np

from jaxsde.symbolic.arrays import as_array, largest, matmul, maximum, smallest, sqrt, total, zeros
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.shapes import FADING, QUADRATIC, Shape, Term


class Shear:
    """u = U^-1 z for U = I - sL, where L is triangular and L + L' is Jac's symmetric part.

    The drift then stretches u, to first order in s, just as the chart does. Norms are bounded by
    sums along rows and columns.
    """

    def __init__(self, jacobian: np.ndarray) -> None:
        below = np.tri(len(jacobian), k=-1, dtype=bool)
        strain, spin = _strain_and_spin(jacobian, below)
        self.diagonal = np.diag(jacobian) / 2
        self.lower = strain + np.diag(self.diagonal)
        rows, columns = _line_sums(abs(strain))
        self.lowest = smallest(np.diag(jacobian) - (rows + columns))
        self.highest = largest(np.diag(jacobian) + (rows + columns))
        outside = sqrt(largest(rows) * largest(columns))
        self.size = outside + largest(abs(self.diagonal))  # l
        self.spread = outside + (largest(self.diagonal) - smallest(self.diagonal)) / 2  # l0
        self.skew, self.spin = _mirrored_norm(strain) / 2, _mirrored_norm(spin)
        self.twist = _mirrored_norm(strain - spin * (4 / 3)) * (3 / 8)

    def solve(self, s: Scalar, z: np.ndarray) -> np.ndarray:
        """U^-1 z."""
        u = zeros(len(z))
        for i, row in enumerate(self.lower):
            u[i] = (z[i] + s * matmul(row, u)) * (1 / (1 - s * self.diagonal[i]))
        return u

    def swell(self, duration: Scalar) -> Scalar:
        """A bound on the norm of U^-1, if it is positive and finite."""
        return 1 / (1 - duration * maximum(self.highest / 2, 0.0))

    def squeeze(self, duration: Scalar) -> Scalar:
        """A bound on the norm of U."""
        return sqrt(1 + duration * maximum(duration * self.size**2 - self.lowest, 0.0))

    def terms(self, change: np.ndarray, trace_change: Scalar, duration: Scalar) -> list[Term]:
        """What is left in psi of the Jacobian.

        `change` bounds how far each entry of <Jac> is from its value at the start.
        """
        trace, swell, size = 2 * total(self.diagonal), self.swell(duration), self.size
        rows, columns = _line_sums(change)
        width = self.highest - self.lowest
        either = width * self.twist
        either += 2 * self.spread * swell * sqrt(largest(rows) * largest(columns))
        stretch, turn = maximum(self.highest, -self.lowest) ** 2 / 8, 1.5 * self.skew**2
        third = (width * self.skew + 2 * self.spin * self.spread + size**2) * (size * swell)
        squares = total(self.lower * self.lower) / 2, total(self.diagonal * self.diagonal) * swell
        narrowed = self.highest / 2, (duration * size**2 - self.lowest) / 2
        return [
            Term.within("jacobian 0", QUADRATIC, largest(rows + columns) / 2),
            Term.within("divergence", FADING, trace_change),
            Term("volume", Shape(0, profile="rho"), -trace / 2, trace / 2),
            Term("narrowed strain", Shape(2, profile="n^2 - 1"), *narrowed),
            Term("narrowed volume", Shape(0, profile="n^2 - 1"), -trace / 2, trace / 2),
            Term("second order", Shape(2, 1), either + stretch, either + turn),
            Term("second volume", Shape(0, 1, narrowed=2), *squares),
            Term.within("third order", Shape(2, 2), third),
        ]


def _strain_and_spin(matrix: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its symmetric and antisymmetric parts, below the diagonal."""
    own, mirrored = np.where(below, matrix, 0.0), np.where(below, matrix.T, 0.0)
    return np.where(own == mirrored, own, (own + mirrored) / 2), (own - mirrored) / 2


def _line_sums(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return as_array([*map(total, sizes)]), as_array([*map(total, sizes.T)])


def _mirrored_norm(lower: np.ndarray) -> Scalar:
    """Of a matrix with these entries below the diagonal, and the same sizes above it."""
    rows, columns = _line_sums(abs(lower))
    return largest(rows + columns)
