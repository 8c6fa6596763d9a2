"""Levels of a coordinate at which its noise vanishes like a fractional power of the distance."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsde.symbolic.algebra import Factoring, Simplifier
from jaxsde.symbolic.arrays import smallest, sqrt, total
from jaxsde.symbolic.graph import (
    FLAT,
    Node,
    Pass,
    Scalar,
    ancestors,
    apply,
    is_node,
    is_operation,
    is_zero,
    joint_mask,
    mask_of,
)
from jaxsde.walk.structure.equation import Coefficients

_HIGHEST_DEGREE = 6

Polynomial = list[Scalar]  # rising coefficients, which may be any expressions


class Level(NamedTuple):
    """One side of a level: the coordinate is value + side * distance, up to `extent`."""

    coordinate: int
    value: Scalar
    side: float
    distance: Node
    extent: float
    power: Scalar  # the variance is distance^(2 power) * strength
    strength: Scalar
    drift: Scalar  # of the distance


def find_levels(equation: Coefficients) -> list[Level]:
    levels = []
    for i, (x, row) in enumerate(zip(equation.position, equation.noise, strict=True)):
        for (value, bases), side in itertools.product(_candidates(x, row).items(), (1.0, -1.0)):
            near = Near(x, value, side, bases)
            factor = Powers(near.distance)
            power, rests = factor.common(*(factor(near.rewritten(entry)) for entry in row))
            strength = total([rest * rest for rest in rests])
            if (is_node(power) or 0 < power < 1) and (is_node(strength) or strength > 0):
                drift = side * near.rewritten(equation.drift[i])
                if not _jumps_with(near.distance, drift):
                    levels.append(
                        Level(i, value, side, near.distance, near.extent, power, strength, drift)
                    )
    return levels


def _jumps_with(distance: Node, value: Scalar) -> bool:
    return any(
        node.mask & distance.mask and node.operation in FLAT - {"shift"}
        for node in ancestors([value])
    )


def _candidates(x: Node, row: np.ndarray) -> dict[Scalar, set[Node]]:
    """Where something under a root may vanish, with the polynomials that are known to."""
    found: dict[Scalar, set[Node]] = {}
    for node in ancestors(row):
        if node.operation in ("sqrt", "cbrt", "pow") and mask_of(node.inputs[0]) & x.mask:
            found.setdefault(0.0, set())
            for factor in _sums(node.inputs[0], x):
                found.setdefault(1.0, set())  # where a proportion ends, however it is clipped
                for root in roots_of(Near(x, 0.0, 1.0, set(), decides=False)(factor)):
                    found.setdefault(root, set()).add(factor)
    return found


def _sums(value: Scalar, x: Node) -> Iterator[Node]:
    """The sums that are factors of the value, or of one of its branches."""
    stack, seen = [value], set()
    while stack:
        value = stack.pop()
        if mask_of(value) & x.mask and value not in seen:
            seen.add(value)
            if is_operation(value, "add", "sub"):
                yield value
            elif is_operation(value, "mul", "div", "neg", "abs", "max", "min", "select"):
                stack += value.inputs


def roots_of(polynomial: Polynomial) -> list[Scalar]:
    """Those that are not zero, if the rest of the polynomial is of degree one or two."""
    terms = list(itertools.dropwhile(is_zero, polynomial))
    if joint_mask(terms) or len(terms) not in (2, 3):
        return []
    if len(terms) == 2:
        return [-apply("div", *terms)]
    constant, linear, quadratic = terms
    gap = sqrt(linear * linear - 4 * constant * quadratic)
    roots = [apply("div", side * gap - linear, 2 * quadratic) for side in (1, -1)]
    return [root for root in roots if is_node(root) or math.isfinite(root)]


class Near(Pass):
    """Expands in the distance from a level, and takes the branches that hold next to it.

    Unless it `decides` those, the expansion holds on both sides, and the distance has either sign.
    """

    def __init__(
        self, x: Node, level: Scalar, side: float, vanishing: set[Node], decides: bool = True
    ) -> None:
        self.results = {x: [level, side]}
        self.bit, self.vanishing, self.decides = x.mask, vanishing, decides
        self.distance, self.extent = x.graph.variable(non_negative=decides), math.inf
        self.simplify = Simplifier()

    def rewritten(self, value: Scalar) -> Scalar:
        return self.built(self(value))

    def built(self, terms: Polynomial) -> Scalar:
        return total(
            [term * self.distance ** float(k) if k else term for k, term in enumerate(terms)]
        )

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value) & self.bit)

    def leaf(self, value: Scalar) -> Polynomial:
        return [value]

    def visit(self, node: Node, *inputs: Polynomial) -> Polynomial:
        terms = self.expanded(node.operation, *inputs)
        if terms is None:
            return [apply(node.operation, *map(self.built, inputs))]
        return [0.0, *terms[1:]] if node in self.vanishing else terms

    def expanded(self, operation: str, *inputs: Polynomial) -> Polynomial | None:
        left, right = inputs[0], inputs[-1]
        match operation:
            case "neg":
                return [-term for term in left]
            case "add" | "sub":
                pairs = itertools.zip_longest(left, right, fillvalue=0.0)
                return [self.simplify(apply(operation, *pair)) for pair in pairs]
            case "mul" | "square" if len(left) + len(right) - 2 <= _HIGHEST_DEGREE:
                return list(np.convolve(np.array(left, object), np.array(right, object)))
            case "div" if len(right) == 1:
                return [apply("div", term, right[0]) for term in left]
            case "select" if isinstance(left[0], bool):
                return inputs[1 if left[0] else 2]
            case "abs" if sign := self.sign(left):
                return [sign * term for term in left]
            case "max" | "min" | "lt" | "le" if sign := self.sign(self.expanded("sub", *inputs)):
                if operation in ("lt", "le"):
                    return [sign < 0]
                return left if (sign > 0) == (operation == "max") else right
        return None

    def sign(self, polynomial: Any) -> float:
        """Its sign next to the level, or 0 if unknown. `extent` shrinks to where that holds."""
        terms = list(itertools.dropwhile(is_zero, polynomial))
        if not self.decides or not terms or any(map(is_node, terms)):
            return 0.0
        for degree, term in enumerate(terms[1:], 1):
            if term:
                self.extent = min(self.extent, abs(terms[0] / term) ** (1 / degree) / 2)
        return math.copysign(1.0, terms[0])


class Powers(Factoring):
    """Factoring in which a power may come from the parameters."""

    def common(self, *factored: tuple[Scalar, Scalar]) -> tuple[Scalar, list[Scalar]]:
        if not any(is_node(power) for power, _ in factored):
            return super().common(*factored)
        least = smallest([power for power, rest in factored if not is_zero(rest)] or [0.0])
        return least, [rest * self.variable ** (power - least) for power, rest in factored]

    def visit(self, node: Node, *inputs: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        power, rest = inputs[0]
        if node.operation == "pow" and not mask_of(node.inputs[1]):
            return power * node.inputs[1], apply("pow", rest, node.inputs[1])
        if node.operation == "cbrt":
            return power / 3, apply("cbrt", rest)
        return super().visit(node, *inputs)
