"""Run a model's programs on blocks. Each compiles once, whatever the level, batch or numbers."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.program import Program
from jaxsde.tes.blocks import ROWS, TILE, Block
from jaxsde.tes.compiling import kernel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A `System.program` with one call's numbers, on the device."""

    program: Program = dataclasses.field(metadata={"static": True})
    constants: jax.Array

    @classmethod
    def of(cls, program: Program, numbers: np.ndarray) -> "Function":
        return cls(program, jax.device_put(program.constants(numbers)))

    def __call__(self, state: jax.Array, x: jax.Array, clock: Any, width: Any) -> jax.Array:
        """One cell, as a step of `march`. It does not read the state at the cell's end."""
        rows = [value[None] for value in (*state, *x, clock, width, *state)]
        return jnp.concatenate(self.program(self.constants, rows))


def starting(starts: np.ndarray, pieces: int = 1) -> jax.Array:
    """The first `carry` of `march`, for a state per path, or one for all, of `pieces` rows each.

    It holds each row's first state, NaN where a row goes on from the last, and the present state.
    """
    carry = np.full((ROWS + 1, *starts.shape[1:]), np.nan)
    carry[:-1:pieces] = np.resize(starts, (ROWS // pieces, *starts.shape[1:]))
    return jax.device_put(carry)


@kernel()
def march(step: Any, carry: Any, block: Block, inputs: jax.Array) -> tuple[Any, jax.Array]:
    """Continue `state = step(state, input, clock, width)` through a block's cells in time order.

    Returns the carry for the next block, and the states `(..., TILE + 1, tiles)` round the cells.
    One sequential loop serves many short paths and one long one, with the same rounding.
    """
    state, width, firsts = carry[-1], block.width, (TILE * block.place).astype(float)

    def write(nodes: jax.Array, state: jax.Array, node: Any, tile: Any) -> jax.Array:
        return lax.dynamic_update_slice(
            nodes, state[..., None, None], (*[0] * state.ndim, node, tile)
        )

    def cross(tile: jax.Array, so_far: Any) -> Any:
        def advance(cell: jax.Array, so_far: Any) -> Any:
            clock = (firsts[tile] + cell.astype(float)) * width
            state = step(so_far[0], inputs[..., cell, tile], clock, width)
            return state, write(so_far[1], state, cell + 1, tile)

        start = carry[block.row[tile]]
        state = jnp.where((block.place[tile] > 0) | jnp.isnan(start), so_far[0], start)
        return lax.fori_loop(0, TILE, advance, (state, write(so_far[1], state, 0, tile)))

    nodes = jnp.zeros((*state.shape, TILE + 1, len(block.row)))
    state, nodes = lax.fori_loop(0, (block.row < ROWS).sum(), cross, (state, nodes))
    return carry.at[-1].set(state), nodes


@kernel(4)
def along(function: Function, block: Block, x: jax.Array, nodes: jax.Array, shapes: Any) -> Any:
    """A function's outputs on all of a block's cells at once, as arrays `(*shape, TILE, tiles)`."""
    clock = block.cells.astype(float) * block.width
    rows = (*nodes[:, :-1], *x, clock, jnp.full_like(clock, block.width), *nodes[:, 1:])
    outputs = function.program(function.constants, [row.ravel() for row in rows], block.one)
    supply = iter(outputs)
    parts = [jnp.stack([next(supply) for _ in np.ndindex(shape)]) for shape in shapes]
    return [part.reshape(*shape, *clock.shape) for part, shape in zip(parts, shapes, strict=True)]


def product(left: jax.Array, right: jax.Array) -> Any:
    """The matrix product over the leading axes of `(a, b, ...)` and `(b, c, ...)`."""
    if len(right) > 16:
        return jnp.einsum("ab...,bc...->ac...", left, right)
    return functools.reduce(jnp.add, (left[:, j, None] * right[None, j] for j in range(len(right))))
