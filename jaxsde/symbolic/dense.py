"""Keep the layers of a network whole.

The interpreter works entry by entry. Where it is to sum many entries that are one formula with
different constants, such as a layer's activations, it writes that formula once, in wide nodes.
The sums are then entries of one product with a matrix, and the next layer is found in those.
"""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsde.symbolic import wide
from jaxsde.symbolic.arrays import total, zeros
from jaxsde.symbolic.graph import Graph, Node, Pass, Scalar, apply, is_node, joint_mask, mask_of

NARROWEST = 12  # fewer entries than this are quicker as scalars
_DEEPEST = 100  # of a formula that is gathered, which is done by recursion

# Roots, tables and rounding stay scalar, where the search for a model's structure reads them.
_ELEMENTWISE = frozenset((
    *("add", "sub", "neg", "mul", "div", "square", "abs", "max", "min", "select"),
    *("lt", "le", "eq", "and", "or", "not", "exp", "expm1", "log", "log1p", "logistic"),
    *("softplus", "erf", "erfc", "sin", "cos", "atan", "sinh", "cosh", "tanh", "asinh"),
))  # fmt: skip
_UNORDERED = frozenset(("add", "mul", "max", "min", "eq", "and", "or"))


class _Formula(NamedTuple):
    """Equal for expressions that differ only in their constants and in the entries they pick."""

    number: int
    depth: int = 0
    is_curved: bool = False


_NUMBER, _CONDITION = _Formula(0), _Formula(1)


class _Formulas(Pass):
    def __init__(self) -> None:
        super().__init__()
        self._numbers: dict[Any, int] = {}

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value)) and value.operation in _ELEMENTWISE

    def leaf(self, value: Scalar) -> _Formula:
        if not mask_of(value):
            return _CONDITION if is_node(value) and value.is_logical else _NUMBER
        is_picked = isinstance(value.operation, wide.Pick)
        if is_picked and isinstance(value.inputs[0].operation, wide.Product):
            return self._named(value.inputs[0], 0, True)
        return self._named(value, 0, value.operation != "variable")

    def visit(self, node: Node, *inputs: _Formula) -> _Formula:
        operation, depth = node.operation, 1 + max(x.depth for x in inputs)
        scales = operation in ("mul", "div") and inputs[1] is _NUMBER
        scales |= operation == "mul" and inputs[0] is _NUMBER
        is_affine = scales or operation in ("add", "sub", "neg")
        is_curved = not is_affine or any(x.is_curved for x in inputs)
        if depth > _DEEPEST:
            return self._named(node, 0, is_curved)
        parts = sorted(inputs) if operation in _UNORDERED else inputs
        return self._named((operation, *parts), depth, is_curved)

    def _named(self, name: Any, depth: int, is_curved: bool) -> _Formula:
        return _Formula(self._numbers.setdefault(name, 2 + len(self._numbers)), depth, is_curved)


class Layers:
    """Sums of entries times constant weights, with wide nodes wherever the entries allow."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._formula = graph, _Formulas()
        self._gathered: dict[tuple[Scalar, ...], Scalar] = {}

    def product(
        self, equation: Any, inputs: Sequence[np.ndarray], by_entries: Callable[..., Any]
    ) -> np.ndarray | None:
        """A `dot_general`, or None if it is no layer. `by_entries` multiplies what is left over."""
        summed, batch = equation.params["dimension_numbers"]
        side = 1 if joint_mask(inputs[1].flat) else 0
        if joint_mask(inputs[1 - side].flat):
            return None
        operands = list(map(_by_batch_and_row, inputs, batch, summed))
        weights, values = operands[1 - side], operands[side]
        groups = {place: self._groups(values[place]) for place in np.ndindex(values.shape[:2])}
        if not any(groups.values()):
            return None
        result = zeros((*values.shape[:2], weights.shape[1]))
        for place, found in groups.items():
            result[place] = self._times(weights[place[0]], values[place], found, by_entries)
        return (result.swapaxes(1, 2) if side else result).reshape(equation.outvars[0].aval.shape)

    def sums(self, equation: Any, x: np.ndarray) -> np.ndarray | None:
        """The same for a `reduce_sum`."""
        (rows,) = _by_batch_and_row(x, (), equation.params["axes"])
        groups = list(map(self._groups, rows))
        if not any(groups):
            return None
        result, ones = zeros(len(rows)), np.full((1, rows.shape[1]), 1.0, object)
        for i, (row, found) in enumerate(zip(rows, groups, strict=True)):
            (result[i],) = self._times(ones, row, found, lambda _, rest: total(rest))
        return result.reshape(equation.outvars[0].aval.shape)

    def _groups(self, values: np.ndarray) -> list[list[int]]:
        """The places of many entries with one formula. Affine ones and steps are left as scalars,
        in which linear models are recognised."""
        if len(values) < NARROWEST:
            return []
        places = collections.defaultdict(list)
        for place, value in enumerate(values):
            if mask_of(value) and value.sloped == value.mask:
                places[self._formula(value)].append(place)
        return [x for formula, x in places.items() if formula.is_curved and len(x) >= NARROWEST]

    def _times(
        self,
        weights: np.ndarray,
        values: np.ndarray,
        groups: list[list[int]],
        by_entries: Callable[..., Any],
    ) -> np.ndarray:
        result, is_left = zeros(len(weights)), np.ones(len(values), bool)
        for places in groups:
            is_left[places] = False
            rows = np.flatnonzero((weights[:, places] != 0).any(axis=1))  # others stay zero
            if len(rows):
                matrix = wide.constant(self.graph, weights[rows][:, places].ravel().tolist())
                value = self._gather(tuple(values[places]))
                product = apply(wide.Product(len(places)), matrix, value)
                for i, row in enumerate(rows):
                    result[row] += apply(wide.Pick(i), product)
        return result + by_entries(weights[:, is_left], values[is_left])

    def _gather(self, entries: tuple[Scalar, ...]) -> Scalar:
        """The wide value of entries that have one formula."""
        if entries not in self._gathered:
            self._gathered[entries] = self._gather_anew(entries)
        return self._gathered[entries]

    def _gather_anew(self, entries: tuple[Scalar, ...]) -> Scalar:
        first = entries[0]
        if len(set(entries)) == 1:
            return first
        if not mask_of(first):
            return wide.constant(self.graph, entries)
        if isinstance(first.operation, wide.Pick):
            (product,), places = first.inputs, tuple(x.operation.place for x in entries)
            if places == tuple(range(product.width)):
                return product
            matrix, value = product.inputs
            return apply(product.operation, product.operation.rows(matrix, places), value)
        is_unordered = first.operation in _UNORDERED
        inputs = [
            sorted(x.inputs, key=self._formula) if is_unordered else x.inputs for x in entries
        ]
        return apply(first.operation, *map(self._gather, zip(*inputs, strict=True)))


def _by_batch_and_row(x: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """With three axes: the batch's, the free ones and the summed ones."""
    free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
    shape = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
    return x.transpose(*batch, *free, *summed).reshape(shape)
