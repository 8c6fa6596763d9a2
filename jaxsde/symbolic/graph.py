"""Scalar expressions as a shared graph. Constants stay Python numbers, so zeros fold away."""

import functools
from collections.abc import Callable, Container, Iterable
from typing import Any, cast

import numpy as np
import scipy.special

from jaxsde.symbolic import memory

Scalar = Any  # a Node, a float or a bool

MAX_NODES = 3_000_000
TOO_LARGE = (
    f"The model and its bounds need more than {MAX_NODES:,} scalar operations, which is the limit. "
    "Use fewer dimensions, sparser coefficients or a smaller network."
)

NUMPY_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "rem": np.fmod,  # only of step functions, for which it must be exact
    "neg": np.negative,
    "square": np.square,
    "pow": np.power,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "shift": lambda x: x,
    "logistic": scipy.special.expit,
    "softplus": lambda x: np.logaddexp(x, 0.0),
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "erf_inv": scipy.special.erfinv,
    **memory.operations(np),
    **{
        name: getattr(np, name)
        for name in (
            *("sqrt", "cbrt", "exp", "expm1", "log", "log1p", "sign", "floor", "atan2"),
            *("sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
}
LOGICAL = frozenset(("lt", "le", "eq", "and", "or", "not"))
STEPS = frozenset(("lt", "le", "eq", "floor", "sign", "search_left", "search_right"))
FLAT = LOGICAL | STEPS | {"lookup", "rem"}  # constant between their jumps
_COMMUTATIVE = frozenset(("add", "mul", "max", "min", "eq", "and", "or"))
_NEVER_NEGATIVE = {"square", "abs", "sqrt", "exp", "cosh", "logistic", "softplus", "erfc"}


class Composite(str):
    """An operation that is computed by a formula in simpler ones, but bounded as a whole."""

    def expand(self, *inputs: Scalar) -> Scalar:
        raise NotImplementedError


class Node:
    """One operation. Equal expressions are the same object, so common terms are shared."""

    __slots__ = ("graph", "inputs", "mask", "non_negative", "operation", "serial", "sloped")

    def __init__(
        self, graph: "Graph", operation: str, inputs: tuple[Any, ...], mask: int, non_negative: bool
    ) -> None:
        self.graph = graph
        self.operation = operation
        self.inputs = inputs
        self.mask = mask  # one bit per variable that it depends on; 0 for parameters alone
        self.sloped = mask  # the same, without those in which it is a step function
        self.non_negative = non_negative
        self.serial = graph.size = graph.size + 1  # a node is younger than its inputs
        if self.serial > MAX_NODES:
            raise ValueError(TOO_LARGE)

    @property
    def is_logical(self) -> bool:
        return self.operation in LOGICAL

    def __bool__(self) -> bool:
        raise TypeError("A symbolic value has no truth value; use select.")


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


class Graph:
    """The table of every node made from one set of variables."""

    def __init__(self) -> None:
        self.table: dict[tuple[Any, ...], Node] = {}
        self.size = 0
        self._bit = 1

    def variable(self, non_negative: bool = False) -> Scalar:
        """A value that varies: between lanes, or over a box."""
        self._bit *= 2
        return Node(self, "variable", (), self._bit, non_negative)

    def parameter(self) -> Scalar:
        """A value that is unknown now, but fixed for a whole run."""
        return Node(self, "parameter", (), 0, False)

    def variables(self, size: int) -> np.ndarray:
        return np.array([self.variable() for _ in range(size)], dtype=object)


def is_node(value: Any) -> bool:
    return type(value) is Node


def is_zero(value: Scalar) -> bool:
    return type(value) is not Node and value == 0


def mask_of(value: Scalar) -> int:
    return value.mask if type(value) is Node else 0


def joint_mask(values: Iterable[Scalar]) -> int:
    mask = 0
    for value in values:
        mask |= mask_of(value)
    return mask


def non_negative(value: Scalar) -> bool:
    """Whether the value is known to be at least zero wherever it is defined."""
    return value.non_negative if type(value) is Node else bool(value >= 0)


def is_operation(value: Scalar, *operations: str) -> bool:
    return type(value) is Node and value.operation in operations


def apply(operation: str, *inputs: Scalar) -> Scalar:
    """The node for an operation, or something simpler with the same value."""
    nodes = [value for value in inputs if type(value) is Node]
    if type(operation) is not str and not joint_mask(nodes):
        return cast(Composite, operation).expand(*inputs)
    if not nodes:
        with np.errstate(all="ignore"):
            result = NUMPY_OPERATIONS[operation](*inputs)
        return bool(result) if result.__class__ is np.bool_ else np.asarray(result).item()
    if len(nodes) < len(inputs):
        kind = bool if operation in ("and", "or") else float
        inputs = tuple(value if type(value) is Node else kind(value) for value in inputs)
    if operation in _COMMUTATIVE:
        left, right = inputs
        if type(left) is not Node or (type(right) is Node and right.serial < left.serial):
            inputs = (right, left)
    fold = _FOLDS.get(operation)
    if fold is not None and (simpler := fold(*inputs)) is not None:
        return simpler
    graph, key = nodes[0].graph, (operation, *inputs)
    node = graph.table.get(key)
    if node is None:
        sign = _stays_non_negative(operation, inputs)
        node = graph.table[key] = Node(graph, operation, inputs, joint_mask(nodes), sign)
        node.sloped = 0
        for source in () if operation in FLAT else nodes:
            node.sloped |= source.sloped
    return node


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


def ancestors(values: Iterable[Scalar], known: Container[Node] = ()) -> list[Node]:
    """Every node needed for `values`, inputs first, without looking behind `known` ones."""
    found: set[Node] = set()
    stack = list(values)
    while stack:
        value = stack.pop()
        if type(value) is Node and value not in found and value not in known:
            found.add(value)
            stack.extend(value.inputs)
    return sorted(found, key=lambda node: node.serial)


def in_simple_terms(
    values: Iterable[Scalar], known: Container[Node] = ()
) -> tuple[list[Scalar], list[Node]]:
    """The values with every `Composite` written out, and their `ancestors` then."""
    values = list(values)
    nodes = ancestors(values, known)
    new: dict[Node, Scalar] = {}
    for node in nodes:
        is_composite = type(node.operation) is not str
        if is_composite or (new and any(x in new for x in node.inputs)):
            make = (
                cast(Any, node.operation).expand
                if is_composite
                else functools.partial(apply, node.operation)
            )
            new[node] = make(*(new.get(x, x) for x in node.inputs))
    if not new:
        return values, nodes
    values = [new.get(value, value) for value in values]
    return values, ancestors(values, known)


class Pass:
    """Computes something for each node from its inputs' results, once, without recursion."""

    def __init__(self) -> None:
        self.results: dict[Node, Any] = {}

    def __call__(self, value: Scalar) -> Any:
        if not self.enters(value):
            return self.leaf(value)
        stack = [value]
        while stack:
            node = stack[-1]
            if node in self.results:
                stack.pop()
                continue
            waiting = [x for x in node.inputs if self.enters(x) and x not in self.results]
            if waiting:
                stack.extend(reversed(waiting))
            else:
                self.results[stack.pop()] = self.visit(node, *map(self._known, node.inputs))
        return self.results[value]

    def _known(self, value: Scalar) -> Any:
        return self.results[value] if self.enters(value) else self.leaf(value)

    def enters(self, value: Scalar) -> bool:
        """Whether the pass looks inside this value."""
        return mask_of(value) != 0

    def leaf(self, value: Scalar) -> Any:
        """The result for a value that the pass does not enter."""
        return value

    def visit(self, node: Node, *inputs: Any) -> Any:
        raise NotImplementedError


class Substitution(Pass):
    """Rebuilds expressions with some varying nodes replaced."""

    def __init__(self, replacements: Iterable[tuple[Node, Scalar]]) -> None:
        self.results = dict(replacements)

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        return apply(node.operation, *inputs) if inputs else node
