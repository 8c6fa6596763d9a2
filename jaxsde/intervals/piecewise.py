"""Enclosures of piecewise polynomials, at a cost that does not depend on the knots in the box."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxsde.intervals.extremes import extremes
from jaxsde.intervals.rules import TINY, Range, Rule, only_if
from jaxsde.symbolic.arrays import every, maximum, minimum, where
from jaxsde.symbolic.graph import Scalar
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.symbolic.tables import derived, lookup, search, size_of


def _allowance(variables: int) -> float:
    """Relative to a piece's bounds. The terms of a cubic may sum to 27 times those."""
    return 2.0**-47 * 32**variables


def _cell_bounds(numpy: Any, form: Any, side: int, coefficients: Any, *knots: Any) -> Any:
    """A polynomial lies between its Bernstein coefficients. An outer cell counts as its edge."""
    degree, orders = form
    terms = coefficients.reshape([n for axis in knots for n in (len(axis) + 1, degree + 1)])
    for axis, order in zip(knots, orders, strict=True):
        widths = numpy.pad(axis[1:] - axis[:-1], 1).reshape(-1, *[1] * (terms.ndim - 2))
        top = degree - order
        scaled = [
            terms[:, p + order] * float(math.perm(p + order, order)) * widths**p
            for p in range(top + 1)
        ]
        bernstein = [
            sum(scaled[p] * (math.comb(j, p) / math.comb(top, p)) for p in range(j + 1))
            for j in range(top + 1)
        ]
        terms = numpy.moveaxis(numpy.stack(bernstein, axis=-1), 0, -2)
    within = tuple(range(1, terms.ndim, 2))
    rounding = _allowance(len(knots)) * abs(terms).max(within) + TINY
    return side * ((side * terms).max(within) + rounding)


def cells_of(piecewise: Piecewise, box: Sequence[Range]) -> list[Range]:
    return [
        Range(search(axis, side.lower), search(axis, side.upper))
        for axis, side in zip(piecewise.knots, box, strict=True)
    ]


def _over_cells(piecewise: Piecewise, box: Sequence[Range]) -> Range:
    """Bounds on the part of the box that is inside the table, or on the nearest edge."""
    form, shape = (piecewise.degree, piecewise.orders), piecewise.cells
    tables = (piecewise.coefficients, *piecewise.knots)
    ends = (derived(_cell_bounds, (form, side), math.prod(shape), *tables) for side in (-1, 1))
    return extremes(next(ends), next(ends), shape, cells_of(piecewise, box))


def _terms(rules: Mapping[str, Rule], piecewise: Piecewise, box: Sequence[Range]) -> list[Range]:
    """Their sum holds on the whole box: beyond its table a spline is linear in each variable."""
    axes = [i for i, order in enumerate(piecewise.orders) if not order and piecewise.degree > 1]
    terms = []
    for count in range(len(axes) + 1):
        for chosen in itertools.combinations(axes, count):
            slope = _over_cells(functools.reduce(Piecewise.along, chosen, piecewise), box)
            beyond = [_overshoot(piecewise.knots[axis], box[axis]) for axis in chosen]
            terms.append(functools.reduce(rules["mul"], beyond, slope))
    return terms


def _overshoot(knots: Any, side: Range) -> Range:
    """Holds x - clip(x). The rounding of these ends is within that of the product they enter."""
    first, last = lookup(knots, 0.0), lookup(knots, size_of(knots) - 1.0)
    return Range(*(end - minimum(maximum(end, first), last) for end in side))


def enclose_piecewise(rules: Mapping[str, Rule], piecewise: Piecewise, *box: Range) -> Range:
    """Whole cells give bounds that suit a wide box, and the mean value theorem a narrow one."""
    excess = [order - piecewise.degree for order in piecewise.orders]
    if max(excess) > 0:
        cells = zip(cells_of(piecewise, box), excess, strict=True)
        return only_if(
            every([x.upper <= x.lower for x, over in cells if over > 0]), Range(0.0, 0.0)
        )
    terms = _terms(rules, piecewise, box)
    wide = functools.reduce(rules["add"], terms)
    if max(excess) == 0:
        return wide
    middle = [side.lower * 0.5 + side.upper * 0.5 for side in box]
    value = piecewise.expand(*middle)
    error = _allowance(len(box)) * sum(term.magnitude for term in terms)
    for axis, (side, x) in enumerate(zip(box, middle, strict=True)):
        slope = functools.reduce(rules["add"], _terms(rules, piecewise.along(axis), box))
        error = error + slope.magnitude * maximum(side.upper - x, x - side.lower)
    error = error * (1 + 2.0**-48)
    lower, upper = value - error, value + error
    return Range(
        where(lower > wide.lower, lower, wide.lower), where(upper < wide.upper, upper, wide.upper)
    )


def is_smooth(piecewise: Piecewise, box: Sequence[Range], needed: Sequence[int | None]) -> Scalar:
    """Whether so many derivatives are continuous in each variable. None asks nothing of one."""
    parts = zip(cells_of(piecewise, box), piecewise.orders, needed, strict=True)
    return every([
        cells.upper <= cells.lower
        for cells, order, more in parts
        if more is not None and order + more >= piecewise.degree
    ])  # fmt: skip
