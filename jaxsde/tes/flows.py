"""The sums along the computed path that the general bound needs: J, w and G of the proof."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsde.tes.blocks import SPANS, Block, Tally, Totals, length, stretches, where
from jaxsde.tes.boxes import Seen, add_polygon
from jaxsde.tes.compiling import kernel
from jaxsde.tes.kernels import product
from jaxsde.tes.norms import matrix_norm
from jaxsde.tes.remainder import Flow
from jaxsde.tes.tails import Areas


def _compose(flow: jax.Array, jacobian: jax.Array, *_: Any) -> jax.Array:
    return product(jacobian, flow)


COMPOSE = jax.tree_util.Partial(_compose)  # J's step, for `march`


def invert(matrices: jax.Array) -> jax.Array:
    """Gauss-Jordan with pivoting on `(d, d, cells, tiles)`: LAPACK is slow on tiny matrices."""
    size = len(matrices)
    index = jnp.arange(size)[:, None, None, None]

    def eliminate(i: Any, rows: jax.Array) -> jax.Array:
        pivot, best = rows[i], jnp.full(rows.shape[2:], i)
        for j in range(1, size):
            larger = (j > i) & (jnp.abs(rows[j, i]) > jnp.abs(pivot[i]))
            pivot, best = where(larger, rows[j], pivot), jnp.where(larger, j, best)
        rows = jnp.where(index == best[None, None], rows[i][None], rows)
        pivot = (pivot / pivot[i][None])[None]
        return jnp.where(index == i, pivot, rows - rows[:, i, None] * pivot)

    identity = jnp.broadcast_to(jnp.eye(size)[..., None, None], matrices.shape)
    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrices, identity]))[:, size:]


def add_gaps(seen: Tally, weights: jax.Array) -> None:
    """By length, shortest first: the largest change between first cells of sibling intervals."""
    gaps, block = [], seen.block
    while weights.shape[1] > 1:
        gaps.append(length(weights[:, 1::2] - weights[:, 0::2]).max(0, keepdims=True))
        weights = weights[:, 0::2]
    changes = length(weights - seen.at_starts(weights[:, 0])[:, 1:])
    gaps.append(jnp.where(block.place[None] % SPANS[1:] == SPANS[:-1], changes, 0.0))
    seen.peak("gaps", jnp.vstack(gaps)[:, None])
    seen.add("first weight", where(block.place == 0, length(weights), 0.0))


@kernel()
def add_flow(totals: Totals, block: Block, x: Any, nodes: Any, flow: Any, forcing: Any) -> Totals:
    """Add a block, from J round its cells, and each cell's Hessian and brackets side by side."""
    size, cells, inverse = len(flow), x.shape[1:], invert(flow)
    seen = add_polygon(Tally(totals, block), x, nodes)
    carried = product(inverse[:, :, 1:], forcing) / block.one
    bend = carried[:, : size**2]
    for _ in range(2):  # J_k goes into each of the Hessian's two slots
        bend = product(bend.reshape(size**2, size, *cells), flow[:, :, :-1]) / block.one
        bend = bend.reshape(size, size, size, *cells).swapaxes(1, 2)
    bend = bend.reshape(-1, *cells)
    seen.ranges("bends", bend)
    seen.add("bend", length(bend))
    seen.peak("stretch", matrix_norm(flow))
    seen.peak("squeeze", matrix_norm(inverse))
    seen.last("jacobian", flow)
    add_gaps(seen, carried[:, size**2 :].reshape(-1, *cells))
    return seen.totals


def area_effect(seen: Seen, areas: Areas) -> tuple[jax.Array, jax.Array]:
    """Bounds on every partial sum of w_k A_k, and on the whole sum."""
    gaps, prefix = seen["gaps"].T, areas.prefix[:, 0]
    whole = seen["first weight"] * prefix + (gaps * areas.coarse).sum(-1)
    return whole + 2 * prefix * gaps.sum(-1), whole  # a partial sum cuts an interval per scale


def flow_of(seen: Seen, areas: Areas) -> Flow:
    sums = *area_effect(seen, areas), seen["bend"], stretches(seen, "bends")[0]
    return Flow(seen["stretch"], seen["squeeze"], *sums)
