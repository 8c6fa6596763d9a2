"""Run a task's items: from the host, inside a JAX transformation, or step by step."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime import host, lanes
from jaxsde.runtime.devices import aligned_zeros
from jaxsde.runtime.pool import open_pool, words
from jaxsde.runtime.task import Task
from jaxsde.symbolic.precision import float64

__all__ = ["Task", "from_host", "in_trace", "step_by_step"]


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
    job, inputs, first = task.bound()
    options = consume, report, stop_at_failure, devices
    return host.HostRun(job, inputs, int(first), task.total, *options)()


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
        task.job.compiled[name] = _batchable(_holding(task, _Arrays(*[None] * 5)))
    # An outer jit without x64 would narrow a 64-bit integer.
    arrays = _arrays(task)._replace(first=words(task.first))
    return task.job.compiled[name](arrays)


class _Arrays(NamedTuple):
    """The part of a task that JAX may trace."""

    numbers: Any
    key: Any
    stages: Any
    first: Any
    extra: Any


_RANKS = _Arrays(numbers=1, key=1, stages=2, first=1, extra=None)  # without an axis for groups


def _arrays(task: Task) -> _Arrays:
    return _Arrays(list(task.numbers), task.key, task.stages, task.first, task.extra)


def _holding(task: Task, arrays: _Arrays) -> Task:
    return task._replace(**arrays._asdict())


def _numbered(task: Task, arrays: _Arrays) -> Task:
    """The task with these arrays, whose `first` is in words."""
    high, low = (arrays.first[..., word].astype(np.int64) for word in (0, 1))
    return _holding(task, arrays._replace(first=high << 32 | low))


def _batchable(blank: Task) -> Callable[[_Arrays], jax.Array]:
    @jax.jit
    def alone(arrays: _Arrays) -> jax.Array:
        task = _numbered(blank, arrays)
        (job, inputs, first), count = task.bound(jnp), task.total
        width = min(count, host.lane_count(job, count, jax.default_backend()))
        pool = open_pool(job, inputs, words(first), count, width, count)
        return lanes.advance(job, inputs, pool).records.reshape(count, *task.record_shape)

    def together(size: int, batched: list[_Arrays], arrays: _Arrays) -> tuple[Any, bool]:
        with float64():
            return _run_batch(blank, size, batched[0], arrays), True

    run = jax.custom_batching.custom_vmap(alone)
    run.def_vmap(together)
    return run


def _run_batch(blank: Task, size: int, batched: _Arrays, arrays: _Arrays) -> Any:
    """The records of `size` tasks, (size, items, rows, width), from one with all their groups."""
    inner, shape = blank.groups or 1, blank.job.record_shape(arrays.stages.shape[-2])
    if not size:
        return jnp.zeros((0, blank.total, *shape), np.float64)
    # Outside jit the rule sees numbers, so it can use every core and hear Ctrl-C.
    leaves = jax.tree.leaves((arrays, jax.device_put(0)))
    numpy: Any = jnp if any(isinstance(x, jax.core.Tracer) for x in leaves) else np

    def merged(value: Any, is_batched: bool, is_own: bool) -> Any:
        if not (is_batched or is_own):
            return value
        value = value if is_batched else value[None]
        value = value if is_own else value[:, None]
        broadcast = np.broadcast_to if isinstance(value, np.ndarray) else jnp.broadcast_to
        rest = value.shape[2:]
        return broadcast(value, (size, inner, *rest)).reshape(size * inner, *rest)

    def by_rank(rank: int, values: Any, flags: Any) -> Any:
        def merge(value: Any, flag: bool) -> Any:
            return merged(numpy.asarray(value), flag, value.ndim - flag > rank)

        return jax.tree.map(merge, values, flags)

    leaves, structure = jax.tree.flatten(arrays.extra)
    flags = list(
        zip(jax.tree.leaves(batched.extra), blank.own_extra or [False] * len(leaves), strict=True)
    )
    extra = structure.unflatten([merged(x, *flag) for x, flag in zip(leaves, flags, strict=True)])
    arrays = _Arrays(*map(by_rank, _RANKS[:-1], arrays, batched), extra)
    task = _numbered(blank._replace(groups=size * inner, own_extra=tuple(map(any, flags))), arrays)
    if numpy is jnp:
        records = in_trace(task).reshape(task.items, size, inner, *shape)
        return records.swapaxes(0, 1).reshape(size, blank.total, *shape)
    whole = aligned_zeros((size, task.items, inner, *shape), np.float64)

    def consume(offset: int, records: np.ndarray) -> None:
        number, group = np.divmod(offset + np.arange(len(records)), size * inner)
        whole[group // inner, number, group % inner] = records

    from_host(task, consume)
    return jax.device_put(whole.reshape(size, blank.total, *shape), may_alias=True)
