"""The model, as the user states it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxsde.sde.calls import Coefficient, check_signature
from jaxsde.sde.pytrees import Holder


class Event(Holder):
    """What `Jump` and `Reset` share: when one happens, the state becomes what `land` returns."""

    land: Callable[[Any, Any, Any, Any], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class SDE(Holder):
    """The equation dX = drift(t, X, args) dt + diffusion(t, X, args) dW, with any events.

    Args:
        drift: returns something shaped like the state, or a scalar for all coordinates.
        diffusion: returns a scalar (that multiple of the identity), something shaped like the
            state (one independent noise per coordinate) or a `(d, noises)` matrix.
            docs/models.md has the forms for matrix and pytree states, and Lineax operators.
        args: any pytree, passed to every function. New numbers in it recompile only if they
            change the model's structure, as a noise that becomes zero does.
        calculus: `"ito"` or `"stratonovich"`.
        events: any number of `Jump` and `Reset`.

    Example:
        >>> import jaxsde
        >>> sde = jaxsde.SDE(lambda t, x, rate: -rate * x, lambda t, x, rate: 0.3, args=2.0)
        >>> sde.calculus
        'ito'
    """

    drift: Coefficient
    diffusion: Coefficient
    args: Any = None
    calculus: str = "ito"
    events: Sequence[Event] = dataclasses.field(default=(), kw_only=True)

    _parameters = ("args",)
    _functions = ("drift", "diffusion", "calculus")
    _parts = ("events",)

    def __post_init__(self) -> None:
        check_signature("drift", self.drift)
        check_signature("diffusion", self.diffusion)
        if self.calculus not in ("ito", "stratonovich"):
            raise ValueError(f'calculus must be "ito" or "stratonovich", not {self.calculus!r}.')
        events = [self.events] if isinstance(self.events, Event) else self.events
        if not isinstance(events, list | tuple) or not all(isinstance(x, Event) for x in events):
            raise TypeError(
                "events must be a list of jaxsde.Jump(rate, land) and jaxsde.Reset(inside, land), "
                f"not {self.events!r}."
            )
        object.__setattr__(self, "events", tuple(events))
        in_args = self.args if isinstance(self.args, list | tuple) else [self.args]
        if any(isinstance(entry, Event) for entry in in_args):
            raise TypeError("args holds an event, where it would be ignored. Pass events=[...].")


def check_sde(sde: Any) -> None:
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be a jaxsde.SDE(drift, diffusion), not {type(sde).__name__}.")
