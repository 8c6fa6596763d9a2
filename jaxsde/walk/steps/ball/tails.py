"""The tails of jets: their values at one s, and bounds on them over a range of s."""

import math

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import LIBRARY, outward
from jaxsde.symbolic.arrays import every, maximum, minimum, negation, total, where
from jaxsde.symbolic.graph import (
    Node,
    Scalar,
    apply,
    is_node,
)
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.symbolic.tables import lookup, search, size_of
from jaxsde.walk.steps.ball.series import Expansion, Head, Index, Jet, horner


class Remainder(Expansion):
    """Tails at one s. On the way there an expression may cross a kink, but no jump."""

    def size(self, value: Scalar) -> Scalar:
        return value

    def divisor(self, jet: Jet) -> Scalar:
        return self.tail(jet, 0)

    def switch(self, node: Node, inputs: tuple[Jet, ...]) -> Scalar:
        """In place of a tail, a condition has its value at s."""
        if not node.is_logical:
            return 0.0
        return apply(node.operation, *map(self.value, node.inputs, inputs))

    def value(self, expression: Scalar, jet: Jet) -> Scalar:
        return jet.tail if self.enters(expression) and expression.is_logical else self.tail(jet, 0)

    def chosen(self, node: Node, head: Head, condition: Jet, yes: Jet, no: Jet) -> Scalar:
        now = self.value(node.inputs[0], condition)
        pairs = zip(yes.head, no.head, strict=True)
        gaps = [where(now, *pair) - start for pair, start in zip(pairs, head, strict=True)]
        return where(now, yes.tail, no.tail) + _over(horner(gaps, self.s), self.s, self.order)

    def rest(self, node: Node, inputs: tuple[Jet, ...], slopes: dict[Index, Scalar]) -> Scalar:
        """By subtraction, unless the series agrees with that to within its rounding."""
        order, starts = self.order, [jet.head[0] for jet in inputs]
        further = self.slopes(node, inputs, order + min(3 * order + 2, 7))
        moves = [self.tail(jet, 1) * self.s for jet in inputs]

        def term(index: Index, divided: int) -> Scalar:
            rest = math.prod(moves[i] for i in index[divided:])
            return further[index] * self.speeds(inputs, index[:divided]) * rest

        series = total([term(index, order) for index in further if len(index) >= order])
        value = apply(node.operation, *(self.tail(jet, 0) for jet in inputs))
        change = value - apply(node.operation, *starts)
        difference = change - total([term(index, 0) for index in slopes])
        sizes = [abs(x * starts[index[0]]) for index, x in further.items() if len(index) == 1]
        gap = abs(difference - series * self.s**order)
        fits = _fits(node, further, starts, moves, gap - LIBRARY * total([abs(value), *sizes]))
        return where(fits, series, _over(difference, self.s, order))


def _fits(
    node: Node, slopes: dict[Index, Scalar], starts: list[Scalar], moves: list[Scalar], gap: Scalar
) -> Scalar:
    """Whether to trust a series that differs from subtraction by `gap` beyond its rounding.

    One that fits by an accident of the parameters would have wrong derivatives in them.
    """
    if isinstance(node.operation, Piecewise):
        axes = list(zip(node.operation.knots, starts, moves, strict=True))
        same = every([apply("eq", search(k, x), search(k, x + move)) for k, x, move in axes])
        cells = [(lookup(k, size_of(k) - 1.0) - lookup(k, 0.0)) / size_of(k) for k, _, _ in axes]
        near = every([abs(move) <= 2.0**-16 * x for move, x in zip(moves, cells, strict=True)])
        # A piece is evaluated from its far end, and has the rounding of its whole cell.
        sizes = [abs(x) * math.prod(cells[i] for i in index) for index, x in slopes.items()]
        return same | (near & (gap <= LIBRARY * total(sizes)))
    if node.operation == "pow" and is_node(node.inputs[1]):
        return (gap <= 0) & (abs(moves[0]) <= 2.0**-6 * abs(starts[0]))
    return gap <= 0


class Majorant(Expansion):
    """Bounds on the tails' sizes throughout [0, s], for k >= 2. There is none across a kink."""

    def size(self, value: Scalar) -> Scalar:
        return abs(value)

    def rest(self, node: Node, inputs: tuple[Jet, ...], slopes: dict[Index, Scalar]) -> Scalar:
        """Lagrange's remainder, enclosed over the values that the inputs take."""
        if node.operation in ("sin", "cos"):  # enclosing them would cost more than it saves
            return self.speeds(inputs, (0,) * self.order) * (1 / math.factorial(self.order))
        box, found = self.box(node, inputs), self.calculator.coefficients(node, self.order)
        last = {index: value for index, value in found.items() if len(index) == self.order}
        bound = total([box(x).magnitude * self.speeds(inputs, index) for index, x in last.items()])
        lower = [value for index, value in found.items() if index not in last]
        return where(box.is_smooth(lower), bound, math.inf)

    def divisor(self, jet: Jet) -> Scalar:
        return maximum(abs(jet.head[0]) - self.s * self.tail(jet, 1), 0.0)

    def switch(self, node: Node, inputs: tuple[Jet, ...]) -> Scalar:
        """Zero if it stays as it is, and otherwise infinite."""
        pairs = zip(node.inputs, inputs, strict=True)
        inherited = total([jet.tail for x, jet in pairs if not self.has_slope(x)])
        if node.operation == "shift" or not any(map(self.has_slope, node.inputs)):
            return inherited
        lower, upper = self.box(node, inputs)(self.calculator.coefficients(node, 0)[()])
        stays = lower | negation(upper) if node.is_logical else upper <= lower
        return where(stays, inherited, math.inf)

    def chosen(self, node: Node, head: Head, condition: Jet, yes: Jet, no: Jet) -> Scalar:
        return where(condition.head[0], yes.tail, no.tail) + condition.tail

    def has_slope(self, value: Scalar) -> bool:
        return self.enters(value) and bool(value.sloped & self.calculator.moving)

    def box(self, node: Node, inputs: tuple[Jet, ...]) -> Box:
        """The values that an operation's inputs take."""
        sides = []
        for i, (x, jet) in enumerate(zip(node.inputs, inputs, strict=True)):
            if self.enters(x):
                start, slope, bend = *jet.head[:2], self.s * self.tail(jet, 2)
                back, ahead = minimum(slope - bend, 0.0), maximum(slope + bend, 0.0)
                ends = outward(start + self.s * back, start + self.s * ahead)
                sides.append((self.calculator.stand_in(i), *ends))
        return Box(sides)


def _over(value: Scalar, s: Scalar, order: int) -> Scalar:
    """value / s^order, where that power may underflow."""
    for _ in range(order):
        value = apply("div", value, s)
    return value
