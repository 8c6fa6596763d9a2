"""A symbolic function of one lane, laid out to run on many."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime.fusion import fused
from jaxsde.runtime.machine import Machine
from jaxsde.runtime.wide import Stretches, is_wide
from jaxsde.symbolic.evaluation import Schedule, bind, in_jax
from jaxsde.symbolic.graph import Node, Scalar, ancestors, in_simple_terms, is_node, width_of
from jaxsde.symbolic.memory import Stored
from jaxsde.symbolic.tables import is_table, size_of, starts_of

# Beyond this many operations, compiling takes over 15 s and gains little on the interpreter.
MOST_COMPILED = 4500


class Program:
    """Computes `outputs` from `inputs`. What needs only `parameters` is computed once, before."""

    def __init__(
        self, parameters: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Scalar]
    ) -> None:
        self.parameters, self.inputs = list(parameters), list(inputs)
        self.outputs, nodes = in_simple_terms(outputs, set(inputs))
        varying = [node for node in nodes if node.mask]
        used = [*self.outputs, *(value for node in varying for value in node.inputs)]
        fixed = (x for x in used if is_node(x) and not x.mask)
        self.hoisted = list(dict.fromkeys(x.inputs[0] if x.width else x for x in fixed))
        assert not any(map(width_of, self.outputs))
        self.operations, self.size = varying, sum(node.width or 1 for node in varying)
        self._scalars = len(varying) - sum(map(is_wide, varying))
        self.is_wide = self._scalars < len(varying)
        self._starts = starts_of(self.hoisted)

    @property
    def is_interpreted(self) -> bool:
        return self._scalars > MOST_COMPILED

    def constants(self, numbers: Any) -> Any:
        """From the parameters' numbers: one entry per hoisted value, then the tables among them."""
        if not isinstance(numbers, jax.core.Tracer):
            values = self._before.in_numpy(bind(self.parameters, numbers))
            known = dict(zip(self.hoisted, values, strict=True))
            scalars = np.array([self._starts.get(x, known[x]) for x in self.hoisted], np.float64)
            return np.concatenate([scalars, *(known[table] for table in self._starts)])
        tables: dict[Node, Any] = {}
        for node in filter(is_table, ancestors(self.hoisted)):
            if node.operation == "table":
                tables[node] = self._traced_table(node.inputs, numbers, tables)
            else:
                tables[node] = node.inputs[0](*(tables[x] for x in node.inputs[1:]))
        outputs = [float(self._starts[x]) if x in self._starts else x for x in self.hoisted]
        scalars = self._traced(outputs, numbers, tables, most_compiled=200)
        return jnp.concatenate([scalars, *(tables[table] for table in self._starts)])

    def _traced_table(
        self, entries: Sequence[Scalar], numbers: Any, tables: dict[Node, Any]
    ) -> Any:
        """The weights of a network are many, and most often parameters as they stand."""
        if all(x in self._places for x in entries):
            return numbers[np.array([self._places[x] for x in entries], np.int32)]
        return self._traced(entries, numbers, tables, most_compiled=20)

    @functools.cached_property
    def _places(self) -> dict[Node, int]:
        return {node: place for place, node in enumerate(self.parameters)}

    def _traced(
        self, outputs: Sequence[Scalar], numbers: Any, tables: dict[Node, Any], most_compiled: int
    ) -> Any:
        """A vector of values that depend on the parameters, and on tables that are known."""
        nodes = ancestors(outputs, tables)
        if len(nodes) > most_compiled and all(node.operation != "call" for node in nodes):
            read = list(dict.fromkeys(x for node in nodes for x in node.inputs if is_table(x)))
            starts = np.array(list(starts_of(read).values()), np.float64)
            shared = jnp.concatenate([starts, *(tables[table] for table in read)])
            return Machine(read, self.parameters, outputs)(shared, numbers[:, None])[:, 0]
        needed = set(nodes)
        known = {x: numbers[index] for index, x in enumerate(self.parameters) if x in needed}
        values = in_jax(outputs, known | tables)
        return jnp.array([jnp.asarray(value).astype(jnp.float64) for value in values], jnp.float64)

    def _known(self, constants: Any, rows: Any) -> dict[Node, Any]:
        known = bind(self.hoisted, constants)
        logical = {node: value > 0.5 for node, value in known.items() if node.is_logical}
        tables = {x: Stored(constants, start, size_of(x)) for x, start in self._starts.items()}
        return known | logical | tables | bind(self.inputs, rows)

    def in_numpy(self, constants: Any, rows: Any) -> np.ndarray:
        """One row of lanes per output, from one per input, without compiling."""
        result = np.empty((len(self.outputs), *np.shape(rows[0])))
        for index, value in enumerate(self._per_lane.in_numpy(self._known(constants, rows))):
            result[index] = value
        return result

    @functools.cached_property
    def _before(self) -> Schedule:
        return Schedule(self.hoisted, set(self.parameters))

    @functools.cached_property
    def _per_lane(self) -> Schedule:
        return Schedule(self.outputs, {*self.hoisted, *self.inputs})

    @functools.cached_property
    def _machine(self) -> Machine:
        return Machine(self.hoisted, self.inputs, self.outputs)

    @functools.cached_property
    def _stretches(self) -> Stretches:
        return Stretches(self.operations, self.hoisted, self.outputs, self.is_interpreted)

    def stacked(self, constants: Any, rows: Any) -> jax.Array:
        """The same in JAX."""
        return jnp.stack(self(constants, rows))

    def __call__(self, constants: Any, rows: Any, one: Any = None) -> list[jax.Array]:
        """A float64 lane vector per output. Given a run-time `one`, shared terms are pinned."""
        if self.is_interpreted and not self.is_wide:
            return list(self._machine(constants, jnp.stack(list(rows))))
        shape = rows[0].shape
        known = self._known(constants, rows)
        scalars = (node for node in self.hoisted if node not in self._starts)
        known.update({node: jnp.broadcast_to(known[node], shape) for node in scalars})
        if self.is_wide:
            values = self._stretches(constants, known, one)
        else:
            values = fused(self.operations, self.outputs, known, one)
        return [jnp.broadcast_to(jnp.asarray(x).astype(jnp.float64), shape) for x in values]
