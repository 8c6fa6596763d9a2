"""`tes`: one solution path, with an error bound that holds almost surely."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.arguments import as_count, as_positive, check_output_size
from jaxsde.runtime.devices import aligned_zeros
from jaxsde.sde import SDE
from jaxsde.status import SamplingError
from jaxsde.symbolic import float64
from jaxsde.tes.blocks import DEEPEST_LEVEL, TILE
from jaxsde.tes.boxes import Estimate
from jaxsde.tes.options import MAX_LEVEL, PIECES, Problem, as_max_level, as_problem
from jaxsde.tes.oracle import deepening, why_no_bound
from jaxsde.tes.streams import branch
from jaxsde.tes.tree import Paths


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DyadicPath:
    """A view of one solution X on 2^level equal cells of [t0, t1]. `tes` makes it.

    Attributes:
        values: the states at `times`, along a new first axis. None with `endpoint=True`.
        error: at least |X(t) - values[k]| for every t from `times[k]` up to `times[k + 1]`.
        end: the estimate of X(t1).
        end_error: at least |X(t1) - end|.
        brownian_end: W(t1) - W(t0), of the Brownian motion that drives X. It has no error.
        level: the depth of this view.
    """

    values: Any
    error: jax.Array
    end: Any
    end_error: jax.Array
    brownian_end: jax.Array
    level: int = dataclasses.field(metadata={"static": True})
    _problem: Problem = dataclasses.field(metadata={"static": True}, repr=False)

    @property
    def times(self) -> jax.Array:
        """The `2^level + 1` ends of the cells."""
        return jnp.asarray(np.linspace(self._problem.t0, self._problem.t1, 2**self.level + 1))

    def refine(
        self, tolerance: float, *, endpoint: bool | None = None, max_level: int | None = None
    ) -> "DyadicPath":
        """A view of the same solution within `tolerance`, at this level or a finer one.

        `endpoint` and `max_level` are as in `tes`, and keep their values unless given.
        """
        problem, endpoint = self._problem, self.values is None if endpoint is None else endpoint
        if max_level is not None:
            budget = as_max_level(max_level, problem.scheme.pieces)
            problem = dataclasses.replace(problem, max_level=budget)
        return _view(problem, tolerance, endpoint, self.level)


def tes(
    key: Any,
    sde: SDE,
    x0: Any,
    t1: float,
    tolerance: float,
    *,
    t0: float = 0.0,
    endpoint: bool = False,
    index: int = 0,
    pieces: int = PIECES,
    max_level: int = MAX_LEVEL,
) -> DyadicPath:
    """Simulate a step path Y with sup |X(t) - Y(t)| <= tolerance, with probability one.

    This is tolerance-enforced simulation, as in section 2 of Blanchet and Zhang (2020), with the
    bounds of docs/proofs/tes.md. The norm is Euclidean. The diffusion may be degenerate and need
    not commute. Halving the tolerance costs about four times as much.

    Args:
        key: a JAX key.
        sde: the model.
        x0: the state at `t0`, an array or a pytree of arrays.
        t1: the end time. If it is before `t0`, time runs backwards, as in `sample`.
        tolerance: the largest error allowed.
        t0: the start time.
        endpoint: enforce the tolerance at `t1` only, and keep no `values`. This is far cheaper.
        index: which of the key's independent solutions; it is draw `index` of `localize`.
        pieces: for a diffusion that is not constant, restart the bound on this many equal parts
            of the horizon, a power of two. More pieces reach rougher models and longer horizons.
            A different number of pieces gives a different solution.
        max_level: the budget, 2^max_level cells. It does not change the solution.

    Raises:
        SamplingError: if `max_level` does not reach the tolerance. It gives the best bound found.

    Example:
        >>> import jax, jax.numpy as jnp, jaxsde
        >>> sde = jaxsde.SDE(lambda t, x, args: jnp.array([-x[1], x[0]]), lambda t, x, args: 1.0)
        >>> path = jaxsde.tes(jax.random.key(0), sde, [1.0, 0.0], 1.0, 0.5)
        >>> finer = path.refine(0.01, endpoint=True)
        >>> bool(path.error <= 0.5), bool(finer.end_error <= 0.01)
        (True, True)
        >>> bool(jnp.linalg.norm(finer.end - path.end) <= path.end_error + finer.end_error)
        True
    """
    with float64():
        problem = as_problem("tes", key, sde, x0, t0, t1, pieces, max_level)
    address = branch(problem.address, as_count("index", index, 0))
    return _view(dataclasses.replace(problem, address=address), tolerance, endpoint)


def _view(problem: Problem, tolerance: Any, endpoint: bool, least_level: int = 0) -> DyadicPath:
    scheme, dtype = problem.scheme, np.dtype(jnp.result_type(float))
    with jax.enable_x64(True):
        tolerance, best = float(as_positive("tolerance", tolerance)), (np.inf, 0)
        for level, paths in deepening(scheme, problem.address):
            if level >= least_level:
                estimate = scheme.estimate(paths)
                end_error, error = _after_cast(estimate, dtype)
                reached = float(end_error if endpoint else error)
                if reached <= tolerance:
                    break
                best = min(best, (reached, level))
                if level >= problem.max_level:
                    raise SamplingError(_shortfall(problem, tolerance, endpoint, estimate, *best))
        values = None if endpoint else _values(problem, paths, level, dtype)
        brownian_end = paths.ends().sum(0) * np.sqrt(abs(problem.t1 - problem.t0) / scheme.pieces)
    if problem.layout.shapes == ((),) and brownian_end.size == 1:
        brownian_end = brownian_end[0]
    small = (error, estimate.end[0], end_error, brownian_end)
    error, end, end_error, brownian_end = (np.asarray(array, dtype) for array in small)
    fields = values, error, problem.layout.unflatten(end), end_error, brownian_end
    values, error, end, end_error, brownian_end = jax.device_put(fields, may_alias=True)
    return DyadicPath(values, error, end, end_error, brownian_end, level, problem)


@np.errstate(over="ignore")
def _after_cast(estimate: Estimate, dtype: np.dtype) -> list[Any]:
    """The endpoint's and the path's errors once the values, and they, are rounded to `dtype`."""
    rounding, size = float(np.finfo(dtype).eps), float(dtype.type(estimate.size[0]))
    errors = (estimate.end_error[0], estimate.error[0])
    widened = ((error + rounding * size) * (1 + rounding) for error in errors)
    return [dtype.type(np.inf if np.isnan(error) else error) for error in widened]


def _values(problem: Problem, paths: Paths, level: int, dtype: np.dtype) -> Any:
    x0 = problem.scheme.x0
    check_output_size((2**level + 1) * len(x0), "Loosen the tolerance, or pass endpoint=True.")
    values = aligned_zeros((2**level + 1, len(x0)), dtype)
    values[0], done = x0, 0
    tiles = values[1:].reshape(-1, TILE, len(x0))
    for *_, nodes in problem.scheme.sweep(paths):
        block = jax.device_get(nodes)[: len(x0), 1:, : len(tiles) - done].T
        tiles[done : done + len(block)] = block
        done += len(block)
    return problem.layout.unflatten(values)


def _shortfall(
    problem: Problem, tolerance: float, endpoint: bool, last: Estimate, best: float, level: int
) -> str:
    opening = f"The tolerance {tolerance:.3g} was not reached by max_level={problem.max_level}."
    if np.isinf(best) and np.isfinite(last.error[0]):
        return f"{opening} The path is too large for float32: turn on jax_enable_x64."
    if np.isinf(best):
        return f"{opening} No level gave a bound. {why_no_bound(problem.scheme, last)}"
    needed = level + int(np.ceil(2 * np.log2(best / tolerance)))
    remedy = "Raise max_level or" if needed <= DEEPEST_LEVEL else "That is too deep: loosen"
    cheaper = "" if endpoint else ", or pass endpoint=True if only X(t1) matters"
    return (
        f"{opening} The best bound was {best:.3g}, at level {level}. Two more levels roughly halve "
        f"it and take four times as long, so this needs about level {needed}. {remedy} the "
        f"tolerance{cheaper}."
    )
