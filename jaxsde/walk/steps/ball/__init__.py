"""The ball: a Gaussian proposal in a small region of space-time, corrected by rejection."""

import math

import numpy as np

from jaxsde.runtime.variates import Needs
from jaxsde.symbolic.arrays import where
from jaxsde.symbolic.graph import Scalar, apply
from jaxsde.walk.steps import Here, Move, Trial
from jaxsde.walk.steps.ball.bounds import account, bound_weight
from jaxsde.walk.steps.ball.chart import Chart
from jaxsde.walk.steps.ball.coefficients import Coefficients
from jaxsde.walk.steps.ball.frame import health
from jaxsde.walk.steps.ball.kernel import Ball, Proposal, Tempo, Variates, propose, tuned
from jaxsde.walk.steps.ball.region import Region, peak
from jaxsde.walk.steps.ball.weight import densities, narrowed
from jaxsde.walk.structure.model import Model


class BallStep:
    """One model's balls. The options affect only the cost.

    `order` is that of the centre, in place of the one that suits the drift. From `follows_from`
    coordinates on, a factor that follows the drift saves more attempts than it adds to each. From
    `separates_from` on, separable noise has a bound of its own. A ball that `is_confined` by the
    goal is narrower. No weight is below `floor`, which a gradient needs.
    """

    def __init__(
        self,
        model: Model,
        order: int | None = None,
        follows_from: int = 5,
        separates_from: int = 2,
        floor: float = 0.0,
        is_confined: bool = False,
    ) -> None:
        self.model, self.floor = model, floor
        self.coefficients = coefficients = Coefficients(model, separates_from)
        noisy, *deeper = map(len, coefficients.layers)
        self.order = int(min(order or coefficients.best_order, coefficients.highest_order))
        can_follow = not (deeper or coefficients.is_curved) and (coefficients.jacobian != 0).any()
        self.follows = bool(can_follow and noisy >= follows_from)
        self.ball = tuned(
            Ball(noisy, tuple(deeper)),
            has_cubic_term=coefficients.has_cubic_term,
            has_few_waves=coefficients.has_few_waves,
            is_curved=coefficients.is_curved,
            is_separable=bool(coefficients.separation),
            follows=self.follows,
            is_confined=is_confined,
        )
        self.needs = Needs(normals=model.dimension, exponentials=2, uniforms=2)

    def open(self, here: Here) -> "Balls":
        return Balls(self, here)


class Balls:
    """The balls around one point: an `Opening`."""

    def __init__(self, step: BallStep, here: Here) -> None:
        self.ball, self.floor, self.position = step.ball, step.floor, here.position
        self.chart = chart = Chart(step.coefficients, here, step.order, step.follows)
        self.health = health(chart.drift, chart.covariance, chart.frame)
        self.reach = chart.frame.lengths.copy()
        self.reach[step.coefficients.quiet] = 0.0
        squared_radius = peak(self.ball, 0) ** 2
        travel = abs(chart.velocity) + chart.bend * (squared_radius / 2)
        self.excursion = math.sqrt(squared_radius) * self.reach, travel

    def trial(self, scale: Scalar, tau: Scalar) -> Trial:
        region = Region(self.ball, self.chart, scale, tau)
        bound = bound_weight(region, account(region, self.floor), self.floor)
        return Trial(region.box, bound.valid, bound.wanted, bound)

    def move(self, trial: Trial, tau: Scalar, variates: np.ndarray) -> Move:
        bound, proposal = trial.bound, self.propose(trial.bound.tempo, tau, variates)
        w = self.weight(proposal)
        in_range = (w >= 0) & (w <= bound.ceiling)
        is_accepted = _named(variates).accept_coin * bound.ceiling < w
        return Move(proposal.s, self.target(proposal), proposal.is_end, in_range, is_accepted)

    def propose(self, tempo: Tempo, tau: Scalar, variates: np.ndarray) -> Proposal:
        return propose(self.ball, self.chart.frame.inlet, tempo, tau, _named(variates))

    def target(self, proposal: Proposal) -> np.ndarray:
        return self.chart.point(proposal.s, narrowed(self.ball, proposal))

    def weight(self, proposal: Proposal) -> Scalar:
        return where(
            proposal.is_end, 1.0, apply("div", *densities(self.ball, self.chart, proposal))
        )

    def density(self, proposal: Proposal) -> Scalar:
        """Of the step's law, up to a factor that is a function of the proposal alone."""
        return where(proposal.is_end, 1.0, densities(self.ball, self.chart, proposal)[0])


def _named(variates: np.ndarray) -> Variates:
    return Variates(variates[:-4], *variates[-4:])
