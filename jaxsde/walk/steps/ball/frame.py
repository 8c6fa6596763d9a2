"""The Gaussian of one step: its size in each layer, and how the layers are correlated."""

import math

import numpy as np

from jaxsde.status import Status
from jaxsde.symbolic.arrays import (
    cholesky,
    contract,
    every,
    identity,
    inverse,
    is_finite,
    matmul,
    norm,
    sqrt,
    total,
    where,
    zeros,
)
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.separable import Separation

# Of its row, squared. Below this a pivot is rounding error, and whitening would keep no digits.
LEAST_PIVOT = 2.0**-40


def legendre(j: int, k: int) -> float:
    """L[j, k]: the share of the k-th Legendre mode of W in its j-fold integral over [0, 1]."""
    falling = math.factorial(j) / math.factorial(j - k)
    return math.sqrt(2 * k + 1) * falling / math.factorial(j + k + 1)


def legendre_inverse(k: int, j: int) -> float:
    return math.sqrt(2 * k + 1) * (-1) ** (k - j) * math.comb(k, j) * math.perm(k + j, j)


def deviation(j: int) -> float:
    """omega_j, with |zeta_j| <= omega_j r."""
    return 1 / (math.factorial(j) * math.sqrt(2 * j + 1))


class Frame:
    """Layer j of the Gaussian is s^(j + 1/2) F_j zeta_j, where zeta = Lambda xi.

    The matrices are d by d, in the model's own order of coordinates. The `metric` is the inverse
    of a factor of (I + N N') / 2.
    """

    def __init__(
        self, layers: list[list[int]], covariance: np.ndarray, blocks: list[np.ndarray]
    ) -> None:
        self.factors = [cholesky(covariance)]  # F_j, lower triangular
        self.inverses = [inverse(self.factors[0])]
        self.links = [identity(len(covariance))]  # F_j^-1 B_j F_(j-1), with orthonormal rows
        for block in blocks:
            self._add_layer(matmul(block, self.factors[-1]))
        size = sum(map(len, layers))
        self.factor, self.inverse, self.mixing, self.unmixing, self.metric = zeros((5, size, size))
        modes = np.array([legendre_inverse(k, 0) for k in range(len(layers))])
        metric = np.linalg.inv(
            np.linalg.cholesky((np.eye(len(modes)) + np.outer(modes, modes)) / 2)
        )
        for j, rows in enumerate(layers):
            self.factor[np.ix_(rows, rows)] = self.factors[j]
            self.inverse[np.ix_(rows, rows)] = self.inverses[j]
            passage = identity(len(rows))  # from layer k to layer j
            for k in range(j, -1, -1):
                self.mixing[np.ix_(rows, layers[k])] = passage * legendre(j, k)
                self.unmixing[np.ix_(rows, layers[k])] = passage * legendre_inverse(j, k)
                self.metric[np.ix_(rows, layers[k])] = passage * float(metric[j, k])
                passage = matmul(passage, self.links[k])
        self.inlet = self.unmixing[:, layers[0]]  # N
        self.correlation = identity(len(covariance))  # of zeta in layer 0
        self.precision = matmul(self.inlet.T, self.inlet)  # the covariance of eta there
        self.steepness: list[Scalar] = [  # nu_j, with |eta_j| <= nu_j r
            math.hypot(*(legendre_inverse(k, j) for k in range(j, len(layers))))
            for j in range(len(layers))
        ]
        self.lengths = np.array([norm(row) for row in self.factor])
        squares = [*np.diag(covariance), *(total(x * x) for rows in self.factors[1:] for x in rows)]
        diagonal = [pivot for factor in self.factors for pivot in np.diag(factor)]
        self.pivots = list(zip(squares, diagonal, strict=True))  # with each row's squared length

    def _add_layer(self, feed: np.ndarray) -> None:
        used = np.flatnonzero((feed != 0).any(axis=0))
        is_square = len(used) == len(feed)
        # A triangular feed is its own factor. Then N is constant, and nothing is computed.
        if is_square and not np.triu(feed[:, used] != 0, 1).any():
            self.factors.append(feed[:, used])
            self.inverses.append(inverse(self.factors[-1]))
            self.links.append(identity(feed.shape[1])[used])
        else:
            self.factors.append(cholesky(contract("ik,jk->ij", feed, feed)))
            self.inverses.append(inverse(self.factors[-1]))
            self.links.append(matmul(self.inverses[-1], feed))


class SeparableFrame(Frame):
    """One layer with A = F Lambda, where F holds the scales f and Lambda is the constant C."""

    def __init__(self, scales: np.ndarray, separation: Separation) -> None:
        self.factor, self.inverse = np.diag(scales), np.diag(1 / scales)
        self.mixing, self.unmixing = separation.root, separation.inverse_root
        self.factors, self.inverses, self.lengths = [self.factor], [self.inverse], abs(scales)
        self.inlet, self.correlation = identity(len(scales)), separation.correlation
        self.precision, self.steepness = separation.precision, [sqrt(separation.norms[1])]
        self.pivots = [(f * f, f * self.mixing[i, i]) for i, f in enumerate(scales)]


def health(drift: np.ndarray, covariance: np.ndarray, frame: Frame) -> Scalar:
    """The status of a point: whether its coefficients are finite, and each F_j has full rank."""
    full_rank = every([square * LEAST_PIVOT < pivot**2 for square, pivot in frame.pivots])
    finite = is_finite(total(abs(drift)) + np.trace(covariance))
    return where(finite, where(full_rank, Status.OK, Status.SINGULAR), Status.NOT_FINITE)
