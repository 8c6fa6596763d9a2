"""The two stages of the paper's Algorithm 2, for a batch of draws over one unit of clock."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsde.girsanov.weight import Weight, Whitened
from jaxsde.status import Status
from jaxsde.tes.batches import by_groups
from jaxsde.tes.boxes import Estimate
from jaxsde.tes.oracle import locate
from jaxsde.tes.streams import branch, extend, uniforms
from jaxsde.tes.tree import Paths, plant

_LOG_RATIO = np.log(4.0)
_ROUND = 2**12  # proposals that are looked at together

# From log L to the logs of the lower and upper ends of its bin.
Binning = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def geometric_bin(log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges 0, 4, 16, 64, ..."""
    index = np.maximum(np.floor(log_weight / _LOG_RATIO), 0)
    return np.where(index > 0, index * _LOG_RATIO, -np.inf), (index + 1) * _LOG_RATIO


@np.errstate(all="ignore")
def unit_bin(log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges 0, 1, 2, 3, ..."""
    lower = np.floor(np.exp(log_weight))
    return np.log(lower), np.log1p(lower)


class Transition(NamedTuple):
    """One row per draw. Costs leave out proposals after the one that ended the draw."""

    increments: np.ndarray  # of the whitened state
    status: np.ndarray
    cells: np.ndarray  # summed over the deciding levels of all its paths
    proposals: np.ndarray


def transition(
    model: Whitened,
    starts: np.ndarray,
    addresses: np.ndarray,
    binning: Binning,
    max_level: int,
    max_proposals: int,
    devices: tuple[Any, ...] = (),
) -> Transition:
    """Draw the bin of the weight, then the endpoint given that bin."""
    edges, decided, levels = _draw_bins(
        Weight(model, starts, drifted=True), branch(addresses, 0), binning, max_level, devices
    )
    status = np.where(decided, Status.MAX_PROPOSALS, Status.MAX_LEVEL)
    result = Transition(np.zeros_like(starts), status, 2**levels, np.zeros(len(starts), int))
    waiting, tried, count = np.flatnonzero(decided), 0, 4
    while waiting.size and tried < max_proposals:
        count = min(count, max(1, _ROUND // waiting.size), max_proposals - tried)
        weight = Weight(model, np.repeat(starts[waiting], count, axis=0), drifted=False)
        proposals = branch(addresses[waiting], 1 + tried + np.arange(count))
        accepted, rejected, levels = _judge(
            weight, proposals, edges[:, waiting], max_level, devices
        )
        # The first proposal that is not rejected ends the draw, even if it is undecided:
        # skipping it would favour weights that are quick to decide.
        counted = np.cumsum(~rejected, axis=1) - ~rejected == 0
        result.cells[waiting] += (2**levels * counted).sum(1)
        result.proposals[waiting] += counted.sum(1)
        (won,) = np.nonzero((accepted & counted).any(1))
        ended = ~rejected.all(1)
        status[waiting[ended]] = Status.MAX_LEVEL
        status[waiting[won]] = Status.OK
        if won.size:
            winners = plant(extend(proposals[(accepted & counted).ravel()], 0), starts.shape[1])
            result.increments[waiting[won]] = by_groups(Paths.ends, winners)
        waiting, tried, count = waiting[~ended], tried + count, 2 * count
    return result


def _draw_bins(
    weight: Weight, addresses: np.ndarray, binning: Binning, max_level: int, devices: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stage 1: localise log L along a solution. Returns `(2, draws)` log edges."""
    edges = np.zeros((2, len(addresses)))

    def decide(rows: np.ndarray, seen: Estimate) -> np.ndarray:
        estimate, error = seen.end[:, 0], seen.end_error
        lower, upper = edges[:, rows] = binning(estimate)
        return (lower < estimate - error) & (estimate + error < upper)

    return edges, *locate(addresses, weight, decide, max_level, devices)


def _judge(
    weight: Weight, addresses: np.ndarray, edges: np.ndarray, max_level: int, devices: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stage 2: accept a Brownian path if max(lower, U upper) < L < upper.

    Returns which were accepted, which rejected and their levels, each `(draws, proposals)`.
    """
    shape = (edges.shape[1], len(addresses) // edges.shape[1])
    uniform = uniforms(extend(addresses, 1))[:, 0]  # index 0 is the path's one piece
    lower, upper = np.repeat(edges, shape[1], axis=1)
    lower = np.maximum(lower, np.log(uniform) + upper)
    accepted, rejected = np.zeros((2, len(addresses)), bool)

    def decide(rows: np.ndarray, seen: Estimate) -> np.ndarray:
        estimate, error = seen.end[:, 0], seen.end_error
        least, most = estimate - error, estimate + error
        accepted[rows] = (lower[rows] < least) & (most < upper[rows])
        rejected[rows] = (most < lower[rows]) | (upper[rows] < least)
        overtaken = np.logical_or.accumulate(accepted.reshape(shape), axis=1).ravel()
        return overtaken[rows] | rejected[rows]

    _, levels = locate(addresses, weight, decide, max_level, devices)
    return accepted.reshape(shape), rejected.reshape(shape), levels.reshape(shape)
