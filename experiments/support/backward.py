"""Reference values from the backward equation of a diffusion on the half line."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

Function = Callable[[np.ndarray], np.ndarray]


def solve(
    drift: Function,
    variance: Function,
    payoff: Function,
    *,
    start: float,
    upper: float,
    is_killed: bool,
    cells: int = 120,
) -> tuple[float, float]:
    """E payoff(X(1)), and how far a coarser solution lies from it.

    The variance vanishes at zero. At `upper` the path is killed, or else reflected. Central
    differences in space and an exponential in time leave an error of second order in the cell,
    which two grids cancel. The start and any kink of the payoff must lie on the coarsest grid.
    """

    def on_grid(cells: int) -> float:
        x, width = np.linspace(0, upper, cells + 1, retstep=True)
        spread, push = variance(x) / (2 * width**2), drift(x) / (2 * width)
        rates = np.diag(-2 * spread) + np.diag((spread + push)[:-1], 1)
        rates += np.diag((spread - push)[1:], -1)
        rates[0, :3] = push[0] * np.array([-3, 4, -1])
        rates[-1, -2] = 2 * spread[-1]
        kept = slice(cells if is_killed else None)
        values = scipy.linalg.expm(rates[kept, kept]) @ payoff(x)[kept]
        (place,) = np.flatnonzero(np.isclose(x, start))
        return float(values[place])

    coarse, middle, fine = (on_grid(cells * factor) for factor in (1, 2, 4))
    rough, best = (4 * middle - coarse) / 3, (4 * fine - middle) / 3
    return best, abs(best - rough)
