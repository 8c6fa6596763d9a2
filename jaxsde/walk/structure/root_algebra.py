"""Multiply an expression out into powers of the position, or say that it cannot be done.

A coefficient is anything free of the position. What the expansion takes for granted about
coefficients, such as that a radicand is never negative, is collected as conditions.
"""

import itertools
from collections.abc import Iterable, Sequence

from jaxsde.symbolic.arrays import combine, every, negation, total, where
from jaxsde.symbolic.graph import (
    Node,
    Pass,
    Scalar,
    Substitution,
    ancestors,
    apply,
    is_node,
    is_zero,
    mask_of,
)

Monomial = frozenset[tuple[Node, float]]  # (base, exponent) pairs
Terms = dict[Monomial, Scalar]
ONE: Monomial = frozenset()

_MOST_TERMS = 400
_MOST_SWITCHED = 4  # factors in one expression that has a comparison


class Unproved(Exception):
    """The expression is outside what can be expanded."""


def power_of(base: Node, exponent: float) -> Monomial:
    return frozenset({(base, exponent)})


class Expansion(Pass):
    """Valid where the `positive` variables are above zero.

    A base is a variable, the exponential of one, or a positive sum under a root or a fraction bar.
    """

    def __init__(self, space: int, positive: Sequence[Node]) -> None:
        super().__init__()
        self.space, self.positive = space, list(positive)
        self.sums: dict[Node, Terms] = {}
        self.conditions: list[Scalar] = []
        self.tested: list[Scalar] = []  # the coefficients that conditions speak of

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value) & self.space)

    def leaf(self, value: Scalar) -> Terms:
        return {} if is_zero(value) else {ONE: value}

    def require(self, condition: Scalar, about: Iterable[Scalar]) -> None:
        if not is_node(condition) and not condition:
            raise Unproved
        self.conditions.append(condition)
        self.tested += about

    def visit(self, node: Node, *inputs: Terms) -> Terms:
        match node.operation:
            case "variable":
                return {power_of(node, 1.0): 1.0}
            case "exp" if self._is_defined(inputs[0]):
                return {power_of(node, 1.0): 1.0}
            case "add":
                return _sum(*inputs)
            case "sub":
                return _difference(*inputs)
            case "neg":
                return _difference({}, *inputs)
            case "mul":
                return self.product(*inputs)
            case "div":
                return self.product(inputs[0], self._power(node.inputs[1], -1.0))
            case "square" | "sqrt":
                return self._power(node.inputs[0], 2.0 if node.operation == "square" else 0.5)
            case "pow" if not is_node(node.inputs[1]):
                return self._power(*node.inputs)
            case "abs":
                return _choice(self._signs(inputs[0])[0], inputs[0], _difference({}, *inputs))
            case "sign":
                above, below = self._signs(inputs[0])
                return self.leaf(where(above, 1.0, 0.0) - where(below, 1.0, 0.0))
            case "max" | "min":
                above, below = self._signs(_difference(*inputs))
                return _choice(above if node.operation == "max" else below, *inputs)
            case "lt" | "le":
                above, below = self._signs(_difference(*inputs))
                return self.leaf(negation(above) if node.operation == "lt" else below)
            case "and" | "or" | "not":
                return self.leaf(apply(node.operation, *(x.get(ONE, False) for x in inputs)))
            case "select":
                return _choice(inputs[0].get(ONE, False), *inputs[1:])
        raise Unproved

    def product(self, left: Terms, right: Terms) -> Terms:
        if len(left) * len(right) > _MOST_TERMS:
            raise Unproved
        parts = []
        for (first, a), (second, b) in itertools.product(left.items(), right.items()):
            exponents = dict(first)
            for base, exponent in second:
                exponents[base] = exponents.get(base, 0.0) + exponent
            parts.append(self._term(exponents, a * b))
        return _sum(*parts)

    def dot(self, left: Iterable[Terms], right: Iterable[Terms]) -> Terms:
        return _sum(*(self.product(a, b) for a, b in zip(left, right, strict=True) if a and b))

    def _term(self, exponents: dict[Node, float], coefficient: Scalar) -> Terms:
        """A sum that has come out from under its root is multiplied out again."""
        for base in sorted(exponents, key=lambda base: base.serial):
            if base in self.sums and exponents[base] >= 1:
                lower = self._term(exponents | {base: exponents[base] - 1}, coefficient)
                return self.product(lower, self.sums[base])
        return {frozenset(pair for pair in exponents.items() if pair[1]): coefficient}

    def _power(self, value: Scalar, exponent: float) -> Terms:
        terms = self(value)
        if exponent == 2:
            return self.product(terms, terms)
        if not terms:
            return self.leaf(apply("pow", 0.0, exponent))
        above, below = self._signs(terms)
        if len(terms) == 1:
            ((monomial, scale),) = terms.items()
            exponents = {base: inner * exponent for base, inner in monomial}
            if exponent > 0:  # squaring the root must not hide that it was undefined
                self.require(above, ())
            return self._term(exponents, apply("pow", scale, exponent))
        self.require(above if exponent > 0 else negation(below), ())
        self.sums[value] = terms
        return self._term({value: exponent}, 1.0)

    def _is_positive(self, base: Node) -> bool:
        return base.operation != "variable" or base in self.positive

    def _is_defined(self, terms: Terms) -> bool:
        return all(exponent > 0 for monomial in terms for _, exponent in monomial)

    def _signs(self, terms: Terms) -> tuple[Scalar, Scalar]:
        """Whether the sum is never negative, and never positive. One of them is required."""
        while below_bar := [
            pair for monomial in terms for pair in monomial if pair[0] in self.sums and pair[1] < 0
        ]:
            base, exponent = max(below_bar, key=lambda pair: (pair[0].serial, -pair[1]))
            terms = self.product(terms, {power_of(base, -exponent): 1.0})
        if not all(self._is_positive(base) for monomial in terms for base, _ in monomial):
            raise Unproved
        above = every([scale >= 0 for scale in terms.values()])
        below = every([scale <= 0 for scale in terms.values()])
        self.require(apply("or", above, below), terms.values())
        return above, below

    def require_no_jump(self, value: Scalar) -> None:
        """Where factors are zero the value must be its limit, or the path could stick there."""
        switches = [x for x in ancestors([value]) if x.is_logical or x.operation == "sign"]
        if not any(map(self.enters, switches)):
            return
        involved = [y for y in self.positive if mask_of(value) & y.mask]
        if len(involved) > _MOST_SWITCHED:
            raise Unproved
        limit = build(self(value))
        for count in range(1, len(involved) + 1):
            for zeros in itertools.combinations(involved, count):
                at_zero = Substitution((y, 0.0) for y in zeros)
                for gap in _difference(self(at_zero(value)), self(at_zero(limit))).values():
                    self.require(negation(abs(gap) > 0), [gap])


def build(terms: Terms) -> Scalar:
    def powers(monomial: Monomial) -> list[Scalar]:
        ordered: list[tuple[Scalar, float]] = sorted(monomial, key=lambda pair: pair[0].serial)
        return [base**exponent for base, exponent in ordered]

    return total([combine("mul", powers(key), 1.0) * scale for key, scale in terms.items()])


def _sum(*parts: Terms) -> Terms:
    terms: Terms = {}
    for monomial, scale in itertools.chain.from_iterable(part.items() for part in parts):
        before = terms.get(monomial, 0.0)
        terms[monomial] = 0.0 if is_node(scale) and before is -scale else before + scale
    return {monomial: scale for monomial, scale in terms.items() if not is_zero(scale)}


def _difference(left: Terms, right: Terms) -> Terms:
    return _sum(left, {monomial: -scale for monomial, scale in right.items()})


def _choice(condition: Scalar, yes: Terms, no: Terms) -> Terms:
    return _sum({key: where(condition, yes.get(key, 0.0), no.get(key, 0.0)) for key in yes | no})
