"""A bound on psi is a list of terms, each a coefficient times a shape. These are their suprema."""

import functools
import math
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.kernel import Ball

_CELLS = 801, 300  # in depth and in the gap


class Shape(NamedTuple):
    """r^radial s^power n^narrowed, times its profile."""

    radial: int
    power: float = 0.0
    profile: Literal["1", "W", "rho", "1 - rho", "pull", "n^2 - 1"] = "1"
    narrowed: int = 0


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


def spread(ball: Ball, square: Any) -> Any:
    """W: the most of |eta eta' - N'N| in layer 0 where r^2 is `square`. It is convex in that."""
    counts = -np.diff([*ball.sizes, 0])
    eigenvalues = np.repeat(np.arange(1, len(counts) + 1) ** 2, counts)  # of N'N
    pull = eigenvalues.max() * square  # the most of |eta|^2; in a single layer, its value
    most = (pull - eigenvalues.min()) ** 2 + np.sum(eigenvalues[1:] ** 2)
    return np.sqrt(np.maximum(most, np.sum(eigenvalues**2)) if ball.deeper else most)


def pedestal(ball: Ball, shape: Shape) -> float:
    """The multiple of 1 - rho that is taken from a shape, for h = 1. Any would be exact.

    Plain killing covers that part, so that lambda need not be large on the centre line.
    """
    if shape.radial or shape.profile == "rho":
        return 0.0
    narrowing = ball.narrowing(1.0 if shape.power else 0.7)
    heights = {"W": spread(ball, 0.0), "n^2 - 1": ball.narrowing(1.0) - 1}
    return float(heights.get(shape.profile, 1.0) * narrowing ** (shape.narrowed / 2))


@functools.cache
def supremum(ball: Ball, shape: Shape) -> float:
    """Of the shape, less its pedestal, over lambda_0, for h = 1.

    At scale h it is h^(1 + power) times as much. It is bounded on cells in depth = log(1 / s) and
    gap = R^2 - r^2, where each factor is monotone.
    """
    deepest, decay = 30 / ball.alpha, 1 + shape.power - ball.alpha
    assert decay >= ball.alpha, "the killing rate must outgrow the shape as s falls"
    s = np.exp(-deepest * np.linspace(0, 1, _CELLS[0]) ** 3)[:, None]
    widest = np.maximum(-ball.q * np.log(ball.clock(s)), 0)
    gap = np.concatenate([[0.0], np.geomspace(1e-3, widest.max(), _CELLS[1])])[None]
    late, early, rho = s[:-1], s[1:], np.exp(-gap / 2)
    most, least = widest[1:] - gap[:, :-1], np.maximum(widest[:-1] - gap[:, 1:], 0)  # of r^2
    is_in_the_ball, most = most >= 0, np.maximum(most, 0)
    rate = ball.kappa * ball.alpha * late ** (ball.alpha - 1) * (1 - rho)
    rate = rate + ball.p * np.maximum(ball.narrowing(early) - 1e-15, 1) / late * rho
    rate = np.minimum(rate[:, :-1], rate[:, 1:])  # it is linear in rho
    slope = ball.radial_rates(np.maximum(late, 1e-3))[0] / np.maximum(late, 1e-3)  # of r^2
    top = late**shape.power if shape.power > 0 else early**shape.power
    top = top * ball.narrowing(late if shape.narrowed > 0 else early) ** (shape.narrowed / 2)
    profiles = {"rho": rho[:, :-1], "1 - rho": 1 - rho[:, 1:], "n^2 - 1": ball.narrowing(late) - 1}
    top, base = top * profiles.get(shape.profile, 1), pedestal(ball, shape) * (1 - rho[:, :-1])

    def ratio(square: np.ndarray, factor: Any = 1.0, slope: Any = slope) -> np.ndarray:
        return (top * factor * square ** (shape.radial / 2) - base) / (rate + slope * square)

    if shape.profile == "W" and shape.radial:
        cells = ratio(most, np.maximum(spread(ball, most), spread(ball, least)))
    elif shape.profile == "W":  # a convex function over a linear one is largest at an end
        cells = np.maximum(*(ratio(end, spread(ball, end)) for end in (least, most)))
    elif shape.profile == "pull":  # and here the ratio is monotone in |eta_0|^2
        pull = len(ball.sizes) ** 2
        cells = np.maximum(
            ratio(most, 0.5), ratio(most, (1 + pull) / 2, slope + pull * ball.beta / 2)
        )
    elif shape.radial == 1:
        cells = ratio(np.clip(rate / slope, least, most) if ball.beta else most)
    else:
        cells = ratio(most if shape.radial else least)
    # Deeper than the cells, the shape grows as a power of the depth, and the rate exponentially.
    tail = (len(ball.sizes) ** 2 * ball.q * (deepest + 1 + 2 * ball.beta)) ** (shape.radial / 2 + 1)
    tail = 2 * tail * math.exp(-decay * deepest) / min(ball.kappa * ball.alpha, ball.p)
    return float(np.max(cells, where=is_in_the_ball, initial=tail)) * (1 + 1e-9)
