"""Survival functions and tail exponents of costs, some of which are known only from below."""

from typing import Any, NamedTuple

import numpy as np

from experiments.paper.tes_cost import FIT_FROM, tail_exponent

_FLOOR = 1e-9  # stands in for zero on a logarithmic axis


class Costs(NamedTuple):
    """One entry per run. An unfinished run's true cost is more than its entry."""

    spent: np.ndarray
    unfinished: np.ndarray

    def survival(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share that cost more than each point: at least, and at most."""
        over = np.where(self.unfinished, self.spent + 1, self.spent)[:, None] > points
        return over.mean(0), (over | self.unfinished[:, None]).mean(0)

    def exponent(self, first: int, last: int) -> str:
        """The slope of the survival function from 2^first to 2^last, where it must be known."""
        if (self.spent[self.unfinished] < 2**last).any():
            raise ValueError(f"Some runs stopped before 2^{last}, so the tail there is not known.")
        known = np.where(self.unfinished, np.inf, self.spent)
        passed = (known[:, None] > 2.0 ** np.arange(first, last + 1)).sum(1)
        # `tail_exponent` counts doublings from FIT_FROM.
        fit = tail_exponent(FIT_FROM - 1 + passed, FIT_FROM + last - first)
        return "{:.3f} ± {:.3f}".format(*fit)

    def plot(self, axis: Any, colour: str, label: str, most: float) -> None:
        """A line where the survival function is known, and a band where it is censored."""
        points = np.geomspace(0.9, most, 1500)
        lower, upper = self.survival(points)
        known = lower == upper
        axis.loglog(points[known], np.maximum(lower[known], _FLOOR), color=colour, label=label)
        band = {"color": colour, "alpha": 0.2, "linewidth": 0}
        axis.fill_between(points, np.maximum(lower, _FLOOR), upper, where=~known, **band)
