"""What a draw carries from one attempt to the next."""

from typing import Any, NamedTuple

from jaxsde.symbolic.arrays import (
    minimum,
)
from jaxsde.symbolic.graph import Scalar

LARGEST_SCALE = 1e4  # in horizons; by then nearly every step reaches the end


class Walker(NamedTuple):
    """One draw's state."""

    halt: Any  # the lanes' signal
    attempts: Any
    status: Any
    elapsed: Any  # since the leg began
    trial: Any  # H
    next_review: Any  # progress is reviewed whenever the attempts have doubled
    reviewed_at: Any  # the time then
    last_gain: Any
    position: Any  # (d,)
    tally: Any  # whatever the goal keeps


class Leg(NamedTuple):
    """The stretch between two requested times. Time is counted from t0, to keep its digits."""

    start: Any
    length: Any
    clock: Any  # the coefficients' time at the start, just inside the leg
    pace: Any  # and its rate, so that it also ends just inside
    skipped: Any  # the time that this leaves out


class Budget(NamedTuple):
    horizon: Any
    max_steps: Any

    @property
    def first_scale(self) -> Scalar:
        return minimum(self.horizon, 1.0)
