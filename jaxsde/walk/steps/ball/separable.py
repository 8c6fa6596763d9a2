"""Noise whose row i is a function of t and x_i alone, times a constant row.

The bent chart is then diagonal before the constant matrix is undone, so its tensors stay so.
"""

import collections
import functools
from typing import Any

import numpy as np

from jaxsde.symbolic.arrays import (
    as_array,
    cholesky,
    combine,
    contract,
    divide,
    inverse,
    largest,
    matmul,
    norm,
    sqrt,
    total,
    where,
)
from jaxsde.symbolic.graph import Scalar, apply, is_operation, is_zero, mask_of
from jaxsde.walk.steps.ball.blur import mirror
from jaxsde.walk.structure.model import Model

_MOST_SQUARED = 30  # larger matrices get Gershgorin's bound as they are


class Separation:
    """a_ij = f_i R_ij f_j, where R = C C' is a constant correlation matrix."""

    def __init__(self, model: Model, scales: np.ndarray, rows: np.ndarray) -> None:
        lengths = as_array([norm(row) for row in rows])
        rows = rows * where(as_array([x > 0 for x in lengths]), divide(1.0, lengths), 0.0)[:, None]
        self.model, self.scales = model, model.simplified(scales * lengths)  # f
        self.slopes = self.across(self.scales)
        self.curvatures = self.across(self.slopes)
        self.correlation = mirror(contract("ik,jk->ij", rows, rows))
        np.fill_diagonal(self.correlation, 1.0)
        self.is_correlated = np.count_nonzero(self.correlation != 0) > len(rows)
        self.root = cholesky(self.correlation)
        self.inverse_root = inverse(self.root)
        self.precision = mirror(matmul(self.inverse_root.T, self.inverse_root))

    def across(self, values: np.ndarray) -> np.ndarray:
        """Each entry's derivative in its own coordinate."""
        return as_array([*map(self.model.calculus.partial, values, self.model.position)])

    @property
    def covariance(self) -> np.ndarray:
        return self.correlation * np.outer(self.scales, self.scales)

    @property
    def divergences(self) -> tuple[np.ndarray, Scalar]:
        """div a, and div div a."""
        f, slopes = self.scales, self.slopes
        pooled = matmul(self.correlation, slopes) + slopes
        return f * pooled, total(slopes * pooled + 2 * f * self.curvatures)

    @functools.cached_property
    def norms(self) -> tuple[Scalar, Scalar]:
        """Bounds on the operator norms of R and of its inverse."""
        return _top_eigenvalue(self.correlation), _top_eigenvalue(self.precision)

    @property
    def obliquity(self) -> Scalar:
        """Kantorovich's bound on |C xi| |C^-T xi| / r^2."""
        root = sqrt(self.norms[0] * self.norms[1])
        return (root + 1 / root) / 2


def _top_eigenvalue(matrix: np.ndarray) -> Scalar:
    """Gershgorin's bound on a power of the matrix, which is the tighter."""
    squarings = 2 * (len(matrix) <= _MOST_SQUARED)
    for _ in range(squarings):
        matrix = mirror(matmul(matrix, matrix))
    bound = largest([total(abs(row)) for row in matrix])
    for _ in range(squarings):
        bound = sqrt(bound)
    return bound


def find_separation(model: Model) -> Separation | None:
    """Read from the products as they are written, which simplifying would multiply out."""
    if model.stops:  # absorption has changed the noise
        return None
    scales, rows, moving = [], [], model.space | model.time.mask
    for y, row in zip(model.position, model.coordinates.flat.noise, strict=True):
        parts = [_factors(entry, moving) for entry in row]
        first, *others = (powers for powers, constant in parts if not is_zero(constant))
        if any(powers != first for powers in others):
            return None
        scales.append(combine("mul", [base**power for base, power in first.items()], 1.0))
        if mask_of(scales[-1]) & model.space & ~y.mask:
            return None
        rows.append([constant for _, constant in parts])
    return Separation(model, as_array(scales), as_array(rows))


def _factors(value: Scalar, moving: int) -> tuple[dict[Scalar, int], Scalar]:
    """A product's moving factors with their powers, and the rest of it."""
    powers: Any = collections.Counter()
    constant, waiting, budget = 1.0, [(value, 1)], 64  # shared factors could make the list huge
    while waiting:
        (value, power), budget = waiting.pop(), budget - 1
        if not mask_of(value) & moving:
            constant = apply("mul" if power > 0 else "div", constant, value)
        elif budget > 0 and is_operation(value, "neg"):
            constant, waiting = -constant, [*waiting, (value.inputs[0], power)]
        elif budget > 0 and is_operation(value, "mul", "div"):
            left, right = value.inputs
            waiting += [(left, power), (right, power if value.operation == "mul" else -power)]
        else:
            powers[value] += power
    return {base: power for base, power in powers.items() if power}, constant
