"""Enclosures of symbolic scalars over a box, and whether they are smooth on it."""

import functools
import math
from collections.abc import Iterable

from jaxsde.intervals import piecewise
from jaxsde.intervals.affine import LEAST_WIDENING, Form, Forms, Widening, through
from jaxsde.intervals.extremes import enclose_lookup
from jaxsde.intervals.rules import DOMAINS, Range, excludes_zero, is_whole, rules
from jaxsde.symbolic.algebra import Simplifier
from jaxsde.symbolic.arrays import every, is_finite, maximum, negation, where
from jaxsde.symbolic.graph import (
    FLAT,
    Node,
    Pass,
    Scalar,
    Substitution,
    apply,
    is_zero,
    joint_mask,
    mask_of,
)
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.symbolic.wide import Linear, Pick, Product, throughout


class Box(Pass):
    """Maps an expression to a `Range` that holds its values while the variables span the box.

    What depends on none of the box's variables is a constant, taken at its float64 value.
    """

    def __init__(
        self, sides: Iterable[tuple[Node, Scalar, Scalar]], infinite_ends: bool = False
    ) -> None:
        self.results = {variable: Range(lower, upper) for variable, lower, upper in sides}
        self.mask = joint_mask(self.results)
        self.rules = rules(infinite_ends)
        self._plateaus, self._widening = _Plateaus(self), Widening(self)
        self._asked: Scalar = None  # the outermost expression that is being enclosed

    def __call__(self, value: Scalar) -> Range:
        if self._asked is not None:
            return super().__call__(value)
        self._asked = value
        ends, self._asked = super().__call__(value), None
        return ends

    @functools.cached_property
    def _forms(self) -> Forms:
        return Forms(self)

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value) & self.mask)

    def leaf(self, value: Scalar) -> Range:
        return Range(value, value)

    def visit(self, node: Node, *inputs: Range) -> Range:
        operation = node.operation
        if isinstance(operation, Piecewise):
            return piecewise.enclose_piecewise(self.rules, operation, *inputs)
        if isinstance(operation, Product):
            is_deep = self._widening(self._asked) > LEAST_WIDENING
            form = self._forms(node.inputs[1]) if is_deep else Form.of(inputs[1])
            lower, upper = through(node, form).ends
            return Range(maximum(lower, 0.0) if node.non_negative else lower, upper)
        if isinstance(operation, Pick):
            return Range(*(apply(operation, end) for end in inputs[0]))
        if operation in FLAT:
            inputs = tuple(map(self._unrounded, node.inputs, inputs))
        return (enclose_lookup if operation == "lookup" else self.rules[operation])(*inputs)

    def _unrounded(self, value: Scalar, ends: Range) -> Range:
        """A step function sits on a tie for whole stretches, so rounding must not blur it."""
        if not self._plateaus.enters(value) or value.sloped & self.mask:
            return ends
        is_level, height = self._plateaus(value)
        return Range(*(where(is_level, height, end) for end in ends))

    def is_smooth(self, values: Iterable[Scalar], in_variables: int = 0) -> Scalar:
        """Whether all are defined and continuous, with no kink across the masked variables.

        Across a spline's knot, the third derivative is bounded but jumps. The fourth has no bound.
        """
        smooth = _Smoothness(self, in_variables)
        return every([smooth(value) for value in values])


class _Plateaus(Pass):
    """For a step function: whether it is constant on the box, and if so its float64 value."""

    def __init__(self, box: Box) -> None:
        super().__init__()
        self.box = box

    def enters(self, value: Scalar) -> bool:
        return self.box.enters(value) and value.operation not in FLAT

    def leaf(self, value: Scalar) -> tuple[Scalar, Scalar]:
        if not self.box.enters(value):
            return True, value
        lower, upper = self.box(value)
        return lower | negation(upper) if value.is_logical else upper <= lower, lower

    def visit(self, node: Node, *inputs: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        levels, heights = zip(*inputs, strict=True)
        if node.operation == "select":
            return _switch(self.box(node.inputs[0]), levels[1], levels[2]), where(*heights)
        is_level = throughout(levels[-1]) if isinstance(node.operation, Linear) else every(levels)
        return is_level, apply(node.operation, *heights)


class _Smoothness(Pass):
    """Derivatives hide jumps and kinks, and simplifying hides poles, so look for them here."""

    def __init__(self, box: Box, in_variables: int) -> None:
        super().__init__()
        self.box = box
        self.in_variables = in_variables

    def enters(self, value: Scalar) -> bool:
        return self.box.enters(value)

    def leaf(self, value: Scalar) -> bool:
        return True

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        operation = node.operation
        kinks_allowed = not node.mask & self.in_variables
        if operation == "shift":
            return True
        if isinstance(operation, Linear):
            return throughout(inputs[-1])
        if operation in FLAT and not node.is_logical:  # constant, whatever its input does there
            return self.box(node).upper <= self.box(node).lower
        if operation == "select":
            condition = node.inputs[0]
            may_bend = self.enters(condition) and not condition.mask & self.in_variables
            bends = may_bend and branches_meet(node, self.box.mask)
            return _switch(self.box(condition), inputs[1], inputs[2], bends and inputs[0])
        if operation in ("max", "min", "abs"):
            if kinks_allowed and all(smooth is True for smooth in inputs):
                return True
            left, right = (*node.inputs, 0.0)[:2]
            first = self.box(right < left if operation == "max" else left < right)
            return _switch(first, inputs[0], inputs[-1], kinks_allowed)
        return every([*inputs, self.own(node, kinks_allowed)])

    def own(self, node: Node, kinks_allowed: bool) -> Scalar:
        """Whether the operation is smooth on the ranges of its inputs."""
        operation, box = node.operation, self.box
        if isinstance(operation, Piecewise):
            needed = [
                2 * bool(x.mask & self.in_variables) if self.enters(x) else None
                for x in node.inputs
            ]
            return piecewise.is_smooth(operation, list(map(box, node.inputs)), needed)
        if operation in DOMAINS:
            (least, most), x = DOMAINS[operation], box(node.inputs[0])
            if operation == "sqrt" and kinks_allowed:
                return x.lower >= 0
            return (x.lower > least) & (most == math.inf or x.upper < most)
        if operation == "div":
            return not self.enters(node.inputs[1]) or excludes_zero(box(node.inputs[1]))
        if operation == "cbrt":
            return excludes_zero(box(node.inputs[0]))
        if operation == "pow":
            base, exponent = box(node.inputs[0]), node.inputs[1]
            if self.enters(exponent):  # 0^y jumps at y = 0
                return base.lower > 0
            whole = is_whole(exponent) & ((exponent >= 0) | (base.upper < 0))
            at_zero = kinks_allowed and (base.lower >= 0) & (exponent > 0)
            return (base.lower > 0) | whole | at_zero
        if operation in ("tan", "atan2"):
            return is_finite(box(node).magnitude)
        return True


def _switch(condition: Range, yes: Scalar, no: Scalar, may_straddle: Scalar = False) -> Scalar:
    certain, possible = condition
    return (certain & yes) | (negation(possible) & no) | (may_straddle & yes & no)


class _InOneEntry(Substitution):
    """A wide condition switches in one entry at a time, and a product reads the others too."""

    def enters(self, value: Scalar) -> bool:
        is_wide = super().enters(value) and value.width and not isinstance(value.operation, Linear)
        return is_wide or value in self.results


def branches_meet(node: Node, mask: int) -> bool:
    """Whether `where(a < b, p, q)` is continuous because p and q agree when a equals b."""
    condition, yes, no = node.inputs
    if condition.operation not in ("lt", "le"):
        return False
    # The younger side cannot occur inside the older one, so it is the one to replace.
    old, new = sorted(condition.inputs, key=lambda x: -x.serial if mask_of(x) & mask else 1)
    edges = [[(old, new)]]
    if old.operation == "abs":
        edges = [[(old, new), (old.inputs[0], side)] for side in (new, -new)]
    return all(
        is_zero(Simplifier()(apply("sub", on_the_edge(yes), on_the_edge(no))))
        for on_the_edge in map(_InOneEntry if condition.width else Substitution, edges)
    )
