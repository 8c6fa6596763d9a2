"""The chart of one step: coordinates in which the diffusion is nearly a fixed Gaussian process."""

from typing import Any

import numpy as np

from jaxsde.symbolic.arrays import as_array, contract, matmul, norm, sqrt, zeros
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.ball.blur import whiten
from jaxsde.walk.steps.ball.centre import Centre
from jaxsde.walk.steps.ball.coefficients import Coefficients
from jaxsde.walk.steps.ball.frame import Frame, SeparableFrame
from jaxsde.walk.steps.ball.shear import Shear


class Chart:
    """y = c(s) + F u, where u is near z = s^(j + 1/2) Lambda xi in layer j.

    If the noise depends on layer 0, then u = z + gamma(z, z) / 2 there. If the chart `follows`
    the drift, u is a shear of z.
    """

    def __init__(self, coefficients: Coefficients, here: Here, order: int, follows: bool) -> None:
        self.coefficients, self.here = coefficients, here
        model, layers, noisy = coefficients.model, coefficients.layers, coefficients.noisy

        def at(values: np.ndarray) -> np.ndarray:
            return as_array(model.at(here.time, here.position, values))

        self.drift, self.covariance = at(model.drift), at(coefficients.covariance)
        separation, size = coefficients.separation, model.dimension
        self.gamma: Any = None  # stays None unless the noise depends on layer 0
        if separation:
            self.frame: Frame = SeparableFrame(at(separation.scales), separation)
            self.gamma = zeros((size, size, size))
            np.fill_diagonal(self.gamma, at(separation.slopes))
        else:
            blocks = [at(coefficients.block(j)) for j in range(1, len(layers))]
            self.frame = Frame(layers, self.covariance, blocks)
        self.whitening = _, factor = self.frame.inverses[0], self.frame.factors[0]  # of layer 0
        self.velocity, self.bend = self.drift.copy(), zeros(size)
        if coefficients.is_curved:
            if not separation:
                self.gradient = whiten(at(coefficients.gradient), *self.whitening, 2)
                self.gamma = _christoffel(self.gradient)
            self.velocity[noisy] -= matmul(factor, np.trace(self.gamma, axis1=1, axis2=2)) / 2
            curvature = contract("ia,ajk->ijk", factor, self.gamma)
            self.bend[noisy] = [norm(matrix) for matrix in curvature]  # per unit of |z|^2 / 2
        self.shear = None
        if follows:
            self.shear = Shear(whiten(at(coefficients.jacobian), *self.whitening, 1))
        self.centre = Centre(coefficients, here, self.velocity, order)

    def offset(self, s: Scalar, xi: np.ndarray) -> np.ndarray:
        """y - c(s), over s^(j + 1/2) in layer j."""
        zeta, noisy = matmul(self.frame.mixing, xi), self.coefficients.noisy
        if self.gamma is not None:
            turn = contract("ijk,k->ij", self.gamma, zeta[noisy] * sqrt(s))
            zeta[noisy] += matmul(turn, zeta[noisy]) / 2
        if self.shear:
            zeta = self.shear.solve(s, zeta)
        return as_array(matmul(self.frame.factor, zeta))

    def point(self, s: Scalar, xi: np.ndarray) -> np.ndarray:
        scales = [sqrt(s) * s ** self.coefficients.depth[i] for i in range(len(xi))]
        return self.here.position + (self.centre.travel(s) + self.offset(s, xi) * scales)


def _christoffel(gradient: np.ndarray) -> np.ndarray:
    """The symmetric gamma whose chart cancels the first-order change of the covariance."""
    return (gradient + gradient.transpose(0, 2, 1) - gradient.transpose(2, 0, 1)) / 2
