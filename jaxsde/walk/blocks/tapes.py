"""Write a block's coefficients as a tape of instructions, with its numbers left out as slots.

Blocks with equal tapes are one model with different numbers. An instruction is a tuple: a name,
then the places on the tape of its inputs.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jaxsde.symbolic import tables
from jaxsde.symbolic.graph import Graph, Node, Scalar, ancestors, apply, is_node, is_zero
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.walk.blocks.partition import Block, WholeModel

# Expressions that read no coordinate are written out for each block only up to these sizes.
_LONGEST_OF_PARAMETERS, _LONGEST_OF_TIME = 16, 200
_MANY = -1
_OPAQUE = ("parameter", "call", "item")


class Leaf(NamedTuple):
    """The name of an instruction without inputs."""

    kind: str  # time, coordinate, slot, condition (a slot for a truth value), fixed or common
    which: Any = None


class Spline(NamedTuple):
    """The name of a `Piecewise`. Its inputs are its tables and then its point."""

    degree: int
    orders: tuple[int, ...]


class Tape(NamedTuple):
    instructions: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]


def _sources(node: Node) -> Sequence[Any]:
    if isinstance(node.operation, Piecewise):
        return (node.operation.values, *node.operation.knots, *node.inputs)
    if node.operation == "recipe":
        return node.inputs[1:] or node.inputs[0]().tolist()
    return node.inputs


def _name(node: Node) -> Any:
    if isinstance(node.operation, Piecewise):
        return Spline(node.operation.degree, node.operation.orders)
    if node.operation == "recipe":
        return node.inputs[0] if node.inputs[1:] else "table"
    return node.operation


def outputs_of(block: Block) -> list[Scalar]:
    return [*block.drift, *block.noise.flat]


class Recorder:
    """Records the blocks of one model, in time linear in the model's size."""

    def __init__(self, whole: WholeModel, blocks: Sequence[Block]) -> None:
        self._time = whole.time
        nodes = ancestors(x for block in blocks for x in outputs_of(block))
        splines = (node for node in nodes if isinstance(node.operation, Piecewise))
        if hidden := [x for node in splines for x in _sources(node)]:
            nodes = ancestors([*nodes, *hidden])
        self._slots: set[Node] = set()
        self._common: set[Node] = set()  # too long to repeat, so one value for all who read it
        readers = _readers(nodes, blocks)
        sizes: dict[Node, int] = {}
        for node in (node for node in nodes if not node.mask & whole.space):
            size = 1 + sum(sizes.get(x, 1) for x in node.inputs if is_node(x))
            if tables.is_table(node) or (node.width and not node.mask):
                size = _LONGEST_OF_TIME + 1
            elif not node.mask and (size > _LONGEST_OF_PARAMETERS or node.operation in _OPAQUE):
                self._slots.add(node)
                size = 1
            if size > _LONGEST_OF_TIME and readers[node] == _MANY:
                self._common.add(node)
            sizes[node] = min(size, _LONGEST_OF_TIME + 1)

    def block(self, block: Block, fixes_powers: bool) -> tuple[Tape, list[Scalar]]:
        leaves = {x: Leaf("coordinate", i) for i, x in enumerate(block.position)}
        return self._record(outputs_of(block), leaves, self._common, fixes_powers)

    def common(self, nodes: Sequence[Node]) -> tuple[Tape, list[Scalar]]:
        return self._record(nodes, {}, set(), True)

    def _record(
        self, outputs: Iterable[Scalar], leaves: dict[Node, Leaf], common: set[Node], powers: bool
    ) -> tuple[Tape, list[Scalar]]:
        """The tape and what its slots hold. Each use of a number has a slot of its own."""
        instructions: list[tuple[Any, ...]] = []
        slots: list[Scalar] = []
        places: dict[Node, int] = {}
        leaves = leaves | {self._time: Leaf("time")}

        def write(*instruction: Any) -> int:
            instructions.append(instruction)
            return len(instructions) - 1

        def slot(value: Scalar) -> int:
            slots.append(value)
            return write(Leaf("condition" if is_node(value) and value.is_logical else "slot"))

        def read(value: Scalar, is_fixed: bool) -> int:
            if is_node(value):
                return slot(value) if value in self._slots else places[value]
            if is_fixed or isinstance(value, bool) or not math.isfinite(value):
                return write(Leaf("fixed", math.nan if value != value else value))
            return slot(float(value))

        def visit(root: Scalar) -> None:
            stack = [root]
            while stack:
                node = stack.pop()
                if not is_node(node) or node in places or node in self._slots:
                    continue
                if node in leaves or node in common:
                    places[node] = write(leaves.get(node) or Leaf("common", node))
                elif _name(node) == "table":
                    places[node] = write("table", *map(slot, _sources(node)))
                elif waiting := [x for x in _sources(node) if is_waiting(x)]:
                    stack += [node, *reversed(waiting)]
                else:  # a known exponent can choose the first chart
                    is_fixed = powers and node.operation == "pow"
                    inputs = (read(x, is_fixed and i == 1) for i, x in enumerate(_sources(node)))
                    places[node] = write(_name(node), *inputs)

        def is_waiting(value: Scalar) -> bool:
            return is_node(value) and value not in places and value not in self._slots

        results = []
        for value in outputs:
            visit(value)
            results.append(read(value, is_zero(value)))
        return Tape(tuple(instructions), tuple(results)), slots


def _readers(nodes: Sequence[Node], blocks: Sequence[Block]) -> dict[Node, int]:
    """The one block that needs each node, or `_MANY`."""
    readers: dict[Node, int] = {}

    def note(values: Iterable[Any], reader: int) -> None:
        for value in filter(is_node, values):
            readers[value] = reader if readers.get(value, reader) == reader else _MANY

    for index, block in enumerate(blocks):
        note(outputs_of(block), index)
    for node in reversed(nodes):
        note(_sources(node), readers[node])
    return readers


def play(
    tape: Tape, graph: Graph, leaves: dict[Leaf, Scalar], slots: Iterable[Scalar]
) -> list[Any]:
    """The tape's outputs, built on another graph."""
    values: list[Any] = []
    supply = iter(slots)
    for name, *places in tape.instructions:
        inputs = [values[place] for place in places]
        if isinstance(name, Leaf):
            if name.kind in ("slot", "condition"):
                values.append(next(supply) if name.kind == "slot" else next(supply) > 0.5)
            else:
                values.append(name.which if name.kind == "fixed" else leaves[name])
        elif isinstance(name, Spline):
            heights, knots = inputs[0], tuple(inputs[1 : 1 + len(name.orders)])
            spline = Piecewise(name.degree, heights, knots, name.orders)
            values.append(apply(spline, *inputs[1 + len(knots) :]))
        elif not isinstance(name, str):
            values.append(tables.derived(name.function, name.options, name.size, *inputs))
        else:
            values.append(
                tables.table_of(graph, inputs) if name == "table" else apply(name, *inputs)
            )
    return [values[place] for place in tape.outputs]
