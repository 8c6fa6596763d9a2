"""Multiply an expression out, so that terms which cancel between expressions can be seen."""

from collections.abc import Callable
from typing import Any

from jaxsde.symbolic.arrays import combine, total
from jaxsde.symbolic.graph import Node, Pass, Scalar, apply, is_node, is_zero
from jaxsde.symbolic.wide import summands

Monomial = frozenset[tuple[Any, int]]  # (atom, exponent) pairs
Terms = dict[Monomial, Scalar]

ONE: Monomial = frozenset()

_MOST_PRODUCTS = 64  # a larger product of sums stays whole
_ODD = frozenset(("sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh", "erf", "cbrt"))


class Expansion(Pass):
    """Writes an expression as a sum of coefficients times products of powers of atoms.

    Coefficients are what the pass does not enter. An atom is anything else that is not a sum,
    product or quotient. The sum equals the expression wherever that is defined.
    """

    def __init__(self, enters: Callable[[Node], bool]) -> None:
        super().__init__()
        self._enters = enters
        self._atoms: dict[Any, Node] = {}

    def enters(self, value: Scalar) -> bool:
        return is_node(value) and self._enters(value)

    def leaf(self, value: Any) -> Terms:
        return {} if is_zero(value) else {ONE: value}

    def visit(self, node: Node, *inputs: Terms) -> Terms:
        match node.operation:
            case "add":
                return added(*inputs)
            case "sub":
                return added(inputs[0], scaled(inputs[1], -1.0))
            case "neg":
                return scaled(inputs[0], -1.0)
            case "mul":
                left, right = inputs
                if min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_PRODUCTS:
                    left, right = map(self._whole, node.inputs, inputs)
                return _product(left, right)
            case "div" if inputs[1]:
                return _product(inputs[0], _power(self._whole(node.inputs[1], inputs[1]), -1))
            case "square":
                return _power(self._whole(node.inputs[0], inputs[0]), 2)
            case "select" if not self.enters(node.inputs[0]):
                yes, no = inputs[1:]
                return {
                    term: apply("select", node.inputs[0], yes.get(term, 0.0), no.get(term, 0.0))
                    for term in yes | no
                }
            case operation if operation in _ODD:
                mirrored = self._atoms.get((operation, _name(scaled(inputs[0], -1.0))))
                if mirrored is not None:
                    return {frozenset([(mirrored, 1)]): -1.0}
            case _ if pairs := summands(node):  # relations between a layer's rows must be seen
                terms: Terms = {}
                for weight, entry in pairs:
                    for term, value in _product(self(weight), self._atom(entry, entry)).items():
                        _add_to(terms, term, value)
                return terms
        return self._atom(node, (node.operation, *map(_name, inputs)) if inputs else node)

    def _whole(self, value: Scalar, terms: Terms) -> Terms:
        """As one term at most."""
        return terms if len(terms) <= 1 else self._atom(value, _name(terms))

    def _atom(self, node: Node, name: Any) -> Terms:
        """One node stands for all that differ only in the order of sums and products."""
        return {frozenset([(self._atoms.setdefault(name, node), 1)]): 1.0}


def _name(terms: Terms) -> Any:
    return frozenset(terms.items())


def added(left: Terms, right: Terms) -> Terms:
    terms = dict(left)
    for monomial, value in right.items():
        _add_to(terms, monomial, value)
    return terms


def _add_to(terms: Terms, monomial: Monomial, value: Scalar) -> None:
    before = terms.get(monomial, 0.0)
    terms[monomial] = 0.0 if is_node(before) and before is -value else before + value
    if is_zero(terms[monomial]):
        del terms[monomial]


def scaled(terms: Terms, scale: Scalar) -> Terms:
    return {} if is_zero(scale) else {monomial: value * scale for monomial, value in terms.items()}


def _product(left: Terms, right: Terms) -> Terms:
    terms: Terms = {}
    for first, value in left.items():
        for second, other in right.items():
            exponents = dict(first)
            for atom, exponent in second:
                exponents[atom] = exponents.get(atom, 0) + exponent
            _add_to(terms, frozenset(pair for pair in exponents.items() if pair[1]), value * other)
    return terms


def _power(single: Terms, power: int) -> Terms:
    return {
        frozenset((atom, exponent * power) for atom, exponent in monomial): apply(
            "pow", value, float(power)
        )
        for monomial, value in single.items()
    }


def built(terms: Terms) -> Scalar:
    """The expression that the terms add up to."""

    def product(monomial: Monomial) -> Scalar:
        pairs = sorted(monomial, key=lambda pair: pair[0].serial)
        return combine("mul", [atom**exponent for atom, exponent in pairs], 1.0)

    return total([product(monomial) * value for monomial, value in terms.items()])
