"""`localize`: the exact cell that holds X(t1)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.arguments import as_count, check_output_size
from jaxsde.runtime.devices import share_out
from jaxsde.sde import SDE
from jaxsde.status import SamplingError, Status
from jaxsde.symbolic import float64
from jaxsde.tes.batches import growing_batches
from jaxsde.tes.boxes import Estimate
from jaxsde.tes.options import MAX_LEVEL, PIECES, Problem, as_problem
from jaxsde.tes.oracle import deepening, locate, why_no_bound
from jaxsde.tes.partitions import Grid, Partition
from jaxsde.tes.streams import branch

_TREES = 2**14  # in a batch


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Localization:
    """What `localize` returns. The leading axis, over draws, is absent if `num_samples` is None.

    Attributes:
        cells: the label of the cell that holds X(t1). Labels are floats, because an unfinished
            draw's is NaN.
        status: `Status.OK`, or `Status.MAX_LEVEL` for a draw that was still undecided.
        level: the level that decided the draw. Its cost is proportional to 2^level.
    """

    cells: Any
    status: jax.Array
    level: jax.Array


def localize(
    key: Any,
    sde: SDE,
    x0: Any,
    t1: float,
    partition: Partition,
    *,
    num_samples: int | None = None,
    t0: float = 0.0,
    first: int = 0,
    pieces: int = PIECES,
    max_level: int = MAX_LEVEL,
    throw: bool = True,
    devices: Any = None,
) -> Localization:
    """Draw the cell of `partition` that holds X(t1), with exactly its law.

    This is Algorithm 1 of Blanchet and Zhang (2020): refine a tolerance-enforced path until the
    ball of radius `end_error` round its end lies in one cell. A draw needs more than x cells of
    time with probability of order x^(-1/2), so the mean cost is infinite and there is a budget.

    Args:
        key: a JAX key. Draw i is the solution `tes(key, ..., index=first + i)`.
        sde: the model.
        x0: the state at `t0`, an array or a pytree of arrays. A partition sees it flattened.
        t1: the end time, as in `tes`.
        partition: a `Grid`, `Bins`, `Box`, `Ball`, `Region` or your own `Partition`.
        num_samples: how many independent draws; None for one, with no axis.
        t0: the start time.
        first: the index of the first draw.
        pieces: as in `tes`.
        max_level: the budget of each draw. A larger one reproduces every finished draw.
        throw: raise `SamplingError` if a draw is undecided; otherwise its label is NaN.
        devices: `"all"` or a list of local devices, to share the draws. They stay the same.

    Example:
        >>> import jax, jaxsde
        >>> sde = jaxsde.SDE(lambda t, x, args: -x, lambda t, x, args: 1.0)
        >>> found = jaxsde.localize(jax.random.key(0), sde, 9.0, 1.0, jaxsde.Ball(3.0, 4.0))
        >>> float(found.cells)
        1.0
    """
    if not isinstance(partition, Partition):
        raise TypeError(
            "partition must be a jaxsde.Grid, Bins, Box, Ball, Region or a subclass of "
            f"jaxsde.Partition, not {type(partition).__name__}."
        )
    count = 1 if num_samples is None else as_count("num_samples", num_samples, 1)
    first, dtype = as_count("first", first, 0), jnp.result_type(float)
    share = share_out(devices, count)
    alone = len(share.counts) == 1  # other processes would wait for ever for one that raised
    with float64():
        problem = as_problem("localize", key, sde, x0, t0, t1, pieces, max_level)
        check_output_size(count * len(problem.scheme.x0), "Draw in parts, using first.")
        batches = []
        for rows in growing_batches(max(share.count, 1), _TREES // problem.scheme.pieces, throw):
            batches.append(_locate(problem, partition, first + share.offset + rows, share.devices))
            if throw and alone and not batches[-1][1].all():
                break
        found = map(np.concatenate, zip(*batches, strict=True))
        labels, decided, levels = found if alone else map(share.gather, found)
        if throw and not decided.all():
            raise SamplingError(_undecided(problem, first, decided))
    labels[~decided] = np.nan
    cells = labels.astype(dtype)
    if (np.abs(labels) > 2.0 ** (np.finfo(dtype).nmant + 1)).any():
        raise ValueError(
            f"The cells' labels are too large to be exact in {cells.dtype}. Move the partition's "
            "origin nearer the state, or turn on jax_enable_x64."
        )
    status = np.where(decided, Status.OK, Status.MAX_LEVEL)
    arrays = (cells, status.astype(np.int32), levels.astype(np.int32))
    cells, status, levels = (array[0] if num_samples is None else array for array in arrays)
    cells = problem.layout.unflatten(cells) if isinstance(partition, Grid) else cells
    return Localization(*jax.device_put((cells, status, levels)))


def _locate(problem: Problem, partition: Partition, indices: np.ndarray, devices: Any) -> Any:
    """Each draw's label, whether it is decided, and its level."""
    found: dict[str, Any] = {}

    def decide(rows: np.ndarray, estimate: Estimate) -> np.ndarray:
        centres, radii = estimate.end, estimate.end_error
        labels, certain = map(np.asarray, partition.classify(centres, radii))
        if labels.shape[:1] != rows.shape or certain.shape != rows.shape or certain.dtype != bool:
            raise ValueError(
                f"For {len(rows)} centres, classify must return {len(rows)} labels and as many "
                f"booleans, not shapes {labels.shape} and {certain.shape} of {certain.dtype}."
            )
        found.setdefault("labels", np.zeros(labels.shape))[rows] = labels  # all are open at first
        return certain & np.isfinite(radii)

    addresses = branch(problem.address, indices)
    decided, levels = locate(addresses, problem.scheme, decide, problem.max_level, devices)
    return found["labels"], decided, levels


def _undecided(problem: Problem, first: int, decided: np.ndarray) -> str:
    """The error's message. It makes the first failure again, which may be another process's."""
    index, scheme = first + int(np.argmin(decided)), problem.scheme
    trees = deepening(scheme, branch(problem.address, index))
    last = scheme.estimate(next(paths for level, paths in trees if level == problem.max_level))
    centre, radius = np.array2string(last.end[0], precision=6), last.end_error[0]
    cause = f"X({problem.t1:.9g}) is within {radius:.3g} of {centre}, too near a boundary."
    if not np.isfinite(radius):
        cause = f"That level gave no bound. {why_no_bound(scheme, last)}"
    return (
        f"Sampling stopped after draw {first + len(decided) - 1:,}, with {np.sum(~decided):,} "
        f"undecided at max_level={problem.max_level}. The first is draw {index:,}. {cause} Raise "
        "max_level (finished draws stay the same), or pass throw=False to get NaN for them."
    )
