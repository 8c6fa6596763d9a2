"""The second chart: take out of a coordinate the noise that it shares with its volatility.

If dy_j = ... + m(y_i) b . dW and dy_i = ... + e . dW, with constant b and e, then
y_j - c M(y_i) is uncorrelated with y_i, where M' = m and c = b . e / e . e.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsde.symbolic.arrays import as_array, every, is_finite, largest, log, matmul, norm, where
from jaxsde.symbolic.graph import (
    FLAT,
    Scalar,
    ancestors,
    apply,
    is_node,
    is_zero,
    joint_mask,
    mask_of,
)
from jaxsde.walk.structure.expansion import Expansion, built

if TYPE_CHECKING:
    from jaxsde.walk.structure.model import Model

_FARTHEST = 2.0**10  # y_j is found as a sum, so it loses this many roundings at most
_ROUNDING = 2.0**-48
_WIDEST = 20  # coordinates; beyond it such noise has no ball


class Offset(NamedTuple):
    """The walk moves in y_target - value, where the value is a function of y_driver."""

    target: int
    driver: int
    value: Scalar
    drift: Scalar  # of the value
    row: dict[int, Scalar]  # the target's new noise, in the columns that the driver has
    is_certain: bool  # the two are now uncorrelated, whatever numbers the plan is given


def find_offsets(model: "Model") -> Iterator[Offset]:
    has_noise = model.noise != 0
    if model.dimension > _WIDEST or not has_noise.any(axis=1).all():
        return
    moving = model.space | model.time.mask
    drivers = [i for i, row in enumerate(model.noise) if not joint_mask(row) & moving]
    for j, y in enumerate(model.position):
        if (
            j in drivers
            or not model.coordinates.is_onto[j]
            or joint_mask(model.noise.flat) & y.mask
        ):
            continue
        free = np.ones(model.noise.shape[1], bool)
        for i in drivers:
            if free[has_noise[i]].all() and (offset := _offset(model, j, i)):
                free &= ~has_noise[i]
                yield offset


def _offset(model: "Model", j: int, i: int) -> Offset | None:
    y, moving = model.position[i], model.space | model.time.mask
    columns, expand = (
        np.flatnonzero(model.noise[i] != 0),
        Expansion(lambda x: bool(x.mask & moving)),
    )
    entries = [expand(entry) for entry in model.noise[j, columns]]
    shapes = {monomial for terms in entries for monomial in terms}
    if len(shapes) != 1:
        return None
    shape = model.calculus.simplify(built({(monomial := shapes.pop()): 1.0}))
    # A jump has no slope, so the primitive's own test would miss it.
    if any(x.mask and x.operation in FLAT for x in ancestors([shape])):
        return None
    if mask_of(shape) != y.mask or (primitive := _primitive(model, shape, y)) is None:
        return None
    own, shared = as_array([x.get(monomial, 0.0) for x in entries]), model.noise[i, columns]
    variance = matmul(shared, shared)
    share = apply("div", matmul(own, shared), variance)
    is_modest = _is_modest(model, j, share * primitive)
    if (is_certain := model.stated.facts.holds(is_modest)) is False:
        return None
    share = share if is_certain else where(is_modest, share, 0.0)
    # A correlation of 1 must leave no noise at all, and not one of rounding.
    left = own - share * shared
    left = where(norm(left) <= _ROUNDING * norm(own), 0.0, left)
    row = {int(k): x * shape for k, x in zip(columns, left, strict=True)}
    if all(is_zero(row.get(k, entry)) for k, entry in enumerate(model.noise[j])):
        return None
    drift = shape * model.drift[i] + model.calculus.partial(shape, y) * (variance / 2)
    return Offset(j, i, share * primitive, built(expand(share * drift)), row, bool(is_certain))


def _primitive(model: "Model", shape: Scalar, y: Scalar) -> Scalar | None:
    """An antiderivative of an exponential or of a power."""
    simplify, slope = model.calculus.simplify, model.calculus.partial(shape, y)
    if not is_node(rate := simplify(slope / shape)) and rate:
        return shape / rate
    if is_node(power := simplify(slope * y / shape)) or not power:
        return None
    if power != -1:
        return simplify(shape * y) / (power + 1)
    return simplify(shape * y) * log(y) if y.non_negative else None


def _is_modest(model: "Model", j: int, value: Scalar) -> Scalar:
    """Whether, at the start, the offset is small enough for y_j to keep its digits."""
    coordinates = model.coordinates
    is_logarithmic = where(coordinates.charts[j].is_logarithmic, 1.0, 0.0)
    noise = as_array([x for x in model.noise[j] if not mask_of(x) & model.time.mask])
    scale = largest([abs(model.position[j]), norm(noise), is_logarithmic])
    condition = every([is_finite(value), abs(value) <= _FARTHEST * scale])
    return coordinates.at_start(model.at(model.time, coordinates.start, condition))
