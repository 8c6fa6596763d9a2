"""One attempt of the walk, for one draw: bound, propose, accept or stay, and notice failure."""

import numpy as np

from jaxsde.runtime.lanes import ITEM_OVER, RUNNING, STAGE_OVER
from jaxsde.status import Status
from jaxsde.symbolic.arrays import (
    maximum,
    minimum,
    negation,
    where,
)
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.failure.verdicts import first_failure, is_stuck, is_unbounded, review
from jaxsde.walk.goals import Goal
from jaxsde.walk.state import LARGEST_SCALE, Budget, Leg, Walker
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.ball import BallStep


def attempt(
    ball: BallStep, goal: Goal, budget: Budget, leg: Leg, walker: Walker, variates: np.ndarray
) -> Walker:
    model = ball.model
    time = leg.clock + leg.pace * walker.elapsed
    tau = maximum(leg.length - walker.elapsed, leg.length * 2.0**-60)
    opening = ball.open(Here(time, leg.pace, walker.position))
    room = goal.largest_scale(opening, time)
    scale = minimum(walker.trial, room)
    trial = opening.trial(scale, tau)
    valid = trial.valid & goal.allows(trial.box, walker.position)
    move = opening.move(trial, tau, variates)
    target = move.target

    # The draw's fate before this attempt. Nothing here may look at the variates.
    running = walker.halt < 0.5
    arrived = goal.is_reached(time, walker.position)
    resting = arrived | (leg.length <= 0)
    starts_unbounded = (walker.elapsed <= 0) & is_unbounded(model, leg, time, walker.position, -1)
    reviewed, verdict = review(goal, budget, leg, walker)
    status = first_failure(
        walker.status,
        opening.health,
        where(starts_unbounded, Status.NOT_FINITE, Status.OK),
        where(
            is_stuck(opening, walker, minimum(budget.first_scale, room)), Status.STALLED, Status.OK
        ),
        verdict,
        where(walker.attempts < budget.max_steps, Status.OK, Status.MAX_STEPS),
    )
    status = where(running & negation(resting), status, walker.status)
    tries = running & negation(resting) & (status < 0.5)

    status = where(tries & valid & negation(move.in_range), Status.BOUND_VIOLATED, status)
    moves = tries & valid & move.in_range & move.is_accepted
    ends = moves & move.is_end
    ends_unbounded = is_unbounded(model, leg, time + leg.pace * move.s, target, 1)
    status = where(ends & ends_unbounded, Status.NOT_FINITE, status)
    halt = where(ends | (leg.length <= 0), STAGE_OVER, RUNNING)
    halt = where(arrived | (status > 0.5), ITEM_OVER, halt)
    return reviewed._replace(
        halt=where(running, halt, walker.halt),
        attempts=walker.attempts + where(tries, 1.0, 0.0),
        status=where(running & arrived, Status.OK, status),
        elapsed=where(ends & (status < 0.5), 0.0, walker.elapsed + where(moves, move.s, 0.0)),
        trial=where(tries, _next_trial(budget, scale, trial.wanted, valid), walker.trial),
        position=where(moves, target, walker.position),
        tally=where(moves, goal.tally(walker.tally, trial.box, move.s, target), walker.tally),
    )


def _next_trial(budget: Budget, scale: Scalar, wanted: Scalar, valid: Scalar) -> Scalar:
    """Move towards the scale at which the trial ball is just the ball that its bounds allow."""
    grown = minimum(maximum(wanted, scale / 4), minimum(4 * scale, LARGEST_SCALE * budget.horizon))
    return where(valid, grown, scale / 4)
