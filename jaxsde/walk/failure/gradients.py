"""Refuse a gradient through draws."""

from typing import Any

import jax


@jax.custom_jvp
def not_differentiable(value: jax.Array) -> jax.Array:
    return value


@not_differentiable.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "jaxsde cannot differentiate through its draws: most come from rejection sampling, so a "
        "pathwise gradient would be wrong. Differentiate a function of the finished draws, use "
        "a likelihood-ratio estimator, or wrap x0, ts and args in jax.lax.stop_gradient."
    )
