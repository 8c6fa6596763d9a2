"""Algorithms 3, 5 and 6 as printed."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde.arguments import as_count, as_positive
from jaxsde.multilevel.budget import Budget
from jaxsde.multilevel.coins import Source, check_generator
from jaxsde.multilevel.factories import linear_factory
from jaxsde.multilevel.printed.estimators import Schedule, positive_estimate, signed_estimate


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """What Algorithms 5 and 6 need to know about one unit cube G.

    Attributes:
        corner: the least corner of G, shape `(d,)`.
        estimate: `estimate(n, x)` returns an independent copy of Lambda_n^+(x).
        bound: `bound(n)` is m_n, at least Lambda_n^+.
        greatest_mean: at least E Lambda_n^+(x), for every n and every x in G.

    Example:
        >>> from jaxsde.multilevel import printed
        >>> flat = printed.Cell([0.0], lambda level, x: 1.0, lambda level: 1.0, 1.0)
        >>> flat.estimate(3, [0.5])
        1.0
    """

    corner: Any
    estimate: Callable[[int, np.ndarray], float]
    bound: Callable[[int], float]
    greatest_mean: float

    def __post_init__(self) -> None:
        as_positive("greatest_mean", self.greatest_mean)

    @classmethod
    def from_copies(
        cls,
        generator: Source,
        corner: Any,
        copy: Callable[[], Any],
        schedule: Schedule,
        budget: Budget,
    ) -> "Cell":
        """The paper's own inputs: Algorithm 4 on Lambda_n, where `copy()` returns a new X(1)."""

        def bound(level: int) -> float:
            budget.spend(level)  # m_n is a sum of n terms, and N has no mean
            return schedule.bound(level)

        def estimate(level: int, point: np.ndarray) -> float:
            def signed() -> float:
                return signed_estimate(copy(), point, level, schedule)

            return positive_estimate(generator, signed, bound(level), schedule.least_mean, budget)

        return cls(corner, estimate, bound, schedule.greatest_mean)


def draw_level(generator: Source, cell: Cell, budget: Budget) -> int:
    """Algorithm 5: N' given that X(1) is in the cell.

    P(N' = n) is proportional to the integral of E Lambda_n^+ over the cell, over n (n + 1).
    The budget is charged one unit for each proposal and each copy of Lambda_n^+.

    Example:
        >>> import numpy as np
        >>> from jaxsde.multilevel import printed
        >>> flat = printed.Cell([0.0], lambda level, x: 1.0, lambda level: 1.0, 1.0)
        >>> printed.draw_level(np.random.default_rng(0), flat, printed.Budget(1000)) >= 1
        True
    """
    check_generator(generator)
    while True:
        budget.spend()
        level = math.floor(1 / (1 - generator.random()))  # P(N >= n) = 1/n
        flip = functools.partial(_flip, generator, cell, level, _uniform(generator, cell), budget)
        if linear_factory(generator, flip, cell.bound(level) / (2 * cell.greatest_mean), 0.5):
            return level


def draw_point(generator: Source, cell: Cell, level: int, budget: Budget) -> np.ndarray:
    """Algorithm 6: X(1) given its cell and N' = n, with density proportional to E Lambda_n^+.

    The budget is charged one unit for each copy of Lambda_n^+.

    Example:
        >>> import numpy as np
        >>> from jaxsde.multilevel import printed
        >>> flat = printed.Cell([2.0], lambda level, x: 1.0, lambda level: 1.0, 1.0)
        >>> np.floor(printed.draw_point(np.random.default_rng(0), flat, 1, printed.Budget(1000)))
        array([2.])
    """
    check_generator(generator)
    level = as_count("level", level, 1)
    while True:
        point = _uniform(generator, cell)
        if _flip(generator, cell, level, point, budget):
            return point


def draw(generator: Source, localise: Callable[[], Cell], budget: Budget) -> tuple[int, np.ndarray]:
    """Algorithm 3: find the cell of X(1), draw N' given it, then X(1) given both.

    On the paper's own inputs, `Cell.from_copies`, no affordable budget is enough.

    Args:
        generator: the source of the algorithm's own randomness.
        localise: returns the cell of a new copy of X(1), as Algorithm 1 does.
        budget: shared by all the steps.

    Returns:
        N' and X(1).

    Raises:
        jaxsde.SamplingError: the budget ran out, so the draw is unfinished.

    Example:
        >>> import numpy as np
        >>> from jaxsde.multilevel import printed
        >>> flat = printed.Cell([0.0], lambda level, x: 1.0, lambda level: 1.0, 1.0)
        >>> level, x = printed.draw(np.random.default_rng(0), lambda: flat, printed.Budget(1000))
        >>> x.shape
        (1,)
    """
    cell = localise()
    level = draw_level(generator, cell, budget)
    return level, draw_point(generator, cell, level, budget)


def _uniform(generator: Source, cell: Cell) -> np.ndarray:
    return np.asarray(cell.corner, np.float64) + generator.random(np.size(cell.corner))


def _flip(generator: Source, cell: Cell, level: int, point: np.ndarray, budget: Budget) -> bool:
    """A coin with mean E Lambda_n^+(x) / m_n."""
    budget.spend()
    value, bound = cell.estimate(level, point), cell.bound(level)
    if not 0 <= value <= bound:
        raise ValueError(f"The cell's estimate returned {value}, outside [0, {bound}].")
    return generator.random() * bound < value
