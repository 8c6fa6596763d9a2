"""A piecewise polynomial as one operation, so that its knots are not taken for jumps."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jaxsde.symbolic import fitting
from jaxsde.symbolic.graph import Composite, Node, Scalar, ancestors, joint_mask
from jaxsde.symbolic.tables import derived, lookup, search, size_of


class Piecewise(Composite):
    """A derivative of the interpolant of a table. Those below the degree are continuous."""

    degree: int
    values: Node
    knots: tuple[Node, ...]
    orders: tuple[int, ...]

    def __new__(
        cls, degree: int, values: Node, knots: tuple[Node, ...], orders: tuple[int, ...]
    ) -> "Piecewise":
        tables = [table.serial for table in (values, *knots)]
        self = super().__new__(cls, f"piecewise {degree} {tables} {orders}")
        self.degree, self.values, self.knots, self.orders = degree, values, knots, orders
        return self

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(size_of(axis) + 1 for axis in self.knots)

    @property
    def coefficients(self) -> Node:
        size = math.prod(count * (self.degree + 1) for count in self.cells)
        return derived(fitting.fit, (self.degree,), size, self.values, *self.knots)

    def along(self, axis: int) -> "Piecewise":
        """The partial derivative."""
        return Piecewise(self.degree, self.values, self.knots, raised(self.orders, axis))

    def expand(self, *point: Scalar) -> Scalar:
        coefficients = self.coefficients
        cells = [search(axis, x) for axis, x in zip(self.knots, point, strict=True)]
        distances = [
            x - lookup(axis, cell - 1)
            for axis, x, cell in zip(self.knots, point, cells, strict=True)
        ]
        return evaluate(
            lambda index: lookup(coefficients, index),
            (self.degree, self.cells, self.orders),
            cells,
            distances,
        )


def raised(orders: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return tuple(order + (index == axis) for index, order in enumerate(orders))


def evaluate(
    read: Callable[[Any], Any],
    form: tuple[int, Sequence[int], Sequence[int]],
    cells: Sequence[Any],
    distances: Sequence[Any],
) -> Any:
    """Horner's rule in each variable. `read` gets an entry of the flattened coefficients."""
    degree, counts, orders = form
    sizes = [count * (degree + 1) for count in counts]
    strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
    first = sum(cell * (stride * (degree + 1)) for cell, stride in zip(cells, strides, strict=True))

    def from_axis(axis: int, offset: int) -> Any:
        if axis == len(cells):
            return read(first + offset)
        total: Any = 0.0
        for power in range(degree, orders[axis] - 1, -1):
            term = from_axis(axis + 1, offset + power * strides[axis])
            total = total * distances[axis] + float(math.perm(power, orders[axis])) * term
        return total

    return from_axis(0, 0)


def has_table_kinks(values: Iterable[Scalar], mask: int) -> bool:
    """Whether the masked variables are looked up in a table by anything rougher than a spline."""
    return any(
        node.operation in ("lookup", "search_left", "search_right")
        or (isinstance(node.operation, Piecewise) and node.operation.degree == 1)
        for node in ancestors(values)
        if joint_mask(node.inputs) & mask
    )
