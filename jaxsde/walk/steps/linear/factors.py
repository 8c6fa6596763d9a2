"""Square factors of M M', found from M itself: the product would lose half the digits."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_NEGLIGIBLE = 2.0**-48  # what is left of a row that depends on earlier ones


def _padded(wide: jax.Array) -> jax.Array:
    return jnp.pad(wide, ((0, 0), (0, max(len(wide) - wide.shape[1], 0))))


@jax.custom_jvp
def narrowed(wide: jax.Array) -> jax.Array:
    """M Q, where the columns of Q are orthonormal and span the rows of M."""
    return jnp.triu(jnp.linalg.qr(_padded(wide).T, mode="raw")[0].T[: len(wide)]).T


@narrowed.defjvp
def _hold_the_basis(primals: Any, tangents: Any) -> Any:
    # M Q Q' = M, so holding Q still gives the true derivative of M M', at any rank.
    basis, triangle = jnp.linalg.qr(_padded(primals[0]).T)
    return triangle.T, _padded(tangents[0]) @ basis


def narrowed_on_lanes(wide: jax.Array) -> jax.Array:
    """The same for an array of (rows, columns, lanes), by modified Gram-Schmidt."""
    largest = abs(wide).max(1, initial=0.0)  # a model may have no noise at all
    scale = jnp.where(largest > 0, largest, 1.0)
    rest, columns = wide / scale[:, None], []
    for done in range(len(wide)):
        length = jnp.sqrt((rest[0] ** 2).sum(0))
        unit = rest[0] * jnp.where(length <= _NEGLIGIBLE, 0.0, 1 / length)[None]
        along = (rest * unit[None]).sum(1)
        columns.append(jnp.pad(along, ((done, 0), (0, 0))))
        rest = rest[1:] - along[1:, None] * unit[None]
    return jnp.stack(columns, axis=1) * scale[:, None]


def canonical(factor: jax.Array) -> jax.Array:
    """The deviations times the symmetric root of the correlations.

    A triangular factor of a singular matrix turns with every rounding. This one does not, so a
    draw is the same however the program is compiled.
    """
    largest = lax.stop_gradient(abs(factor).max(1, keepdims=True))
    is_silent = largest == 0
    scale = jnp.where(is_silent, 1.0, largest)
    rows = factor / scale
    length = jnp.sqrt(jnp.where(is_silent, 1.0, (rows**2).sum(1, keepdims=True)))
    # A row that has overflowed spoils only itself, through its length.
    root = _symmetric(jnp.where(jnp.isfinite(length), rows / length, 0.0)) * length * scale
    return root - lax.stop_gradient(jnp.where(is_silent, root, 0.0))


@jax.custom_jvp
def _symmetric(factor: jax.Array) -> jax.Array:
    left, values, _ = jnp.linalg.svd(factor)
    return (left * values[None]) @ left.T


@_symmetric.defjvp
def _solve_sylvester(primals: Any, tangents: Any) -> Any:
    """S dS + dS S = d(M M'). In the singular bases each entry of dS is a weighted mean."""
    left, values, right = jnp.linalg.svd(primals[0])
    sums = values[:, None] + values[None]
    weights = jnp.where(sums > 0, values[None] / sums, 0.5)
    half = weights * (left.T @ tangents[0] @ right.T)
    return (left * values[None]) @ left.T, left @ (half + half.T) @ left.T
