"""Draw a linear model with matrix products, without a scalar graph or a walk."""

import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.arguments import is_traced
from jaxsde.method import Outcome, Request
from jaxsde.runtime.devices import aligned_zeros
from jaxsde.runtime.host import cores
from jaxsde.runtime.pool import item_keys, words
from jaxsde.status import Status
from jaxsde.walk.failure.gradients import not_differentiable
from jaxsde.walk.steps.linear.mapping import batched_in_float64
from jaxsde.walk.steps.linear.paths import LinearModel, along_legs, find_linear_model, normals
from jaxsde.walk.steps.linear.tables import Table, read_legs, table_in_trace, table_on_host

_FEW, _USUAL_CHUNK, _LARGEST_CHUNK = 8, 2**16, 2**22  # draws; numbers; numbers
_PRODUCT_WIDTH = 256  # a large matrix must meet this many draws to repay its reading

_NOTES = {
    Status.PRECISION: (
        "The drift's fast and slow modes share coordinates, and their rates differ by so much that "
        "rounding its matrix changes the answer. Use coordinates that keep them apart."
    ),
    Status.STALLED: (
        "A coefficient jumps between that time and the next in ts. A linear model of this size "
        "needs the time of each jump in ts."
    ),
}


def draw_linear(request: Request) -> Outcome | None:
    """The draws, if the model is linear as the user wrote it. Its structure alone decides."""
    found = find_linear_model(request.model, may_switch=True)
    if found is None:
        return None
    return (_in_trace if request.traced or is_traced(found[1]) else _from_host)(request, *found)


class _Chunk(NamedTuple):
    values: Any  # (draws, legs, d), in the user's precision
    finished: Any  # how many legs each draw ended at a finite state


@functools.partial(jax.jit, static_argnames=("width", "dtype"))
def _chunk(table: Table, x0: Any, key: Any, first: Any, one: Any, width: int, dtype: Any) -> _Chunk:
    keys = item_keys(key, words(first), lax.iota(jnp.int32, width))
    values = along_legs(table.laws, table.rows, x0, lambda leg: normals(keys, leg, len(x0), one))
    is_good = jnp.isfinite(values).all(1) & (table.status == 0)[:, None]
    legs = lax.broadcasted_iota(jnp.int32, is_good.shape, 0)
    finished = jnp.where(is_good, np.int32(len(values)), legs).min(0)
    return _Chunk(values.transpose(2, 0, 1).astype(dtype), finished)


def _width(request: Request, model: LinearModel) -> int:
    """Draws per chunk. It takes two values per problem, so a new count seldom compiles."""
    numbers = len(request.ts) * len(request.x0)
    wanted = max(_USUAL_CHUNK // numbers, 1 if model.is_uncoupled else _PRODUCT_WIDTH)
    most = max(min(wanted, _LARGEST_CHUNK // numbers), 1)
    return min(most, _FEW) if request.count <= 2 * _FEW else most


def _report(request: Request, chunk: _Chunk, leg_status: Any, numpy: Any) -> Outcome:
    values, finished = chunk
    causes = numpy.where(leg_status == 0, np.int32(Status.NOT_FINITE), leg_status)
    last = values[numpy.arange(len(values)), finished - 1].astype(np.float64)
    return Outcome(
        values,
        status=numpy.append(causes, np.int32(Status.OK))[finished],
        work=numpy.minimum(finished + 1, len(causes)).astype(np.int32),
        stop_times=numpy.append(request.t0, request.ts)[finished],
        stop_states=numpy.where(finished[:, None] == 0, request.x0[None], last),
    )


def _in_trace(request: Request, model: LinearModel, numbers: Any) -> Outcome:
    known: Any = (numbers, read_legs(request, model))
    if not is_traced(known):  # found once, now, and not in every run of the user's program
        (known,) = _in_threads(lambda both: table_on_host(model, *both), [known], 1)
    first, key = jnp.asarray(request.first).astype(jnp.int64), jax.random.key_data(request.key)
    inputs = jax.tree.map(_held, (known, request.x0, key, first))
    chunks = -(-request.count // _width(request, model))
    whole, leg_status = _all_chunks(inputs, model, request.count, chunks, request.dtype)
    return _report(request, whole, leg_status, jnp)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _all_chunks(inputs: Any, model: LinearModel, count: int, chunks: int, dtype: Any) -> Any:
    width = -(-count // chunks)

    def draw(known: Any, x0: Any, key: Any, first: Any) -> tuple[_Chunk, jax.Array]:
        table = known if isinstance(known, Table) else table_in_trace(model, *known)
        one = lax.optimization_barrier(jnp.float64(1))
        parts = lax.map(
            lambda offset: _chunk(table, x0, key, first + offset, one, width, dtype),
            np.arange(chunks) * width,
        )
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], parts), table.status

    return batched_in_float64(draw)(*inputs)


def _held(value: Any) -> Any:
    is_real = is_traced(value) and jnp.issubdtype(value.dtype, jnp.floating)
    return not_differentiable(value) if is_real else value


def _from_host(request: Request, model: LinearModel, numbers: Any) -> Outcome:
    count, legs, size = request.count, read_legs(request, model), len(request.x0)
    devices = tuple(request.devices or jax.device_put(0).devices())
    key, width = np.asarray(jax.random.key_data(request.key)), _width(request, model)

    def prepare(_: None) -> tuple[Table, list[Any]]:
        table = table_on_host(model, numbers, legs)
        return table, [jax.device_put((table, request.x0, key), device) for device in devices]

    ((table, inputs),) = _in_threads(prepare, [None], 1)
    whole = Outcome(
        values=aligned_zeros((count, len(request.ts), size), request.dtype),
        status=aligned_zeros((count,), np.int32),
        work=np.full(count, len(request.ts), np.int32),
        stop_times=np.zeros(count),  # pages that are never written take no memory
        stop_states=np.zeros((count, size)),
    )

    def run(offset: int) -> int:
        first, used = np.int64(request.first + offset), min(width, count - offset)
        given = inputs[offset // width % len(devices)]
        chunk = _chunk(*given, first, np.float64(1), width, request.dtype)
        chunk = _Chunk(*(np.asarray(part)[:used] for part in chunk))
        whole.values[offset : offset + used] = chunk.values
        if chunk.finished.min() < len(request.ts):
            part = _report(request, chunk, table.status, np)
            for name in ("status", "work", "stop_times", "stop_states"):
                getattr(whole, name)[offset : offset + used] = getattr(part, name)
        return used

    for ended in _in_threads(run, range(0, count, width), max(cores(), len(devices))):
        request.advance(ended)
    cause = next((Status(code) for code in table.status if code), Status.OK)
    return dataclasses.replace(whole, note=_NOTES.get(cause, ""))


def _in_threads(task: Callable[[Any], Any], items: Iterable[Any], threads: int) -> Iterator[Any]:
    """Other threads see no trace or mesh of the user's, and leave this one free to hear Ctrl-C."""

    def in_float64(item: Any) -> Any:
        with jax.enable_x64(True):
            return task(item)

    executor = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        yield from executor.map(in_float64, items)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
