"""Run a plan's draws on the lanes, from the host or inside a JAX transformation."""

import dataclasses
from functools import partial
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
from jaxsde.walk.structure.sources import Sources
from jaxsde.walk.structure.stated import Settings
from jaxsde.walk.timetable import Timetable, timetable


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
        rounding = request.time_precision if self.plan.course.reads_dates else 0.0
        self.times = times = timetable(request.t0, request.ts, rounding, self.traced)
        settings = Settings(times.clock, times.horizon, self.max_steps, self.accuracy)
        guard = self.plan.model.stated.guard
        guard.check(request.model, self.sources.symbolic, settings.start_time, request.x0)
        parts = [*tracer.parts(request.model, self.sources.symbolic), request.x0, *settings]
        # The parts stay apart, so that under vmap those that every draw shares are stored once.
        parts = [numpy.asarray(x, np.float64).ravel() for x in parts]
        stages, key = times.stages, numpy.asarray(jax.random.key_data(request.key))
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

    def outcome(self) -> Outcome:
        return self.summarise(running.in_trace(self.task)) if self.traced else self._from_host()

    def summarise(self, records: Any) -> Outcome:
        """The outcome of draws whose records have shape (draws, legs, width)."""
        plan, has_events = self.plan, bool(self.sources.landings)
        if not self.traced:
            return _summary(np, plan, has_events, self.times, records)
        if "summary" not in plan.job.compiled:
            plan.job.compiled["summary"] = jax.jit(partial(_summary, jnp, plan, has_events))
        return plan.job.compiled["summary"](self.times._replace(stages=None), records)

    def _from_host(self) -> Outcome:
        request, job = self.request, self.plan.job
        shape = (0, *job.record_shape(len(self.task.stages)))
        empty = self.summarise(np.zeros(shape))
        empty = dataclasses.replace(empty, values=empty.values.astype(request.dtype))
        whole = jax.tree.map(lambda x: aligned_zeros((request.count, *x.shape[1:]), x.dtype), empty)

        def consume(offset: int, records: np.ndarray) -> None:
            part = self.summarise(np.asfortranarray(records))  # NumPy is slow along short rows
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


def _summary(numpy: Any, plan: Plan, has_events: bool, times: Timetable, records: Any) -> Outcome:
    records, log = plan.job.split(records)
    last = records[:, 0]
    if records.shape[1] > 1:
        written = numpy.sum(~numpy.isnan(records[:, :, 0]), axis=1)
        last = records[numpy.arange(len(records)), written - 1]
    values, last = plan.split(records).state, plan.split(last)
    overflowed = (last.status == 0) & ~numpy.isfinite(last.state).all(axis=1)
    status = numpy.where(overflowed, int(Status.NOT_FINITE), numpy.fmax(last.status, 0.0))
    never_left = times.is_endless & (status == 0) & (last.halt == lanes.STAGE_OVER)
    status = numpy.where(never_left, int(Status.MAX_STEPS), status)
    status = numpy.where(times.in_order, status, int(Status.BAD_TIMES)).astype(np.int32)
    work = numpy.fmax(last.attempts, 0.0).astype(np.int32)
    ending = Ending(last.halt == lanes.ITEM_OVER, last.time, last.state, last.tally)
    details = None if type(plan.course.goal) is Goal else ending
    events: Any = last.counts, log[:, 0::2], numpy.fmax(log[:, 1::2], -1.0)
    events = events if has_events else None
    stopped = times.t0 + last.time, last.state
    return Outcome(values, status, work, *stopped, details, events=events)
