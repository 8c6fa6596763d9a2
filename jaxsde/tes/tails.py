"""Bounds on every level of a certified path from the known one on.

The letters are those of docs/proofs/tes.md. The last axis of each array runs over the levels
m = n, ..., n + DEPTH, where n is the known level.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.tes.blocks import DEEPEST_LEVEL
from jaxsde.tes.events import Family, Rules, radius

# Terms fall like 2^(-m/2) times a power of m, so those left out are far below `pad`'s 1e-6.
DEPTH = 80


class Tail(NamedTuple):
    """Bounds on the increments, and on the distance from each level's polygon to the path.

    Arrays are `(1, levels)`, or `(rows, levels)` for X, Q and v once paths have been `continued`.
    """

    width: Any  # h, of a cell
    largest: Any  # X_m >= max |x_k|
    energy: Any  # Q_m >= sum |x_k|^2
    mean_step: Any  # v_m >= the mean of |x_k|
    mean_gap: Any  # b_m >= the integral of |W - polygon|
    gap: Any  # omega_m >= sup |W - polygon|
    radii: Any  # z_m, R_m and y_m, of the cell, level and flux events
    area_weights: Any  # (levels, ...), which turn sqrt(h Q_m) into `Areas`

    def continued(self, largest: Any, energy: Any, mean_step: Any) -> "Tail":
        """Add each row's realised values at the known level, to a tail that starts from zero."""
        shrink = self.width / self.width[0, 0]
        energy = self.energy + energy[:, None] * shrink
        steps = jnp.hstack([mean_step[:, None], jnp.sqrt(self.width * energy)[:, 1:]])
        largest = self.largest + largest[:, None] * shrink
        return self._replace(largest=largest, energy=energy, mean_step=steps)


class Areas(NamedTuple):
    """Bounds on the Lévy area that each level's polygon leaves out, per row."""

    prefix: Any  # pi_m >= the area over any first stretch of level m's cells
    total: Any  # alpha_m >= the sum of the norms of the areas of level m's cells
    coarse: Any  # the same sum over intervals of 1, 2, 4, ... cells of the known level

    @classmethod
    def of(cls, tail: Tail) -> "Areas":
        sums, levels = jnp.sqrt(tail.width * tail.energy) @ tail.area_weights, tail.width.size
        return cls(*jnp.split(sums, [levels, 2 * levels], axis=-1))


@functools.cache
def tail_of(rules: Rules, level: int) -> Tail:
    """The part of the bounds that no path changes, on the device. Call it with x64 on."""
    levels, shrink = range(level, level + DEPTH + 1), 0.5 ** np.arange(DEPTH + 1)
    families = (Family.CELL, Family.LEVEL, Family.FLUX)
    radii = np.array([[[radius(rules, family, m) for m in levels]] for family in families])
    width = shrink[None] * 2.0**-level
    bumps, lengths = np.sqrt(width) * radii[0], radii[1]

    def solved(added: np.ndarray) -> np.ndarray:  # next = (this + added) / 2, from zero
        return np.append(0, (added / shrink).cumsum()[:-1])[None] * shrink

    def sums_from(terms: np.ndarray) -> np.ndarray:  # over each level and all finer ones
        return terms[:, ::-1].cumsum(-1)[:, ::-1]

    prefix, total, coarse = (
        np.zeros((DEPTH + 1, n)) for n in (DEPTH + 1, DEPTH + 1, DEEPEST_LEVEL)
    )
    if Family.SCALE in rules.families:  # without it there is no area to bound
        for row, m in enumerate(levels):
            scales = np.sqrt(rules.pairs) * _scale_radii(rules, m)
            prefix[row, : row + 1] = radius(rules, Family.PREFIX, m)
            total[row, : row + 1], coarse[row, :level] = scales[level:], scales[level:0:-1]
    weights = np.hstack([prefix, total, coarse]) * np.sqrt(rules.noises - 1) / 4
    steps = solved(bumps), solved(width * lengths**2), None
    gaps = sums_from(width * lengths / 4), sums_from(bumps / 2)
    return jax.device_put(Tail(width, *steps, *gaps, radii, weights))


@functools.cache
def _scale_radii(rules: Rules, level: int) -> np.ndarray:
    return np.array([radius(rules, Family.SCALE, level, scale) for scale in range(level + 1)])


def pad(error: jax.Array, size: jax.Array, steps: Any) -> jax.Array:
    """Widen a bound for the rounding of so many steps on numbers up to `size`. NaN becomes inf.

    This allowance is generous but, unlike the rest of the bound, it is not proved.
    """
    return unbounded_if_nan(error * (1 + 1e-6) + size[None] * steps * 2.0**-48)


def unbounded_if_nan(bound: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(bound), np.inf, bound)
