"""Norms of every matrix or tensor between two ends. Arrays have their rows last."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.tes.blocks import squares
from jaxsde.tes.kernels import product
from jaxsde.tes.tails import unbounded_if_nan

_UNDERFLOW = 2.0**-1000  # covers fourth powers that round to zero


def matrix_norm(matrices: jax.Array) -> jax.Array:
    """A bound on the operator norm of `(a, b, ...)` matrices, from norms of their Gram matrix.

    It is exact for diagonal and orthogonal matrices and those of rank one, and is never above the
    Frobenius norm.
    """
    gram = product(matrices, matrices.swapaxes(0, 1))
    frobenius = jnp.sqrt(squares(gram.reshape(-1, *gram.shape[2:])) + _UNDERFLOW)
    if len(gram) > 4:
        return jnp.sqrt(jnp.minimum(jnp.abs(gram).sum(1).max(0), frobenius))
    sums: list[Any] = [sum(jnp.abs(row)) for row in gram]
    return jnp.sqrt(jnp.minimum(functools.reduce(jnp.maximum, sums), frobenius))


def tensor_norm(lower: jax.Array, upper: jax.Array) -> jax.Array:
    """A bound on the operator norm of any matrix between `(a, b, ...)` ends.

    For a tensor, the columns are its input axes flattened. So those axes may be contracted with
    unit vectors, or with a tensor of unit Frobenius norm.
    """
    parts = jnp.maximum(-lower, upper), (upper + lower) / 2, (upper - lower) / 2
    largest, middle, spread = matrix_norm(jnp.stack(parts, 2))
    return unbounded_if_nan(jnp.fmin(largest, middle + spread))


def growth_rate(lower: jax.Array, upper: jax.Array) -> jax.Array:
    """A bound on v.Mv for unit vectors v and any M between `(d, d, rows)` ends."""
    lower, upper = (((end + end.swapaxes(0, 1)) / 2).T for end in (lower, upper))
    worst = jnp.where(np.eye(lower.shape[1], dtype=bool)[None], upper, jnp.maximum(-lower, upper))
    parts = jnp.stack([worst, (upper + lower) / 2, (upper - lower) / 2])
    finite = jnp.isfinite(parts).all((0, 2, 3))
    parts = jnp.where(finite[None, :, None, None], parts, 0.0)
    worst, middle, spread = jnp.linalg.eigvalsh(parts)[..., -1]
    return jnp.where(finite, jnp.minimum(worst, middle + spread), np.inf)
