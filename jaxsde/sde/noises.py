"""Read what a diffusion returns as a `(d,)` diagonal or a `(d, noises)` matrix."""

import dataclasses
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxsde.sde.calls import as_floats, describe, users_code
from jaxsde.sde.states import StateLayout, filled, fits, is_array, join

_NAME = "diffusion"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SharedNoise:
    """A diffusion's value for a pytree state whose parts are driven by the same noises.

    Args:
        loadings: built like the state. Each leaf has the state's shape and then one more axis,
            which runs over the noises. A part without noise may be `0.0`.

    Example:
        >>> import jax.numpy as jnp, jaxsde
        >>> def diffusion(t, x, args):  # correlation 0.6
        ...     return jaxsde.SharedNoise({"a": jnp.array([1, 0]), "b": jnp.array([0.6, 0.8])})
        >>> sde = jaxsde.SDE(lambda t, x, args: 0.0, diffusion)
    """

    loadings: Any


def read_noise(evaluate: Callable[[], Any], layout: StateLayout) -> jax.Array:
    """The diagonal or the matrix that `evaluate()` stands for."""
    value = evaluate()
    if isinstance(value, SharedNoise):
        return _shared(value.loadings, layout)
    if _is_operator(value):
        return _operator(value, layout)
    if layout.is_array or (is_array(value) and layout.is_row):
        return _block(value, layout.shapes[0] if layout.is_array else (layout.size,), layout)
    if is_array(value) and not np.ndim(value):
        return filled(as_floats(_NAME, value), (layout.size,))
    blocks = _blocks(value, layout)
    if all(block.ndim == 1 for block in blocks):
        return join(blocks)
    # A part's zeros tell nothing about which noises it has, and must be seen even under a trace.
    with jax.ensure_compile_time_eval():
        silent = list(map(_is_zero, _parts(evaluate(), layout)))
    widths = [b.shape[1] for b, zero in zip(blocks, silent, strict=True) if b.ndim > 1 and not zero]
    if len(set(widths)) < len(widths):
        raise ValueError(
            f"diffusion returned {describe(value)}, which could mean that the parts of the state "
            "share their noises, or that each has its own. To share them, return "
            "jaxsde.SharedNoise(value). To keep them apart, do the same with zero columns for "
            "the other parts' noises, or return something shaped like the state."
        )
    matrices = [
        jnp.zeros((len(block), 0)) if zero else block if block.ndim > 1 else jnp.diag(block)
        for block, zero in zip(blocks, silent, strict=True)
    ]
    return jnp.zeros(layout.size) if all(silent) else block_diag(*matrices)


def _is_zero(part: Any) -> bool:
    leaves = jax.tree.leaves(part)
    if _is_operator(part) or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return False
    return not any(np.asarray(leaf).any() for leaf in leaves)


def _parts(value: Any, layout: StateLayout) -> list[Any]:
    parts = layout.split(value)
    if parts is None:
        raise ValueError(
            f"diffusion returned {describe(value)}, but x0 {layout}. Return a scalar, something "
            "built like the state for one independent noise per coordinate, or "
            "jaxsde.SharedNoise(loadings) for noises that its parts share."
        )
    return parts


def _blocks(value: Any, layout: StateLayout) -> list[jax.Array]:
    triples = zip(_parts(value, layout), layout.shapes, layout.paths(), strict=True)
    return [_block(part, shape, layout, f" for {path}") for part, shape, path in triples]


def _block(value: Any, shape: tuple[int, ...], layout: StateLayout, where: str = "") -> jax.Array:
    """The noise of one array of the state."""
    if _is_operator(value):
        return _operator(value, StateLayout.of_array(shape))
    array, size = as_floats(_NAME, value), math.prod(shape)
    is_column = bool(where) and array.shape == (*shape, 1)  # which other parts might share
    if not array.ndim or (fits(array, shape) and not is_column):
        return filled(array, shape)
    if array.size and (array.shape[:-1] == shape or (not shape and array.shape[:-1] == (1,))):
        return array.reshape(size, -1)
    matrix = ", ".join([*map(str, shape or (1,)), "noises"])
    advice = " To repeat it along an axis, use jnp.broadcast_to." if len(shape) > 1 else ""
    raise ValueError(
        f"diffusion returned shape {array.shape}{where}, but x0 {layout}. It must return a "
        f"scalar, a diagonal of shape {shape or (1,)} or a ({matrix}) matrix.{advice}"
    )


def _shared(loadings: Any, layout: StateLayout) -> jax.Array:
    parts = _parts(loadings, layout)
    arrays = [None if np.isscalar(part) and part == 0 else as_floats(_NAME, part) for part in parts]
    noises = next((array.shape[-1:] for array in arrays if array is not None), (1,))
    pairs = list(zip(arrays, layout.shapes, strict=True))
    if noises in ((), (0,)) or any(a is not None and a.shape != s + noises for a, s in pairs):
        raise ValueError(
            f"diffusion returned SharedNoise({describe(loadings)}), but x0 {layout}. Each part "
            "needs the state's shape and then one more axis, of the same length in all. A part "
            "without noise may be a plain 0.0."
        )
    rows = [jnp.zeros(shape + noises) if array is None else array for array, shape in pairs]
    return join([row.reshape(-1, *noises) for row in rows])


def _is_operator(value: Any) -> bool:
    lineax = sys.modules.get("lineax")  # whoever made an operator has imported it
    return lineax is not None and isinstance(value, lineax.AbstractLinearOperator)


def _operator(operator: Any, layout: StateLayout) -> jax.Array:
    """A Lineax operator, which maps the noises to the state."""
    lineax, output = sys.modules["lineax"], operator.out_structure()
    parts = layout.split(output) or []
    shapes = tuple(getattr(part, "shape", None) for part in parts)
    # A tuple of scalars is a vector to us.
    is_vector = StateLayout.of(output).is_row or StateLayout.of(output).shapes in (((1,),), ((),))
    as_vector = layout.is_array and layout.shapes[0] in ((), (operator.out_size(),))
    if shapes != layout.shapes and not (
        is_vector and as_vector and operator.out_size() == layout.size
    ):
        raise ValueError(
            f"diffusion returned a Lineax operator whose output is {describe(output)}, but x0 "
            f"{layout}. They must match."
        )
    with users_code(_NAME):
        is_diagonal = lineax.is_diagonal(operator) and operator.in_size() == layout.size
        return as_floats(_NAME, lineax.diagonal(operator) if is_diagonal else operator.as_matrix())
