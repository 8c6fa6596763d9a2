"""The error bound of Milstein's scheme without Lévy areas, from constants and realised sums.

This file is arithmetic only. Its symbols are those of the proof in docs/proofs/tes.md.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.tes.kernels import product
from jaxsde.tes.norms import matrix_norm
from jaxsde.tes.tails import Areas, Tail, unbounded_if_nan

_ITERATIONS = 100


class Constants(NamedTuple):
    """Bounds over a box on the drift M, diffusion S, Milstein term F and bracket B.

    The digit is the order of the derivative.
    """

    M0: Any
    M1: Any
    M2: Any
    S0: Any
    S1: Any
    S2: Any
    S3: Any
    F0: Any
    F1: Any
    F2: Any
    B0: Any
    B1: Any


class Flow(NamedTuple):
    """Sums along the computed path, one entry per piece."""

    stretch: jax.Array  # max |J_k|
    squeeze: jax.Array  # max |J_k^-1|
    area: jax.Array  # at least every partial sum of w_k A_k
    whole_area: jax.Array  # at least the sum over the whole piece, and no more than `area`
    bend: jax.Array  # the sum of |G_k|
    bend_range: jax.Array  # g, the diameter of the partial sums of G_k


def level_terms(
    c: Constants, root_noises: Any, h: Any, X: Any, Q: Any, t: Any, pi: Any, alpha: Any
) -> tuple[Any, Any, Any, Any]:
    """What joining a level's cells in pairs adds to the summed remainder rho.

    Returns its coefficients of 1, rho and rho^2, and D - rho, where D bounds one increment of the
    solution. `t` is sqrt(h Q / 2). The arguments may be arrays or symbols.
    """
    square = (X**2 + root_noises * h) / 2
    mixed = X * Q / 4 + root_noises * t / 2
    rest = c.M0 + c.F0 * (Q + root_noises) / 2 + c.B0 * alpha  # H - rho
    step = c.S0 * X + c.M0 * h + c.F0 * square + 2 * c.B0 * pi
    gain = c.M1 * h + c.S2 * X * (c.S0 * X + step) / 2 + c.F1 * square + 2 * c.B1 * pi
    leading = (
        (c.F1 * c.S0 + c.S1 * c.F0) * mixed
        + c.S2 * c.S0**2 * X * Q / 4
        + (c.B1 * c.S0 + c.S1 * c.B0) * alpha * X
        + (c.M1 * c.S0 + c.S1 * c.M0) * t
    )
    quadratic = c.S2 * X / 2
    return leading + rest * gain, c.S1 * X + gain + rest * quadratic, quadratic, step


def local_remainder(
    constants: Constants, noises: int, tail: Tail, areas: Areas
) -> tuple[jax.Array, jax.Array]:
    """rho, the summed remainder of the known level's cells, and the oscillation within one."""
    h, X, Q = tail.width, tail.largest, tail.energy
    c = Constants(*(bound[:, None] for bound in constants))
    terms = level_terms(c, noises**0.5, h, X, Q, jnp.sqrt(h * Q / 2), areas.prefix, areas.total)

    def join(sums: Any, level: Any) -> Any:
        (rho, oscillation), (constant, linear, quadratic, step) = sums, level
        return (rho + constant + rho * (linear + rho * quadratic), oscillation + step + rho), None

    zero = jnp.zeros(len(X))
    return jax.lax.scan(join, (zero, zero), [term.T[1:] for term in terms], reverse=True)[0]


def departure(
    c: Constants,
    flow: Flow,
    noises: int,
    width: Any,
    energy: Any,
    alpha: Any,
    rho: Any,
    incoming: Any,
) -> jax.Array:
    """How far u_k = J_k^-1 (error at node k) moves over a piece that starts with |u_0| <= incoming.

    Searches for a bound that implies itself, by iteration from zero. Without one it is infinite.
    """
    second = (c.M2 + c.F2 * (energy + noises**0.5) / 2) / 2
    third = c.S3 * jnp.sqrt(energy / width) / 6
    direct = flow.area + flow.bend_range * incoming**2 / 2
    feedback = flow.squeeze * flow.stretch * c.B1 * alpha

    def iterate(search: Any) -> Any:
        count, guess, implied = search
        guess = jnp.where(implied <= guess, guess, 1.01 * implied)
        reach = incoming + guess
        error = flow.stretch * reach
        forcing = flow.squeeze * (rho + error**2 * (second + third * error))
        variation = flow.squeeze * c.B0 * alpha + forcing + reach**2 * flow.bend / 2
        growth = jnp.expm1(feedback + flow.bend_range * variation)
        return count + 1, guess, (forcing + direct) * (1 + growth) + incoming * growth

    def goes_on(search: Any) -> jax.Array:
        count, guess, implied = search
        return (count == 0) | (count < _ITERATIONS) & ((guess < implied) & (implied < np.inf)).any()

    zero = jnp.zeros_like(rho)
    _, guess, implied = jax.lax.while_loop(goes_on, iterate, (0, zero, zero))
    return jnp.where((implied <= guess) & (guess < np.inf), implied, np.inf)


def piecewise_errors(noises: int, width: Any, jacobians: jax.Array, per_piece: Any) -> Any:
    """The error at the end of each path, and `(pieces, paths)` at every time within each piece.

    `jacobians` is each piece's last J, `(pieces, d, d, paths)`. `per_piece` holds the constants,
    the flow, Q, alpha, rho and the oscillation, in arrays `(pieces, paths)`.
    """
    order = jnp.arange(len(jacobians))

    def cross(so_far: Any, given: Any) -> Any:
        incoming, carried, moves = so_far
        piece, jacobian, (constants, flow, energy, alpha, rho, oscillation) = given
        moved = departure(constants, flow, noises, width, energy, alpha, rho, incoming)
        uniform = flow.stretch * (incoming + moved) + oscillation
        moves = moves.at[piece].set(moved - (flow.area - flow.whole_area))
        # Each piece's own error is carried by the true product of Jacobians, not by their norms.
        begun = (order <= piece)[:, None]
        carried = jnp.where(begun[None, None], product(jacobian[:, :, None], carried), carried)
        return ((matrix_norm(carried) * moves).sum(0), carried, moves), unbounded_if_nan(uniform)

    size, paths = jacobians.shape[2:]
    carried = jnp.broadcast_to(jnp.eye(size)[..., None, None], (size, size, len(order), paths))
    first = jnp.zeros(paths), carried, jnp.zeros((len(order), paths))
    (end_error, *_), uniform = jax.lax.scan(cross, first, (order, jacobians, per_piece))
    return end_error, uniform
