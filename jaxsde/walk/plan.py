"""Lay one model's walk out as a job for the lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde.runtime.lanes import RUNNING, STAGE_OVER, Job
from jaxsde.runtime.program import Program
from jaxsde.sde import NormalForm
from jaxsde.status import Status
from jaxsde.symbolic.arrays import as_array, contract, where
from jaxsde.symbolic.evaluation import by_structure
from jaxsde.symbolic.graph import Scalar, joint_mask
from jaxsde.symbolic.tracing import Tracer
from jaxsde.walk.attempt import attempt
from jaxsde.walk.failure.verdicts import FIRST_REVIEW
from jaxsde.walk.goals import Goal
from jaxsde.walk.state import LARGEST_SCALE, Budget, Leg, Walker
from jaxsde.walk.steps.ball import BallStep, health
from jaxsde.walk.structure.model import Model

GoalMaker = Callable[[Model, Scalar, Scalar], Goal]


class Settings(NamedTuple):
    """The numbers of one run, beside the model's own and x0."""

    start_time: Any  # as the coefficients see it
    horizon: Any
    max_steps: Any
    accuracy: Any


class Record(NamedTuple):
    """What a draw reports at the end of each leg, or where it stopped."""

    halt: Any
    status: Any
    attempts: Any
    time: Any  # since t0
    state: Any  # (d,)
    tally: Any

    @classmethod
    def split(cls, rows: Any, dimension: int) -> "Record":
        scalars = (rows[..., index] for index in range(4))
        return cls._make([*scalars, rows[..., 4 : 4 + dimension], rows[..., 4 + dimension :]])


class Plan(NamedTuple):
    model: Model
    goal: Goal
    job: Job

    @property
    def tracer(self) -> Tracer:
        return self.model.tracer


def _rows(tree: Any) -> list[Scalar]:
    return [value for leaf in jax.tree.leaves(tree) for value in as_array(leaf).flat]


@by_structure
def make_plan(form: NormalForm, make_goal: GoalMaker, flatten: bool) -> Plan:
    model = Model(form, flatten)
    graph, size = model.graph, model.dimension
    settings = Settings(*(graph.parameter() for _ in Settings._fields))
    goal = make_goal(model, settings.start_time, settings.accuracy)
    budget = Budget(settings.horizon, settings.max_steps)
    first = _first_walker(model, goal, budget, settings.start_time)

    scalars = graph.variables(len(Walker._fields) - 2)
    walker = Walker._make([*scalars, graph.variables(size), graph.variables(len(first.tally))])
    leg = Leg(*graph.variables(len(Leg._fields)))
    ball = BallStep(model)
    variates = graph.variables(sum(ball.needs))
    after = attempt(ball, goal, budget, leg, walker, variates)
    is_leg_over = abs(walker.halt - STAGE_OVER) < 0.5
    # Before any attempt the state is x0 itself, not its round trip through the first chart.
    state = where(walker.attempts < 0.5, model.x0, goal.state(walker.position))
    time = leg.start + where(is_leg_over, leg.length, walker.elapsed)
    record = Record(walker.halt, walker.status, walker.attempts, time, state, walker.tally)

    parameters = [*model.tracer.parameters, *model.x0, *settings]
    lane = _rows((walker, leg))
    job = Job(
        start=Program(parameters, [], _rows(first)),
        step=Program(parameters, lane + _rows(variates), _rows(after)),
        report=Program(parameters, lane, _rows(record)),
        needs=ball.needs,
    )
    return Plan(model, goal, job)


def _first_walker(model: Model, goal: Goal, budget: Budget, start_time: Scalar) -> Walker:
    drift, noise = (
        model.stated_at(start_time, model.x0, part)
        for part in (model.stated.drift, model.stated.noise)
    )
    status = health(drift, contract("ik,jk->ij", noise, noise))
    # With constant coefficients every ball is valid, so there is no scale to search for.
    varies = joint_mask(np.append(model.drift, model.covariance)) or type(goal) is not Goal
    return Walker(
        halt=RUNNING,
        attempts=0.0,
        status=where(goal.is_defined_at_start(), status, Status.NOT_FINITE),
        elapsed=0.0,
        trial=budget.first_scale if varies else LARGEST_SCALE * budget.horizon,
        next_review=float(FIRST_REVIEW),
        reviewed_at=0.0,
        last_gain=0.0,
        position=model.coordinates.start,
        tally=goal.first_tally(),
    )
