"""Choose each coordinate's first chart, from the places where its noise vanishes.

A chart covers one interval, so the path must start in it and must not be driven out. If that
rests on numbers which are not known yet, the walk holds both charts and each draw picks its own.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsde.symbolic.algebra import Simplifier
from jaxsde.symbolic.arrays import as_array, every, negation, norm, where
from jaxsde.symbolic.graph import (
    Node,
    Scalar,
    Substitution,
    apply,
    is_node,
    is_operation,
    is_zero,
    joint_mask,
    mask_of,
)
from jaxsde.walk.structure import chart_kinds as kinds
from jaxsde.walk.structure.chart_kinds import Chart, Factored
from jaxsde.walk.structure.equation import Coefficients, Facts
from jaxsde.walk.structure.signs import Signs
from jaxsde.walk.structure.zeros import Edge, Polynomials, Zero

_NEAR_ONE = 0.001  # nearer than this, |x|^(1-p) is so near 1 that it loses the digits of x
_FARTHEST = 2.0**10  # x is found from its edge, so it loses this many roundings at most
_MOST_ZEROS = 4

Read = Callable[[Scalar], Scalar]  # makes a constant of a function of the position
Candidates = Iterator[tuple[Scalar, Callable[[], Chart]]]  # each with its condition


class Start(NamedTuple):
    """What can be asked of where a path starts."""

    hold: Read  # at the start, and again after each event
    first: Read  # at the start alone
    facts: Facts


def first_charts(equation: Coefficients, start: Start, flatten: bool) -> list[Chart]:
    if not flatten:
        rows = map(list, equation.noise)
        return list(map(kinds.unchanged, equation.position, equation.drift, rows))
    simplify = Simplifier()
    choosers = [_Chooser(equation, i, start, simplify) for i in range(len(equation.position))]
    sides = {i: x.at_zero for i, x in enumerate(choosers) if x.has_zero()}
    # Whether one coordinate keeps its sign may rest on another's keeping its own.
    while crossing := [i for i in sides if choosers[i].may_cross_zero(_signed(sides))]:
        sides = {i: side for i, side in sides.items() if i not in crossing}
    signed = _signed(sides)
    return [x.chart(signed, i in sides) for i, x in enumerate(choosers)]


def _signed(sides: dict[int, Factored]) -> dict[Node, Scalar]:
    """The coordinates that keep their signs, each as its sign times a size."""
    return {side.x: side.distances(side.x) for side in sides.values() if not is_node(side.power)}


def _cancelled(value: Scalar, x: Node, simplify: Simplifier) -> Scalar:
    """Without the variables that cancel, as a linear `transform` leaves them: x + y - y is x."""
    if not mask_of(value) & x.mask or value.mask == x.mask:
        return value
    simple = simplify(value)
    return simple if mask_of(simple) != value.mask else value


class _Chooser:
    def __init__(self, equation: Coefficients, i: int, start: Start, simplify: Simplifier) -> None:
        self.equation, self.start, self.hold, self.facts = equation, start, start.hold, start.facts
        self.x, self.drift, self.row = equation.position[i], equation.drift[i], equation.noise[i]
        self.unchanged = kinds.unchanged(self.x, self.drift, list(self.row))
        self.row = as_array([_cancelled(entry, self.x, simplify) for entry in self.row])
        self.noises = [entry for entry in self.row if not is_zero(entry)]
        self.may_vanish = all(mask_of(entry) & self.x.mask for entry in self.noises)
        if self.may_vanish and self.noises:
            self.drift = _cancelled(self.drift, self.x, simplify)
        self.has_factor = False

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
        is_below = self.x <= 0 if self._falls_from(trial) else self.x < 0
        self.at_zero = self._factored((0.0, self.hold(where(is_below, -1.0, 1.0))))
        if not self.noises:
            self.at_zero.power = 1.0
        self.has_factor = True
        return True

    def _falls_from(self, side: Factored) -> bool:
        """Whether a path that starts on the edge is known to leave it downwards."""
        if not self.noises or (not is_node(side.power) and side.power >= 1 - _NEAR_ONE):
            return False
        drift = Substitution([(self.x, side.edges[0].value)])(self.drift)
        return not mask_of(drift) and self.facts.holds(drift < 0) is True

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
        return not (starts_away and Signs(self.facts)(inflow) in (0, 1))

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
        return every([Signs(self.facts)(x) in (0, 1) if mask_of(x) else x >= 0 for x in inflows])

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
        """One part that is known may be enough."""
        if is_operation(condition, "and", "or"):
            answers = [self._holds(part) for part in condition.inputs]
            decisive = condition.operation == "or"
            return decisive if decisive in answers else None if None in answers else not decisive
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
            x, falls = self.hold(self.x), self._falls_from(self._factored((zero.value, 1.0)))
            sign = self._settled(x > zero.value if falls else x >= zero.value)
            side = self._factored((zero.value, sign))
            condition = every([zero.exists, zero.is_accurate, self._is_near(zero.value)])
            condition = condition & self._may_stay(side, signed) & self._spares(side, zeros)
            if (is_node(side.power) or side.power > 0) and self._holds(condition) is not False:
                yield from self._on_one_side(side, signed, condition)
                return

    def _may_stay(self, side: Factored, signed: dict[Node, Scalar]) -> Scalar:
        """Whether the path keeps to this side of an edge other than 0."""
        is_away = self.hold(abs(self.x - side.edges[0].value)) > 0
        (inflow,) = self._inflows(side, signed)
        if inflow is None or is_node(side.power) or side.power >= 1 - _NEAR_ONE:
            return is_away & self._is_kept_in(side, signed)
        # As at 0, the square-root step needs this chart, and copes with the edge itself.
        return bool(side.power == 0.5 and mask_of(inflow)) or self._is_kept_in(side, signed)

    def _settled(self, is_positive: Scalar) -> Scalar:
        """A sign, as a constant if it is known."""
        known = self.facts.holds(is_positive)
        return where(is_positive if known is None else known, 1.0, -1.0)

    def _is_near(self, edge: Scalar) -> Scalar:
        """Whether x keeps its digits when it is counted from this edge."""
        if is_zero(edge):
            return True
        noise = norm(as_array(self.noises))
        sizes = (self.start.first(size) * _FARTHEST for size in (abs(self.x), noise))
        return apply("or", *(abs(edge) <= size for size in sizes))

    def _spares(self, side: Factored, zeros: list[Zero]) -> Scalar:
        """Whether the chart keeps the digits of the other zeros, which a path may close in on."""
        edge, (least, most) = side.origin, side.span
        if is_zero(edge):
            return True
        at_zero = Substitution([(self.x, 0.0)])
        has_zero = self.has_factor or all(is_zero(at_zero(x)) for x in self.noises)
        edges = [x.value for x in side.edges]
        places = [0.0] * has_zero + [zero.value for zero in zeros if zero.value not in edges]
        blurred = (every([least < x, x < most, _FARTHEST * abs(x) < abs(edge)]) for x in places)
        return every([negation(x) for x in blurred])

    def _at_rest(self, zeros: list[Zero]) -> Candidates:
        """A path that starts on a zero of the noise and the drift, both Lipschitz, stays there."""
        for zero in zeros:
            is_plain = is_zero(zero.value) and not is_node(p := self.at_zero.power) and p <= 1
            if not is_plain and self.facts.holds(apply("eq", self.hold(self.x), zero.value)):
                side = self._factored((zero.value, 1.0))
                ([order], rest), is_steep = side.drift(), self.facts.holds(side.power >= 1)
                if is_steep and (order >= 1 or is_zero(rest)):
                    yield True, lambda side=side: kinds.at_rest(side)  # type: ignore[misc]

    def _between(self, zeros: list[Zero], signed: dict[Node, Scalar]) -> Candidates:
        """Intervals between two zeros of the same power, the narrowest first."""
        pairs = []
        for first, second in itertools.combinations([Zero(0.0), *zeros], 2):
            if self.facts.holds(abs(second.value) < abs(first.value)):  # x is found from the first
                first, second = second, first
            sign = self._settled(second.value > first.value)
            side = self._factored((first.value, sign), (second.value, -sign))
            if side.powers not in ([1.0, 1.0], [0.5, 0.5]):
                continue
            # Without its second zero, the noise may be one for the square-root step.
            if side.power < 1 and is_zero(first.value) and not self.facts.holds(second.exists):
                continue
            condition = every([
                *(self._starts_inside(edge, side.power < 1) for edge in side.edges),
                *(first.exists, first.is_accurate, second.exists, second.is_accurate),
                *(self._is_near(side.origin), side.width > 0),
                *(self._is_kept_in(side, signed), self._spares(side, zeros)),
            ])  # fmt: skip
            if self._holds(condition) is not False:
                pairs.append((condition, side))
        widths = self.facts.guess([side.width for _, side in pairs])
        for condition, side in (pairs[k] for k in np.argsort(widths, kind="stable")):
            make = kinds.logit if side.power == 1 else kinds.arcsine
            yield condition, lambda make=make, side=side: make(side)  # type: ignore[misc]

    def _starts_inside(self, edge: Edge, can_be_reached: bool) -> Scalar:
        gap = edge.sign * (self.hold(self.x) - edge.value)
        return gap >= 0 if can_be_reached else gap > 0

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
