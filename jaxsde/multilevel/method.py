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
from jaxsde.status import Status
from jaxsde.tes.batches import growing_batches
from jaxsde.tes.equation import Equation
from jaxsde.tes.options import as_max_level
from jaxsde.tes.oracle import scheme_for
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
        count, x0 = request.count, np.asarray(request.x0)
        times = np.append(request.t0, request.ts)
        outcome = Outcome(
            values=np.tile(x0, (count, len(times) - 1, 1)),
            status=np.zeros(count, np.int32),
            work=np.zeros(count, np.int64),
            stop_times=np.full(count, times[0]),
            stop_states=np.tile(x0, (count, 1)),
            details=Details(
                np.full((count, x0.size), np.nan), np.full(count, np.nan), np.full(count, -1)
            ),
        )
        moves = np.flatnonzero(np.diff(times) > 0)
        if not moves.size:
            request.advance(count)
            return outcome
        frame = self._frame(request, moves.size)
        equation = Equation.of(request.model) if self.oracle is None else None
        # A failure is likely, so a call that will raise looks at a few draws first.
        for group in growing_batches(count, _GROUP, request.throw):
            for move in moves.tolist():
                rows = group[outcome.status[group] == Status.OK]
                # Draws go together only while they share a start.
                for together in [rows] if move == moves[0] else rows[:, None]:
                    self._move(request, equation, frame, outcome, move, together)
            ended = int(group[-1]) + 1
            if request.throw and outcome.status[group].any():
                break
        share, limit = unfinished_share(outcome.status[:ended])
        note = f"The unfinished share is {share:.1%} (at most {limit:.1%}, with 95% confidence)."
        return dataclasses.replace(outcome, note=f"{note} {_NOTE}", ended=ended)

    def _frame(self, request: Request, moves: int) -> Frame:
        x0, supplied = np.asarray(request.x0), self.density_bounds
        if supplied is None:
            times = float(request.t0), float(request.ts[-1])
            return derive_frame(request.model, x0, times, self.bound, self.ellipticity)
        if moves > 1:
            raise ValueError("density_bounds describes one time, so ts must hold one time.")
        return Frame(
            np.eye(x0.size), lambda lower, upper, _: _as_bounds(supplied(x0 + lower, x0 + upper))
        )

    def _move(
        self,
        request: Request,
        equation: Any,
        frame: Frame,
        outcome: Outcome,
        move: int,
        rows: np.ndarray,
    ) -> None:
        """Take these rows, which share a state, to time `ts[move]`."""
        t0, t1 = np.append(request.t0, request.ts)[move : move + 2].tolist()
        start = outcome.stop_states[rows[0]].copy()
        passage = Passage(request.model, start, t0, t1, frame.matrix, request.devices)
        sampler = self._sampler(extend(address_of(request.key), move), equation, passage, frame)
        if rows[0] == 0 and t0 == request.t0:
            refuse_if_hopeless(sampler, passage)
        last = t1 == request.ts[-1]
        draws = sampler.sample(
            int(request.first) + rows, outcome.work[rows], request.advance if last else int
        )
        states, finished = passage.to_state(draws.points), draws.status == Status.OK
        outcome.values[rows, move:] = states[:, None]
        outcome.status[rows] = draws.status
        outcome.work[rows] = draws.calls
        outcome.stop_times[rows[finished]] = t1
        outcome.stop_states[rows[finished]] = states[finished]
        outcome.details.cell[rows] = passage.to_state((draws.cells + 0.5) * sampler.side)
        outcome.details.cube[rows] = draws.half_sides / sampler.side
        outcome.details.level[rows] = draws.levels
        if not last:
            request.advance(int(np.count_nonzero(~finished)))

    def _sampler(
        self, address: np.ndarray, equation: Any, passage: Passage, frame: Frame
    ) -> Sampler:
        horizon = passage.t1 - passage.t0
        side = self.cell_size * (math.sqrt(horizon) if self.density_bounds is None else 1.0)

        def bounds(lower: np.ndarray, upper: np.ndarray) -> DensityBounds:
            return frame.bounds(lower, upper, horizon)

        @functools.cache
        def levels(cell: tuple[float, ...]) -> Levels:
            return choose_levels(bounds, np.array(cell) * side, side, self.eta)

        own, copies = extend(address, 0), extend(address, 1)
        oracle: Oracle
        if self.oracle is None:
            scheme = scheme_for(equation, passage.x0, passage.t0, passage.t1)
            oracle = TesOracle(copies, passage, scheme, self.max_level)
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
