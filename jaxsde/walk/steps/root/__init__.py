"""The square-root step: CIR, Heston and their kin in one leap, at any Feller ratio.

docs/proofs/square-root.md derives it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsde.symbolic.arrays import (
    as_array,
    cholesky,
    every,
    exp,
    largest,
    matmul,
    maximum,
    minimum,
    negation,
    smallest,
    sqrt,
    where,
    zeros,
)
from jaxsde.symbolic.graph import Scalar, apply, is_zero
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.root.box import leap_box
from jaxsde.walk.steps.root.transition import End, Start, draw_factors
from jaxsde.walk.structure.model import Model
from jaxsde.walk.structure.roots import Roots, find_roots

BALL_LEVEL = 300.0  # above this 8 v / (xi^2 T), balls cross a leap's box sooner than it does
_LONGEST_DECAY = 6.0  # kappa T, so that g is below 1
_MOST_MASS = 512.0  # beyond that decay a leap's cost grows with W + 2H
_LARGEST_CHECKED = 20  # coordinates with noise, in the test for a singular covariance
_LEAST_ROOT = 2.0**-200  # for a noise matrix that divides by a factor


def find_root_leap(model: Model, in_boxes: bool = False) -> "RootLeap | None":
    """`in_boxes` says that a goal will cut each leap to fit its box."""
    roots = find_roots(model, in_boxes)
    return None if roots is None else RootLeap(model, roots, in_boxes)


class RootLeap:
    """A leap costs a few balls, however long it is. But its box is far wider than a ball's."""

    def __init__(self, model: Model, roots: Roots, in_boxes: bool) -> None:
        self.model, self.roots, self.in_boxes = model, roots, in_boxes
        self.steady: Sequence[Scalar] = roots.steady
        self.description = roots.description
        self.is_always_taken = not in_boxes and roots.always_holds
        uses = [x for other in roots.others for x in (*other.drift.slopes, *other.variance.slopes)]
        self._integrated = not all(map(is_zero, uses))
        self._width = len(End._fields) if self._integrated else 1
        noisy = any(not is_zero(x) for other in roots.others for x in roots.noise[other.axis])
        self._normals = roots.noise.shape[1] if noisy else 0

    def _at(self, here: Here) -> Roots:
        roots = self.roots.map(lambda x: self.model.at(here.time, here.position, x))
        if not self.in_boxes:
            return roots
        # An absorbed factor stays at zero whatever its kappa, which would only shorten the leaps.
        factors = [
            x._replace(kappa=where(x.is_absorbed(here.position), 0.0, x.kappa))
            for x in roots.factors
        ]
        return dataclasses.replace(roots, factors=tuple(factors))

    def duration(self, here: Here, available: Scalar, forced: Scalar = False) -> Scalar:
        """`forced` says that there is no ball to take instead."""
        roots = self._at(here)
        duration = self._longest(roots, here, available)
        wanted: Scalar = True
        if self.in_boxes:
            far = [
                8 * here.position[factor.axis] ** 2 > BALL_LEVEL * factor.xi_squared * duration
                for factor in roots.factors
            ]
            wanted = apply("or", forced, negation(every([*far, self._is_elliptic(here)])))
        return where(apply("and", roots.holds, wanted), duration, 0.0)

    def is_accurate(self, here: Here, duration: Scalar) -> Scalar:
        return True

    def _longest(self, roots: Roots, here: Here, available: Scalar) -> Scalar:
        """A factor that grows would lose digits in a long leap, and a stiff one could be slow."""
        kappas = [factor.kappa for factor in roots.factors]
        duration = minimum(available, 1 / maximum(-smallest(kappas), 1e-300))
        if not self._integrated:
            return duration
        are_cheap = []
        for axis, inflow, kappa, xi_squared in roots.factors:
            mass = 4 * (inflow + 2 * here.position[axis] ** 2 / duration) / xi_squared
            is_light = mass <= minimum(kappa * duration, _MOST_MASS)
            are_cheap.append(apply("or", kappa * duration <= _LONGEST_DECAY, is_light))
        return where(every(are_cheap), duration, _LONGEST_DECAY / maximum(largest(kappas), 1e-300))

    def _is_elliptic(self, here: Here) -> Scalar:
        """False at a correlation of 1 or -1, to rounding, which no ball could follow."""
        noisy = [i for i, row in enumerate(self.roots.noise) if not all(map(is_zero, row))]
        if len(noisy) > _LARGEST_CHECKED:
            return False
        noise = self.model.at(here.time, zeros(len(here.position)) + 1.0, self.roots.noise)
        covariance = matmul(noise[noisy], noise[noisy].T)
        pivots = zip(np.diag(cholesky(covariance)), np.diag(covariance), strict=True)
        return every([pivot * pivot > 2.0**-40 * variance for pivot, variance in pivots])

    def box(self, here: Here, duration: Scalar) -> tuple[np.ndarray, np.ndarray]:
        return leap_box(self._at(here), here.position, duration)

    def given(self, here: Here, duration: Scalar) -> list[Scalar]:
        rows: list[Scalar] = []
        for factor in self._at(here).factors:
            level = 4 * here.position[factor.axis] ** 2 / (factor.xi_squared * duration)
            decay = factor.kappa * duration
            lost = -apply("expm1", -decay)
            spread = where(abs(decay) < 2.0**-60, 2.0, apply("div", 2 * lost, decay))
            feller = 2 * factor.inflow / factor.xi_squared
            rows += Start(level, feller, decay, spread, level * exp(-decay) / spread)
        return rows

    def draw(self, keys: Any, given: list[jax.Array], active: jax.Array) -> list[jax.Array]:
        width = len(Start._fields)
        starts = [Start(*given[first : first + width]) for first in range(0, len(given), width)]
        return draw_factors(keys, starts, active, self._integrated, self._normals)

    @property
    def drawn(self) -> int:
        return self._width * len(self.roots.factors) + self._normals

    def target(self, here: Here, duration: Scalar, drawn: np.ndarray) -> np.ndarray:
        roots, target, typical = self._at(here), here.position.copy(), here.position.copy()
        averages, shocks = [], []
        for place, factor in enumerate(roots.factors):
            rows = drawn[place * self._width :][: self._width] * (factor.xi_squared * duration / 4)
            end = End(*rows) if self._integrated else End(rows[0], 0.0, 0.0)
            target[factor.axis] = sqrt(end.level)
            typical[factor.axis] = maximum(sqrt(end.average), _LEAST_ROOT * roots.divides)
            averages.append(end.average)
            shocks.append(end.shock / factor.xi_squared)
        rest = self._free_noise(roots, here.time, typical, drawn[self.drawn - self._normals :])
        for other in roots.others:
            drift = other.drift.constant + matmul(as_array(other.drift.slopes), as_array(averages))
            shared = matmul(as_array(other.couplings), as_array(shocks))
            target[other.axis] += drift * duration + shared + rest[other.axis] * sqrt(duration)
        return target

    def _free_noise(self, roots: Roots, time: Scalar, typical: Any, normals: Any) -> np.ndarray:
        """The noise that drives no factor, per root of time.

        The covariance is affine in the factors, so its average is its value at their averages.
        The model's own noise matrix there is a root of it, singular or not.
        """
        if not self._normals:
            return zeros(len(typical))
        noise = self.model.at(time, typical, self.roots.noise)
        free = normals
        for factor in roots.factors:
            row = noise[factor.axis]
            free = free - row * (4 * matmul(row, normals) / factor.xi_squared)
        return matmul(noise, free)
