"""Serve the lanes that wait for an interlude.

An interlude costs tens of steps, so waiting lanes gather, and are then packed into calls a
quarter as wide as the pool. One width serves both a trickle and a flood, and compiles once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.job import RUNNING, WAITING, Inputs, Job
from jaxsde.runtime.variates import threefry

_SHARE, _NARROWEST = 4, 8


class Served(NamedTuple):
    changed: dict[int, jax.Array]  # rows of the state
    slots: list[jax.Array]  # of the log
    values: list[jax.Array]


def how_many(condition: jax.Array) -> jax.Array:
    return jnp.sum(condition.astype(jnp.int32), dtype=jnp.int32)


def call_width(lanes: int) -> int:
    return lanes // _SHARE if lanes % _SHARE == 0 and lanes >= _SHARE * _NARROWEST else lanes


def calls_due(halt: jax.Array, index: int) -> jax.Array:
    """None until a quarter of the working lanes wait; then as many as are at least half full."""
    waiting, width = how_many(halt == WAITING + index), np.int32(call_width(len(halt)))
    is_due = (waiting > 0) & (waiting * (_SHARE - 1) >= how_many(halt == RUNNING))
    return jnp.where(is_due, jnp.maximum(lax.div(waiting + width // 2, width), 1), np.int32(0))


def serve(
    job: Job, index: int, inputs: Inputs, keys: Any, stage: Any, state: Any, calls: Any
) -> Served:
    """Run interlude `index` for as many waiting lanes as fit in `calls` calls."""
    interlude, (asking, settling, writing) = job.interludes[index], inputs.interludes[index]
    counter, *given = interlude.ask(asking, [*state, *stage], inputs.one)
    # A step's variates take the blocks (count, row) of the item's key, with small rows.
    keys = threefry(keys, counter.astype(jnp.uint32), np.uint32(2**31 + index))
    waits = state[0] == WAITING + index

    def run(keys: Any, given: Any, active: jax.Array) -> list[jax.Array]:
        answers = interlude.run(tuple(keys), list(given), active, inputs.extra)
        return [jnp.broadcast_to(x, active.shape).astype(jnp.float64) for x in answers]

    if interlude.is_rare or call_width(len(waits)) == len(waits):
        answers, served = run(keys, given, waits), waits
    else:
        count = len(interlude.settle.inputs) - len(state) - len(stage)
        answers, served = _packed(run, keys, given, waits, calls, count)
    rows = [*state, *stage, *answers]
    changed = job.settling[index](settling, rows, inputs.one)
    notes = interlude.write(writing, rows, inputs.one) if interlude.write else []
    return Served(
        {i: jnp.where(served, row, state[i]) for i, row in changed.items()},
        [jnp.where(served, slot, -1.0) for slot in notes[::2]],
        notes[1::2],
    )


def unserved(job: Job, index: int, state: Any) -> Served:
    """The same, when no lane is served."""
    write = job.interludes[index].write
    nowhere = [state[0] * 0 - 1] * (len(write.outputs) // 2 if write else 0)
    return Served({i: state[i] for i in job.settling[index].changes}, nowhere, nowhere)


def _packed(
    run: Any, keys: Any, given: Any, waits: jax.Array, calls: Any, count: int
) -> tuple[list[jax.Array], jax.Array]:
    """The `count` answers of `run`, called on the waiting lanes alone, and who was served."""
    lanes, width = len(waits), call_width(len(waits))
    numbers = np.arange(lanes, dtype=np.int32)
    rank = jnp.cumsum(waits.astype(jnp.int32), dtype=jnp.int32) - 1
    queue = jnp.zeros(lanes, jnp.int32)
    queue = queue.at[jnp.where(waits, rank, np.int32(lanes))].set(numbers, mode="drop")
    # Spare places repeat a waiting lane, so no loop in `run` meets numbers that it cannot end on.
    queue = jnp.where(numbers <= rank[-1], queue, queue[0])
    words, table = jnp.stack(keys), jnp.stack(given or [jnp.zeros(lanes)])

    def call(now: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        offset = now[0] * width
        chosen = lax.dynamic_slice_in_dim(queue, offset, width)
        active = offset + numbers[:width] <= rank[-1]
        answers = run(_columns(words, chosen), _columns(table, chosen)[: len(given)], active)
        block = jnp.stack(answers) if count else jnp.zeros((0, width))
        return now[0] + 1, lax.dynamic_update_slice(now[1], block, (np.int32(0), offset))

    # Built from traced values, so that inside a user's shard_map they vary as the results do.
    start = (calls * 0, jnp.broadcast_to(rank.astype(jnp.float64), (count, lanes)))
    answers = lax.while_loop(lambda now: now[0] < calls, call, start)[1]
    return list(_columns(answers, jnp.maximum(rank, 0))), waits & (rank < calls * width)


def _columns(table: jax.Array, indices: jax.Array) -> jax.Array:
    return table.at[:, indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
