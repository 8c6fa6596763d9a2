"""Scalar expressions as a shared graph, and the ways to walk it. Import its parts from here."""

import functools
import operator
from collections.abc import Container, Iterable
from typing import Any, cast

from jaxsde.symbolic.folding import apply
from jaxsde.symbolic.nodes import (
    MAX_NODES,
    TOO_LARGE,
    Across,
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
    width_of,
)
from jaxsde.symbolic.operations import FLAT, LOGICAL, NUMPY_OPERATIONS, STEPS

__all__ = [
    "FLAT",
    "LOGICAL",
    "MAX_NODES",
    "NUMPY_OPERATIONS",
    "STEPS",
    "TOO_LARGE",
    "Across",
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
    "width_of",
]

_SERIAL = operator.attrgetter("serial")


def ancestors(values: Iterable[Scalar], known: Container[Node] = ()) -> list[Node]:
    """Every node needed for `values`, inputs first, without looking behind `known` ones."""
    found: set[Node] = set()
    stack = list(values)
    while stack:
        value = stack.pop()
        if type(value) is Node and value not in found and value not in known:
            found.add(value)
            stack.extend(value.inputs)
    return sorted(found, key=_SERIAL)


def in_simple_terms(
    values: Iterable[Scalar], known: Container[Node] = ()
) -> tuple[list[Scalar], list[Node]]:
    """The values with every `Composite` written out, and their `ancestors` then."""
    values = list(values)
    nodes = ancestors(values, known)
    new: dict[Node, Scalar] = {}
    for node in nodes:
        is_composite = isinstance(node.operation, Composite)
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
        enters, results = self.enters, self.results
        if not enters(value):
            return self.leaf(value)
        stack: list[Any] = [(value, None)]  # each with the inputs to enter, once they are known
        while stack:
            node, entered = stack.pop()
            if node in results:
                continue
            if entered is None:
                entered = [(x, enters(x)) for x in node.inputs]
                waiting = [(x, None) for x, is_in in entered if is_in and x not in results]
                if waiting:
                    stack += [(node, entered), *reversed(waiting)]
                    continue
            inputs = [results[x] if is_in else self.leaf(x) for x, is_in in entered]
            results[node] = self.visit(node, *inputs)
        return results[value]

    def enters(self, value: Scalar) -> bool:
        """Whether the pass looks inside this value."""
        return type(value) is Node and value.mask != 0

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
