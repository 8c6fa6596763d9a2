"""Gauss quadrature of the Brownian stopping law, written from its densities."""

from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from tests.walk.ball.probe import Points


class Rule(NamedTuple):
    points: Points
    is_end: np.ndarray
    mass: np.ndarray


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


def brownian_rule(ball, h, tau, *, times=70, radii=40, turns=20):
    """Nodes and masses inside the ball, on its wall and at the end, for tau < h."""
    d, (v, dv), (share, dshare) = ball.dimension, _gauss(times), _gauss(radii)
    ways, areas = _sphere(d, turns)
    # s = tau v^8 smooths the powers of s at the tip.
    s, ds = tau * v[:, None] ** 8, 8 * tau * (v**7 * dv)[:, None]

    def piece(s, share, density):
        reach = np.sqrt(ball.q * np.log(h / s))
        r = reach * share
        gaussian = np.exp(-ball.kappa * np.sqrt(s / h) - r**2 / 2) / (2 * np.pi) ** (d / 2)
        mass = gaussian * r ** (d - 1) * reach * density(np.exp((r**2 - reach**2) / 2))
        s, length, mass = (x.ravel() for x in np.broadcast_arrays(s, r * np.sqrt(s), mass))
        return np.repeat(s, len(ways)), np.kron(length[:, None], ways), np.kron(mass, areas)

    def interior(rho):
        return (ball.kappa * (1 - rho) / (2 * np.sqrt(s * h)) + ball.p * rho / s) * ds * dshare

    pieces = [
        piece(s, share, interior),
        piece(s, 1.0, lambda rho: ds / (2 * s)),
        piece(tau, share, lambda rho: (1 - rho) * dshare),
    ]
    kind = np.repeat(np.arange(3), [len(part[0]) for part in pieces])
    s, z, mass = map(np.concatenate, zip(*pieces, strict=True))
    return Rule(Points(np.full((1, 1), h), s[None], z[None], kind[None] == 1), kind == 2, mass)
