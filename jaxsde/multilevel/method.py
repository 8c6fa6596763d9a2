"""`Multilevel`: the paper's general sampler, as a method of `jaxsde.sample`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsde.arguments import as_count, as_positive
from jaxsde.method import Method, Outcome, Request
from jaxsde.multilevel.budget import unfinished_share
from jaxsde.multilevel.coefficients import Frame, derive_frame
from jaxsde.multilevel.density import DensityBounds, log
from jaxsde.multilevel.forecast import refuse_if_hopeless
from jaxsde.multilevel.general import as_ellipticity
from jaxsde.multilevel.levels import Levels, choose_levels
from jaxsde.multilevel.oracles import MethodOracle, Passage, TesOracle
from jaxsde.multilevel.questions import Oracle
from jaxsde.multilevel.sampler import Sampler
from jaxsde.tes.batches import skeletons
from jaxsde.tes.equation import Equation
from jaxsde.tes.options import as_max_level
from jaxsde.tes.streams import address_of, extend

_GROUP = 512  # draws that go through the steps together
_NOTE = (
    "Multilevel's mean cost is infinite, so expect unfinished draws at any budget. Their share, "
    "from jaxsde.multilevel.unfinished_share, bounds the total-variation error of the rest; "
    "throw=False returns NaN for them."
)


class Details(NamedTuple):
    """How each draw of `Multilevel` went, over the last interval of time that it began.

    Attributes:
        cell: the state at the centre of the draw's cell, shape `(d,)`. NaN if it was not found.
        cube: the half-side of level 0's cubes in that cell, as a fraction of the cell's side.
        level: N' for a finished draw. For an unfinished one, the level that was on trial, or -1
            if it stopped before it had a proposal.
    """

    cell: Any
    cube: Any
    level: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Multilevel(Method):
    """The paper's general sampler (Algorithm 3), reworked so that most draws finish.

    It finds the cell that holds X(t), then draws a level N' and a point of the cell from the
    expansion p(x) = sum over n of P(N = n) E Lambda_n(x). Its mean cost is infinite, so some
    draws exceed any budget: call `sample` with `throw=False`. `work` counts copies of X. It is
    here to be studied; use the walk for real work. See docs/multilevel.md.

    Args:
        eta: P(N > 0), in (0, 1]. About `2 * eta` of the draws meet a level that they cannot
            afford, while a small value makes cubes too small for TES to decide.
        cell_size: the side of a cell, in standard deviations of the noise at x0; with
            `density_bounds`, in the state's own units.
        bound: the paper's M: every entry of the drift, of a = sigma sigma' and of their first
            three derivatives is at most this in size. Needed only if interval arithmetic fails.
        ellipticity: bounds `(least, greatest)` on the singular values of sigma. Likewise.
        density_bounds: replaces all derived bounds. Given the corners of a box S, each of shape
            `(d,)`, it returns `(C_S, delta_S)` or a `DensityBounds` for the density of X(t).
        oracle: another exact method, such as `Walk()`, to make the copies in place of TES.
        max_calls: the most copies of X that one draw may use.
        max_level: the finest TES level for a copy, which then takes `2**max_level` steps.

    Example:
        >>> import jax, jax.numpy as jnp, jaxsde
        >>> sde = jaxsde.SDE(lambda t, x, args: jnp.tanh(x), lambda t, x, args: 1.0)
        >>> options = {"method": jaxsde.Multilevel(max_level=14), "throw": False}
        >>> jaxsde.sample(jax.random.key(0), sde, 0.0, 0.5, num_samples=4, **options).values.shape
        (4,)
    """

    eta: float = 0.02
    cell_size: float = 0.5
    bound: float | None = None
    ellipticity: tuple[float, float] | None = None
    density_bounds: Callable[[np.ndarray, np.ndarray], Any] | None = None
    oracle: Method | None = None
    max_calls: int = 10_000
    max_level: int = 20

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "eta": float(as_positive("eta", self.eta)),
            "cell_size": float(as_positive("cell_size", self.cell_size)),
            "max_calls": as_count("max_calls", self.max_calls, 1, 2**53),
            "max_level": as_max_level(self.max_level),
        }
        if checked["eta"] > 1:
            raise ValueError(f"eta is a probability, so it must be at most 1, not {self.eta}.")
        if self.bound is not None:
            checked["bound"] = float(as_positive("bound", self.bound))
            if checked["bound"] > 1e50:
                raise ValueError(f"bound = {self.bound} is too large to use. Rescale the model.")
        if self.ellipticity is not None:
            checked["ellipticity"] = as_ellipticity(self.ellipticity)
        if not (self.oracle is None or isinstance(self.oracle, Method)):
            raise TypeError(f"oracle must be a method such as jaxsde.Walk(), not {self.oracle!r}.")
        if self.density_bounds is not None:
            if not callable(self.density_bounds):
                raise TypeError(
                    "density_bounds must be a function (lower, upper) -> (C_S, delta_S), since "
                    f"the bounds differ from box to box, not {self.density_bounds!r}."
                )
            if self.bound is not None or self.ellipticity is not None:
                raise ValueError("density_bounds replaces bound and ellipticity: give it alone.")
        vars(self).update(checked)

    def draw(self, request: Request) -> Outcome:
        """Sample each interval of time in turn, from where the last one ended."""
        count, equation = request.count, Equation.of(request.model)
        moves = np.count_nonzero(np.diff(np.append(request.t0, request.ts)))
        frame: Any = self._frame(request, equation, moves) if moves else None

        def move(outcome: Outcome, rows: Any, step: int, t0: float, t1: float, advance: Any) -> Any:
            address, states = extend(address_of(request.key), step), []
            # Draws go together only while they share a start.
            for group in [rows] if t0 == request.t0 else rows[:, None]:
                start = outcome.stop_states[group[0]].copy()
                passage = Passage(equation, start, t0, t1, frame.matrix, request.devices)
                sampler = self._sampler(address, passage, frame)
                if group[0] == 0 and t0 == request.t0:
                    refuse_if_hopeless(sampler, passage)
                draws = sampler.sample(int(request.first) + group, outcome.work[group], advance)
                outcome.status[group], outcome.work[group] = draws.status, draws.calls
                outcome.details.cell[group] = passage.to_state((draws.cells + 0.5) * sampler.side)
                outcome.details.cube[group] = draws.half_sides / sampler.side
                outcome.details.level[group] = draws.levels
                states.append(passage.to_state(draws.points))
            return np.concatenate(states)

        cells = np.full((count, request.model.dimension), np.nan)
        details = Details(cells, np.full(count, np.nan), np.full(count, -1))
        outcome = skeletons(request, _GROUP, move, details)
        share, limit = unfinished_share(outcome.status[: outcome.ended])
        note = f"The unfinished share is {share:.1%} (at most {limit:.1%}, with 95% confidence)."
        return dataclasses.replace(outcome, note=f"{note} {_NOTE}")

    def _frame(self, request: Request, equation: Equation, moves: Any) -> Frame:
        x0, supplied = np.asarray(request.x0), self.density_bounds
        if supplied is None:
            times = float(request.t0), float(request.ts[-1])
            return derive_frame(equation, x0, times, self.bound, self.ellipticity)
        if moves > 1:
            raise ValueError("density_bounds describes one time, so ts must hold one time.")

        def bounds(lower: np.ndarray, upper: np.ndarray, horizon: float) -> DensityBounds:
            return _as_bounds(supplied(x0 + lower, x0 + upper))

        return Frame(np.eye(x0.size), bounds)

    def _sampler(self, address: np.ndarray, passage: Passage, frame: Frame) -> Sampler:
        horizon = passage.t1 - passage.t0
        side = self.cell_size * (math.sqrt(horizon) if self.density_bounds is None else 1.0)
        bounds = functools.partial(frame.bounds, horizon=horizon)

        @functools.cache
        def levels(cell: tuple[float, ...]) -> Levels:
            return choose_levels(bounds, np.array(cell) * side, side, self.eta)

        own, copies = extend(address, 0), extend(address, 1)
        oracle: Oracle
        if self.oracle is None:
            oracle = TesOracle(copies, passage, self.max_level)
        else:
            oracle = MethodOracle(copies, passage, self.oracle)
        scale = max(side, np.max(np.abs(passage.inverse) @ np.abs(passage.x0)))
        return Sampler(own, oracle, passage.x0.size, side, levels, self.max_calls, scale)


def _as_bounds(supplied: Any) -> DensityBounds:
    if isinstance(supplied, DensityBounds):
        if np.isnan(supplied).any() or supplied.log_lower == math.inf:
            raise ValueError(f"density_bounds returned {supplied}, which bounds no density.")
        return supplied
    if np.shape(supplied) != (2,):
        raise TypeError(f"density_bounds must return (C_S, delta_S), not {supplied!r}.")
    lipschitz, lower = np.asarray(supplied, np.float64)
    if not (lipschitz >= 0 and 0 <= lower < math.inf):
        raise ValueError(f"density_bounds must return two numbers >= 0, not {supplied}.")
    # Far out both underflow, which proves nothing.
    if not lower:
        return DensityBounds(math.inf, -math.inf)
    return DensityBounds(log(lipschitz), log(lower))
