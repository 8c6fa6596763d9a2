"""Smooth functions through tables of numbers."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.sde.numerals import unboxed
from jaxsde.symbolic.cubic import spline_at
from jaxsde.symbolic.fitting import check_knots


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Spline:
    """What `spline` returns: a function, and a pytree whose leaves are the table."""

    knots: tuple[Any, ...]
    values: Any

    def __call__(self, *point: Any) -> jax.Array:
        count = len(self.knots)
        if len(point) != count:
            call = "f(x)" if count == 1 else "f(t, x)"
            raise TypeError(f"This spline is called as {call}, not with {len(point)} argument(s).")
        return _evaluate(self.knots, self.values, tuple(map(jnp.asarray, point)))


@jax.jit
def _evaluate(knots: Any, values: Any, point: Any) -> jax.Array:
    knots, values, point = jax.tree.map(lambda x: jnp.asarray(x, float), (knots, values, point))
    point = tuple(jnp.broadcast_arrays(*point))

    def at_point(table: jax.Array) -> jax.Array:
        return spline_at((0,) * len(knots), table, knots, point)

    function = at_point
    for _ in values.shape[len(knots) :]:
        function = jax.vmap(function, -1, -1)
    return function(values)


def spline(knots: Any, values: Any) -> Spline:
    """The natural cubic spline through a table, continued along its tangents beyond the ends.

    It is twice differentiable everywhere, so a diffusion may apply it to the state. Inside the
    table it is SciPy's `CubicSpline` with `bc_type="natural"`, along each axis in turn. The result
    may be closed over or put in `args`, or be built in a coefficient from a table in `args`.

    Args:
        knots: a strictly rising vector, for `f(x)`, or a pair `(ts, xs)` of them, for `f(t, x)`.
        values: shape `(len(knots),)` or `(len(ts), len(xs))`. Further axes make the value an array.

    Example:
        >>> import jaxsde
        >>> f = jaxsde.spline([0.0, 1.0, 2.0], [0.0, 1.0, 0.0])
        >>> print(f(0.5), f(3.0))
        0.6875 -1.5
    """
    is_grid = isinstance(knots, tuple | list) and any(map(_is_vector, knots))
    axes = tuple(_numbers("knots", axis) for axis in (knots if is_grid else [knots]))
    values = _numbers("values", values)
    if len(axes) > 2:
        raise ValueError(f"A spline has one or two variables, but knots holds {len(axes)} vectors.")
    for axis in axes:
        if axis.ndim != 1 or axis.size < 2:
            raise ValueError(
                "A spline's knots must be a vector of two or more numbers, or a pair (ts, xs) of "
                f"such vectors, not shape {axis.shape}."
            )
        if isinstance(axis, np.ndarray):
            check_knots("a spline", axis)
    shape = tuple(axis.size for axis in axes)
    if values.shape[: len(shape)] != shape:
        hint = " Transpose it." if values.shape[::-1] == shape else ""
        raise ValueError(
            f"A spline's values must have one entry per knot, shape {shape}, not {values.shape}."
            + hint
        )
    return Spline(axes, values)


def _is_vector(value: Any) -> bool:
    return isinstance(value, tuple | list) or bool(np.ndim(value))


def _numbers(name: str, given: Any) -> Any:
    """Concrete numbers are copied, and stay in NumPy so that none is rounded to float32."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        return jnp.asarray(given)
    try:
        array = unboxed(given)
        if array.dtype.kind not in "fiub":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(
            f"A spline's {name} must be an array of real numbers. Give dates as times since t0."
        ) from None
    array = np.where(given.mask if np.ma.is_masked(given) else False, np.nan, array.astype(float))
    for index in np.argwhere(~np.isfinite(np.atleast_1d(array)))[:1].tolist():
        raise ValueError(
            f"A spline's {name} must be finite, but hold a NaN or an infinity at index {index}. "
            "Fill the gap, or leave that knot out."
        )
    return array
