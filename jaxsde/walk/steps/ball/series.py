"""Taylor expansions in s of the model's expressions along a curve, one operation at a time.

A jet of order k writes a function as head[0] + ... + head[k-1] s^(k-1) + tail s^k. The tail is
never found by subtracting the head, so it keeps its digits however small s is.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxsde.symbolic.arrays import total, where
from jaxsde.symbolic.graph import (
    FLAT,
    Node,
    Pass,
    Scalar,
    Substitution,
    apply,
    is_zero,
    mask_of,
)
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.symbolic.wide import Linear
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
            case _ if isinstance(operation, Linear):
                head = tuple(apply(operation, *node.inputs[:-1], x) for x in last.head)
                jet = Jet(head, apply(operation, *map(self.size, node.inputs[:-1]), last.tail))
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
