"""The natural cubic spline in JAX, in a form that stays one call under `vmap` and `grad`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxsde.symbolic import fitting, pieces
from jaxsde.symbolic.arrays import each
from jaxsde.symbolic.graph import Graph, apply, joint_mask
from jaxsde.symbolic.origins import source_of
from jaxsde.symbolic.tables import table_of

Arrays = tuple[jax.Array, ...]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def spline_at(orders: tuple[int, ...], values: jax.Array, knots: Arrays, point: Arrays) -> Any:
    """A derivative of the spline through a table. The point's coordinates have one shape."""
    return _unmapped(orders)(values, knots, point)


@functools.partial(spline_at.defjvp, symbolic_zeros=True)
def _spline_slope(orders: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    (*table, point), (*changes, moves) = primals, tangents
    value = spline_at(orders, *primals)
    slope = jnp.zeros_like(value)
    for axis, move in enumerate(moves):
        if not isinstance(move, SymbolicZero):
            slope += spline_at(pieces.raised(orders, axis), *primals) * move
    if not all(isinstance(change, SymbolicZero) for change in jax.tree.leaves(changes)):
        dense = jax.tree.map(
            lambda x, dx: jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx, table, changes
        )
        slope += jax.jvp(functools.partial(_evaluate, orders, point=point), table, dense)[1]
    return value, slope


@functools.cache
def _unmapped(orders: tuple[int, ...]) -> Any:
    """A call of `_marked` that `vmap` never enters, so that its layout is always the plain one."""

    @jax.custom_batching.custom_vmap
    def call(values: jax.Array, knots: Arrays, point: Arrays) -> jax.Array:
        return _marked(orders, orders, values, knots, point)

    @call.def_vmap
    def mapped(size: int, is_mapped: Any, *inputs: Any) -> tuple[jax.Array, bool]:
        def spread(x: jax.Array, has_axis: bool) -> jax.Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        if any(jax.tree.leaves(is_mapped[:2])):
            rows = jax.tree.map(spread, inputs, tuple(is_mapped))
            return jax.lax.map(lambda row: call(*row), rows), True
        return call(*inputs[:2], jax.tree.map(spread, inputs[2], is_mapped[2])), True

    return call


@functools.partial(jax.jit, static_argnums=0)
def _marked(orders: tuple[int, ...], stated_orders: Any, *inputs: Any) -> jax.Array:
    """The orders are also an input, so that they can be read from the jaxpr."""
    return _evaluate(orders, *inputs)


def _evaluate(orders: tuple[int, ...], values: jax.Array, knots: Arrays, point: Arrays) -> Any:
    with jax.numpy_rank_promotion("allow"):
        coefficients = fitting.fit(jnp, 3, values, *knots).ravel()
    pairs = list(zip(knots, point, strict=True))
    cells = [jnp.searchsorted(axis, x, side="right") for axis, x in pairs]
    distances = [
        x - fitting.origins(jnp, axis)[cell] for (axis, x), cell in zip(pairs, cells, strict=True)
    ]
    form = (3, [len(axis) + 1 for axis in knots], orders)
    value = pieces.evaluate(coefficients.__getitem__, form, cells, distances)
    return value + jnp.zeros_like(point[0])


def is_ours(equation: Any) -> bool:
    """Whether an equation calls a function of this file."""
    return f" at {__file__}:" in source_of(equation)


def as_operation(graph: Graph, equation: Any, inputs: list[np.ndarray]) -> Any:
    """The symbolic result if the equation is a spline of a fixed table, and otherwise None."""
    if equation.primitive.name != "jit" or not is_ours(equation):
        return None
    count = len(inputs) // 3
    orders, values, knots, point = (
        inputs[:count],
        inputs[count],
        inputs[count + 1 : -count],
        inputs[-count:],
    )
    if any(joint_mask(table.flat) for table in (values, *knots)):
        return None
    heights, *axes = (table_of(graph, table.ravel()) for table in (values, *knots))
    operation = pieces.Piecewise(3, heights, tuple(axes), tuple(map(int, orders)))
    return each(functools.partial(apply, operation), *point)
