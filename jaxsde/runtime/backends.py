"""Run one array function in NumPy, or in JAX when its inputs are traced."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def in_numpy_or_jax(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `function(numpy, constant, *arrays)` into one that takes `traced` in place of `numpy`.

    In JAX it is one compiled call, since a plain vmap would dispatch each operation by itself.
    """
    compiled = jax.jit(function, static_argnums=(0, 1))

    @functools.wraps(function)
    def run(traced: bool, *given: Any) -> Any:
        return compiled(jnp, *given) if traced else function(np, *given)

    return run
