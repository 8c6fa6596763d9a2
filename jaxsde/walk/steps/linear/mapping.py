"""Two ways to map a function of matrices over many inputs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def each_distinct(function: Callable[[Any], Any], rows: jax.Array, use: Any, *more: Any) -> Any:
    """`use(function(row), ...)` for each row, without repeating `function` on equal neighbours."""

    def visit(last: Any, inputs: Any) -> Any:
        row, *rest = inputs
        result = lax.cond(jnp.all(row == last[0]), lambda: last[1], lambda: function(row))
        return (row, result), use(result, *rest)

    # Never read. Under shard_map it must vary as the results do, and XLA removes the call.
    blank = jax.tree.map(jnp.zeros_like, function(rows[0]))
    return lax.scan(visit, (rows[0] * np.nan, blank), (rows, *more))[1]


def batched_in_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function. It must close over nothing that JAX traces.

    A user's `vmap` of a `jit` rebuilds each matrix product later, when x64 may be off again.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batch(size: int, is_batched: Any, *inputs: Any) -> Any:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        with jax.enable_x64(True):
            results = batched_in_float64(jax.vmap(function, axes))(*inputs)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
