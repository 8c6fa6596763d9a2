"""Linear algebra on small matrices of symbolic scalars, without pivoting: a pivot would jump."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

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


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Cramer's rule on each independent block, so the only poles are those of the solution."""
    count, labels = scipy.sparse.csgraph.connected_components(matrix != 0, directed=False)
    result = arrays.zeros(vector.shape)
    for label in range(count):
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
