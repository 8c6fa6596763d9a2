"""Read the user's numbers as Python would compute with them."""

import decimal
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.sde.calls import COMPLEX_ADVICE


def unboxed(value: Any) -> np.ndarray:
    """The value in NumPy, and in float64 if it is real numbers that NumPy holds as objects.

    Such are a huge integer, a fraction, and a row of a DataFrame with mixed columns.
    """
    array = np.asarray(value)
    gap = type(None) if array.ndim else ()  # becomes NaN
    kinds = (numbers.Real, decimal.Decimal, gap)
    if array.dtype == object and all(isinstance(entry, kinds) for entry in array.flat):
        return array.astype(np.float64)
    return array


def widened(leaf: Any) -> Any:
    """A leaf of `args` in 64 bits."""
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    value = leaf if is_key or isinstance(leaf, jax.core.Tracer) else unboxed(leaf)
    if jnp.issubdtype(value.dtype, jnp.floating):
        if isinstance(value, np.ndarray) and (np.isnan(value).any() or np.ma.is_masked(leaf)):
            raise ValueError("args contains NaN. Check the model's parameters.")
        return value.astype(np.float64)
    if not is_key and value.dtype.kind in "iub":
        return value if value.dtype == bool else value.astype(np.int64)
    if not is_key and value.dtype.kind == "c":
        raise TypeError(f"args holds complex numbers. {COMPLEX_ADVICE}")
    raise TypeError(
        f"args holds a {type(leaf).__name__} ({value.dtype}), which is not a real number or "
        "array. Use a pytree of those (tuple, dict, NamedTuple, registered dataclass), or close "
        f"over the object.{' Its to_dict() gives one.' * hasattr(leaf, 'to_dict')}"
    )


def with_floats(args: Any) -> Iterator[Any]:
    """`args` with floats for all its integers, then for the scalar ones. Nothing if it has none.

    JAX's integers wrap around in `n * n`, and give nonsense for `10 ** -n`. Python's do not.
    """
    leaves, structure = jax.tree.flatten(args)
    integers = {place for place, leaf in enumerate(leaves) if _is_integer(leaf)}
    scalars = {place for place in integers if not leaves[place].ndim}
    for chosen in filter(None, [integers, scalars] if scalars < integers else [integers]):
        cast = [x.astype(float) if place in chosen else x for place, x in enumerate(leaves)]
        yield jax.tree.unflatten(structure, cast)


def _is_integer(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    return is_array and jnp.issubdtype(leaf.dtype, jnp.integer)
