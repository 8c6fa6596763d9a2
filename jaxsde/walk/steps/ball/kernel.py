"""The step's kernel: a Brownian proposal on a heat ball, and the weight that corrects it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxsde.symbolic.arrays import (
    contract,
    exp,
    identity,
    inverse,
    matmul,
    minimum,
    negation,
    sqrt,
    total,
    where,
)
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.chart import Chart, mirror, whiten
from jaxsde.walk.structure.model import Local


@dataclasses.dataclass(frozen=True)
class Ball:
    """The heat ball |z|^2 < q s log(h / s), on which the path is also stopped at a rate."""

    dimension: int
    # Any positive pair is exact. This one is near the fewest attempts for d = 2 to 20, and a
    # whole q needs no logarithm in rho.
    p: float = 1.0
    kappa: float = 1.5

    @property
    def q(self) -> float:
        return self.dimension + 2 * self.p


class Variates(NamedTuple):
    normals: Any  # (d,)
    ball_clock: Any  # Exp(1)
    kill_clock: Any  # Exp(1)
    wall_coin: Any  # uniform
    accept_coin: Any  # uniform


class Proposal(NamedTuple):
    s: Any
    z: Any
    is_end: Any
    is_wall: Any
    rho: Any  # exp(-(R^2 - r^2) / 2), inside the ball


def propose(ball: Ball, h: Scalar, tau: Scalar, variates: Variates) -> Proposal:
    """Where and when a Brownian motion stops, for step scale h and time left tau."""
    length = total(variates.normals * variates.normals)
    level = length + 2 * variates.ball_clock
    at_ball = exp(level * (-1 / ball.q))  # times are in units of h
    at_kill = (variates.kill_clock * (1 / ball.kappa)) ** 2
    stop = minimum(at_ball, at_kill)
    is_end = tau <= h * stop
    is_wall = (at_ball <= at_kill) & (variates.wall_coin < ball.dimension / ball.q)
    s = minimum(h * stop, tau)
    is_wall = is_wall & negation(is_end)
    z = variates.normals * sqrt(s * where(is_wall, level / length, 1.0))
    return Proposal(s, z, is_end, is_wall, exp(length / 2) * stop ** (ball.q / 2))


def weight(ball: Ball, chart: Chart, there: Local, h: Scalar, proposal: Proposal) -> Scalar:
    """The density of the diffusion's stopping law against the Brownian one, at the proposal."""
    s, z, rho = proposal.s, proposal.z, proposal.rho
    excess, first_order, zeroth_order = _forward_operator(chart, there, z)
    quadratic = matmul(z, matmul(excess, z))
    # Both are multiplied by s, which may be tiny.
    psi = (quadratic / s - np.trace(excess)) / 2 - matmul(first_order, z)
    psi = psi + zeroth_order * (1 - rho) * s
    brownian = ball.kappa / 2 * (1 - rho) * sqrt(s / h) + ball.p * rho
    change = where(proposal.is_wall, quadratic / total(z * z), psi / brownian)
    return 1 + where(proposal.is_end, 0.0, change)


def _forward_operator(chart: Chart, there: Local, z: np.ndarray) -> tuple[Any, Any, Scalar]:
    """E, v and c in L*G = (I + E) : D^2 G / 2 + v . DG + c G, in the chart's coordinates."""
    covariance = whiten(there.covariance, *chart.frame, 2)
    first = matmul(chart.inverse, there.covariance_divergence - (there.drift - chart.velocity))
    zeroth = there.covariance_double_divergence / 2 - there.drift_divergence
    if chart.gamma is None:
        if np.array_equal(there.covariance, chart.covariance):
            covariance = identity(len(z))
        return covariance - identity(len(z)), first, zeroth
    # A density in y is G / det J, with J = I + gamma z. These terms come from that quotient.
    undo = inverse(identity(len(z)) + contract("ijk,k->ij", chart.gamma, z))
    covariance = mirror(matmul(matmul(undo, covariance), undo.T))
    first = matmul(undo, first)
    turned = contract("ia,ajk->ijk", undo, chart.gamma)
    log_slope = np.trace(turned, axis1=0, axis2=1)
    log_curvature = mirror(contract("ijk,jil->kl", turned, turned))
    ito, carried = contract("ijk,jk->i", turned, covariance), matmul(covariance, log_slope)
    zeroth = zeroth + matmul((carried + ito) / 2 - first, log_slope)
    zeroth = zeroth + contract("kl,kl->", covariance, log_curvature) / 2
    return covariance - identity(len(z)), first - carried - ito / 2, zeroth
