"""The nodes of a graph of scalar operations. `folding` makes them, and gives them operators."""

import contextlib
import gc
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxsde.symbolic.operations import LOGICAL

Scalar = Any  # a Node, a float or a bool

MAX_NODES = 3_000_000
TOO_LARGE = (
    f"The model and its bounds need more than {MAX_NODES:,} scalar operations, which is the limit. "
    "Use fewer dimensions, sparser coefficients or a smaller network. Only the walk keeps a "
    "network's layers whole, and not under a gradient (docs/intervals.md)."
)


class Composite(str):
    """An operation that is computed by a formula in simpler ones, but bounded as a whole."""

    def expand(self, *inputs: Scalar) -> Scalar:
        raise NotImplementedError


class Across(str):
    """An operation whose result has another width than its inputs. `wide` has them."""

    def make(self, *inputs: Scalar) -> Scalar:
        """Its node, or something simpler."""
        raise NotImplementedError

    def compute(self, *values: Any) -> Any:
        """Its value, with the entries of wide values on the last axis."""
        raise NotImplementedError


class Node:
    """One operation. Equal expressions are the same object, so common terms are shared."""

    __slots__ = (
        "graph",
        "inputs",
        "mask",
        "non_negative",
        "operation",
        "serial",
        "sloped",
        "width",
    )

    def __init__(
        self, graph: "Graph", operation: str, inputs: tuple[Any, ...], mask: int, non_negative: bool
    ) -> None:
        self.graph = graph
        self.operation = operation
        self.inputs = inputs
        self.mask = mask  # one bit per variable that it depends on; 0 for parameters alone
        self.sloped = mask  # the same, without those in which it is a step function
        self.non_negative = non_negative
        self.width = 0  # the number of entries of a wide value; 0 for a scalar
        self.serial = graph.size = graph.size + 1  # a node is younger than its inputs
        if self.serial > MAX_NODES:
            raise ValueError(TOO_LARGE)

    @property
    def is_logical(self) -> bool:
        return self.operation in LOGICAL

    def __bool__(self) -> bool:
        raise TypeError("A symbolic value has no truth value; use select.")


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


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Pause the cyclic garbage collector, which would search a growing graph again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def is_node(value: Any) -> bool:
    return type(value) is Node


def is_zero(value: Scalar) -> bool:
    return type(value) is not Node and value == 0


def mask_of(value: Scalar) -> int:
    return value.mask if type(value) is Node else 0


def width_of(value: Scalar) -> int:
    return value.width if type(value) is Node else 0


def joint_mask(values: Iterable[Scalar]) -> int:
    mask = 0
    for value in values:
        if type(value) is Node:
            mask |= value.mask
    return mask


def non_negative(value: Scalar) -> bool:
    """Whether the value is known to be at least zero wherever it is defined."""
    return value.non_negative if type(value) is Node else bool(value >= 0)


def is_operation(value: Scalar, *operations: str) -> bool:
    return type(value) is Node and value.operation in operations
