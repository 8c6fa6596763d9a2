"""Taylor expansions in s of the model's expressions along a curve, one operation at a time.

A jet of order k writes a function as head[0] + ... + head[k-1] s^(k-1) + tail s^k. The tail is
never found by subtracting the head, so it keeps its digits however small s is.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import LIBRARY, outward
from jaxsde.symbolic.arrays import maximum, minimum, negation, total, where
from jaxsde.symbolic.graph import FLAT, Node, Pass, Scalar, Substitution, apply, is_zero, mask_of
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.walk.structure.model import Model

Index = tuple[int, ...]  # the inputs to differentiate in, sorted
Head = tuple[Scalar, ...]


class Jet(NamedTuple):
    head: Head
    tail: Scalar


class Calculator:
    """The Taylor coefficients of single operations, in variables that stand for their inputs."""

    def __init__(self, model: Model) -> None:
        self.calculus = model.calculus
        self.moving = model.space | model.time.mask
        self.stand_in = functools.cache(lambda place: model.graph.variable())

    def coefficients(self, node: Node, order: int) -> dict[Index, Scalar]:
        """Those that are not zero, up to `order`. Stand-in i replaces input i, if that moves."""
        moving = [i for i, x in enumerate(node.inputs) if mask_of(x) & self.moving]
        inputs = [self.stand_in(i) if i in moving else x for i, x in enumerate(node.inputs)]
        level: dict[Index, Scalar] = {(): apply(node.operation, *inputs)}
        found = dict(level)
        for _ in range(order):
            level = {
                (*index, i): self.calculus.partial(value, self.stand_in(i))
                * (1 / (index.count(i) + 1))
                for index, value in level.items()
                for i in moving
                if (not index or i >= index[-1]) and index.count(i) < _degree(node, i)
            }
            found |= {index: value for index, value in level.items() if not is_zero(value)}
        return found


def _degree(node: Node, axis: int) -> float:
    """In one input, between knots."""
    operation = node.operation
    if isinstance(operation, Piecewise):
        return operation.degree - operation.orders[axis]
    return math.inf


class Expansion(Pass):
    """The heads of jets. Subclasses add the tails."""

    def __init__(
        self,
        calculator: Calculator,
        order: int,
        sources: Iterable[tuple[Node, Jet]],
        s: Scalar = 0.0,
    ) -> None:
        self.calculator, self.order, self.s = calculator, order, s
        self.results = dict(sources)

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value) & self.calculator.moving)

    def leaf(self, value: Scalar) -> Jet:
        return Jet((value, *[0.0] * (self.order - 1)), 0.0)

    def size(self, value: Scalar) -> Scalar:
        """How a coefficient counts in a tail."""
        return 0.0

    def rest(self, node: Node, inputs: tuple[Jet, ...], slopes: dict[Index, Scalar]) -> Scalar:
        """Over s^k, what an operation adds to its Taylor polynomial of degree k - 1."""
        return 0.0

    def switch(self, node: Node, inputs: tuple[Jet, ...]) -> Scalar:
        """The tail of a step function or a condition."""
        return 0.0

    def chosen(self, node: Node, head: Head, condition: Jet, yes: Jet, no: Jet) -> Scalar:
        """The tail of a choice between branches."""
        return 0.0

    def visit(self, node: Node, *inputs: Jet) -> Jet:
        operation, first, last = node.operation, inputs[0], inputs[-1]
        value = apply(operation, *(jet.head[0] for jet in inputs))
        match operation:
            case "add" | "sub":
                jet = self.sum([(1.0, first), (1.0 if operation == "add" else -1.0, last)])
            case "neg":
                jet = self.sum([(-1.0, first)])
            case "mul" | "square":
                jet = self.product(first, last)
            case "div":
                jet = self.quotient(first, last)
            case "select":
                pairs = zip(inputs[1].head, last.head, strict=True)
                head = tuple(where(first.head[0], *pair) for pair in pairs)
                jet = Jet(head, self.chosen(node, head, *inputs))
            case _ if operation in FLAT or operation == "shift":
                jet = self.leaf(value)._replace(tail=self.switch(node, inputs))
            case _:
                jet = self.composite(node, inputs)
        return Jet((value, *jet.head[1:]), jet.tail)

    def sum(self, parts: list[tuple[Scalar, Jet]]) -> Jet:
        head = [total([scale * jet.head[n] for scale, jet in parts]) for n in range(self.order)]
        return Jet(tuple(head), total([self.size(scale) * jet.tail for scale, jet in parts]))

    def product(self, f: Jet, g: Jet) -> Jet:
        orders = range(self.order)
        head = [total([f.head[i] * g.head[n - i] for i in range(n + 1)]) for n in orders]
        parts = [self.size(f.head[i]) * self.tail(g, self.order - i) for i in orders]
        return Jet(tuple(head), total([*parts, f.tail * self.tail(g, 0)]))

    def quotient(self, f: Jet, g: Jet) -> Jet:
        """Solve the rule for a product for its first factor."""
        head: list[Scalar] = [apply("div", f.head[0], g.head[0])]
        for n in range(1, self.order):
            known = total([head[i] * g.head[n - i] for i in range(n)])
            head.append((f.head[n] - known) * apply("div", 1.0, g.head[0]))
        known = total([self.size(x) * self.tail(g, self.order - i) for i, x in enumerate(head)])
        return Jet(tuple(head), apply("div", f.tail + self.size(-1.0) * known, self.divisor(g)))

    def divisor(self, jet: Jet) -> Scalar:
        """What a quotient's tail is divided by."""
        return 1.0

    def tail(self, jet: Jet, order: int) -> Scalar:
        """The tail after a shorter head. That of order 0 is the whole function."""
        return horner([*map(self.size, jet.head[order:]), jet.tail], self.s)

    def composite(self, node: Node, inputs: tuple[Jet, ...]) -> Jet:
        """Put the inputs' increments into the operation's own Taylor polynomial."""
        slopes = self.slopes(node, inputs, self.order - 1)
        powers: dict[Index, Jet] = {(): self.leaf(1.0)}

        def power(index: Index) -> Jet:
            if index not in powers:
                head, tail = inputs[index[-1]]
                powers[index] = self.product(power(index[:-1]), Jet((0.0, *head[1:]), tail))
            return powers[index]

        head, tail = self.sum([(slope, power(index)) for index, slope in slopes.items()])
        return Jet(head, tail + self.rest(node, inputs, slopes))

    def slopes(self, node: Node, inputs: tuple[Jet, ...], order: int) -> dict[Index, Scalar]:
        """The operation's Taylor coefficients at s = 0, but for its value."""
        found = self.calculator.coefficients(node, order)
        stand_in = self.calculator.stand_in
        at_start = Substitution((stand_in(i), jet.head[0]) for i, jet in enumerate(inputs))
        return {index: at_start(value) for index, value in found.items() if index}

    def speeds(self, inputs: tuple[Jet, ...], index: Index) -> Scalar:
        """A product of the inputs' increments over s."""
        return math.prod(self.tail(inputs[i], 1) ** index.count(i) for i in set(index))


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
        agrees = abs(difference - series * self.s**order) <= LIBRARY * total([abs(value), *sizes])
        return where(agrees, series, _over(difference, self.s, order))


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


def horner(rising: list[Scalar], s: Scalar) -> Scalar:
    value = 0.0
    for coefficient in reversed(rising):
        value = coefficient if is_zero(value) else value * s + coefficient
    return value


def polynomial_jet(
    rising: list[Scalar], order: int, s: Scalar, size: Callable[[Scalar], Scalar]
) -> Jet:
    padded = [*rising, *[0.0] * order]
    return Jet(tuple(padded[:order]), horner([*map(size, rising[order:])], s))
