"""The three causes of infinite mean cost in the paper's conclusion, each on its own."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxsde
from experiments.paper.support.costs_tails import Costs
from experiments.paper.tes_errors import X0, unit_noise
from jaxsde.multilevel import linear_factory, printed

BIN_EDGES = {"unit": np.arange(1.0, 2000.0), "geometric": 4.0 ** np.arange(1, 7)}


def localisation(key: jax.Array, sde: jaxsde.SDE, count: int, max_level: int) -> Costs:
    """Problem 1: the cells of time that it takes to find the unit square of X(1)."""
    options = {"num_samples": count, "pieces": 1, "max_level": max_level, "throw": False}
    found = jaxsde.localize(key, sde, X0, 1.0, jaxsde.Grid(1.0, offset=0.5), **options)
    return Costs(2.0 ** np.asarray(found.level), np.asarray(found.status) != jaxsde.Status.OK)


def unit_drift(t: Any, x: Any, args: Any) -> np.ndarray:
    return np.array([1.0, 0.0])


def proposals(key: jax.Array, bins: str, count: int, most: int) -> Costs:
    """Problem 2: `Girsanov`'s proposals. A constant drift needs no refining."""
    method = jaxsde.Girsanov(max_proposals=most, bins=bins)
    sde = jaxsde.SDE(unit_drift, unit_noise)
    draws = jaxsde.sample(key, sde, X0, 1.0, num_samples=count, method=method, throw=False)
    return Costs(
        np.asarray(draws.details["proposals"]), np.asarray(draws.status) != jaxsde.Status.OK
    )


def proposals_survival(bins: str, points: np.ndarray) -> np.ndarray:
    """The true law: log L is N(1/2, 1), and bin [a, b) accepts with probability P(bin) / b."""
    uppers = BIN_EDGES[bins]
    chances = -np.diff(stats.norm.sf(np.log(uppers) - 0.5), prepend=1.0)
    return (1 - chances / uppers) ** np.floor(points)[:, None] @ chances


def factory_flips(generator: np.random.Generator, calls: int, most: int) -> Costs:
    """Problem 3: the flips of each run of the factory, within calls of the paper's Algorithm 4."""
    spent, unfinished = [], []

    def metered(source: np.random.Generator, flip: Callable[[], bool], *constants: float) -> bool:
        budget, answer = printed.Budget(most), None

        def charged() -> bool:
            budget.spend()
            return flip()

        try:
            answer = linear_factory(source, charged, *constants)
        finally:
            spent.append(budget.used)
            unfinished.append(answer is None)
        return answer

    def sign() -> float:
        return 1.0 if generator.random() < 0.8 else -1.0

    for _ in range(calls):
        with contextlib.suppress(jaxsde.SamplingError):  # already recorded as unfinished
            printed.positive_estimate(generator, sign, 1.0, 0.6, printed.Budget(2**60), metered)
    return Costs(np.array(spent), np.array(unfinished))


def level_exponent(dimension: int) -> float:
    """The tail exponent of m_N, to which the multiplier in Algorithm 5 is proportional."""
    schedule = printed.Schedule(1.0, 1.0, dimension, 1.0)  # the constants cancel
    return float(-np.log(10) / np.log(schedule.bound(1000) / schedule.bound(100)))
