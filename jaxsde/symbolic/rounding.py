"""How much of a traced function's value may be rounding error."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsde.symbolic import origins
from jaxsde.symbolic.opaque import bind_equation
from jaxsde.symbolic.traces import Trace

_SEEDS = np.array([1.0, -1.0, 2.3, -2.3, 5.1, -5.1, 8.9, -8.9])
_ROUNDINGS = 2.0**8  # how far each number is moved, in units of its last place


def unsteadiness(trace: Trace, leaves: Any, captured: Any, *inputs: Any) -> Any:
    """How far a trace's results move when every number on the way is nudged. It is no bound."""

    def results(seed: Any) -> jax.Array:
        run = _Nudged(seed)
        values = run(trace.jaxpr, trace.closure(captured), [*leaves, *inputs])
        return jnp.concatenate([jnp.ravel(x).astype(jnp.float64) for x in values])

    with jax.numpy_rank_promotion("allow"):
        found = jax.vmap(results)(_SEEDS)
    return found.max(axis=0) - found.min(axis=0)


class _Nudged:
    def __init__(self, seed: jax.Array) -> None:
        self.seed, self.count = seed, 0

    def nudge(self, value: Any) -> Any:
        aval = jax.typeof(value)
        if not (
            isinstance(aval, jax.core.ShapedArray) and jnp.issubdtype(aval.dtype, jnp.floating)
        ):
            return value
        places = self.count + 1 + jnp.arange(aval.size, dtype=jnp.float64).reshape(aval.shape)
        self.count += aval.size
        size = min(_ROUNDINGS * float(jnp.finfo(aval.dtype).eps), 2.0**-4)
        return value * (1 + size * jnp.sin(self.seed * places)).astype(aval.dtype)

    def __call__(self, jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> Any:
            return self.nudge(atom.val if isinstance(atom, core.Literal) else known[atom])

        for equation in origins.needed(jaxpr):
            values = list(map(read, equation.invars))
            if equation.primitive.name in origins.CALLS and not origins.library_name(equation):
                body = origins.body_of(equation)
                results = self(getattr(body, "jaxpr", body), getattr(body, "consts", ()), values)
            else:
                results = bind_equation(equation, *values)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))
