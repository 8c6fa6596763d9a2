"""Run a task's items: from the host, inside a JAX transformation, or step by step."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime import host, lanes
from jaxsde.runtime.devices import aligned_zeros
from jaxsde.runtime.groups import in_chunks
from jaxsde.runtime.lowering import lowered_in_float64
from jaxsde.runtime.pool import open_pool, words
from jaxsde.runtime.task import Arrays, Task
from jaxsde.symbolic.precision import float64

__all__ = ["Task", "from_host", "in_trace", "step_by_step"]

_ABREAST = 64  # items, of groups that cannot share a pool and so wait for each other


def from_host(
    task: Task,
    consume: Callable[[int, np.ndarray], None],
    report: Callable[[int], Any] = lambda ended: None,
    stop_at_failure: bool = False,
    devices: Sequence[Any] = (),
) -> np.ndarray:
    """Hand the records to `consume(offset, records)` in chunks, and say which items ended.

    All of them end, unless the run stops at a failure. `report` hears how many more have ended.
    """
    options = report, stop_at_failure, devices
    if task.fits_one_pool:
        job, inputs, first = task.bound()
        return host.HostRun(job, inputs, int(first), task.total, consume, *options)()
    records = np.full((task.items, task.total // task.items, *task.record_shape), np.nan)
    has_ended = np.zeros(records.shape[:2], bool)
    for group in range(records.shape[1]):
        keep = functools.partial(_write, records[:, group])
        has_ended[:, group] = from_host(task.member(group), keep, *options)
        if not has_ended[:, group].all():
            break
    consume(0, records.reshape(task.total, *task.record_shape))
    return has_ended.ravel()


def _write(target: np.ndarray, offset: int, records: np.ndarray) -> None:
    target[offset : offset + len(records)] = records


def step_by_step(
    task: Task, offset: int, count: int, log: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Blocks of every round's reports, (rounds, count, width), for up to FEW_LANES items."""
    job, inputs, first = task.bound()
    return host.follow(job, inputs, int(first) + offset, count, log)


def in_trace(task: Task) -> jax.Array:
    """Every item's records, (items, rows, width). They are NaN for stages not reached.

    Under `vmap` the batch axis becomes groups, so one pool runs the whole batch.
    """
    name = ("traced", task.items, task.groups, task.own_extra)
    if name not in task.job.compiled:
        task.job.compiled[name] = _batchable(task.holding(Arrays(*[None] * len(Arrays._fields))))
    # `first` travels as words, since an outer jit without x64 would narrow a 64-bit integer.
    return task.job.compiled[name](task.arrays._replace(first=words(task.first)))


def _batchable(blank: Task) -> Callable[[Arrays], jax.Array]:
    def filled(arrays: Arrays) -> Task:
        high, low = (arrays.first[..., word].astype(np.int64) for word in (0, 1))
        return blank.holding(arrays._replace(first=high << 32 | low))

    def together(size: int, batched: list[Arrays], arrays: Arrays) -> tuple[Any, bool]:
        with float64():
            # Outside jit the rule sees numbers, so it can use every core and hear Ctrl-C.
            if is_plain := not _is_traced((arrays, jax.device_put(0))):
                arrays = jax.tree.map(np.asarray, arrays._replace(extra=()))._replace(
                    extra=arrays.extra
                )
            return _run_batch(filled(arrays), size, batched[0], is_plain), True

    def alone(arrays: Arrays) -> jax.Array:
        return lowered_in_float64(lambda arrays: _to_the_end(filled(arrays)), arrays)

    run = jax.custom_batching.custom_vmap(jax.jit(alone))
    run.def_vmap(together)
    return run


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _to_the_end(task: Task) -> jax.Array:
    count = task.total
    if not task.fits_one_pool:
        members = jax.vmap(lambda group: _to_the_end(task.member(group)))
        records = in_chunks(members, count // task.items, max(_ABREAST // task.items, 1))
        return records.swapaxes(0, 1).reshape(count, *task.record_shape)
    job, inputs, first = task.bound(jnp)
    width = host.lane_count(job, count, jax.default_backend())
    if count < lanes.FEW_LANES or not job.step.is_interpreted:  # odd widths compile slowly there
        width = min(count, width)
    pool = open_pool(job, inputs, words(first), count, width, count)
    return lanes.advance(job, inputs, pool).records.reshape(count, *task.record_shape)


def _run_batch(batch: Task, size: int, is_batched: Arrays, is_plain: bool) -> Any:
    """The records of `size` tasks, (size, items, rows, width), from one with all their groups."""
    inner, shape = batch.groups or 1, batch.record_shape
    if not size:
        return jnp.zeros((0, batch.total, *shape), np.float64)

    def merged(value: Any, has_batch: bool, has_groups: bool) -> Any:
        if not (has_batch or has_groups):
            return value
        value = value if has_batch else value[None]
        value = value if has_groups else value[:, None]
        broadcast = np.broadcast_to if isinstance(value, np.ndarray) else jnp.broadcast_to
        rest = value.shape[2:]
        return broadcast(value, (size, inner, *rest)).reshape(size * inner, *rest)

    def one_member(value: Any, has_batch: bool) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(value.shape[has_batch:], value.dtype)

    is_own = batch.holding(jax.tree.map(one_member, batch.arrays, is_batched)).is_own
    own_extra = jax.tree.leaves(jax.tree.map(max, is_batched.extra, is_own.extra))
    task = batch.holding(jax.tree.map(merged, batch.arrays, is_batched, is_own))
    task = task._replace(groups=size * inner, own_extra=tuple(own_extra))
    if not is_plain or not task.fits_one_pool:
        records = in_trace(task).reshape(task.items, size, inner, *shape)
        return records.swapaxes(0, 1).reshape(size, batch.total, *shape)
    whole = aligned_zeros((size, task.items, inner, *shape), np.float64)

    def consume(offset: int, records: np.ndarray) -> None:
        number, group = np.divmod(offset + np.arange(len(records)), size * inner)
        whole[group // inner, number, group % inner] = records

    from_host(task, consume)
    return jax.device_put(whole.reshape(size, batch.total, *shape), may_alias=True)
