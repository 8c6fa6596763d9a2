"""The user's payoff, traced once in their own precision."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsde.dispatch import Call
from jaxsde.expectations.continuity import find_jump
from jaxsde.sde.calls import as_floats, check_signature, result_of
from jaxsde.symbolic import Trace

_JUMPS = (
    "jaxsde has no gradient for this payoff, since {cause}. A jump adds to the derivative of the "
    "mean, but no single draw's derivative shows it. Write a kink with jnp.maximum, jnp.minimum "
    "or jnp.abs, and smooth a step, as with jax.nn.sigmoid((x - strike) / width). The value "
    "alone is still available."
)


class Payoff:
    """A function of one flat draw, (legs, d), and of the traced values that it has `captured`."""

    def __init__(self, function: Callable[[Any, Any], Any], args: Any, call: Call) -> None:
        check_signature("payoff", function, ("values", "args"))
        layout, shape, self.is_wide = call.layout, call.times_shape, call.dtype == np.float64

        def of_draw(_: Any, draw: jax.Array) -> Any:
            with jax.enable_x64(self.is_wide):
                values = layout.unflatten(draw.reshape(*shape, layout.size))
                result = result_of("payoff", function, values, args)
                if not jax.tree.leaves(result):
                    raise TypeError(f"payoff returned {result!r}, which holds no number.")
                return jax.tree.map(lambda x: as_floats("payoff", x), result)

        draw = jax.ShapeDtypeStruct((len(call.request.ts), layout.size), call.dtype)
        trace = Trace(of_draw, (), draw)
        self.trace, self.captured = trace.detached(), trace.captured

    def of_draws(self, draws: jax.Array, captured: Sequence[Any]) -> Any:
        return jax.vmap(lambda draw: self.trace.evaluate([], captured, draw))(draws)

    def require_continuous(self, in_draw: bool, in_captured: Sequence[bool]) -> None:
        if cause := find_jump(self.trace, (*in_captured, in_draw)):
            raise TypeError(_JUMPS.format(cause=cause))
