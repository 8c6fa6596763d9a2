"""Simple poles of the drift. Near one, its denominator g moves as c / g dt + sqrt(a) dW."""

from collections.abc import Iterator
from typing import Any

from jaxsde.symbolic.algebra import Factoring, Simplifier
from jaxsde.symbolic.arrays import as_array, combine, matmul
from jaxsde.symbolic.graph import (
    Node,
    Scalar,
    Substitution,
    ancestors,
    apply,
    is_node,
    is_zero,
    mask_of,
)
from jaxsde.walk.gradients.ties import solved
from jaxsde.walk.structure.model import Model


def find_poles(model: Model) -> Iterator[tuple[Scalar, Scalar]]:
    """For each that can be proved: whether it lies ahead of the position, and its c / a."""
    denominators = _denominators(model)
    for g in filter(_is_polynomial, denominators):
        read = [i for i, y in enumerate(model.position) if g.mask & y.mask]
        if g.mask & ~model.space or any(model.position[i].non_negative for i in read):
            continue  # it moves, or it may lie outside a chart
        normal = as_array([model.calculus.partial(g, model.position[i]) for i in read])
        drift = matmul(normal, model.drift[read])
        variance = matmul(normal, matmul(model.covariance[read][:, read], normal))
        distance = model.graph.variable(non_negative=True)
        for side in (1.0, -1.0):
            if root := solved(g, side * distance):
                if not any(_hides_a_pole(other, root, distance) for other in denominators):
                    yield side * g > 0, _ratio(side * drift, variance, root, distance)
            elif not any(other is not g and other.mask & g.mask for other in denominators):
                # The state is then not moved onto the pole, so only a constant proves anything.
                ratio = _ratio(side * drift, variance, (g, side * distance), distance)
                if not mask_of(ratio) & model.space:
                    yield (side * g > 0) & _has_a_root(model, g), ratio


def _ratio(drift: Scalar, variance: Scalar, move: tuple[Node, Scalar], distance: Node) -> Scalar:
    """Zero unless the pole is simple."""
    near, there = Substitution([move]), Substitution([(distance, 0.0)])
    power, rest = Factoring(distance)(Simplifier()(near(drift)))
    return Simplifier()(apply("div", there(rest), there(near(variance)))) if power == -1 else 0.0


def _hides_a_pole(denominator: Node, move: tuple[Node, Scalar], distance: Node) -> bool:
    """Whether it vanishes at the same place, with no factor of the distance that algebra finds."""
    rest = Factoring(distance)(Simplifier()(Substitution([move])(denominator)))[1]
    return is_zero(Simplifier()(Substitution([(distance, 0.0)])(rest)))


def _denominators(model: Model) -> list[Scalar]:
    """The model is simplified, so each factor of one has its own negative power."""
    found = []
    for node in ancestors(model.drift):
        is_negative = node.operation == "pow" and not is_node(node.inputs[1]) and node.inputs[1] < 0
        if is_negative or node.operation == "div":
            found.append(node.inputs[node.operation == "div"])
    return [g for g in dict.fromkeys(found) if mask_of(g) & model.space]


def _is_polynomial(g: Scalar) -> bool:
    operations = {node.operation for node in ancestors([g]) if node.mask and node.inputs}
    return operations <= {"add", "sub", "neg", "mul", "square"}


def _has_a_root(model: Model, g: Scalar) -> Scalar:
    """Whether it is a quadratic with two roots, along some coordinate."""
    tests: list[Any] = []
    for y in model.position:
        slope = model.calculus.partial(g, y)
        if not mask_of(bend := model.calculus.partial(slope, y)) & y.mask:
            tests.append(slope * slope > 2 * g * bend)
    return combine("or", tests, False)
