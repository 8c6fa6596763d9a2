"""Wide nodes: one node for a whole layer of a network, whose value is a vector.

An elementwise operation is wide if an input is, and repeats its scalar inputs. Only the operations
here change the width. What depends on parameters alone is folded into a table, so every wide
constant is a `vector` or `flags` of one table.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsde.symbolic.arrays import where
from jaxsde.symbolic.evaluation import JAX_OPERATIONS
from jaxsde.symbolic.graph import (
    LOGICAL,
    NUMPY_OPERATIONS,
    Across,
    Graph,
    Node,
    Pass,
    Scalar,
    apply,
    is_node,
    is_zero,
    width_of,
)
from jaxsde.symbolic.memory import whole_table
from jaxsde.symbolic.tables import constant_table, derived, lookup, size_of, table_of


def _interned(operation: Across, inputs: tuple[Node, ...], width: int) -> Node:
    key, last = (operation, *inputs), inputs[-1]
    if key not in last.graph.table:
        sign = operation not in LOGICAL and all(x.non_negative for x in inputs)
        node = last.graph.table[key] = Node(last.graph, operation, inputs, last.mask, sign)
        node.width, node.sloped = width, 0 if operation in LOGICAL else last.sloped
    return last.graph.table[key]


class Constant(Across):
    """A table as a wide value: numbers, or conditions that are stored as 0 and 1."""

    def make(self, *inputs: Scalar) -> Scalar:
        return _interned(self, inputs, size_of(inputs[0]))

    def compute(self, *values: Any) -> Any:
        entries = whole_table(values[0])
        return entries > 0.5 if self in LOGICAL else entries

    def fold(self, operation: str, inputs: tuple[Scalar, ...], is_non_negative: bool) -> Scalar:
        """An elementwise operation of constants, some of them wide."""
        literals = tuple(None if is_node(x) else x for x in inputs)
        tables = [_table(x) for x in inputs if is_node(x)]
        table = derived(_elementwise, (operation, literals), max(map(size_of, tables)), *tables)
        table.non_negative |= is_non_negative
        return (FLAGS if operation in LOGICAL else VECTOR).make(table)


VECTOR, FLAGS = Constant("vector"), Constant("flags")


def _table(constant: Node) -> Node:
    if constant.width:
        return constant.inputs[0]
    return table_of(constant.graph, [_as_number(constant)])


def _as_number(value: Scalar) -> Scalar:
    return where(value, 1.0, 0.0) if is_node(value) and value.is_logical else value


def _elementwise(numpy: Any, operation: str, literals: tuple[Any, ...], *tables: Any) -> Any:
    supply = iter(tables)
    values = [next(supply) if x is None else np.float64(x) for x in literals]
    conditions = {"and": 2, "or": 2, "not": 1, "select": 1}.get(operation, 0)
    values = [x > 0.5 if i < conditions else x for i, x in enumerate(values)]
    function = (NUMPY_OPERATIONS if numpy is np else JAX_OPERATIONS)[operation]
    return function(*numpy.broadcast_arrays(*values)).astype(np.float64)


def constant(graph: Graph, entries: Sequence[Scalar]) -> Scalar:
    """The wide value with these entries, which depend on parameters alone."""
    is_logical = is_node(entries[0]) and entries[0].is_logical
    table = table_of(graph, list(map(_as_number, entries)) if is_logical else entries)
    return (FLAGS if is_logical else VECTOR).make(table)


class Linear(Across):
    """Linear in its last input. Any other input is constant."""


class Product(Linear):
    """A constant matrix, given row by row as one wide value, times a wide value."""

    columns: int

    def __new__(cls, columns: int) -> "Product":
        self = super().__new__(cls, f"product {columns}")
        self.columns = columns
        return self

    def make(self, *inputs: Scalar) -> Scalar:
        matrix, value = inputs
        if is_zero(matrix) or is_zero(value):
            return 0.0
        rows = matrix.width // self.columns
        if not width_of(value):  # its entries have folded to one
            ones = VECTOR.make(constant_table(matrix.graph, np.ones(self.columns)))
            return self.make(matrix, ones) * value
        if value.mask:
            return _interned(self, inputs, rows)
        table = derived(_product, (), rows, _table(matrix), _table(value))
        table.non_negative |= matrix.non_negative and value.non_negative
        return VECTOR.make(table)

    def compute(self, *values: Any) -> Any:
        return values[1] @ values[0].reshape(-1, self.columns).T

    def rows(self, matrix: Node, places: tuple[int, ...]) -> Scalar:
        """The matrix of some of the rows."""
        size = len(places) * self.columns
        table = derived(_rows, (self.columns, places), size, _table(matrix))
        table.non_negative |= matrix.non_negative
        return VECTOR.make(table)


def _product(numpy: Any, matrix: Any, vector: Any) -> Any:
    return matrix.reshape(-1, len(vector)) @ vector


def _rows(numpy: Any, columns: int, places: tuple[int, ...], matrix: Any) -> Any:
    return matrix.reshape(-1, columns)[np.array(places)]


class Pick(Linear):
    """One entry of a wide number."""

    place: int

    def __new__(cls, place: int) -> "Pick":
        self = super().__new__(cls, f"pick {place}")
        self.place = place
        return self

    def make(self, *inputs: Scalar) -> Scalar:
        (value,) = inputs
        if not width_of(value):
            return value
        return _interned(self, inputs, 0) if value.mask else _entry(value, self.place)

    def compute(self, *values: Any) -> Any:
        return values[0][..., self.place]


def _entry(constant: Node, place: int) -> Scalar:
    table = _table(constant)
    if table.operation == "table":
        number = table.inputs[place]
    elif len(table.inputs) == 1:
        number = float(table.inputs[0]()[place])
    else:
        number = lookup(table, float(place))
    return apply("lt", 0.5, number) if constant.is_logical else number


class _All(Across):
    """Whether every entry of a wide condition holds."""

    def make(self, *inputs: Scalar) -> Scalar:
        (value,) = inputs
        if not width_of(value):
            return value
        if value.mask:
            return _interned(self, inputs, 0)
        return _entry(FLAGS.make(derived(_least, (), 1, _table(value))), 0)

    def compute(self, *values: Any) -> Any:
        return values[0].all(axis=-1)


def _least(numpy: Any, table: Any) -> Any:
    return table.min()


ALL = _All("all")
throughout = functools.partial(apply, ALL)


class _Entry(Pass):
    """One entry of a wide expression, as a scalar one in the results of products."""

    def __init__(self, place: int) -> None:
        super().__init__()
        self.pick = Pick(place)

    def enters(self, value: Scalar) -> bool:
        return bool(width_of(value)) and not isinstance(value.operation, Across)

    def leaf(self, value: Scalar) -> Scalar:
        return apply(self.pick, value)

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        return apply(node.operation, *inputs)


def summands(pick: Node) -> list[tuple[Scalar, Scalar]]:
    """For an entry of a product, the weights and the entries that it sums. Otherwise nothing."""
    operation = pick.operation
    if not isinstance(operation, Pick) or not isinstance(pick.inputs[0].operation, Product):
        return []
    matrix, value = pick.inputs[0].inputs
    first = operation.place * value.width
    return [(_entry(matrix, first + j), apply(Pick(j), value)) for j in range(value.width)]


def entries(value: Node) -> list[Scalar]:
    """A wide value's entries, or a scalar alone."""
    return [_Entry(place)(value) for place in range(value.width)] or [value]
