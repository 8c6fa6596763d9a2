"""When an expression next jumps in time, as far as that can be read from it."""

import math
from collections.abc import Iterable

from jaxsde.symbolic.arrays import maximum, smallest, where
from jaxsde.symbolic.calculus import Derivative
from jaxsde.symbolic.graph import (
    STEPS,
    Node,
    Scalar,
    ancestors,
    apply,
    is_operation,
    is_zero,
    mask_of,
)
from jaxsde.symbolic.memory import knots_in
from jaxsde.symbolic.tables import lookup, size_of
from jaxsde.symbolic.wide import entries


def next_break(values: Iterable[Scalar], time: Node, fixed: int = 0) -> Scalar:
    """The first time from `time` on at which a comparison, floor or search switches, or inf.

    It sees those whose input is piecewise affine in the time, and depends on no other variable
    but those in the mask `fixed`. It is rounded, and looks past kinks: a hint, never a proof.
    """
    slope_of, waits = Derivative(time), []

    def is_timed_step(node: Scalar) -> bool:
        is_timed = mask_of(node) & time.mask and not node.mask & ~(time.mask | fixed)
        return bool(is_timed) and node.operation in STEPS

    for step in filter(is_timed_step, ancestors(values)):
        for node in filter(is_timed_step, entries(step)):
            is_comparison = node.operation in ("lt", "le", "eq")
            level = apply("sub", *node.inputs) if is_comparison else node.inputs[-1]
            slope = slope_of(level)
            if not is_zero(slope) and is_zero(slope_of(slope)):
                waits.append(_wait(node, level, slope))
    return time + smallest(waits) if waits else math.inf


def _wait(node: Scalar, level: Scalar, slope: Scalar) -> Scalar:
    """How long the level takes to reach the value at which the node switches."""
    rising, falling = slope > 0, slope < 0
    if is_operation(node, "lt", "le"):
        target, heading = 0.0, (node & rising) | (apply("not", node) & falling)
    elif is_operation(node, "eq", "sign"):
        target, heading = 0.0, (rising & (level <= 0)) | (falling & (level >= 0))
    elif is_operation(node, "floor"):
        target, heading = node + where(rising, 1.0, 0.0), rising | falling
    else:
        knots = node.inputs[0]
        target = lookup(knots, node - where(rising, 0.0, 1.0))
        heading = (rising & (node < knots_in(size_of(knots)))) | (falling & (node > 0))
    wait = maximum(apply("div", target - level, slope), 0.0)
    return where(heading & (wait < math.inf), wait, math.inf)
