"""Check a named model's parameters and state."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsde import arguments


def reals(
    rank: int, test: Callable[[Any], Any] = np.isfinite, need: str = "finite", /, **given: Any
) -> dict[str, Any]:
    """Parameters as arrays of at most this rank, tested where they are concrete."""
    args = {}
    for name, value in given.items():
        traced = arguments.is_traced(value)
        array = jnp.asarray(value, float) if traced else arguments.as_numpy(name, value)
        if array.ndim > rank or not array.size:
            kinds = ("one number", "a number or a vector", "a number or a matrix")
            raise ValueError(f"{name} must be {kinds[rank]}, but its shape is {array.shape}.")
        if not traced and not np.all(np.isfinite(array) & test(array)):
            raise ValueError(f"{name} must be {need}, not {array.tolist()}.")
        args[name] = array
    return args


def positive(rank: int, /, **given: Any) -> dict[str, Any]:
    return reals(rank, lambda value: value > 0, "positive and finite", **given)


def not_negative(rank: int, /, **given: Any) -> dict[str, Any]:
    return reals(rank, lambda value: value >= 0, "finite and not negative", **given)


def correlation_of(rho: Any) -> dict[str, Any]:
    return reals(0, lambda value: abs(value) < 1, "strictly between -1 and 1", rho=rho)


def parts(x: Any, state: str, size: int = 2) -> tuple[Any, ...]:
    """The coordinates of a vector that must have this size. `state` says what they are."""
    if isinstance(x, dict):
        raise ValueError(f"x0 must be a vector, not a dict: this model's state is {state}.")
    x = jnp.asarray(x)
    if jnp.shape(x) != (size,) and (size, jnp.shape(x)) != (1, ()):
        raise ValueError(f"x0 has shape {jnp.shape(x)}, but this model's state is {state}.")
    return tuple(jnp.reshape(x, size))
