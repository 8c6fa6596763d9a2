"""Predicts the cost of a run, and refuses one in which next to no draw could finish.

A forecast never reaches the sampler, so its guesses cannot change the law of a draw.
"""

import dataclasses
import math

import numpy as np

from jaxsde.multilevel.oracles import Passage, TesOracle
from jaxsde.multilevel.sampler import RESOLUTION, Sampler

_PILOT_PATHS = 3


def refuse_if_hopeless(sampler: Sampler, passage: Passage) -> None:
    """Raise ValueError if even a central cell is beyond float64, or far beyond the budgets."""
    drift, noise = passage.equation.over(passage.t0, 1.0).at_start(passage.x0)
    horizon = passage.t1 - passage.t0
    centres = np.zeros_like(drift), passage.inverse @ drift * horizon
    radius = max(sampler.levels(tuple(np.floor(y / sampler.side))).radius for y in centres)
    cubes = (
        "Multilevel cannot finish: even in a central cell, the density bounds allow only cubes "
        f"whose half-side is {f'{radius / sampler.side:.1e}' if radius else 'under 1e-274'} of "
        "the cell's side."
    )
    if radius < RESOLUTION * sampler.scale:
        raise ValueError(
            f"{cubes} Float64 cannot resolve them at this x0, so the predicted cost is infinite. "
            "Shorten the horizon, give sharper Multilevel(density_bounds=...), or use the walk."
        )
    spreads = np.linalg.eigvalsh(passage.inverse @ noise @ noise.T @ passage.inverse.T) * horizon
    digits = np.log10(np.maximum(2 * np.pi * spreads / sampler.side**2, 1.0)).sum() / 2
    if digits > math.log10(max(100 * sampler.max_calls, 10**4)):
        raise ValueError(
            f"Multilevel cannot finish: landing in a given cell is predicted to take "
            f"10^{digits:.1f} oracle calls, and max_calls is {sampler.max_calls:,}. Raise "
            "cell_size or max_calls, or use the walk."
        )
    if isinstance(sampler.oracle, TesOracle):
        level = _level_needed(sampler.oracle, radius, sampler.side)
        if level > sampler.oracle.max_level + 2:
            cost = (
                f"is predicted to take level {level:.0f}, or 10^{level * math.log10(2):.1f} steps"
                if math.isfinite(level)
                else "is out of reach, as it has no error bound at any level allowed"
            )
            raise ValueError(
                f"{cubes} Placing one TES path in such a cube {cost}, and max_level is "
                f"{sampler.oracle.max_level}. Raise eta or max_level, shorten the horizon, give "
                "Multilevel(oracle=jaxsde.Walk()), or use the walk itself."
            )


def _level_needed(oracle: TesOracle, radius: float, side: float) -> float:
    """The level at which TES enclosures shrink to this radius, from a few coarse paths."""
    widths = np.full(_PILOT_PATHS, np.inf)

    def measure(rows: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        widths[rows] = radii.max(axis=1)
        return widths[rows] < max(radius, side / 32)  # from here on it halves every two levels

    # A fixed key, so that whether a call is refused does not depend on the user's.
    pilot = dataclasses.replace(oracle, address=np.zeros((1, 2), np.int64))
    _, levels = pilot.refine(np.arange(_PILOT_PATHS), np.zeros(_PILOT_PATHS, np.int64), measure)
    return float(np.min(levels + 2 * np.log2(np.maximum(widths / radius, 1.0))))
