"""Which steps a gradient may take."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from jaxsde.symbolic.graph import Scalar, Substitution, ancestors, apply, is_operation, is_zero
from jaxsde.walk.course import Course
from jaxsde.walk.goals import Goal
from jaxsde.walk.gradients.chain import Chain
from jaxsde.walk.gradients.constants import Constants
from jaxsde.walk.gradients.goal import Tangents
from jaxsde.walk.gradients.root import MovingRootLeap
from jaxsde.walk.gradients.varying import MovingVaryingLeap
from jaxsde.walk.state import Leg, Walker
from jaxsde.walk.steps import Leap, Taken
from jaxsde.walk.steps.ball import BallStep
from jaxsde.walk.steps.choice import Steps
from jaxsde.walk.steps.linear.leap import UncoupledLeap, find_linear_leap
from jaxsde.walk.steps.linear.varying import VaryingLeap
from jaxsde.walk.steps.root import RootLeap, find_root_leap
from jaxsde.walk.steps.still import StillStep
from jaxsde.walk.structure.levels import find_levels
from jaxsde.walk.structure.model import Model

LEAST_WEIGHT = 0.1  # so that 1 / w is bounded


class GradientCourse(Course):
    goal: Tangents

    def __init__(self, model: Model, shortcuts: bool, moving: tuple[int, ...]) -> None:
        constants = Constants(model.stated.parameters, moving)
        super().__init__(_steps(model, shortcuts, constants), Goal)
        leap: Any = self.leap
        still = [x.axis for x in leap.roots.factors] if type(leap) is RootLeap else []
        self.goal = Tangents(self, constants, still)

    def advanced(self, leg: Leg, walker: Walker, step: Taken) -> Walker:
        """A draw that has lost its derivative goes no further."""
        after = super().advanced(leg, walker, step)
        return after._replace(status=after.tally[0])


@dataclasses.dataclass(frozen=True)
class InNumbers:
    """Makes the course for these moving numbers. It is part of a plan's key."""

    moving: tuple[int, ...]

    def __call__(self, model: Model, shortcuts: bool) -> GradientCourse:
        return GradientCourse(model, shortcuts, self.moving)


def _steps(model: Model, shortcuts: bool, constants: Constants) -> Steps:
    """Unlike `find_steps` it never absorbs, and never mixes leaps with balls."""
    if not model.dimension:
        return Steps(model, None, StillStep(model), None)
    leap = (find_linear_leap(model) or find_root_leap(model)) if shortcuts else None
    if leap := _with_a_derivative(leap, constants):
        return Steps(model, leap, None, None)
    return Steps(model, None, BallStep(model, floor=LEAST_WEIGHT), None)


def _with_a_derivative(leap: Leap | None, constants: Constants) -> Leap | None:
    if isinstance(leap, VaryingLeap):
        moving = MovingVaryingLeap(leap, constants)
        return moving if moving.has_bounds else None
    if isinstance(leap, RootLeap):
        return _root_leap(leap, constants)
    return leap if isinstance(leap, UncoupledLeap) else None


def _root_leap(leap: RootLeap, constants: Constants) -> Leap | None:
    """No moving number may break the leap. It is pathwise if the factors keep their paths."""
    model, roots = leap.model, leap.roots
    conditions, start = list(_parts(roots.holds)), model.coordinates.start
    if not all(map(model.stated.facts.holds, filter(_is_a_tie, conditions))):
        return None
    numbers = [x for factor in roots.factors for x in (start[factor.axis], *factor[1:])]
    if not any(Chain(constants, {})(numbers)):
        return leap
    # The tangent of 1 / v has heavy tails in a leap.
    if any(model.coordinates.charts[factor.axis].root < 0 for factor in roots.factors):
        return None
    if _lacks_inflow(model) or not all(_is_expected(leap, x) for x in conditions):
        return None
    return MovingRootLeap(model, roots, in_boxes=False)


def _lacks_inflow(model: Model) -> bool:
    """Then the Feller ratio is 0, but balls serve the paths that stay away from zero."""
    levels = find_levels(model.coordinates.reduced)
    inflows = [Substitution([(level.distance, 0.0)])(level.drift) for level in levels]
    return any(model.stated.facts.holds(apply("eq", inflow, 0.0)) for inflow in inflows)


def _is_expected(leap: RootLeap, condition: Any) -> bool:
    """Whether it is known, or is one that any CIR model has. A floor of zero on v is neither."""
    stated, factors = leap.model.stated, leap.roots.factors
    usual = {x for factor in factors for x in (factor.inflow >= 0, factor.xi_squared > 0)}
    if stated.facts.holds(condition) or condition in usual:
        return True
    is_finite = is_operation(condition, "lt") and condition.inputs[1] == math.inf
    return is_finite or {x for x in ancestors([condition]) if not x.inputs} <= set(stated.x0)


def _parts(condition: Scalar) -> Iterator[Scalar]:
    if is_operation(condition, "and"):
        for part in condition.inputs:
            yield from _parts(part)
    else:
        yield condition


def _is_a_tie(condition: Scalar) -> bool:
    """Whether it asks for an exact zero, as x = 0 or as "not 0 < |x|"."""
    if is_operation(condition, "not") and is_operation(test := condition.inputs[0], "lt"):
        return is_zero(test.inputs[0])
    return is_operation(condition, "eq")
