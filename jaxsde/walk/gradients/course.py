"""Which steps a gradient may take."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from jaxsde.symbolic.graph import Scalar, is_operation, is_zero
from jaxsde.walk.course import Course
from jaxsde.walk.goals import Goal
from jaxsde.walk.gradients.chain import Chain
from jaxsde.walk.gradients.constants import Constants
from jaxsde.walk.gradients.goal import Tangents
from jaxsde.walk.state import Leg, Walker
from jaxsde.walk.steps import Leap, Taken
from jaxsde.walk.steps.ball import BallStep
from jaxsde.walk.steps.choice import Steps
from jaxsde.walk.steps.linear.leap import UncoupledLeap, find_linear_leap
from jaxsde.walk.steps.root import RootLeap, find_root_leap
from jaxsde.walk.steps.still import StillStep
from jaxsde.walk.structure.model import Model

LEAST_WEIGHT = 0.1  # so that 1 / w is bounded


class GradientCourse(Course):
    goal: Tangents

    def __init__(self, model: Model, shortcuts: bool, moving: tuple[int, ...]) -> None:
        constants = Constants(model.stated.parameters, moving)
        super().__init__(_steps(model, shortcuts, constants), Goal)
        leap: Any = self.leap
        still = [x.axis for x in leap.roots.factors] if isinstance(leap, RootLeap) else []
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
    """A leap serves if the law of what it draws has no moving number in it."""
    if not model.dimension:
        return Steps(model, None, StillStep(model), None)
    leap: Any = (find_linear_leap(model) or find_root_leap(model)) if shortcuts else None
    if _is_held(leap, constants):
        return Steps(model, leap, None, None)
    return Steps(model, None, BallStep(model, floor=LEAST_WEIGHT), None)


def _is_held(leap: Leap | None, constants: Constants) -> bool:
    """Square-root factors must keep their paths, and no moving number may break the leap."""
    if not isinstance(leap, RootLeap):
        return isinstance(leap, UncoupledLeap)
    model, roots = leap.model, leap.roots
    numbers = [
        x for factor in roots.factors for x in (model.coordinates.start[factor.axis], *factor[1:])
    ]
    is_settled = all(map(model.stated.facts.holds, _ties(roots.holds)))
    return is_settled and not any(Chain(constants, {})(numbers))


def _ties(condition: Scalar) -> Iterator[Scalar]:
    """The parts of a condition that ask for an exact zero, as x = 0 or as "not 0 < |x|"."""
    if is_operation(condition, "and"):
        for part in condition.inputs:
            yield from _ties(part)
    elif is_operation(condition, "eq"):
        yield condition
    elif is_operation(condition, "not") and is_operation(test := condition.inputs[0], "lt"):
        yield from [condition] if is_zero(test.inputs[0]) else []
