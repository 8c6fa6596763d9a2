"""NumPy-style functions for object arrays of symbolic scalars. They skip structural zeros."""

import collections
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxsde.symbolic.graph import Node, Scalar, apply, is_zero


def each(function: Callable[..., Any], *arrays: Any) -> Any:
    """Map over broadcast entries. Scalars in give a scalar out."""
    with np.errstate(all="ignore"):
        return np.frompyfunc(function, len(arrays), 1)(*arrays)


def elementwise(operation: str) -> Callable[..., Any]:
    one = functools.partial(apply, operation)

    def function(*arrays: Any) -> Any:
        are_scalars = all(type(x) is Node or type(x) is float for x in arrays)
        return one(*arrays) if are_scalars else each(one, *arrays)

    return function


sqrt, exp, log, floor = map(elementwise, ("sqrt", "exp", "log", "floor"))
maximum, minimum, where = map(elementwise, ("max", "min", "select"))
negation, divide = map(elementwise, ("not", "div"))


def as_array(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


def zeros(shape: int | tuple[int, ...]) -> np.ndarray:
    return np.full(shape, 0.0, dtype=object)


def identity(size: int) -> np.ndarray:
    return np.eye(size).astype(object)


def combine(operation: str, values: Iterable[Scalar], empty: Scalar) -> Scalar:
    """Reduce pairwise: the graph stays shallow, and sums lose fewer digits."""
    level = list(values)
    while len(level) > 1:
        pairs = [apply(operation, *pair) for pair in zip(level[::2], level[1::2], strict=False)]
        level = pairs + level[2 * len(pairs) :]
    return level[0] if level else empty


def total(values: Any) -> Scalar:
    is_flat = type(values) is list and not any(isinstance(x, list | np.ndarray) for x in values[:1])
    entries = values if is_flat else as_array(values).flat
    return combine("add", [value for value in entries if not is_zero(value)], 0.0)


def largest(values: Any) -> Scalar:
    return combine("max", dict.fromkeys(as_array(values).flat), -np.inf)


def smallest(values: Any) -> Scalar:
    return combine("min", dict.fromkeys(as_array(values).flat), np.inf)


def every(conditions: Any) -> Scalar:
    return combine("and", dict.fromkeys(as_array(conditions).flat), True)


def norm(values: Any) -> Scalar:
    """The Frobenius norm. Equal entries, as in a symmetric tensor, are squared once."""
    counts = collections.Counter(value for value in as_array(values).flat if not is_zero(value))
    if len(counts) == 1:
        ((value, count),) = counts.items()
        return count**0.5 * abs(value)
    return sqrt(total([count * (value * value) for value, count in counts.items()]))


def is_finite(value: Scalar) -> Scalar:
    return abs(value) < np.inf


def _entries(array: np.ndarray) -> Iterable[tuple[tuple[int, ...], Scalar]]:
    for index in np.argwhere(array != 0).tolist():
        yield tuple(index), array[tuple(index)]


def contract(subscripts: str, left: Any, right: Any) -> Any:
    """`einsum` of two arrays, with no letter repeated inside an operand."""
    left, right = as_array(left), as_array(right)
    operands, output = subscripts.split("->")
    left_letters, right_letters = operands.split(",")
    letters = left_letters + right_letters
    shared = [letter for letter in left_letters if letter in right_letters]
    left_key, right_key, place = (
        _picker([source.index(letter) for letter in wanted])
        for source, wanted in ((left_letters, shared), (right_letters, shared), (letters, output))
    )
    partners = collections.defaultdict(list)
    for index, value in _entries(right):
        partners[right_key(index)].append((index, value))
    terms = collections.defaultdict(list)
    for index, value in _entries(left):
        for other_index, other in partners[left_key(index)]:
            terms[place(index + other_index)].append(value * other)
    result = zeros(tuple((left.shape + right.shape)[letters.index(letter)] for letter in output))
    for position, products in terms.items():
        result[position] = combine("add", products, 0.0)
    return result[()]


def _picker(positions: list[int]) -> Callable[[tuple[int, ...]], Any]:
    return operator.itemgetter(*positions) if positions else lambda index: ()


def matmul(left: Any, right: Any) -> Any:
    """`left @ right` for vectors and matrices."""
    rows, columns = "i" * (np.ndim(left) - 1), "k" * (np.ndim(right) - 1)
    return contract(f"{rows}j,j{columns}->{rows}{columns}", left, right)


def _dot(left: np.ndarray, right: np.ndarray) -> Scalar:
    both = (left != 0) & (right != 0)
    return total(left[both] * right[both])


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, from the lower triangle. Its diagonal is NaN or 0 if singular."""
    factor = zeros(matrix.shape)
    for j in range(len(matrix)):
        factor[j, j] = sqrt(matrix[j, j] - _dot(factor[j], factor[j]))
        scale = apply("div", 1.0, factor[j, j])
        for i in range(j + 1, len(matrix)):
            factor[i, j] = (matrix[i, j] - _dot(factor[i, :j], factor[j, :j])) * scale
    return factor


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Gauss-Jordan without pivoting: for triangular matrices, and those near the identity."""
    size = len(matrix)
    work = np.concatenate([matrix, identity(size)], axis=1)
    for j in range(size):
        pivot, work[j, j] = work[j, j], 1.0
        scale = apply("div", 1.0, pivot)
        work[j, j + 1 :] = work[j, j + 1 :] * scale
        for i in range(size):
            if i != j and not is_zero(work[i, j]):
                work[i, j + 1 :] = work[i, j + 1 :] - work[j, j + 1 :] * work[i, j]
    return work[:, size:]
