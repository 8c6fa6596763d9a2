"""The bad events of a level, whose absence bounds everything finer than the known path.

Each says that the level's normals Z project too far onto a subspace fixed by the coarser levels.
So its probability is a chi-squared tail whatever the past, and each family's sum to q_m.
"""

import dataclasses
import enum
import functools

import numpy as np
import scipy

from jaxsde.tes.blocks import TILE_LEVEL

FIRST_LEVEL = TILE_LEVEL  # coarser levels are drawn unchecked
DECAY = 2.0**-1.125  # under 1/2, so that a trial's expected cost is finite
_LAST_EXACT_LEVEL = 40  # deeper than any level that is simulated


class Family(enum.Enum):
    """A kind of bad event. `a` is the Lévy area that a cell's normals add, up to a factor."""

    CELL = "one normal vector is long"
    LEVEL = "all the level's normals together are long"
    FLUX = "the normals line up with a direction that the model sets"
    PREFIX = "a summed over the first cells is large"
    SCALE = "a summed within each dyadic interval of one size is large overall"


@dataclasses.dataclass(frozen=True)
class Rules:
    """Which events a path is certified against. They are fixed when it is planted."""

    noises: int
    families: tuple[Family, ...]
    rate: float = 0.125  # a higher one tightens the bounds but makes trials, which are slow, common

    def __post_init__(self) -> None:
        assert self.mass_from(FIRST_LEVEL) <= 1, "A trial's coin needs a probability."

    @property
    def pairs(self) -> int:
        return self.noises * (self.noises - 1) // 2

    def mass(self, level: int) -> float:
        """q_m, the total probability of each family's events at a level."""
        return self.rate * DECAY**level

    def mass_from(self, level: int) -> float:
        """The total probability of every event at this level or a finer one."""
        return len(self.families) * self.mass(level) / (1 - DECAY)

    def event(self, family: Family, level: int, scale: int = 0) -> tuple[float, float]:
        """The dimension of one event's subspace, and the event's probability."""
        cells = 2.0**level
        dimension, count = {
            Family.CELL: (self.noises, cells),
            Family.LEVEL: (self.noises * cells, 1),
            Family.FLUX: (1, 1),
            Family.PREFIX: (1, self.pairs * cells),
            Family.SCALE: (2.0**scale, self.pairs * (level + 1)),
        }[family]
        return dimension, self.mass(level) / count


def rules_for(noises: int, *extra: Family) -> Rules:
    """The cell and level families, and `extra` unless one noise makes them empty."""
    return Rules(noises, (Family.CELL, Family.LEVEL, *(extra if noises > 1 else ())))


def chi_radius(dimension: float, probability: float) -> float:
    """The length that a standard normal vector exceeds with this probability."""
    return float(np.sqrt(scipy.special.chdtri(dimension, probability)))


@functools.cache
def radius(rules: Rules, family: Family, level: int, scale: int = 0) -> float:
    """The length of projection above which an event is bad, or a bound on it."""
    dimension, probability = rules.event(family, level, scale)
    if level <= _LAST_EXACT_LEVEL:
        return chi_radius(dimension, probability)
    return float(np.sqrt(dimension) + np.sqrt(-2 * np.log(probability)))  # Gaussian concentration
