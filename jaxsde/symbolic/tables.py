"""Tables in a graph: vectors that depend on parameters alone, and are read by a varying index.

A "table" node lists its entries. A "recipe" node is a function of whole tables.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsde.symbolic.graph import Graph, Node, Scalar, apply, is_node, is_operation, non_negative
from jaxsde.symbolic.memory import guided, guided_size, numpy_for


@dataclasses.dataclass(frozen=True)
class _Recipe:
    function: Callable[..., Any]
    options: tuple[Any, ...]
    size: int

    def __call__(self, *tables: Any) -> Any:
        return self.function(numpy_for(*tables), *self.options, *tables).reshape(self.size)


def _stated(numpy: Any, bits: bytes) -> np.ndarray:
    return np.frombuffer(bits)


def _intern(graph: Graph, operation: str, inputs: tuple[Any, ...], sign: bool = False) -> Node:
    key = (operation, *inputs)
    if key not in graph.table:
        graph.table[key] = Node(graph, operation, inputs, 0, sign)
    return graph.table[key]


def constant_table(graph: Graph, numbers: Any) -> Node:
    numbers = np.asarray(numbers, np.float64)
    recipe = _Recipe(_stated, (numbers.tobytes(),), numbers.size)
    return _intern(graph, "recipe", (recipe,), bool(np.all(numbers >= 0)))


def table_of(graph: Graph, entries: Sequence[Scalar] | np.ndarray) -> Node:
    if not any(map(is_node, entries)):
        return constant_table(graph, entries)
    return _intern(graph, "table", tuple(entries), all(map(non_negative, entries)))


def derived(
    function: Callable[..., Any], options: tuple[Any, ...], size: int, *tables: Node
) -> Node:
    """The table `function(numpy, *options, *tables)`, where `numpy` is NumPy or jax.numpy."""
    recipe = _Recipe(function, options, size)
    graph, inputs = tables[0].graph, (recipe, *tables)
    if not all(len(table.inputs) == 1 and table.operation == "recipe" for table in tables):
        return _intern(graph, "recipe", inputs)
    if inputs not in graph.table:
        with np.errstate(all="ignore"):
            numbers = recipe(*(table.inputs[0]() for table in tables))
        graph.table[inputs] = constant_table(graph, numbers)
    return graph.table[inputs]


def is_table(value: Scalar) -> bool:
    return is_operation(value, "table", "recipe")


def size_of(table: Node) -> int:
    return len(table.inputs) if table.operation == "table" else table.inputs[0].size


def starts_of(values: Sequence[Node]) -> dict[Node, int]:
    """Where the tables among `values` lie in a vector that has one entry per value, then them."""
    tables = list(filter(is_table, values))
    starts = itertools.accumulate(map(size_of, tables), initial=len(values))
    return dict(zip(tables, starts, strict=False))


def lookup(table: Node, index: Scalar) -> Scalar:
    """The entry at an index, which is rounded down and clamped."""
    return apply("lookup", table, index)


def search(knots: Node, x: Scalar, side: str = "right") -> Scalar:
    """As `searchsorted`. The floor changes nothing, but marks a jump for those who look for one."""
    guide = derived(guided, (), guided_size(size_of(knots)), knots)
    return apply("floor", apply(f"search_{side}", guide, x))
