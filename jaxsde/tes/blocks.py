"""The one shape in which the device sees paths, and running totals over a stream of such blocks.

A group of paths is laid end to end and cut into tiles of 64 cells. A block is the next few tiles,
side by side: its arrays are `(..., cells, tiles)`. So a block may hold many short paths or a
stretch of a long one, and the level is a number, not a shape: no level needs its own compilation.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TILE_LEVEL = 6
TILE = 2**TILE_LEVEL
BLOCK_LEVEL = 14
TILES = 2 ** (BLOCK_LEVEL - TILE_LEVEL)  # in a block, unless the model is large
ROWS = 2**8  # paths in a group
DEEPEST_LEVEL = 30
SPANS = 2 ** np.arange(DEEPEST_LEVEL - TILE_LEVEL + 1)[:, None]  # of dyadic intervals, in tiles
MARKS = "marks"  # the one entry of the totals that is not by row


class Block(NamedTuple):
    """Where a block's tiles lie."""

    level: jax.Array
    row: jax.Array  # (tiles,), ROWS for those that only fill the block
    place: jax.Array  # (tiles,), the number of the row's tiles that come before
    one: jax.Array  # for `fusion.pin`

    @property
    def width(self) -> jax.Array:
        return 1 / (1 << self.level).astype(float)

    @property
    def cells(self) -> jax.Array:
        """Each cell's index in its row."""
        return TILE * self.place[None] + jnp.arange(TILE)[:, None]

    def of_rows(self, values: jax.Array) -> jax.Array:
        """For each tile, its row's entry of `(..., ROWS)` values."""
        return jnp.take(values, self.row, axis=-1, mode="clip")


def where(condition: jax.Array, yes: Any, no: Any) -> jax.Array:
    """`jnp.where` for a condition on the last axes."""
    return jnp.where(jnp.broadcast_to(condition, jnp.shape(yes)), yes, no)


def squares(vectors: jax.Array) -> Any:
    """Squared lengths along the first axis. XLA's reductions are slow over so short an axis."""
    if len(vectors) > 16:
        return jnp.square(vectors).sum(0)
    return sum(jnp.square(vectors), jnp.zeros(vectors.shape[1:]))


def length(vectors: jax.Array) -> jax.Array:
    return jnp.sqrt(squares(vectors))


class Totals(NamedTuple):
    """Named `(..., ROWS)` sums and maxima over the blocks so far."""

    sums: dict[str, Any]
    peaks: dict[str, Any]


class Tally:
    """Adds one block to the totals, inside a kernel. Terms are `(..., cells, tiles)`.

    A row's cells are always combined in the same order, so no total depends on the batch.
    """

    def __init__(self, totals: Totals, block: Block) -> None:
        self.totals, self.block = Totals(*map(dict, totals)), block

    def add(self, name: str, terms: Any) -> None:
        tiles = terms.astype(float).sum(-2)
        sums = self.totals.sums.get(name, jnp.zeros((*tiles.shape[:-1], ROWS)))
        self.totals.sums[name] = sums.at[..., self.block.row].add(tiles, mode="drop")

    def peak(self, name: str, terms: jax.Array) -> None:
        tiles = terms.max(-2)
        peaks = self.totals.peaks.get(name, jnp.full((*tiles.shape[:-1], ROWS), -np.inf))
        self.totals.peaks[name] = peaks.at[..., self.block.row].max(tiles, mode="drop")

    def last(self, name: str, values: jax.Array) -> None:
        """Keep each row's last value."""
        ends = self.block.place + 1 == 1 << (self.block.level - TILE_LEVEL)
        self.add(name, where(ends, values[..., -1:, :], 0.0))

    def running(self, name: str, terms: jax.Array) -> jax.Array:
        """Add the terms, and return each row's sums at the `TILE + 1` nodes round them."""
        sums, tiles = self.totals.sums, len(self.block.row)
        earlier = self.block.of_rows(sums[name]) if name in sums else 0.0
        behind = jnp.minimum(self.block.place, jnp.arange(tiles))  # tiles of the same row

        def back(sums: jax.Array, distance: Any) -> jax.Array:
            return where(behind >= distance, jnp.roll(sums, distance, -1), 0.0)

        def advance(cell: jax.Array, sums: jax.Array) -> jax.Array:
            after = sums[..., cell, :] + terms[..., cell, :]
            return lax.dynamic_update_index_in_dim(sums, after, cell + 1, -2)

        # In place, since each large temporary array costs more in page faults than in arithmetic.
        within = lax.fori_loop(0, TILE, advance, jnp.zeros((*terms.shape[:-2], TILE + 1, tiles)))
        self.add(name, within[..., -1:, :])
        first, doublings = back(within[..., -1, :], 1), tiles.bit_length() - 1
        before = lax.fori_loop(0, doublings, lambda i, x: x + back(x, 1 << i), first)
        return within + (earlier + before)[..., None, :]

    def at_starts(self, values: jax.Array) -> jax.Array:
        """From a value per tile, that of the first tile in its interval of each of `SPANS`."""
        source = jnp.arange(len(self.block.row))[None] - (self.block.place[None] & (SPANS - 1))
        found = jnp.take(values, source, axis=-1, mode="clip")
        found = where(source >= 0, found, self.totals.sums.get(MARKS, found[..., :1]))
        self.totals.sums[MARKS] = found[..., -1:]  # for intervals that go on into the next block
        return found

    def ranges(self, name: str, terms: jax.Array) -> None:
        """Keep what `stretches` needs."""
        sums = self.running(name, terms)
        self.peak(f"{name} below", -sums)
        self.peak(f"{name} above", sums)


def stretches(seen: dict[str, jax.Array], name: str) -> tuple[jax.Array, jax.Array]:
    """Bounds on the norm of the terms' sum over any stretch of cells, and any last stretch."""
    below, above, whole = seen[f"{name} below"], seen[f"{name} above"], seen[name]
    return length(above + below), length(jnp.maximum(above - whole, whole + below))


_EMPTY: dict[Any, Totals] = {}  # by kernel and by the shapes of its arguments


def tally(kernel: Any, blocks: Iterable[tuple[Any, ...]]) -> dict[str, jax.Array]:
    """Fold `kernel(totals, *arguments)` over each block's arguments."""
    seen: Any = None
    for count, arguments in enumerate(blocks):
        if seen is None:
            key = (kernel, *(getattr(leaf, "shape", leaf) for leaf in jax.tree.leaves(arguments)))
            if key not in _EMPTY:
                shapes = kernel.jitted().eval_shape(Totals({}, {}), *arguments)
                sums = {name: np.zeros(x.shape) for name, x in shapes.sums.items()}
                peaks = {name: np.full(x.shape, -np.inf) for name, x in shapes.peaks.items()}
                _EMPTY[key] = jax.device_put(Totals(sums, peaks))
            seen = _EMPTY[key]
        if count % 16 == 15:
            jax.block_until_ready(seen)  # or the queue of blocks could fill the device
        seen = kernel(seen, *arguments)
    return {name: total for name, total in (seen.sums | seen.peaks).items() if name != MARKS}
