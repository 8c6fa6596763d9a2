"""Whether, when and where a diffusion first leaves a domain."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde import arguments
from jaxsde.dispatch import Call, only_the_walk
from jaxsde.events import EventLog
from jaxsde.method import Outcome
from jaxsde.sde import SDE, Coefficient, check_signature
from jaxsde.symbolic import float64
from jaxsde.walk import Walk, start_run
from jaxsde.walk.goals import ExitFrom


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exits:
    """The result of `first_exit`. The draw axis is absent when `num_samples` is None.

    Attributes:
        exited: whether the path left the domain by `t1`. False for an unfinished draw.
        times: the time of the exit, else `t1`. NaN for an unfinished draw.
        values: the state at that time, built like `x0`. NaN for an unfinished draw.
        status: a `Status` code per draw.
        work: attempted steps per draw.
        events: an `EventLog` up to that time, or None if the model has no events.
    """

    exited: jax.Array
    times: jax.Array
    values: Any
    status: jax.Array
    work: jax.Array
    events: EventLog | None = None


def first_exit(
    key: jax.Array,
    sde: SDE,
    x0: Any,
    t1: Any,
    inside: Coefficient,
    *,
    num_samples: int | None = None,
    t0: Any = 0.0,
    breaks: Any = (),
    distance: Any = 1e-12,
    method: Walk = Walk(),
    first: Any = 0,
    throw: bool = True,
    progress: bool = False,
    devices: Any = None,
    max_events: int = 0,
) -> Exits:
    """Draw tau = min(t1, inf{t : inside(t, X(t), args) <= 0}) and X(tau).

    No crossing is missed: each step of the walk is confined to a box inside the domain. The
    one approximation is that a path stops once an entry of `inside` has fallen to `distance`
    times its scale, which is at most its starting value, or to its own rounding error. The cost
    grows as log(1/distance).

    Args:
        t1: the latest time. With `inf` a draw runs until it exits, or is unfinished once it has
            used its budget. Before `t0`, time runs backwards.
        inside: a function `(t, x, args)` that returns a number or a vector, all positive in
            the domain. A start outside the domain exits at `t0`.
        breaks: times at which the coefficients or the domain may jump.
        distance: the relative stopping distance, between 0 and 1.

    The other arguments are those of `sample`.

    Example:
        >>> import jax, jaxsde
        >>> sde = jaxsde.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0)
        >>> disc = lambda t, x, args: 1 - x @ x
        >>> exits = jaxsde.first_exit(jax.random.key(0), sde, [0, 0], 50.0, disc, num_samples=100)
        >>> bool(exits.exited.all()), round(float(exits.values[0] @ exits.values[0]), 5)
        (True, 1.0)
    """
    walk = only_the_walk("first_exit", method)
    check_signature("inside", inside)
    options = (num_samples, walk, first, throw, progress, devices, breaks, max_events)
    call = Call(key, sde, x0, t0, t1, "t1", *options, endless=True)

    def times_and_states(outcome: Outcome) -> tuple[Any, Any]:
        numpy: Any = jnp if arguments.is_traced(outcome.status) else np
        ending, start, end = outcome.details, call.request.t0, call.request.ts[-1]
        times = numpy.where(ending.is_early, numpy.minimum(start + ending.time, end), end)
        # With no horizon, only a draw that a stopped run never ended is still at infinity.
        return call.users_times(numpy.where(times < np.inf, times, np.nan)), ending.state

    with float64():
        distance = arguments.as_positive("distance", distance)
        if not arguments.is_traced(distance) and distance >= 1:
            raise ValueError(f"distance is relative, so it must be below 1, not {float(distance)}.")
        goal = ExitFrom(inside)
        outcome = call.run(
            lambda request: start_run(walk, request, goal, distance).outcome(), times_and_states
        )
        exited = outcome.details.is_early & (outcome.status == 0)
        times, states = times_and_states(outcome)
    return Exits(
        call.rows(exited, bool),
        call.reals(times, outcome.status),
        call.states(states, outcome.status),
        *call.status_and_work(outcome),
        call.event_log(outcome),
    )
