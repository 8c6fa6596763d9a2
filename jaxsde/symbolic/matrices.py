"""Linear algebra on small matrices of symbolic scalars, without pivoting: a pivot would jump."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde.symbolic import arrays
from jaxsde.symbolic.graph import Scalar, is_zero
from jaxsde.symbolic.primitives import Rule

LARGEST = 6  # expanding by minors takes n 2^n products


def per_matrix(function: Callable[..., Any], shape: tuple[int, ...], *stacks: np.ndarray) -> Any:
    """Map over all but the last two axes, into a result of the given shape."""
    result = arrays.zeros(shape)
    for index in np.ndindex(stacks[0].shape[:-2]):
        result[index] = function(*(stack[index] for stack in stacks))
    return result


def determinant(matrix: np.ndarray) -> Scalar:
    if len(matrix) > LARGEST:
        raise NotImplementedError

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Scalar:
        if not columns:
            return 1.0
        row = matrix[-len(columns)]
        terms = [
            (-1.0) ** place * row[column] * minor(columns[:place] + columns[place + 1 :])
            for place, column in enumerate(columns)
            if not is_zero(row[column])
        ]
        return arrays.total(terms)

    return minor(tuple(range(len(matrix))))


def components(count: int, links: Any) -> np.ndarray:
    """Each vertex's component, numbered in order of first appearance, from pairs of vertices.

    SciPy's graphs take a fifth of a second to load.
    """
    least, ends = np.arange(count), np.reshape(links, (-1, 2)).astype(int).T
    while (ends[0] != ends[1]).any():  # each root joins the least one that it is linked to
        np.minimum.at(least, ends.max(axis=0), ends.min(axis=0))
        while (least[least] != least).any():
            least = least[least]
        ends = least[ends]
    return np.unique(least, return_inverse=True)[1]


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Cramer's rule on each independent block, so the only poles are those of the solution."""
    labels = components(len(matrix), np.argwhere(matrix != 0))
    result = arrays.zeros(vector.shape)
    for label in np.unique(labels):
        (members,) = np.nonzero(labels == label)
        block = matrix[np.ix_(members, members)]
        scale, adjugate = determinant(block), arrays.zeros(block.shape)
        for i, j in np.ndindex(block.shape):
            adjugate[j, i] = (-1.0) ** (i + j) * determinant(
                np.delete(np.delete(block, i, 0), j, 1)
            )
        result[members] = arrays.divide(arrays.matmul(adjugate, vector[members]), scale)
    return result


def _triangular_solve(equation: Any, matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    options = equation.params

    def solved(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
        keep = np.tri(len(matrix), dtype=bool)
        matrix = np.where(keep if options["lower"] else keep.T, matrix, 0.0)
        if options["unit_diagonal"]:
            np.fill_diagonal(matrix, 1.0)
        inverse = arrays.inverse(matrix.T if options["transpose_a"] else matrix)
        return arrays.matmul(*((inverse, side) if options["left_side"] else (side, inverse)))

    return per_matrix(solved, sides.shape, matrices, sides)


RULES: dict[str, Rule] = {
    "cholesky": lambda equation, x: per_matrix(arrays.cholesky, x.shape, x),
    "triangular_solve": _triangular_solve,
}
