"""Enclosures that remember how a value moves with the box's variables.

Intervals forget that a layer's entries move together, so each product widens them by a row sum of
|W|, which grows as the root of the width. Here only a remainder of second order is widened so.
"""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

from jaxsde.intervals.rules import LIBRARY, Range
from jaxsde.symbolic.arrays import maximum, minimum, negation, total, where
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.graph import Node, Pass, Scalar, apply, is_node
from jaxsde.symbolic.wide import Linear, Pick, Product

if TYPE_CHECKING:
    from jaxsde.intervals.box import Box

MOST_VARIABLES = 4  # each costs a product more, and with many the remainder is little smaller
LEAST_WIDENING = 200  # below it, plain intervals are as tight on the boxes that a walk takes
_ROUNDING = 2.0**-48  # of the sizes of its terms, covers the few operations in any one rule
_FLOOR = 2.0**-940  # in each size, so that its share covers underflow too

_ARITHMETIC = frozenset(("variable", "add", "sub", "neg", "mul", "square", "div"))
_CHOICES = frozenset(("select", "max", "min", "abs"))
_CURVES = frozenset((
    *("sqrt", "exp", "expm1", "log", "log1p", "logistic", "softplus", "erf", "erfc"),
    *("sin", "cos", "atan", "sinh", "cosh", "tanh", "asinh"),
))  # fmt: skip


class Form(NamedTuple):
    """A value within `radius` of centre + sum of slopes[v] e_v, for the e_v in [-1, 1] that place
    each variable v on its side of the box.

    Rounding may have moved it by `error` times `size` more, where `size` bounds the sum of the
    sizes of those parts. The error is known beforehand, so it costs nothing to carry.
    """

    centre: Scalar
    slopes: dict[Node, Scalar]
    radius: Scalar
    size: Scalar
    error: float = 0.0

    @classmethod
    def of(cls, x: Range) -> "Form":
        """One that remembers nothing."""
        middle, half = (x.lower + x.upper) * 0.5, (x.upper - x.lower) * 0.5
        return cls(middle, {}, half, x.magnitude + _FLOOR, _ROUNDING)

    @classmethod
    def exactly(cls, value: Scalar) -> "Form":
        return cls(value, {}, 0.0, abs(value))

    @classmethod
    def sized(cls, centre: Scalar, slopes: dict[Node, Scalar], radius: Scalar) -> "Form":
        """One whose radius covers all rounding so far."""
        form = cls(centre, slopes, radius, 0.0)
        return form._replace(size=abs(centre) + form.deviation + _FLOOR)

    @property
    def deviation(self) -> Scalar:
        return total([*map(abs, self.slopes.values())]) + self.radius

    def slack(self, more: float = 0.0) -> Scalar:
        """The radius with the rounding in it, and with so much `more` of the size."""
        return self.radius + self.size * (self.error + more + _ROUNDING)

    @property
    def ends(self) -> Range:
        deviation = self.deviation + self.size * (self.error + _ROUNDING)
        return Range(self.centre - deviation, self.centre + deviation)

    def negated(self) -> "Form":
        return self._replace(centre=-self.centre, slopes={v: -a for v, a in self.slopes.items()})


def _pairs(x: Form, y: Form) -> list[tuple[Node, Scalar, Scalar]]:
    return [(v, x.slopes.get(v, 0.0), y.slopes.get(v, 0.0)) for v in x.slopes | y.slopes]


def _sum(x: Form, y: Form) -> Form:
    slopes, error = {v: a + b for v, a, b in _pairs(x, y)}, max(x.error, y.error) + _ROUNDING
    return Form(x.centre + y.centre, slopes, x.radius + y.radius, x.size + y.size, error)


def _times(x: Form, y: Form) -> Form:
    slopes = {v: a * y.centre + b * x.centre for v, a, b in _pairs(x, y)}
    radius = abs(x.centre) * y.radius + abs(y.centre) * x.radius
    centre, cross = x.centre * y.centre, x.deviation * y.deviation
    if x is y:  # a square's last part is not negative
        centre, cross = centre + cross * 0.5, cross * 0.5
    error = x.error + y.error + x.error * y.error + _ROUNDING
    return Form(centre, slopes, radius + cross, x.size * y.size + _FLOOR, error)


def _either(condition: Scalar, yes: Form, no: Form) -> Form:
    slopes = {v: where(condition, a, b) for v, a, b in _pairs(yes, no)}
    pairs = (yes.centre, no.centre), (yes.radius, no.radius), (yes.size, no.size)
    centre, radius, size = (where(condition, *pair) for pair in pairs)
    return Form(centre, slopes, radius, size, max(yes.error, no.error))


def through(node: Node, x: Form) -> Form:
    """A product with a matrix W. A sum of n terms, in any order, errs by about n 2^-53 of their
    sizes, so widening the radius before |W| multiplies it covers every sum here."""
    product, matrix = node.operation, node.inputs[0]
    assert isinstance(product, Product)
    slopes = {v: apply(product, matrix, slope) for v, slope in x.slopes.items()}
    radius = apply(product, abs(matrix), x.slack(product.columns * 2.0**-52))
    return Form.sized(apply(product, matrix, x.centre), slopes, radius)._replace(error=_ROUNDING)


class Widening(Pass):
    """About how many times an expression's products would widen an interval. It affects only
    the cost."""

    def __init__(self, box: "Box") -> None:
        super().__init__()
        self.box = box

    def enters(self, value: Scalar) -> bool:
        return self.box.enters(value)

    def leaf(self, value: Scalar) -> float:
        return 1.0

    def visit(self, node: Node, *inputs: float) -> float:
        operation = node.operation
        columns = operation.columns if isinstance(operation, Product) else 1
        return max(inputs, default=1.0) * math.sqrt(columns)


class Forms(Pass):
    """The forms of expressions over a box. Any operation without a rule is read from the box."""

    def __init__(self, box: "Box") -> None:
        super().__init__()
        self.box, self._calculus = box, Calculus()
        self._stand_in: Scalar = None

    def enters(self, value: Scalar) -> bool:
        if not self.box.enters(value) or (value.mask & self.box.mask).bit_count() > MOST_VARIABLES:
            return False
        operation = value.operation
        return operation in _ARITHMETIC | _CHOICES | _CURVES or isinstance(operation, Linear)

    def leaf(self, value: Scalar) -> Form:
        if self.box.enters(value) and not value.is_logical:
            return Form.of(self.box(value))
        return (
            Form(value, {}, 0.0, 0.0)
            if is_node(value) and value.is_logical
            else Form.exactly(value)
        )

    def visit(self, node: Node, *inputs: Form) -> Form:
        operation = node.operation
        match operation:
            case "variable":
                form = Form.of(self.box(node))
                return form._replace(slopes={node: form.radius}, radius=0.0)
            case "add" | "sub":
                return _sum(inputs[0], inputs[1] if operation == "add" else inputs[1].negated())
            case "neg":
                return inputs[0].negated()
            case "mul" | "square":
                return _times(inputs[0], inputs[-1])
            case "div":
                return _times(inputs[0], self._reciprocal(node.inputs[1], inputs[1]))
            case Product():
                return through(node, inputs[1])
            case Pick():
                x, pick = inputs[0], functools.partial(apply, operation)
                slopes = {v: pick(slope) for v, slope in x.slopes.items()}
                return Form(pick(x.centre), slopes, pick(x.radius), pick(x.size), x.error)
        if operation in _CHOICES:
            return self._choice(node, *inputs)
        return self._curve(node, inputs[0])

    def _reciprocal(self, value: Scalar, x: Form) -> Form:
        inverse = apply("div", 1.0, value)
        return self._curve(inverse, x) if self.box.enters(value) else Form.exactly(inverse)

    def _choice(self, node: Node, *inputs: Form) -> Form:
        """The form of a branch that the whole box takes."""
        if node.operation == "select":
            (is_first, may_be_first), (_, first, second) = self.box(node.inputs[0]), inputs
            is_second = negation(may_be_first)
        else:
            left, right = map(self.box, (*node.inputs, 0.0)[:2])
            is_first, is_second = right.upper <= left.lower, left.upper <= right.lower
            first, second = (*inputs, inputs[0].negated())[:2]
            if node.operation == "min":
                is_first, is_second = is_second, is_first
        return _either(is_first, first, _either(is_second, second, Form.of(self.box(node))))

    def _curve(self, node: Node, x: Form) -> Form:
        """f(x) is its chord over [l, u], less f''(y) (x - l) (u - x) / 2 for some y there."""
        if self._stand_in is None:
            self._stand_in = node.graph.variable()
        variable, (lower, upper) = self._stand_in, self.box(node.inputs[-1])
        curve, left, right = (
            apply(node.operation, *node.inputs[:-1], place) for place in (variable, lower, upper)
        )
        side = type(self.box)([(variable, lower, upper)])
        bend = side(self._calculus.partial(self._calculus.partial(curve, variable), variable))
        length = upper - lower
        most, least = maximum(bend.upper, 0.0), minimum(bend.lower, 0.0)
        sag, slope = length * length * (1 / 16), apply("div", right - left, length)
        radius, steepness = (most - least) * sag, abs(slope)
        form = Form(
            left + slope * (x.centre - lower) - (most + least) * sag,
            {v: slope * a for v, a in x.slopes.items()},
            steepness * x.radius + radius,
            abs(left) + abs(right) + 2 * radius + steepness * (x.size + abs(lower)) + _FLOOR,
            x.error + 2 * LIBRARY,
        )
        plain, is_smooth = Form.of(self.box(node)), side.is_smooth([curve], variable.mask)
        return _either(is_smooth & (form.slack() < plain.radius), form, plain)
