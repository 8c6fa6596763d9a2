"""How paths are shared out: in batches that grow, and in groups over the devices."""

import concurrent.futures
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsde.method import Outcome, Request
from jaxsde.status import Status
from jaxsde.tes.blocks import ROWS
from jaxsde.tes.tree import Paths


def growing_batches(count: int, most: int, growing: bool) -> Iterator[np.ndarray]:
    """The indices below `count`, if `growing` a few at first, so that a failure comes quickly."""
    first, size = 0, 2 if growing else most
    while first < count:
        yield np.arange(first, min(first + size, count))
        first, size = first + size, min(4 * size, most)


def skeletons(request: Request, most: int, move: Callable[..., Any], details: Any) -> Outcome:
    """Draw one interval of time after another, by the Markov property, in batches.

    `move(outcome, rows, step, t0, t1, advance)` takes these rows on from their `stop_states`, fills
    in their status, work and details, tells `advance` as they end, and returns their new states.
    """
    count, x0, times = request.count, np.asarray(request.x0), np.append(request.t0, request.ts)
    outcome = Outcome(
        values=np.tile(x0, (count, len(request.ts), 1)),
        status=np.zeros(count, np.int32),
        work=np.zeros(count, np.int64),
        stop_times=np.full(count, times[0]),
        stop_states=np.tile(x0, (count, 1)),
        details=details,
    )
    for batch in growing_batches(count, most, request.throw):
        rows, unreported = batch, len(batch)
        for step, (t0, t1) in enumerate(itertools.pairwise(times.tolist())):
            if t1 > t0 and rows.size:
                last = t1 == times[-1]
                states = move(outcome, rows, step, t0, t1, request.advance if last else int)
                outcome.values[rows, step:] = states[:, None]
                unreported -= len(rows) * last
                finished = outcome.status[rows] == Status.OK
                rows = rows[finished]
                outcome.stop_times[rows], outcome.stop_states[rows] = t1, states[finished]
        request.advance(unreported)
        if request.throw and outcome.status[batch].any():
            break
    return dataclasses.replace(outcome, ended=int(batch[-1]) + 1)


def by_groups(
    function: Callable[[Paths], Any], paths: Paths, most: int = ROWS, pieces: int = 1
) -> Any:
    """Join `function(group)`, a pytree of host arrays with a row per path, over all the paths.

    A path is `pieces` rows, and a group at most `most`. The groups go to the devices in turn.
    """
    devices = paths.devices or (None,)
    size = min(most, pieces * -(-len(paths) // (pieces * len(devices))))
    groups = [paths.take(slice(first, first + size)) for first in range(0, len(paths), size)]

    def run(index: int) -> Any:
        with jax.enable_x64(True), jax.default_device(devices[index % len(devices)]):
            return function(groups[index])

    if paths.devices:
        executor = concurrent.futures.ThreadPoolExecutor(len(devices))
        try:
            parts = list(executor.map(run, range(len(groups))))
        finally:
            executor.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C is heard
    else:
        parts = [function(group) for group in groups]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
