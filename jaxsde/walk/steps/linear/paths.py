"""From a linear model's numbers and some normals to its values, as pure functions of JAX arrays.

Use them with x64 turned on. Draws lie along the last axis.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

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
from jaxsde.walk.structure.linear_arrays import prove_linear
from jaxsde.walk.structure.sources import MAX_DIMENSION

MAX_COUPLED_DIMENSION = 2048  # the work grows as the cube

_MOST_TANGENTS = 2**22  # numbers held at once while the drift is differentiated


@dataclasses.dataclass(frozen=True, eq=False)
class LinearModel:
    """A model that is proved linear in the user's own coordinates.

    `numbers` are the leaves of its normal form, and the traced values that it closes over.
    """

    trace: Trace
    is_uncoupled: bool  # A and B are diagonal
    columns_at_once: int
    switches: Trace | None  # all that it reads of the time, if anything

    def system(self, numbers: tuple[Sequence[Any], Sequence[Any]], time: Any = 0.0) -> System:
        def coefficients(x: jax.Array) -> Any:
            return self.trace.evaluate(*numbers, jnp.float64(time), x)

        origin = jnp.zeros(self.trace.shapes[0].shape)

        def column(direction: jax.Array) -> jax.Array:
            return jax.jvp(lambda x: coefficients(x)[0], (origin,), (direction,))[1]

        offset, noise = coefficients(origin)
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
        trace: Any = self.switches

        def row(time: jax.Array) -> jax.Array:
            parts = trace.evaluate(*numbers, time, jnp.zeros(self.trace.shapes[0].shape))
            return jnp.concatenate([part.astype(jnp.float64).ravel() for part in parts])

        return jax.vmap(row)(times)

    def values(self, numbers: Any, x0: jax.Array, lengths: jax.Array, z: jax.Array) -> jax.Array:
        """The state after each leg, for standard normals of the same shape, (legs, d, draws).

        First derivatives are right, also where the covariance is singular. Second ones are not.
        """
        laws = lax.map(functools.partial(transition, self.system(numbers)), lengths)
        return along_legs(laws, jnp.arange(len(z)), x0, lambda leg: z[leg])


def find_linear_model(form: NormalForm, may_switch: bool = False) -> tuple[LinearModel, Any] | None:
    """The model and its present numbers, if it is linear and constant in time.

    With `may_switch`, a model that is too large for the walk may also be a step function of time.
    """
    if form.events:
        return None
    point = reals(), reals(form.dimension)
    if jax.sharding.get_abstract_mesh().manual_axes and is_traced(form):
        # Under shard_map, only a value that is closed over keeps the axes that it varies along.
        trace, leaves = Trace(lambda _, t, x: _coefficients(form, t, x), (), *point), []
    else:
        trace, leaves = Trace(_coefficients, form, *point), jax.tree.leaves(form)
    model = _proved(trace)
    if model is None or (model.switches and not may_switch):
        return None
    return model, (leaves, trace.captured)


def _coefficients(form: NormalForm, t: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    # With constant noise, Stratonovich's drift is Itô's.
    return form.stated_drift(t, x), form.noise(t, x)


@reused
def _proved(trace: Trace) -> LinearModel | None:
    proof, (drift, noise) = prove_linear(trace.jaxpr), trace.shapes
    if proof is None:
        return None
    is_uncoupled = proof.is_diagonal and noise.ndim == 1
    if not is_uncoupled and drift.size > MAX_COUPLED_DIMENSION:
        return None
    switches = None
    if proof.switches:
        if is_uncoupled or drift.size <= MAX_DIMENSION:  # the walk finds the breaks by itself
            return None
        switches = copy.copy(trace)
        switches.jaxpr = trace.jaxpr.replace(outvars=proof.switches)
        switches.shapes = [0] * len(proof.switches)
    at_once = min(max(_MOST_TANGENTS // proof.largest, 1), drift.size)
    return LinearModel(trace, is_uncoupled, at_once, switches)


def normals(keys: Any, counter: Any, count: int, one: Any = 1.0) -> jax.Array:
    """`count` rows of standard normals, fixed by each lane's key and the counter.

    Dividing by a run-time `one` stores a shared term, as in `runtime.fusion`.
    """
    pairs = -(-count // 2)
    block = uniforms(keys, jnp.full(keys[0].shape, counter, jnp.uint32), 2 * pairs) / one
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
