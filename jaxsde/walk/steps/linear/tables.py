"""The transitions of a run's legs, each distinct length found once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.walk.steps.linear.mapping import each_distinct
from jaxsde.walk.steps.linear.paths import LinearModel
from jaxsde.walk.steps.linear.transition import Transition, transition
from jaxsde.walk.structure.linear import System

_MOST_REPEATED = 2**18  # numbers
_MOST_REMEMBERED = 2**28  # bytes


class Table(NamedTuple):
    laws: Transition  # stacked
    rows: Any  # of each leg


class _Found(NamedTuple):
    system: System
    laws: dict[float, Transition]


# The last call's, since a large run is often made in pieces and a large exponential takes seconds.
_remembered: list[_Found] = []

_transition = jax.jit(transition)


def table_on_host(model: LinearModel, numbers: Any, lengths: np.ndarray) -> Table:
    """In NumPy arrays."""
    system = jax.device_get(model.compiled_system(numbers))
    distinct, rows = np.unique(lengths, return_inverse=True)
    known = next((old.laws for old in _remembered[:] if _is_same(old.system, system)), {})
    laws = {
        length: known.get(length) or jax.device_get(_transition(system, length))
        for length in distinct
    }
    is_small = 2 * len(laws) * system.matrix.nbytes <= _MOST_REMEMBERED
    _remembered[:] = [_Found(system, laws)] if is_small else []
    stacked = Transition(*(_stack(parts) for parts in zip(*laws.values(), strict=True)))
    if len(laws) < len(rows) <= _MOST_REPEATED // system.matrix.size:
        # With a row per leg, other times of the same number compile nothing.
        stacked, rows = Transition(*(part[rows] for part in stacked)), np.arange(len(rows))
    return Table(stacked, rows.astype(np.int32))


def _stack(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.stack(parts) if len(parts) > 1 else parts[0][None]


def _is_same(first: System, second: System) -> bool:
    return all(map(np.array_equal, first, second))


def table_in_trace(model: LinearModel, numbers: Any, lengths: jax.Array, rows: Any) -> Table:
    """Leg k has length `lengths[rows[k]]`. If `rows` is None, equal lengths are yet to be found."""
    find = functools.partial(_transition, model.system(numbers))
    if rows is None:
        places = lax.iota(jnp.int32, len(lengths))
        lengths, order = lax.sort_key_val(lengths, places)
        rows = lax.sort_key_val(order, places)[1]
    return Table(each_distinct(find, lengths, lambda law: law), rows)
