"""A box that a leap's path stays in, except with probability 2^-55."""

import math

import numpy as np

from jaxsde.symbolic.arrays import exp, largest, maximum, sqrt, total, where, zeros
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.structure.roots import Roots

ESCAPE = 2.0**-55


def leap_box(
    roots: Roots, position: np.ndarray, duration: Scalar, escape: float = ESCAPE
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds. Each of the 2d sides is crossed with probability exp(-rarity)."""
    rarity = math.log(2 * len(position) / escape)
    lower, upper = zeros(len(position)), zeros(len(position))
    usual, rare = [], []  # a factor's root is at most their sum
    for factor in roots.factors:
        y, reach = position[factor.axis], sqrt(rarity / 2 * factor.xi_squared * duration)
        growth = exp(maximum(-factor.kappa / 2, 0.0) * duration)
        growth = where(factor.is_absorbed(position), 0.0, growth)
        usual.append(growth * sqrt(y * y + factor.inflow * duration))
        rare.append(growth * reach)
        upper[factor.axis] = usual[-1] + rare[-1]
        decay = exp(-maximum(factor.kappa / 2, 0.0) * duration)
        lower[factor.axis] = maximum(y * decay - reach, 0.0)
    levels = [(lower[factor.axis] ** 2, upper[factor.axis] ** 2) for factor in roots.factors]

    for axis, drift, variance, _ in roots.others:
        loadings = [sqrt(maximum(slope, 0.0)) for slope in variance.slopes]
        rate = variance.constant + total(
            [(a * y) ** 2 for a, y in zip(loadings, usual, strict=True)]
        )
        burst = largest([a * y for a, y in zip(loadings, rare, strict=True)])
        reach = sqrt(2 * rarity * duration) * (sqrt(maximum(rate, 0.0)) + burst / 2)
        for side, sign in ((lower, -1.0), (upper, 1.0)):
            pushes = [
                maximum(sign * slope * least, sign * slope * most)
                for slope, (least, most) in zip(drift.slopes, levels, strict=True)
            ]
            speed = maximum(sign * drift.constant + total(pushes), 0.0)
            side[axis] = position[axis] + sign * (speed * duration + reach)
    return lower, upper
