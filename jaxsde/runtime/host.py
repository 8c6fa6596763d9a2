"""The host loop: runs pools of lanes in short slices, on every core or device, until done."""

import dataclasses
import functools
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxsde.runtime import lanes
from jaxsde.runtime.compiling import SHARED, SPREAD, compiled, in_threads, on_each_device
from jaxsde.runtime.job import IDLE, RUNNING, STAGE_OVER, WAITING, Inputs, Job, signature
from jaxsde.runtime.lanes import FEW_LANES
from jaxsde.runtime.pool import Pool, open_pool, words

SLICE_SECONDS = 0.1  # how long a device runs before the host looks in
GRACE_SECONDS = 1.0  # after a failure, to see how widespread it is
_USUAL_CHUNK, _LARGEST_CHUNK = 2**18, 2**22  # in numbers
_FOLLOWED_ROUNDS = 2048


def lane_count(job: Job, count: int, platform: str) -> int:
    """Enough lanes to hide the cost of a round, and few enough to stay in a core's cache."""
    if platform != "cpu":
        return 2**14
    if count <= 2 * FEW_LANES:
        return FEW_LANES
    if job.step.is_wide:  # a lane holds whole layers
        return 32 if job.step.size > 100_000 else 64
    has_dear_rounds = any(not interlude.is_rare for interlude in job.interludes)
    is_small = job.step.size < (2000 if has_dear_rounds else 600)
    return 256 if is_small else 128  # LLVM unrolls narrower loops, and takes long


def _capacity(lanes: int, numbers_per_item: int) -> int:
    """Items per chunk. A chunk ends with idle lanes, but every call pays for its whole buffer."""
    wanted = np.clip(_USUAL_CHUNK // numbers_per_item, 16 * lanes, 256 * lanes)
    return max(min(int(wanted), _LARGEST_CHUNK // numbers_per_item), FEW_LANES)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclasses.dataclass
class HostRun:
    """Runs items `first` to `first + count`, handing each chunk's records to `consume`."""

    job: Job
    inputs: Inputs
    first: int
    count: int
    consume: Callable[[int, np.ndarray], None]  # (offset, records of shape (items, rows, width))
    report: Callable[[int], Any]  # how many more items have ended
    stop_at_failure: bool
    devices: Sequence[Any] = ()

    def __call__(self) -> np.ndarray:
        """Returns whether each item ended. All do, unless the run stops at a failure."""
        devices = tuple(self.devices or jax.device_put(0).devices())
        self.lanes = lane_count(self.job, self.count, devices[0].platform)
        self.shape = self.job.record_shape(self.inputs.stage_count)
        self.capacity = _capacity(self.lanes, math.prod(self.shape))
        self.lanes = min(self.lanes, 2 ** int(math.log2(self.capacity)))
        self.mesh = Mesh(np.array(devices), ("devices",))
        self.shared = jax.device_put(self.inputs, NamedSharding(self.mesh, SHARED))
        self.layout = (devices, signature(self.inputs), self.lanes, self.capacity)
        advance = functools.partial(lanes.advance, self.job)
        self.advance = self._compiled("advance", advance, np.int32(0))
        # One CPU device uses one core per call, so each core gets a thread that calls it.
        threads = cores() if len(devices) == 1 and devices[0].platform == "cpu" else 1
        threads = min(threads, -(-self.count // self.lanes))
        pools = threads * len(devices)
        pieces = pools * -(-self.count // (pools * self.capacity))
        edges = [self.count * piece // pieces for piece in range(pieces + 1)]
        spans = list(zip(edges[:-1], edges[1:], strict=True))
        self.chunks = iter([spans[i : i + len(devices)] for i in range(0, pieces, len(devices))])
        self.ended, self.reported, self.deadline = [0] * threads, 0, math.inf
        self.has_ended = np.zeros(self.count, bool)
        try:
            in_threads([functools.partial(self._work, i) for i in range(threads)], self._poll)
        finally:
            self.deadline = -math.inf  # also stops the workers after Ctrl-C
        return self.has_ended

    def _compiled(self, name: Any, function: Callable[..., Pool], *more: Any) -> Any:
        def lower() -> Any:
            empty = self._open([(0, 0)] * self.mesh.size)
            return on_each_device(function, self.mesh, self.shared, empty, *more)

        return compiled(self.job, (name, self.layout), lower)

    def _poll(self) -> None:
        ended = sum(self.ended)
        self.report(ended - self.reported)
        self.reported = ended

    def _open(self, spans: list[tuple[int, int]]) -> Pool:
        pools = [
            open_pool(
                self.job,
                self.inputs,
                words(self.first + start),
                end - start,
                self.lanes,
                self.capacity,
            )
            for start, end in spans
        ]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *pools)
        return jax.device_put(stacked, NamedSharding(self.mesh, SPREAD))

    def _mark_ended(self, spans: list[tuple[int, int]], pools: Pool) -> None:
        """An item has ended if it was started, and no lane holds it still."""
        seen = jax.device_get((pools.started, pools.item, pools.state))
        for (start, _), started, item, (halt, *_) in zip(spans, *seen, strict=True):
            self.has_ended[start : start + started] = True
            self.has_ended[start + item[halt != IDLE]] = False

    def _serve_rare(self, pools: Pool) -> Pool:
        for index, interlude in enumerate(self.job.interludes):
            if interlude.is_rare and np.any(np.array(pools.state)[:, 0] == WAITING + index):
                serve = functools.partial(lanes.serve_rare, self.job, index)
                pools = self._compiled(index, serve)(self.shared, pools)
        return pools

    def _work(self, worker: int) -> None:
        rounds = 64.0
        with jax.enable_x64(True):
            for spans in self.chunks:
                pools, before = self._open(spans), self.ended[worker]
                target = before + spans[-1][1] - spans[0][0]
                while self.ended[worker] < target and time.monotonic() < self.deadline:
                    began = time.monotonic()
                    pools = self.advance(self.shared, pools, np.int32(rounds))
                    ended, failed, done = jax.device_get((pools.ended, pools.failed, pools.rounds))
                    now = time.monotonic()
                    self.ended[worker] = before + int(ended.sum())
                    if done.max() >= int(rounds):
                        rounds = max(1, rounds * min(8, SLICE_SECONDS / (now - began + 1e-9)))
                    if self.ended[worker] < target:
                        pools = self._serve_rare(pools)
                    if self.stop_at_failure and failed.any():
                        self.deadline = min(self.deadline, now + GRACE_SECONDS)
                chunks = np.asarray(pools.records).reshape(len(spans), self.capacity, *self.shape)
                for (start, end), records in zip(spans, chunks, strict=True):
                    self.consume(start, records[: end - start])
                if self.ended[worker] == target:
                    self.has_ended[spans[0][0] : spans[-1][1]] = True
                else:
                    self._mark_ended(spans, pools)
                if time.monotonic() >= self.deadline:
                    return


def follow(
    job: Job, inputs: Inputs, first: int, count: int, log: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Blocks of every step's reports, (rounds, count, width), for up to FEW_LANES items.

    At the end their logs are written to `log`, of shape (count, slots).
    """
    pool = open_pool(job, inputs, words(first), count, FEW_LANES, FEW_LANES * bool(job.log))
    function = functools.partial(lanes.follow, job, rounds=_FOLLOWED_ROUNDS)
    key = ("follow", signature(inputs))
    step = compiled(job, key, lambda: jax.jit(function).lower(inputs, pool))
    while True:
        pool, reports = step(inputs, pool)
        yield np.asarray(reports).transpose(0, 2, 1)[:, :count]
        (halt, *_), stage = jax.device_get((pool.state, pool.stage))
        goes_on = (halt == STAGE_OVER) & (stage < inputs.stage_count - 1)
        if not np.any((halt == RUNNING) | (halt >= WAITING) | goes_on):
            break
    if job.log and log is not None:
        records = np.asarray(pool.records).reshape(-1, *job.record_shape(inputs.stage_count))
        log[:] = job.split(records)[1][:count]
