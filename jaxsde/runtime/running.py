"""Run a task's items: from the host, inside a JAX transformation, or step by step."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime import host, lanes
from jaxsde.runtime.job import Inputs, Job
from jaxsde.runtime.pool import open_pool, words


class Task(NamedTuple):
    """Items `first` to `first + items` of a job."""

    job: Job
    numbers: Sequence[Any]  # float64 vectors which, end to end, are the programs' parameters
    key: Any  # two uint32 words
    stages: Any  # (stages, columns)
    first: Any
    items: int
    extra: Any = ()  # a pytree of arrays, for the interludes

    def inputs(self, numpy: Any = np) -> Inputs:
        return self.job.prepare(numpy.concatenate(self.numbers), self.key, self.stages, self.extra)


def in_trace(task: Task) -> jax.Array:
    """Every item's records, (items, stages, width). They are NaN for stages not reached."""
    job, count, inputs = task.job, task.items, task.inputs(jnp)
    width = min(count, host.lane_count(job, count, jax.default_backend()))
    pool = open_pool(job, inputs, words(task.first), count, width, count)
    if "traced" not in job.compiled:
        job.compiled["traced"] = jax.jit(lambda *both: lanes.advance(job, *both).records)
    return job.compiled["traced"](inputs, pool).reshape(count, *job.record_shape(len(task.stages)))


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
    first, inputs = int(task.first), task.inputs()
    run = host.HostRun(
        task.job, inputs, first, task.items, consume, report, stop_at_failure, devices
    )
    return run()


def step_by_step(
    task: Task, offset: int, count: int, log: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Blocks of every round's reports, (rounds, count, width), for up to FEW_LANES items."""
    return host.follow(task.job, task.inputs(), int(task.first) + offset, count, log)
