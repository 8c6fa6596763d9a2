"""Run a program that has wide nodes: stretches of scalar operations, with layers between them.

A wide value is an array of shape (width, lanes), so a layer is one matrix product for all lanes.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsde.runtime.elementary import ELEMENTARY
from jaxsde.runtime.fusion import fused, pin
from jaxsde.runtime.machine import Machine
from jaxsde.symbolic.evaluation import JAX_OPERATIONS
from jaxsde.symbolic.graph import LOGICAL, Across, Node, Scalar, is_node
from jaxsde.symbolic.wide import ALL, Pick, Product

_SHORT = 300  # a stretch of so few operations compiles sooner than a machine does
_STORE = 16  # what storing a wide value costs, in cheap operations
_TURNS = 4
_COPIED = (LOGICAL - {ALL}) | {"add", "sub", "mul", "neg", "square", "abs", "max", "min", "select"}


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
        self._pins = _choose_pins([node for node in operations if is_wide(node)])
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
        pins = () if one is None else self._pins
        for index, (nodes, reads, results, machine) in enumerate(self._stretches):
            if index % 2:
                for node in nodes:
                    value = _value(node, known)
                    known[node] = pin(value, one) if node in pins else value
            elif machine:
                rows = machine(constants, jnp.stack([known[x].astype(jnp.float64) for x in reads]))
                for node, row in zip(results, rows, strict=True):
                    known[node] = row > 0.5 if node.is_logical else row
            elif nodes:
                known.update(zip(results, fused(nodes, results, dict(known), one), strict=True))
        return [known[x] if is_node(x) else x for x in self._outputs]


def _choose_pins(nodes: Sequence[Node]) -> set[Node]:
    """The values to store. XLA would copy their formulas into each kernel that reads them.

    Sets of nodes are held as the bits of an integer.
    """
    bit = {node: 1 << index for index, node in enumerate(nodes)}
    inputs = {node: [x for x in node.inputs if is_node(x) and x in bit] for node in nodes}
    multiplied = {node.inputs[-1] for node in nodes if isinstance(node.operation, Across)}
    stored = {node for node in nodes if node.operation not in _COPIED}
    pins: set[Node] = set()
    copies: dict[Node, int] = {}
    for turn in range(_TURNS + 1):
        lengths, formula = dict[Node, int](), dict[Node, int]()
        for node in nodes:  # what a copy brings along; a pin that saves too little is dropped
            copied = (formula[x] for x in inputs[node] if x not in pins and x not in stored)
            formula[node] = functools.reduce(operator.or_, copied, bit[node])
            lengths[node] = formula[node].bit_count()
            if node in pins and copies[node] * lengths[node] <= _STORE:
                pins.remove(node)
        kernels = {node: bit[node] if node in multiplied else 0 for node in nodes}
        for node in reversed(nodes) if turn < _TURNS else ():
            copies[node] = kernels[node].bit_count() - 1
            if copies[node] * lengths[node] > _STORE and not (node in stored or node.is_logical):
                pins.add(node)
            for source in inputs[node]:
                kernels[source] |= bit[node] if node in pins or node in stored else kernels[node]
    return pins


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

    function = ELEMENTARY.get(operation) or JAX_OPERATIONS[operation]
    return function(*jnp.broadcast_arrays(*map(read, node.inputs)))


def _constant(node: Any, known: dict[Node, Any]) -> Any:
    if node not in known:
        known[node] = node.operation.compute(known[node.inputs[0]])
    return known[node]
