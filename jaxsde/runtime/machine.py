"""A vector machine for programs too long to compile one operation at a time.

Values are rows of one table, a lane per column. An instruction reads a few rows and writes one.
Only its kind is compiled, so compile time does not grow with the program.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.elementary import ELEMENTARY
from jaxsde.runtime.instructions import Encoding, Kind
from jaxsde.symbolic.evaluation import JAX_OPERATIONS
from jaxsde.symbolic.graph import Node, Scalar, in_simple_terms, is_node
from jaxsde.symbolic.memory import Stored

_ZERO = np.int32(0)
_CONDITIONS = {"and": 2, "or": 2, "not": 1, "select": 1}  # how many inputs are, from the first
_slice = functools.partial(lax.dynamic_slice, allow_negative_indices=False)
_update = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)


class Machine:
    """Computes `outputs` from `shared` values, equal on every lane, and per-lane `inputs`.

    The vector of shared values is laid out as `Program.constants` does it.
    """

    def __init__(
        self, shared: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Scalar]
    ) -> None:
        outputs, nodes = in_simple_terms(outputs, {*shared, *inputs})
        used = [*outputs, *(value for node in nodes for value in node.inputs)]
        self.literals = list(dict.fromkeys(value for value in used if not is_node(value)))
        given = [*self.literals, *shared, *inputs]
        self.shared, self.given, self.size = len(shared), len(given), len(given)
        numbers = {value: number for number, value in enumerate([*given, *nodes])}
        encoding = Encoding(nodes, outputs, numbers)
        self.kinds, instructions = encoding.kinds, encoding.instructions
        last_reader = {x: value for value, (_, sources) in instructions.items() for x in sources}
        last_reader.update({numbers[x]: -1 for x in outputs})
        width = max((kind.sources for kind in self.kinds), default=0)
        row, free, code = list(range(len(given) + len(nodes))), list[int](), []
        for value, (kind, sources) in instructions.items():
            free += [row[x] for x in sources if last_reader[x] == value]
            if not free:
                free.append(self.size)
                self.size += 1
            row[value] = free.pop()  # the last one freed is still in the cache
            reads = [row[x] for x in sources]
            code.append([kind, row[value], *reads, *[0] * (width - len(reads))])
        self.code = np.array(code, np.int32)
        self.results = np.array([row[numbers[value]] for value in outputs], np.int32)

    def __call__(self, shared: Any, inputs: jax.Array) -> jax.Array:
        code, lanes = jnp.asarray(self.code), inputs.shape[1]

        def word(step: jax.Array, place: int) -> jax.Array:
            return _slice(code, (step, np.int32(place)), (1, 1)).reshape(())

        def run(kind: Kind, table: jax.Array, step: jax.Array) -> jax.Array:
            rows = (word(step, 2 + place) for place in range(kind.sources))
            values: list[Any] = [_slice(table, (row, _ZERO), (1, lanes)) for row in rows]
            if kind.table_size:
                values[0] = Stored(shared, values[0], kind.table_size)
            return _evaluate(kind, values)

        branches = [functools.partial(run, kind) for kind in self.kinds]

        def execute(now: tuple[Any, Any]) -> tuple[Any, Any]:
            step, table = now  # a branch that wrote to the table would copy it
            result = lax.switch(word(step, 0), branches, table, step)
            return step + 1, _update(table, result, (word(step, 1), _ZERO))

        fixed = jnp.concatenate([np.array(self.literals, np.float64), shared[: self.shared]])
        spare = jnp.zeros((self.size - self.given, lanes), jnp.float64)
        table = jnp.concatenate([jnp.tile(fixed[:, None], (1, lanes)), inputs, spare])
        if branches:
            _, table = lax.while_loop(lambda now: now[0] < len(code), execute, (_ZERO, table))
        return table.at[self.results].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _evaluate(kind: Kind, values: list[Any]) -> jax.Array:
    """Conditions are stored as 0 and 1."""

    def converted(value: Any, is_condition: bool) -> Any:
        if isinstance(value, Stored) or (value.dtype == bool) == is_condition:
            return value
        return value > 0.5 if is_condition else value.astype(jnp.float64)

    for name, reads in kind.steps:
        conditions = _CONDITIONS.get(name, 0)
        inputs = (converted(values[x], place < conditions) for place, x in enumerate(reads))
        values.append((ELEMENTARY.get(name) or JAX_OPERATIONS[name])(*inputs))
    return converted(values[-1], False)
