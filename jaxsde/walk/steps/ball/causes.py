"""Why no ball could be taken near a place: which coordinate's noise is lost, and in which layer."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import total
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import Node, joint_mask
from jaxsde.walk.steps.ball.coefficients import Coefficients
from jaxsde.walk.steps.ball.frame import LEAST_PIVOT, Frame
from jaxsde.walk.structure.layers import find_layers
from jaxsde.walk.structure.model import Model

_NEAR = (
    0.05  # of a coordinate's size. Steps shrink as the square of the distance, so they stop short
)
_NUDGE = 1e-7


class Cause(NamedTuple):
    coordinate: int
    layer: int
    message: str  # a clause, such as follows "Cause: "


def find_cause(
    model: Model, known: Mapping[Node, Any], place: Sequence[float], start: Sequence[float]
) -> Cause | None:
    """Places are (time, *position), and `known` holds the parameters and per-draw constants.

    This is a guess for an error message. It runs in NumPy, and no draw depends on it.
    """
    coefficients, layers = Coefficients(model), find_layers(model)
    variables, here = [model.time, *model.position], np.array(place, float)
    sizes = abs(here - start) + np.abs(start)
    blocks = [coefficients.block(j) for j in range(1, len(layers.members))]
    frame = Frame(coefficients.layers, coefficients.covariance, blocks)
    nudged = here[:, None] + np.c_[np.zeros(len(here)), np.diag(_NUDGE * sizes)]
    values = {**known, **bind(variables, nudged)}
    for j, (layer, factor) in enumerate(zip(layers.members, frame.factors, strict=True)):
        for row, i in enumerate(layer):
            squares = in_numpy([factor[row, row] ** 2, total(factor[row] * factor[row])], values)
            pivot, length = (np.broadcast_to(x, len(here) + 1) for x in squares)
            falls = np.max(abs(pivot[1:] - pivot[0])) * _NEAR > 2 * _NUDGE * pivot[0]
            if falls or not pivot[0] > 4 * LEAST_PIVOT * length[0]:
                drivers = layers.named(layers.members[j - 1]) if j else ""
                return Cause(i, j, _lost(layers.names[i], drivers, len(layer) > 1))
    reach = _NUDGE * sizes
    box = Box(zip(variables, (here - reach).tolist(), (here + reach).tolist(), strict=True))
    noisy = joint_mask(model.position[coefficients.noisy])
    for i in coefficients.layers[1] if coefficients.quiet else ():
        if not in_numpy([box.is_smooth([model.drift[i]], noisy)], known)[0]:
            return Cause(i, 1, _KINKED.format(layers.names[i]))
    return None


_KINKED = (
    "{} has no noise, and its drift has a kink or a jump there in a coordinate that has noise. "
    "Replace abs, maximum, clip or where in that drift by a smooth function."
)


def _lost(name: str, drivers: str, has_peers: bool) -> str:
    if not drivers:
        peers = ", or becomes a combination of the other coordinates' noise" * has_peers
        return f"the noise of {name} vanishes there{peers}."
    peers = ", or responds only as the drifts of other such coordinates do" * has_peers
    return (
        f"{name} has no noise of its own, and there its drift stops responding to {drivers}{peers}"
        ", as the integral of x^2 does at x = 0. The walk cannot pass such a place."
    )
