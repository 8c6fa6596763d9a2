"""The kernels that make a block of a Brownian path: its keys, its normals and its increments."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.variates import Needs, variates
from jaxsde.tes.blocks import DEEPEST_LEVEL, ROWS, TILE, TILE_LEVEL, Block, where
from jaxsde.tes.compiling import kernel
from jaxsde.tes.streams import WORDS, fold_in, keys_of

ROOT = DEEPEST_LEVEL  # stands in an address for the level of the normal that is W(1)

# The normals that a tile needs, as (level less the tile's own, cell within the tile). Its cells
# are made by those inside it and its ancestors'; the next level is made by one normal per cell.
_INSIDE = [(depth, cell) for depth in range(TILE_LEVEL) for cell in range(2**depth)]
_CELLS = np.array(_INSIDE + [(-up, 0) for up in range(1, DEEPEST_LEVEL - TILE_LEVEL + 2)])
_NEXT = np.resize([(TILE_LEVEL, cell) for cell in range(TILE)], _CELLS.shape)
_DIVISORS = 2 * np.sqrt(2.0 ** np.arange(DEEPEST_LEVEL))


@kernel()
def open_group(table: jax.Array) -> jax.Array:
    """Each level's keys `(2, levels, ROWS)`, from the paths' addresses and their candidates."""
    candidates = table[WORDS:]
    keys = jnp.broadcast_to(keys_of(table[:WORDS])[:, None], (2, *candidates.shape))
    words = jnp.stack([lax.broadcasted_iota(int, candidates.shape, 0), candidates])
    return lax.scan(lambda key, word: (fold_in(key, word), None), keys, words)[0]


@functools.lru_cache(2**11)
def block_at(level: int, first: int, used: int, tiles: int, device: Any) -> Block:
    """The block whose first tile is `first`. Most recur, so each device keeps its own."""
    return _block(jax.device_put(np.array([level, first, used])), tiles)


@kernel(1)
def _block(numbers: jax.Array, tiles: int) -> Block:
    level, first, used = numbers
    tile, shift = first + jnp.arange(tiles), level - TILE_LEVEL
    row = jnp.where(tile < first + used, tile >> shift, ROWS)
    return Block(level, row, tile & ((1 << shift) - 1), jnp.ones(()))


@functools.cache
def slots_for(finer: bool) -> jax.Array:
    return jax.device_put(_NEXT if finer else _CELLS)


def _locate(block: Block, depth: Any, cell: Any) -> tuple[jax.Array, jax.Array]:
    """A slot's level, and its cell in each tile's row."""
    level = block.level - TILE_LEVEL + depth
    first = (block.place << TILE_LEVEL) >> (TILE_LEVEL - depth)
    return jnp.where(level < 0, ROOT, level), first + cell


@kernel(3)
def draw_normals(keys: jax.Array, block: Block, slots: jax.Array, noises: int) -> jax.Array:
    keys = block.of_rows(keys)

    def fill(slot: jax.Array, normals: jax.Array) -> jax.Array:
        level, cell = _locate(block, *slots[slot])
        key: Any = keys[:, level]
        rows = variates(key, cell.astype(jnp.uint32), Needs(noises, 0, 0), block.one)
        return lax.dynamic_update_index_in_dim(normals, jnp.stack(rows), slot, 1)

    ancestors = jnp.where(slots[-1, 0] < 0, block.level - TILE_LEVEL, 0)
    empty = jnp.zeros((noises, len(slots), len(block.row)))
    return lax.fori_loop(0, TILE + ancestors, fill, empty)


@kernel()
def with_breakers(
    normals: jax.Array, block: Block, slots: jax.Array, offsets: jax.Array, breakers: jax.Array
) -> jax.Array:
    level, cell = jax.vmap(functools.partial(_locate, block))(*slots.T)
    offset = block.of_rows(offsets)[level]
    return where(offset >= 0, breakers[:, cell % TILE, offset + cell // TILE], normals)


def _half(x: jax.Array, signed_normal: jax.Array, level: jax.Array) -> jax.Array:
    """x/2 + sqrt(h) Z/2. It divides, since a fused product would round differently by route."""
    return x / 2 + signed_normal / jnp.asarray(_DIVISORS)[level]


def _split(x: jax.Array, normals: jax.Array, level: jax.Array) -> jax.Array:
    signs = np.array([1.0, -1.0])[None, None, :, None]
    return _half(x[:, :, None], signs * normals[:, :, None], level).reshape(len(x), -1, x.shape[-1])


@kernel()
def from_root(block: Block, normals: jax.Array) -> jax.Array:
    """A block's increments, by splitting from W(1) down to each tile and then to each cell."""
    above = block.level - TILE_LEVEL

    def descend(level: jax.Array, x: jax.Array) -> jax.Array:
        up = above - level - 1
        sign = 1 - 2 * ((block.place >> up) & 1).astype(float)
        return _half(x, sign[None] * normals[:, TILE - 1 + up], level)

    x = lax.fori_loop(0 * above, above, descend, normals[:, TILE - 1 + above])[:, None]
    for depth in range(TILE_LEVEL):
        x = _split(x, normals[:, 2**depth - 1 : 2 ** (depth + 1) - 1], above + depth)
    return x


@kernel()
def from_parent(block: Block, x: jax.Array, normals: jax.Array) -> jax.Array:
    """The same, from the block of the level above that has this one for its first or last half."""
    tiles = x.shape[-1]
    first = block.place[0] // 2 % tiles
    x, normals = (lax.dynamic_slice_in_dim(a[:, :TILE], first, tiles // 2, 2) for a in (x, normals))
    children = _split(x, normals, block.level - 1).reshape(len(x), 2, TILE, -1)
    return jnp.moveaxis(children, 1, -1).reshape(len(x), TILE, tiles)
