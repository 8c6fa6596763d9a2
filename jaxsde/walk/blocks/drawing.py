"""Run each family's blocks, and put their draws together.

A draw's work is that of its busiest block, since `max_steps` binds each block. If blocks fail,
the draw takes the status of the one with the first coordinate.
"""

import dataclasses
import threading
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxsde.method import Outcome, Request
from jaxsde.runtime import running
from jaxsde.runtime.devices import aligned_zeros
from jaxsde.walk.blocks.runs import FamilyRun


def draw_families(runs: Sequence[FamilyRun], request: Request) -> Outcome:
    return _in_trace(runs, request) if runs[0].run.traced else _Assembly(runs, request).outcome()


def _in_trace(runs: Sequence[FamilyRun], request: Request) -> Outcome:
    count, legs = request.count, len(request.ts)
    parts = [x.run.summarise(running.in_trace(x.task)) for x in runs]
    by_coordinate = np.argsort(np.concatenate([x.coordinates.ravel() for x in runs]))
    by_block = np.argsort(np.concatenate([x.coordinates[:, 0] for x in runs]))

    def joined(arrays: Sequence[jnp.ndarray], order: np.ndarray) -> jnp.ndarray:
        whole = jnp.concatenate(arrays, axis=-1)
        return whole if np.all(np.diff(order) > 0) else whole[..., order.astype(np.int32)]

    values = [
        x.values.reshape(count, -1, *x.values.shape[1:]).swapaxes(1, 2).reshape(count, legs, -1)
        for x in parts
    ]
    status, work, times = (
        joined([getattr(x, name).reshape(count, -1) for x in parts], by_block)
        for name in ("status", "work", "stop_times")
    )
    places = np.arange(len(by_block), dtype=np.int32)[None]
    is_first = places == jnp.where(status != 0, places, places[0, -1]).min(axis=1, keepdims=True)
    return Outcome(
        joined(values, by_coordinate),
        jnp.where(is_first, status, np.int32(0)).max(axis=1),
        work.max(axis=1),
        jnp.where(is_first, times, -np.inf).max(axis=1),
        joined([x.stop_states.reshape(count, -1) for x in parts], by_coordinate),
    )


class _Assembly:
    """Fills one outcome from the host, family by family and chunk by chunk."""

    def __init__(self, runs: Sequence[FamilyRun], request: Request) -> None:
        self.runs, self.request, count, size = runs, request, request.count, len(request.x0)
        self.whole = Outcome(
            values=aligned_zeros((count, len(request.ts), size), request.dtype),
            status=aligned_zeros((count,), np.int32),
            work=aligned_zeros((count,), np.int32),
            stop_times=np.zeros(count),  # pages that are never written take no memory
            stop_states=np.zeros((count, size)),
        )
        self.culprits = np.zeros(count, np.int32)  # the first coordinate of a block that failed
        self.blocks, self.items, self.lock = (
            sum(len(x.coordinates) for x in runs),
            0,
            threading.Lock(),
        )

    def outcome(self) -> Outcome:
        request, status = self.request, self.whole.status
        has_ended = np.ones(request.count, bool)
        for run in self.runs:
            if request.throw and status.any():
                has_ended[:] = False
                break
            ended = running.from_host(
                run.task,
                lambda offset, records, run=run: self._consume(run, offset, records),  # type: ignore[misc]
                self._report,
                request.throw,
                request.devices,
            )
            has_ended &= ended.reshape(request.count, -1).all(axis=1)
        if not request.throw or not status.any():
            return self.whole
        firsts = np.unique(status, return_index=True)[1]
        note = "\n".join(self._explain(draw) for draw in firsts if status[draw])
        ended_count = int(np.count_nonzero(has_ended | (status != 0)))
        return dataclasses.replace(self.whole, note=note, ended=ended_count)

    def _report(self, items: int) -> None:
        self.request.advance((self.items + items) // self.blocks - self.items // self.blocks)
        self.items += items

    def _consume(self, run: FamilyRun, offset: int, records: np.ndarray) -> None:
        part, whole = run.run.summarise(records), self.whole
        draws, blocks = np.divmod(offset + np.arange(len(records)), len(run.coordinates))
        coordinates = run.coordinates[blocks]
        with np.errstate(over="ignore"):  # the caller looks for overflow
            whole.values[draws[:, None], :, coordinates] = part.values.swapaxes(1, 2)
        with self.lock:  # two chunks may hold blocks of one draw
            np.maximum.at(whole.work, draws, part.work)
            (failed,) = np.nonzero(part.status)
            failed = failed[np.unique(draws[failed], return_index=True)[1]]
            is_new = whole.status[draws[failed]] == 0
            failed = failed[is_new | (coordinates[failed, 0] < self.culprits[draws[failed]])]
            rows = draws[failed]
            whole.status[rows], whole.stop_times[rows] = (
                part.status[failed],
                part.stop_times[failed],
            )
            self.culprits[rows], whole.stop_states[rows] = coordinates[failed, 0], np.nan
            whole.stop_states[rows[:, None], coordinates[failed]] = part.stop_states[failed]

    def _explain(self, draw: int) -> str:
        whole, request, culprit = self.whole, self.request, self.culprits[draw]
        run = next(x for x in self.runs if culprit in x.coordinates[:, 0])
        block = int(np.searchsorted(run.coordinates[:, 0], culprit))
        coordinates, row = run.coordinates[block], slice(draw, draw + 1)
        state = whole.stop_states[row, coordinates]
        given = whole.status[row], whole.work[row], whole.stop_times[row], state
        cause = run.explain(block, Outcome(whole.values[row, :, coordinates], *given))
        pairs = zip(coordinates[:6].tolist(), state[0], strict=False)
        place = ", ".join(f"{request.model.coordinate(i)} = {x:.6g}" for i, x in pairs)
        return (
            f"Draw {request.first + draw} stopped in the block with {place}"
            f"{', ...' * (len(coordinates) > 6)}. Independent blocks are walked apart, "
            f"so the other coordinates have no value at that time.\n{cause}"
        ).strip()
