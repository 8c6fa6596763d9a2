"""The pool's books: which item each lane holds, at which stage, and what has been recorded."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.interludes import how_many
from jaxsde.runtime.job import IDLE, ITEM_OVER, RUNNING, STAGE_OVER, Inputs, Job
from jaxsde.runtime.variates import threefry


class Pool(NamedTuple):
    state: Any  # (rows, lanes); between a refill and the next collection, a list of the rows
    item: Any  # per lane, counted from `first`
    stage: Any
    first: Any  # two uint32 words
    count: Any
    started: Any
    ended: Any
    failed: Any
    rounds: Any  # run in the present time slice
    records: Any  # (capacity * rows per item, width), NaN until written


def open_pool(job: Job, inputs: Inputs, first: Any, count: Any, lanes: int, capacity: int) -> Pool:
    """A pool about to run `count <= capacity` items. It is built in NumPy: nothing compiles."""
    state = np.zeros((len(job.start.outputs), lanes))
    state[0] = IDLE
    rows, width = job.record_shape(inputs.stage_count)
    records = np.broadcast_to(np.nan, (capacity * rows, width))
    places, zero = np.zeros(lanes, np.int32), np.int32(0)
    return Pool(state, places, places, first, np.int32(count), zero, zero, zero, zero, records)


def words(number: Any) -> Any:
    """A 64-bit item number as high and low uint32 words, on a new last axis."""
    numpy: Any = jnp if isinstance(number, jax.core.Tracer) else np
    number = numpy.asarray(number).astype(np.int64)
    return numpy.stack([number >> 32, number & 0xFFFFFFFF], axis=-1).astype(np.uint32)


def item_keys(key: Any, first: Any, item: jax.Array) -> tuple[jax.Array, jax.Array]:
    low = first[1] + item.astype(jnp.uint32)
    high = first[0] + (low < first[1]).astype(jnp.uint32)
    # With the top bit set, these are not keys that `split` or `fold_in` would hand the user.
    return threefry((key[0], key[1]), high | np.uint32(2**31), low)


def _place(inputs: Inputs, pool: Pool, item: jax.Array) -> tuple[jax.Array, Any]:
    """Each lane's number within its group, and its group. Grouped items are fewer than 2^31."""
    if inputs.groups is None:
        return item, None
    number, groups = pool.first[1].astype(jnp.int32) + item, np.int32(len(inputs.groups.first))
    return lax.div(number, groups), lax.rem(number, groups)


def _own(vectors: Any, group: Any) -> Any:
    """One vector, which all lanes share, or each lane's row of a table, as lane vectors."""
    if vectors.ndim == 1:
        return vectors
    return vectors.at[group].get(mode="promise_in_bounds", wrap_negative_indices=False).T


def lane_inputs(inputs: Inputs, pool: Pool) -> tuple[Any, jax.Array]:
    """Each lane's key, and the rows that its programs read after the state."""
    number, group = _place(inputs, pool, pool.item)
    stages = inputs.stages
    stage = (stages[pool.stage] if stages.ndim == 2 else stages[group, pool.stage]).T
    if inputs.groups is None:
        return item_keys(inputs.key, pool.first, number), stage
    keys = item_keys(_own(inputs.key, group), _own(inputs.groups.first, group), number)
    return keys, jnp.concatenate([stage, _own(inputs.groups.columns, group)])


def refill(inputs: Inputs, pool: Pool) -> Pool:
    idle = pool.state[0] == IDLE
    item = pool.started + jnp.cumsum(idle.astype(jnp.int32), dtype=jnp.int32) - 1
    fresh = idle & (item < pool.count)
    item = jnp.where(fresh, item, pool.item)
    start = _own(inputs.start, _place(inputs, pool, item)[1])
    return pool._replace(
        state=jnp.where(fresh[None], start.reshape(len(start), -1), pool.state),
        item=item,
        stage=jnp.where(fresh, np.int32(0), pool.stage),
        started=pool.started + how_many(fresh),
    )


def next_stage(inputs: Inputs, pool: Pool) -> Pool:
    goes_on = (pool.state[0] == STAGE_OVER) & (pool.stage < inputs.stage_count - 1)
    state = pool.state.at[0].set(jnp.where(goes_on, RUNNING, pool.state[0]))
    return pool._replace(state=state, stage=pool.stage + goes_on.astype(jnp.int32))


def _has_halted(pool: Pool) -> jax.Array:
    return (pool.state[0] == STAGE_OVER) | (pool.state[0] == ITEM_OVER)


def collect(job: Job, inputs: Inputs, pool: Pool, stage: Any) -> Pool:
    """Record the lanes that have halted, and move them on or free them."""
    rows = jnp.stack(job.report(inputs.report, [*pool.state, *stage], inputs.one), axis=1)
    place = pool.item * job.record_shape(inputs.stage_count)[0] + pool.stage
    place = jnp.where(_has_halted(pool), place, np.int32(len(pool.records)))
    pool = next_stage(inputs, pool._replace(state=jnp.stack(pool.state)))
    ended = _has_halted(pool)
    return pool._replace(
        state=pool.state.at[0].set(jnp.where(ended, IDLE, pool.state[0])),
        ended=pool.ended + how_many(ended),
        failed=pool.failed + how_many(ended & (pool.state[2] != 0)),
        records=pool.records.at[place].set(rows, mode="drop"),
    )


def write_log(job: Job, inputs: Inputs, pool: Pool, slots: Any, values: Any) -> Pool:
    rows, width = map(np.int32, job.record_shape(inputs.stage_count))
    records = pool.records
    for slot, value in zip(slots, values, strict=True) if job.log else ():
        is_kept, slot = (slot >= 0) & (slot < job.log), slot.astype(jnp.int32)
        row = pool.item * rows + inputs.stage_count + lax.div(slot, width)
        row = jnp.where(is_kept, row, np.int32(len(records)))
        records = records.at[row, lax.rem(slot, width)].set(value, mode="drop")
    return pool._replace(records=records)
