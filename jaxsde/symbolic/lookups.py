"""JAX's indexing, `searchsorted` and `interp` on a fixed table, at a cost that ignores its size."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsde.symbolic import arrays
from jaxsde.symbolic.fitting import check_knots
from jaxsde.symbolic.graph import Graph, Scalar, apply, is_node, joint_mask
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.symbolic.tables import lookup, search, table_of

_MOST_BRANCHES = 8  # a smaller table is cheaper as a chain of selects


def is_table_for(x: np.ndarray, starts: Sequence[Scalar]) -> bool:
    places = math.prod(size for size, start in zip(x.shape, starts, strict=True) if is_node(start))
    return places > _MOST_BRANCHES and not joint_mask(x.flat)


def block(
    x: np.ndarray, sizes: Sequence[int], starts: Sequence[Scalar], fill: Scalar, is_logical: bool
) -> np.ndarray:
    """Each entry of the block is looked up in a table of what it could be."""
    lasts = [size - wanted for size, wanted in zip(x.shape, sizes, strict=True)]
    index: Scalar = 0.0
    fits, spans = True, []
    for start, last in zip(starts, lasts, strict=True):
        clamped = arrays.minimum(arrays.maximum(start, 0.0), float(last))
        fits = apply("and", fits, apply("and", start > -0.5, start < last + 0.5))
        spans.append((0, last + 1) if is_node(start) else (int(clamped), 1))
        if is_node(start):
            index = index * (last + 1) + clamped
    graph = next(filter(is_node, starts)).graph
    result = arrays.zeros(tuple(sizes))
    for offsets in np.ndindex(*sizes):
        places = (slice(at + i, at + i + n) for (at, n), i in zip(spans, offsets, strict=True))
        entries = x[tuple(places)].ravel()
        entry = _entry(graph, arrays.where(entries, 1.0, 0.0) if is_logical else entries, index)
        entry = entry if fill is None else arrays.where(fits, entry, float(fill))
        result[offsets] = entry > 0.5 if is_logical else entry
    return result


def _entry(graph: Graph, entries: np.ndarray, index: Scalar) -> Scalar:
    if np.all(entries == entries[0]):  # so that a table of matrices keeps its zeros
        return entries[0]
    return lookup(table_of(graph, entries), index)


def _graph_of(x: np.ndarray, *tables: np.ndarray) -> Graph:
    if any(table.ndim != 1 or not table.size or joint_mask(table) for table in tables):
        raise NotImplementedError
    if not joint_mask(x.flat):  # another row of a mapped call is what varies
        raise NotImplementedError
    return next(filter(is_node, x.flat)).graph


def searchsorted(side: str, knots: np.ndarray, x: np.ndarray) -> Any:
    table = table_of(_graph_of(x, knots), knots)
    return arrays.each(lambda value: search(table, value, side), x)


def interpolate(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> Any:
    """With kinks at the knots. JAX's own search for the right piece would look like jumps."""
    with np.errstate(all="ignore"):
        widths = np.diff(knots)
    if any(not is_node(w) and w < 0 for w in widths) and not any(map(is_node, knots)):
        check_knots("interp", knots.astype(np.float64))  # JAX's values would be nonsense
    if not widths.size or any(not is_node(w) and not 0 < w < math.inf for w in widths):
        raise NotImplementedError
    if not joint_mask([*knots, *heights]):
        graph = _graph_of(x, knots, heights)
        operation = Piecewise(1, table_of(graph, heights), (table_of(graph, knots),), (0,))
        return arrays.each(functools.partial(apply, operation), x)
    # A table that moves is written as a sum of ramps.
    ramps = arrays.minimum(arrays.maximum(x[..., None], knots[:-1]), knots[1:]) - knots[:-1]
    rising = arrays.where(arrays.elementwise("lt")(0.0, widths), widths, math.nan)
    slopes = arrays.divide(np.diff(heights), rising)
    return (heights[:1] + arrays.matmul(ramps.reshape(-1, len(widths)), slopes)).reshape(x.shape)
