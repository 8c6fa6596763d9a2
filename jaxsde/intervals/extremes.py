"""The least and greatest entry in any block of a table, from one lookup each.

Level 0 is the table. Entry j of level k covers the entries from j s to (j + 2) s - 1, where
s = 2^(k-1). So a run whose ends are at most s apart lies within one entry of level k.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsde.intervals.rules import Range
from jaxsde.symbolic.arrays import floor, maximum, minimum
from jaxsde.symbolic.graph import Node, Scalar
from jaxsde.symbolic.tables import constant_table, derived, lookup, size_of


def _strides(count: int) -> list[int]:
    return [1, *(2**k for k in range(max(count - 2, 0).bit_length() + 1))]


def _lengths(count: int) -> list[int]:
    return [-(-count // stride) for stride in _strides(count)]


def _levels(numpy: Any, name: str, shape: tuple[int, ...], table: Any) -> Any:
    table = table.reshape(shape)
    for count in shape:
        levels, blocks = [table], table
        for _ in _strides(count)[1:]:
            levels.append(
                getattr(numpy, name)(blocks, numpy.concatenate([blocks[1:], blocks[-1:]]))
            )
            blocks = levels[-1][::2]
        table = numpy.moveaxis(numpy.concatenate(levels), 0, -1)
    return table


def extremes(lowers: Node, uppers: Node, shape: tuple[int, ...], block: Sequence[Range]) -> Range:
    """Bounds on two tables over a block of whole indices, which must lie within the shape."""
    graph, size = lowers.graph, 1
    place: Scalar = 0.0
    for count, (first, last) in zip(shape, block, strict=True):
        strides, lengths = _strides(count), _lengths(count)
        level = np.append(0, 1 + np.searchsorted(strides[1:], np.arange(1, count)))
        start, stride = (
            lookup(constant_table(graph, np.array(column)[level]), last - first)
            for column in (list(itertools.accumulate(lengths, initial=0)), strides)
        )
        place = place * sum(lengths) + start + floor(first / stride)
        size *= sum(lengths)
    ends = []
    for name, table in (("minimum", lowers), ("maximum", uppers)):
        levels = derived(_levels, (name, shape), size, table)
        levels.non_negative |= table.non_negative
        ends.append(lookup(levels, place))
    return Range(*ends)


def enclose_lookup(table: Range, index: Range) -> Range:
    entries, size = table.lower, size_of(table.lower)
    block = Range(*(floor(minimum(maximum(end, 0.0), size - 1.0)) for end in index))
    return extremes(entries, entries, (size,), [block])
