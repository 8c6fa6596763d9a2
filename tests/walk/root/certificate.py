"""The bound of docs/proofs/square-root.md on what a Gauss rule does to the law of U.

Every factor is monotone in t, so taking each at the worse end of a cell bounds the integral.
"""

import math

import numpy as np

from jaxsde.walk.steps.root.rules import gauss_rule

MOST_MASS = 2.0**80
MOST_PARTS = 512  # the sampler's limits on W + 2H and on kappa T keep J below this
EDGES = np.concatenate([
    [0.0],
    np.geomspace(2.0**-50, 0.01, 300)[:-1],
    np.geomspace(0.01, 1e4, 700)[:-1],
    np.geomspace(1e4, 2.0**80, 100),
])  # fmt: skip


def squared_norm(terms, halves=False):
    """The integral of the square of the rule's monic orthogonal polynomial."""
    first = 1 if halves else 3
    steps = [math.pi**2 / ((2 * i + first) * (2 * i + first + 2)) for i in range(2 * terms)]
    return math.pi**2 / (2 * first) * math.prod(steps)


def error_bound(terms, t, tilt, halves=False):
    """B(t), which bounds the rule's error in sum 1 / (k^2 + s) at s = g + it, for g <= tilt."""
    nodes = np.array(gauss_rule(terms, halves))[:, :1]
    factors = (tilt**2 + t**2) / (1 + (t / nodes) ** 2)
    return squared_norm(terms, halves) * np.prod(factors, axis=0)


def _all_k(z):
    """The Laplace exponents per unit of H and W, up to constants, at z = pi sqrt(s)."""
    e = np.exp(-2 * z)
    return np.array([z + np.log((1 - e) / z), z * (1 + e) / (1 - e) / 2]).real


def _odd_k(z):
    e = np.exp(-z)
    return np.array([z / 2 + np.log(1 + e), z * (1 - e) / (1 + e) / 4]).real


def decay(terms, t, tilt, parts, halves=False):
    """Per unit of 2^J H and 2^J W, the least rate at which either transform falls, J <= parts."""
    safe = np.maximum(t, 0.01)  # the rates over t^2 fall with t, and closed forms cancel below
    z, z0 = math.pi * np.sqrt(tilt + 1j * safe), np.full(1, math.pi * math.sqrt(tilt))
    nodes, weights = np.array(gauss_rule(terms, halves)).T[:, :, None]
    ratio = (safe / (nodes + tilt)) ** 2
    ruled = [np.log1p(ratio) / 2, nodes / (nodes + tilt) * ratio / (1 + ratio)]
    true = _odd_k(2 * z) - _odd_k(2 * z0) if halves else _all_k(z) - _all_k(z0)
    rate = least = np.minimum(true, (weights * np.array(ruled)).sum(axis=1))
    for j in range(1, parts + 1):
        rate = rate + _odd_k(2.0**j * z) - _odd_k(2.0**j * z0)
        least = np.minimum(least, rate / 2.0**j)
    return least * (t / safe) ** 2


def distance(reach, parts=0, halves=False):
    """A bound on the largest gap between the two distribution functions."""
    terms, mass, tilt = reach
    of_h, of_w = decay(terms, EDGES[:-1], tilt, parts, halves)
    share = np.linspace(0, 1, 33)[:, None]  # of W in W + 2H
    rates = (1 - share) * of_h / 2 + share * of_w
    rate = np.maximum(np.minimum(rates[:-1], rates[1:]), 1e-300)
    weight = (1 - share[1:]) / 2 + share[1:] * (2 * terms + 1)
    worst = np.maximum(mass, 1 / rate)  # the mass n at which n exp(-n rate) is largest
    height = np.minimum(worst * np.exp(-worst * rate), MOST_MASS)
    cells = weight * height * error_bound(terms, EDGES[1:], tilt, halves) * np.diff(EDGES)
    density = (np.exp(-mass * rate) @ np.diff(EDGES)).max() / math.pi
    return (2 * cells.sum(axis=1).max() + 24 * density / EDGES[-1]) / math.pi
