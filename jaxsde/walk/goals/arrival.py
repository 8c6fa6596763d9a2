"""The last bit of the way to a boundary, which the walk leaves out."""

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import ARITHMETIC, outward
from jaxsde.symbolic.arrays import as_array, divide, is_finite, largest, negation, where
from jaxsde.symbolic.graph import FLAT, Scalar, ancestors, mask_of
from jaxsde.walk.structure.model import Model


def onto_zero(model: Model, margin: Scalar, point: np.ndarray) -> np.ndarray:
    """Newton's step to a margin's zero, along its steepest moving coordinate, or else in time.

    `point` is the user's time and state, at which the margin is nearly zero.
    """
    stated, moved = model.stated, point.copy()
    variables, gap = [stated.time, *stated.position], stated.at(point[0], point[1:], margin)
    places = [
        i
        for i, x in enumerate([model.time, *model.state])
        if mask_of(margin) & variables[i].mask and mask_of(x) & (model.time.mask | model.space)
    ]
    if any(places):
        places = [i for i in places if i]
        if not _is_a_difference(margin):  # `land` may round it another way, so go past that
            pairs = zip(variables, point, strict=True)
            lower, upper = Box([(v, *outward(x, x, 2 * ARITHMETIC)) for v, x in pairs])(margin)
            gap = gap + where(is_finite(upper - lower), upper - lower, 0.0)
    slopes = as_array([stated.calculus.partial(margin, variables[i]) for i in places])
    slopes = stated.at(point[0], point[1:], slopes)
    steepest, is_short = largest(abs(slopes)), gap > 0
    for i, slope in zip(places, slopes, strict=True):
        step = divide(gap, slope)
        is_chosen = is_short & (abs(slope) >= steepest) & is_finite(step)
        moved[i] = where(is_chosen, point[i] - step, point[i])
        is_short = is_short & negation(is_chosen)
    return moved


def _is_a_difference(margin: Scalar) -> bool:
    """Whether it rounds at most once, as level - x does, so that the step ends on the level."""
    entries = {node for node in ancestors([margin]) if node.operation in FLAT}
    steps = [node.operation for node in ancestors([margin], entries) if node.inputs]
    return sum(operation not in ("neg", "select") for operation in steps) <= 1
