"""The transitions of a run's legs, each distinct one found once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.arguments import check_output_size, is_traced
from jaxsde.method import Request
from jaxsde.status import Status
from jaxsde.walk.steps.linear.mapping import each_distinct
from jaxsde.walk.steps.linear.paths import LinearModel
from jaxsde.walk.steps.linear.transition import Transition, transition
from jaxsde.walk.structure.linear import System

_MOST_REPEATED = 2**18  # numbers
_MOST_REMEMBERED = 2**28  # bytes


class Legs(NamedTuple):
    lengths: Any  # NaN throughout if the times are bad
    clocks: Any  # (2, legs): times just inside each leg's ends
    distinct: Any  # the result of `np.unique` on the lengths, if they alone matter and are known


class Table(NamedTuple):
    laws: Transition  # stacked
    rows: Any  # of each leg
    status: Any  # of each leg


def read_legs(request: Request, model: LinearModel) -> Legs:
    numpy: Any = jnp if is_traced((request.t0, request.ts)) else np
    times = numpy.append(request.t0, request.ts)
    start, end = times[:-1], times[1:]
    lengths = end - start
    # As in the walk, a coefficient may break within a few roundings of a requested time.
    slack = 2.0**-46 * lengths.clip(0, 1), 2.0**-46 + request.time_precision
    head, tail = (numpy.minimum(slack[0] + slack[1] * abs(t), lengths / 4) for t in (start, end))
    in_order = numpy.all(lengths >= 0) & numpy.isfinite(lengths.sum())
    is_known = numpy is np and not model.switches
    distinct = np.unique(lengths, return_inverse=True) if is_known else None
    if not model.is_uncoupled:
        check_output_size(
            2 * len(distinct[0] if distinct else lengths) * len(request.x0) ** 2,
            "A linear model keeps two matrices for each distinct gap in ts: ask for fewer.",
        )
    clocks = numpy.stack([start + head, end - tail])
    return Legs(numpy.where(in_order, lengths, np.nan), clocks, distinct)


def _table(laws: Transition, rows: Any, legs: Legs, jumps: Any, numpy: Any) -> Table:
    status = numpy.where(laws.is_resolved[rows], np.int32(0), np.int32(Status.PRECISION))
    status = numpy.where(jumps & (legs.lengths > 0), np.int32(Status.STALLED), status)
    status = numpy.where(numpy.isnan(legs.lengths), np.int32(Status.BAD_TIMES), status)
    return Table(laws, rows.astype(np.int32), status)


# The last call's, since a large run is often made in pieces and a large exponential takes seconds.
_remembered: list[tuple[System, dict[float, Transition]]] = []

_transition = jax.jit(transition)


def table_on_host(model: LinearModel, numbers: Any, legs: Legs) -> Table:
    """In NumPy arrays."""
    before = after = np.zeros((len(legs.lengths), 1))
    if model.switches:
        before, after = (np.asarray(model.positions(numbers, times)) for times in legs.clocks)
    regimes = np.unique(before, axis=0, return_inverse=True)[1].ravel()
    rows = np.zeros(len(regimes), np.int32)
    found: list[Transition] = []
    memory = []
    for regime in range(regimes.max() + 1):
        (members,) = np.nonzero(regimes == regime)
        system = jax.device_get(model.compiled_system(numbers, legs.clocks[0, members[0]]))
        known = next((laws for old, laws in _remembered[:] if _is_same(old, system)), {})
        lengths, places = np.unique(legs.lengths[members], return_inverse=True)
        rows[members] = len(found) + places
        found += [known.get(h) or jax.device_get(_transition(system, h)) for h in lengths]
        memory.append((system, dict(zip(lengths, found[-len(lengths) :], strict=True))))
    size = system.matrix.size
    _remembered[:] = memory if 32 * size * len(found) <= _MOST_REMEMBERED else []
    if len(rows) * size <= _MOST_REPEATED:
        # With a row per leg, other times of the same number compile nothing.
        found, rows = [found[row] for row in rows], np.arange(len(rows), dtype=np.int32)
    laws = Transition(*map(_stack, zip(*found, strict=True)))
    return _table(laws, rows, legs, (before != after).any(1), np)


def _is_same(first: System, second: System) -> bool:
    return all(map(np.array_equal, first, second))


def _stack(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.stack(parts) if len(parts) > 1 else parts[0][None]


def table_in_trace(model: LinearModel, numbers: Any, legs: Legs) -> Table:
    places = lax.iota(jnp.int32, len(legs.lengths))
    if model.switches:
        before, after = (model.positions(numbers, times) for times in legs.clocks)
        both = (legs.clocks[0], legs.lengths)
        laws = lax.map(lambda leg: _transition(model.system(numbers, leg[0]), leg[1]), both)
        return _table(laws, places, legs, (before != after).any(1), jnp)
    if legs.distinct:
        lengths, rows = legs.distinct
    else:
        lengths, order = lax.sort_key_val(legs.lengths, places)
        rows = lax.sort_key_val(order, places)[1]
    find = functools.partial(_transition, model.system(numbers))
    return _table(each_distinct(find, lengths, lambda law: law), rows, legs, False, jnp)
