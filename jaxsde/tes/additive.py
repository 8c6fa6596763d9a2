"""Euler's polygon for a constant diffusion matrix, and its error bound."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxsde.runtime.program import Program
from jaxsde.symbolic import Trace
from jaxsde.symbolic.arrays import matmul
from jaxsde.symbolic.calculus import Calculus
from jaxsde.tes.blocks import Block, Tally, Totals, tally
from jaxsde.tes.boxes import Scheme, Seen, add_polygon, by_chunks, tail_from
from jaxsde.tes.compiling import kernel
from jaxsde.tes.enclosures import Enclosures, Layout
from jaxsde.tes.equation import Equation, System
from jaxsde.tes.events import rules_for
from jaxsde.tes.kernels import Function, starting
from jaxsde.tes.norms import growth_rate, tensor_norm
from jaxsde.tes.tails import Tail, pad, unbounded_if_nan
from jaxsde.tes.tree import Paths

_WORST_CONDITION = 1e6  # of a fitted norm, so that its rounding stays far inside `pad`
_MOST_SCALARS = 400  # operations in a step


class DriftConstants(NamedTuple):
    """Bounds over a box, each `(rows, 1)`."""

    size: Any  # M0
    slope: Any  # M1, in the state
    ageing: Any  # Mt, the slope in the clock
    rate: Any  # lambda, the one-sided Lipschitz constant

    @classmethod
    def of(cls, value: jax.Array, jacobian: jax.Array, change: jax.Array) -> "DriftConstants":
        """From the ends of the drift, and of its derivatives in the state and in the clock."""
        slope = tensor_norm(*jacobian)
        rate = jnp.minimum(growth_rate(*jacobian), slope)
        size, ageing = tensor_norm(*jnp.concatenate([value, change], 2)[:, None])
        return cls(*(bound[:, None] for bound in (size, slope, ageing, rate)))


def _forcing(drift: DriftConstants, noise: Any, width: Any, roughness: Any) -> jax.Array:
    return drift.slope * (drift.size * width / 2 + noise * roughness) + drift.ageing * width / 2


def node_errors(drift: DriftConstants, noise: Any, tail: Tail) -> jax.Array:
    """e_m, at least the error at every node of level m. `noise` is the diffusion's norm."""
    forcing = functools.partial(_forcing, drift, noise, tail.width)
    rate = drift.rate + tail.width * drift.slope**2 / 2
    growing = forcing(tail.mean_step / 2 + tail.mean_gap) * jnp.exp(jnp.maximum(0, rate))
    # A contraction forgets old errors, however long the horizon.
    typical = forcing(jnp.sqrt(tail.width * tail.energy) / 2 + tail.mean_gap) / jnp.sqrt(-2 * rate)
    steady = jnp.minimum(typical, forcing(tail.largest / 2 + tail.gap) / -rate)
    return unbounded_if_nan(jnp.where(rate < 0, jnp.minimum(growing, steady), growing))


def consequences(drift: DriftConstants, noise: Any, tail: Tail, nodes: jax.Array) -> Any:
    """tau_m, the errors' total variation, and how far the path and all finer polygons stray."""
    forcing = _forcing(drift, noise, tail.width, tail.mean_step / 2 + tail.mean_gap)
    margin = noise * tail.gap[0, 0] + 2 * drift.size[:, 0] * tail.width[0, 0] + 2 * nodes.max(-1)
    return drift.slope * nodes + forcing, margin


def fitted_norm(jacobian: np.ndarray) -> np.ndarray:
    """R with |x| <= |R x|, in whose norm x' = jacobian x grows nearly as slowly as its spectrum.

    Any invertible R gives a true bound, so nothing here needs to be accurate.
    """
    identity = np.eye(len(jacobian))
    if not np.isfinite(jacobian).all():
        return identity
    least = np.linalg.eigvals(jacobian).real.max()
    shifted = jacobian - (least + max(1, -least / 2)) * identity
    with warnings.catch_warnings(action="ignore"):
        gram = np.nan_to_num(scipy.linalg.solve_continuous_lyapunov(shifted.T, -identity))
        values, vectors = np.linalg.eigh(gram)
        usable = 0 < values[-1] < values[0] * _WORST_CONDITION**2
    return np.sqrt(values / values[0])[:, None] * vectors.T if usable else identity


@kernel()
def _add(totals: Totals, block: Block, x: jax.Array, nodes: jax.Array) -> Totals:
    return add_polygon(Tally(totals, block), x, nodes).totals


def _moved(ends: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """Ends for left M right, where M is between `ends`."""
    change = functools.partial(jnp.einsum, "ia,abr,bj->ijr")
    middle = change(left, (ends[1] + ends[0]) / 2, right)
    spread = change(abs(left), (ends[1] - ends[0]) / 2, abs(right))
    return jnp.stack([middle - spread, middle + spread])


@kernel()
def _bound(frames: Any, tail: Tail, seen: Seen, ends: Any) -> Any:
    """Bound the nodes' errors in each norm |R x|, the first Euclidean, and keep the least."""

    def of_rows(seen: Seen, value: jax.Array, jacobian: jax.Array) -> Any:
        own, parts = tail_from(tail, seen), (value, jacobian[:, :, :-1], jacobian[:, :, -1:])

        def in_frame(frame: Any) -> Any:
            matrix, inverse, noise = frame
            rights = jnp.eye(1), inverse, jnp.eye(1)
            drift = DriftConstants.of(*map(_moved, parts, [matrix] * 3, rights))
            return drift, node_errors(drift, noise, own)

        drifts, nodes = jax.lax.map(in_frame, frames)
        drift, noise, nodes = jax.tree.map(lambda x: x[0], drifts), frames[2][0], nodes.min(0)
        within = (drift.size * own.width + noise * (own.largest + own.gap))[:, 0]
        errors = jnp.stack([nodes[:, 0], nodes[:, 0] + within])
        constants = jnp.hstack([*drift[:3], drifts.rate.min(0)]).T
        margins = consequences(drift, noise, own, nodes)[1]
        return margins, pad(errors, seen["size"], 1 / own.width[0, 0]), constants

    return by_chunks(of_rows, seen, *ends)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ArrayStep:
    """Euler's step in the user's own array operations, for a drift too long to run as scalars."""

    trace: Trace = dataclasses.field(metadata={"static": True})
    numbers: Any

    def __call__(self, state: jax.Array, x: jax.Array, clock: Any, width: Any) -> jax.Array:
        leaves, (t0, span), noise = self.numbers
        drift = self.trace.evaluate(leaves, [], jnp.append(state, t0 + span * clock))[:, 0]
        return state + (drift * span * width + noise @ x)


@functools.lru_cache(64)
def _programs(system: System) -> tuple[Program, Program, Layout]:
    point, (width, x, _) = np.append(system.state, system.clock), system.cell
    step = system.state + (system.drift * width + matmul(system.diffusion, x))
    slope = Calculus().derivatives(system.drift, system.state, 1)[1]
    layout = Layout(system, point, [(system.drift, (0, 1))], [])
    return system.program(step), Program(system.parameters, [*point], [*slope.flat]), layout


class Additive(Scheme):
    """The scheme for dX = drift(t, X) dt + noise dW."""

    constants = ("the drift", "the drift's slope", "the drift's rate of change in time")
    needs = "With a constant diffusion the drift must be Lipschitz there, in state and in time."

    def __init__(self, equation: Equation, x0: np.ndarray) -> None:
        noise, (step, slope, layout) = equation.at_start(x0)[1], _programs(equation.system)
        self.x0, self.rules = x0, rules_for(noise.shape[1])
        self.step = Function.of(step, equation.numbers)
        if step.size > _MOST_SCALARS:
            numbers = jax.tree.leaves(equation.model), equation.numbers[-2:], noise
            self.step = ArrayStep(equation.trace, jax.device_put(numbers))
        self.start = starting(x0[None])
        self.enclosures = Enclosures.of(layout, len(x0), equation.numbers)
        fitted = fitted_norm(equation.at(slope, x0).reshape(len(x0), -1))
        matrices = np.stack([np.eye(len(x0)), fitted])
        norms = np.linalg.norm(matrices @ noise, 2, axis=(1, 2))
        self._frames, self.guess = jax.device_put(
            ((matrices, np.linalg.inv(matrices), norms), 1.5 * norms[0])
        )

    def sums(self, group: Paths) -> Seen:
        return tally(_add, self.sweep(group))

    def bound(self, tail: Tail, seen: Seen, ends: Any, norms: Any) -> Any:
        return _bound(self._frames, tail, seen, ends)

    def outgrown(self, constants: np.ndarray) -> str:
        """Why no box held the path, although the model is smooth there."""
        growth = f", where an error may grow by a factor of e^{constants[3]:.3g} over the horizon"
        return (
            f"The bound was wider than the box round the path{growth * bool(constants[3] >= 1)}. "
            "On each wider box the drift was larger or steeper, and the bound wider still. Shorten "
            "the horizon or raise max_level."
        )
