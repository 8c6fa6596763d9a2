"""Scalar expressions as a shared graph, and the ways to walk it. Import its parts from here."""

import functools
from collections.abc import Container, Iterable
from typing import Any, cast

from jaxsde.symbolic.folding import apply
from jaxsde.symbolic.nodes import (
    MAX_NODES,
    TOO_LARGE,
    Composite,
    Graph,
    Node,
    Scalar,
    is_node,
    is_operation,
    is_zero,
    joint_mask,
    mask_of,
    non_negative,
)
from jaxsde.symbolic.operations import FLAT, LOGICAL, NUMPY_OPERATIONS, STEPS

__all__ = [
    "FLAT",
    "LOGICAL",
    "MAX_NODES",
    "NUMPY_OPERATIONS",
    "STEPS",
    "TOO_LARGE",
    "Composite",
    "Graph",
    "Node",
    "Pass",
    "Scalar",
    "Substitution",
    "ancestors",
    "apply",
    "in_simple_terms",
    "is_node",
    "is_operation",
    "is_zero",
    "joint_mask",
    "mask_of",
    "non_negative",
]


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
