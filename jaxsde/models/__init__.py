"""Well-known diffusions. Each is a plain `SDE`, with no special path through the samplers.

Parameters travel in `args`, so new values seldom recompile. They may be traced; concrete ones are
checked.
"""

from jaxsde.models.biology import fitzhugh_nagumo, integrate_and_fire, lotka_volterra, sir
from jaxsde.models.finance import asian, cev, cir, gbm, heston, sabr
from jaxsde.models.jumps import bates, merton
from jaxsde.models.physics import (
    double_well,
    lorenz96,
    ornstein_uhlenbeck,
    ring,
    underdamped_langevin,
)

__all__ = [
    "asian",
    "bates",
    "cev",
    "cir",
    "double_well",
    "fitzhugh_nagumo",
    "gbm",
    "heston",
    "integrate_and_fire",
    "lorenz96",
    "lotka_volterra",
    "merton",
    "ornstein_uhlenbeck",
    "ring",
    "sabr",
    "sir",
    "underdamped_langevin",
]
