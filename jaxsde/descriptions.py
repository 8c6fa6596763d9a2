"""Say what the walk finds in a model."""

from typing import Any

import jax

from jaxsde.dispatch import Call, only_the_walk
from jaxsde.sde import SDE
from jaxsde.sde.slips import naming_slips
from jaxsde.walk import Walk
from jaxsde.walk.account import account


def describe(sde: SDE, x0: Any, *, method: Walk = Walk()) -> str:
    """A few lines on a model's structure, and on the steps that the walk will take from `x0`.

    Nothing is compiled or drawn. If the walk would refuse the model, the lines say why. They are
    for people to read, and their wording may change between releases.

    Example:
        >>> import jaxsde
        >>> cev = jaxsde.SDE(lambda t, x, args: 0.0, lambda t, x, args: x**0.3)
        >>> print(jaxsde.describe(cev, 1.0).splitlines()[2])
        absorption:       x[0] at 0
    """
    walk = only_the_walk("describe", method)
    call = Call(jax.random.key(0), sde, x0, 0.0, 1.0, "ts", None, walk, 0, True, False, None)
    with jax.enable_x64(True), naming_slips(sde, call.layout, x0):
        return account(walk, call.request)
