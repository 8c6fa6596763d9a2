"""Enclosures of the log Girsanov weight along a certified Brownian path.

For dY = f(Y, s) ds + dW on [0, 1], log L is the Stratonovich integral of f along Y minus the time
integral of V = (|f|^2 + div f) / 2. docs/proofs/girsanov.md proves the bound, in these symbols.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime.program import Program
from jaxsde.symbolic.arrays import matmul, total, zeros
from jaxsde.symbolic.calculus import Calculus
from jaxsde.tes.additive import DriftConstants, consequences, node_errors
from jaxsde.tes.blocks import ROWS, Block, Tally, Totals, stretches, tally
from jaxsde.tes.boxes import Scheme, Seen, add_polygon, by_chunks, tail_from
from jaxsde.tes.compiling import kernel
from jaxsde.tes.enclosures import Enclosures, Layout
from jaxsde.tes.equation import Equation, System, substituted
from jaxsde.tes.events import Family, rules_for
from jaxsde.tes.kernels import Function, along, march, starting
from jaxsde.tes.tails import Tail, pad
from jaxsde.tes.tree import Paths


@functools.lru_cache(64)
def _programs(system: System, diagonal: bool) -> tuple[Program, Program, Layout]:
    """Y's Euler step; a cell's term of the estimate and its flux direction; and the constants."""
    y, size, calculus = system.state, len(system.state), Calculus()
    # A diagonal colour is kept so, which keeps the enclosures of a sparse drift sparse.
    colours, used = zeros((2, size, size)), _used(size, diagonal)
    colours[used] = [system.clock.graph.parameter() for _ in range(used.sum())]
    f = matmul(colours[1], substituted(system.drift, y, matmul(colours[0], y)))
    white = System([*system.parameters, *colours[used]], y, system.clock, f, np.eye(size))
    slope, (width, x, end) = calculus.derivatives(f, y, 1)[1], white.cell
    curl, potential = slope.T - slope, (total(f * f) + total(np.diag(slope))) / 2
    point, chord = np.append(y, system.clock), end - y
    middle = point + np.append(chord, width) / 2
    f_mid, curl_mid, v_mid = (substituted(part, point, middle) for part in (f, curl, potential))
    terms = [total(f_mid * chord) - width * v_mid, *matmul(curl_mid.T, chord)]
    curls = curl[np.triu_indices(size, 1)] if size > 1 else zeros(1)
    normed = [(f, [2]), (curls, [0, 1]), ([potential], [1])]
    layout = Layout(white, point, [(f, [0, 1])], normed)
    return white.program(y + (f * width + x)), white.program(terms), layout


def _used(size: int, diagonal: bool) -> np.ndarray:
    return np.stack([np.eye(size, dtype=bool) | (not diagonal)] * 2)


class Whitened(NamedTuple):
    """The kernels of Y, where X = colour Y and Y has unit noise."""

    step: Function
    terms: Function
    enclosures: Enclosures

    @classmethod
    def of(cls, equation: Equation, colour: np.ndarray) -> "Whitened":
        diagonal = np.array_equal(colour, np.diag(np.diag(colour)))
        *programs, layout = _programs(equation.system, diagonal)
        colours = np.stack([colour, np.linalg.inv(colour)])[_used(len(colour), diagonal)]
        numbers = np.append(equation.numbers, colours)
        step, terms = (Function.of(program, numbers) for program in programs)
        return cls(step, terms, Enclosures.of(layout, len(colour), numbers))


class Constants(NamedTuple):
    """Bounds over a box of states and clocks, each `(rows, 1)`."""

    drift: DriftConstants
    M2: Any  # the drift's second derivative
    C0: Any  # its curl
    C1: Any  # the curl's derivative
    V1: Any  # the gradient of V


def weight_error(c: Constants, drifted: Any, tail: Tail, turning: jax.Array) -> Any:
    """The margin that the box needs, and the bound on |log L - estimate|.

    `turning` bounds the sum of the flux directions over any last stretch of cells, `(rows, 1)`.
    """
    h, ageing, (cell, length, flux) = tail.width, c.drift.ageing, tail.radii
    motion = DriftConstants(*(jnp.where(drifted, bound, 0.0) for bound in c.drift))
    e = node_errors(motion, 1.0, tail)
    tau, margin = consequences(motion, 1.0, tail, e)
    step = tail.largest + motion.size * h
    energy = (jnp.sqrt(tail.energy) + motion.size * jnp.sqrt(h)) ** 2
    kappa = jnp.sqrt(h * energy) / 4
    bump = (jnp.sqrt(h) * cell + motion.size * h) / 2
    refining = (
        c.C0 * flux * kappa
        + c.C1 * length * kappa * (bump / 3 + (step + h) / 6 + e)
        + c.C0 * tau * (step / 4 + bump / 2)
        + ageing * h * (length + tau) / 4
    ).sum(-1)
    h, gap = h[0, 0], tail.mean_gap[0, 0]
    e, tau, step, energy, kappa = (bound[:, :1] for bound in (e, tau, step, energy, kappa))
    quadrature = c.M2 * (step * energy + 4 * h * kappa) / 24
    quadrature += c.V1 * (kappa + gap + e + motion.size * h / 2 + h / 4)
    strip = (
        (c.drift.size + ageing) * e
        + tau * (turning + c.C0 * (step + e) / 2)
        + c.C1 * e * (energy / 4 + kappa + 2 * e * kappa / h)
    )
    return margin, refining + (quadrature + strip)[:, 0]


@kernel()
def _bound(drifted: jax.Array, tail: Tail, seen: Seen, ends: Any, norms: jax.Array) -> Any:
    def of_rows(seen: Seen, value: jax.Array, jacobian: jax.Array, norms: jax.Array) -> Any:
        drift = DriftConstants.of(value, jacobian[:, :, :-1], jacobian[:, :, -1:])
        c = Constants(drift, *norms[..., None])
        margin, error = weight_error(c, drifted, tail_from(tail, seen), seen["turning"][:, None])
        size = 1 + jnp.abs(seen["end"][0]) + seen["size"]
        return margin, pad(jnp.stack([error] * 2), size, 1 / tail.width[0, 0]), norms

    return by_chunks(of_rows, seen, *ends, norms)


@kernel()
def _add(totals: Totals, block: Block, x: Any, nodes: Any, terms: Any, w: Any) -> Totals:
    seen = add_polygon(Tally(totals, block), x, nodes)
    seen.add("estimate", terms[None])
    if w is not None:
        seen.ranges("turning", w)
    return seen.totals


@kernel()
def _close(seen: Seen) -> Seen:
    """What `_bound` reads, the same in both stages. Without drift, `turning` multiplies zero."""
    turning = stretches(seen, "turning")[1] if "turning" in seen else jnp.zeros(ROWS)
    kept = {name: total for name, total in seen.items() if not name.startswith("turning")}
    return kept | {"end": seen["estimate"], "turning": turning}


@kernel()
def _wander(carry: jax.Array, block: Block, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`march` with no drift: sums need no sequential loop. The carry is where each row has got."""
    seen = Tally(Totals({"place": carry[:-1].T}, {}), block)
    nodes = seen.running("place", x)
    return carry.at[:-1].set(seen.totals.sums["place"].T), nodes


class Weight(Scheme):
    """log L along the solution (`drifted`), or along Brownian motion, from each of `starts`.

    A tree's label is its row of `starts`. An estimate's `end` is log L, as a vector of length one.
    """

    def __init__(self, model: Whitened, starts: np.ndarray, drifted: bool) -> None:
        self.step, self.terms, self.enclosures = model
        self.starts, self.drifted = starts, drifted
        self.rules = rules_for(starts.shape[1], Family.FLUX)
        self._flag, self.guess = jax.device_put((drifted, np.float64(1.5 if drifted else 1.001)))

    def directions(self, group: Paths) -> Iterator[tuple[Block, jax.Array, jax.Array]]:
        """The flux event's direction: the curl at each chord's middle, applied to the chord."""
        if noted := group.noted("w"):
            return ((*pair, w) for pair, w in zip(group.blocks(), noted, strict=True))
        return ((block, x, w) for block, x, *_, w in self._blocks(group))

    def sums(self, group: Paths) -> Seen:
        blocks = ((*parts, w if self.drifted else None) for *parts, w in self._blocks(group))
        return _close(tally(_add, blocks))

    def bound(self, tail: Tail, seen: Seen, ends: Any, norms: Any) -> Any:
        return _bound(self._flag, tail, seen, ends, norms)

    def _blocks(self, group: Paths) -> Iterator[tuple[Any, ...]]:
        """Each block, its increments, its nodes, and its cells' terms and directions."""
        advance = functools.partial(march, self.step) if self.drifted else _wander
        carry = starting(self.starts[group.labels])
        for index, (block, x) in enumerate(group.blocks()):
            carry, nodes = advance(carry, block, x)
            terms, w = along(self.terms, block, x, nodes, ((), (len(x),)))
            yield block, x, nodes, terms, group.note("w", index, w)
