"""Where a polynomial in one coordinate vanishes, and how to take that factor out of it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxsde.symbolic.algebra import Factoring, Simplifier
from jaxsde.symbolic.arrays import every, is_finite, total, where
from jaxsde.symbolic.graph import (
    Node,
    Pass,
    Scalar,
    Substitution,
    apply,
    is_operation,
    is_zero,
    joint_mask,
    mask_of,
)
from jaxsde.walk.structure.equation import Facts
from jaxsde.walk.structure.levels import Near, Polynomial, roots_of

_ROUNDING = 2.0**-50  # of the terms' sizes: a polynomial that is smaller than this vanishes
_FACTORS = ("mul", "div", "neg", "abs", "max", "min", "select", "square", "sqrt", "pow")


class Zero(NamedTuple):
    value: Scalar
    exists: Scalar = True  # the polynomial has its full degree
    is_accurate: Scalar = True


class Edge(NamedTuple):
    """One end of a chart's interval. The coordinate is value + sign * size."""

    value: Scalar
    sign: Scalar
    size: Scalar  # a variable that is never negative


class Polynomials:
    """Reads expressions as polynomials in one coordinate."""

    def __init__(self, x: Node, facts: Facts) -> None:
        self.x, self.facts = x, facts
        self._expand = Near(x, 0.0, 1.0, set(), decides=False)

    def __call__(self, value: Scalar) -> Polynomial | None:
        terms = self._expand(value)
        return None if joint_mask(terms) & self._expand.distance.mask else terms

    def zeros(self, value: Scalar) -> list[Zero]:
        """Those of the value's factors, other than 0. They are candidates, and prove nothing."""
        found: dict[Scalar, Zero] = {}
        for factor in self._sums(_Unclipped(self.x)(value)):
            terms = self(factor) or []
            for root in roots_of(terms):
                checks = [is_finite(root), len(terms) == 2 or _is_negligible(terms, root)]
                found.setdefault(root, Zero(root, abs(terms[-1]) > 0, every(checks)))
        return list(found.values())

    def _sums(self, value: Scalar) -> Iterator[Node]:
        stack, seen = [value], set()
        while stack:
            value = stack.pop()
            if mask_of(value) & self.x.mask and value not in seen:
                seen.add(value)
                if is_operation(value, "add", "sub"):
                    yield value
                elif is_operation(value, *_FACTORS):
                    stack += value.inputs

    def vanishes(self, terms: Polynomial, place: Scalar) -> bool:
        if any(root == place for root in roots_of(terms)):
            return True
        remainder = Simplifier()(divided(terms, place)[1])
        if is_zero(remainder):
            return True
        return not joint_mask(terms) and self.facts.holds(_is_negligible(terms, place)) is True


def divided(terms: Polynomial, place: Scalar) -> tuple[Polynomial, Scalar]:
    """The quotient by x - place, and the remainder."""
    falling = [terms[-1]]
    for term in terms[-2::-1]:
        falling.append(term + falling[-1] * place)
    return falling[-2::-1], falling[-1]


def evaluated(terms: Polynomial, x: Scalar) -> Scalar:
    return total([term * x ** float(k) if k else term for k, term in enumerate(terms)])


def _is_negligible(terms: Polynomial, place: Scalar) -> Scalar:
    size = divided([abs(term) for term in terms], abs(place))[1]
    return abs(divided(terms, place)[1]) <= _ROUNDING * size


class _InOne(Pass):
    """Rebuilds what depends on one coordinate."""

    def __init__(self, x: Node) -> None:
        self.x, self.results = x, {x: x}

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value) & self.x.mask)

    def bound(self, inputs: Sequence[Scalar]) -> Scalar | None:
        """The constant, if these are the coordinate and a constant."""
        others = [value for value in inputs if value is not self.x]
        return others[0] if len(others) == 1 and not mask_of(others[0]) else None


class _Unclipped(_InOne):
    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        is_clip = node.operation in ("max", "min") and self.bound(inputs) is not None
        return self.x if is_clip else apply(node.operation, *inputs)


class _Between(_InOne):
    """Takes the branches that hold strictly between two edges, or else on the edges too."""

    def __init__(self, x: Node, edges: Sequence[Edge], facts: Facts, strictly: bool) -> None:
        super().__init__(x)
        self.ends, self.facts = [edge.value for edge in edges], facts
        self.decided = ("max", "min", "lt", "le") if strictly else ("max", "min")

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        operation = node.operation
        if operation in self.decided and (bound := self.bound(inputs)) is not None:
            is_above = self.facts.holds(every([end >= bound for end in self.ends]))
            if is_above or self.facts.holds(every([end <= bound for end in self.ends])):
                low, high = (bound, self.x) if is_above else (self.x, bound)
                return {"max": high, "min": low}.get(operation, inputs[0] is low)
        return apply(operation, *inputs)


def _from_the_edge_nearer_zero(edges: Sequence[Edge], facts: Facts) -> Scalar:
    """The coordinate. If it is known which edge is nearer, the caller has put that one first."""
    near, far = (edge.value + edge.sign * edge.size for edge in (edges[0], edges[-1]))
    is_first = is_zero(edges[0].value) or near is far or abs(edges[0].value) <= abs(edges[1].value)
    return near if facts.holds(is_first) else where(is_first, near, far)


class Distances(_InOne):
    """Writes the sums that vanish at an edge as multiples of its size, to keep their digits."""

    def __init__(
        self, polynomials: Polynomials, edges: Sequence[Edge], strictly: bool = True
    ) -> None:
        super().__init__(x := polynomials.x)
        self.polynomials, self.edges = polynomials, edges
        self.results = {x: _from_the_edge_nearer_zero(edges, polynomials.facts)}
        between = _Between(x, edges, polynomials.facts, strictly)
        self.between = between if edges[1:] else Substitution([])
        self.factors = [Factoring(edge.size) for edge in edges]
        self._may_divide = not all(is_zero(edge.value) for edge in edges)

    def rewritten(self, value: Scalar) -> Scalar:
        return self(self.between(value))

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        plain = apply(node.operation, *inputs)
        is_sum = self._may_divide and node.operation in ("add", "sub")
        if not is_sum or not (terms := self.polynomials(node)):
            return plain
        product, is_new = 1.0, False
        for edge, factor in zip(self.edges, self.factors, strict=True):
            shown, count = factor(plain)[0], 0
            while terms[1:] and (count < shown or self.polynomials.vanishes(terms, edge.value)):
                terms, count = divided(terms, edge.value)[0], count + 1
                product = product * (edge.sign * edge.size)
            is_new = is_new or count > shown
        return product * evaluated(terms, self(self.x)) if is_new else plain
