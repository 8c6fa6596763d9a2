"""Run a program that has wide nodes: stretches of scalar operations, with layers between them.

A wide value is an array of shape (width, lanes), so a layer is one matrix product for all lanes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsde.runtime.fusion import fused
from jaxsde.runtime.machine import Machine
from jaxsde.symbolic.evaluation import JAX_OPERATIONS
from jaxsde.symbolic.graph import Across, Node, Scalar, is_node
from jaxsde.symbolic.wide import ALL, Pick, Product

_SHORT = 300  # a stretch of so few operations compiles sooner than a machine does


def is_wide(node: Node) -> bool:
    """Whether it makes or reads a wide value."""
    return bool(node.width) or isinstance(node.operation, Across)


class _Stretch(NamedTuple):
    nodes: list[Node]
    reads: list[Node]  # varying values from before it
    results: list[Node]  # what is needed after it
    machine: Machine | None


class Stretches:
    """`operations`, cut so that scalar and wide ones alternate as few times as they can."""

    def __init__(
        self,
        operations: Sequence[Node],
        hoisted: Sequence[Node],
        outputs: Sequence[Scalar],
        is_interpreted: bool,
    ) -> None:
        turn: dict[Node, int] = {}  # odd for the wide ones
        for node in operations:
            latest = max((turn.get(x, 0) for x in node.inputs if is_node(x)), default=0)
            turn[node] = latest + (latest % 2 != is_wide(node))
        members: list[list[Node]] = [[] for _ in range(max(turn.values()) + 1)]
        for node in operations:
            members[turn[node]].append(node)
        self._outputs, self._stretches = outputs, list[_Stretch]()
        needed = set(filter(is_node, outputs))
        for index, nodes in reversed(list(enumerate(members))):
            sources = (x for node in nodes for x in node.inputs if is_node(x) and x.mask)
            reads = [x for x in dict.fromkeys(sources) if turn.get(x) != index]
            results = [node for node in nodes if node in needed]
            needed.update(reads)
            is_long = is_interpreted and index % 2 == 0 and len(nodes) > _SHORT
            machine = Machine(hoisted, reads, results) if is_long else None
            self._stretches.insert(0, _Stretch(nodes, reads, results, machine))

    def __call__(self, constants: Any, known: dict[Node, Any], one: Any) -> list[Any]:
        """The outputs, from lane vectors for the inputs and the hoisted scalars."""
        for index, (nodes, reads, results, machine) in enumerate(self._stretches):
            if index % 2:
                for node in nodes:
                    known[node] = _value(node, known)
            elif machine:
                rows = machine(constants, jnp.stack([known[x].astype(jnp.float64) for x in reads]))
                for node, row in zip(results, rows, strict=True):
                    known[node] = row > 0.5 if node.is_logical else row
            elif nodes:
                known.update(zip(results, fused(nodes, results, dict(known), one), strict=True))
        return [known[x] if is_node(x) else x for x in self._outputs]


def _value(node: Node, known: dict[Node, Any]) -> Any:
    operation, last = node.operation, node.inputs[-1]
    if isinstance(operation, Product):
        matrix = _constant(node.inputs[0], known).reshape(-1, operation.columns)
        return jnp.matmul(matrix, known[last], precision="highest")
    if isinstance(operation, Pick):
        return known[last][operation.place]
    if operation == ALL:
        return known[last].all(axis=0)

    def read(x: Scalar) -> Any:
        if not is_node(x):
            return np.float64(x)
        return _constant(x, known)[:, None] if x.width and not x.mask else known[x]

    return JAX_OPERATIONS[operation](*jnp.broadcast_arrays(*map(read, node.inputs)))


def _constant(node: Any, known: dict[Node, Any]) -> Any:
    if node not in known:
        known[node] = node.operation.compute(known[node.inputs[0]])
    return known[node]
