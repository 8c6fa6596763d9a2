"""An early estimate of how large a model's bounds will be."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsde.symbolic.graph import ancestors, mask_of

# A product of a weight and a curved value, with its sum, slope and enclosures, takes at least this.
# The least measured in a walk is 51, for a network of the time alone.
NODES_PER_PRODUCT = 48


def curved_products(left: np.ndarray, right: np.ndarray, axes: Sequence[int]) -> int:
    """The products in a contraction of curved values. Affine ones have constant slopes.

    The right operand shares these axes of the left.
    """
    shared = math.prod(left.shape[axis] for axis in axes)
    count = np.count_nonzero(left != 0) * np.count_nonzero(right != 0) // max(shared, 1)
    if count < 1000:
        return 0
    values = [*left.flat, *right.flat]
    return 0 if all(map(_is_affine, ancestors(filter(mask_of, values)))) else int(count)


def _is_affine(node: Any) -> bool:
    if not node.mask or node.operation in ("variable", "add", "sub", "neg"):
        return True
    return node.operation == "mul" and not all(map(mask_of, node.inputs))
