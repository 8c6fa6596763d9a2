"""The square-root step, for a gradient in the factors' own numbers."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsde.status import Status
from jaxsde.symbolic.arrays import largest, maximum, minimum, smallest, sqrt
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.gradients.chain import Chain
from jaxsde.walk.gradients.constants import Edge, Tangent, combined
from jaxsde.walk.gradients.root_laws import LEAST_FELLER, LONGEST_DECAY, Start, draw_factors
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.root import RootLeap
from jaxsde.walk.structure.roots import Roots

_QUIETEST = 2.0**26  # v / xi^2: a derivative in xi loses this many roundings
_INPUTS = len(Start._fields)


class MovingRootLeap(RootLeap):
    """Beside each factor's end it draws that end's slopes, and a score."""

    def _longest(self, roots: Roots, here: Here, available: Scalar) -> Scalar:
        kappas = [factor.kappa for factor in roots.factors]
        rate = maximum(-smallest(kappas), largest(kappas) * (self._integrated / LONGEST_DECAY))
        return minimum(available, 1 / maximum(rate, 1e-300))

    def given(self, here: Here, duration: Scalar) -> list[Scalar]:
        rows: list[Scalar] = []
        for axis, inflow, kappa, xi_squared in self._at(here).factors:
            root = 2 * here.position[axis] / sqrt(xi_squared * duration)
            rows += Start(root, 2 * inflow / xi_squared, kappa * duration)
        return rows

    def draw(self, keys: Any, given: list[jax.Array], active: jax.Array) -> list[jax.Array]:
        starts = [Start(*given[first:][:_INPUTS]) for first in range(0, len(given), _INPUTS)]
        return draw_factors(keys, starts, active, self._integrated, self._normals)

    @property
    def drawn(self) -> int:
        return super().drawn + (self._width * _INPUTS + 1) * len(self.roots.factors)

    def _by_factor(self, drawn: np.ndarray) -> np.ndarray:
        return drawn[: self.drawn - self._normals].reshape(len(self.roots.factors), -1)

    def target(self, here: Here, duration: Scalar, drawn: np.ndarray) -> np.ndarray:
        ends = self._by_factor(drawn)[:, : self._width].ravel()
        return super().target(here, duration, np.append(ends, drawn[len(ends) :]))

    def tangents(
        self, chain: Chain, here: Here, duration: Scalar, drawn: np.ndarray
    ) -> tuple[Tangent, dict[Any, Tangent]]:
        """The score, and the tangents of what was drawn."""
        moved, scores, found = chain(self.given(here, duration)), [], {}
        for place, rows in enumerate(self._by_factor(drawn)):
            start = Start(*moved[place * _INPUTS :][:_INPUTS])
            ends, *slopes = rows[:-1].reshape(-1, self._width)
            for end, *own in zip(ends, *slopes, strict=True):
                found[end] = combined(zip([Edge(end, x) for x in own], start, strict=True))
            scores.append((Edge(rows[-1], rows[-1]), start.feller))
        return combined(scores), found

    def hazards(self) -> Iterator[tuple[Scalar, Status]]:
        for axis, inflow, _, xi_squared in self.roots.factors:
            if self._integrated:
                size = self.model.position[axis] ** 2
                yield size > _QUIETEST * xi_squared, Status.PRECISION
            # The margin lets a ratio of exactly the least pass, in float32 too.
            yield 2 * inflow < LEAST_FELLER * (1 - 2.0**-20) * xi_squared, Status.GRADIENT_VARIANCE
