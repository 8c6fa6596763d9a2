"""Which kinds of step a model's structure allows."""

from typing import NamedTuple

import numpy as np

from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.graph import is_node, joint_mask
from jaxsde.walk.goals import Goal, Tube
from jaxsde.walk.steps import Here, Leap
from jaxsde.walk.steps.ball import BallStep
from jaxsde.walk.steps.linear import find_linear_leap
from jaxsde.walk.steps.root import RootLeap, find_root_leap
from jaxsde.walk.steps.still import StillStep
from jaxsde.walk.structure.model import Model


class Steps(NamedTuple):
    model: Model  # with absorption, unless the leap takes care of that
    leap: Leap | None
    ball: BallStep | StillStep | None
    refusal: ValueError | None  # why there is no ball


def find_steps(model: Model, shortcuts: bool, goal: type[Goal]) -> Steps:
    if not model.dimension:
        return Steps(model, None, StillStep(model), None)
    rates = model.rewritten(as_array(list(model.stated.rates.values())))
    in_boxes = goal.confines or bool(model.stated.margins or joint_mask(rates) & model.space)
    leap: Leap | None = None
    if shortcuts:
        leap = find_linear_leap(model) or find_root_leap(model, in_boxes=in_boxes)
    if leap and leap.is_always_taken and not in_boxes:
        return Steps(model, leap, None, None)
    # A model that only may be a square-root one, such as Wright-Fisher with a traced start.
    if not leap or (isinstance(leap, RootLeap) and leap.roots.has_strays):
        model = model.absorbing()
    # A box in the second chart is wider in the user's coordinates, and a level is not flat in it.
    if not (leap or in_boxes or model.traps):
        model = model.decorrelated()
    try:
        # Where a leap would always be taken, a ball's box is the tighter.
        ball = BallStep(model, is_confined=goal.confines)
        return Steps(model, None if leap and leap.is_always_taken else leap, ball, None)
    except ValueError as refusal:
        if not leap or (in_boxes and not _has_box(leap, model, goal)):
            raise
        return Steps(model, leap, None, refusal)


def _has_box(leap: Leap, model: Model, goal: type[Goal]) -> bool:
    """A leap bounds what exits and events read, if it can. A tube reads every coordinate."""
    sides = leap.box(Here(model.time, 1.0, model.position), model.graph.variable())
    return sides is not None and (goal is not Tube or all(map(is_node, np.concatenate(sides))))
