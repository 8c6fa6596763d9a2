"""Lay one model's walk out as a job for the lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.runtime.lanes import RUNNING, STAGE_OVER, WAITING, Interlude, Job
from jaxsde.runtime.program import Program
from jaxsde.sde import NormalForm
from jaxsde.symbolic import reused
from jaxsde.symbolic.arrays import as_array, where, zeros
from jaxsde.symbolic.graph import Scalar, joint_mask
from jaxsde.symbolic.nodes import building
from jaxsde.walk.attempt import Signals, attempt, needs_of
from jaxsde.walk.course import Course
from jaxsde.walk.failure.verdicts import FIRST_REVIEW, state_health
from jaxsde.walk.goals import Goal
from jaxsde.walk.goals.landings import Landing
from jaxsde.walk.state import (
    LARGEST_SCALE,
    Leg,
    Pending,
    Review,
    Slivers,
    Walker,
    rows,
    shaped_like,
    time_scale,
)
from jaxsde.walk.steps.ball import BallStep
from jaxsde.walk.steps.choice import find_steps
from jaxsde.walk.steps.leaping import Leaping
from jaxsde.walk.steps.sliver import Sliver
from jaxsde.walk.structure.model import Model
from jaxsde.walk.structure.sources import Sources
from jaxsde.walk.structure.stated import Stated

_MOST_VARIANTS = 8  # plans of one model, which differ in what they assume of its numbers


class Options(NamedTuple):
    goal: type[Goal] = Goal
    flatten: bool = True
    shortcuts: bool = True
    max_events: int = 0
    course: Callable[[Model, bool], Course] | None = None  # picks the steps and the goal itself


class Record(NamedTuple):
    """What a draw reports at the end of each leg, or where it stopped."""

    halt: Any
    status: Any
    attempts: Any
    time: Any  # since t0
    state: Any  # (d,)
    tally: Any
    counts: Any  # of each event


class Plan(NamedTuple):
    course: Course
    job: Job
    walker: Walker  # the variables of a lane
    record: Record  # in terms of them

    @property
    def model(self) -> Model:
        return self.course.model

    def split(self, records: Any) -> Record:
        """Name the columns of records."""
        parts = np.cumsum([np.size(part) for part in self.record])
        columns = [
            records[..., end - np.size(x) : end] for x, end in zip(self.record, parts, strict=True)
        ]
        return Record._make([*(column[..., 0] for column in columns[:4]), *columns[4:]])


class Aside(Protocol):
    """The symbolic form of an interlude."""

    answers: int

    def ask(self, leg: Leg, walker: Walker) -> list[Scalar]: ...
    def run(self, keys: Any, given: Any, active: Any, extra: Any) -> Any: ...
    def settle(self, leg: Leg, walker: Walker, answers: np.ndarray, /) -> Walker: ...


@reused
def _variants(sources: Sources, options: Options) -> tuple[Sources, list[Plan]]:
    return sources, []


@building()
def make_plan(sources: Sources, form: NormalForm, x0: Any, options: Options) -> Plan:
    """The plan for these traces, built anew only if none so far suits this call's numbers."""
    sources, plans = _variants(sources, options)
    for plan in plans:
        stated = plan.model.stated
        if not stated.facts.answers or stated.facts_of(form, x0).agree_with(stated.facts.answers):
            return plan
    # A gradient follows each number through scalar nodes.
    model = Model(Stated(sources, form, x0, wide=not options.course), options.flatten)
    if options.course:
        course = options.course(model, options.shortcuts)
    else:
        course = Course(find_steps(model, options.shortcuts, options.goal), options.goal)
    plan = _lay_out(course, sources, options)
    plans[:] = [plan, *plans[: _MOST_VARIANTS - 1]]
    return plan


def _lay_out(course: Course, sources: Sources, options: Options) -> Plan:
    model, graph = course.model, course.model.graph
    first = _first_walker(course, len(sources.landings))
    walker = shaped_like(first, list(graph.variables(len(rows(first)))))._replace(
        anchors=as_array(list(model.coordinates.anchors.variables.values())),
        stops=as_array([list(stop) for stop in model.stops.values()]).reshape(-1, 2),
    )
    leg = Leg(*graph.variables(len(Leg._fields)))
    lane, parameters = rows((walker, leg)), model.stated.parameters

    def program(outputs: Any, *more: Scalar) -> Program:
        return Program(parameters, [*lane, *more], rows(outputs))

    leaping = Leaping(course, course.leap) if course.leap else None
    asides: list[Aside | None] = [
        None if not leaping or leaping.is_inline else leaping,
        Sliver(course) if _may_need_slivers(course) else None,
        Landing(course, sources.landings) if sources.landings else None,
    ]
    interludes: list[Interlude] = []
    signals, log = [], 2 * options.max_events * bool(sources.landings)
    for aside in asides:
        signals.append(WAITING + len(interludes) if aside else None)
        if aside:
            answers = graph.variables(aside.answers)
            settle = program(aside.settle(leg, walker, answers), *answers)
            write = (
                program(aside.write(leg, walker), *answers)
                if isinstance(aside, Landing) and log
                else None
            )
            ask, is_rare = program(aside.ask(leg, walker)), isinstance(aside, Sliver)
            interludes.append(Interlude(ask, aside.run, settle, write, is_rare=is_rare))

    needs = needs_of(course)
    variates = graph.variables(sum(needs))
    step = program(attempt(course, Signals(*signals), leg, walker, variates), *variates)
    time = leg.start + where(abs(walker.halt - STAGE_OVER) < 0.5, leg.length, walker.elapsed)
    record = Record(
        walker.halt,
        walker.status,
        walker.attempts,
        time,
        course.state(walker),
        course.goal.reported(walker.tally, walker.position),
        walker.counts,
    )
    job = Job(
        Program(parameters, [], rows(first)), step, program(record), needs, tuple(interludes), log
    )
    return Plan(course, job, walker, record)


def _may_need_slivers(course: Course) -> bool:
    """False if the model is proved to have no place that the other steps could not cross."""
    model = course.model
    if (course.leap and not model.traps) or not model.dimension:
        return course.switches_in_time
    box = Box((x, *model.graph.variables(2)) for x in (model.time, *model.position))
    is_smooth = model.is_smooth(box) & box.is_smooth(course.margins)
    if isinstance(course.ball, BallStep):  # a drift that passes the noise on may not have kinks
        passing = model.drift[course.ball.coefficients.quiet]
        is_smooth = is_smooth & box.is_smooth(passing, box.mask)
        is_smooth = is_smooth & (not joint_mask(passing) & model.time.mask)
    return is_smooth is not True or bool(joint_mask(model.covariance.flat) & box.mask)


def _first_walker(course: Course, events: int) -> Walker:
    model, stated, settings = course.model, course.model.stated, course.model.settings
    largest = LARGEST_SCALE * settings.horizon
    # With constant coefficients every ball is valid, so there is no scale to search for.
    varies = joint_mask(np.append(model.drift, model.covariance)) & (model.space | model.time.mask)
    return Walker(
        halt=RUNNING,
        attempts=0.0,
        status=state_health(stated, settings.start_time, model.x0),
        elapsed=0.0,
        trial=time_scale(settings) if varies or course.needs_box else largest,
        span=time_scale(settings) if course.needs_box else largest,
        leap=0.0,
        review=Review(float(FIRST_REVIEW), 0.0, 0.0),
        slivers=Slivers(0.0, 0.0, 0.0, 0.0, 0.0),
        pending=Pending(0.0, 0.0, time_scale(settings), 0.0, 0.0),
        position=as_array(stated.at_start(course.entry)),
        anchors=model.coordinates.anchors.read(settings.start_time, model.x0),
        stops=zeros((len(model.stops), 2)),
        tally=course.goal.first_tally(),
        counts=zeros(events),
    )
