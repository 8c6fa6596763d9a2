"""A box that a leap's path stays in, except with probability 2^-55."""

import math

import numpy as np

from jaxsde.symbolic.arrays import exp, maximum, minimum, sqrt, total, zeros
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.structure.roots import Affine, Roots

ESCAPE = 2.0**-55


def leap_box(
    roots: Roots, position: np.ndarray, duration: Scalar, escape: float = ESCAPE
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds. Each of the 2d sides is crossed with probability exp(-rarity)."""
    rarity = math.log(2 * len(position) / escape)
    lower, upper = zeros(len(position)), zeros(len(position))
    for factor in roots.factors:
        y, growth = position[factor.axis], -factor.kappa * duration / 2
        reach = sqrt(rarity / 2 * factor.xi_squared * duration)
        top = sqrt(y * y + factor.inflow * duration) + reach
        upper[factor.axis] = top * exp(maximum(growth, 0.0))
        lower[factor.axis] = maximum(y * exp(minimum(growth, 0.0)) - reach, 0.0)
    levels = [(lower[f.axis] ** 2, upper[f.axis] ** 2) for f in roots.factors]

    def extreme(rate: Affine, sign: float) -> Scalar:
        """The most that sign times the rate can be, or 0 if that is more."""
        parts = [
            maximum(sign * slope * least, sign * slope * most)
            for slope, (least, most) in zip(rate.slopes, levels, strict=True)
        ]
        return maximum(sign * rate.constant + total(parts), 0.0)

    for other in roots.others:
        reach = sqrt(2 * rarity * extreme(other.variance, 1.0) * duration)
        for side, sign in ((lower, -1.0), (upper, 1.0)):
            travel = extreme(other.drift, sign) * duration + reach
            side[other.axis] = position[other.axis] + sign * travel
    return lower, upper
