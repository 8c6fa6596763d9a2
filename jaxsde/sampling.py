"""Exact draws of a diffusion at given times."""

import dataclasses
from typing import Any

import jax

from jaxsde.dispatch import Call
from jaxsde.events import EventLog
from jaxsde.method import Method
from jaxsde.sde import SDE
from jaxsde.walk import Walk


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Samples:
    """The result of `sample`.

    Attributes:
        values: built like `x0`, with axes `(num_samples, len(ts))` in front of each array. One is
            absent if `num_samples` is None or `ts` a scalar. An unfinished draw is NaN throughout.
        status: a `Status` code per draw; 0 is `OK`.
        work: the cost of each draw, in the method's own unit.
        details: what else the method reports, or None.
        events: an `EventLog`, or None if the model has no events.
    """

    values: Any
    status: jax.Array
    work: jax.Array
    details: Any = None
    events: EventLog | None = None


def sample(
    key: jax.Array,
    sde: SDE,
    x0: Any,
    ts: Any,
    *,
    num_samples: int | None = None,
    t0: Any = 0.0,
    method: Method = Walk(),
    first: Any = 0,
    throw: bool = True,
    progress: bool = False,
    devices: Any = None,
    max_events: int = 0,
) -> Samples:
    """Draw X(t_1), ..., X(t_m) from their exact joint law, for dX = mu dt + sigma dW, X(t0) = x0.

    There is no step size. Draw i depends on the key and `first + i` alone, up to rounding.
    With the walk, the call also works inside `jit`, `vmap` and `scan`.

    Args:
        key: one JAX random key.
        sde: the model.
        x0: the start, an array or any pytree of arrays. A list or tuple of numbers is a vector.
        ts: one time, or a vector of times that never fall. If they lie before `t0` and never
            rise, time runs backwards: dt is negative, as in Diffrax.
        num_samples: how many draws. None gives one, without its axis.
        t0: the starting time.
        method: `Walk()`, which is ours, or Blanchet and Zhang's `Girsanov()` or `Multilevel()`.
        first: the number of the first draw, for making a large run in pieces.
        throw: whether to raise if a draw is unfinished. Inside a JAX transformation nothing
            can be raised, so check `status`.
        progress: whether to show a progress bar.
        devices: `"all"` spreads the draws over every device of every process; a list names
            local devices. The draws are the same.
        max_events: how many events' times to record for each draw. It limits nothing else.

    Raises:
        SamplingError: some draws could not be finished exactly.

    Example:
        >>> import jax, jaxsde
        >>> sde = jaxsde.SDE(lambda t, x, args: -x, lambda t, x, args: 1.0)
        >>> draws = jaxsde.sample(jax.random.key(0), sde, [1.0, 0.0], [0.5, 1.0], num_samples=100)
        >>> draws.values.shape
        (100, 2, 2)
    """
    options = (num_samples, method, first, throw, progress, devices)
    call = Call(key, sde, x0, t0, ts, "ts", *options, max_events=max_events)
    outcome = call.run(method.draw)
    values = call.states(outcome.values, outcome.status, call.times_shape)
    return Samples(values, *call.status_and_work(outcome), outcome.details, call.event_log(outcome))
