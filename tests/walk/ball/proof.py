"""The bound of docs/proofs/ball.md, copied into NumPy. It shares only the enclosures."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from jaxsde.symbolic.arrays import as_array, zeros
from jaxsde.walk.steps.ball.shapes import shapes


class Sizes(NamedTuple):
    g: Any
    eta: Any
    n2: Any
    e0: Any
    e1: Any
    f0: Any
    f1: Any
    lowest: Any
    highest: Any
    least_trace: Any
    most_trace: Any


def _norm(middle, radius=0.0):
    return np.linalg.norm(np.ravel(abs(middle) + radius))


def _whiten(tensor, matrices):
    for matrix in matrices:
        tensor = np.tensordot(tensor, matrix, (0, 1))  # each turn moves the first axis last
    return tensor


def measure(probe, states):
    """The `Sizes` of each case."""
    model, size, box = probe.model, probe.dimension, probe.trial.box
    gradient = model.gradient if model.is_curved else zeros((size,) * 3)
    hessian = model.hessian if model.is_curved else zeros((size,) * 4)
    rates = map(model.time_derivative, (model.drift, model.covariance, gradient))
    tensors = [model.drift_jacobian, hessian, *rates]
    ends = [as_array([list(box(x)) for x in t.flat]).T.reshape(2, *t.shape) for t in tensors]
    centre = [model.drift, model.covariance, gradient]
    centre = [model.at(probe.time, probe.position, tensor) for tensor in centre]
    values = probe.evaluate([probe.trial.duration, probe.pace, *centre, *ends], states)
    return [_measure(*case) for case in zip(*values, strict=True)]


def _measure(duration, pace, drift, covariance, gradient, *ends):
    factor = np.linalg.cholesky(covariance)
    out, into = np.linalg.inv(factor), factor.T

    def whitened(pair, *matrices):
        sizes = [abs(matrix) for matrix in matrices]
        return np.array([_whiten(pair[0], matrices), _whiten(pair[1], sizes)])

    def along(pair, vector):
        return np.array([pair[0] @ vector, pair[1] @ abs(vector)])

    jacobian, hessian, drift_rate, rate, gradient_rate = (
        np.array([upper + lower, upper - lower]) / 2 for lower, upper in ends
    )
    slope = _whiten(gradient, [out, out, into])
    gamma = (slope + np.einsum("ikj->ijk", slope) - np.einsum("jki->ijk", slope)) / 2
    velocity = drift - factor @ np.einsum("ijj->i", gamma) / 2
    heading = out @ velocity
    square = np.einsum("ink,jnl->ijkl", gamma, gamma)
    from_chart = np.einsum("ijn,nkl->ijkl", slope, gamma) - square - square.swapaxes(2, 3)
    hessian, rate = whitened(hessian, out, out, into, into), pace * whitened(rate, out, out)
    e1 = _norm(*along(hessian, heading) + pace * whitened(gradient_rate, out, out, into))
    trace, trace_radius = np.einsum("nii->n", jacobian)
    return Sizes(
        _norm(gamma),
        _norm(*hessian),
        _norm(hessian[0] + from_chart, hessian[1]) / 2,
        _norm(rate[0] + slope @ heading, rate[1]) + duration * e1 * _norm(heading),
        e1,
        _norm(*whitened(along(jacobian, velocity) + pace * drift_rate, out)),
        _norm(*whitened(jacobian, out, into)),
        *_eigenvalues(*whitened(jacobian, out, into)),
        trace - trace_radius,
        trace + trace_radius,
    )


def _eigenvalues(middle, radius):
    middle, radius, size = (middle + middle.T) / 2, (radius + radius.T) / 2, len(middle)
    centres = np.diag(middle)
    discs = np.sum(abs(middle) + radius, axis=1) - abs(centres)
    spread = math.sqrt(1 - 1 / size) * _norm(middle - centres.mean() * np.eye(size))
    spread += radius.sum(axis=1).max()
    lowest = max(min(centres - discs), centres.mean() - spread)
    return lowest, min(max(centres + discs), centres.mean() + spread)


def majorants(sizes, radius):
    """Es and Er, each with its first two derivatives, at the radius."""
    r = Polynomial([radius, 1])
    zb, shrink = r + sizes.g * r**2 / 2, 1 - sizes.g * radius
    undo = Polynomial([1, sizes.g / shrink, (sizes.g / shrink) ** 2]) / shrink
    tops = (sizes.e0 + sizes.e1 * zb, sizes.n2 * r**2 + sizes.eta * (zb**2 - r**2) / 2)
    return [np.pad((top * undo**2).coef, (0, 2))[:3] * [1, 1, 2] for top in tops]


def conclude(ball, sizes, trial, tau):
    """The load, the step scale h and the ceiling M."""
    g, d, root = sizes.g, ball.dimension, math.sqrt(ball.dimension)
    duration, widest = min(trial, tau), min(trial / math.e, tau)
    radius = math.sqrt(ball.q * widest * math.log(trial / widest))
    zb, undo = radius + g * radius**2 / 2, 1 / (1 - g * radius)
    es, er = majorants(sizes, radius)
    excess = duration * es + er
    a4, aw = er[0] / (2 * radius**2), es[0] / 2
    a2 = (root * er[1] + g * undo * er[0] / 2) / radius + sizes.f1 * (undo * zb / radius - 1)
    a1 = root * es[1] + undo * sizes.f0 + g * undo * es[0] / 2
    residue = sizes.f0 * duration + sizes.f1 * zb + g * excess[0] / 2
    a0 = d * excess[2] / 2 + root * g * undo * (undo * residue + excess[1] / 2)
    c4, cw, c2, c1, c0 = shapes(ball)
    shared = c4 * a4 + cw * aw + c2 * a2 + c1 * a1 * math.sqrt(trial)
    below = shared + c2 * max(-sizes.lowest, 0) + c0 * max(a0 + sizes.most_trace, 0)
    above = shared + c2 * max(sizes.highest, 0) + c0 * max(a0 - sizes.least_trace, 0)
    load = max(below, above / 2)
    h = trial / max(1, trial * load)
    return load, h, 1 + max(h * above, excess[0], 0.01)
