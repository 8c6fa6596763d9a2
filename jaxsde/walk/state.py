"""What a draw carries from one attempt to the next."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde.runtime.lanes import ITEM_OVER
from jaxsde.symbolic.arrays import as_array, maximum, minimum, where
from jaxsde.symbolic.graph import Scalar, apply
from jaxsde.walk.steps import Here
from jaxsde.walk.structure.stated import Settings

LARGEST_SCALE = 1e4  # in horizons; by then nearly every step reaches the end
ENDLESS = 2.0**200  # stands for an infinite horizon


class Review(NamedTuple):
    """Progress is reviewed whenever the attempts have doubled."""

    due: Any
    time: Any  # at the last review
    gain: Any  # since the one before


class Slivers(NamedTuple):
    """The instants that were stepped over."""

    total: Any
    in_a_row: Any
    last: Any  # the time of the last
    retry: Any  # after a refusal, the attempt from which to ask again
    resumed: Any  # the elapsed time just after the last break


class Pending(NamedTuple):
    """What a draw knows of its next event."""

    window: Any  # the time left in which no jump is a candidate; 0 if that is unknown
    ceiling: Any  # if a candidate waits at the window's end, the bound that it was drawn with
    span: Any  # how long a window to try next
    kind: Any  # the event that is landing
    rest: Any  # the time left of a hold


class Walker(NamedTuple):
    """One draw's state. Rows that a model has no use for are never touched."""

    halt: Any  # the lanes' signal
    attempts: Any
    status: Any
    elapsed: Any  # since the leg began
    trial: Any  # the ball's trial scale, H
    span: Any  # the longest leap to try
    leap: Any  # the duration of the leap that is being drawn
    review: Review
    slivers: Slivers
    pending: Pending
    position: Any
    anchors: Any
    stops: Any  # (coordinates that may be absorbed, 2)
    tally: Any  # whatever the goal keeps
    counts: Any  # of each event

    def counted(self, **changes: Any) -> "Walker":
        """After an attempt. The next one gets new variates."""
        return self._replace(attempts=self.attempts + 1, **changes)

    def ended(self, status: Scalar) -> "Walker":
        return self._replace(halt=ITEM_OVER, status=status)


class Leg(NamedTuple):
    """The stretch between two requested times. Time is counted from t0, to keep its digits."""

    start: Any
    length: Any
    clock: Any  # the coefficients' time at the start, just inside the leg
    pace: Any  # and its rate, so that it also ends just inside
    skipped: Any  # the time that this leaves out
    end: Any = np.inf  # the requested time itself

    def here(self, walker: Walker) -> Here:
        return Here(self.clock + self.pace * walker.elapsed, self.pace, walker.position)

    def time_left(self, walker: Walker) -> Scalar:
        return maximum(self.length - walker.elapsed, self.length * 2.0**-60)

    def since_t0(self, walker: Walker) -> Scalar:
        return self.start + walker.elapsed


def time_scale(settings: Settings) -> Scalar:
    return minimum(settings.horizon, 1.0)


def choose(cases: Sequence[tuple[Scalar, Any]], otherwise: Any) -> Any:
    """The value of the first case whose condition holds. Values are like trees of scalars."""
    conditions = [condition for condition, _ in cases]
    so_far = list(itertools.accumulate(conditions, functools.partial(apply, "or")))

    def first(*values: Scalar) -> Scalar:
        """Most cases leave most rows alone, so cases in a row that agree share one test."""
        chosen = values[-1]
        for value, run in itertools.groupby(reversed(range(len(cases))), values.__getitem__):
            last, *others = run
            chosen = where(so_far[last] if others else conditions[last], value, chosen)
        return chosen

    table = zip(*(rows(value) for _, value in cases), rows(otherwise), strict=True)
    return shaped_like(otherwise, [first(*values) for values in table])


def rows(tree: Any) -> list[Scalar]:
    return [value for leaf in jax.tree.leaves(tree) for value in as_array(leaf).flat]


def shaped_like(tree: Any, values: Sequence[Any]) -> Any:
    """The inverse of `rows`."""
    supply = iter(values)

    def take(leaf: Any) -> Any:
        taken = np.empty(np.shape(leaf), object)
        for index in np.ndindex(taken.shape):
            taken[index] = next(supply)
        return taken[()]

    return jax.tree.map(take, tree)
