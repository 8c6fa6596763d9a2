"""The linear step for coefficients that are analytic in time, by a quadrature right to rounding.

docs/proofs/linear.md bounds the error.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import legendre

from jaxsde.intervals.box import branches_meet
from jaxsde.symbolic.arrays import as_array, every, exp, matmul, maximum, sqrt, total, where
from jaxsde.symbolic.breaks import next_break
from jaxsde.symbolic.graph import Scalar, ancestors, is_operation, is_zero, joint_mask, mask_of
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.linear.discs import Disc, Discs, Settled, Steadied, has_discs
from jaxsde.walk.steps.linear.paths import normals
from jaxsde.walk.structure.levels import Near
from jaxsde.walk.structure.linear import System
from jaxsde.walk.structure.model import Model
from jaxsde.walk.structure.zeros import divided

NODES, REACH = 16, 8.0  # the disc's radius is REACH half-lengths of the leap
RULE_ERROR = 2.0**-120  # of Gauss's rule on [-1, 1], for a function below 1 on the disc
TOLERANCE = 2.0**-56
MOST_CHANGE = 8.0  # a half-length times the rate's radius
_MOST_INTEGRALS = 12  # more would make too long a program; independent blocks are walked apart
# A formula is compiled once for each node, so seven sines take ten times as long to compile as a
# ball does. These are the costs, beside that of a product.
_MOST_COST = 300
_COSTS = {
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "pow", "logistic"), 20),
    **dict.fromkeys(("sin", "cos", "tan", "sinh", "cosh", "tanh"), 80),
}


class Column(NamedTuple):
    """One noise, which is `loadings` times a function of time whose square is `variance`."""

    rate: Scalar
    loadings: np.ndarray
    variance: Scalar


class Integral(NamedTuple):
    value: Scalar
    size: Scalar  # of the same with absolute values
    error: Scalar


def find_varying_leap(model: Model, system: System) -> "VaryingLeap | None":
    """A must be diagonal, and coordinates that share a noise must share its rate and its shape."""
    rates, columns = np.diagonal(system.matrix), []
    if np.count_nonzero(system.matrix != 0) > np.count_nonzero(rates != 0):
        return None
    for column in system.noise.T:
        loadings, shapes = as_array([_apart(entry, model.time) for entry in column]).T
        kinds = set(zip(rates[column != 0], shapes[column != 0], strict=True))
        if len(kinds) > 1:
            return None
        ((rate, shape),) = kinds
        columns.append(Column(rate, loadings, model.calculus.simplify(shape * shape)))
    leap = VaryingLeap(model, rates, system.offset, columns)
    integrals = {*zip(rates, system.offset, strict=True), *((x.rate, x.variance) for x in columns)}
    moving = (x for x in ancestors(leap.coefficients) if x.sloped & model.time.mask)
    cost = sum(_COSTS.get(node.operation, 1) for node in moving)
    if len(integrals) > _MOST_INTEGRALS or cost > _MOST_COST or _has_hidden_kinks(model):
        return None
    return leap if has_discs(leap.coefficients, model.time) else None


def _has_hidden_kinks(model: Model) -> bool:
    """Leaps must close in on a kink whose time cannot be read. A ball passes over it."""
    original, time = model.coordinates.original, model.time
    fixed = joint_mask(model.coordinates.anchors.variables.values())
    return any(
        next_break(node.inputs[:1], time, fixed) is math.inf and branches_meet(node, time.mask)
        for node in ancestors([*original.drift, *original.noise.flat])
        if node.operation == "select" and node.inputs[0].mask & time.mask
    )


def _apart(value: Scalar, time: Scalar) -> tuple[Scalar, Scalar]:
    """A product, as its constant factors and the rest."""
    if not mask_of(value) & time.mask:
        return value, 1.0
    if is_operation(value, "neg"):
        constant, rest = _apart(value.inputs[0], time)
        return -constant, rest
    if is_operation(value, "mul"):
        (first, left), (second, right) = (_apart(x, time) for x in value.inputs)
        return first * second, left * right
    return 1.0, value


class VaryingLeap:
    description = "Gaussian steps, with integrals over time that are proved right to rounding"
    is_always_taken = True

    def __init__(
        self, model: Model, rates: np.ndarray, offsets: np.ndarray, columns: list[Column]
    ) -> None:
        self.model, self.rates, self.offsets, self.columns = model, rates, offsets, columns
        self.coefficients = [*rates, *offsets, *(column.variance for column in columns)]
        # Squaring a noise may hide that it is undefined. Any position shows that.
        original = model.coordinates.original
        written = as_array([*original.drift, *original.noise.flat])
        written = model.at(model.time, model.coordinates.start, written)
        self.steady: Sequence[Scalar] = [
            x for x in dict.fromkeys([*self.coefficients, *written]) if mask_of(x) & model.time.mask
        ]

    def duration(self, here: Here, available: Scalar, forced: Scalar = False) -> Scalar:
        return available

    def box(self, here: Here, duration: Scalar) -> None:
        return None

    def given(self, here: Here, duration: Scalar) -> list[Scalar]:
        return []

    @property
    def drawn(self) -> int:
        return len(self.columns)

    def draw(self, keys: Any, given: list[jax.Array], active: jax.Array) -> list[jax.Array]:
        return list(normals(keys, 0, self.drawn))

    def target(self, here: Here, duration: Scalar, drawn: np.ndarray) -> np.ndarray:
        rule = _Rule(self.model, here, duration)
        pairs = zip(self.rates, self.offsets, here.position, strict=True)
        result = as_array([rule.flow(a) * y + rule.integral(a, b, 1).value for a, b, y in pairs])
        for (rate, loadings, variance), z in zip(self.columns, drawn, strict=True):
            spread = sqrt(maximum(rule.integral(rate, variance, 2).value, 0.0))
            result = result + loadings * (spread * z)
        return result

    def is_accurate(self, here: Here, duration: Scalar) -> Scalar:
        """Each error must be rounding beside its own integral, or beside the coordinate."""
        rule = _Rule(self.model, here, duration)
        holds = [rule.is_settled(value) for value in self.coefficients]
        spreads = [rule.integral(x.rate, x.variance, 2) for x in self.columns]
        for i, (rate, offset) in enumerate(zip(self.rates, self.offsets, strict=True)):
            shares = [column.loadings[i] ** 2 for column in self.columns]
            variance, error = (
                total([share * getattr(x, part) for share, x in zip(shares, spreads, strict=True)])
                for part in ("size", "error")
            )
            mean = rule.integral(rate, offset, 1)
            size = abs(rule.flow(rate) * here.position[i]) + mean.size
            holds += [
                rule.half * rule.disc(rate).radius <= MOST_CHANGE,
                mean.error <= TOLERANCE * (size + sqrt(variance)),
                error <= TOLERANCE * (variance + TOLERANCE * size**2),
                error + mean.error < np.inf,
            ]
        return every(holds)


class _Rule:
    """Gauss's rule over one leap."""

    def __init__(self, model: Model, here: Here, duration: Scalar) -> None:
        self.model, self.here, self.half = model, here, duration / 2
        self.step = here.pace * self.half
        self.middle = here.time + self.step
        # The margin keeps a leap from ending within the clock's rounding of a singularity.
        self.disc = Discs(model.time, self.middle, REACH * self.step + 2.0**-51 * abs(self.middle))
        self._polynomial = Near(model.time, 0.0, 1.0, set(), decides=False)
        self._steadied = Steadied(model.time, self.middle)
        self.is_settled = Settled(model.time, here.time, here.time + here.pace * duration)

    def _at_nodes(self, value: Scalar, count: int = NODES) -> np.ndarray:
        # A table is searched once. In an instant that crosses a break, nothing else moves either.
        steadied, step = self._steadied(value), self.step
        if steadied is not value:
            step = where(self.is_settled(value), step, 0.0)
        times = [self.middle + step * x for x in _nodes(count)]
        return as_array([self.model.at(t, self.here.position, steadied) for t in times])

    def _exponents(self, rate: Scalar) -> np.ndarray:
        """The rate's integrals to the end: from the start, and then from each node."""
        terms = self._polynomial(rate)
        is_polynomial = not joint_mask(terms) & self._polynomial.distance.mask
        count = len(terms) if is_polynomial else NODES
        return matmul(_to_the_end(count).astype(object), self._at_nodes(rate, count) * self.half)

    def flow(self, rate: Scalar) -> Scalar:
        return exp(self._exponents(rate)[0])

    def integral(self, rate: Scalar, value: Scalar, power: int) -> Integral:
        """Of the value times a power of the flow from its time to the end."""
        if is_zero(value):
            return Integral(0.0, 0.0, 0.0)
        terms = exp(self._exponents(rate)[1:]) ** power * self._at_nodes(value)
        weights = _to_the_end(NODES)[0].astype(object)
        discs: list[Disc] = [self.disc(rate), self.disc(value)]
        growth = exp(discs[0].magnitude * self.half * (power * (REACH + 1)))
        error = discs[1].magnitude * growth * RULE_ERROR
        return Integral(*(x * self.half for x in (*matmul([terms, abs(terms)], weights), error)))


@functools.cache
def _nodes(count: int) -> list[float]:
    return list(legendre.leggauss(count)[0].tolist())


@functools.cache
def _to_the_end(count: int) -> np.ndarray:
    """Integrals up to 1 of the nodes' Lagrange polynomials, from -1 and from the rule's nodes."""
    nodes, starts = ([Fraction(x) for x in _nodes(n)] for n in (count, NODES))
    columns = []
    for node in nodes:  # in whole numbers, so that each entry is rounded once
        rising: list[Any] = [Fraction(1)]
        for other in (x for x in nodes if x != node):
            pairs = zip([0, *rising], [*rising, 0], strict=True)
            rising = [(lower - other * same) / (node - other) for lower, same in pairs]
        areas = [term / (k + 1) for k, term in enumerate(rising)]
        ends = [divided([0, *areas], x)[1] for x in (1, -1, *starts)]
        columns.append([float(ends[0] - end) for end in ends[1:]])
    return np.array(columns).T
