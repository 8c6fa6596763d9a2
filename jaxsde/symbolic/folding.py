"""Make the node for an operation. Constants stay Python numbers, so zeros fold away."""

import functools
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jaxsde.symbolic.nodes import (
    Across,
    Composite,
    Node,
    Scalar,
    is_node,
    is_operation,
    is_zero,
    non_negative,
)
from jaxsde.symbolic.operations import FLAT, LOGICAL, NUMPY_OPERATIONS

_COMMUTATIVE = frozenset(("add", "mul", "max", "min", "eq", "and", "or"))
_NEVER_NEGATIVE = {"square", "abs", "sqrt", "exp", "cosh", "logistic", "softplus", "erfc"}
_IN_PYTHON = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}


def apply(operation: str, *inputs: Scalar) -> Scalar:
    """The node for an operation, or something simpler with the same value."""
    # Every node is made here, so the inputs are read in one loop, without calls.
    graph, mask, sloped, has_number = None, 0, 0, False
    wide: Any = None
    for value in inputs:
        if type(value) is Node:
            graph, mask, sloped = value.graph, mask | value.mask, sloped | value.sloped
            if value.width:
                wide = value
        elif type(value) is not float:
            has_number = True
    if type(operation) is not str:
        if isinstance(operation, Across):
            return operation.make(*inputs)
        if not mask:
            return cast(Composite, operation).expand(*inputs)
    if graph is None:
        return _of_numbers(operation, inputs)
    if has_number or operation in ("and", "or"):
        kind = bool if operation in ("and", "or") else float
        inputs = tuple([value if type(value) is Node else kind(value) for value in inputs])
    if operation in _COMMUTATIVE:
        left, right = inputs
        if type(left) is not Node or (type(right) is Node and right.serial < left.serial):
            inputs = (right, left)
    fold = _FOLDS.get(operation)
    if fold is not None and (simpler := fold(*inputs)) is not None:
        return simpler
    key = (operation, *inputs)
    node = graph.table.get(key)
    if node is None:
        sign = _stays_non_negative(operation, inputs)
        if wide is not None and not mask:
            return wide.operation.fold(operation, inputs, sign)
        node = graph.table[key] = Node(graph, operation, inputs, mask, sign)
        node.width = 0 if wide is None else wide.width
        node.sloped = 0 if operation in FLAT else sloped
    return node


def _of_numbers(operation: str, inputs: tuple[Any, ...]) -> Scalar:
    if operation in _IN_PYTHON and type(inputs[0]) is type(inputs[1]) is float:
        return _IN_PYTHON[operation](*inputs)
    with np.errstate(all="ignore"):
        result = NUMPY_OPERATIONS[operation](*inputs)
    return bool(result) if result.__class__ is np.bool_ else np.asarray(result).item()


def _stays_non_negative(operation: str, inputs: tuple[Scalar, ...]) -> bool:
    if operation in ("add", "mul", "div", "min"):
        return non_negative(inputs[0]) and non_negative(inputs[1])
    if operation == "max":
        return non_negative(inputs[0]) or non_negative(inputs[1])
    if operation == "select":  # a branch of NaN only marks where the value is undefined
        return all(non_negative(branch) or branch != branch for branch in inputs[1:])
    if operation in ("pow", "lookup"):
        return non_negative(inputs[0])
    return operation in _NEVER_NEGATIVE


def _fold_sub(left: Scalar, right: Scalar) -> Scalar:
    if left is right:
        return 0.0
    if is_zero(left):
        return -right
    return left if is_zero(right) else None


def _fold_mul(left: Scalar, right: Scalar) -> Scalar:
    if type(right) is Node:
        return apply("square", left) if left is right else None
    if right == -1:
        return -left
    return 0.0 if right == 0 else left if right == 1 else None


def _fold_div(left: Scalar, right: Scalar) -> Scalar:
    if type(right) is not Node and abs(right) in (1.0, 2.0, 4.0, 8.0):
        return left * (1 / right)
    return 0.0 if is_zero(left) else None


def _fold_pow(base: Scalar, exponent: Scalar) -> Scalar:
    if type(exponent) is Node or abs(exponent) > 64 or not (2 * exponent).is_integer():
        return None
    if exponent < 0:
        return 1.0 / base**-exponent
    if exponent <= 1:
        return 1.0 if exponent == 0 else base if exponent == 1 else apply("sqrt", base)
    rest = exponent % 1 or exponent % 2
    return (
        base ** (exponent - rest) * base**rest if rest else apply("square", base ** (exponent / 2))
    )


def _fold_max(left: Scalar, right: Scalar) -> Scalar:
    settled = type(right) is not Node and (right == -np.inf or (right <= 0 and left.non_negative))
    return left if settled or left is right else _fold_flag("max", left, right)


def _fold_flag(operation: str, *inputs: Scalar) -> Scalar:
    """See through a condition that was made a number, as `lax.cond` and `lax.switch` make it."""
    flags = [value for value in inputs if type(value) is Node]
    if len(flags) > 1 or flags[0].operation != "select" or any(map(is_node, flags[0].inputs[1:])):
        return None
    condition, *cases = flags[0].inputs
    yes, no = (apply(operation, *(case if is_node(x) else x for x in inputs)) for case in cases)
    if operation not in LOGICAL:
        return apply("select", condition, yes, no)
    return yes if yes == no else condition if yes else apply("not", condition)


def _fold_min(left: Scalar, right: Scalar) -> Scalar:
    return left if right in (left, np.inf) else _fold_flag("min", left, right)


def _fold_equal(left: Scalar, right: Scalar) -> Scalar:
    # JAX differentiates max(a, b) by asking whether it equals a. Intervals could never say yes.
    for extreme, member in ((left, right), (right, left)):
        if is_operation(extreme, "max", "min") and (others := _rivals(extreme, member)):
            tests = [x <= member if extreme.operation == "max" else member <= x for x in others]
            return functools.reduce(functools.partial(apply, "and"), tests)
    return _fold_flag("eq", left, right)


def _rivals(extreme: Node, member: Scalar) -> list[Scalar]:
    """What `member` competes with in nested maxima, or minima. Nothing if it is not in them."""
    stack: list[tuple[Scalar, list[Scalar]]] = [(extreme, [])]
    seen = set()
    while stack:
        value, others = stack.pop()
        if value == member:
            return others
        if is_operation(value, extreme.operation) and value not in seen:
            seen.add(value)
            first, second = value.inputs
            stack += [(first, [*others, second]), (second, [*others, first])]
    return []


def _fold_select(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    if type(condition) is not Node:
        return yes if condition else no
    if condition.operation == "not":
        return apply("select", condition.inputs[0], no, yes)
    return yes if yes == no else None


def _undo(*operations: str) -> Callable[[Node], Scalar]:
    return lambda node: node.inputs[0] if node.operation in operations else None


_FOLDS: dict[str, Callable[..., Scalar]] = {
    "add": lambda left, right: left if is_zero(right) else None,
    "sub": _fold_sub,
    "mul": _fold_mul,
    "div": _fold_div,
    "pow": _fold_pow,
    "max": _fold_max,
    "min": _fold_min,
    "lt": functools.partial(_fold_flag, "lt"),
    "le": functools.partial(_fold_flag, "le"),
    "eq": _fold_equal,
    "select": _fold_select,
    "and": lambda left, right: left if right in (left, True) else None if is_node(right) else False,
    "or": lambda left, right: left if right in (left, False) else None if is_node(right) else True,
    "neg": _undo("neg"),
    "not": _undo("not"),
    "abs": lambda node: node if node.non_negative else None,
    "square": lambda node: node.inputs[0] ** 2 if node.operation in ("abs", "neg") else None,
}


def _operator(operation: str, flipped: bool = False) -> Callable[[Node, Any], Any]:
    def method(node: Node, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return apply(operation, other, node) if flipped else apply(operation, node, other)

    return method


for _name, _operation in {"truediv": "div"}.items() | {
    (name, name) for name in ("add", "sub", "mul", "pow", "and", "or")
}:
    setattr(Node, f"__{_name}__", _operator(_operation))
    setattr(Node, f"__r{_name}__", _operator(_operation, flipped=True))
for _name, _mirror in (("lt", "gt"), ("le", "ge")):
    setattr(Node, f"__{_name}__", _operator(_name))
    setattr(Node, f"__{_mirror}__", _operator(_name, flipped=True))
for _name in ("neg", "abs"):
    setattr(Node, f"__{_name}__", lambda node, operation=_name: apply(operation, node))
