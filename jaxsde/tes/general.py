"""Milstein's scheme without Lévy areas for any diffusion, and the constants of its bound."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime.program import Program
from jaxsde.symbolic.arrays import contract, identity, matmul, zeros
from jaxsde.symbolic.calculus import Calculus
from jaxsde.tes.blocks import TILES, tally
from jaxsde.tes.boxes import Scheme, Seen, tail_from
from jaxsde.tes.compiling import kernel
from jaxsde.tes.enclosures import Enclosures, Layout
from jaxsde.tes.equation import Equation, System, derivative_names
from jaxsde.tes.events import Family, rules_for
from jaxsde.tes.flows import COMPOSE, add_flow, flow_of
from jaxsde.tes.kernels import Function, along, march, starting
from jaxsde.tes.remainder import Constants, local_remainder, piecewise_errors
from jaxsde.tes.tails import Areas, Tail, pad
from jaxsde.tes.tree import Paths


def autonomous(system: System) -> System:
    """The system with the clock as its last coordinate, if the coefficients depend on it."""
    if not system.is_timed:
        return system
    return dataclasses.replace(
        system,
        state=np.append(system.state, system.clock),
        clock=system.clock.graph.variable(),
        drift=np.append(system.drift, 1.0),
        diffusion=np.vstack([system.diffusion, zeros(system.diffusion.shape[1])]),
    )


@functools.lru_cache(64)
def _programs(system: System) -> tuple[Program, Program, Layout]:
    """The step; its Jacobian, the brackets and the Hessian of diffusion(y) x; and the constants."""
    system, calculus = autonomous(system), Calculus()
    y, sigma, (width, x, _) = system.state, system.diffusion, system.cell
    # F[:, i, j] is the derivative of column j of the diffusion along column i.
    products = contract("ajc,ci->aij", calculus.derivatives(sigma, y, 1)[1], sigma)
    milstein, (i, j) = (products + products.swapaxes(1, 2)) / 2, np.triu_indices(len(x), 1)
    brackets = products[:, i, j] - products[:, j, i] if len(x) > 1 else zeros((len(y), 1))
    square = (np.multiply.outer(x, x) - identity(len(x)) * width) / 2
    step = y + (system.drift * width + matmul(sigma, x) + contract("aij,ij->a", products, square))
    bend = contract("ajbc,j->abc", calculus.derivatives(sigma, y, 2)[2], x).reshape(len(y), -1)
    linearised = np.append(calculus.derivatives(step, y, 1)[1], np.hstack([bend, brackets]))
    orders = ((system.drift, 3), (sigma, 4), (milstein, 3), (brackets, 2))
    layout = Layout(system, y, [], [(values, range(count)) for values, count in orders])
    return system.program(step), system.program(linearised), layout


@kernel(0)
def _local(noises: int, tail: Tail, seen: Seen, norms: jax.Array) -> Any:
    tail, constants = tail_from(tail, seen), Constants(*norms)
    areas = Areas.of(tail)
    rho, oscillation = local_remainder(constants, noises, tail, areas)
    flow = flow_of(seen, areas)
    return constants, flow, tail.energy[:, 0], areas.total[:, 0], rho, oscillation


@kernel(0, 1)
def _global(noises: int, pieces: int, widths: jax.Array, seen: Seen, per_row: Any) -> Any:
    def by_piece(array: jax.Array) -> jax.Array:
        return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, pieces), -1, 0)

    width, size = widths[0, 0], by_piece(seen["size"]).max(0)
    jacobians, per_piece = jax.tree.map(by_piece, (seen["jacobian"], per_row))
    end_error, uniform = piecewise_errors(noises, width, jacobians, per_piece)
    return uniform.T.ravel(), pad(jnp.stack([end_error, uniform.max(0)]), size, pieces / width)


class General(Scheme):
    """The scheme for any diffusion. A path is `pieces` consecutive rows, each one unit of clock."""

    constants = (*derivative_names("the drift", 2), *derivative_names("the diffusion", 3))
    needs = "In state and in time, the drift needs two derivatives and a varying diffusion three."

    def __init__(self, equation: Equation, x0: np.ndarray, pieces: int) -> None:
        noises = equation.at_start(x0)[1].shape[1]
        self.x0, self.pieces = x0, pieces
        self.rules = rules_for(noises, Family.PREFIX, Family.SCALE)
        *programs, layout = _programs(equation.system)
        self.step, self._linearised = (Function.of(one, equation.numbers) for one in programs)
        self.enclosures = Enclosures.of(layout, len(x0), equation.numbers)
        y0 = np.append(x0, 0.0) if equation.system.is_timed else x0
        self.start, self._identity = starting(y0[None], pieces), starting(np.eye(len(y0))[None])
        # Fewer cells at a time for large models, whose second derivatives fill the memory.
        self.tiles = TILES if len(y0) <= 4 else TILES // 16 if len(y0) <= 12 else 1
        self.guess = jax.device_put(np.float64(0))

    def sums(self, group: Paths) -> Seen:
        def blocks(carry: Any) -> Iterator[Any]:
            for block, x, nodes in self.sweep(group):
                size = len(nodes)
                shapes = (size, size), (size, size**2 + max(self.rules.pairs, 1))
                jacobian, forcing = along(self._linearised, block, x, nodes, shapes)
                carry, flow = march(COMPOSE, carry, block, jacobian)
                yield block, x, nodes, flow, forcing

        return tally(add_flow, blocks(self._identity))

    def bound(self, tail: Tail, seen: Seen, ends: Any, norms: Any) -> Any:
        local = _local(self.rules.noises, tail, seen, norms)
        return *_global(self.rules.noises, self.pieces, tail.width, seen, local), norms

    def outgrown(self, constants: np.ndarray) -> str:
        """Why no box held the path, although the model is smooth there."""
        c = Constants(*constants)
        return (
            "The model is smooth near the path, but the Gronwall inequality does not close. "
            f"Over one of the {self.pieces} pieces the diffusion has size {c.S0:.3g} and slope "
            f"{c.S1:.3g}, and the drift has slope {c.M1:.3g}: raise pieces, shorten the horizon or "
            "raise max_level."
        )
