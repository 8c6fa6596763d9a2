"""From a linear model's numbers and some normals to its values, as pure functions of JAX arrays.

Use them with x64 turned on. Draws lie along the last axis.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.arguments import is_traced
from jaxsde.runtime.variates import directions, exponentials, uniforms
from jaxsde.sde import NormalForm
from jaxsde.symbolic import Trace, reals, reused
from jaxsde.walk.steps.linear.transition import Transition, transition
from jaxsde.walk.structure.linear import System
from jaxsde.walk.structure.linear_arrays import prove_affine
from jaxsde.walk.structure.sources import MAX_DIMENSION
from jaxsde.walk.structure.traced import trace_coefficients

MAX_COUPLED_DIMENSION = 2048  # the work grows as the cube

_MOST_TANGENTS = 2**22  # numbers held at once while the drift is differentiated


class Numbers(NamedTuple):
    leaves: Sequence[Any]  # of the normal form
    captured: Sequence[Sequence[Any]]  # traced values that the drift, and the noise, close over


@dataclasses.dataclass(frozen=True, eq=False)
class LinearModel:
    """A model that is proved linear in the user's own coordinates."""

    traces: tuple[Trace, Trace]  # with constant noise, Stratonovich's drift is Itô's
    is_uncoupled: bool  # A and B are diagonal
    columns_at_once: int
    switches: tuple[tuple[int, Trace], ...]  # all that the drift (0) or noise (1) reads of the time

    def system(self, numbers: Any, time: Any = 0.0) -> System:
        leaves, captured = numbers
        origin = jnp.zeros(self.traces[0].shapes.shape)

        def evaluate(part: int, x: jax.Array) -> jax.Array:
            return self.traces[part].evaluate(leaves, captured[part], jnp.float64(time), x)

        def column(direction: jax.Array) -> jax.Array:
            return jax.jvp(functools.partial(evaluate, 0), (origin,), (direction,))[1]

        offset, noise = evaluate(0, origin), evaluate(1, origin)
        if self.is_uncoupled:
            return System(column(jnp.ones_like(origin)), offset, noise)
        matrix = lax.map(column, jnp.eye(len(origin)), batch_size=self.columns_at_once).T
        return System(matrix, offset, noise if noise.ndim == 2 else jnp.diag(noise))

    @functools.cached_property
    def compiled_system(self) -> Callable[..., System]:
        return jax.jit(self.system)

    @functools.partial(jax.jit, static_argnums=0)
    def positions(self, numbers: Any, times: jax.Array) -> jax.Array:
        """How the switches stand, with a row for each time."""
        leaves, captured = numbers

        def row(t: jax.Array) -> jax.Array:
            x = jnp.zeros(self.traces[0].shapes.shape)
            parts = [trace.evaluate(leaves, captured[i], t, x) for i, trace in self.switches]
            return jnp.concatenate([v.astype(jnp.float64).ravel() for v in jax.tree.leaves(parts)])

        return jax.vmap(row)(times)

    def values(self, numbers: Any, x0: jax.Array, lengths: jax.Array, z: jax.Array) -> jax.Array:
        """The state after each leg, for standard normals of the same shape, (legs, d, draws).

        First derivatives are right, also where the covariance is singular. Second ones are not.
        """
        laws = lax.map(functools.partial(transition, self.system(numbers)), lengths)
        return along_legs(laws, jnp.arange(len(z)), x0, lambda leg: z[leg])


def find_linear_model(
    form: NormalForm, may_switch: bool = False
) -> tuple[LinearModel, Numbers] | None:
    """The model and its present numbers, if it is linear and constant in time.

    With `may_switch`, a model that is too large for the walk may also be a step function of time.
    """
    if form.events:
        return None
    if jax.sharding.get_abstract_mesh().manual_axes and is_traced(form):
        # Under shard_map, only a value that is closed over keeps the axes that it varies along.
        traces, leaves = (
            tuple(_closed_over(f, form.dimension) for f in (form.stated_drift, form.noise)),
            [],
        )
    else:
        traces, leaves = trace_coefficients(form), jax.tree.leaves(form)
    model = _proved(traces)
    if model is None or (model.switches and not may_switch):
        return None
    return model, Numbers(leaves, [trace.captured for trace in traces])


def _closed_over(function: Callable[..., Any], size: int) -> Trace:
    return Trace(lambda _, t, x: function(t, x), (), reals(), reals(size))


@reused
def _proved(traces: tuple[Trace, Trace]) -> LinearModel | None:
    drift, noise = (prove_affine(trace.jaxpr) for trace in traces)
    if drift is None or noise is None or not noise.is_constant:
        return None
    size = traces[0].shapes.size
    is_uncoupled = drift.is_diagonal and traces[1].shapes.ndim == 1
    if not is_uncoupled and size > MAX_COUPLED_DIMENSION:
        return None
    switches = tuple(
        (part, _with_results(traces[part], proof.switches))
        for part, proof in enumerate((drift, noise))
        if proof.switches
    )
    if switches and (is_uncoupled or size <= MAX_DIMENSION):  # the walk finds the breaks itself
        return None
    at_once = min(max(_MOST_TANGENTS // drift.largest, 1), size)
    return LinearModel(traces, is_uncoupled, at_once, switches)


def _with_results(trace: Trace, variables: list[Any]) -> Trace:
    other = copy.copy(trace)
    other.jaxpr = trace.jaxpr.replace(outvars=variables)
    other.shapes = [variable.aval for variable in variables]
    return other


def normals(keys: Any, counter: Any, count: int, one: Any = 1.0) -> jax.Array:
    """`count` rows of standard normals, fixed by each lane's key and the counter.

    Dividing by a run-time `one` stores a shared term, as in `runtime.fusion`.
    """
    pairs = -(-count // 2)
    block = uniforms(keys, jnp.full(keys[0].shape, counter, jnp.uint32), 2 * pairs, one) / one
    radius = jnp.sqrt(2.0 * exponentials(block[:pairs]))  # Box and Muller's transform
    return jnp.concatenate([radius * x / one for x in directions(block[pairs:])])[:count]


def along_legs(laws: Transition, rows: Any, x0: Any, noise: Callable[[Any], Any]) -> jax.Array:
    """Leg k takes row `rows[k]` of the laws, and the normals `noise(k)`. Gives (legs, d, draws)."""

    def advance(x: jax.Array, leg: Any) -> tuple[jax.Array, jax.Array]:
        flow, shift, factor, _ = jax.tree.map(lambda table: jnp.asarray(table)[leg[1]], laws)
        x = _times(flow, x) + (shift[:, None] + _times(factor, noise(leg[0])))
        return x, x

    legs = (np.arange(len(rows), dtype=np.int32), rows)
    # All draws start together, so the first leg moves one column.
    first, _ = advance(x0[:, None], (legs[0][0], rows[0]))
    if len(rows) == 1:
        return first[None]
    return jnp.concatenate([first[None], lax.scan(advance, first, (legs[0][1:], rows[1:]))[1]])


def _times(matrix: jax.Array, columns: jax.Array) -> jax.Array:
    return matrix[:, None] * columns if matrix.ndim == 1 else matrix @ columns
