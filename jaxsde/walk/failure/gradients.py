"""Refuse a gradient that would be wrong."""

import functools
from typing import Any

import jax

from jaxsde.arguments import is_traced

_THROUGH_DRAWS = (
    "jaxsde cannot differentiate through its draws: most come from rejection sampling, so a "
    "pathwise gradient would be wrong. jaxsde.expectation has unbiased gradients of the mean of a "
    "payoff. To hold the draws fixed, wrap x0, ts and args in jax.lax.stop_gradient."
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing(message: str, value: Any, watched: Any) -> Any:
    """The value. Differentiating in it, or in `watched`, raises a TypeError."""
    return value


@refusing.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(message)


def not_differentiable(value: jax.Array) -> jax.Array:
    return refusing(_THROUGH_DRAWS, value, ()) if is_traced(value) else value
