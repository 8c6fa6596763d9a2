"""Upper bounds, over the whole heat ball, of the five shapes that a weight is made of."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxsde.walk.steps.ball.kernel import Ball

_DEEPEST = 60.0  # the least time, as log(h / s), that cells cover


class Shapes(NamedTuple):
    """Suprema of each shape over the Brownian stopping rate, for h = 1."""

    quartic: float  # r^2 W, where W = sqrt((r^2 - 1)^2 + d - 1)
    spread: float  # W
    quadratic: float  # r^2
    linear: float  # r sqrt(s)
    constant: float  # 1 - rho


@functools.cache
def shapes(ball: Ball) -> Shapes:
    """Bounds on cells in depth = log(1 / s) and gap = R^2 - r^2, where each factor is monotone."""
    depth = (_DEEPEST * np.linspace(0, 1, 1501) ** 2)[:, None]
    gap = np.concatenate([[0.0], np.geomspace(1e-3, _DEEPEST * ball.q, 500)])[None]
    most = ball.q * depth[1:] - gap[:, :-1]  # of r^2
    least = np.maximum(ball.q * depth[:-1] - gap[:, 1:], 0)
    rho, late = np.exp(-gap / 2), np.exp(-depth[:-1])
    rate = ball.kappa * (1 - rho) / (2 * np.sqrt(late)) + ball.p * rho / late
    rate = np.where(most >= 0, np.minimum(rate[:, :-1], rate[:, 1:]), np.inf)  # linear in rho
    most = np.maximum(most, 0)
    spread = np.sqrt(np.maximum((most - 1) ** 2, (least - 1) ** 2) + ball.dimension - 1)
    tops = (most * spread, spread, most, np.sqrt(most * late), 1 - rho[:, 1:])
    # Deeper than the cells, every shape is below (q depth + d)^2, which the rate outgrows.
    tail = (ball.q * _DEEPEST + ball.dimension) ** 2 / min(ball.kappa / 2, ball.p)
    tail *= math.exp(-_DEEPEST / 2)
    return Shapes(*(max(float(np.max(top / rate)), tail) * (1 + 1e-9) for top in tops))
