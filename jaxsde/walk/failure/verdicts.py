"""The rules for giving up on a draw. They never change one that finishes."""

import numpy as np

from jaxsde.status import Status
from jaxsde.symbolic.arrays import every, is_finite, largest, minimum, total, where
from jaxsde.symbolic.graph import Scalar, is_zero
from jaxsde.walk.state import ENDLESS, Leg, Review, Walker
from jaxsde.walk.steps import Here
from jaxsde.walk.structure.model import Model
from jaxsde.walk.structure.stated import Settings, Stated

FIRST_REVIEW, FIRST_VERDICT = 2**14, 2**16  # attempts
SMALLEST_STEP = 2.0**-100  # of the scale that steps should have


def state_health(stated: Stated, time: Scalar, state: np.ndarray) -> Scalar:
    """Whether the user's own functions are defined at a state. A chart could hide that."""
    drift, noise = (
        stated.at(time, state, x) for x in (stated.equation.drift, stated.equation.noise)
    )
    margins = [
        x for part in (stated.inside, *stated.margins.values()) if part is not None for x in part
    ]
    is_defined = every([stated.at(time, state, margin) <= np.inf for margin in margins])
    is_defined = is_defined & is_finite(total(abs(drift)) + total(noise * noise))
    return where(is_defined, 0.0, Status.NOT_FINITE)


def has_pole(model: Model, rates: np.ndarray, leg: Leg, here: Here, skipped: Scalar) -> Scalar:
    """Whether a coefficient grows like a pole over the time `skipped`, which may be negative.

    An instant that the clock leaves out is rounding error only if none does.
    """
    parts = (model.drift, np.diag(model.covariance), rates)
    changes = [model.time_derivative(part) * skipped for part in parts]
    if all(map(is_zero, np.concatenate(changes))):
        return False
    drift, variance, rate, push, growth, rise = (
        model.at(here.time, here.position, part) for part in (*parts, *changes)
    )
    # A drift that is merely leaving zero also grows fast, but stays too small to matter.
    matters = variance / leg.length + (2.0**-32 * abs(here.position) / leg.length) ** 2
    excess = [*(10 * growth - variance), *(10 * push * drift - drift**2 - matters)]
    return largest([*excess, *(10 * rise - rate - 2.0**-32 / leg.length)]) > 0


def review(
    settings: Settings, runs_to_the_end: bool, leg: Leg, walker: Walker
) -> tuple[Review, Scalar]:
    """Give up on a draw that is not speeding up and whose pace would overrun its budget."""
    before, now = walker.review, leg.since_t0(walker)
    is_due = (walker.attempts >= before.due) & (leg.length > 0)
    gain = now - before.time  # over the latter half of the attempts
    left = where(settings.horizon < ENDLESS / 2, settings.horizon - now, minimum(now, 1.0))
    reachable, needed = gain * settings.max_steps, left * walker.attempts / 2
    # A rate that feeds on its own jumps grows exponentially, and so gains as much each time.
    slowing = (reachable <= needed) & (gain <= (1.25 if walker.counts.size else 0.75) * before.gain)
    crawling = (10 * reachable < needed) & (gain < 3 * before.gain) & runs_to_the_end
    verdict = where(slowing, Status.STALLED, where(crawling, Status.MAX_STEPS, 0.0))
    verdict = where(is_due & (walker.attempts >= FIRST_VERDICT), verdict, 0.0)
    pairs = zip((2 * before.due, now, gain), before, strict=True)
    after = Review(*(where(is_due, *pair) for pair in pairs))
    return after, where(walker.attempts < settings.max_steps, verdict, Status.MAX_STEPS)
