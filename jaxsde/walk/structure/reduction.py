"""Take out what does not move, and gather the noise into as few coordinates as it needs.

Every change here is linear and constant, so Itô's formula adds nothing. docs/proofs/linear.md
has the argument.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsde.symbolic.algebra import Factoring
from jaxsde.symbolic.arrays import identity, matmul, sqrt, total, where
from jaxsde.symbolic.graph import Node, Scalar, ancestors, is_zero, joint_mask
from jaxsde.walk.structure.equation import Change, Coefficients, Facts
from jaxsde.walk.structure.expansion import Expansion
from jaxsde.walk.structure.reduction_rewrites import Collapse, combined, without_zero_factors
from jaxsde.walk.structure.relations import Relations, Row, describe, find_relations

_HIDDEN = (
    "Some of args are traced, so noise that they make singular cannot be recognised. Close over "
    "the noise's or the reactions' matrix as a NumPy array, or call outside jit and vmap."
)


class Reduction(NamedTuple):
    change: Change
    names: list[str]  # of the new coordinates
    findings: list[str]  # one line each; none if nothing changed
    caveat: str  # to add to the error if the noise then proves singular; often empty


def reduce(equation: Coefficients, facts: Facts) -> Change:
    """Drop frozen and conserved coordinates, and give those without noise rows of zeros."""
    return find_reduction(equation, facts).change


def find_reduction(
    equation: Coefficients, facts: Facts, names: Sequence[str] | None = None
) -> Reduction:
    """The same, with an account of it."""
    x = equation.position
    reducer = _Reducer(equation, facts, list(names or (f"x[{i}]" for i in range(len(x)))))
    if reducer.noise_relations():
        reducer.prune()
        reducer.drop_conserved()
        reducer.gather_noise()
        reducer.gather_layers()
    reducer.rotate()
    caveat = _HIDDEN if reducer.traced.intersection(ancestors(reducer.now.noise.flat)) else ""
    change = Change(reducer.now, reducer.backward, reducer.forward, tuple(reducer.anchors))
    return Reduction(change, reducer.names, reducer.findings, caveat)


class _Reducer:
    """An equation on its way to the reduced one, and the maps to and from the user's."""

    def __init__(self, equation: Coefficients, facts: Facts, names: list[str]) -> None:
        self.now, self.facts, self.names = equation, facts, names
        self.backward, self.forward = equation.position.copy(), equation.position.copy()
        self.anchors: list[tuple[Node, Scalar]] = []
        self.findings: list[str] = []
        self.traced: set[Node] = set()
        # A traced number is kept as a symbol, so that what holds for all its values is found.
        self.expand = Expansion(lambda node: bool(node.mask) or node in self.traced)

    def rows(self, arrays: Iterable[tuple[int, Sequence[Scalar]]]) -> dict[int, Row]:
        """The constant matrix that multiplies the terms of these entries."""
        entries = dict(arrays)
        self._note_traced([value for row in entries.values() for value in row])
        return {
            i: {
                (column, monomial): coefficient
                for column, value in enumerate(row)
                if not is_zero(value)
                for monomial, coefficient in self.expand(value).items()
            }
            for i, row in entries.items()
        }

    def _note_traced(self, values: list[Scalar]) -> None:
        fixed = [node for node in ancestors(values) if not node.mask]
        sources = [node for node in fixed if not node.inputs]
        unknown = np.isnan(self.facts.guess(sources))
        hidden: list[Scalar] = [
            node for node, is_nan in zip(sources, unknown, strict=True) if is_nan
        ]
        if hidden:
            self.facts.holds(hidden[0] < 0.0)  # a call that knows the numbers gets its own plan
            self.traced.update(hidden)
            for node in fixed:
                if not self.traced.isdisjoint(node.inputs):
                    self.traced.add(node)

    def noise_relations(self, order: Iterable[int] | None = None) -> Relations:
        noise = self.now.noise
        order = range(len(noise)) if order is None else order
        return find_relations(self.rows((i, noise[i]) for i in order), self.facts)

    def by_preference(self) -> list[int]:
        """First those whose noise vanishes at their own zero, then those that the noise reads."""
        now = self.now
        read = joint_mask(now.noise.flat)

        def rank(i: int) -> tuple[bool, bool]:
            factor = Factoring(now.position[i])
            power = factor.common(*map(factor, now.noise[i]))[0]
            return power <= 0, not read & now.position[i].mask

        return sorted(range(len(now.position)), key=rank)

    def prune(self) -> None:
        now = self.now
        drift, noise = without_zero_factors(self.facts, now.drift, now.noise)
        self.now = Coefficients(now.time, now.position, drift, noise)

    def drop_conserved(self) -> None:
        now, order = self.now, self.by_preference()
        noiseless = self.noise_relations(order)
        involved = {*noiseless, *(k for weights in noiseless.values() for k in weights)}
        rows = self.rows((i, [now.drift[i], *now.noise[i]]) for i in order if i in involved)
        relations = find_relations(rows, self.facts)
        old = now.position.copy()
        for i, weights in sorted(relations.items()):
            anchor = now.time.graph.variable()
            self.anchors.append((anchor, self.forward[i] - _sum(weights, self.forward)))
            old[i] = anchor + _sum(weights, now.position)
            self.findings.append(
                f"{self._name(i, weights)} is {'conserved' if weights else 'frozen'}"
            )
        kept = [i for i in range(len(old)) if i not in relations]
        self.forward, self.names = self.forward[kept], [self.names[i] for i in kept]
        self._move(old, now.position[kept], now.drift[kept], now.noise[kept])

    def gather_noise(self) -> None:
        """Replace a coordinate whose noise is that of others by its difference from them."""
        relations = self.noise_relations(self.by_preference())
        self._shear(relations)
        self.findings += [f"{self.names[i]} has no noise" for i in sorted(relations)]

    def gather_layers(self) -> None:
        """Do the same with the way that each layer drives the coordinates beyond it."""
        is_noisy = (self.now.noise != 0).any(1)
        layer, beyond = np.flatnonzero(is_noisy).tolist(), np.flatnonzero(~is_noisy).tolist()
        while layer and len(beyond) > 1:
            mask = joint_mask(self.now.position[layer])
            driven = {
                i: {key: value for key, value in row.items() if mask & _reads(key)}
                for i, row in self.rows((i, [self.now.drift[i]]) for i in beyond).items()
            }
            relations = find_relations(driven, self.facts)
            self._shear(relations)
            layer, beyond = [i for i in beyond if i not in relations], sorted(relations)

    def _shear(self, relations: Relations) -> None:
        now = self.now
        old, new, drift, noise = self._copies()
        for i, weights in sorted(relations.items()):
            noise[i] = 0.0
            if weights:
                new[i] = now.time.graph.variable()
                old[i] = new[i] + _sum(weights, now.position)
                self.forward[i] = self.forward[i] - _sum(weights, self.forward)
                self.names[i] = self._name(i, weights)
                parts = [(1.0, drift[i]), *((-w, drift[k]) for k, w in weights.items())]
                self._note_traced([value for _, value in parts])
                drift[i] = combined(parts, self.expand, self.facts)
        self._move(old, new, drift, noise)

    def _copies(self) -> list[np.ndarray]:
        now = self.now
        return [part.copy() for part in (now.position, now.position, now.drift, now.noise)]

    def rotate(self) -> None:
        """A tall constant matrix is singular whatever its numbers. Rotations need no pivots."""
        now = self.now
        present = now.noise != 0
        rows, columns = np.flatnonzero(present.any(1)), np.flatnonzero(present.any(0))
        if len(rows) <= len(columns) or joint_mask(now.noise.flat):
            return
        turn, triangle = _triangulate(now.noise[np.ix_(rows, columns)])
        old, new, drift, noise = self._copies()
        new[rows] = now.time.graph.variables(len(rows))
        old[rows], drift[rows] = matmul(turn.T, new[rows]), matmul(turn, drift[rows])
        noise[np.ix_(rows, columns)] = triangle
        self.forward[rows] = matmul(turn, self.forward[rows])
        turned = ", ".join(self.names[i] for i in rows)
        self.findings.append(f"({turned}) is rotated, to leave noise in {len(columns)} of them")
        for place, i in enumerate(rows):
            self.names[i] = f"rotated ({turned})[{place}]"
        self._move(old, new, drift, noise)

    def _move(self, old: np.ndarray, new: np.ndarray, drift: np.ndarray, noise: np.ndarray) -> None:
        """Go over to the position `new`, in terms of which the present one is `old`."""
        rewrite = Collapse(self.now.position, old)
        self.backward = rewrite.each(self.backward)
        self.now = Coefficients(self.now.time, new, rewrite.each(drift), rewrite.each(noise))

    def _name(self, i: int, weights: dict[int, Scalar]) -> str:
        signed = {i: 1.0} | {k: -weight for k, weight in weights.items()}
        names = {k: f"({self.names[k]})" if " " in self.names[k] else self.names[k] for k in signed}
        return (
            describe([(signed[k], names[k]) for k in sorted(signed)]) if weights else self.names[i]
        )


def _reads(column: Any) -> int:
    return joint_mask(atom for atom, _ in column[1])


def _sum(weights: dict[int, Scalar], values: np.ndarray) -> Scalar:
    return total([values[k] * weight for k, weight in weights.items()])


def _triangulate(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthogonal Q, and the upper triangular Q @ matrix, by Givens rotations."""
    count, width = matrix.shape
    work = np.hstack([matrix, identity(count)])
    for j in range(width):
        for i in range(j + 1, count):
            a, b = work[j, j], work[i, j]
            if not is_zero(b):
                length = sqrt(a * a + b * b)
                cosine, sine = (
                    where(length > 0, a / length, 1.0),
                    where(length > 0, b / length, 0.0),
                )
                work[j], work[i] = (
                    work[j] * cosine + work[i] * sine,
                    work[i] * cosine - work[j] * sine,
                )
                work[j, j], work[i, j] = length, 0.0
    return work[:, width:], work[:, :width]
