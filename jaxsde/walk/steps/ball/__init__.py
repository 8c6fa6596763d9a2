"""The ball: a Brownian proposal in a small region of space-time, corrected by rejection."""

import math

import numpy as np

from jaxsde.runtime.variates import Needs
from jaxsde.status import Status
from jaxsde.symbolic.arrays import cholesky, every, is_finite, sqrt, total, where
from jaxsde.symbolic.graph import Scalar, is_zero
from jaxsde.walk.steps import Here, Move, Trial
from jaxsde.walk.steps.ball.bounds import bound_weight, trial_ball
from jaxsde.walk.steps.ball.chart import Chart
from jaxsde.walk.steps.ball.kernel import Ball, Variates, propose, weight
from jaxsde.walk.structure.model import Model


def health(drift: np.ndarray, covariance: np.ndarray) -> Scalar:
    """The status of a point: whether its coefficients are finite, with noise of full rank."""
    pivots = np.diag(cholesky(covariance))
    # Below this a pivot is rounding error, and whitening would keep no digits.
    full_rank = every([covariance[i, i] * 2.0**-40 < pivot**2 for i, pivot in enumerate(pivots)])
    finite = is_finite(total(abs(drift)) + np.trace(covariance))
    return where(finite, where(full_rank, Status.OK, Status.SINGULAR), Status.NOT_FINITE)


class BallStep:
    """One model's balls."""

    def __init__(self, model: Model) -> None:
        self.model, self.ball = model, Ball(model.dimension)
        self.needs = Needs(normals=model.dimension, exponentials=2, uniforms=2)

    def open(self, here: Here) -> "Balls":
        return Balls(self, here)


class Balls:
    """The balls around one point: an `Opening`."""

    def __init__(self, step: BallStep, here: Here) -> None:
        self.model, self.ball, self.here = step.model, step.ball, here
        self.position = here.position
        self.chart = chart = Chart(step.model, here.time, here.position)
        self.health, self.reach = health(chart.drift, chart.covariance), chart.reach
        squared_radius = self.ball.q / math.e
        travel = abs(chart.velocity) + chart.bend * (squared_radius / 2)
        self.excursion = math.sqrt(squared_radius) * chart.reach, travel

    def trial(self, scale: Scalar, tau: Scalar) -> Trial:
        parts = (self.ball, self.model, self.chart)
        trial = trial_ball(*parts, self.here.time, self.here.pace, scale, tau)
        bound = bound_weight(*parts, trial)
        wanted = math.inf if is_zero(bound.load) else sqrt(scale / bound.load)
        return Trial(trial.box, bound.valid, wanted, bound)

    def move(self, trial: Trial, tau: Scalar, variates: np.ndarray) -> Move:
        here, bound, named = self.here, trial.bound, Variates(variates[:-4], *variates[-4:])
        proposal = propose(self.ball, bound.scale, tau, named)
        target = self.chart.point(proposal.s, proposal.z)
        there = self.model.local(here.time + here.pace * proposal.s, target)
        w = weight(self.ball, self.chart, there, bound.scale, proposal)
        in_range = (w >= 0) & (w <= bound.ceiling)
        is_accepted = named.accept_coin * bound.ceiling < w
        return Move(proposal.s, target, proposal.is_end, in_range, is_accepted)
