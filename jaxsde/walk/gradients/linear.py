"""Derivatives of a linear model's draws, x <- F x + c + L z, with the normals z held."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.arguments import check_output_size, is_traced
from jaxsde.method import Outcome, Request
from jaxsde.runtime.pool import item_keys, words
from jaxsde.status import Status
from jaxsde.walk.steps.linear import draw_linear
from jaxsde.walk.steps.linear.mapping import batched_in_float64
from jaxsde.walk.steps.linear.paths import LinearModel, normals
from jaxsde.walk.steps.linear.transition import transition

_MOST_AT_ONCE = 2**18  # entries of the tangents of F that are found together


@dataclasses.dataclass
class LinearDerivatives:
    """It keeps the derivatives of F, c and L, so its memory has no factor of draws times P."""

    model: LinearModel
    moving: tuple[int, ...]
    request: Request  # for all the draws, of which `draw` may get a share

    def draw(self, request: Request) -> Outcome:
        outcome, is_defined = draw_linear(request), self._kept[0]
        assert outcome is not None
        numpy: Any = jnp if is_traced((is_defined, outcome.status)) else np
        is_lost = (outcome.status == 0) & ~numpy.asarray(is_defined)
        status = numpy.where(is_lost, np.int32(Status.GRADIENT_UNDEFINED), outcome.status)
        if numpy is np and is_lost.any():  # for the error's message
            outcome.stop_times[is_lost], outcome.stop_states[is_lost] = request.t0, request.x0
        return dataclasses.replace(outcome, status=status)

    def along(self, request: Request, outcome: Outcome, change: Any) -> tuple[Any, Any]:
        moved = _pushed(*self._kept[1:], outcome.values, change)
        return moved, jnp.zeros(request.count, request.dtype)

    @functools.cached_property
    def _kept(self) -> tuple[Any, ...]:
        """`_parts`, each leg's gap, and the entries of x0 that move. Call it with x64 on."""
        request, leaves = self.request, jax.tree.leaves(self.request.model)
        size = sum(map(np.size, leaves))
        in_model = tuple(place for place in self.moving if place < size)
        in_start = np.array(self.moving[len(in_model) :], np.int32) - np.int32(size)
        numpy: Any = jnp if is_traced((request.t0, request.ts)) else np
        lengths = numpy.diff(numpy.append(request.t0, request.ts))
        rows = np.arange(len(lengths))
        if numpy is np:
            lengths, rows = np.unique(lengths, return_inverse=True)
        check_output_size(
            2 * len(lengths) * len(in_model) * _entries(self.model),
            "A linear model keeps two matrices for each number and each distinct gap in ts.",
        )
        given = leaves, lengths, request.x0, jax.random.key_data(request.key), words(request.first)
        options = self.model, in_model, (len(rows), request.count), request.dtype
        return *_parts(given, *options), rows.astype(np.int32), in_start


def _entries(model: LinearModel) -> int:
    return int(model.traces[0].shapes.size ** (1 if model.is_uncoupled else 2))


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _parts(
    inputs: Any, model: LinearModel, moving: tuple[int, ...], shape: tuple[int, int], dtype: Any
) -> Any:
    """Each gap's F, the derivatives of its F, c and L in each number, the start and the normals.

    Before them comes whether those derivatives are all finite.
    """

    def find(leaves: list[Any], lengths: Any, x0: Any, key: Any, first: Any) -> Any:
        ends = np.cumsum([leaf.size for leaf in leaves])

        def laws(shift: jax.Array) -> Any:
            shifted = list(leaves)
            for index in np.unique(np.searchsorted(ends, moving, side="right")):
                leaf = leaves[index]
                part = shift[ends[index] - leaf.size : ends[index]]
                shifted[index] = leaf + part.reshape(leaf.shape).astype(leaf.dtype)
            system = model.system((shifted, [[], []]))
            return tuple(lax.map(functools.partial(transition, system), lengths)[:3])

        origin = jnp.zeros(sum(leaf.size for leaf in leaves))
        if not moving:
            return laws(origin)[0], None, x0, None

        def derivative(place: jax.Array) -> Any:
            return jax.jvp(laws, (origin,), (origin.at[place].set(1.0),))

        at_once = max(_MOST_AT_ONCE // _entries(model), 1)
        places = jnp.array(moving, jnp.int32)
        if len(moving) <= at_once:
            (flows, _, _), slopes = jax.vmap(derivative, out_axes=(None, 0))(places)
        else:
            flows = laws(origin)[0]
            slopes = lax.map(lambda place: derivative(place)[1], places, batch_size=at_once)
        keys = item_keys(key, first, lax.iota(jnp.int32, shape[1]))
        z = lax.map(lambda leg: normals(keys, leg, len(x0)), lax.iota(jnp.int32, shape[0]))
        return flows, slopes, x0, z

    parts = jax.tree.map(lambda x: x.astype(dtype), batched_in_float64(find)(*inputs))
    return jnp.array([jnp.isfinite(x).all() for x in parts[1] or ()], bool).all(), *parts


@jax.jit
def _pushed(
    flows: Any, slopes: Any, x0: Any, z: Any, rows: Any, in_start: Any, values: Any, change: Any
) -> jax.Array:
    """The tangent obeys x' <- F x' + (F' x + c' + L' z). Draws lie along the last axis."""
    (count, _, size), split = values.shape, len(change) - len(in_start)
    first = jnp.zeros(size, change.dtype).at[in_start].add(change[split:])
    moved = jax.tree.map(lambda x: jnp.tensordot(change[:split], x, 1, precision="highest"), slopes)
    before = jnp.concatenate([jnp.broadcast_to(x0, (count, 1, size)), values[:, :-1]], axis=1)

    def times(matrix: jax.Array, columns: jax.Array) -> jax.Array:
        if matrix.ndim == 1:
            return matrix[:, None] * columns
        return jnp.dot(matrix, columns, precision="highest")

    def advance(tangent: jax.Array, leg: Any) -> tuple[jax.Array, jax.Array]:
        flow, law, x, shock = leg
        tangent = times(flow, tangent)
        if law is not None:
            tangent += times(law[0], x) + law[1][:, None] + times(law[2], shock)
        return tangent, tangent

    legs = *jax.tree.map(lambda x: x[rows], (flows, moved)), before.transpose(1, 2, 0), z
    start = jnp.broadcast_to(first[:, None], (size, count))
    return lax.scan(advance, start, legs)[1].transpose(2, 0, 1)
