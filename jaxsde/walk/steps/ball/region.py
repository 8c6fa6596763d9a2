"""The trial ball, a box that holds its image, and enclosures over that box."""

import functools
import math

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import outward
from jaxsde.symbolic.arrays import each, log, maximum, minimum, sqrt, total, zeros
from jaxsde.symbolic.graph import Scalar, Substitution
from jaxsde.walk.steps.ball.blur import Blur, whiten
from jaxsde.walk.steps.ball.change import Change, Distance
from jaxsde.walk.steps.ball.chart import Chart
from jaxsde.walk.steps.ball.frame import deviation
from jaxsde.walk.steps.ball.kernel import Ball

SAFETY = 1 + 1e-6  # covers rounding in the chart and in the majorants


@functools.cache
def peak(ball: Ball, j: int) -> float:
    """The most of s^(j + 1/2) r / n on the ball with h = 1. Each factor is monotone in s."""
    s = np.geomspace(1e-3, 1, 100_000)
    squares = -ball.q * np.log(ball.clock(s)) / ball.narrowing(s)
    return math.sqrt(np.max(s[1:] ** (2 * j + 1) * squares[:-1]))


class Region:
    """The ball of scale H, cut at the time left."""

    def __init__(self, ball: Ball, chart: Chart, scale: Scalar, tau: Scalar) -> None:
        self.ball, self.chart, self.scale, self.tau = ball, chart, scale, tau
        self.coefficients, here = chart.coefficients, chart.here
        self.is_pulled = bool(ball.deeper and ball.beta)  # lambda has |eta_0|^2 beside r^2
        self.duration = minimum(scale, tau)  # S
        self.radius = self._extent(0)  # P
        model, lengths = self.coefficients.model, chart.frame.lengths
        width = lengths * self.radius + chart.bend * (self.radius * self.radius / 2)
        if chart.shear:
            width = width * chart.shear.swell(self.duration)
        self.wander = zeros(model.dimension)  # the most of |y - c(s)| / s, without noise
        for j, layer in enumerate(self.coefficients.layers[1:], 1):
            width[layer] = lengths[layer] * (deviation(j) * self._extent(j))
            self.wander[layer] = lengths[layer] * (deviation(j) * self._extent(j - 1))
        middle, radius = chart.centre.mean_velocity(self.duration)
        self.heading = Blur(middle, radius + self.wander)
        longest = self.duration * SAFETY
        lower = here.position + (minimum((middle - radius) * longest, 0.0) - width)
        upper = here.position + (maximum((middle + radius) * longest, 0.0) + width)
        sides = [
            (y, *outward(*ends)) for y, *ends in zip(model.position, lower, upper, strict=True)
        ]
        self.box = Box([(model.time, here.time, here.time + here.pace * self.duration), *sides])
        self.width = width

    @functools.cached_property
    def jacobian(self) -> Blur:
        return self.over(self.coefficients.jacobian)

    @functools.cached_property
    def whitened_jacobian(self) -> Blur:
        return self.jacobian.whitened(self.chart.frame.inverse, self.chart.frame.factor, 1)

    def jacobian_change(self) -> tuple[np.ndarray, Scalar]:
        """With one layer: how far <Jac> can be from its value at the start, and its trace at y."""
        model, here, frame = self.coefficients.model, self.chart.here, self.chart.frame
        travel, wait = self.heading.magnitude * self.duration, here.pace * self.duration
        distances = [Distance(a + b, a + b / 2) for a, b in zip(travel, self.width, strict=True)]
        variables = [model.time, *model.position]
        start = Substitution(zip(variables, [here.time, *here.position], strict=True))
        sources = zip(variables, [Distance(wait, wait), *distances], strict=True)
        change, jacobian = Change(self.box, start, sources), self.coefficients.jacobian
        mean = each(lambda entry: change(entry).mean, jacobian)
        trace = total([change(entry).most for entry in np.diag(jacobian)])
        return whiten(mean, abs(frame.inverse), abs(frame.factor), 1), trace

    def _extent(self, j: int) -> Scalar:
        """The most of s^(j + 1/2) r / n. If the time left cuts the ball, it may be less."""
        ball, turn = self.ball, 1 / (2 * j + 1)
        lead = math.log(math.expm1(2 * ball.beta) / (2 * ball.beta)) if ball.beta else 0.0
        s = minimum(self.scale * math.exp(lead - turn), self.tau)
        cut = sqrt(ball.q * s * maximum(lead + log(self.scale / self.tau), turn)) * s**j
        whole = peak(ball, j) * sqrt(self.scale) * self.scale**j
        return minimum(cut, whole) * SAFETY

    def over(self, tensor: np.ndarray) -> Blur:
        return Blur.over(self.box, tensor)

    def in_time(self, tensor: np.ndarray) -> Blur:
        rate = self.over(self.coefficients.model.time_derivative(tensor))
        return Blur(*(part * self.chart.here.pace for part in rate))

    def rate(self, tensor: np.ndarray, coordinates: list[int]) -> Blur:
        """How fast a tensor changes, as time passes and these coordinates follow the heading."""
        slopes = self.over(self.coefficients.derivatives(tensor, coordinates, 1)[1])
        return self.in_time(tensor).plus(slopes.along(self.heading.part(coordinates)))
