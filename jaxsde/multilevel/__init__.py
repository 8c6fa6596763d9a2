"""The paper's general sampler (Algorithms 3 to 8), and the pieces that it is made of."""

from jaxsde.multilevel import printed
from jaxsde.multilevel.additive import additive_bounds
from jaxsde.multilevel.budget import unfinished_share
from jaxsde.multilevel.coins import Coins
from jaxsde.multilevel.density import DensityBounds
from jaxsde.multilevel.factories import linear_factory, signed_coin
from jaxsde.multilevel.general import CoefficientBounds, general_bounds
from jaxsde.multilevel.method import Multilevel

__all__ = [
    "CoefficientBounds",
    "Coins",
    "DensityBounds",
    "Multilevel",
    "additive_bounds",
    "general_bounds",
    "linear_factory",
    "printed",
    "signed_coin",
    "unfinished_share",
]
