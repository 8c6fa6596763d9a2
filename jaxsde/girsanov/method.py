"""`Girsanov`: Algorithm 2 as a method of `sample`."""

import dataclasses
from typing import Any

import numpy as np

from jaxsde.arguments import as_count
from jaxsde.girsanov.stages import geometric_bin, transition, unit_bin
from jaxsde.girsanov.weight import Whitened
from jaxsde.method import Method, Outcome, Request
from jaxsde.tes.batches import skeletons
from jaxsde.tes.equation import Equation
from jaxsde.tes.options import MAX_LEVEL, as_max_level
from jaxsde.tes.streams import address_of, branch

_BINNINGS = {"geometric": geometric_bin, "unit": unit_bin}
_BATCH = 2**10
_WORST_CONDITION = 1e12
_NOTE = (
    "Girsanov's mean cost is infinite, so some draws pass any budget; throw=False returns NaN for "
    "them. If every draw does, check that the drift has two derivatives, or add times to ts."
)


@dataclasses.dataclass(frozen=True)
class Girsanov(Method):
    """Algorithm 2 of Blanchet and Zhang (2020), for a constant diffusion matrix of full rank.

    The drift needs two derivatives, and need not be a gradient. With unit noise, the solution's
    law has density L = exp(int mu dX - int |mu|^2 dt / 2) against Brownian motion's. Stage 1 draws
    the bin [a, b) that holds L. Stage 2 returns the end of the first Brownian path with
    max(a, U b) < L < b, for uniform U. Tolerance-enforced simulation decides each comparison.

    The mean cost is infinite, so a small share of draws ends unfinished at any budget. Larger
    budgets reproduce every finished draw. `work` counts cells of time, and `details["proposals"]`
    counts proposals.

    Args:
        max_level: each path may be refined to 2^max_level cells.
        max_proposals: the proposals allowed between one time and the next.
        bins: `"geometric"` for edges 0, 4, 16, 64, ..., or the paper's `"unit"`, which is slower.

    Example:
        >>> import jax, jax.numpy as jnp, jaxsde
        >>> sde = jaxsde.SDE(lambda t, x, args: jnp.array([-x[1], x[0]]), lambda t, x, args: 1.0)
        >>> method = jaxsde.Girsanov(max_level=16)
        >>> jaxsde.sample(jax.random.key(0), sde, [1.0, 0.0], 0.1, method=method).values.shape
        (2,)
    """

    max_level: int = MAX_LEVEL
    max_proposals: int = 10_000
    bins: str = "geometric"

    def __post_init__(self) -> None:
        as_max_level(self.max_level)
        as_count("max_proposals", self.max_proposals, 1)
        if not isinstance(self.bins, str) or self.bins not in _BINNINGS:
            raise ValueError(f'bins must be "geometric" or "unit", not {self.bins!r}.')

    def draw(self, request: Request) -> Outcome:
        equation, address = Equation.of(request.model), address_of(request.key)
        colour = _colour(equation.over(request.t0, 1.0), np.asarray(request.x0))

        def move(outcome: Outcome, rows: Any, step: int, t0: float, t1: float, advance: Any) -> Any:
            scaled, states = colour * np.sqrt(t1 - t0), outcome.stop_states[rows]
            moved = transition(
                Whitened.of(equation.over(t0, t1 - t0), scaled),
                np.einsum("ij,nj->ni", np.linalg.inv(scaled), states),
                branch(branch(address, int(request.first) + rows), step),
                _BINNINGS[self.bins],
                self.max_level,
                self.max_proposals,
                request.devices,
            )
            outcome.status[rows] = moved.status
            outcome.work[rows] += moved.cells
            outcome.details["proposals"][rows] += moved.proposals
            advance(len(rows))
            return states + np.einsum("ij,nj->ni", scaled, moved.increments)

        details = {"proposals": np.zeros(request.count, np.int64)}
        return dataclasses.replace(skeletons(request, _BATCH, move, details), note=_NOTE)


def _colour(equation: Equation, x0: np.ndarray) -> np.ndarray:
    """An invertible square matrix whose noise has the law of the model's."""
    if not equation.system.is_additive:
        raise ValueError(
            "Girsanov needs a constant diffusion, but this one depends on the state or on time. "
            "Use method=jaxsde.Walk(), the default, or jaxsde.Multilevel."
        )
    matrix = equation.at_start(x0)[1]
    # Rows are scaled first, so that coordinates in different units do not look degenerate.
    scales = np.abs(matrix).max(1, keepdims=True)
    if (
        matrix.shape[1] < len(x0)
        or not scales.all()
        or np.linalg.cond(matrix / scales) > _WORST_CONDITION
    ):
        raise ValueError(
            "Girsanov needs a diffusion matrix of full rank, but some direction has no noise. "
            "Use jaxsde.tes or jaxsde.localize, which allow degenerate noise."
        )
    return matrix if matrix.shape[1] == len(x0) else np.linalg.qr(matrix.T).R.T
