"""The functions of time in a ball. On their short ranges, these cost less than general ones."""

import functools
from typing import Any

import numpy as np

from jaxsde.symbolic.arrays import log, where
from jaxsde.symbolic.graph import Scalar


def z_coth_z(z: Any, largest: float) -> Any:
    """To rounding, for z up to `largest`."""
    top, bottom = (_polynomial(rising, z * z) for rising in _convergent(largest))
    return top / bottom


@functools.cache
def _convergent(largest: float) -> tuple[list[Any], list[Any]]:
    """Of 1 + z^2 / (3 + z^2 / (5 + ...)), as two polynomials in z^2.

    Its terms are positive, so the limit lies between any two neighbours.
    """
    square, one = np.polynomial.Polynomial([0.0, 1.0]), np.polynomial.Polynomial([1.0])
    before, now, depth = (one, 0 * one), (one, one), 1
    while True:
        after = [(2 * depth + 1) * a + square * b for a, b in zip(now, before, strict=True)]
        gap = largest ** (2 * depth) / (now[1] * after[1])(largest**2)
        if gap < 2.0**-54:
            return now[0].coef.tolist(), now[1].coef.tolist()
        before, now, depth = now, (after[0], after[1]), depth + 1


def _polynomial(rising: list[float], x: Any) -> Any:
    return functools.reduce(lambda value, coefficient: value * x + coefficient, rising[::-1])


def log1p(value: Scalar) -> Scalar:
    """For a value that is not negative."""
    ratio = value / (2 + value)
    series = ratio * _polynomial([2 / (2 * term + 1) for term in range(5)], ratio * ratio)
    return where(value < 1 / 20, series, log(1 + value))
