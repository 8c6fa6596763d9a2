"""Reading and searching tables at run time, in NumPy or JAX. Indices are held as floats."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_BUCKETS = 4  # per knot


class Stored(NamedTuple):
    """A table inside a longer vector. Slicing it out would copy it at every step."""

    memory: Any
    start: Any
    size: int


def numpy_for(*values: Any) -> Any:
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np


def whole_table(table: Any) -> Any:
    if isinstance(table, Stored):
        return table.memory[table.start : table.start + table.size]
    return table


def _reader(numpy: Any, table: Any) -> tuple[Callable[[Any], Any], int]:
    memory, start, size = table if isinstance(table, Stored) else (table, 0, len(table))
    memory, start = numpy.asarray(memory), numpy.asarray(start).astype(np.int32)
    if numpy is np:
        return lambda index: memory[start + index], size
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return lambda index: memory.at[start + index].get(**options), size


def _whole(numpy: Any, index: Any, size: int) -> Any:
    """An index that is safe to read, even for a NaN."""
    return numpy.where(index > 0, numpy.minimum(index, size - 1.0), 0.0).astype(np.int32)


def _lookup(numpy: Any, table: Any, index: Any) -> Any:
    """The entry at an index, rounded down and clamped."""
    read, size = _reader(numpy, table)
    return numpy.where(numpy.isnan(index), np.nan, read(_whole(numpy, index, size)))


def guided_size(knots: int) -> int:
    return (1 + 2 * _BUCKETS) * knots + 3


def knots_in(size: int) -> int:
    return (size - 3) // (1 + 2 * _BUCKETS)


def guided(numpy: Any, knots: Any) -> Any:
    """The knots, then where a search may start and end in each of many equal buckets.

    Even knots then need one bisection, however many they are. Unsorted ones share one bucket.
    """
    count = _BUCKETS * len(knots)
    scale = count / (knots[-1] - knots[0])
    is_sorted = numpy.all(knots[:-1] <= knots[1:]) & (scale < np.inf)
    scale = numpy.where(is_sorted, scale, 0.0)
    buckets = _whole(numpy, (knots - knots[0]) * scale, count)
    places = np.arange(count, dtype=np.int32)
    # A bucket to spare on each side covers any difference in rounding.
    least = numpy.searchsorted(buckets, places - 1, side="left").astype(np.float64)
    most = numpy.searchsorted(buckets, places + 1, side="right").astype(np.float64)
    levels = numpy.floor(numpy.log2((most - least).max() + 0.5)) + 1
    header = numpy.stack([knots[0], scale, levels])
    return numpy.concatenate([knots, numpy.maximum(least - 1, 0.0), most, header])


def _search(numpy: Any, is_right: bool, table: Any, x: Any) -> Any:
    """How many knots of a `guided` table lie below x, or at x too if `is_right`.

    It is JAX's bisection. So it agrees with JAX, and never falls as x rises, in any table.
    """
    read, size = _reader(numpy, table)
    count = knots_in(size)
    first, scale, levels = (read(np.int32(size - back)) for back in (3, 2, 1))
    bucket = count + _whole(numpy, (x - first) * scale, _BUCKETS * count)

    def halve(_: Any, ends: Any) -> Any:
        low, high = ends
        middle = (low + high) >> 1
        is_beyond = read(middle) <= x if is_right else read(middle) < x
        return numpy.where(is_beyond, middle, low), numpy.where(is_beyond, high, middle)

    ends = tuple(read(bucket + skip).astype(np.int32) for skip in (0, _BUCKETS * count))
    levels = levels.max().astype(np.int32)
    if numpy is np:
        for level in range(levels):
            ends = halve(level, ends)
    else:
        ends = jax.lax.fori_loop(np.int32(0), levels, halve, ends)
    return numpy.where(numpy.isnan(x), np.nan, ends[1].astype(np.float64))


def operations(numpy: Any) -> dict[str, Callable[..., Any]]:
    return {
        "lookup": functools.partial(_lookup, numpy),
        "search_left": functools.partial(_search, numpy, False),
        "search_right": functools.partial(_search, numpy, True),
    }


def collect(*entries: Any) -> Any:
    """A table from its entries."""
    return numpy_for(*entries).array(entries, np.float64)
