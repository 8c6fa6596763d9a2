"""The rules for giving up on a draw. They never change one that finishes."""

import numpy as np

from jaxsde.status import Status
from jaxsde.symbolic.arrays import (
    every,
    largest,
    where,
)
from jaxsde.symbolic.graph import Scalar, is_zero
from jaxsde.walk.goals import Goal
from jaxsde.walk.state import Budget, Leg, Walker
from jaxsde.walk.steps import Opening
from jaxsde.walk.structure.model import Model

FIRST_REVIEW, FIRST_VERDICT = 2**14, 2**16  # attempts


def is_unbounded(model: Model, leg: Leg, time: Scalar, position: np.ndarray, side: int) -> Scalar:
    """Whether a coefficient grows like a pole towards an end of the leg, just beyond `time`.

    The sliver of time that the leg's clock skips is rounding error only if none does.
    """
    parts = (model.drift, np.diag(model.covariance))
    rates = [model.time_derivative(part) * (side * leg.skipped) for part in parts]
    if all(map(is_zero, np.concatenate(rates))):
        return False
    drift, variance, push, growth = (model.at(time, position, part) for part in (*parts, *rates))
    excess = [*(10 * growth - variance), *(10 * push * drift - drift**2 - variance / leg.length)]
    return largest(excess) > 0


def first_failure(*statuses: Scalar) -> Scalar:
    first, *rest = statuses
    return where(first > 0.5, first, first_failure(*rest)) if rest else first


def is_stuck(opening: Opening, walker: Walker, natural: Scalar) -> Scalar:
    """Whether the steps have vanished, or have shrunk to the rounding of the position."""
    pairs = zip(opening.reach, walker.position, strict=True)
    resolved = every([(y * 2.0**-44) ** 2 <= reach**2 * walker.trial for reach, y in pairs])
    return walker.trial < natural * where(resolved, 2.0**-100, 2.0**-30)


def review(goal: Goal, budget: Budget, leg: Leg, walker: Walker) -> tuple[Walker, Scalar]:
    """Give up on a draw that is not speeding up and whose pace would overrun its budget."""
    due = (walker.attempts >= walker.next_review) & (walker.halt < 0.5) & (leg.length > 0)
    now = leg.start + walker.elapsed
    gain = now - walker.reviewed_at  # over the latter half of the attempts
    reachable, needed = gain * budget.max_steps, (budget.horizon - now) * walker.attempts / 2
    slowing = (reachable < needed) & (gain <= 0.75 * walker.last_gain)
    crawling = (10 * reachable < needed) & (gain < 3 * walker.last_gain) & goal.runs_to_the_end
    verdict = where(slowing, Status.STALLED, where(crawling, Status.MAX_STEPS, Status.OK))
    reviewed = walker._replace(
        next_review=where(due, 2 * walker.next_review, walker.next_review),
        reviewed_at=where(due, now, walker.reviewed_at),
        last_gain=where(due, gain, walker.last_gain),
    )
    return reviewed, where(due & (walker.attempts >= FIRST_VERDICT), verdict, Status.OK)
