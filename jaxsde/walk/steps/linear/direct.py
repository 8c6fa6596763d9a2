"""Draw a linear model with matrix products, without a scalar graph or a walk."""

import concurrent.futures
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.arguments import check_output_size, is_traced
from jaxsde.method import Outcome, Request
from jaxsde.runtime.devices import aligned_zeros
from jaxsde.runtime.pool import item_keys, words
from jaxsde.status import Status
from jaxsde.walk.failure.gradients import not_differentiable
from jaxsde.walk.steps.linear.mapping import batched_in_float64
from jaxsde.walk.steps.linear.paths import LinearModel, along_legs, find_linear_model, normals
from jaxsde.walk.steps.linear.tables import Table, table_in_trace, table_on_host

_FEW, _USUAL_CHUNK, _LARGEST_CHUNK = 8, 2**16, 2**22  # draws; numbers; numbers
_PRODUCT_WIDTH = 256  # a large matrix must meet this many draws to repay its reading

_UNRESOLVED = (
    "The drift's fast and slow modes share coordinates, and their rates differ by so much that "
    "rounding its matrix changes the answer. Write the model in coordinates that keep them apart."
)


def draw_linear(request: Request) -> Outcome | None:
    """The draws, if the model is linear as the user wrote it and does not read the time."""
    found = find_linear_model(request.model)
    if found is None:
        return None
    model, numbers = found
    if not model.is_uncoupled:
        distinct = (
            len(request.ts) if is_traced((request.t0, request.ts)) else len(_distinct(request))
        )
        check_output_size(
            2 * distinct * len(request.x0) ** 2,
            "A linear model keeps two matrices for each distinct gap in ts: ask for fewer.",
        )
    return (_in_trace if request.traced or is_traced(numbers) else _from_host)(request, *found)


def _distinct(request: Request) -> np.ndarray:
    return np.unique(np.diff(request.ts, prepend=request.t0))


class _Chunk(NamedTuple):
    values: Any  # (draws, legs, d), in the user's precision
    finished: Any  # how many legs each draw ended at a finite state


@functools.partial(jax.jit, static_argnames=("width", "dtype"))
def _chunk(table: Table, x0: Any, key: Any, first: Any, one: Any, width: int, dtype: Any) -> _Chunk:
    keys = item_keys(key, words(first), lax.iota(jnp.int32, width))
    values = along_legs(*table, x0, lambda leg: normals(keys, leg, len(x0), one))
    is_good = jnp.isfinite(values).all(1) & table.laws.is_resolved[table.rows][:, None]
    legs = lax.broadcasted_iota(jnp.int32, is_good.shape, 0)
    finished = jnp.where(is_good, np.int32(len(values)), legs).min(0)
    return _Chunk(values.transpose(2, 0, 1).astype(dtype), finished)


def _width(request: Request, model: LinearModel) -> int:
    """Draws per chunk. It takes two values per problem, so a new count seldom compiles."""
    numbers = len(request.ts) * len(request.x0)
    wanted = max(_USUAL_CHUNK // numbers, 1 if model.is_uncoupled else _PRODUCT_WIDTH)
    most = max(min(wanted, _LARGEST_CHUNK // numbers), 1)
    return min(most, _FEW) if request.count <= 2 * _FEW else most


def _report(request: Request, chunk: _Chunk, is_resolved: Any, numpy: Any) -> Outcome:
    values, finished = chunk
    legs = len(request.ts)
    is_resolved = is_resolved[finished.clip(0, legs - 1)]
    cause = numpy.where(is_resolved, int(Status.NOT_FINITE), int(Status.PRECISION))
    status = numpy.where(finished == legs, 0, cause).astype(np.int32)
    last = values[numpy.arange(len(values)), finished - 1].astype(np.float64)
    return Outcome(
        values,
        status,
        work=numpy.minimum(finished + 1, legs).astype(np.int32),
        stop_times=numpy.append(request.t0, request.ts)[finished],
        stop_states=numpy.where(finished[:, None] == 0, request.x0[None], last),
    )


def _in_trace(request: Request, model: LinearModel, numbers: Any) -> Outcome:
    numpy: Any = jnp if is_traced((request.t0, request.ts)) else np
    lengths = numpy.diff(numpy.append(request.t0, request.ts))
    in_order = numpy.all(lengths >= 0) & numpy.isfinite(lengths.sum())
    lengths = numpy.where(in_order, lengths, 0.0)
    legs: Any = (numbers, lengths, None)
    if not is_traced(legs):  # found once, now, and not in every run of the user's program
        (legs,) = _in_threads(lambda _: table_on_host(model, numbers, lengths), [None], 1)
    elif numpy is np:
        legs = (numbers, *np.unique(lengths, return_inverse=True))
    first, key = jnp.asarray(request.first).astype(jnp.int64), jax.random.key_data(request.key)
    inputs = jax.tree.map(_held, (legs, request.x0, key, first))
    chunks = -(-request.count // _width(request, model))
    chunk, is_resolved = _all_chunks(inputs, model, request.count, chunks, request.dtype)
    outcome = _report(request, chunk, is_resolved, jnp)
    status = jnp.where(in_order, outcome.status, np.int32(Status.BAD_TIMES))
    return dataclasses.replace(outcome, status=status)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _all_chunks(inputs: Any, model: LinearModel, count: int, chunks: int, dtype: Any) -> Any:
    width = -(-count // chunks)

    def draw(legs: Any, x0: Any, key: Any, first: Any) -> tuple[_Chunk, jax.Array]:
        table = legs if isinstance(legs, Table) else table_in_trace(model, *legs)
        one = lax.optimization_barrier(jnp.float64(1))
        parts = lax.map(
            lambda offset: _chunk(table, x0, key, first + offset, one, width, dtype),
            np.arange(chunks) * width,
        )
        whole = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], parts)
        return whole, table.laws.is_resolved[table.rows]

    return batched_in_float64(draw)(*inputs)


def _held(value: Any) -> Any:
    is_real = is_traced(value) and jnp.issubdtype(value.dtype, jnp.floating)
    return not_differentiable(value) if is_real else value


def _from_host(request: Request, model: LinearModel, numbers: Any) -> Outcome:
    count, legs, size = request.count, len(request.ts), len(request.x0)
    lengths = np.diff(request.ts, prepend=request.t0)
    devices = tuple(request.devices or jax.device_put(0).devices())
    key, width = np.asarray(jax.random.key_data(request.key)), _width(request, model)

    def prepare(_: None) -> tuple[Table, list[Any]]:
        table = table_on_host(model, numbers, lengths)
        return table, [jax.device_put((table, request.x0, key), device) for device in devices]

    ((table, inputs),) = _in_threads(prepare, [None], 1)
    whole = Outcome(
        values=aligned_zeros((count, legs, size), request.dtype),
        status=aligned_zeros((count,), np.int32),
        work=np.full(count, legs, np.int32),
        stop_times=np.zeros(count),  # pages that are never written take no memory
        stop_states=np.zeros((count, size)),
    )

    def run(offset: int) -> int:
        first, used = np.int64(request.first + offset), min(width, count - offset)
        given = inputs[offset // width % len(devices)]
        chunk = _chunk(*given, first, np.float64(1), width, request.dtype)
        chunk = _Chunk(*(np.asarray(part)[:used] for part in chunk))
        whole.values[offset : offset + used] = chunk.values
        if chunk.finished.min() < legs:
            part = _report(request, chunk, table.laws.is_resolved[table.rows], np)
            for name in ("status", "work", "stop_times", "stop_states"):
                getattr(whole, name)[offset : offset + used] = getattr(part, name)
        return used

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for ended in _in_threads(run, range(0, count, width), max(cores or 1, len(devices))):
        request.advance(ended)
    return dataclasses.replace(whole, note="" if table.laws.is_resolved.all() else _UNRESOLVED)


def _in_threads(
    function: Callable[[Any], Any], items: Iterable[Any], threads: int
) -> Iterator[Any]:
    """Other threads see no trace or mesh of the user's, and leave this one free to hear Ctrl-C."""

    def in_float64(item: Any) -> Any:
        with jax.enable_x64(True):
            return function(item)

    executor = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        yield from executor.map(in_float64, items)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
