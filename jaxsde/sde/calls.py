"""Check and call the user's functions."""

import contextlib
import inspect
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

Coefficient = Callable[[Any, Any, Any], Any]

COMPLEX_ADVICE = (
    "Make the real and imaginary parts two real coordinates, as in the state "
    '{"re": z.real, "im": z.imag}, and write the drift and the noise of each.'
)


def check_signature(name: str, function: Any, inputs: tuple[str, ...] = ("t", "x", "args")) -> None:
    """Refuse anything that cannot be called with these inputs."""
    listed = ", ".join(inputs)
    if not callable(function):
        mend = f"For a constant, write lambda {listed}: value."
        if hasattr(function, "vector_field"):
            mend = "For a term of Diffrax's, pass its vector_field."
        raise TypeError(
            f"{name} must be a function {name}({listed}), not {type(function).__name__}. {mend}"
        )
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*inputs)
    except TypeError:
        count = {2: "two", 3: "three", 4: "four"}[len(inputs)]
        raise TypeError(
            f"{name} must take {count} arguments, ({listed}), but its signature is {signature}."
        ) from None


@contextlib.contextmanager
def users_code(name: str) -> Iterator[None]:
    """Follow NumPy's promotion rules, whatever ours are, and turn tracing errors into advice."""
    try:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a Python `if`, `and`, `or`, `min` or `max` on t, x or args, whose "
            "values are not known while JAX traces it. Use jnp.where, jnp.minimum or jnp.maximum."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        if _came_through(error, "scipy.interpolate"):
            raise TypeError(
                f"{name} calls one of SciPy's interpolators, which JAX cannot trace. Use "
                "jaxsde.spline(knots, values)."
            ) from error
        raise TypeError(
            f"{name} passes t, x or args to NumPy, `math`, `float` or `int`, which JAX cannot "
            "trace. Use jax.numpy instead, and close over numbers that set an array's shape."
        ) from error


def _came_through(error: BaseException, package: str) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith(package) for frame, _ in frames)


def result_of(name: str, function: Callable[..., Any], *inputs: Any) -> Any:
    """What a function of the user's returns, in whatever structure."""
    with users_code(name):
        result = function(*inputs)
    if result is None:
        raise TypeError(f"{name} returned None. It must return an array.")
    return result


def as_floats(name: str, value: Any) -> jax.Array:
    """Part of what the function `name` returned, as one array of real numbers."""
    if value is None or isinstance(value, dict):
        raise TypeError(f"{name} returned {describe(value)} where an array or 0.0 is needed.")
    with users_code(name):
        array = jnp.asarray(value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} returned complex numbers. {COMPLEX_ADVICE}")
    return array.astype(float)


def call_user(name: str, function: Coefficient, t: Any, x: Any, args: Any) -> jax.Array:
    """Call a function of the user's that returns one array."""
    return as_floats(name, result_of(name, function, t, x, args))


class _Shown(str):
    __repr__ = str.__str__


def describe(value: Any) -> str:
    """An array's shape, or a pytree with each leaf's shape in its place."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(value)):
        return f"shape {getattr(value, 'shape', ())}" if jax.tree.leaves(value) else repr(value)
    return repr(jax.tree.map(lambda leaf: _Shown(describe(leaf)), value))
