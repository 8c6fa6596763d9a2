"""A toy job: an item adds up `length` uniforms, from its steps and from two interludes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime import running
from jaxsde.runtime.job import ITEM_OVER, RUNNING, STAGE_OVER, WAITING, Interlude, Job
from jaxsde.runtime.program import Program
from jaxsde.runtime.variates import Needs, threefry, uniforms
from jaxsde.symbolic.arrays import where
from jaxsde.symbolic.graph import Graph

KEY = np.array([1, 2], np.uint32)
EXTRA = {"scale": np.int32(3), "key": jax.random.key(0)}


def scaled_uniform(keys, given, active, extra):
    return [jnp.where(active, uniforms(keys, jnp.zeros_like(keys[0]), 1)[0], jnp.nan) * given[0]]


def from_extra(keys, given, active, extra):
    return [extra["scale"].astype(jnp.float64) * uniforms(keys, 0 * keys[0], 1)[0]]


@functools.cache
def toy(steps_draw=True, log=0, is_rare=False):
    """Parameters: the chance to ask, the chance to fail, and the start. A stage is its length."""
    graph = Graph()
    parameters = chance, risk, start = [graph.parameter() for _ in range(3)]
    state = halt, steps, code, total, served = list(graph.variables(5))
    length, variate, answer = graph.variables(3)
    u, lane = variate if steps_draw else 0.5, [*state, length]
    running, fails = halt < 0.5, u > 1 - risk
    onward = where(steps + 1 < length, RUNNING, STAGE_OVER)
    step = [
        where(running, where(fails, ITEM_OVER, where(u < chance, WAITING, onward)), halt),
        steps + where(running, 1.0, 0.0),
        where(running & fails, 1.0, code),
        total + where(running, u, 0.0),
        served,
    ]
    first = [WAITING + 1, steps, code, total + answer, served + 1]
    second = [where(steps < length, RUNNING, STAGE_OVER), steps, code, total * 0.5 + answer]
    interludes = (
        Interlude(
            Program(parameters, lane, [steps, total + chance]),
            scaled_uniform,
            Program(parameters, [*lane, answer], first),
            Program(parameters, [*lane, answer], [served - 1, steps + start]) if log else None,
            is_rare,
        ),
        Interlude(
            Program(parameters, lane, [steps]),
            from_extra,
            Program(parameters, [*lane, answer], [*second, served]),
        ),
    )
    return Job(
        start=Program(parameters, [], [RUNNING, 0.0, 0.0, start, 0.0]),
        step=Program(parameters, [*lane, variate] if steps_draw else lane, step),
        report=Program(parameters, lane, state),
        needs=Needs(0, 0, int(steps_draw)),
        interludes=interludes,
        log=log,
    )


def uniform(key, counter):
    high, low = threefry(key, np.full_like(key[0], counter), np.uint32(0))
    return (high >> 6) * 2.0**-26 + ((low >> 6) + 0.5) * 2.0**-52


def by_hand(numbers, lengths, items, steps_draw=True, key=KEY, scale=3, log=0):
    """The records of items that do not fail, in NumPy, and their logs: all waits but the first."""
    chance, _, start = numbers
    key = threefry(key[:, None], np.full(len(items), 2**31, np.uint32), np.uint32(items))
    total, served = np.full(len(items), float(start)), np.zeros(len(items))
    kept, records = np.full((log, len(items)), np.nan), []
    for step in range(1, int(lengths[-1]) + 1):
        u = uniform(key, step - 1) if steps_draw else np.full(len(items), 0.5)
        asks, total = u < chance, total + u
        counter = np.full_like(key[0], step)
        one, two = (uniform(threefry(key, counter, np.uint32(2**31 + k)), 0) for k in (0, 1))
        total = np.where(asks, (total + one * (total + chance)) / 2 + scale * two, total)
        kept = np.where(asks & (np.arange(log)[:, None] == served - 1), step + start, kept)
        served = served + asks
        if step in lengths:
            records.append(np.broadcast_arrays(STAGE_OVER, step, 0, total, served))
    return np.array(records).transpose(2, 0, 1), kept.T


def task(job, numbers, lengths, count, first=0, key=KEY, extra=EXTRA):
    numpy = jnp if isinstance(lengths, jax.Array) else np
    parts = [x[None] if isinstance(x, jax.Array) else np.array([x], float) for x in numbers]
    stages = numpy.asarray(lengths, float)[:, None]
    return running.Task(job, parts, key, stages, first, count, extra)


def on_host(task, **options):
    """The records, the logs, and which items ended."""
    records = np.full((task.items, *task.job.record_shape(len(task.stages))), np.nan)

    def consume(offset, part):
        records[offset : offset + len(part)] = part

    with jax.enable_x64(True):
        ended = running.from_host(task, consume, **options)
    return *task.job.split(records), ended
