"""Bounds on a function of time over a disc in the complex plane, about a real centre."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import is_whole
from jaxsde.symbolic.arrays import every, exp, log, minimum, negation, where
from jaxsde.symbolic.graph import Node, Pass, Scalar, Substitution, apply, is_node, is_zero, mask_of

_NEAREST = 0.9  # of the way to a pole or a branch point, which leaves room for rounding
_ANALYTIC = frozenset((
    *("variable", "add", "sub", "neg", "mul", "square", "div", "sqrt", "pow", "select"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh", "logistic"),
))  # fmt: skip


class Disc(NamedTuple):
    """The function is analytic, and within `radius` of `centre`. Else the radius is not finite."""

    centre: Scalar
    radius: Scalar

    @property
    def magnitude(self) -> Scalar:
        return abs(self.centre) + self.radius


def has_discs(values: Iterable[Scalar], time: Node) -> bool:
    """Whether there is a rule for every operation that has a slope in time."""
    stack, seen = list(values), set()
    while stack:
        value = stack.pop()
        if is_node(value) and value.sloped & time.mask and value not in seen:
            if value.operation not in _ANALYTIC:
                return False
            seen.add(value)
            stack += value.inputs
    return True


class _Sloped(Pass):
    """Enters what has a slope in time. Its leaves are constants and step functions."""

    def __init__(self, time: Node, centre: Scalar) -> None:
        super().__init__()
        self.bit, self.at_centre = time.mask, Substitution([(time, centre)])

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value) and value.sloped & self.bit)


class Steadied(_Sloped):
    """The function with its steps read at the centre."""

    def leaf(self, value: Scalar) -> Scalar:
        return self.at_centre(value)

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        return apply(node.operation, *inputs) if inputs else node


class Settled(_Sloped):
    """Whether every step in the branches that are taken is constant between two times."""

    def __init__(self, time: Node, start: Scalar, end: Scalar) -> None:
        super().__init__(time, start)
        self.box = Box([(time, start, end)])

    def leaf(self, value: Scalar) -> Scalar:
        if mask_of(value) & self.bit and value.is_logical:
            return self.box(value).lower | negation(self.box(value).upper)
        return self.box.is_smooth([value])

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        if node.operation != "select":
            return every(inputs)
        is_first = self.at_centre(node.inputs[0])
        return inputs[0] & ((is_first & inputs[1]) | (negation(is_first) & inputs[2]))


class Discs(_Sloped):
    """Step functions, and so the branches of a `select`, are taken as they are at the centre."""

    def __init__(self, time: Node, centre: Scalar, radius: Scalar) -> None:
        super().__init__(time, centre)
        self.results = {time: Disc(centre, radius)}

    def leaf(self, value: Scalar) -> Disc:
        return Disc(self.at_centre(value), 0.0)

    def visit(self, node: Node, *inputs: Disc) -> Disc:
        value = apply(node.operation, *(disc.centre for disc in inputs))
        return Disc(value, _radius(node.operation, value, *inputs))


def _radius(operation: str, value: Scalar, *inputs: Disc) -> Scalar:
    """Each sums a series that majorises the function's own, or bounds its slope."""
    x, y = inputs[0], inputs[-1]
    match operation:
        case "add" | "sub":
            return x.radius + y.radius
        case "neg":
            return x.radius
        case "mul" | "square":
            return x.radius * y.magnitude + abs(x.centre) * y.radius
        case "div":
            return (x.radius + abs(value) * y.radius) / abs(y.centre) * exp(_turn(y))
        case "select":
            return where(x.centre, inputs[1].radius, y.radius)
        case "exp" | "expm1":  # in this order, so that a far tail is not 0 times infinity
            return -exp(x.centre + x.radius) * _expm1(-x.radius)
        case "log" | "log1p":
            return _turn(x if operation == "log" else Disc(1 + x.centre, x.radius))
        case "sqrt":
            return value * _expm1(_turn(x) / 2)
        case "pow":  # exp(y log x)
            change = y.magnitude * _turn(x) + y.radius * abs(log(x.centre))
            is_entire = is_zero(y.radius) and is_whole(y.centre) & (y.centre >= 1)
            slope = y.centre * x.magnitude ** (y.centre - 1)
            return where(is_entire, slope * x.radius, abs(value) * _expm1(change))
        case "sin" | "cos":
            return _expm1(x.radius)
        case "sinh" | "cosh":
            return apply("cosh", x.centre) * _expm1(x.radius)
        case "tan":
            sine, cosine = (Disc(apply(f, x.centre), _expm1(x.radius)) for f in ("sin", "cos"))
            return _radius("div", value, sine, cosine)
        case "tanh":
            return _tanh_radius(x)
    return _tanh_radius(Disc(x.centre / 2, x.radius / 2)) / 2  # of the logistic function


def _expm1(value: Scalar) -> Scalar:
    return apply("expm1", value)


def _turn(x: Disc) -> Scalar:
    """A bound on |log(z / centre)|."""
    share = where(x.radius <= 0, 0.0, apply("div", x.radius, abs(x.centre)))  # 0^p is constant
    return where(share <= _NEAREST, -apply("log1p", -share), math.inf)


def _tanh_radius(x: Disc) -> Scalar:
    """The slope is 1 / cosh^2, and |cosh(a + ib)|^2 = sinh^2 a + cos^2 b."""
    gap = abs(x.centre) - x.radius
    least = where(gap > 0, apply("sinh", minimum(gap, 100.0)) ** 2, 0.0)
    return x.radius / (least + where(x.radius < 1.4, apply("cos", x.radius) ** 2, 0.0))
