"""Gauss quadrature of the proposal's stopping law, written from its densities."""

from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from tests.walk.ball.probe import Points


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


def proposal_rule(ball, inlet, h, tau, *, times=70, radii=40, turns=20):
    """Nodes and masses inside the ball, on its wall and at the end, for tau < h."""
    d, (v, dv), (share, dshare) = ball.dimension, _gauss(times), _gauss(radii)
    ways, areas = _sphere(d, turns)
    smoothing = 4 / ball.alpha  # of the powers of s at the tip
    s, ds = tau * v[:, None] ** smoothing, smoothing * tau * (v ** (smoothing - 1) * dv)[:, None]

    def piece(s, share, density, areas=areas):
        reach = np.sqrt(ball.q * np.log(h / s))
        r = reach * share
        gaussian = np.exp(-ball.kappa * (s / h) ** ball.alpha - r**2 / 2) / (2 * np.pi) ** (d / 2)
        mass = gaussian * r ** (d - 1) * reach * density(np.exp((r**2 - reach**2) / 2))
        s, r, mass = (x.ravel() for x in np.broadcast_arrays(s, r, mass))
        return np.repeat(s, len(ways)), np.kron(r[:, None], ways), np.kron(mass, areas)

    def interior(rho):
        killing = ball.kappa * ball.alpha * (s / h) ** ball.alpha
        return (killing * (1 - rho) + ball.p * rho) / s * ds * dshare

    pieces = [
        piece(s, share, interior),
        piece(s, 1.0, lambda rho: ds / (2 * s), areas * np.sum((ways @ inlet) ** 2, axis=1)),
        piece(tau, share, lambda rho: (1 - rho) * dshare),
    ]
    kind = np.repeat(np.arange(3), [len(part[0]) for part in pieces])
    occupation = np.zeros(len(kind))
    occupation[kind == 0] = piece(s, share, lambda rho: (1 - rho) * ds * dshare)[2]
    s, xi, mass = map(np.concatenate, zip(*pieces, strict=True))
    points = Points(np.full((1, 1), h), s[None], xi[None], kind[None] == 1)
    return Rule(points, kind == 2, mass, occupation)
