"""How far the weight can be from 1 on a trial ball, and so how long a step may be.

The symbols are those of the proof in docs/proofs/ball.md.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import outward
from jaxsde.symbolic.arrays import (
    as_array,
    contract,
    is_finite,
    largest,
    log,
    matmul,
    maximum,
    minimum,
    norm,
    smallest,
    sqrt,
    total,
    zeros,
)
from jaxsde.symbolic.graph import Scalar, is_zero
from jaxsde.walk.steps.ball.chart import Chart, mirror, whiten
from jaxsde.walk.steps.ball.kernel import Ball
from jaxsde.walk.steps.ball.shapes import shapes
from jaxsde.walk.structure.model import Model

SAFETY = 1 + 1e-6  # covers rounding in the chart and in the majorants
LEAST_HEADROOM = 0.01  # covers rounding in the weight, which divides by a small s


class Trial(NamedTuple):
    """The ball of scale H, cut at the time left, and a box that holds its image."""

    scale: Any  # H
    duration: Any  # S
    radius: Any  # P
    pace: Any  # the coefficients' time per unit of s, within rounding of 1
    box: Box


class Bound(NamedTuple):
    valid: Any
    load: Any  # any h up to the trial scale with h load <= 1 keeps the weight in [0, ceiling]
    scale: Any  # h
    ceiling: Any  # M


def trial_ball(
    ball: Ball, model: Model, chart: Chart, time: Scalar, pace: Scalar, scale: Scalar, tau: Scalar
) -> Trial:
    duration, widest = minimum(scale, tau), minimum(scale * (1 / math.e), tau)
    radius = sqrt(ball.q * widest * log(scale / widest)) * SAFETY
    width = chart.reach * radius + chart.bend * (radius * radius / 2)
    travel = chart.velocity * (duration * SAFETY)
    lower = chart.position + (minimum(travel, 0.0) - width)
    upper = chart.position + (maximum(travel, 0.0) + width)
    sides = [(y, *outward(*ends)) for y, *ends in zip(model.position, lower, upper, strict=True)]
    box = Box([(model.time, time, time + pace * duration), *sides])
    return Trial(scale, duration, radius, pace, box)


class Blur(NamedTuple):
    """An interval tensor, as midpoint and radius."""

    middle: Any
    radius: Any

    @classmethod
    def over(cls, box: Box, tensor: np.ndarray) -> "Blur":
        blur = cls(zeros(tensor.shape), zeros(tensor.shape))
        for index in map(tuple, np.argwhere(tensor != 0)):
            lower, upper = ends = box(tensor[index])
            blur.middle[index] = lower if ends.is_point else (lower + upper) / 2
            blur.radius[index] = (upper - lower) / 2
        return blur

    def whitened(self, chart: Chart, value_axes: int) -> "Blur":
        sizes = [abs(matrix) for matrix in chart.frame]
        middle = whiten(self.middle, *chart.frame, value_axes)
        return Blur(middle, whiten(self.radius, sizes[0], sizes[1], value_axes))

    def along(self, direction: np.ndarray) -> "Blur":
        """Contract the last axis with a vector."""
        letters = "ijk"[: self.middle.ndim - 1]
        subscripts = f"{letters}z,z->{letters}"
        middle = contract(subscripts, self.middle, direction)
        return Blur(middle, contract(subscripts, self.radius, abs(direction)))

    def plus(self, other: "Blur") -> "Blur":
        return Blur(self.middle + other.middle, self.radius + other.radius)

    @property
    def size(self) -> Scalar:
        """The largest Frobenius norm."""
        return norm(abs(as_array(self.middle)) + self.radius)


class Jet(NamedTuple):
    """A majorant in r = |z| and its first two derivatives, at the ball's radius."""

    value: Any
    slope: Any
    curvature: Any

    def times(self, other: "Jet") -> "Jet":
        f, g = self, other
        second = f.curvature * g.value + 2 * f.slope * g.slope + f.value * g.curvature
        return Jet(f.value * g.value, f.slope * g.value + f.value * g.slope, second)


def bound_weight(ball: Ball, model: Model, chart: Chart, trial: Trial) -> Bound:
    """The step scale h and a ceiling M such that 0 <= w <= M on the ball of scale h."""
    radius, root = trial.radius, math.sqrt(ball.dimension)

    def enclosed(tensor: np.ndarray, value_axes: int) -> Blur:
        return Blur.over(trial.box, tensor).whitened(chart, value_axes)

    def in_time(tensor: np.ndarray, value_axes: int) -> Blur:
        return Blur(
            *(part * trial.pace for part in enclosed(model.time_derivative(tensor), value_axes))
        )

    jacobian = Blur.over(trial.box, model.drift_jacobian)
    trace = Blur(*map(np.trace, jacobian))
    f0 = Blur(*map(as_array, jacobian.along(chart.velocity))).whitened(chart, 1)
    f0 = f0.plus(in_time(model.drift, 1)).size
    jacobian = jacobian.whitened(chart, 1)
    lowest, highest = _eigenvalue_range(jacobian)

    covariance_rate = in_time(model.covariance, 2)
    g = eta = n2 = e1 = f1 = 0.0
    e0 = covariance_rate.size
    if model.is_curved:
        hessian, heading = enclosed(model.hessian, 2), matmul(chart.inverse, chart.velocity)
        g, eta, f1 = norm(chart.gamma), hessian.size, jacobian.size
        n2 = hessian.plus(Blur(_chart_terms(chart), 0.0)).size / 2
        e1 = hessian.along(heading).plus(in_time(model.gradient, 2)).size
        e0 = covariance_rate.plus(Blur(contract("ijk,k->ij", chart.gradient, heading), 0.0)).size
        e0 = e0 + trial.duration * e1 * norm(heading)

    reach = Jet(radius + g * radius**2 / 2, 1 + g * radius, g)  # of z + gamma(z, z) / 2
    undo = 1 / (1 - g * radius)  # of the inverse of J
    undo_twice = Jet(undo**2, 2 * g * undo**3, 6 * g**2 * undo**4)
    plain = Jet(radius**2, 2 * radius, 2.0)
    extra = Jet(*(a - b for a, b in zip(reach.times(reach), plain, strict=True)))
    by_time = Jet(e0 + e1 * reach.value, e1 * reach.slope, e1 * g).times(undo_twice)
    by_space = Jet(*(n2 * a + eta * b / 2 for a, b in zip(plain, extra, strict=True)))
    by_space = by_space.times(undo_twice)
    excess = Jet(*(trial.duration * a + b for a, b in zip(by_time, by_space, strict=True)))

    turn = g * undo
    residue = f0 * trial.duration + f1 * reach.value + g * excess.value / 2
    a4 = by_space.value / (2 * radius**2)
    a2 = (root * by_space.slope + turn * by_space.value / 2) / radius
    a2 = a2 + f1 * (undo * (1 + g * radius / 2) - 1)
    a1 = root * by_time.slope + undo * f0 + turn * by_time.value / 2
    a0 = ball.dimension * excess.curvature / 2 + root * turn * (undo * residue + excess.slope / 2)
    a0 = a0 + trace.radius
    sup = shapes(ball)
    shared = sup.quartic * a4 + sup.spread * by_time.value / 2 + sup.quadratic * a2
    shared = shared + sup.linear * a1 * sqrt(trial.scale)

    def side(eigenvalue: Scalar, divergence: Scalar) -> Scalar:
        signed = sup.quadratic * maximum(eigenvalue, 0.0)
        return (shared + signed + sup.constant * maximum(a0 + divergence, 0.0)) * SAFETY

    below, above = side(-lowest, trace.middle), side(highest, -trace.middle)
    load = maximum(below, above / 2)
    scale = trial.scale if is_zero(load) else minimum(trial.scale, 1 / load)
    headroom = largest([scale * above, excess.value * SAFETY, LEAST_HEADROOM])
    valid = is_finite(load) & (g * radius < 0.9) & (excess.value * SAFETY < 1)
    return Bound(valid & model.is_smooth(trial.box), load, scale, 1 + headroom)


def _chart_terms(chart: Chart) -> np.ndarray:
    """What the chart adds to the Hessian of the covariance."""
    carried = contract("ijn,nkl->ijkl", chart.gradient, chart.gamma)
    square = contract("ink,jnl->ijkl", chart.gamma, chart.gamma)
    return mirror(mirror(carried - square - square.swapaxes(2, 3)), 2)


def _eigenvalue_range(matrix: Blur) -> tuple[Scalar, Scalar]:
    """Bounds on the symmetric part's eigenvalues: Gershgorin's, or those from mean and spread."""
    size = len(matrix.middle)
    middle, radius = ((part + part.T) / 2 for part in matrix)
    centres = np.diag(middle)
    away = abs(middle - np.diag(centres)) + radius
    discs = as_array([total(row) for row in away])
    lowest, highest = smallest(centres - discs), largest(centres + discs)
    if np.count_nonzero(away != 0) == np.count_nonzero(np.diag(away) != 0):
        return lowest, highest  # exact for a diagonal matrix
    mean = total(centres) / size
    spread = math.sqrt(1 - 1 / size) * norm(middle - np.diag([mean] * size))
    spread = spread + largest([total(row) for row in radius])
    return maximum(lowest, mean - spread), minimum(highest, mean + spread)
