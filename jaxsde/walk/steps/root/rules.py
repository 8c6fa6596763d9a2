"""Gauss's rules for sums over k >= 1, and where each is right to rounding.

The rule of m terms makes sum weight / (node + s) agree with sum 1 / (k^2 + s) to order s^(2m - 1).
"""

import functools
import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np


class Reach(NamedTuple):
    """With W + 2H at least `mass` and g at most `tilt`, this many terms are enough."""

    terms: int
    mass: float
    tilt: float


# The tests certify each line: it moves the distribution function of U by less than 2^-53.
REACHES = (
    Reach(12, 4.0, 1.0),
    Reach(10, 6.5, 1.0),
    Reach(8, 11.0, 0.25),
    Reach(7, 18.0, 0.1),
    Reach(6, 38.0, 0.04),
    Reach(5, 160.0, 0.008),
    Reach(4, 2000.0, 0.001),
)
WIDEST = REACHES[0]


@functools.cache
def gauss_rule(terms: int, halves: bool = False) -> list[tuple[float, float]]:
    """Its (node, weight) pairs, from Lambert's continued fraction in whole numbers.

    With z = pi^2 s the sum is (pi^2 / 2) / (3 + z / (5 + z / (7 + ...))). With `halves`, k runs
    over 1/2, 3/2, ..., and the fraction starts at 1.
    """
    odds = range(3 - 2 * halves, 4 * terms + 3 - 2 * halves, 2)
    top, bottom = [0], [1]  # polynomials in z, by rising powers
    for odd in reversed(odds):
        pairs = itertools.zip_longest(bottom, [0, *top], fillvalue=0)
        top, bottom = bottom, [odd * a + b for a, b in pairs]
    slope = [power * whole for power, whole in enumerate(bottom)][1:]
    links = np.diag([(a * b) ** -0.5 for a, b in itertools.pairwise(odds)], -1)
    rule = []
    for guess in -(np.linalg.eigvalsh(links)[terms:] ** -2):  # of the fraction's Jacobi matrix
        root = Fraction(guess)
        for _ in range(3):  # Newton's method, without rounding in the polynomials
            root = Fraction(float(root))
            root -= _at(bottom, root) / _at(slope, root)
        rule.append((float(-root) / math.pi**2, float(_at(top, root) / _at(slope, root)) / 2))
    return sorted(rule)


def _at(rising: list[int], x: Fraction) -> Fraction:
    degree, (top, bottom) = len(rising) - 1, x.as_integer_ratio()
    terms = (whole * top**k * bottom ** (degree - k) for k, whole in enumerate(rising))
    return Fraction(sum(terms), bottom**degree)
