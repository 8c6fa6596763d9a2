"""What the sampler asks about a copy of X, and how an enclosure of the copy answers it.

A question is shown enclosures, `centres +- radii`, of the copies that are still open. It records
the answers that they prove, and returns which rows need no finer enclosure.
"""

from collections.abc import Callable

import numpy as np

from jaxsde.multilevel.budget import Budget, Unfinished
from jaxsde.status import Status

Question = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
# Refines an independent copy of X for each pair of a draw and a copy index, until the question
# closes. Returns a `Status` code for each.
Oracle = Callable[[np.ndarray, np.ndarray, Question], np.ndarray]

_FIRST_BATCH, _LARGEST_BATCH = 256, 2**16


class WhichCell:
    """Which cell of the grid with this side holds each copy?"""

    def __init__(self, count: int, dimension: int, side: float) -> None:
        self.side = side
        self.cells = np.full((count, dimension), np.nan)

    def __call__(self, rows: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        least, most = (np.floor((centres + sign * radii) / self.side) for sign in (-1, 1))
        closed = (least == most).all(axis=1)
        self.cells[rows[closed]] = least[closed]
        return closed


class FirstProposal:
    """Which of a draw's copies is the first that its shifted grid rounds into the draw's cell?

    Rows are grouped by `owners` and lie in the order of their copies.
    """

    def __init__(
        self,
        owners: np.ndarray,
        shifts: np.ndarray,
        cells: np.ndarray,
        side: float,
        half_sides: np.ndarray,
    ) -> None:
        self.owners, self.shifts, self.side = owners, shifts, side
        self.cells, self.half_sides = cells, half_sides
        self.missed = np.zeros(len(owners), bool)
        self.points = np.full(shifts.shape, np.nan)
        self.first_sure = np.full(len(cells), len(owners))

    def __call__(self, rows: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        owners, shifts = self.owners[rows], self.shifts[rows]
        spacing, cells = 2 * self.half_sides[owners, None], self.cells[owners]
        least, most = (
            spacing * (np.floor((centres + sign * radii) / spacing - shifts) + shifts + 0.5)
            for sign in (-1, 1)
        )
        lowest, highest = np.floor(least / self.side), np.floor(most / self.side)
        missed = ((highest < cells) | (lowest > cells)).any(axis=1)
        sure = ((lowest == cells) & (highest == cells)).all(axis=1)
        found = sure & (least == most).all(axis=1)
        self.missed[rows[missed]] = True
        self.points[rows[found]] = least[found]
        # A copy behind one that is sure to land in the cell will never be used.
        np.minimum.at(self.first_sure, owners[sure], rows[sure])
        return missed | found | (rows > self.first_sure[owners])


class WhichCube:
    """Is each copy in the outer of two cubes about a point, and if so is it in the inner?"""

    def __init__(self, count: int, point: np.ndarray, outer: float, inner: float) -> None:
        self.point, self.half_sides = point, np.array([outer, inner])
        self.inside = np.zeros((count, 2), bool)

    def __call__(self, rows: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        distances = np.abs(centres - self.point)
        inside = (distances + radii).max(axis=1, keepdims=True) < self.half_sides
        outside = (distances - radii).max(axis=1, keepdims=True) >= self.half_sides
        self.inside[rows] = inside
        return (inside | outside).all(axis=1)


class CubeCoin:
    """Flips with mean P(X in inner cube | X in outer cube), from one draw's next copies.

    Copies are asked about in batches but used in order, and only those used are charged, so the
    flips do not depend on the batches. An undecided copy ends the draw: skipping it would bias
    the coin against the cubes' faces.
    """

    def __init__(
        self,
        oracle: Oracle,
        draw: int,
        budget: Budget,
        point: np.ndarray,
        outer: float,
        inner: float,
    ) -> None:
        self.oracle, self.draw, self.budget = oracle, draw, budget
        self.cubes = (point, outer, inner)
        self.batch = _FIRST_BATCH
        self.scanned = budget.used  # the first copy whose answer is not known
        self.blocked = Status.OK  # why that copy has none, if it has been asked
        self.copies = np.zeros(0, np.int64)  # unused copies in the outer cube
        self.flips = np.zeros(0, bool)

    def __call__(self, count: int) -> int:
        """The number of successes in `count` flips."""
        successes = 0
        while count > len(self.flips):
            successes, count = successes + int(self.flips.sum()), count - len(self.flips)
            self.budget.spend(self.scanned - self.budget.used)
            if self.blocked:
                self.budget.spend()
                raise Unfinished(self.blocked)
            self.budget.require(count)  # a flip takes at least one copy
            self._scan()
        successes += int(self.flips[:count].sum())
        self.budget.spend(int(self.copies[count - 1]) + 1 - self.budget.used)
        self.copies, self.flips = self.copies[count:], self.flips[count:]
        return successes

    def _scan(self) -> None:
        copies = self.scanned + np.arange(min(self.batch, self.budget.left))
        self.batch = min(2 * self.batch, _LARGEST_BATCH)
        question = WhichCube(len(copies), *self.cubes)
        status = self.oracle(np.full(len(copies), self.draw), copies, question)
        known = len(copies)
        if status.any():
            known = int(np.flatnonzero(status)[0])
            self.blocked = Status(status[known])
        outer, inner = question.inside[:known].T
        self.copies, self.flips = copies[:known][outer], inner[outer]
        self.scanned += known
