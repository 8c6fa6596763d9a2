"""Reading and searching tables at run time, in NumPy or JAX. Indices are held as floats."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Stored(NamedTuple):
    """A table inside a longer vector. Slicing it out would copy it at every step."""

    memory: Any
    start: Any
    size: int


def numpy_for(*values: Any) -> Any:
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np


def _reader(numpy: Any, table: Any) -> tuple[Callable[[Any], Any], int]:
    memory, start, size = table if isinstance(table, Stored) else (table, 0, len(table))
    memory, start = numpy.asarray(memory), numpy.asarray(start).astype(np.int32)
    if numpy is np:
        return lambda index: memory[start + index], size
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return lambda index: memory.at[start + index].get(**options), size


def _lookup(numpy: Any, table: Any, index: Any) -> Any:
    """The entry at an index, rounded down and clamped."""
    read, size = _reader(numpy, table)
    place = numpy.where(index > 0, numpy.minimum(index, size - 1.0), 0.0).astype(np.int32)
    return numpy.where(numpy.isnan(index), np.nan, read(place))


def _search(numpy: Any, is_right: bool, table: Any, x: Any) -> Any:
    """How many knots lie below x, or at x too if `is_right`.

    It is JAX's bisection. So it agrees with JAX, and never falls as x rises, in any table.
    """
    read, size = _reader(numpy, table)
    low, high = (numpy.full(np.shape(x), end, np.int32) for end in (0, size))
    for _ in range(size.bit_length()):
        middle = (low + high) >> 1
        is_beyond = read(middle) <= x if is_right else read(middle) < x
        low, high = numpy.where(is_beyond, middle, low), numpy.where(is_beyond, high, middle)
    return numpy.where(numpy.isnan(x), np.nan, high.astype(np.float64))


def operations(numpy: Any) -> dict[str, Callable[..., Any]]:
    return {
        "lookup": functools.partial(_lookup, numpy),
        "search_left": functools.partial(_search, numpy, False),
        "search_right": functools.partial(_search, numpy, True),
    }


def collect(*entries: Any) -> Any:
    """A table from its entries."""
    return numpy_for(*entries).array(entries, np.float64)
