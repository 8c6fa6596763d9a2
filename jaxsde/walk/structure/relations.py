"""Which rows of a matrix of parameters are combinations of the others?

Elimination on the present numbers only suggests a relation. It is used once `Facts` confirms that
it holds in every entry to within rounding, which later calls confirm again.
"""

import collections
from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxsde.symbolic.arrays import as_array, divide, identity, zeros
from jaxsde.symbolic.graph import Node, Scalar, is_node, is_zero
from jaxsde.walk.structure.equation import Facts

Row = Mapping[Hashable, Scalar]  # the entries that are not structurally zero, by column
Relations = dict[int, dict[int, Scalar]]  # row i is the sum of relations[i][k] times row k

ROUNDING = 2.0**-48  # a sum is zero if it is this small beside the sizes of its terms

_WEAKEST_PIVOT = 2.0**-8  # beside the strongest; a preferred row may cost that many digits
_LARGEST_WEIGHT = 2.0**16


def ask(facts: Facts, test: Callable[..., Any], *arrays: Any) -> bool:
    """Whether a NumPy test of arrays of parameters is known to pass. It is one question."""
    arrays = tuple(map(as_array, arrays))
    flat = np.concatenate([array.ravel() for array in arrays])
    cuts = np.cumsum([array.size for array in arrays])[:-1]
    is_open = np.array([is_node(value) for value in flat], bool)
    fixed = np.where(is_open, 0.0, flat).astype(float)

    def call(*numbers: Any) -> bool:
        filled = fixed.copy()
        filled[is_open] = numbers
        parts = zip(np.split(filled, cuts), arrays, strict=True)
        with np.errstate(all="ignore"):
            return bool(test(*(part.reshape(array.shape) for part, array in parts)))

    nodes = flat[is_open]
    if not len(nodes):
        return call()
    return bool(facts.holds(Node(nodes[0].graph, "call", (call, *nodes), 0, False)))


def cancels(terms: np.ndarray) -> np.ndarray:
    """Whether the sum over the first axis is zero to within rounding."""
    size = abs(terms).sum(0)
    return (abs(terms.sum(0)) <= ROUNDING * size) & np.isfinite(size)


def find_relations(rows: Mapping[int, Row], facts: Facts) -> Relations:
    """Express as many rows as possible by the rest. Earlier rows are the ones kept, if safe."""
    core = _entangled(rows, facts)
    if not core:
        return {}
    columns = {key: j for j, key in enumerate(dict.fromkeys(key for i in core for key in rows[i]))}
    matrix = zeros((len(core), len(columns)))
    for place, i in enumerate(core):
        for key, value in rows[i].items():
            matrix[place, columns[key]] = value
    found = _eliminate(facts.guess(matrix.flat).reshape(matrix.shape))
    kept, rest = found.kept, found.rest
    if not rest:
        ask(facts, _is_independent, matrix)  # so that other numbers get another plan
        return {}
    weights = _simple(found.weights)
    if weights is None:
        exact = _replay(matrix[np.ix_(kept + rest, found.columns)])
        weights = np.where(found.weights == 0, 0.0, exact)
    if not ask(facts, _is_complete, matrix[kept], matrix[rest], weights):
        return {}
    return {
        core[i]: {core[k]: weight for k, weight in zip(kept, row, strict=True) if weight != 0}
        for i, row in zip(rest, weights, strict=True)
    }


def _entangled(rows: Mapping[int, Row], facts: Facts) -> list[int]:
    """Peel off rows that have a column to themselves: they take part in no relation."""
    users: dict[Hashable, set[int]] = collections.defaultdict(set)
    for i, row in rows.items():
        for key in row:
            users[key].add(i)
    left, pivots = dict(rows), []
    while alone := [(min(owners), key) for key, owners in users.items() if len(owners) == 1]:
        alone.sort(key=lambda pair: is_node(rows[pair[0]][pair[1]]))  # a number needs no question
        values = [rows[i][key] for i, key in alone]
        for (i, key), value, number in zip(alone, values, facts.guess(values), strict=True):
            if number != 0 and i in left:
                pivots.append(value)
                for other in left.pop(i):
                    users.get(other, set()).discard(i)
            del users[key]
    ask(facts, np.all, list(dict.fromkeys(filter(is_node, pivots))))
    return list(left)


class _Elimination(NamedTuple):
    kept: list[int]  # the pivots' rows
    columns: list[int]  # and their columns
    rest: list[int]
    weights: np.ndarray  # matrix[rest] = weights @ matrix[kept]


def _eliminate(matrix: np.ndarray) -> _Elimination:
    count, width = matrix.shape
    if not np.isfinite(matrix).all():
        return _Elimination(list(range(count)), [], [], np.zeros((0, count)))
    largest = abs(matrix).max(0, initial=0.0)
    work = np.hstack([np.ldexp(matrix, -np.frexp(largest)[1][None]), np.eye(count)])
    sizes = abs(work)
    kept: list[int] = []
    columns: list[int] = []
    rest = list(range(count))
    while (strength := abs(work[rest, :width]).max(1, initial=0.0)).any():
        pivot = rest.pop(int(np.argmax(strength >= _WEAKEST_PIVOT * strength.max())))
        column = int(np.argmax(abs(work[pivot, :width])))
        taken = np.outer(work[rest, column] / work[pivot, column], work[pivot])
        sizes[rest] += abs(taken)
        remainder = work[rest] - taken
        work[rest] = np.where(abs(remainder) <= 4 * ROUNDING * sizes[rest], 0.0, remainder)
        kept.append(pivot)
        columns.append(column)
    return _Elimination(kept, columns, rest, -work[rest, width:][:, kept])


def _replay(matrix: np.ndarray) -> np.ndarray:
    """The weights as expressions, for a tall matrix whose pivots lie on its diagonal."""
    count, rank = matrix.shape
    work = np.hstack([matrix, identity(count)[:, :rank]])
    for k in range(rank):
        for i in range(k + 1, count):
            if not is_zero(work[i, k]):
                work[i, k + 1 :] -= work[k, k + 1 :] * divide(work[i, k], work[k, k])
    return -work[rank:, rank:]


def _simple(weights: np.ndarray) -> np.ndarray | None:
    """The weights as constants, if all are small fractions, as in a chemical network."""
    near = [float(Fraction(weight).limit_denominator(6)) for weight in weights.flat]
    rounded = np.reshape(near, weights.shape)
    return as_array(rounded) if cancels(np.stack([weights, -rounded])).all() else None


def _is_independent(matrix: np.ndarray) -> bool:
    return not _eliminate(matrix).rest


def _is_complete(kept: np.ndarray, rest: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the relations hold, are safe to compute with, and are all that there are."""
    size = abs(rest) + abs(weights) @ abs(kept)
    holds = (abs(rest - weights @ kept) <= ROUNDING * size) & np.isfinite(size)
    return bool(holds.all() and (abs(weights) <= _LARGEST_WEIGHT).all() and _is_independent(kept))


def describe(weights: Sequence[tuple[Scalar, str]]) -> str:
    """A linear combination in words. A weight that comes from args is written c."""
    text = ""
    for weight, name in weights:
        if is_node(weight):
            text += f" + c {name}"
        else:
            size = f"{abs(weight):.6g} "
            text += f" {'-' if weight < 0 else '+'} {'' if size == '1 ' else size}{name}"
    return text[3:] if text[1] == "+" else "-" + text[3:]
