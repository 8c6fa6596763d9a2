"""A bound on psi is a list of terms, each a coefficient times a shape. These are their suprema."""

import functools
import math
from typing import Literal, NamedTuple

import numpy as np

from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.kernel import Ball


class Shape(NamedTuple):
    """r^radial s^power, times its profile, plus `fading` times 1 - rho."""

    radial: int
    power: float = 0.0
    profile: Literal["1", "W", "rho", "1 - rho"] = "1"
    fading: float = 0.0


QUARTIC, QUADRATIC, FADING = Shape(2, profile="W"), Shape(2), Shape(0, profile="1 - rho")


class Term(NamedTuple):
    """A part of psi that lies between -below and above, times the shape."""

    name: str
    shape: Shape
    below: Scalar
    above: Scalar

    @classmethod
    def within(cls, name: str, shape: Shape, size: Scalar) -> "Term":
        return cls(name, shape, size, size)


def spread(ball: Ball, square: np.ndarray) -> np.ndarray:
    """W: the most of |eta eta' - N'N| in layer 0 where r^2 is `square`. It is convex in that."""
    counts = -np.diff([*ball.sizes, 0])
    eigenvalues = np.repeat(np.arange(1, len(counts) + 1) ** 2, counts)  # of N'N
    pull = eigenvalues.max() * square  # the most of |eta|^2; in a single layer, its value
    most = (pull - eigenvalues.min()) ** 2 + np.sum(eigenvalues[1:] ** 2)
    return np.sqrt(np.maximum(most, np.sum(eigenvalues**2)) if ball.deeper else most)


@functools.cache
def supremum(ball: Ball, shape: Shape) -> float:
    """Of the shape over lambda, for h = 1. At scale h it is h^(1 + power) times as much.

    It is bounded on cells in depth = log(1 / s) and gap = R^2 - r^2, where each factor is monotone.
    """
    deepest, decay = 30 / ball.alpha, 1 + shape.power - ball.alpha
    assert decay >= ball.alpha, "the killing rate must outgrow the shape as s falls"
    depth = (deepest * np.linspace(0, 1, 1501) ** 2)[:, None]
    gap = np.concatenate([[0.0], np.geomspace(1e-3, deepest * ball.q, 500)])[None]
    most = ball.q * depth[1:] - gap[:, :-1]  # of r^2
    rho, late = np.exp(-gap / 2), np.exp(-depth[:-1])
    rate = ball.kappa * ball.alpha * late**-decay * (1 - rho)
    rate = rate + ball.p * late ** -(1 + shape.power) * rho  # lambda / s^power, linear in rho
    top = np.where(most >= 0, np.maximum(most, 0) ** (shape.radial / 2), 0.0)
    if shape.profile == "W":
        least = np.maximum(ball.q * depth[:-1] - gap[:, 1:], 0)
        top = top * np.maximum(spread(ball, np.maximum(most, 0)), spread(ball, least))
    top = top * {"rho": rho[:, :-1], "1 - rho": 1 - rho[:, 1:]}.get(shape.profile, 1)
    top = top + (most >= 0) * shape.fading * (1 - rho[:, 1:])
    cells = np.max(top / np.minimum(rate[:, :-1], rate[:, 1:]))
    # Deeper than the cells, the shape grows as a power of the depth, and the rate exponentially.
    tail = (len(ball.sizes) ** 2 * ball.q * (deepest + 1)) ** (shape.radial / 2 + 1)
    tail = (tail + shape.fading) * math.exp(-decay * deepest) / min(ball.kappa * ball.alpha, ball.p)
    return max(float(cells), tail) * (1 + 1e-9)
