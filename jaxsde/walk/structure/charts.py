"""Choose each coordinate's first chart, from the places where its noise vanishes.

A chart covers one interval, so the path must start in it and must not be driven out. If that
rests on numbers which are not known yet, the walk holds both charts and each draw picks its own.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsde.symbolic.algebra import Simplifier
from jaxsde.symbolic.arrays import as_array, every, norm, where
from jaxsde.symbolic.graph import (
    Node,
    Pass,
    Scalar,
    Substitution,
    ancestors,
    apply,
    is_node,
    is_zero,
    joint_mask,
    mask_of,
    non_negative,
)
from jaxsde.walk.structure import chart_kinds as kinds
from jaxsde.walk.structure.chart_kinds import Chart, Factored
from jaxsde.walk.structure.equation import Coefficients, Facts, substitute
from jaxsde.walk.structure.zeros import Edge, Polynomials, Zero

_NEAR_ONE = 0.001  # nearer than this, |x|^(1-p) is so near 1 that it loses the digits of x
_FARTHEST = 2.0**10  # x is found from its edge, so it loses this many roundings at most
_SPECIAL_POWERS = (0.5, 1.0, 1.5)  # they may allow a linear or a square-root step
_MOST_ZEROS = 4

Read = Callable[[Scalar], Scalar]  # makes a constant of a function of the position
Candidates = Iterator[tuple[Scalar, Callable[[], Chart]]]  # each with its condition


class Start(NamedTuple):
    """What can be asked of where a path starts."""

    hold: Read  # at the start, and again after each event
    first: Read  # at the start alone
    facts: Facts


class Flattening(Substitution):
    """Rewrites functions of the position in the charts' coordinates."""

    def __init__(self, position: np.ndarray, charts: list[Chart]) -> None:
        super().__init__((x, chart.rewritten(x)) for x, chart in zip(position, charts, strict=True))
        pairs = zip(position, charts, strict=True)
        self.charts = {x.mask: chart for x, chart in pairs if chart.y is not x}

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        if node.mask in self.charts and node.operation in ("add", "sub"):  # it may cancel
            return self.charts[node.mask].rewritten(node)
        return super().visit(node, *inputs)


def with_plain_powers(equation: Coefficients, facts: Facts) -> Substitution:
    """Makes a constant of each power in the noise that this call gives a special value."""
    plain = []
    for node in ancestors(equation.noise.flat):
        if node.operation == "pow" and _has_a_given_power(node):
            base, exponent = node.inputs
            values = [p for p in _SPECIAL_POWERS if facts.holds(apply("eq", exponent, p))]
            plain += [(node, base**p) for p in values]
    return Substitution(plain)


def _has_a_given_power(node: Node) -> bool:
    return bool(node.mask) and is_node(node.inputs[1]) and not node.inputs[1].mask


def first_charts(equation: Coefficients, start: Start, flatten: bool) -> list[Chart]:
    count = len(equation.position)
    choosers = [_Chooser(equation, i, start) for i in range(count)]
    sides = {i: x.at_zero for i, x in enumerate(choosers) if flatten and x.has_zero()}
    # Whether one coordinate keeps its sign may rest on another's keeping its own.
    while crossing := [i for i in sides if choosers[i].may_cross_zero(_signed(sides))]:
        sides = {i: side for i, side in sides.items() if i not in crossing}
    signed = _signed(sides)
    return [x.chart(signed, i in sides) if flatten else x.unchanged for i, x in enumerate(choosers)]


def _signed(sides: dict[int, Factored]) -> dict[Node, Scalar]:
    """The coordinates that keep their signs, each as its sign times a size."""
    return {side.x: side.distances(side.x) for side in sides.values() if not is_node(side.power)}


def in_charts(equation: Coefficients, charts: list[Chart], flatten: Flattening) -> Coefficients:
    drift, noise = equation.drift.copy(), equation.noise.copy()
    for i, chart in enumerate(charts):
        drift[i], noise[i] = chart.drift, chart.row
    parts = (as_array(substitute(flatten, part)) for part in (drift, noise))
    return Coefficients(equation.time, as_array([chart.y for chart in charts]), *parts)


class _Chooser:
    def __init__(self, equation: Coefficients, i: int, start: Start) -> None:
        self.equation, self.start, self.hold, self.facts = equation, start, start.hold, start.facts
        self.x, self.drift, self.row = equation.position[i], equation.drift[i], equation.noise[i]
        self.unchanged = kinds.unchanged(self.x, self.drift, list(self.row))
        self.noises = [entry for entry in self.row if not is_zero(entry)]
        self.may_vanish = all(mask_of(entry) & self.x.mask for entry in self.noises)

    def has_zero(self) -> bool:
        """Whether the noise has a factor |x|^p, or the coordinate is a product without noise."""
        if not self.may_vanish:
            return False
        self.polynomials = Polynomials(self.x, self.facts)
        trial = self._factored((0.0, self.x.graph.parameter()))
        if not self.noises:  # as for a discount factor, dD = -r D dt
            ([power], rest), size = trial.drift(), trial.edges[0].size
            is_product = mask_of(rest) & joint_mask(self.equation.position)
            if power != 1 or not is_product or rest.mask & size.mask:
                return False
        elif not is_node(trial.power) and trial.power <= 0:
            return False
        self.at_zero = self._factored((0.0, self.hold(where(self.x < 0, -1.0, 1.0))))
        if not self.noises:
            self.at_zero.power = 1.0
        return True

    def _factored(self, *edges: tuple[Scalar, Scalar]) -> Factored:
        sized = [Edge(*edge, self.x.graph.variable(non_negative=True)) for edge in edges]
        return Factored(self.polynomials, sized, self.drift, self.row)

    def may_cross_zero(self, signed: dict[Node, Scalar]) -> bool:
        """Whether the drift may carry x through zero. It decides the cost, not the law."""
        side = self.at_zero
        (inflow,) = self._inflows(side, signed)
        if inflow is None:
            return False
        if is_node(side.power) or side.power < 1 - _NEAR_ONE:
            # The square-root step needs this chart, and copes with zero itself.
            return not mask_of(inflow) and self.facts.holds(inflow < 0) is True
        starts_away = self.facts.holds(self.hold(abs(self.x)) > 0)
        return not (starts_away and _Signs(self.facts)(inflow) in (0, 1))

    def _inflows(self, side: Factored, signed: dict[Node, Scalar]) -> Iterator[Scalar | None]:
        """Each size's drift where it is zero, but for a positive factor. None if it vanishes."""
        powers, rest = side.drift()
        for edge, power, sign in zip(side.edges, powers, (1.0, -1.0), strict=False):
            sizes = [(x.size, 0.0 if x is edge else side.width) for x in side.edges]
            there = Substitution([*signed.items(), *sizes])
            yield None if power > 0 or is_zero(rest) else Simplifier()(there(sign * rest))

    def _is_kept_in(self, side: Factored, signed: dict[Node, Scalar]) -> Scalar:
        """The condition under which the drift points outwards at no edge."""
        inflows = [x for x in self._inflows(side, signed) if x is not None]
        return every([_Signs(self.facts)(x) in (0, 1) if mask_of(x) else x >= 0 for x in inflows])

    def chart(self, signed: dict[Node, Scalar], keeps_sign: bool) -> Chart:
        """The first candidate whose condition holds."""
        chart, open_ones = self.unchanged, []
        for condition, make in self._candidates(signed, keeps_sign) if self.may_vanish else ():
            holds = self._holds(condition)
            if holds:
                chart = make()
                break
            if holds is None:
                open_ones.append((condition, make()))
        for condition, other in reversed(open_ones):
            chart = kinds.either(condition, other, chart)
        return chart

    def _holds(self, condition: Scalar) -> bool | None:
        """One part that is known to fail is enough."""
        if is_node(condition) and condition.operation == "and":
            answers = [self._holds(part) for part in condition.inputs]
            return False if False in answers else None if None in answers else True
        return self.facts.holds(condition)

    def _candidates(self, signed: dict[Node, Scalar], keeps_sign: bool) -> Candidates:
        zeros = self.polynomials.zeros(self.noises[0])[:_MOST_ZEROS] if self.noises else []
        zeros = [x for x in zeros if self._holds(x.exists & x.is_accurate) is not False]
        yield from self._at_rest([Zero(0.0)] * keeps_sign + zeros)
        yield from itertools.islice(self._between(zeros, signed), 1)
        if keeps_sign:
            yield from self._on_one_side(self.at_zero, signed, True)
            return
        gaps = self.facts.guess([self.start.first(abs(self.x - zero.value)) for zero in zeros])
        for zero in (zeros[k] for k in np.argsort(gaps, kind="stable")):
            sign = self._settled(self.hold(self.x) > zero.value)
            condition = self._is_usable(zero) & (self.hold(abs(self.x - zero.value)) > 0)
            side = self._factored((zero.value, sign))
            condition = condition & self._is_kept_in(side, signed)
            if (is_node(side.power) or side.power > 0) and self._holds(condition) is not False:
                yield from self._on_one_side(side, signed, condition)
                return

    def _settled(self, is_positive: Scalar) -> Scalar:
        """A sign, as a constant if it is known."""
        known = self.facts.holds(is_positive)
        return where(is_positive if known is None else known, 1.0, -1.0)

    def _is_usable(self, zero: Zero) -> Scalar:
        """Whether the zero is there, and near enough for x to keep its digits."""
        if is_zero(zero.value):
            return True
        noise = norm(substitute(Substitution([(self.equation.time, 0.0)]), as_array(self.noises)))
        sizes = (self.start.first(size) * _FARTHEST for size in (abs(self.x), noise))
        is_near = apply("or", *(abs(zero.value) <= size for size in sizes))
        return every([zero.exists, zero.is_accurate, is_near])

    def _at_rest(self, zeros: list[Zero]) -> Candidates:
        """A path that starts on a zero of the noise and the drift, both Lipschitz, stays there."""
        for zero in zeros:
            is_plain = is_zero(zero.value) and not is_node(p := self.at_zero.power) and p <= 1
            if not is_plain and self.facts.holds(apply("eq", self.hold(self.x), zero.value)):
                side = self._factored((zero.value, 1.0))
                ([order], rest), is_steep = side.drift(), self.facts.holds(side.power >= 1)
                if is_steep and (order >= 1 or is_zero(rest)):
                    yield True, lambda side=side: kinds.logarithm(side, False)  # type: ignore[misc]

    def _between(self, zeros: list[Zero], signed: dict[Node, Scalar]) -> Candidates:
        """Intervals between two zeros of the same power, the narrowest first."""
        pairs = []
        for first, second in itertools.combinations([Zero(0.0), *zeros], 2):
            sign = self._settled(second.value > first.value)
            side = self._factored((first.value, sign), (second.value, -sign))
            if side.powers not in ([1.0, 1.0], [0.5, 0.5]):
                continue
            # Without its second zero, the noise may be one for the square-root step.
            if side.power < 1 and is_zero(first.value) and not self.facts.holds(second.exists):
                continue
            condition = every([
                *(self._starts_inside(edge, side.power < 1) for edge in side.edges),
                *(self._is_usable(first), second.exists, second.is_accurate, side.width > 0),
                self._is_kept_in(side, signed),
            ])  # fmt: skip
            if self._holds(condition) is not False:
                pairs.append((condition, side))
        widths = self.facts.guess([side.width for _, side in pairs])
        for condition, side in (pairs[k] for k in np.argsort(widths, kind="stable")):
            make = kinds.logit if side.power == 1 else kinds.arcsine
            yield condition, lambda make=make, side=side: make(side)  # type: ignore[misc]

    def _starts_inside(self, edge: Edge, can_be_reached: bool) -> Scalar:
        """A gradient cannot follow a start that moves off an edge, and looks for that only at 0."""
        gap = edge.sign * (self.hold(self.x) - edge.value)
        is_closed = can_be_reached and (is_zero(edge.value) or self.facts.holds(gap >= 0))
        return gap >= 0 if is_closed else gap > 0

    def _on_one_side(self, side: Factored, signed: dict[Node, Scalar], given: Scalar) -> Candidates:
        p, (size,) = side.power, side.sizes()
        is_away = self.hold(size) > 0
        is_kept: Scalar = True
        if is_node(p) and next(self._inflows(side, signed)) is not None:
            is_kept = is_away & self._is_kept_in(side, signed)
        is_steep = p > 1 + _NEAR_ONE
        if is_steep is not False:  # a start on the edge has no noise, and fails in any chart
            is_steep = every([is_steep, is_kept, self.facts.holds(is_away) is not False])
        yield given & self._any((p > 0) & (p < 1 - _NEAR_ONE), is_steep), lambda: kinds.power(side)
        is_alive = is_away if is_zero(side.edges[0].value) else True
        is_linear = every([given, p >= 1 - _NEAR_ONE, p <= 1 + _NEAR_ONE, is_kept])
        yield is_linear, lambda: kinds.logarithm(side, is_alive)

    def _any(self, *conditions: Scalar) -> Scalar:
        """Whether one holds, leaving out those that are known not to."""
        possible = [x for x in conditions if self._holds(x) is not False]
        return apply("or", *possible) if possible[1:] else possible[0] if possible else False


class _Signs(Pass):
    """1 for an expression that is never negative, -1 if never positive, 0 if both, else None."""

    def __init__(self, facts: Facts) -> None:
        super().__init__()
        self.facts = facts

    def leaf(self, value: Scalar) -> int | None:
        if is_zero(value):
            return 0
        return 1 if self.facts.holds(value >= 0) else -1 if self.facts.holds(value <= 0) else None

    def visit(self, node: Scalar, *signs: int | None) -> int | None:
        if non_negative(node):
            return 1
        known = [sign for sign in signs if sign is not None]
        if len(known) < len(signs):
            return None
        match node.operation:
            case "neg":
                return -known[0]
            case "mul" | "div":
                return known[0] * known[1]
            case "add" | "sub":
                left, right = known[0], known[1] * (1 if node.operation == "add" else -1)
                return left or right if left * right >= 0 else None
        return None
