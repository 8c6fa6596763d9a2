"""Compute symbolic scalars, in NumPy or as JAX operations."""

import operator
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.symbolic import memory
from jaxsde.symbolic.graph import NUMPY_OPERATIONS, Across, Node, Scalar, in_simple_terms, width_of

COMPILE_QUICKLY: Any = {"xla_backend_optimization_level": 0}  # for what runs once a call
_OPAQUE: dict[str, Callable[..., Any]] = {
    "call": lambda call, *numbers: call(*numbers),
    "item": operator.getitem,
    "table": memory.collect,
    "recipe": lambda recipe, *tables: recipe(*tables),
}
_NUMPY = NUMPY_OPERATIONS | _OPAQUE
JAX_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in NUMPY_OPERATIONS if hasattr(lax, name)},
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "not": lax.bitwise_not,
    "shift": lambda x: x,
    **memory.operations(jnp),
    "softplus": lambda x: jnp.logaddexp(x, 0.0),
    "select": lambda which, *cases: lax.select(which, *jnp.broadcast_arrays(which, *cases)[1:]),
}


class _Wide:
    """A step that makes or reads a wide value, whose entries lie along the last axis."""

    def __init__(self, node: Node) -> None:
        self.operation, self.widths = node.operation, list(map(width_of, node.inputs))

    def __call__(self, operations: Mapping[str, Callable[..., Any]], values: list[Any]) -> Any:
        if isinstance(self.operation, Across):
            return self.operation.compute(*values)
        numpy = memory.numpy_for(*values)
        pairs = zip(values, self.widths, strict=True)
        values = [x if width else numpy.asarray(x)[..., None] for x, width in pairs]
        return operations[self.operation](*numpy.broadcast_arrays(*values))


class Schedule:
    """The steps from `known` nodes to `outputs`, put in order once to be run many times."""

    def __init__(self, outputs: Iterable[Scalar], known: Container[Node]) -> None:
        outputs, order = in_simple_terms(outputs, known)
        # Every value has a slot: first the steps' results, then what the steps are given.
        slots = {node: slot for slot, node in enumerate(order)}
        self._given: list[Scalar] = []

        def slot_of(value: Scalar) -> int:
            if isinstance(value, Node) and value in slots:
                return slots[value]
            slot = len(order) + len(self._given)
            self._given.append(value)
            if isinstance(value, Node):
                slots[value] = slot
            return slot

        reads = [[slot_of(value) for value in node.inputs] for node in order]
        self._outputs = [slot_of(value) for value in outputs]
        last_reader = {slot: step for step, read in enumerate(reads) for slot in read}
        spent: list[list[int]] = [[] for _ in order]
        for slot in last_reader.keys() - self._outputs:
            spent[last_reader[slot]].append(slot)
        steps = (
            _Wide(x) if x.width or type(x.operation) is not str else x.operation for x in order
        )
        self._steps: list[Any] = list(zip(steps, reads, spent, strict=True))

    def run(
        self,
        known: Mapping[Node, Any],
        operations: Mapping[str, Callable[..., Any]],
        constant: Callable[[Any], Any],
    ) -> list[Any]:
        values: list[Any] = [None] * len(self._steps)
        values += [known[x] if isinstance(x, Node) else constant(x) for x in self._given]
        for step, (operation, read, spent) in enumerate(self._steps):
            inputs = [values[slot] for slot in read]
            is_plain = type(operation) is str
            values[step] = (
                operations[operation](*inputs) if is_plain else operation(operations, inputs)
            )
            for slot in spent:
                values[slot] = None  # large batches would otherwise keep every intermediate array
        return [values[slot] for slot in self._outputs]

    def in_numpy(self, known: Mapping[Node, Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            return self.run(known, _NUMPY, lambda x: x)


def in_numpy(outputs: Iterable[Scalar], known: Mapping[Node, Any]) -> list[Any]:
    """Values of `outputs` given those of the variables and parameters. Nothing is compiled."""
    return Schedule(outputs, known).in_numpy(known)


def in_jax(
    outputs: Iterable[Scalar], known: Mapping[Node, Any], **replaced: Callable[..., Any]
) -> list[Any]:
    """The same with one JAX operation per node. Known values are scalars or of one shape."""

    def constant(value: Any) -> Any:
        return np.float64(value) if isinstance(value, float) else value

    return Schedule(outputs, known).run(known, JAX_OPERATIONS | _OPAQUE | replaced, constant)


def bind(nodes: Sequence[Node] | np.ndarray, values: Any) -> dict[Node, Any]:
    """Pair nodes with the rows of an array."""
    return {node: values[index] for index, node in enumerate(nodes)}
