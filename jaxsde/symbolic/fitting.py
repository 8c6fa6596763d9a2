"""The polynomial pieces through a table, from arrays in NumPy or JAX.

n knots make n + 1 cells, the outer two without end. A piece is a polynomial in the distance from
its cell's origin: the knot on its left, or the first knot. Coefficients have an axis of cells and
an axis of powers for each variable in turn.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy


def check_knots(name: str, knots: np.ndarray) -> None:
    """Refuse knots that do not rise. A NaN passes: it may stand for a number not yet known."""
    for index in np.flatnonzero(knots[1:] <= knots[:-1])[:1]:
        first, second = knots[index : index + 2]
        fault = "is repeated. Keep one" if first == second else f"is followed by {second:g}. Sort"
        raise ValueError(
            f"The knots of {name} must rise strictly, but {first:g} at index {index} {fault}"
            f"{' value for each knot' if first == second else ' them, and the values with them'}."
        )


def fit(numpy: Any, degree: int, values: Any, *knots: Any) -> Any:
    """Straight lines with level ends for degree 1, and the natural cubic spline for degree 3."""
    pieces = values.reshape([len(axis) for axis in knots])
    for axis in knots:
        if numpy is np:
            check_knots("interp" if degree == 1 else "a spline", axis)
        widths = numpy.where(axis[1:] > axis[:-1], axis[1:] - axis[:-1], np.nan)[:, None]
        rows = pieces.reshape(len(axis), -1)
        powers = (_lines if degree == 1 else _cubics)(numpy, widths, rows)
        stacked = numpy.stack([numpy.concatenate(power).T for power in powers], axis=-1)
        pieces = stacked.reshape(*pieces.shape[1:], len(axis) + 1, degree + 1)
    return pieces


def _lines(numpy: Any, widths: Any, rows: Any) -> Sequence[Any]:
    level = numpy.zeros_like(rows[:1])
    return (rows[:1], rows), (level, (rows[1:] - rows[:-1]) / widths, level)


def _cubics(numpy: Any, widths: Any, rows: Any) -> Sequence[Any]:
    """The second derivative is zero at both ends, so the tangents there continue it smoothly."""
    secants, zero = (rows[1:] - rows[:-1]) / widths, numpy.zeros_like(rows[:1])
    bends = numpy.concatenate([zero, _inner_bends(numpy, widths[:, 0], secants), zero])
    slopes = secants - widths * (2 * bends[:-1] + bends[1:]) / 6
    last_slope = secants[-1:] + widths[-1:] * bends[-2:-1] / 6
    return (
        (rows[:1], rows),
        (slopes[:1], slopes, last_slope),
        (zero, bends / 2),
        (zero, (bends[1:] - bends[:-1]) / (6 * widths), zero),
    )


def _inner_bends(numpy: Any, widths: Any, secants: Any) -> Any:
    """The second derivatives that make the slopes meet. The system is diagonally dominant."""
    diagonal, sides = 2 * (widths[:-1] + widths[1:]), 6 * (secants[1:] - secants[:-1])
    if len(diagonal) <= 1:
        return sides / diagonal[:, None]
    beside, zero = widths[1:-1], numpy.zeros_like(widths[:1])
    early, late = numpy.concatenate([beside, zero]), numpy.concatenate([zero, beside])
    if numpy is np:
        return scipy.linalg.solve_banded((1, 1), [late, diagonal, early], sides, check_finite=False)

    def eliminate(before: Any, row: Any) -> Any:
        left, middle, right, side = row
        pivot = middle - left * before[0]
        return ((right / pivot, (side - left * before[1]) / pivot),) * 2

    def substitute(after: Any, row: Any) -> Any:
        return (row[1] - row[0] * after,) * 2

    nothing = numpy.zeros_like(sides[0])
    _, rows = jax.lax.scan(eliminate, (zero[0], nothing), (late, diagonal, early, sides))
    return jax.lax.scan(substitute, nothing, rows, reverse=True)[1]


def origins(numpy: Any, knots: Any) -> Any:
    return numpy.concatenate([knots[:1], knots])
