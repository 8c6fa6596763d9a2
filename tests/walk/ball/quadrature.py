"""Gauss quadrature of the proposal's stopping law, written from its densities."""

from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from jaxsde.walk.steps.ball.kernel import Tempo
from tests.walk.ball.probe import Points, narrowing, squared_radius


class Rule(NamedTuple):
    points: Points
    is_end: np.ndarray
    mass: np.ndarray
    occupation: np.ndarray  # of G, at the same nodes


def _gauss(count):
    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def _sphere(dimension, turns):
    if dimension == 1:
        return np.array([[1.0], [-1.0]]), np.ones(2)
    angle = 2 * np.pi * (np.arange(turns) + 0.5) / turns
    circle, arcs = np.stack([np.cos(angle), np.sin(angle)], 1), np.full(turns, 2 * np.pi / turns)
    if dimension == 2:
        return circle, arcs
    heights, weights = roots_legendre(turns // 2)
    rings = [np.column_stack([np.sqrt(1 - c * c) * circle, np.full(turns, c)]) for c in heights]
    return np.vstack(rings), np.outer(weights, arcs).ravel()


def proposal_rule(ball, inlet, h, tau, killing=2.5, tilt=1.0, *, times=70, radii=40, turns=20):
    """Nodes and masses inside the ball, on its wall and at the end, for tau < h."""
    d, (v, dv), (share, dshare) = ball.dimension, _gauss(times), _gauss(radii)
    ways, areas = _sphere(d, turns)
    pull, alpha = np.sum((ways @ inlet) ** 2, axis=1), ball.alpha  # |N' xi|^2 / r^2
    smoothing = 4 / alpha  # of the powers of s at the tip
    s = tau * v[:, None, None] ** smoothing
    ds = smoothing * s * (dv / v)[:, None, None]
    share, dshare = share[:, None], dshare[:, None]

    def piece(s, share, density):
        """The axes are time, radius and direction."""
        x = s / h
        reach = np.sqrt(squared_radius(ball, x))
        r, survives = (
            reach * share,
            -ball.kappa * x**alpha - killing * x ** (2 * alpha) / (2 * alpha),
        )
        gaussian = np.exp(survives - r**2 / 2) / (2 * np.pi) ** (d / 2)
        mass = gaussian * r ** (d - 1) * reach * density(r, np.exp((r**2 - reach**2) / 2)) * areas
        s, r, mass = np.broadcast_arrays(s, r, mass)
        return s.ravel(), (r[..., None] * ways).reshape(-1, d), mass.ravel()

    def interior(r, rho):
        x, squared = s / h, narrowing(ball, s / h)
        even = (ball.kappa * alpha * x**alpha + killing * x ** (2 * alpha)) * (1 - rho)
        pulled = (squared - 1) / 2 * (pull * r**2 - ball.homogeneous_dimension * (1 - rho))
        plain = (ball.beta * x - (squared - 1) / 2) * (r**2 - d * (1 - rho))
        return (even + ball.p * squared * rho + tilt * (pulled + plain)) / s * ds * dshare

    pieces = [
        piece(s, share, interior),
        piece(s, 1.0, lambda r, rho: narrowing(ball, s / h) * pull * ds / (2 * s)),
        piece(tau, share, lambda r, rho: (1 - rho) * dshare),
    ]
    kind = np.repeat(np.arange(3), [len(part[0]) for part in pieces])
    occupation = np.zeros(len(kind))
    occupation[kind == 0] = piece(s, share, lambda r, rho: (1 - rho) * ds * dshare)[2]
    s, xi, mass = map(np.concatenate, zip(*pieces, strict=True))
    tempo = Tempo(*np.reshape([h, killing, tilt], (3, 1, 1)))
    return Rule(Points(tempo, s[None], xi[None], kind[None] == 1), kind == 2, mass, occupation)
