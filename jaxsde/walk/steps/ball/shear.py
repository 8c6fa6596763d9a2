"""A factor that follows the drift, for noise in every coordinate that does not depend on them."""

import numpy as np

from jaxsde.symbolic.arrays import matmul, maximum, sqrt, total, zeros
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.blur import Blur
from jaxsde.walk.steps.ball.shapes import Shape, Term


class Shear:
    """u = U^-1 z for U = I - sL, where L is triangular and L + L' is Jac's symmetric part.

    The drift then stretches u, to first order in s, just as the chart does.
    """

    def __init__(self, jacobian: np.ndarray) -> None:
        self.strain = (jacobian + jacobian.T) / 2
        self.diagonal = np.diag(self.strain) / 2
        self.lower = np.where(np.tri(len(jacobian), k=-1, dtype=bool), self.strain, 0.0)
        np.fill_diagonal(self.lower, self.diagonal)
        self.size = Blur.exactly(self.lower).operator_norm  # l
        self.lowest, self.highest = Blur.exactly(self.strain).eigenvalue_range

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

    def terms(self, jacobian: Blur, duration: Scalar) -> list[Term]:
        """What the shear leaves in psi, beside the change of the whitened Jacobian."""
        trace, swell, size = 2 * total(self.diagonal), self.swell(duration), self.size
        mean = np.diag([trace * (1 / len(self.lower))] * len(self.lower))
        commutator = 2 * jacobian.minus(Blur.exactly(mean)).operator_norm * size
        second = (commutator + size**2) * swell
        squares = total(self.lower * self.lower) / 2, total(self.diagonal * self.diagonal) * swell
        return [
            Term("volume", Shape(0, profile="rho"), -trace / 2, trace / 2),
            Term("second order", Shape(2, 1, narrowed=2), second, second + size**2 / 2),
            Term(
                "narrowed strain", Shape(2, profile="n^2 - 1"), self.highest / 2, -self.lowest / 2
            ),
            Term("narrowed volume", Shape(0, profile="n^2 - 1"), -trace / 2, trace / 2),
            Term("second volume", Shape(0, 1, narrowed=2), *squares),
        ]
