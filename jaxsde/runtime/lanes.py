"""A pool of lanes that works through numbered items, refilling lanes as their items end.

An item passes through stages and reports a record at the end of each. Its random numbers depend
on the key, its number and its own step count alone, so never on the lane that runs it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.fusion import as_one_function
from jaxsde.runtime.interludes import calls_due, how_many, serve
from jaxsde.runtime.job import IDLE, ITEM_OVER, RUNNING, STAGE_OVER, WAITING, Inputs, Interlude, Job
from jaxsde.runtime.variates import threefry, variates

__all__ = ["ITEM_OVER", "RUNNING", "STAGE_OVER", "WAITING", "Inputs", "Interlude", "Job"]

FEW_LANES = 8  # one vector register
_ROUNDS_PER_CALL = 4  # what a call of an interlude counts for in a time slice


class Pool(NamedTuple):
    state: Any  # a list of lane vectors
    item: Any  # per lane, counted from `first`
    stage: Any
    first: Any  # two uint32 words
    count: Any
    started: Any
    ended: Any
    failed: Any
    records: Any  # (capacity * stages, width), NaN until written


def open_pool(job: Job, inputs: Inputs, first: Any, count: Any, lanes: int, capacity: int) -> Pool:
    """A pool about to run `count <= capacity` items. It is built in NumPy: nothing compiles."""
    state = [np.full(lanes, IDLE), *np.zeros((len(job.start.outputs) - 1, lanes))]
    records = np.broadcast_to(np.nan, (capacity * len(inputs.stages), len(job.report.outputs)))
    places, zero = np.zeros(lanes, np.int32), np.int32(0)
    return Pool(state, places, places, _words(first), np.int32(count), zero, zero, zero, records)


def _words(number: Any) -> Any:
    """A 64-bit item number as high and low uint32 words."""
    numpy: Any = jnp if isinstance(number, jax.core.Tracer) else np
    number = numpy.asarray(number).astype(np.int64)
    return numpy.stack([number >> 32, number & 0xFFFFFFFF]).astype(np.uint32)


def item_keys(key: Any, first: Any, item: jax.Array) -> tuple[jax.Array, jax.Array]:
    low = first[1] + item.astype(jnp.uint32)
    high = first[0] + (low < first[1]).astype(jnp.uint32)
    # With the top bit set, these are not keys that `split` or `fold_in` would hand the user.
    return threefry((key[0], key[1]), high | np.uint32(2**31), low)


def _with(state: Any, changed: dict[int, jax.Array]) -> list[jax.Array]:
    return [changed.get(i, row) for i, row in enumerate(state)]


def _step(job: Job, inputs: Inputs, keys: Any, stage: Any, state: Any) -> dict[int, jax.Array]:
    """The rows that a step changes."""
    random = variates(keys, state[1].astype(jnp.uint32), job.needs, inputs.one)
    return job.stepping(inputs.step, [*state, *stage, *random], inputs.one)


def _serve_if_due(
    job: Job, index: int, inputs: Inputs, keys: Any, stage: Any, state: Any
) -> tuple[list[jax.Array], jax.Array]:
    calls = calls_due(state[0], index)
    changed = lax.cond(
        calls > 0,
        lambda: serve(job, index, inputs, keys, stage, state, calls),
        lambda: {i: state[i] for i in job.settling[index].changes},
    )
    return _with(state, changed), calls


def _refill(inputs: Inputs, pool: Pool) -> Pool:
    idle = pool.state[0] == IDLE
    item = pool.started + jnp.cumsum(idle.astype(jnp.int32), dtype=jnp.int32) - 1
    fresh = idle & (item < pool.count)
    return pool._replace(
        state=[jnp.where(fresh, inputs.start[i], row) for i, row in enumerate(pool.state)],
        item=jnp.where(fresh, item, pool.item),
        stage=jnp.where(fresh, np.int32(0), pool.stage),
        started=pool.started + how_many(fresh),
    )


def _next_stage(inputs: Inputs, pool: Pool) -> Pool:
    goes_on = (pool.state[0] == STAGE_OVER) & (pool.stage < len(inputs.stages) - 1)
    state = [jnp.where(goes_on, RUNNING, pool.state[0]), *pool.state[1:]]
    return pool._replace(state=state, stage=pool.stage + goes_on.astype(jnp.int32))


def _has_halted(pool: Pool) -> jax.Array:
    return (pool.state[0] == STAGE_OVER) | (pool.state[0] == ITEM_OVER)


def _collect(job: Job, inputs: Inputs, pool: Pool, stage: Any) -> Pool:
    rows = jnp.stack(job.report(inputs.report, [*pool.state, *stage], inputs.one), axis=1)
    place = pool.item * len(inputs.stages) + pool.stage
    place = jnp.where(_has_halted(pool), place, np.int32(len(pool.records)))
    pool = _next_stage(inputs, pool)
    ended = _has_halted(pool)
    return pool._replace(
        state=[jnp.where(ended, IDLE, pool.state[0]), *pool.state[1:]],
        ended=pool.ended + how_many(ended),
        failed=pool.failed + how_many(ended & (pool.state[2] != 0)),
        records=pool.records.at[place].set(rows, mode="drop"),
    )


def advance(job: Job, inputs: Inputs, pool: Pool, rounds: Any = None) -> Pool:
    """Step every lane `rounds` times, or until all items have ended."""
    inputs = jax.tree.map(jnp.asarray, inputs)
    # Inside a user's shard_map, what a loop carries must vary over the axes that its inputs do.
    tie = jnp.any(jnp.stack([jnp.any(x != x) for x in jax.tree.leaves((inputs, pool.first))]))
    start = jax.tree.map(lambda x: jnp.where(tie, x, x), (pool, np.int32(0)))

    def in_time(done: Any) -> Any:
        return True if rounds is None else done < rounds

    def shift(carry: tuple[Pool, Any]) -> tuple[Pool, Any]:
        pool = _refill(inputs, carry[0])
        keys = item_keys(inputs.key, pool.first, pool.item)
        stage = list(inputs.stages[pool.stage].T)
        busy = how_many(pool.state[0] == RUNNING)
        step = functools.partial(_step, job, inputs, keys, stage)

        def until_some_halt() -> Any:
            # Collecting costs about a step, so wait for a sixteenth of the lanes.
            return lax.while_loop(
                lambda now: (how_many(now[0][0] == RUNNING) * 16 > busy * 15) & in_time(now[1]),
                lambda now: (step(_with(pool.state, now[0])), now[1] + 1),
                ({i: pool.state[i] for i in job.stepping.changes}, carry[1]),
            )

        changed, done = as_one_function(until_some_halt)
        state = _with(pool.state, changed)
        for index in range(len(job.interludes)):
            state, calls = _serve_if_due(job, index, inputs, keys, stage, state)
            done += calls * _ROUNDS_PER_CALL
        return _collect(job, inputs, pool._replace(state=state), stage), done

    return lax.while_loop(
        lambda now: (now[0].ended < now[0].count) & in_time(now[1]), shift, start
    )[0]


def follow(job: Job, inputs: Inputs, pool: Pool, rounds: int) -> tuple[Pool, jax.Array]:
    """Step one item per lane, and report after every round: a step, or one interlude.

    The reports have shape (rounds, width, lanes). A halted lane repeats its last until the
    next call, which starts its next stage if it has one.
    """
    pool = _refill(inputs, _next_stage(inputs, pool))
    keys = item_keys(inputs.key, pool.first, pool.item)
    stage = list(inputs.stages[pool.stage].T)

    def step(state: Any) -> list[jax.Array]:
        return _with(state, _step(job, inputs, keys, stage, state))

    def interlude(index: int, state: Any) -> list[jax.Array]:
        return _with(state, serve(job, index, inputs, keys, stage, state, np.int32(FEW_LANES)))

    def round_(state: Any, _: None) -> tuple[Any, jax.Array]:
        if job.interludes:
            served = [functools.partial(interlude, i) for i in range(len(job.interludes))]
            # The last interlude that a lane waits for, or else a step.
            choice = jnp.maximum(jnp.max(state[0]) - WAITING + 1, 0).astype(jnp.int32)
            state = lax.switch(choice, [step, *served], state)
        else:
            state = step(state)
        return state, jnp.stack(job.report(inputs.report, [*state, *stage], inputs.one))

    def loop() -> Any:
        return lax.scan(round_, pool.state, length=rounds)

    # An interlude may hold anything, and not everything compiles into one function.
    state, reports = loop() if job.interludes else as_one_function(loop)
    return pool._replace(state=state), reports
