"""Turn JAX functions into symbolic scalars, with their parameters left unknown."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.graph import (
    Graph,
    Node,
)
from jaxsde.symbolic.interpreter import Interpreter, typed
from jaxsde.symbolic.opaque import flatten
from jaxsde.symbolic.refusals import UnsupportedPrimitiveError, unreal_kind
from jaxsde.symbolic.traces import Trace, reals, type_of


def real_parts(values: Sequence[Any]) -> list[Any]:
    """The arrays as float64 vectors, without those that a graph cannot read."""
    return [flatten([value]) for value in values if not unreal_kind(jax.typeof(value))]


class Tracer(Interpreter):
    """Turns traces that share a pytree of parameters into one graph. Use it with x64 turned on.

    With `wide`, the layers of networks become wide nodes, which the graph's reader must expect.
    """

    def __init__(self, parameters: Any, wide: bool = False) -> None:
        super().__init__(Graph(), wide=wide)
        self.parameters: list[Node] = []
        self.captured: list[Any] = []  # closed over by traces that were not declared to `of`
        self._types = jax.tree.map(type_of, parameters)
        self._leaves = [self._parameters_like(aval) for aval in jax.tree.leaves(self._types)]
        self._declared: list[tuple[Trace, list[np.ndarray]]] = []

    @classmethod
    def of(cls, *traces: Trace, wide: bool = False) -> "Tracer":
        """A tracer for these traces, which also serves later calls that make equal ones."""
        tracer = cls(traces[0].leaf_types, wide)
        for trace in traces:
            captured = [tracer._parameters_like(aval) for aval in trace.captured_types]
            tracer._declared.append((trace, captured))
        return tracer

    def _parameters_like(self, aval: Any) -> np.ndarray:
        if unreal_kind(aval):
            return np.full(aval.shape, np.nan, object)  # whatever reads it is refused
        nodes = [self.graph.parameter() for _ in range(aval.size)]
        self.parameters += nodes
        return typed(nodes, aval)

    def numbers(self, parameters: Any, traces: Sequence[Trace] = ()) -> Any:
        """The values of `self.parameters`, from this call's traces in the order given to `of`."""
        return flatten(self.parts(parameters, traces))

    def parts(self, parameters: Any, traces: Sequence[Trace] = ()) -> list[Any]:
        """The same with a vector per leaf, so that those which `vmap` leaves alone stay shared."""
        captured = [value for trace in traces for value in trace.captured]
        if len(captured) != sum(len(nodes) for _, nodes in self._declared):
            raise TypeError("The traces of this call are needed, for the values they captured.")
        return real_parts([*jax.tree.leaves(parameters), *captured, *self.captured])

    def place_of(self, trace: Trace) -> int | None:
        """Where a trace was given to `of`. An equal one may have captured other values."""
        return next((i for i, (other, _) in enumerate(self._declared) if other is trace), None)

    def __call__(self, function: Trace | Callable[..., Any], *inputs: Any) -> Any:
        """The arrays `function(parameters, *inputs)`, for symbolic float inputs."""
        trace = function
        if not isinstance(trace, Trace):
            trace = Trace(trace, self._types, *(reals(*np.shape(value)) for value in inputs))
        supply = iter(self._captured_by(trace))
        constants = [next(supply) if x is None else self.constant(x) for x in trace.constants]
        results = self.run(trace.jaxpr, [*self._leaves, *map(as_array, inputs)], constants)
        if message := self.refusal(results):
            raise UnsupportedPrimitiveError(message)
        return jax.tree.unflatten(jax.tree.structure(trace.shapes), results)

    def _captured_by(self, trace: Trace) -> list[np.ndarray]:
        if (place := self.place_of(trace)) is not None:
            return self._declared[place][1]
        if len(trace.captured) != len(trace.captured_types):
            raise TypeError("A detached trace must be declared to Tracer.of.")
        return [self.constant(value) for value in trace.captured]

    def constant(self, value: Any) -> np.ndarray:
        if not isinstance(value, jax.core.Tracer):
            return super().constant(value)
        self.captured.append(value)
        return self._parameters_like(jax.typeof(value))
