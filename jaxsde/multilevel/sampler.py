"""Algorithm 3, with Algorithms 5 and 6 merged, on any oracle.

A draw finds the cell of one copy of X and keeps it. It then proposes points of that cell from the
density smoothed over a cube, each with a level, until one pair is accepted. Level 0 is always
accepted, so those steps run for all draws at once. The other levels flip coins, draw by draw.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsde.multilevel.budget import Budget, Unfinished
from jaxsde.multilevel.coins import Coins, Source
from jaxsde.multilevel.factories import first_flips, linear_factory, signed_coin
from jaxsde.multilevel.levels import Levels
from jaxsde.multilevel.questions import CubeCoin, FirstProposal, Oracle, WhichCell
from jaxsde.status import Status
from jaxsde.tes.streams import UNIFORMS, branch, extend, uniforms

RESOLUTION = 1e-12  # the smallest cube, relative to the size of the state, that float64 can place

_FIRST_WIDTH, _MOST_COPIES = 8, 2**16  # copies per draw at first, and per call of the oracle


class Draws(NamedTuple):
    """One row per draw, in the oracle's coordinates."""

    points: np.ndarray  # NaN if unfinished
    status: np.ndarray
    calls: np.ndarray  # copies used, which is also the index of the next one
    cells: np.ndarray  # grid indices; NaN if not found
    half_sides: np.ndarray  # of level 0's cube
    levels: np.ndarray  # N', or the level on trial; -1 if stopped without a proposal


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Exact draws from the law of an oracle's copies. Use it with x64 turned on."""

    address: np.ndarray  # (1, words), independent of the oracle's randomness
    oracle: Oracle
    dimension: int
    side: float  # of a cell
    levels: Callable[[tuple[float, ...]], Levels]  # valid levels for the cell with these indices
    max_calls: int
    scale: float = 1.0  # the size of the state at the origin, for judging what float64 resolves

    def sample(
        self, indices: np.ndarray, used: Any = 0, advance: Callable[[int], object] = int
    ) -> Draws:
        """The draws with these indices, which have already used that many calls.

        `advance` is told how many more draws have ended.
        """
        draws = self._localise(indices, np.zeros(len(indices), np.int64) + used)
        rows = np.flatnonzero(draws.status == Status.OK)
        running = len(indices)
        while rows.size:
            self._propose(indices, draws, rows)
            rows = rows[draws.status[rows] == Status.OK]
            # A proposal is known by the copy that made it.
            sources = Coins.at(extend(self.address, 0, indices[rows], draws.calls[rows]))
            rejected = [
                row
                for row, coins in zip(rows, sources, strict=True)
                if self._rejects(int(indices[row]), draws, row, coins)
            ]
            rows = np.array(rejected, np.int64)
            advance(running - rows.size)
            running = rows.size
        advance(running)
        draws.points[draws.status != Status.OK] = np.nan
        return draws

    def _localise(self, indices: np.ndarray, used: np.ndarray) -> Draws:
        """Find each draw's cell from its next copy, and the size of its cubes."""
        count = len(indices)
        question = WhichCell(count, self.dimension, self.side)
        status = self.oracle(indices, used, question).astype(np.int32)
        status[used >= self.max_calls] = Status.MAX_CALLS
        half_sides = np.full(count, np.nan)
        for row in np.flatnonzero(status == Status.OK):
            half_sides[row] = self.levels(tuple(question.cells[row])).radius
        status[half_sides < self._finest(question.cells * self.side)] = Status.PRECISION
        points = np.full((count, self.dimension), np.nan)
        calls = np.minimum(used + 1, self.max_calls)
        return Draws(points, status, calls, question.cells, half_sides, np.full(count, -1))

    def _propose(self, indices: np.ndarray, draws: Draws, rows: np.ndarray) -> None:
        """Give each row a point of its cell, or a status."""
        draws.levels[rows], draws.points[rows] = -1, np.nan
        waiting, width = rows, _FIRST_WIDTH
        while True:
            draws.status[waiting[draws.calls[waiting] >= self.max_calls]] = Status.MAX_CALLS
            waiting = waiting[draws.status[waiting] == Status.OK]
            if not waiting.size:
                return
            group = _MOST_COPIES // width
            for start in range(0, waiting.size, group):
                self._scan(indices, draws, waiting[start : start + group], width)
            waiting = waiting[np.isnan(draws.points[waiting, 0])]
            waiting = waiting[draws.status[waiting] == Status.OK]
            width = min(2 * width, _MOST_COPIES)

    def _scan(self, indices: np.ndarray, draws: Draws, rows: np.ndarray, width: int) -> None:
        """Look at each row's next `width` copies, and use them up to the first that is no miss."""
        counts = np.minimum(width, self.max_calls - draws.calls[rows])
        owners = np.repeat(np.arange(rows.size), counts)
        offsets = np.arange(owners.size) - (np.cumsum(counts) - counts)[owners]
        pairs = indices[rows][owners], draws.calls[rows][owners] + offsets
        chunks = branch(extend(self.address, 1, *pairs), np.arange(-(-self.dimension // UNIFORMS)))
        shifts = uniforms(chunks).reshape(owners.size, -1)[:, : self.dimension]
        question = FirstProposal(
            owners, shifts, draws.cells[rows], self.side, draws.half_sides[rows]
        )
        status = self.oracle(*pairs, question)
        candidates = np.flatnonzero(~question.missed)
        stopped, first = np.unique(owners[candidates], return_index=True)
        chosen = candidates[first]
        counts[stopped] = offsets[chosen] + 1
        draws.calls[rows] += counts
        draws.status[rows[stopped]] = status[chosen]
        draws.points[rows[stopped]] = question.points[chosen]

    def _rejects(self, index: int, draws: Draws, row: int, coins: Coins) -> bool:
        """Give a proposal its level and judge it. A draw that cannot be judged is not rejected."""
        levels = self.levels(tuple(draws.cells[row]))
        # The two coins of a deeper level accept about a quarter of the time; this makes up for it.
        if coins.random() < (1 - levels.eta) / (1 + 3 * levels.eta):
            draws.levels[row] = 0
            return False
        draws.levels[row] = level = coins.geometric(1 - levels.decay)
        budget = Budget(self.max_calls)
        budget.spend(int(draws.calls[row]))
        try:
            return not self.accepts(coins, index, budget, draws.points[row], levels, level)
        except Unfinished as stop:
            draws.status[row] = stop.status
            return False
        finally:
            draws.calls[row] = budget.used

    def accepts(
        self,
        generator: Source,
        index: int,
        budget: Budget,
        point: np.ndarray,
        levels: Levels,
        level: int,
    ) -> bool:
        """A coin with mean E[Lambda_level(point)] / (4 * mean density over level 0's cube)."""
        outer, inner = levels.half_side(level - 1), levels.half_side(level)
        if inner < self._finest(point):
            raise Unfinished(Status.PRECISION)
        descend = self.coin(index, budget, point, levels.radius, outer)
        # At level 1 the two cubes are the same, so the flip is sure.
        flip = (lambda: True) if level == 1 else (lambda: descend(1))
        if not linear_factory(generator, flip, 2.0 ** (level - 2), 1 / 6):
            return False
        budget.require(first_flips(levels.gain(level)))
        halve = self.coin(index, budget, point, outer, inner)
        return signed_coin(generator, halve, levels.gain(level))

    def coin(
        self, index: int, budget: Budget, point: np.ndarray, outer: float, inner: float
    ) -> Callable[[int], int]:
        """Counts successes of flips with mean P(X in inner cube | X in outer cube)."""
        return CubeCoin(self.oracle, index, budget, point, outer, inner)

    def _finest(self, points: np.ndarray) -> np.ndarray:
        return RESOLUTION * np.maximum(self.scale, np.abs(points).max(axis=-1))
