"""Jumps and resets, and the record of them that a draw keeps."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsde import arguments
from jaxsde.sde import Coefficient, Event, check_signature

Landing = Callable[[Any, Any, Any, Any], Any]

_LANDING = ("key", "t", "x", "args")


@dataclasses.dataclass(frozen=True, eq=False)
class Jump(Event):
    """At intensity `rate(t, x, args)`, the state becomes `land(key, t, x, args)`.

    Args:
        rate: returns one number, at least zero. It needs no bound.
        land: returns the whole new state, not the change in it. It is ordinary JAX, and may
            draw from `key` with `jax.random`.

    Example:
        >>> import jax, jaxsde
        >>> kick = jaxsde.Jump(lambda t, x, _: 2.0, lambda key, t, x, _: x + jax.random.normal(key))
        >>> len(jaxsde.SDE(lambda t, x, _: -x, lambda t, x, _: 0.1, events=[kick]).events)
        1
    """

    rate: Coefficient
    land: Landing

    _functions = ("rate", "land")

    def __post_init__(self) -> None:
        check_signature("rate", self.rate)
        check_signature("land", self.land, _LANDING)


@dataclasses.dataclass(frozen=True, eq=False)
class Reset(Event):
    """When `inside(t, x, args)` falls to zero, the state becomes `land(key, t, x, args)`.

    The boundary is found as in `first_exit`, with the same one approximation.

    Args:
        inside: returns a number or a vector, all positive until the reset.
        land: returns the whole new state, which must lie inside.
        hold: how long the whole state then rests. It may be traced.

    Example:
        >>> import jaxsde
        >>> spike = jaxsde.Reset(lambda t, x, _: 1 - x, lambda key, t, x, _: 0.0, hold=0.005)
        >>> float(spike.hold)
        0.005
    """

    inside: Coefficient
    land: Landing
    hold: Any = 0.0

    _parameters = ("hold",)
    _functions = ("inside", "land")

    def __post_init__(self) -> None:
        check_signature("inside", self.inside)
        check_signature("land", self.land, _LANDING)
        if arguments.is_traced(self.hold):
            if np.ndim(self.hold):
                raise ValueError(f"hold must be a scalar, not shape {np.shape(self.hold)}.")
            return
        hold = float(arguments.as_reals("hold", self.hold, 0))
        if hold < 0:
            raise ValueError(f"hold is a length of time, so it cannot be {hold}.")
        object.__setattr__(self, "hold", hold)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EventLog:
    """What happened in each draw. The draw axis is absent when `num_samples` is None.

    Attributes:
        count: shape `(num_samples, len(sde.events))`: how often each event happened, whatever
            `max_events` is. It is -1 for an unfinished draw, whose log is otherwise empty.
        times: shape `(num_samples, max_events)`: the first events' times, then NaN.
        kinds: each of those events' index in `sde.events`, then -1.
        overflowed: whether the draw had more events than `times` holds.
    """

    count: jax.Array
    times: jax.Array
    kinds: jax.Array
    overflowed: jax.Array
