"""Brownian paths on [0, 1] by the Lévy-Ciesielski construction, streamed in blocks.

Level m has 2^m cells. A normal is a function of its level's key and its cell, so a path is only an
address and a choice of candidate per level, and any block can be made afresh. Only the normals of
record breakers must be stored.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsde.tes import splits
from jaxsde.tes.blocks import ROWS, TILE, TILE_LEVEL, TILES, Block
from jaxsde.tes.splits import ROOT
from jaxsde.tes.streams import WORDS, words_of

MOST_NOTED = 2**22  # increments in one level of a group


@dataclasses.dataclass(frozen=True)
class Paths:
    """A batch of Brownian paths, known down to one level. `blocks` takes at most `ROWS` of them."""

    level: int
    noises: int
    addresses: np.ndarray  # (rows, words)
    labels: np.ndarray  # (rows,), each row's place in the batch that was planted
    candidates: np.ndarray  # (rows, levels), whose normals each level uses
    certified: np.ndarray  # (rows,), no level from this one on has a bad event
    offsets: np.ndarray  # (rows, levels), the tile of `breakers` where a level starts, or -1
    notes: np.ndarray  # (rows,) dicts of device blocks, which save time and change no value
    breakers: Any = None  # (noises, TILE, tiles) on the device: the normals that trials fixed
    devices: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: Any, level: int | None = None) -> "Paths":
        """Some rows. At a finer `level` they have the candidates named now; nothing is checked."""
        names = ("addresses", "labels", "candidates", "certified", "offsets", "notes")
        taken = {name: getattr(self, name)[rows] for name in names}
        return dataclasses.replace(self, level=level or self.level, **taken)

    def places(self, tiles: int = TILES) -> Iterator[Block]:
        """The blocks of this level, row after row in time order."""
        total, device = len(self) << (self.level - TILE_LEVEL), jax.default_device.value
        for first in range(0, total, tiles):
            yield splits.block_at(self.level, first, min(tiles, total - first), tiles, device)

    def blocks(self, tiles: int = TILES) -> Iterator[tuple[Block, jax.Array]]:
        """Each block, and its increments `(noises, TILE, tiles)`."""
        own, parents, normals = [], [], []
        if tiles == TILES:
            above = self.take(slice(None), self.level - 1)
            own, parents, normals = self.noted("x"), above.noted("x"), above.noted("z")
        for index, block in enumerate(self.places(tiles)):
            if own:
                x = own[index]
            elif parents and normals:
                x = splits.from_parent(block, parents[index // 2], normals[index // 2])
            else:
                x = splits.from_root(block, self._normals(block, False))
            yield block, self.note("x", index, x) if tiles == TILES else x

    def normals(self, index: int, block: Block) -> jax.Array:
        """The normals that split a block's cells, in the first `TILE` places of the middle axis."""
        return self.note("z", index, self._normals(block, True))

    def ends(self) -> np.ndarray:
        """W(1), `(rows, noises)`."""
        roots = self.take(slice(None), TILE_LEVEL)
        normals = jax.device_get(roots._normals(next(roots.places()), False))
        return normals[:, TILE - 1, : len(self)].T

    def note(self, name: str, index: int, array: jax.Array) -> jax.Array:
        """Keep one block's array for `noted`, if rows are whole blocks and the level is small."""
        if self._blocks_per_row and len(self) * self.noises << self.level <= MOST_NOTED:
            row, part = divmod(index, self._blocks_per_row)
            self.notes[row].setdefault(self._title(name, row), {})[part] = array
        return array

    def noted(self, name: str) -> list[jax.Array]:
        """Every block's array of that name, or none if one is missing."""
        rows = range(len(self) if self._blocks_per_row else 0)
        parts = [self.notes[row].get(self._title(name, row), {}).values() for row in rows]
        whole = all(len(part) == self._blocks_per_row for part in parts)
        return list(itertools.chain(*parts)) if whole else []

    def forget_coarser(self) -> None:
        for notes in filter(None, self.notes):
            for title in [title for title in notes if title[0] < self.level]:
                del notes[title]

    def _title(self, name: str, row: int) -> tuple[Any, ...]:
        maker = self.level if name == "z" else self.level - 1
        return self.level, name, self.candidates[row, maker], self.offsets[row, maker] >= 0

    @property
    def _blocks_per_row(self) -> int:
        return 2**self.level // (TILE * TILES)

    def _normals(self, block: Block, finer: bool) -> jax.Array:
        slots = splits.slots_for(finer)
        normals = splits.draw_normals(self._keys, block, slots, self.noises)
        if self._offsets is None:
            return normals
        return splits.with_breakers(normals, block, slots, self._offsets, self.breakers)

    @functools.cached_property
    def _keys(self) -> jax.Array:
        table = np.zeros((WORDS + ROOT + 1, ROWS), np.int64)
        table[:WORDS] = words_of(self.addresses, ROWS)
        table[WORDS:, : len(self)] = self.candidates.T
        return splits.open_group(jax.device_put(table))

    @functools.cached_property
    def _offsets(self) -> jax.Array | None:
        padded = np.pad(self.offsets.T, ((0, 0), (0, ROWS - len(self))), constant_values=-1)
        return jax.device_put(padded) if (padded >= 0).any() else None


def plant(addresses: np.ndarray, noises: int, devices: tuple[Any, ...] = ()) -> Paths:
    """Plain Brownian paths at the first level, one per address, with nothing certified."""
    rows = np.arange(len(addresses))
    zeros, never = np.zeros((len(rows), ROOT + 1), np.int64), np.full(len(rows), ROOT + 1)
    notes = np.array([{} for _ in rows], object)
    return Paths(TILE_LEVEL, noises, addresses, rows, zeros, never, zeros - 1, notes, None, devices)
