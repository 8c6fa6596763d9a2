"""The chain rule through one step, forwards or backwards on the scalar graph."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxsde.symbolic.arrays import combine, every, negation, total, where
from jaxsde.symbolic.graph import Node, Scalar, ancestors, apply, is_node, is_operation, mask_of
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.symbolic.tables import lookup
from jaxsde.walk.gradients.constants import MOVING_KNOTS, Constants, Edge, Tangent, combined, edges

Conditions = frozenset[Node]  # all hold where a value is used


class Chain:
    """Tangents of expressions, given those of some variables. `held` nodes have none."""

    def __init__(
        self, constants: Constants, given: Mapping[Node, Tangent], held: Iterable[Scalar] = ()
    ) -> None:
        self.constants = constants
        self.given: dict[Node, Tangent] = {node: {} for node in held if mask_of(node)}
        self.given.update(given)

    def __contains__(self, node: Any) -> bool:
        """Whether its tangent is known without looking inside it."""
        return not node.mask or node.is_logical or not node.inputs or node in self.given

    def __call__(self, outputs: Sequence[Scalar], count: int = 0) -> list[Tangent]:
        """With more moving numbers (`count`) than outputs, a sweep back from each is shorter."""
        outputs = self._with_plain_powers(list(outputs))
        steps = self._steps(outputs)
        if count > len(outputs):
            return [self._backwards(steps, output) for output in outputs]
        found: dict[Node, Tangent] = {}

        def tangent(value: Scalar) -> Tangent:
            return found[value] if value in steps else self._known(value)

        for node, links in steps.items():
            parts = [(edge, tangent(edge.source)) for edge in links]
            found[node] = combined([*parts, (Edge(node, 1.0), self._of_tables(node))])
        return list(map(tangent, outputs))

    def _known(self, value: Scalar) -> Tangent:
        return self.given.get(value, {}) if mask_of(value) else self.constants(value)

    def _of_tables(self, node: Any) -> Tangent:
        """What a node gains because the table that it reads moves."""
        operation = node.operation
        if operation == "lookup":
            table, index = node.inputs
            return {k: lookup(x, index) for k, x in self.constants(table).items()}
        if not isinstance(operation, Piecewise):
            return {}
        if any(map(self.constants, operation.knots)):
            raise TypeError(MOVING_KNOTS)
        degree, knots, orders = operation.degree, operation.knots, operation.orders
        tables = self.constants(operation.values).items()
        return {k: apply(Piecewise(degree, x, knots, orders), *node.inputs) for k, x in tables}

    def _steps(self, outputs: list[Scalar]) -> dict[Node, list[Edge]]:
        """The nodes that move, inputs first, each with its edges from inputs that move."""
        steps: dict[Node, list[Edge]] = {}

        def moves(value: Scalar) -> bool:
            return value in steps or bool(self._known(value))

        for node in ancestors(outputs, self):
            links = (
                [x for x in edges(node) if moves(x.source)] if any(map(moves, node.inputs)) else []
            )
            if links or self._of_tables(node):
                steps[node] = links
        return steps

    def _backwards(self, steps: dict[Node, list[Edge]], output: Scalar) -> Tangent:
        """An unused branch may be NaN, so each adjoint carries the conditions of its use."""
        uses: dict[Scalar, dict[Conditions, list[Scalar]]] = {output: {frozenset(): [1.0]}}
        ends: dict[Conditions, list[tuple[Edge, Tangent]]] = {}
        for node, links in reversed(steps.items()):
            if node in uses:
                conditions, adjoint = _merged(uses.pop(node))
                ends.setdefault(conditions, []).append((Edge(node, adjoint), self._of_tables(node)))
                for source, slope, condition in links:
                    more = conditions | {condition} if is_node(condition) else conditions
                    uses.setdefault(source, {}).setdefault(more, []).append(adjoint * slope)
        for source, parts in uses.items():
            conditions, adjoint = _merged(parts)
            ends.setdefault(conditions, []).append((Edge(source, adjoint), self._known(source)))
        return combined((Edge(output, 1.0, _all(x)), combined(parts)) for x, parts in ends.items())

    def _with_plain_powers(self, outputs: list[Scalar]) -> list[Scalar]:
        """The slope of x^p is written p x^0 at p = 0. Its derivative in p needs p x^(p - 1)."""
        nodes = ancestors(outputs, self.given)
        exponents = {node.inputs[1] for node in nodes if node.operation == "pow"}
        new: dict[Node, Scalar] = {}
        for node in nodes:
            inputs = [new.get(x, x) if is_node(x) else x for x in node.inputs]
            if node in exponents and _is_lowered(node) and self.constants(node):
                new[node] = inputs[2]
            elif any(x is not y for x, y in zip(inputs, node.inputs, strict=True)):
                new[node] = apply(node.operation, *inputs)
        return [new.get(value, value) for value in outputs]


def _is_lowered(node: Node) -> bool:
    """Whether it is where(p == 0, 0, p - 1), for a p that depends on parameters alone."""
    if node.mask or node.operation != "select" or not is_operation(node.inputs[2], "sub"):
        return False
    power = node.inputs[2].inputs[0]
    return node.inputs == (apply("eq", power, 0.0), 0.0, power - 1)


def _all(conditions: Conditions) -> Scalar:
    return every(sorted(conditions, key=lambda node: node.serial))


def _merged(parts: dict[Conditions, list[Scalar]]) -> tuple[Conditions, Scalar]:
    """Where a node is used at all, and its adjoint there."""
    common = frozenset.intersection(*parts)
    own = {_all(conditions - common): total(values) for conditions, values in parts.items()}
    adjoint = total([where(condition, value, 0.0) for condition, value in own.items()])
    if any(condition is True or negation(condition) in own for condition in own):
        return common, adjoint
    return common | {combine("or", own, False)}, adjoint
