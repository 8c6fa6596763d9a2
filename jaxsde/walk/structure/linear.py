"""Prove by algebra that, in the walk's coordinates, the drift is affine and the noise constant.

A zero second derivative would not do: `where(x > 0, x, 2 * x)` has one.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsde.symbolic.arrays import log, zeros
from jaxsde.symbolic.graph import Node, Scalar, ancestors, is_node, mask_of
from jaxsde.walk.structure.expansion import ONE, Expansion, Terms, added, scaled
from jaxsde.walk.structure.model import Model

_ALWAYS_DEFINED = frozenset(("variable", "add", "sub", "mul", "neg", "square", "abs", "select"))
_POSITIVE = frozenset(("exp", "logistic"))
_KEEP_ONE_SIGN = frozenset(("mul", "div", "neg", "square", "abs", "sqrt", "pow", "select"))


class System(NamedTuple):
    """dx = (A x + b) dt + B dW. If A and B are both diagonal, they may be given as vectors."""

    matrix: Any  # A
    offset: Any  # b
    noise: Any  # B


def find_system(model: Model) -> System | None:
    """Its entries may hold parameters and per-draw constants, and may depend on time."""
    coordinates, size = model.coordinates, len(model.position)
    if not all(coordinates.is_onto):
        return None
    expand = _ThroughLogarithms(lambda node: bool(node.mask & model.space))
    system = System(zeros((size, size)), zeros(size), zeros(coordinates.flat.noise.shape))
    for index, value in np.ndenumerate(coordinates.flat.noise):
        terms = expand(value)
        if terms.keys() - {ONE}:
            return None
        system.noise[index] = terms.get(ONE, 0.0)
    columns = {frozenset([(y, 1)]): j for j, y in enumerate(model.position)}
    for i, value in enumerate(coordinates.flat.drift):
        for monomial, coefficient in expand(value).items():
            if monomial == ONE:
                system.offset[i] = coefficient
            elif monomial in columns:
                system.matrix[i, columns[monomial]] = coefficient
            else:
                return None
    original = coordinates.original
    if not _is_defined_throughout([*original.drift, *original.noise.flat], model.space):
        return None
    return system._replace(noise=system.noise[:, (system.noise != 0).any(0)])


def varies_in_time(system: System, time: Node) -> bool:
    """Whether some entry is not a step function of time."""
    return any(is_node(x) and x.sloped & time.mask for part in system for x in part.flat)


def without_noise(system: System) -> np.ndarray:
    """The coordinates that noise reaches neither directly nor through the drift."""
    reads, reached = system.matrix != 0, (system.noise != 0).any(1)
    while (more := reads[:, reached].any(1) & ~reached).any():
        reached |= more
    return np.flatnonzero(~reached)


class _ThroughLogarithms(Expansion):
    """Knows that log(c exp(y)) is log(c) + y, as a model that reverts in its logarithm needs."""

    def visit(self, node: Node, *inputs: Terms) -> Terms:
        if node.operation in ("log", "abs") and len(inputs[0]) == 1:
            ((monomial, scale),) = inputs[0].items()
            if all(atom.operation == "exp" for atom, _ in monomial):
                if node.operation == "abs":
                    return {monomial: abs(scale)}
                terms = self.leaf(log(scale))
                for atom, exponent in sorted(monomial, key=lambda pair: pair[0].serial):
                    terms = added(terms, scaled(self(atom.inputs[0]), float(exponent)))
                return terms
        return super().visit(node, *inputs)


def _is_defined_throughout(values: list[Scalar], space: int) -> bool:
    """Whether being defined at one position means being defined at all. Algebra forgets this:
    x^2 / x and log(x) + x - log(x) are both x."""
    one_signed: set[Node] = set()
    expand = Expansion(lambda node: bool(node.mask & space))

    def has_one_sign(value: Scalar) -> bool:
        return not mask_of(value) & space or value in one_signed

    def cancels_to_one_sign(node: Node) -> bool:
        terms = expand(node) if node.operation in ("add", "sub") else {}
        return len(terms) == 1 and all(has_one_sign(atom) for atom, _ in next(iter(terms)))

    for node in ancestors(values):
        if not node.mask & space:
            continue
        operation, is_steady = node.operation, all(map(has_one_sign, node.inputs))
        if operation == "pow" and is_node(node.inputs[1]) and node.inputs[1].mask & space:
            return False
        is_kept = operation in _KEEP_ONE_SIGN and is_steady
        if operation in _POSITIVE or is_kept or cancels_to_one_sign(node):
            one_signed.add(node)
        elif operation in ("div", "log"):
            if not has_one_sign(node.inputs[-1]):
                return False
        elif operation not in _ALWAYS_DEFINED:
            return False
    return True
