"""A coefficient that is already a graph, as a JAX function that the walk can trace as usual."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.evaluation import bind, in_jax
from jaxsde.symbolic.graph import Graph, Scalar


class Coefficient:
    """Some entries of `build(graph, t, x, *args)`, as one primitive that the tracer builds so."""

    def __init__(
        self, build: Callable[..., list[Scalar]], entries: slice, shape: tuple[int, ...]
    ) -> None:
        self.build, self.entries, self.shape = build, entries, shape

    def __call__(self, t: Any, x: Any, args: Any) -> jax.Array:
        return _block.bind(t, x, *args, symbolic_form=self.on_graph, shape=self.shape)

    def on_graph(self, graph: Graph, time: Any, *inputs: Any) -> np.ndarray:
        values = self.build(graph, as_array(time)[()], *inputs)
        return as_array(values[self.entries]).reshape(self.shape)


def _evaluate(*inputs: Any, symbolic_form: Any, shape: tuple[int, ...]) -> jax.Array:
    graph, known, symbols = Graph(), {}, []
    for index, array in enumerate(map(jnp.ravel, inputs)):
        symbols.append([graph.variable() if index < 2 else graph.parameter() for _ in array])
        known.update(bind(symbols[-1], array))
    values = in_jax(symbolic_form(graph, symbols[0][0], *symbols[1:]).flat, known)
    return jnp.array(values, jnp.float64).reshape(shape)


_block = Primitive("jaxsde_block")
_block.def_impl(_evaluate)
_block.def_abstract_eval(lambda *_, shape, symbolic_form: jax.core.ShapedArray(shape, np.float64))
mlir.register_lowering(_block, mlir.lower_fun(_evaluate, multiple_results=False))
