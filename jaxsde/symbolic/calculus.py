"""Derivatives of symbolic scalars. At a kink or jump they are the derivative of either side."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsde.symbolic.algebra import Simplifier
from jaxsde.symbolic.arrays import as_array, maximum, minimum, total, zeros
from jaxsde.symbolic.graph import FLAT, Node, Pass, Scalar, apply, is_node, is_zero, mask_of
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.symbolic.wide import Linear

_ROOT_PI = math.sqrt(math.pi)

# The slope of y = f(x), written so that x appears once: that keeps its enclosure tight.
_SLOPES: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "neg": lambda x, y: -1.0,
    "square": lambda x, y: 2 * x,
    "sqrt": lambda x, y: 0.5 / y,
    "cbrt": lambda x, y: 1 / (3 * y**2),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: apply("exp", x),
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y**2,
    "asin": lambda x, y: (1 - x**2) ** -0.5,
    "acos": lambda x, y: -((1 - x**2) ** -0.5),
    "atan": lambda x, y: 1 / (1 + x**2),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: 1 - y**2,
    "asinh": lambda x, y: (x**2 + 1) ** -0.5,
    "acosh": lambda x, y: (x**2 - 1) ** -0.5,
    "atanh": lambda x, y: 1 / (1 - x**2),
    "erf": lambda x, y: 2 / _ROOT_PI * apply("exp", -(x**2)),
    "erfc": lambda x, y: -2 / _ROOT_PI * apply("exp", -(x**2)),
    "erf_inv": lambda x, y: _ROOT_PI / 2 * apply("exp", y**2),
    "logistic": lambda x, y: y * apply("logistic", -x),
    "softplus": lambda x, y: apply("logistic", x),
    "abs": lambda x, y: apply("select", x < 0, -1.0, 1.0),
}


class Derivative(Pass):
    """The partial derivative with respect to one variable."""

    def __init__(self, variable: Node) -> None:
        self.results = {variable: 1.0}
        self.bit = variable.mask

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value) & self.bit)

    def leaf(self, value: Scalar) -> Scalar:
        return 0.0

    def visit(self, node: Node, *slopes: Scalar) -> Scalar:
        operation = node.operation
        if operation in FLAT or operation == "shift":
            return 0.0
        if isinstance(operation, Linear):
            return apply(operation, *node.inputs[:-1], slopes[-1])
        if isinstance(operation, Piecewise):
            moving = [(axis, slope) for axis, slope in enumerate(slopes) if not is_zero(slope)]
            return total([apply(operation.along(i), *node.inputs) * slope for i, slope in moving])
        if operation == "sqrt" and (parts := _squared_parts(node.inputs[0])):
            return total(
                [_cosine(part * scale, node) * scale * self(part) for scale, part in parts]
            )
        if operation in _SLOPES:
            return _SLOPES[operation](node.inputs[0], node) * slopes[0]
        if operation == "select":
            return apply("select", node.inputs[0], *slopes[1:])
        return _binary(node, *node.inputs, *slopes)


def _squared_parts(value: Scalar) -> list[tuple[float, Scalar]]:
    """The pairs (c, u) if the value is a sum of (c u)^2, and otherwise none."""
    if not mask_of(value):
        return []
    if value.operation == "square":
        return [(1.0, value.inputs[0])]
    if value.operation == "add":
        left, right = map(_squared_parts, value.inputs)
        return left + right if left and right else []
    if value.operation == "mul" and not is_node(weight := value.inputs[1]) and weight > 0:
        return [(scale * math.sqrt(weight), u) for scale, u in _squared_parts(value.inputs[0])]
    return []


def _cosine(part: Scalar, length: Scalar) -> Scalar:
    """part / length, in a form whose enclosure stays within [-1, 1] even at the origin."""
    return minimum(maximum(part / maximum(length, 1e-150), -1.0), 1.0)


def _binary(node: Scalar, x: Scalar, y: Scalar, dx: Scalar, dy: Scalar) -> Scalar:
    match node.operation:
        case "add" | "sub":
            return apply(node.operation, dx, dy)
        case "mul":
            return dx * y + x * dy
        case "div":
            return apply("div", dx - node * dy, y)
        case "max":
            return apply("select", x < y, dy, dx)
        case "min":
            return apply("select", x < y, dx, dy)
        case "atan2":
            return (dx * y - x * dy) / (x**2 + y**2)
        case "pow":
            # x^0 is flat, but 0 x^-1 would have no bound at x = 0.
            lowered = y - 1 if mask_of(y) else apply("select", apply("eq", y, 0.0), 0.0, y - 1)
            along_base = 0.0 if is_zero(dx) else y * x**lowered * dx
            return along_base + node * apply("log", x) * dy
    raise AssertionError(node.operation)


class Calculus:
    """Simplified derivatives, sharing work between calls. `fixed` is as for `Simplifier`."""

    def __init__(self, fixed: int = 0) -> None:
        self.simplify = Simplifier(fixed)
        self._partials: dict[Node, Derivative] = {}

    def partial(self, value: Scalar, variable: Node) -> Scalar:
        if not mask_of(value) & variable.mask:
            return 0.0
        if variable not in self._partials:
            self._partials[variable] = Derivative(variable)
        return self.simplify(self._partials[variable](self.simplify(value)))

    def derivatives(self, values: Any, variables: Sequence[Node] | np.ndarray, order: int) -> Any:
        """The tensors of orders 0 to `order`, derivative axes last. Each entry is derived once."""
        values = as_array(values)
        tensors = [zeros(values.shape + (len(variables),) * rank) for rank in range(order + 1)]
        for index, value in np.ndenumerate(values):
            found: dict[tuple[int, ...], Scalar] = {(): self.simplify(value)}
            for tensor in tensors:
                for axes, entry in found.items():
                    for permuted in set(itertools.permutations(axes)):
                        tensor[index + permuted] = entry
                if tensor is not tensors[-1]:
                    found = {
                        (*axes, axis): self.partial(entry, variables[axis])
                        for axes, entry in found.items()
                        if mask_of(entry)
                        for axis in range(axes[-1] if axes else 0, len(variables))
                    }
        return tensors
