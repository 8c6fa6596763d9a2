"""Events that happen at a rate, by thinning. docs/proofs/events.md has the argument."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.status import Status
from jaxsde.symbolic.arrays import as_array, every, is_finite, maximum, minimum, total, where
from jaxsde.symbolic.graph import Scalar, apply, joint_mask
from jaxsde.walk.state import Pending
from jaxsde.walk.steps import Here
from jaxsde.walk.structure.model import Model

MOST_WASTED = 4.0  # candidates in a window, beyond those that the rate's least value would keep


class Ceiling(NamedTuple):
    """A bound on the total rate over a box."""

    bound: Scalar
    waste: Scalar  # the rate of candidates that may be thrown away

    def suits(self, duration: Scalar) -> Scalar:
        return is_finite(self.bound) & (self.waste * duration <= MOST_WASTED)

    def wait(self, exponential: Scalar) -> Scalar:
        """The time until the first candidate."""
        return where(self.bound > 0, apply("div", exponential, self.bound), math.inf)


class Jumps:
    """A model's jumps. There may be none."""

    def __init__(self, model: Model) -> None:
        self.model, self.kinds = model, list(model.stated.rates)
        self.rates = model.rewritten(as_array(list(model.stated.rates.values())))
        self.reads_state = bool(joint_mask(self.rates) & model.space)
        self.reads_time = bool(joint_mask(self.rates) & model.time.mask)

    def __bool__(self) -> bool:
        return bool(self.kinds)

    def ceiling(self, box: Box) -> Ceiling:
        lower, upper = box(total(self.rates))
        return Ceiling(maximum(upper, 0.0), upper - lower)

    def health(self, here: Here) -> Scalar:
        rates = self._at(here)
        is_rate = every([rate >= 0 for rate in rates])
        return where(
            is_rate, where(is_finite(total(rates)), 0.0, Status.NOT_FINITE), Status.BAD_RATE
        )

    def chosen(self, here: Here, pending: Pending, coin: Scalar) -> dict[int, Scalar]:
        """At a candidate: the first of these conditions that holds is the jump that happens."""
        sums = itertools.accumulate(self._at(here))
        return {kind: coin * pending.ceiling < x for kind, x in zip(self.kinds, sums, strict=True)}

    def _at(self, here: Here) -> np.ndarray:
        return as_array(self.model.at(here.time, here.position, self.rates))


def open_window(
    pending: Pending, ceiling: Ceiling, duration: Scalar, exponential: Scalar
) -> Pending:
    """Draw the first candidate within a duration over which the ceiling holds."""
    wait = ceiling.wait(exponential)
    return pending._replace(
        window=minimum(wait, duration), ceiling=where(wait < duration, ceiling.bound, 0.0)
    )
