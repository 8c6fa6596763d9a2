"""Run a plan's draws on the lanes, from the host or inside a JAX transformation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.arguments import is_traced
from jaxsde.method import Outcome, Request
from jaxsde.runtime import lanes, running
from jaxsde.runtime.devices import aligned_zeros
from jaxsde.status import Status
from jaxsde.walk.failure.diagnosis import explain
from jaxsde.walk.failure.gradients import not_differentiable
from jaxsde.walk.goals import Goal
from jaxsde.walk.plan import Plan
from jaxsde.walk.state import ENDLESS, Leg
from jaxsde.walk.structure.sources import Sources
from jaxsde.walk.structure.stated import Settings


class Ending(NamedTuple):
    """Per draw, for goals other than reaching the requested times."""

    is_early: Any
    time: Any  # since t0
    state: Any
    tally: Any


@dataclasses.dataclass
class Run:
    """A request, bound to a plan."""

    plan: Plan
    sources: Sources  # this call's
    request: Request
    max_steps: int
    accuracy: Any

    def __post_init__(self) -> None:
        request, tracer = self.request, self.plan.model.tracer
        self.traced = request.traced or self.sources.has_captured or is_traced(self.accuracy)
        self.numpy = numpy = jnp if self.traced else np
        times = numpy.concatenate([numpy.reshape(request.t0, 1), request.ts])
        self.is_endless = times[-1] == np.inf
        times = numpy.where(times == np.inf, times[0] + ENDLESS, times)
        self.in_order = numpy.all(times[1:] >= times[:-1]) & numpy.isfinite(times[-1] - times[0])
        times = numpy.where(self.in_order, times, 0.0)
        legs = self._legs(times)
        settings = Settings(legs.clock[0], times[-1] - times[0], self.max_steps, self.accuracy)
        guard = self.plan.model.stated.guard
        guard.check(request.model, self.sources.symbolic, settings.start_time, request.x0)
        parts = [*tracer.parts(request.model, self.sources.symbolic), request.x0, *settings]
        # The parts stay apart, so that under vmap those that every draw shares are stored once.
        parts = [numpy.asarray(x, np.float64).ravel() for x in parts]
        stages, key = numpy.stack(legs, axis=1), numpy.asarray(jax.random.key_data(request.key))
        extra: Any = ()
        if self.sources.landings:
            extra = jax.tree.leaves(request.model), [x.captured for x in self.sources.landings]
        if self.traced:
            parts, stages, extra = jax.tree.map(not_differentiable, (parts, stages, extra))
        items = request.first, request.count
        self.task = running.Task(self.plan.job, parts, key, stages, *items, extra)

    @property
    def numbers(self) -> Any:
        return self.numpy.concatenate(self.task.numbers)

    def _legs(self, times: Any) -> Leg:
        """Coefficients are read a few roundings inside each leg, so they may break at its ends."""
        numpy, start, end = self.numpy, times[:-1], times[1:]
        length = end - start
        rounding = self.request.time_precision if self.plan.course.switches_in_time else 0.0
        head, tail = (
            numpy.minimum(2.0**-46 * (abs(t) + length.clip(0, 1)) + rounding * abs(t), length / 4)
            for t in (start, end)
        )
        pace = 1 - (head + tail) / numpy.where(length > 0, length, 1.0)
        return Leg(start - times[0], length, start + head, pace, head + tail, end)

    def outcome(self) -> Outcome:
        return self.summarise(running.in_trace(self.task)) if self.traced else self._from_host()

    def summarise(self, records: Any) -> Outcome:
        """The outcome of draws whose records have shape (draws, legs, width)."""
        numpy, (records, log) = self.numpy, self.plan.job.split(records)
        last = records[:, 0]
        if records.shape[1] > 1:
            written = numpy.sum(~numpy.isnan(records[:, :, 0]), axis=1)
            last = records[numpy.arange(len(records)), written - 1]
        values, last = self.plan.split(records).state, self.plan.split(last)
        overflowed = (last.status == 0) & ~numpy.isfinite(last.state).all(axis=1)
        status = numpy.where(overflowed, int(Status.NOT_FINITE), numpy.fmax(last.status, 0.0))
        never_left = self.is_endless & (status == 0) & (last.halt == lanes.STAGE_OVER)
        status = numpy.where(never_left, int(Status.MAX_STEPS), status)
        status = numpy.where(self.in_order, status, int(Status.BAD_TIMES)).astype(np.int32)
        work = numpy.fmax(last.attempts, 0.0).astype(np.int32)
        ending = Ending(last.halt == lanes.ITEM_OVER, last.time, last.state, last.tally)
        details = None if type(self.plan.course.goal) is Goal else ending
        events: Any = last.counts, log[:, 0::2], numpy.fmax(log[:, 1::2], -1.0)
        events = events if self.sources.landings else None
        stopped = self.request.t0 + last.time, last.state
        return Outcome(values, status, work, *stopped, details, events=events)

    def _from_host(self) -> Outcome:
        request, job = self.request, self.plan.job
        shape = (0, *job.record_shape(len(self.task.stages)))
        empty = self.summarise(np.zeros(shape))
        empty = dataclasses.replace(empty, values=empty.values.astype(request.dtype))
        whole = jax.tree.map(lambda x: aligned_zeros((request.count, *x.shape[1:]), x.dtype), empty)

        def consume(offset: int, records: np.ndarray) -> None:
            part = self.summarise(records)
            failed = part.status.any()
            for target, source in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
                # Pages that are never written take no memory.
                if failed or not (target is whole.stop_times or target is whole.stop_states):
                    with np.errstate(over="ignore"):  # the caller looks for overflow
                        target[offset : offset + len(source)] = source

        ended = running.from_host(
            self.task, consume, request.advance, request.throw, request.devices
        )
        return self.explained(whole, int(np.count_nonzero(ended)))

    def explained(self, outcome: Outcome, ended: int) -> Outcome:
        """Add what can be said about failures."""
        if not self.request.throw or not outcome.status.any():
            return outcome
        note = explain(self.plan, self.numbers, self.request, outcome)
        return dataclasses.replace(outcome, note=note, ended=ended)
