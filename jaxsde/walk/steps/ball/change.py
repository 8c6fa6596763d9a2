"""How far an expression can be from its value at the current point.

For sums, products and waves this takes a few operations where an enclosure takes dozens.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import maximum, minimum
from jaxsde.symbolic.graph import Node, Pass, Scalar, Substitution, apply

_RULES = frozenset(("variable", "add", "sub", "neg", "mul", "square", "sin", "cos"))


class Distance(NamedTuple):
    most: Any  # anywhere in the ball
    mean: Any  # on average, along a segment from the centre to a point of the ball


class Change(Pass):
    """Maps an expression to a `Distance`. Operations without a rule are enclosed over the box."""

    def __init__(
        self, box: Box, start: Substitution, sources: Iterable[tuple[Node, Distance]]
    ) -> None:
        self.box, self.start, self.results = box, start, dict(sources)

    def enters(self, value: Scalar) -> bool:
        return self.box.enters(value) and value.operation in _RULES

    def leaf(self, value: Scalar) -> Distance:
        if not self.box.enters(value):
            return Distance(0.0, 0.0)
        (lower, upper), start = self.box(value), self.start(value)
        most = maximum(upper - start, start - lower)
        return Distance(most, most)

    def visit(self, node: Node, *inputs: Distance) -> Distance:
        operation, first, last = node.operation, inputs[0], inputs[-1]
        if operation in ("add", "sub", "neg"):
            return Distance(*(sum(parts) for parts in zip(*inputs, strict=True)))
        left, right = self.start(node.inputs[0]), self.start(node.inputs[-1])
        if operation in ("mul", "square"):
            pairs = zip(first, last, strict=True)
            return Distance(*(f * (abs(right) + last.most) + g * abs(left) for f, g in pairs))
        slope = abs(apply("cos" if operation == "sin" else "sin", left)) + first.most / 2
        return Distance(*(minimum(part * slope, 2.0) for part in first))
