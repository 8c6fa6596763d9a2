"""Prove that a model is made of independent square-root factors, and of coordinates affine in them.

A factor obeys dv = (b - kappa v) dt + xi sqrt(v) dW, and the walk holds it as y = sqrt(v). Every
other coordinate has a drift and a covariance that are affine in the factors and free of all else,
and covariance c v with each factor v.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import each, every, is_finite, where
from jaxsde.symbolic.graph import Node, Scalar, Substitution, apply, is_node, is_operation, mask_of
from jaxsde.walk.structure.model import Model
from jaxsde.walk.structure.root_algebra import (
    ONE,
    Expansion,
    Monomial,
    Terms,
    Unproved,
    build,
    power_of,
)

_NO_INFLOW = 2.0**-50  # of xi^2: the rounding that Itô's formula leaves in b
_EVER = 1e300

Read = Callable[[Scalar], Scalar]


class Factor(NamedTuple):
    axis: int
    inflow: Scalar  # b
    kappa: Scalar
    xi_squared: Scalar

    def map(self, read: Read) -> "Factor":
        return Factor(self.axis, *map(read, self[1:]))

    def is_absorbed(self, position: np.ndarray) -> Scalar:
        """At zero with no inflow, where it stays."""
        return (position[self.axis] <= 0) & (self.inflow <= 0)


class Affine(NamedTuple):
    constant: Scalar
    slopes: tuple[Scalar, ...]  # one per factor

    def map(self, read: Read) -> "Affine":
        return Affine(read(self.constant), tuple(map(read, self.slopes)))


class Other(NamedTuple):
    axis: int
    drift: Affine
    variance: Affine
    couplings: tuple[Scalar, ...]  # c, one per factor

    def map(self, read: Read) -> "Other":
        couplings = tuple(map(read, self.couplings))
        return Other(self.axis, self.drift.map(read), self.variance.map(read), couplings)


@dataclasses.dataclass(frozen=True)
class Roots:
    """Coefficients may depend on time and on a draw's constants, but not on the position."""

    factors: tuple[Factor, ...]
    others: tuple[Other, ...]
    noise: np.ndarray  # the model's, multiplied out
    divides: bool  # it has a factor in a denominator
    holds: Scalar  # the conditions on numbers
    always_holds: bool  # for every draw of this call, at all times
    has_strays: bool  # terms of another form, or other charts, that these numbers may not rule out
    steady: tuple[Scalar, ...]  # all of this that depends on time
    description: str

    def map(self, read: Read) -> "Roots":
        """Apply `read` to the coefficients and the conditions."""
        factors = tuple(factor.map(read) for factor in self.factors)
        others = tuple(other.map(read) for other in self.others)
        return dataclasses.replace(self, factors=factors, others=others, holds=read(self.holds))


def find_roots(model: Model, in_boxes: bool = False) -> Roots | None:
    """A leap's box may reach y = 0, so it cannot bound a coordinate that is 1 / y^2."""
    kinds = (1,) if in_boxes else (1, -1)
    axes = [i for i, is_onto in enumerate(model.coordinates.is_onto) if not is_onto]
    if not axes or any(model.coordinates.charts[i].root not in kinds for i in axes):
        return None
    try:
        return _Proof(model, axes).result()
    except Unproved:
        return None


def _is_known(model: Model, condition: Scalar) -> bool | None:
    """The condition's value, if it is the same for every draw of this call and at all times."""
    if not is_node(condition):
        return bool(condition)
    return None if mask_of(condition) else model.stated.facts.holds(condition)


class _Granted(Substitution):
    """Takes the branch that these conditions select."""

    def __init__(self, conditions: list[Scalar]) -> None:
        super().__init__([])
        self.branches = dict.fromkeys(conditions, 1)
        self.branches |= {x.inputs[0]: 2 for x in conditions if is_operation(x, "not")}

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        if node.operation == "select" and node.inputs[0] in self.branches:
            return inputs[self.branches[node.inputs[0]]]
        return super().visit(node, *inputs)


class _Proof:
    def __init__(self, model: Model, axes: list[int]) -> None:
        self.model, self.axes = model, axes
        self.roots = [model.position[i] for i in axes]
        self.expand = Expansion(model.space, self.roots)
        self.coefficients: list[Scalar] = []
        self.strays: list[Scalar] = []
        # Where each draw picks its own chart, the leap serves those that pick the root.
        self.needs = [x for i in axes for x in model.coordinates.charts[i].root_needs]
        self.granted = _Granted(self.needs) if self.needs else lambda value: value

    def result(self) -> Roots:
        model, expand = self.model, self.expand
        # The user's own expressions must be defined wherever the path can go, and not jump at 0.
        original = model.coordinates.original
        for value in map(self.granted, (*original.drift, *original.noise.flat)):
            expand(value)
            expand.require_no_jump(value)
        self.noise = each(self._terms, model.coordinates.flat.noise)
        rest = [i for i in range(model.dimension) if i not in self.axes]
        factors, others = tuple(map(self._factor, self.axes)), tuple(map(self._other, rest))
        for i, j in itertools.combinations(self.axes, 2):
            self._only(self._covariance(i, j))
        for i, j in itertools.combinations(rest, 2):
            self._affine(self._covariance(i, j))

        conditions = [*self.needs, *expand.conditions, *map(is_finite, self.coefficients)]
        if _is_known(model, every([x for x in conditions if not mask_of(x)])) is False:
            raise Unproved
        numbers = dict.fromkeys([*self.coefficients, *expand.tested])
        steady = tuple(x for x in numbers if mask_of(x) & model.time.mask)
        if any(x.sloped & model.time.mask for x in steady):
            raise Unproved
        divides = any(power < 0 for terms in self.noise.flat for key in terms for _, power in key)
        noise = each(build, self.noise)
        holds = every(conditions)
        always = _is_known(model, Box([(model.time, -_EVER, _EVER)])(holds).lower) is True
        strays = not all(_is_known(model, apply("eq", x, 0.0)) for x in self.strays)
        strays, said = strays or bool(self.needs), self._said(rest)
        return Roots(factors, others, noise, divides, holds, always, strays, steady, said)

    def _terms(self, value: Scalar) -> Terms:
        return self.expand(self.granted(value))

    def _factor(self, i: int) -> Factor:
        """By Itô's formula, v = y^2 has the drift 2 y (drift of y) + (variance of y)."""
        y = self.model.position[i]
        (variance,) = self._only(self._covariance(i, i), ONE)
        push, pull = self._only(self._terms(self.model.drift[i]), power_of(y, -1), power_of(y, 1))
        inflow, xi_squared = 2 * push + variance, 4 * variance
        inflow = where(abs(inflow) <= _NO_INFLOW * xi_squared, 0.0, inflow)
        self.expand.require(apply("and", inflow >= 0, xi_squared > 0), ())
        if self.model.coordinates.charts[i].root < 0:  # at v = 0 the coordinate 1 / v explodes
            self.expand.require(2 * inflow >= xi_squared, ())
        return Factor(i, inflow, -2 * pull, xi_squared)

    def _other(self, i: int) -> Other:
        couplings = tuple(
            2 * self._only(self._covariance(i, k), power_of(y, 1))[0]
            for k, y in zip(self.axes, self.roots, strict=True)
        )
        drift = self._affine(self._terms(self.model.drift[i]))
        return Other(i, drift, self._affine(self._covariance(i, i)), couplings)

    def _covariance(self, i: int, j: int) -> Terms:
        return self.expand.dot(self.noise[i], self.noise[j])

    def _affine(self, terms: Terms) -> Affine:
        constant, *slopes = self._only(terms, ONE, *(power_of(y, 2) for y in self.roots))
        return Affine(constant, tuple(slopes))

    def _only(self, terms: Terms, *wanted: Monomial) -> list[Scalar]:
        """The coefficients of these monomials. Those of all others are required to be zero."""
        for monomial, scale in terms.items():
            if monomial not in wanted:
                self.expand.require(apply("eq", scale, 0.0), [scale])
                self.strays.append(scale)
        found = [terms.get(monomial, 0.0) for monomial in wanted]
        self.coefficients += found
        return found

    def _said(self, rest: list[int]) -> str:
        names = self.model.names
        charts = self.model.coordinates.charts
        factors = ", ".join("1 / " * (charts[i].root < 0) + names[i] for i in self.axes)
        others = ", ".join(names[i] for i in rest)
        is_one = len(self.axes) == 1
        kind = "is a square-root factor" if is_one else "are independent square-root factors"
        affine = (
            f"; the drift and covariance of {others} are affine in {'it' if is_one else 'them'}"
        )
        return f"{factors} {kind}{affine if rest else ''}"
