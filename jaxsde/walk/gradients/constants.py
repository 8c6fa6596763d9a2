"""Derivatives in the moving numbers, of what depends on parameters alone."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.arguments import is_traced
from jaxsde.symbolic import fitting
from jaxsde.symbolic.arrays import negation, total, where
from jaxsde.symbolic.calculus import Derivative
from jaxsde.symbolic.graph import FLAT, Node, Pass, Scalar, apply, is_node, is_zero
from jaxsde.symbolic.memory import guided
from jaxsde.symbolic.opaque import flatten
from jaxsde.symbolic.tables import derived, lookup, table_of

Tangent = dict[int, Scalar]  # by moving number; the entries that are missing are zero

MOVING_KNOTS = (
    "jaxsde has no gradient in the knots of a spline or of jnp.interp, only in their values. Keep "
    "the knots in an array of their own, and do not differentiate in it."
)


class Edge(NamedTuple):
    """How a node changes with one of its inputs."""

    source: Scalar
    slope: Scalar
    condition: Scalar = True  # where it fails the input is unused, and may be NaN


class _Rules(Derivative):
    """The rule for each operation, with no variable of its own."""

    def __init__(self) -> None:
        pass


def edges(node: Any) -> list[Edge]:
    operation, inputs = node.operation, node.inputs
    if not inputs or operation in FLAT or operation == "shift":
        return []
    first, last = inputs[0], inputs[-1]
    match operation:
        case "select":
            return [Edge(inputs[1], 1.0, first), Edge(last, 1.0, negation(first))]
        case "max" | "min":
            below, above = (last, first) if operation == "max" else (first, last)
            return [Edge(below, 1.0, first < last), Edge(above, 1.0, negation(first < last))]
        case "sqrt":
            return [Edge(first, 0.5 / node)]
        case "div":
            reciprocal = apply("div", 1.0, last)
            return [Edge(first, reciprocal), Edge(last, -(node * reciprocal))]
        case "pow":
            return [Edge(first, last * first ** (last - 1)), Edge(last, node * apply("log", first))]
    units = np.eye(len(inputs)).tolist()
    return [Edge(x, _Rules().visit(node, *unit)) for x, unit in zip(inputs, units, strict=True)]


def combined(parts: Iterable[tuple[Edge, Tangent]]) -> Tangent:
    """The chain rule."""
    terms: dict[int, list[Scalar]] = {}
    for edge, tangent in parts:
        for number, value in tangent.items():
            terms.setdefault(number, []).append(where(edge.condition, edge.slope * value, 0.0))
    return {number: x for number, values in terms.items() if not is_zero(x := total(values))}


class Constants(Pass):
    """Maps a value that depends on parameters alone to its `Tangent`, and a table to tables."""

    def __init__(self, parameters: Sequence[Node], moving: Sequence[int]) -> None:
        self.results = {parameters[place]: {number: 1.0} for number, place in enumerate(moving)}

    def enters(self, value: Scalar) -> bool:
        return is_node(value)

    def leaf(self, value: Scalar) -> Tangent:
        return {}

    def visit(self, node: Any, *inputs: Tangent) -> Tangent:
        numbers, graph = sorted(set().union(*inputs)), node.graph
        if not numbers:
            return {}

        def column(number: int) -> list[Scalar]:
            return [tangent.get(number, 0.0) for tangent in inputs]

        match node.operation:
            case "table":
                return {k: table_of(graph, column(k)) for k in numbers}
            case "lookup":
                return {k: lookup(table, node.inputs[1]) for k, table in inputs[0].items()}
            case "recipe" if node.inputs[0].function is guided:  # it moves as its knots do
                return inputs[1]
            case "recipe":  # a fit is linear in the values
                recipe, _, *knots = node.inputs
                if recipe.function is not fitting.fit or any(inputs[2:]):
                    raise TypeError(MOVING_KNOTS)
                how = recipe.function, recipe.options, recipe.size
                return {k: derived(*how, table, *knots) for k, table in inputs[1].items()}
            case "call":
                given = _OpaqueTangent(node.inputs[0]), *node.inputs[1:]
                return {k: Node(graph, "call", (*given, *column(k)[1:]), 0, False) for k in numbers}
            case "item":
                place = node.inputs[1]
                return {k: Node(graph, "item", (x, place), 0, False) for k, x in inputs[0].items()}
        return combined((edge, self(edge.source)) for edge in _even_edges(node))


def _even_edges(node: Any) -> list[Edge]:
    """At a tie, the mean of both sides. Library functions such as logaddexp rely on that."""
    first, last = node.inputs[0], node.inputs[-1]
    if node.operation == "abs":
        return [Edge(first, apply("sign", first))]
    if node.operation not in ("max", "min"):
        return edges(node)
    share = where(apply("eq", first, last), 0.5, 1.0)
    below, above = (last, first) if node.operation == "max" else (first, last)
    return [Edge(below, share, first <= last), Edge(above, share, last <= first)]


@dataclasses.dataclass(eq=False)
class _OpaqueTangent:
    """JAX's derivative of an opaque call. It is given the call's inputs, then their tangents."""

    call: Any

    def __call__(self, *numbers: Any) -> Any:
        def tangent() -> jax.Array:
            point, direction = jnp.split(jnp.asarray(flatten(numbers)), 2)
            return jax.jvp(lambda values: self.call(values), (point,), (direction,))[1]

        if is_traced(numbers):
            return tangent()
        with jax.core.eval_context():
            return np.asarray(tangent())
