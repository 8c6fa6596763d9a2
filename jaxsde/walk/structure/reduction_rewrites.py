"""Rewrites that turn a cancellation, or a zero in args, into structure that later steps can see."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsde.symbolic.arrays import as_array, total
from jaxsde.symbolic.graph import (
    Node,
    Scalar,
    Substitution,
    ancestors,
    apply,
    is_node,
    joint_mask,
    mask_of,
)
from jaxsde.walk.structure.equation import Facts, substitute
from jaxsde.walk.structure.expansion import Expansion, built
from jaxsde.walk.structure.relations import ask, cancels


class Collapse(Substitution):
    """Substitutes for variables, and lets S + I + (N - S - I) become N.

    Only sums of variables are rewritten, so every expression keeps its domain.
    """

    def __init__(self, variables: np.ndarray, values: np.ndarray) -> None:
        moved = [pair for pair in zip(variables, values, strict=True) if pair[0] is not pair[1]]
        super().__init__(moved)
        self._moved = joint_mask(variable for variable, _ in moved)
        self._sums = {variable for variable, _ in moved}
        self._expand = Expansion(lambda node: bool(node.mask))

    def enters(self, value: Scalar) -> bool:
        return bool(mask_of(value) & self._moved)

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        result = super().visit(node, *inputs)
        if node.operation not in ("add", "sub") or not _is_linear(node, self._sums):
            return result
        shorter = built(self._expand(result))
        return shorter if mask_of(shorter) != mask_of(result) else result

    def each(self, values: np.ndarray) -> np.ndarray:
        return as_array(substitute(self, values)) if self._moved else values


def _is_linear(value: Scalar, known: set[Node]) -> bool:
    """Whether it only adds constant multiples of variables. `known` remembers those that do."""
    varying = [node for node in ancestors([value], known) if node.mask]
    for node in varying:
        scales = node.operation in ("mul", "div") and not mask_of(node.inputs[1])
        scales |= node.operation == "mul" and not mask_of(node.inputs[0])
        if not scales and node.operation not in ("variable", "add", "sub", "neg"):
            return False
    known.update(varying)
    return True


class _Pruning(Substitution):
    def __init__(self, zero: set[Node]) -> None:
        super().__init__([])
        self._zero = zero

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        if node.operation == "mul" and not self._zero.isdisjoint(inputs):
            return 0.0
        return apply(node.operation, *inputs) if inputs else node

    def entry(self, value: Scalar) -> Scalar:
        return 0.0 if value in self._zero else self(value)


def without_zero_factors(facts: Facts, *arrays: np.ndarray) -> list[np.ndarray]:
    """Drop the terms that a zero in args switches off, as in a matrix of reactions."""
    entries = [value for array in arrays for value in array.flat]
    products = [node for node in ancestors(entries) if node.mask and node.operation == "mul"]
    factors = dict.fromkeys([*entries, *(value for node in products for value in node.inputs)])
    fixed = [value for value in factors if is_node(value) and not value.mask]
    zero = [value for value, number in zip(fixed, facts.guess(fixed), strict=True) if number == 0]
    if not zero or not ask(facts, lambda numbers: not numbers.any(), zero):
        return list(arrays)
    prune = np.frompyfunc(_Pruning(set(zero)).entry, 1, 1)
    return [prune(array) for array in arrays]


def combined(parts: Sequence[tuple[Scalar, Scalar]], expand: Expansion, facts: Facts) -> Scalar:
    """The sum of weights times values, without the terms that cancel in it."""
    expansions = [expand(value) for _, value in parts]
    monomials = list(dict.fromkeys(monomial for terms in expansions for monomial in terms))
    table: Any = as_array(
        [
            [terms.get(monomial, 0.0) * weight for monomial in monomials]
            for (weight, _), terms in zip(parts, expansions, strict=True)
        ]
    )
    gone = cancels(facts.guess(table.flat).reshape(table.shape))
    if gone.any() and ask(facts, lambda terms: cancels(terms).all(), table[:, gone]):
        return built({monomials[j]: total(table[:, j]) for j in np.flatnonzero(~gone)})
    return total([value * weight for weight, value in parts])
