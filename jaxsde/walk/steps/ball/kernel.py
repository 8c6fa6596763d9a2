"""The proposal: where and when a Gaussian process stops, on a ball in space-time."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from jaxsde.symbolic.arrays import as_array, exp, matmul, minimum, negation, sqrt, total, where
from jaxsde.symbolic.graph import Scalar


@dataclasses.dataclass(frozen=True)
class Ball:
    """The ball |xi|^2 < q log(h / s), on which the path is also stopped at a rate."""

    noisy: int  # the size of layer 0
    deeper: tuple[int, ...] = ()  # and of the others
    p: float = 1.0
    kappa: float = 1.5
    alpha: float = 0.5  # 1/2 or 1/4

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.noisy, *self.deeper)

    @property
    def dimension(self) -> int:
        return sum(self.sizes)

    @property
    def homogeneous_dimension(self) -> int:
        """Q: the Gaussian's volume grows as s^(Q / 2)."""
        return sum((2 * j + 1) * size for j, size in enumerate(self.sizes))

    @property
    def q(self) -> float:
        return self.homogeneous_dimension + 2 * self.p

    @property
    def mean_duration(self) -> float:
        """Of a proposal that is not cut short, in units of h."""
        s = (np.arange(1000) + 0.5) / 1000
        survives = scipy.special.chdtr(self.dimension + 2, -self.q * np.log(s))
        return float(np.mean(survives * np.exp(-self.kappa * s**self.alpha)))

    def rate(self, share: Scalar, rho: Scalar) -> Scalar:
        """s lambda, at s = share h."""
        root = sqrt(share) if self.alpha == 0.5 else sqrt(sqrt(share))
        return self.kappa * self.alpha * (1 - rho) * root + self.p * rho


def tuned(ball: Ball, has_cubic_term: bool) -> Ball:
    """Any positive p and kappa are exact. These are near the fewest attempts.

    A whole q needs no logarithm in rho.
    """
    if has_cubic_term:  # it needs a killing rate that grows faster as s falls
        return dataclasses.replace(ball, p=0.5, kappa=2.5, alpha=0.25)
    return dataclasses.replace(ball, kappa=1.0) if ball.homogeneous_dimension <= 2 else ball


class Variates(NamedTuple):
    normals: Any  # (d,)
    ball_clock: Any  # Exp(1)
    kill_clock: Any  # Exp(1)
    wall_coin: Any  # uniform
    accept_coin: Any  # uniform


class Proposal(NamedTuple):
    s: Any
    xi: Any
    is_end: Any
    is_wall: Any
    rho: Any  # exp(-(R^2 - r^2) / 2), inside the ball


def propose(ball: Ball, inlet: np.ndarray, h: Scalar, tau: Scalar, variates: Variates) -> Proposal:
    """The stop for step scale h and time left tau. `inlet` is N, how noise enters xi."""
    normals = variates.normals
    length = total(normals * normals)
    level = length + 2 * variates.ball_clock
    at_ball = exp(level * (-1 / ball.q))  # times are in units of h
    at_kill = (variates.kill_clock * (1 / ball.kappa)) ** (1 / ball.alpha)
    stop = minimum(at_ball, at_kill)
    is_end = tau <= h * stop
    is_wall = (at_ball <= at_kill) & (variates.wall_coin < ball.homogeneous_dimension / ball.q)
    is_wall = is_wall & negation(is_end)
    if ball.deeper:
        xi = _towards_the_wall(ball, inlet, is_wall, variates)
    else:
        xi = normals * sqrt(where(is_wall, level / length, 1.0))
    rho = exp(length / 2) * stop ** (ball.q / 2)
    return Proposal(minimum(h * stop, tau), xi, is_end, is_wall, rho)


def _towards_the_wall(ball: Ball, inlet: np.ndarray, is_wall: Scalar, variates: Variates) -> Any:
    """On the wall the density is |N' xi|^2. Pick a column of N, and lengthen xi along it."""
    columns = list(inlet.T)
    column, share = columns[0], 0.0
    for before, after in zip(columns, columns[1:], strict=False):
        share = share + total(before * before) * (1 / ball.q)
        column = where(variates.wall_coin < share, column, after)
    direction = as_array(column) * (1 / sqrt(total(column * column)))
    along = matmul(direction, variates.normals)
    lengthened = where(along < 0, -1.0, 1.0) * sqrt(along * along + 2 * variates.ball_clock)
    return variates.normals + direction * where(is_wall, lengthened - along, 0.0)
