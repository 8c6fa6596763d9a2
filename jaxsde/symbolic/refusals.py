"""What cannot be traced. It gets a placeholder, and is an error only if an output needs it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsde.symbolic import origins

NO_RULE = (
    "jaxsde has no interval rule for the JAX {name} as used at {line}. Write that step with "
    "supported operations (docs/intervals.md), or apply it to args alone."
)
NOT_REAL = (
    "jaxsde bounds real numbers only, but the JAX {name} at {line} works on {kind}. Compute that "
    "step beforehand and pass its result in args, or write it with supported operations "
    "(docs/intervals.md)."
)
STOPPED = (
    "stop_gradient at {line} is applied to a value that depends on the time or the state. Exact "
    "sampling needs the true derivatives of the coefficients, so remove it."
)


class UnsupportedPrimitiveError(NotImplementedError, TypeError):
    """The function applies something that we cannot bound to the time or the state."""


def unreal_kind(aval: Any) -> str | None:
    """What a value holds, if that is not real numbers."""
    if not isinstance(aval, jax.core.ShapedArray | jax.ShapeDtypeStruct):
        return "references"
    if jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return "random keys"
    return "complex numbers" if jnp.issubdtype(aval.dtype, jnp.complexfloating) else None


def message(template: str, nested: Sequence[Any], kind: str) -> str:
    """For the last of some equations, each of which encloses the next."""
    equation = nested[-1]
    name = f"primitive '{equation.primitive.name}'"
    if equation.primitive.name in origins.CALLS and (function := origins.library_name(equation)):
        name = f"function '{function.lstrip('_')}'"
    return template.format(name=name, line=origins.users_line(nested), kind=kind)
