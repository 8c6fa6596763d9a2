"""Step paths that stay within a tolerance of the true path, and bounds on its functionals."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde import arguments
from jaxsde.dispatch import Call, only_the_walk
from jaxsde.events import EventLog
from jaxsde.method import Outcome, Request
from jaxsde.sde import SDE
from jaxsde.symbolic import float64
from jaxsde.walk import Walk, goals, start_run
from jaxsde.walk.paths import walk_and_keep


class Bounds(NamedTuple):
    """Two states between which a quantity lies, in each coordinate, with probability one."""

    lower: Any
    upper: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tube:
    """The result of `tube`. The draw axis is absent when `num_samples` is None.

    States are built like `x0`.

    Attributes:
        times, values: the step path, equal to `values[k]` from `times[k]` until `times[k + 1]`.
            They are float64 NumPy arrays, as float32 cannot tell neighbouring times apart.
            Shorter paths are padded with their last point. None unless the path is kept.
        end: X(t1), with its exact law.
        maximum, minimum, integral: `Bounds` on each coordinate's running maximum, running
            minimum and time integral over the interval between t0 and t1.
        status: a `Status` code per draw. Everything about an unfinished draw is NaN.
        work: attempted steps per draw.
        events: an `EventLog`, or None if the model has no events.
    """

    times: np.ndarray | None
    values: Any
    end: Any
    maximum: Bounds
    minimum: Bounds
    integral: Bounds
    status: jax.Array
    work: jax.Array
    events: EventLog | None = None


def tube(
    key: jax.Array,
    sde: SDE,
    x0: Any,
    t1: Any,
    tolerance: Any,
    *,
    num_samples: int | None = None,
    t0: Any = 0.0,
    breaks: Any = (),
    keep_path: bool | None = None,
    method: Walk = Walk(),
    first: Any = 0,
    throw: bool = True,
    progress: bool = False,
    devices: Any = None,
    max_events: int = 0,
) -> Tube:
    """Draw a step path Y with sup |Y(t) - X(t)| <= tolerance, with probability one.

    Its points lie on the true path. Each step of the walk is confined to a box within
    `tolerance` of its start, in the Euclidean norm, so the cost grows as tolerance^-2.

    Args:
        t1: the final time. Before `t0`, time runs backwards.
        tolerance: the tube's radius.
        breaks: times at which the coefficients may jump.
        keep_path: whether to store the path. By default one draw keeps it and many do not.
            Without it, memory does not grow with the path, and the call works inside `jit`.

    The other arguments are those of `sample`.

    Example:
        >>> import jax, jaxsde
        >>> sde = jaxsde.SDE(lambda t, x, args: -x, lambda t, x, args: 1.0)
        >>> path = jaxsde.tube(jax.random.key(0), sde, 0.0, 1.0, 0.1)
        >>> float(path.times[-1]), bool(path.maximum.upper - path.maximum.lower <= 0.1)
        (1.0, True)
    """
    walk = only_the_walk("tube", method)
    options = (num_samples, walk, first, throw, progress, devices, breaks, max_events)
    call = Call(key, sde, x0, t0, t1, "t1", *options)
    keep = num_samples is None if keep_path is None else keep_path
    arguments.check_output_size(8 * call.request.count * call.request.x0.size, "Lower num_samples.")
    kept = []

    def draw(request: Request) -> Outcome:
        run = start_run(walk, request, goals.Tube, arguments.as_positive("tolerance", tolerance))
        if not keep:
            return run.outcome()
        if run.traced or devices is not None:
            raise TypeError(
                "A kept path has no fixed length, so it cannot be made inside jit, vmap or scan, "
                "or spread over devices. Pass keep_path=False."
            )
        outcome, paths = walk_and_keep(run)
        kept.append(paths)
        return outcome

    outcome = call.run(draw, lambda outcome: (outcome.details.state, _sides(call, outcome)))
    times = values = None
    if kept:
        kept[0][outcome.status != 0] = np.nan
        paths = kept[0] if num_samples is not None else kept[0][0]
        times, values = call.users_times(paths[..., 0]), call.layout.unflatten(paths[..., 1:])
    end, *sides = (
        call.states(part, outcome.status)
        for part in (outcome.details.state, *_sides(call, outcome))
    )
    maximum, minimum, integral = map(Bounds, sides[::2], sides[1::2])
    rest = (*call.status_and_work(outcome), call.event_log(outcome))
    return Tube(times, values, end, maximum, minimum, integral, *rest)


def _sides(call: Call, outcome: Outcome) -> list[Any]:
    """The tally's six blocks, widened so that the cast to the user's precision keeps them true."""
    numpy: Any = jnp if arguments.is_traced(outcome.status) else np
    limits, sides = jnp.finfo(call.dtype), []
    with float64(), np.errstate(all="ignore"):
        for index, side in enumerate(numpy.split(outcome.details.tally, 6, axis=1)):
            margin = float(limits.eps) * abs(side)
            # What is too small for the dtype becomes zero, which may be on the wrong side.
            underflows = (side != 0) & (abs(side) < 2 * float(limits.tiny))
            margin = numpy.where(underflows, 4 * float(limits.tiny), margin)
            sides.append(side + margin if index % 2 else side - margin)
    return sides
