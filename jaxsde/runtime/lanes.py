"""A pool of lanes that works through numbered items, refilling lanes as their items end.

An item passes through stages and reports a record at the end of each. Its random numbers depend
on the key, its number and its own step count alone, so never on the lane that runs it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.fusion import as_one_function
from jaxsde.runtime.interludes import calls_due, how_many, serve, unserved
from jaxsde.runtime.job import ITEM_OVER, RUNNING, STAGE_OVER, WAITING, Inputs, Interlude, Job
from jaxsde.runtime.pool import Pool, collect, lane_inputs, next_stage, refill, write_log
from jaxsde.runtime.variates import variates

__all__ = ["ITEM_OVER", "RUNNING", "STAGE_OVER", "WAITING", "Inputs", "Interlude", "Job"]

FEW_LANES = 8  # one vector register
_ROUNDS_PER_CALL = 4  # what a call of an interlude counts for in a time slice
_SHIFT, _VARIATES = (
    1000,
    150,
)  # the cost of collecting and refilling, and of variates, in operations


def _with(state: Any, changed: dict[int, jax.Array]) -> list[jax.Array]:
    return [changed.get(i, row) for i, row in enumerate(state)]


def _loop(job: Job, loop: Callable[[], Any]) -> Any:
    """XLA's fast matrix products cannot be part of one function."""
    return loop() if job.step.is_wide or job.report.is_wide else as_one_function(loop)


def _step(job: Job, inputs: Inputs, keys: Any, stage: Any, state: Any) -> dict[int, jax.Array]:
    """The rows that a step changes."""
    random = variates(keys, state[1].astype(jnp.uint32), job.needs, inputs.one)
    return job.stepping(inputs.step, [*state, *stage, *random], inputs.one)


def _steps(
    job: Job, inputs: Inputs, keys: Any, stage: Any, pool: Pool, in_time: Callable[[Any], Any]
) -> tuple[dict[int, jax.Array], jax.Array]:
    """The hot loop. It returns the rows that changed, and the rounds so far.

    It runs until halted lanes have idled away as much as it costs to collect and refill them.
    Whatever the length of an item, that makes the sum of the two costs least.
    """
    busy = how_many(pool.state[0] == RUNNING)
    price = busy.astype(jnp.float32) * np.float32(_SHIFT / (job.step.size + _VARIATES))

    def goes_on(now: Any) -> jax.Array:
        _, done, running, idled = now
        return (running > 0) & (idled.astype(jnp.float32) < price) & in_time(done)

    def step(now: Any) -> Any:
        changed, done, _, idled = now
        changed = _step(job, inputs, keys, stage, _with(pool.state, changed))
        running = how_many(changed[0] == RUNNING)
        return changed, done + 1, running, idled + busy - running

    rows = {i: pool.state[i] for i in job.stepping.changes}
    return lax.while_loop(goes_on, step, (rows, pool.rounds, busy, busy * 0))[:2]


def _serve(
    job: Job, index: int, inputs: Inputs, keys: Any, stage: Any, pool: Pool, calls: Any
) -> Pool:
    served = lax.cond(
        calls > 0,
        lambda: serve(job, index, inputs, keys, stage, pool.state, calls),
        lambda: unserved(job, index, pool.state),
    )
    pool = write_log(job, inputs, pool, served.slots, served.values)
    return pool._replace(state=_with(pool.state, served.changed))


def advance(job: Job, inputs: Inputs, pool: Pool, rounds: Any = None) -> Pool:
    """Step every lane `rounds` times, or until all items have ended.

    A time slice, which has `rounds`, also ends when a rare interlude is due: see `serve_rare`.
    """
    inputs = jax.tree.map(jnp.asarray, inputs)
    # Inside a user's shard_map, what a loop carries must vary over the axes that its inputs do.
    tie = jnp.any(jnp.stack([jnp.any(x != x) for x in jax.tree.leaves((inputs, pool.first))]))
    start = jax.tree.map(lambda x: jnp.where(tie, x, x), pool._replace(rounds=np.int32(0)))
    left_out = [i for i, x in enumerate(job.interludes) if x.is_rare and rounds is not None]

    def in_time(done: Any) -> Any:
        return True if rounds is None else done < rounds

    def shift(pool: Pool) -> Pool:
        pool = refill(inputs, pool)
        keys, stage = lane_inputs(inputs, pool)
        changed, done = _loop(job, lambda: _steps(job, inputs, keys, stage, pool, in_time))
        pool = pool._replace(state=_with(pool.state, changed))
        for index in (i for i in range(len(job.interludes)) if i not in left_out):
            calls = calls_due(pool.state[0], index)
            pool = _serve(job, index, inputs, keys, stage, pool, calls)
            done += calls * _ROUNDS_PER_CALL
        return collect(job, inputs, pool._replace(rounds=done), stage)

    def goes_on(pool: Pool) -> jax.Array:
        is_free = (pool.ended < pool.count) & in_time(pool.rounds)
        for index in left_out:
            is_free &= calls_due(pool.state[0], index) == 0
        return is_free

    return lax.while_loop(goes_on, shift, start)


def serve_rare(job: Job, index: int, inputs: Inputs, pool: Pool) -> Pool:
    """Serve every lane that waits for a rare interlude. The next slice collects those that halt."""
    keys, stage = lane_inputs(inputs, pool)
    served = serve(job, index, inputs, keys, stage, list(pool.state), None)
    pool = write_log(job, inputs, pool, served.slots, served.values)
    return pool._replace(state=jnp.stack(_with(pool.state, served.changed)))


def follow(job: Job, inputs: Inputs, pool: Pool, rounds: int) -> tuple[Pool, jax.Array]:
    """Step one item per lane, and report after every round: a step, or one interlude.

    The reports have shape (rounds, width, lanes). A halted lane repeats its last until the
    next call, which starts its next stage if it has one.
    """
    pool = refill(inputs, next_stage(inputs, pool))
    keys, stage = lane_inputs(inputs, pool)
    pool = pool._replace(state=list(pool.state))

    def step(state: Any) -> list[jax.Array]:
        return _with(state, _step(job, inputs, keys, stage, state))

    def report(state: Any) -> jax.Array:
        return jnp.stack(job.report(inputs.report, [*state, *stage], inputs.one))

    def only_step(state: Any, _: None) -> tuple[Any, jax.Array]:
        state = step(state)
        return state, report(state)

    def step_or_serve(pool: Pool, _: None) -> tuple[Pool, jax.Array]:
        highest = jnp.max(pool.state[0])  # the last interlude that a lane waits for, if any
        pool = pool._replace(state=lax.cond(highest < WAITING, step, list, pool.state))
        for index in range(len(job.interludes)):
            calls = (highest == WAITING + index).astype(jnp.int32)
            pool = _serve(job, index, inputs, keys, stage, pool, calls)
        return pool, report(pool.state)

    if job.interludes:  # they may hold anything, and not everything compiles into one function
        pool, reports = lax.scan(step_or_serve, pool, length=rounds)
        return pool._replace(state=jnp.stack(pool.state)), reports
    state, reports = _loop(job, lambda: lax.scan(only_step, pool.state, length=rounds))
    return pool._replace(state=jnp.stack(state)), reports
