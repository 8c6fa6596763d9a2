"""Rewrites that keep an expression's value wherever it is defined, and tighten its enclosure."""

from typing import Any

from jaxsde.symbolic.arrays import combine, total
from jaxsde.symbolic.graph import (
    FLAT,
    Composite,
    Node,
    Pass,
    Scalar,
    apply,
    is_node,
    is_zero,
    mask_of,
)

Monomial = tuple[tuple[Any, float], ...]  # (base, exponent) pairs, oldest base first
Terms = dict[Monomial, Scalar]  # coefficients depend on parameters alone

_MOST_TERMS = 8  # larger sums and products stay whole, so that their users share them
# Regrouping factors changes the sizes that are met on the way: (s / x)^36 is near 1 where s^36
# underflows. Up to this degree, quantities from 1e-30 to 1e30 stay within float64's range.
_HIGHEST_DEGREE = 8


class _Degree(Pass):
    """Roughly, the power to which an expression raises the units of its variables."""

    def leaf(self, value: Scalar) -> float:
        return 0.0

    def visit(self, node: Node, *inputs: float) -> float:
        match node.operation:
            case "add" | "sub" | "neg" | "abs" | "max" | "min" | "select":
                return max(inputs)
            case "mul" | "div":
                return sum(inputs)
            case "square" | "sqrt":
                return inputs[0] * (2 if node.operation == "square" else 0.5)
            case "pow" if not is_node(node.inputs[1]):
                return inputs[0] * abs(node.inputs[1])
        return 1.0

    def of(self, monomial: Monomial) -> float:
        return sum(self(base) * abs(exponent) for base, exponent in monomial)


def _is_modest(scale: Scalar) -> bool:
    return not is_node(scale) and 1e-20 < abs(scale) < 1e20


class _Collector(Pass):
    """Writes each node as a sum of monomials. Products of sums are never multiplied out."""

    def __init__(self, fixed: int) -> None:
        super().__init__()
        self.moving, self.degree = ~fixed, _Degree()
        self.built: dict[int, tuple[Terms, Scalar]] = {}

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value) & self.moving)

    def leaf(self, value: Scalar) -> Terms:
        return {} if is_zero(value) else {(): value}

    def atom(self, value: Scalar) -> Terms:
        return {((value, 1.0),): 1.0} if self.enters(value) else self.leaf(value)

    def visit(self, node: Node, *inputs: Terms) -> Terms:
        # A step must see its input as written, since rounding decides a tie. So must a table.
        if not inputs or node.operation in FLAT or isinstance(node.operation, Composite):
            return self.atom(node)
        match node.operation:
            case "add":
                return self.sum(*inputs)
            case "sub":
                return self.sum(inputs[0], _scaled(inputs[1], -1.0))
            case "neg":
                return _scaled(inputs[0], -1.0)
            case "mul":
                return self.product(*inputs)
            case "div":
                return self.product(inputs[0], self.power(inputs[1], -1.0))
            case "square" | "sqrt":
                return self.power(inputs[0], 2.0 if node.operation == "square" else 0.5)
            case "pow" if not is_node(node.inputs[1]):
                return self.power(inputs[0], node.inputs[1])
            case "sin" | "cos" if _leads_negative(inputs[0]):  # so b - a shares the work of a - b
                mirrored = self.atom(apply(node.operation, self.build(_scaled(inputs[0], -1.0))))
                return _scaled(mirrored, -1.0) if node.operation == "sin" else mirrored
        return self.atom(apply(node.operation, *map(self.build, inputs)))

    def sum(self, left: Terms, right: Terms) -> Terms:
        terms = dict(self.small(left))
        for monomial, coefficient in self.small(right).items():
            terms[monomial] = _add(terms.get(monomial, 0.0), coefficient)
        return {monomial: value for monomial, value in terms.items() if not is_zero(value)}

    def product(self, left: Terms, right: Terms) -> Terms:
        for constant, other in ((left, right), (right, left)):
            if not any(constant):
                return _scaled(self.small(other), constant.get((), 0.0))
        (first, scale), (second, other_scale) = self.single(left), self.single(right)
        exponents = dict(first)
        for base, exponent in second:
            exponents[base] = exponents.get(base, 0.0) + exponent
        pairs = [pair for pair in exponents.items() if pair[1]]
        monomial = tuple(sorted(pairs, key=lambda pair: pair[0].serial))
        if self.may_regroup(monomial, scale * other_scale, first, second):
            return {monomial: scale * other_scale}
        return self.atom(self.build(left) * self.build(right))

    def power(self, terms: Terms, exponent: float) -> Terms:
        monomial, scale = self.single(terms)
        # (x^2)^(1/2) is not x, so a fractional power enters only where every base is positive.
        if exponent.is_integer() or all(base.non_negative for base, _ in monomial):
            powers = tuple((base, inner * exponent) for base, inner in monomial)
            if self.may_regroup(powers, apply("pow", scale, exponent), monomial):
                return {powers: apply("pow", scale, exponent)}
        return {((self.build(terms), exponent),): 1.0}

    def may_regroup(self, monomial: Monomial, scale: Scalar, *parts: Monomial) -> bool:
        """Whether the monomial, made from those parts, can be computed apart from its scale."""
        if len(monomial) <= 1 and _is_modest(scale):
            return True
        return self.degree.of(monomial) <= max(_HIGHEST_DEGREE, *map(self.degree.of, parts))

    def small(self, terms: Terms) -> Terms:
        return terms if len(terms) <= _MOST_TERMS else self.atom(self.build(terms))

    def single(self, terms: Terms) -> tuple[Monomial, Scalar]:
        if len(terms) != 1 or len(next(iter(terms))) > _MOST_TERMS:
            terms = self.atom(self.build(terms))
        return next(iter(terms.items()), ((), 0.0))

    def build(self, terms: Terms) -> Scalar:
        if id(terms) not in self.built:
            parts = [_build_monomial(monomial) * scale for monomial, scale in terms.items()]
            self.built[id(terms)] = (terms, total(parts))  # holding `terms` keeps its id unique
        return self.built[id(terms)][1]


def _leads_negative(terms: Terms) -> bool:
    """Whether it is a difference whose oldest term is the one subtracted."""
    monomials = list(filter(None, terms))
    if len(monomials) < 2:
        return False
    scale = terms[min(monomials, key=lambda pairs: [(x.serial, power) for x, power in pairs])]
    return not is_node(scale) and scale < 0


def _add(left: Scalar, right: Scalar) -> Scalar:
    return 0.0 if is_node(right) and left is -right else left + right


def _scaled(terms: Terms, scale: Scalar) -> Terms:
    return {} if is_zero(scale) else {monomial: value * scale for monomial, value in terms.items()}


def _build_monomial(monomial: Monomial) -> Scalar:
    return combine("mul", [base**exponent for base, exponent in monomial], 1.0)


class Simplifier:
    """Collects like terms and merges powers: x/x is 1, and (a sqrt v)(b sqrt v) is (ab) v.

    The result may be defined where the original is not, so domains are checked on originals.
    Variables in the mask `fixed` are treated as parameters are: they join the coefficients.
    """

    def __init__(self, fixed: int = 0) -> None:
        self._collect = _Collector(fixed)

    def __call__(self, value: Scalar) -> Scalar:
        collect = self._collect
        return collect.build(collect(value)) if collect.enters(value) else value


class Factoring(Pass):
    """Writes an expression as (p, rest), equal to u^p rest wherever the variable u is positive."""

    def __init__(self, variable: Node) -> None:
        self.variable: Scalar = variable
        self.results = {variable: (1.0, 1.0)}

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value) & self.variable.mask)

    def leaf(self, value: Scalar) -> tuple[float, Scalar]:
        return 0.0, value

    def common(self, *factored: tuple[float, Scalar]) -> tuple[float, list[Scalar]]:
        """The largest power that divides all, unless very negative, and what is left of each."""
        least = min((power for power, rest in factored if not is_zero(rest)), default=0.0)
        least = max(least, -_HIGHEST_DEGREE / 2)
        return least, [rest * self.variable ** (power - least) for power, rest in factored]

    def visit(self, node: Node, *inputs: tuple[float, Scalar]) -> tuple[float, Scalar]:
        power, rest = self.split(node, *inputs)
        # As in the simplifier: the rest of (s / u)^36 would be s^36.
        is_safe = is_node(power) or abs(power) <= _HIGHEST_DEGREE / 2 or _is_modest(rest)
        return (power, rest) if is_safe else (0.0, node)

    def split(self, node: Node, *inputs: tuple[float, Scalar]) -> tuple[float, Scalar]:
        operation, (power, rest) = node.operation, inputs[0]
        match operation:
            case "add" | "sub" | "max" | "min" | "neg" | "abs":
                power, rests = self.common(*inputs)
                return power, apply(operation, *rests)
            case "select":
                power, rests = self.common(*inputs[1:])
                return power, apply(operation, node.inputs[0], *rests)
            case "mul" | "div":
                sign = 1 if operation == "mul" else -1
                return power + sign * inputs[1][0], apply(operation, rest, inputs[1][1])
            case "square" | "sqrt":
                return power * (2 if operation == "square" else 0.5), apply(operation, rest)
            case "pow" if not is_node(node.inputs[1]):
                return power * node.inputs[1], apply(operation, rest, node.inputs[1])
        return 0.0, node
