"""The proposal: where and when a Gaussian process stops, on a ball in space-time."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxsde.symbolic.arrays import (
    as_array,
    exp,
    log,
    matmul,
    minimum,
    negation,
    sqrt,
    total,
    where,
)
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.clock import log1p, z_coth_z

_MOST_SQUARED = 128  # of q. A higher power needs a logarithm anyway, and its factors may overflow


@dataclasses.dataclass(frozen=True)
class Ball:
    """The ball |xi|^2 < q log(1 / clock), on which the path is also stopped at a rate.

    The methods take x = s / h.
    """

    noisy: int  # the size of layer 0
    deeper: tuple[int, ...] = ()  # and of the others
    p: float = 1.0
    kappa: float = 0.5
    alpha: float = 0.5  # 1/2 or 1/4
    beta: float = 0.5  # of the rate that grows as r^2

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

    def clock(self, x: Any) -> Any:
        """T, which rises from 0 to 1."""
        if not self.beta:
            return x
        power = x * (2 * self.beta)
        return power / (self.narrowing(x) - power) * (1 / math.expm1(2 * self.beta))

    def when(self, clock: Scalar) -> Scalar:
        """The inverse of `clock`."""
        if not self.beta:
            return clock
        return log1p(clock * math.expm1(2 * self.beta)) * (0.5 / self.beta)

    def narrowing(self, x: Any) -> Any:
        """n^2: the reference process's variance over that of the paths that have not stopped."""
        return x * self.beta + z_coth_z(x * self.beta, self.beta) if self.beta else 1.0

    def radial_rates(self, x: Any) -> tuple[Any, Any]:
        """What multiplies r^2 and |N' xi|^2 in s lambda. With one layer the two are the same."""
        pulled = (self.narrowing(x) - 1) / 2 if self.deeper else 0.0
        return x * self.beta - pulled, pulled

    def radial_hazard(self, x: Any) -> Any:
        """The mean of those two parts."""
        plain, pulled = self.radial_rates(x)
        return plain * self.dimension + pulled * self.homogeneous_dimension

    @property
    def mean_duration(self) -> float:
        """Of a proposal that is not cut short, in units of h, if no drift changes its rate."""
        x = (np.arange(1000) + 0.5) / 1000
        survives = scipy.special.chdtr(self.dimension + 2, -self.q * np.log(self.clock(x)))
        hazard = self.kappa * x**self.alpha + self.radial_hazard(1.0) * x
        return float(np.mean(survives * np.exp(-hazard)))


def tuned(
    ball: Ball,
    *,
    has_cubic_term: bool,
    has_few_waves: bool,
    is_curved: bool,
    is_separable: bool,
    follows: bool,
    is_confined: bool,
) -> Ball:
    """Any positive p and kappa, and any beta >= 0, are exact. These are near the fewest attempts.

    A larger p makes the ball longer and wider. A whole 2q needs no logarithm in rho.
    """
    if has_cubic_term:  # it needs a killing rate that grows faster as s falls
        return dataclasses.replace(ball, p=0.5, kappa=2.5, alpha=0.25, beta=0.0)
    size = (ball.dimension + ball.homogeneous_dimension) // 2
    p, kappa, beta = (
        size / 2 + (1.0 if size > 2 else 0.5),
        0.08,
        3.5 / (size + 1 + len(ball.deeper)),
    )
    if has_few_waves:  # the same steps from a shorter box
        p, beta = p + 1, beta * 0.65
    if follows:
        beta = 1.6 / (size + 2)
    if is_curved:
        p, kappa, beta = round(1.5 * math.sqrt(size)) / 2, 0.15, min(4 / size, 0.7)
    if is_curved and not is_separable:  # its bound grows as a high power of the ball's width
        p = 0.75 if size < 4 else 1.0
    if is_confined:
        p, beta = max(size // 2, 1) / 2, beta / 2
    return dataclasses.replace(ball, p=p, kappa=kappa, beta=beta)


class Tempo(NamedTuple):
    """What an attempt fixes before it sees a variate."""

    scale: Any  # h
    killing: Any  # kappa', a rate in units of 1 / h
    tilt: Any  # theta: how much of the radial rate the proposal copies


class Variates(NamedTuple):
    normals: Any  # (d,)
    ball_clock: Any  # Exp(1)
    kill_clock: Any  # Exp(1)
    wall_coin: Any  # uniform
    accept_coin: Any  # uniform


class Proposal(NamedTuple):
    tempo: Tempo
    s: Any
    xi: Any
    is_end: Any
    is_wall: Any
    rho: Any  # exp(-(R^2 - r^2) / 2), inside the ball

    @property
    def x(self) -> Scalar:
        return self.s / self.tempo.scale


def hazard(ball: Ball, tempo: Tempo, x: Scalar) -> Scalar:
    """s times the rate of killing."""
    root = sqrt(x) if ball.alpha == 0.5 else sqrt(sqrt(x))
    return root * (ball.kappa * ball.alpha + tempo.killing * root)


def rates(ball: Ball, proposal: Proposal, pull_squared: Scalar) -> tuple[Scalar, Scalar]:
    """s lambda, which G leaves in the interior, and s lambda~, which the proposal has there."""
    x, rho, tempo = proposal.x, proposal.rho, proposal.tempo
    even = hazard(ball, tempo, x) * (1 - rho) + ball.p * ball.narrowing(x) * rho
    plain, pulled = ball.radial_rates(x)
    tilted = plain * total(proposal.xi * proposal.xi) + pulled * pull_squared
    tilted = tilted - ball.radial_hazard(x) * (1 - rho)
    return even + tilted, even + tempo.tilt * tilted


def propose(
    ball: Ball, inlet: np.ndarray, tempo: Tempo, tau: Scalar, variates: Variates
) -> Proposal:
    """The stop for the time left tau. `inlet` is N, how noise enters xi."""
    normals, kappa, wait = variates.normals, ball.kappa, variates.kill_clock
    length = total(normals * normals)
    level = length + 2 * variates.ball_clock
    at_ball = ball.when(exp(level * (-1 / ball.q)))  # times are in units of h
    root = 2 * wait / (kappa + sqrt(kappa**2 + tempo.killing * wait * (2 / ball.alpha)))
    at_kill = root ** (1 / ball.alpha)
    stop = tempo.scale * minimum(at_ball, at_kill)
    is_end, is_killed, s = tau <= stop, at_kill < at_ball, minimum(stop, tau)
    x = s / tempo.scale
    # The coin falls in one of d shares for the radius, or of Q for N's columns, or in the rest.
    coin = variates.wall_coin * where(is_killed, hazard(ball, tempo, x), ball.q)
    shares = where(is_killed, tempo.tilt * ball.radial_hazard(x), ball.homogeneous_dimension)
    is_moved = (coin < shares) & negation(is_end)
    if ball.deeper:
        share = where(is_killed, tempo.tilt * ball.radial_rates(x)[1], 1.0)
        is_pulled = is_moved & (coin < share * ball.homogeneous_dimension)
        xi = normals * sqrt(where(is_moved & negation(is_pulled), level / length, 1.0))
        xi = xi + _along_a_column(inlet, coin, share, is_pulled, variates)
    else:
        xi = normals * sqrt(where(is_moved, level / length, 1.0))
    half, clock = where(is_moved, level, length) / 2, ball.clock(x)
    if ball.q <= _MOST_SQUARED:
        rho = exp(half) * (sqrt(clock) ** ball.q if ball.q % 1 else clock ** (ball.q / 2))
    else:
        rho = exp(half + log(clock) * (ball.q / 2))
    return Proposal(tempo, s, xi, is_end, is_moved & negation(is_killed), rho)


def _along_a_column(
    inlet: np.ndarray, coin: Scalar, share: Scalar, is_pulled: Scalar, variates: Variates
) -> Any:
    """For a density |N' xi|^2, pick a column of N, and lengthen xi along it."""
    columns = list(inlet.T)
    column, passed = columns[0], 0.0
    for before, after in zip(columns, columns[1:], strict=False):
        passed = passed + total(before * before)
        column = where(coin < passed * share, column, after)
    direction = as_array(column) * (1 / sqrt(total(column * column)))
    along = matmul(direction, variates.normals)
    lengthened = where(along < 0, -1.0, 1.0) * sqrt(along * along + 2 * variates.ball_clock)
    return direction * where(is_pulled, lengthened - along, 0.0)
