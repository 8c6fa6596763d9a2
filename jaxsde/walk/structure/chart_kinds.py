"""The maps that remove a vanishing factor from one coordinate's noise, by Itô's formula.

docs/proofs/charts.md derives them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxsde.symbolic.algebra import Factoring, Simplifier
from jaxsde.symbolic.arrays import exp, log, maximum, minimum, sqrt, total, where
from jaxsde.symbolic.graph import Node, Scalar, Substitution, apply, is_node, is_zero
from jaxsde.walk.structure.levels import Powers
from jaxsde.walk.structure.zeros import Distances, Edge, Polynomials, divided, evaluated

QUARTER_TURN = math.pi / 2


class Chart(NamedTuple):
    """One coordinate x and the y that replaces it. The others are still as the user has them."""

    name: str  # with {x} for the coordinate's
    y: Scalar
    rewritten: Callable[[Scalar], Scalar]  # a function of x alone, in terms of y
    forward: Callable[[Scalar], Scalar]  # y, once a point on an edge has been moved this far
    drift: Scalar
    row: list[Scalar]
    ends: tuple[Scalar, Scalar] = (-math.inf, math.inf)  # of y
    span: tuple[Scalar, Scalar] = (-math.inf, math.inf)  # of x
    is_logarithmic: Scalar = False
    root: int = 0  # 1 if y^2 is the distance from the edge, and -1 if it is the reciprocal
    root_needs: tuple[Scalar, ...] = ()  # the conditions under which `either` takes that chart
    power_at_zero: float = 0.0  # of the noise, if x = 0 is an edge; NaN if it is in the numbers
    may_round_out: bool = False  # x, as it is computed from y, may be just outside its span


class Factored:
    """A coordinate's equation, with its noise as (the product of the sizes)^power * row."""

    def __init__(
        self, polynomials: Polynomials, edges: Sequence[Edge], drift: Scalar, row: Sequence[Scalar]
    ) -> None:
        self.x: Scalar = polynomials.x
        self.polynomials, self.edges, self.distances = (
            polynomials,
            edges,
            Distances(polynomials, edges),
        )
        self.stated_drift, self.row = drift, [self.distances.rewritten(entry) for entry in row]
        self.powers: list[Scalar] = []
        for edge in edges:
            factor = Powers(edge.size)
            power, self.row = factor.common(*map(factor, self.row))
            self.powers.append(power)
        self.power = self.powers[0]

    def drift(self) -> tuple[list[float], Scalar]:
        """The first size's drift, as a power of each size times the rest."""
        powers, rest = [], self.distances.rewritten(self.stated_drift)
        for edge in self.edges:
            power, rest = Factoring(edge.size)(rest)
            powers.append(power)
        return powers, self.edges[0].sign * rest

    @property
    def origin(self) -> Scalar:
        """The size of the edge that x is counted from."""
        first, last = (abs(edge.value) for edge in (self.edges[0], self.edges[-1]))
        return first if is_zero(first) else minimum(first, last)

    @property
    def width(self) -> Scalar:
        first, second = self.edges
        return abs(second.value - first.value)

    @property
    def span(self) -> tuple[Scalar, Scalar]:
        first, last = self.edges[0], self.edges[-1]
        if first is not last:
            return minimum(first.value, last.value), maximum(first.value, last.value)
        is_above = first.sign > 0
        return where(is_above, first.value, -math.inf), where(is_above, math.inf, first.value)

    def sizes(self, step: Scalar = 0.0) -> list[Scalar]:
        """In terms of x. One that is zero is given what the step adds to it."""
        sizes = [abs(self.x - edge.value) for edge in self.edges]
        if is_zero(step):
            return sizes
        pairs = zip(sizes, self.edges, strict=True)
        return [where(size > 0, size, maximum(edge.sign * step, 0.0)) for size, edge in pairs]

    def chart(
        self, y: Scalar, sizes: list[Scalar], drift: Scalar, row: list[Scalar], **more: Any
    ) -> Chart:
        """From the sizes in terms of y, and y's coefficients before the first edge's sign."""
        back = Substitution(zip((edge.size for edge in self.edges), sizes, strict=True))
        first = self.edges[0]
        at_zero = (math.nan if is_node(self.power) else self.power) if is_zero(first.value) else 0.0
        more.setdefault("power_at_zero", at_zero)
        distances = self.distances
        if len(sizes) > 1 and self.power < 1:  # others go on reading x once it rests on an edge
            distances = Distances(self.polynomials, self.edges, strictly=False)
        return Chart(
            y=y,
            rewritten=lambda value: back(distances.rewritten(value)),
            drift=back(drift),
            row=[back(first.sign * entry) for entry in row],
            span=self.span,
            may_round_out=len(sizes) > 1 and not _adds_exactly(first.value, self.edges[1].value),
            **more,
        )

    def label(self, edge: Edge) -> str:
        (value,) = self.polynomials.facts.guess([edge.value])
        if math.isnan(value):
            return "|{x} - " + "ab"[edge is not self.edges[0]] + "|"
        return f"|{{x}} {'+-'[int(value > 0)]} {abs(value):.4g}|" if value else "|{x}|"


def _adds_exactly(first: Scalar, second: Scalar) -> bool:
    if is_node(first) or is_node(second):
        return is_zero(first)
    return bool(first + (second - first) == second)


def _squared(row: list[Scalar]) -> Scalar:
    return total([entry * entry for entry in row])


def unchanged(x: Node, drift: Scalar, row: list[Scalar]) -> Chart:
    return Chart("{x}", x, lambda value: value, lambda step: x, drift, row)


def power(side: Factored) -> Chart:
    """y = size^(1 - p)."""
    p, y, ([order], rest) = side.power, side.x.graph.variable(non_negative=True), side.drift()
    slope = 1 - p
    (shown,) = side.polynomials.facts.guess([slope])
    pushed = y if order == 1 else y ** apply("div", order - p, slope)
    return side.chart(
        y,
        [y ** (1 / slope)],
        slope * (rest * pushed - p / 2 * _squared(side.row) / y),
        [slope * entry for entry in side.row],
        name=side.label(side.edges[0]) + ("^(1 - p)" if math.isnan(shown) else f"^{shown:.3g}"),
        forward=lambda step: side.sizes(step)[0] ** slope,
        ends=(0.0, math.inf),
        root={0.5: 1, 1.5: -1}.get(p, 0),
    )


def logarithm(side: Factored, is_alive: Scalar) -> Chart:
    """y = log size. A size that is not alive is zero and stays so, whatever y does."""
    y, (edge,), ([order], rest) = side.x.graph.variable(), side.edges, side.drift()
    excess = 0.0 if is_alive is False else side.power - 1
    row = side.row if is_zero(excess) else [entry * exp(excess * y) for entry in side.row]
    (size,) = side.sizes()
    return side.chart(
        y,
        [where(is_alive, 1.0, 0.0) * exp(y)],
        rest * edge.size ** (order - 1) - _squared(row) / 2,
        row,
        name="log" + side.label(edge),
        forward=lambda step: log(where(is_alive, size, 1.0)),
        is_logarithmic=True,
        power_at_zero=float(is_zero(edge.value)),
    )


def at_rest(side: Factored) -> Chart:
    return logarithm(side, False)._replace(name="{x} stays where it starts")


def logit(side: Factored) -> Chart:
    """y = log(u / v), for the sizes u and v."""
    y, width, (orders, rest) = side.x.graph.variable(), side.width, side.drift()
    (u, v), (near, far) = (edge.size for edge in side.edges), side.sizes()
    pushed = rest * u ** (orders[0] - 1) * v ** (orders[1] - 1)
    return side.chart(
        y,
        [width * apply("logistic", y), width * apply("logistic", -y)],
        width * (pushed - (width / 2 - u) * _squared(side.row)),
        [width * entry for entry in side.row],
        name="log({} / {})".format(*map(side.label, side.edges)),
        forward=lambda step: log(near) - log(far),
        is_logarithmic=True,
    )


def arcsine(side: Factored) -> Chart:
    """u = w sin^2 y and v = w cos^2 y, where w is the width."""
    graph, width = side.x.graph, side.width
    y, sine, cosine = (graph.variable(non_negative=True) for _ in range(3))
    sizes = [width * sine**2, width * cosine**2]
    back = Substitution(zip((edge.size for edge in side.edges), sizes, strict=True))
    row = [back(entry) / 2 for entry in side.row]
    drift = back(_split_drift(side)) / (2 * width * sine * cosine)
    drift = drift - _squared(row) / 2 * (cosine / sine) + _squared(row) / 2 * (sine / cosine)
    # Written so, the cosine is exactly zero at the far edge.
    waves = Substitution([(sine, apply("sin", y)), (cosine, apply("sin", QUARTER_TURN - y))])
    simplify = Simplifier()
    return side.chart(
        y,
        list(map(waves, sizes)),
        waves(simplify(drift)),
        [waves(simplify(entry)) for entry in row],
        name="atan(sqrt({} / {}))".format(*map(side.label, side.edges)),
        forward=lambda step: apply("atan2", *map(sqrt, side.sizes(step))),
        ends=(0.0, QUARTER_TURN),
    )


def _split_drift(side: Factored) -> Scalar:
    """The first size's drift, as multiples of u, v and u v, so that like poles are collected."""
    (first, second), (orders, rest) = side.edges, side.drift()
    terms = side.polynomials(side.distances.between(side.stated_drift))
    if not terms or min(orders) > 0:
        return rest * first.size ** orders[0] * second.size ** orders[1]
    at_first, at_second = (
        0.0 if order > 0 else divided(terms, edge.value)[1]
        for edge, order in zip(side.edges, orders, strict=True)
    )
    quotient = divided(divided([*terms, 0.0], first.value)[0], second.value)[0]
    inner = evaluated(quotient, side.distances(side.x)) * (first.size * second.size)
    return first.sign * ((at_first * second.size + at_second * first.size) / side.width - inner)


def either(condition: Scalar, yes: Chart, no: Chart) -> Chart:
    """One of two charts, by a condition on numbers that stay fixed along the path."""
    y = yes.y.graph.variable(yes.y.non_negative and no.y.non_negative)
    simplify = Simplifier()  # while each y still has its own sign
    in_yes, in_no = (Substitution([(chart.y, y)]) for chart in (yes, no))

    def merged(first: Scalar, second: Scalar) -> Scalar:
        return where(condition, in_yes(first), in_no(second))

    return Chart(
        f"{yes.name} or {no.name}",
        y,
        lambda value: merged(yes.rewritten(value), no.rewritten(value)),
        lambda step: where(condition, yes.forward(step), no.forward(step)),
        merged(simplify(yes.drift), simplify(no.drift)),
        [merged(*map(simplify, pair)) for pair in zip(yes.row, no.row, strict=True)],
        (merged(yes.ends[0], no.ends[0]), merged(yes.ends[1], no.ends[1])),
        (merged(yes.span[0], no.span[0]), merged(yes.span[1], no.span[1])),
        _chosen(condition, yes.is_logarithmic, no.is_logarithmic),
        root=yes.root,
        root_needs=(condition, *yes.root_needs),
        power_at_zero=yes.power_at_zero or no.power_at_zero,
        may_round_out=yes.may_round_out or no.may_round_out,
    )


def _chosen(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    return (condition & yes) | (apply("not", condition) & no)
