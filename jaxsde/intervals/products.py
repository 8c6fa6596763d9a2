"""The enclosure of a constant matrix times a wide value, by midpoint and radius."""

from jaxsde.intervals.rules import TINY, Range, outward
from jaxsde.symbolic.arrays import maximum
from jaxsde.symbolic.graph import Node, apply
from jaxsde.symbolic.wide import Product


def enclose_product(node: Node, x: Range) -> Range:
    """W x lies within |W| r of W m, if x lies within r of m.

    A sum of n products, in any order, errs by at most about n 2^-53 times the sum of their sizes.
    There are two such sums, and m and r are rounded too. The radius is widened to cover all that.
    """
    product, matrix = node.operation, node.inputs[0]
    assert isinstance(product, Product)
    rounding = x.magnitude * ((product.columns + 8) * 2.0**-52) + TINY
    middle = apply(product, matrix, (x.lower + x.upper) * 0.5)
    radius = apply(product, abs(matrix), (x.upper - x.lower) * 0.5 + rounding)
    lower, upper = outward(middle - radius, middle + radius)
    return Range(maximum(lower, 0.0) if node.non_negative else lower, upper)
