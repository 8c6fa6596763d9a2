"""Change a model's coordinates by Itô's formula."""

from typing import Any

from jaxsde.events import Jump, Reset
from jaxsde.sde import SDE, Coefficient, Event, check_sde, check_signature
from jaxsde.transforms.formula import Change, Diffusion, Drift, Landing, PulledBack

__all__ = ["transform"]


def transform(sde: SDE, forward: Coefficient, inverse: Coefficient) -> SDE:
    """The equation of Y = f(t, X), by Itô's formula.

        dY = (df/dt + Df mu + D^2 f : sigma sigma^T / 2) dt + Df sigma dW

    A Stratonovich model stays one, and has no second-order term. In reverse time that term has
    |dt| for dt. The walk is fastest in coordinates where the noise is nearly constant, and finds
    logarithms and powers by itself.

    Events carry over. The formula needs an f that is continuous in time, so a call is refused
    if f jumps between its times. A path that reaches a jump or a kink of f in the state stalls.

    Args:
        sde: the model of X.
        forward: f, as a function `(t, x, args)` that keeps the state's shape.
        inverse: its inverse, as `(t, y, args)`. It is trusted: a wrong one gives a wrong law.

    Example:
        >>> import jax.numpy as jnp, jaxsde
        >>> gbm = jaxsde.SDE(lambda t, x, args: 0 * x, lambda t, x, args: x)
        >>> logs = jaxsde.transform(gbm, lambda t, x, _: jnp.log(x), lambda t, y, _: jnp.exp(y))
        >>> float(logs.drift(0.0, 0.0, None))
        -0.5
    """
    check_sde(sde)
    check_signature("forward", forward)
    check_signature("inverse", inverse)
    change = Change(sde.drift, sde.diffusion, forward, inverse, sde.calculus == "ito")
    events = [_carried_over(event, change) for event in sde.events]
    return SDE(Drift(change), Diffusion(change), sde.args, sde.calculus, events=events)


def _carried_over(event: Any, change: Change) -> Event:
    land = Landing(change, event.land)
    if isinstance(event, Jump):
        return Jump(PulledBack(change, event.rate), land)
    return Reset(PulledBack(change, event.inside), land, event.hold)
