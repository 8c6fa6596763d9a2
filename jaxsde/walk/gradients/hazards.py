"""Places where a draw's derivative would be biased, or have infinite variance."""

from collections.abc import Iterator

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.status import Status
from jaxsde.symbolic.arrays import every, negation, where
from jaxsde.symbolic.graph import (
    FLAT,
    Node,
    Scalar,
    Substitution,
    ancestors,
    apply,
    is_node,
    joint_mask,
)
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.walk.course import Course
from jaxsde.walk.gradients.chain import Chain
from jaxsde.walk.gradients.constants import Constants
from jaxsde.walk.gradients.poles import find_poles
from jaxsde.walk.gradients.root import MovingRootLeap
from jaxsde.walk.gradients.ties import COMPARISONS, sides_meet
from jaxsde.walk.state import time_scale
from jaxsde.walk.steps import Taken
from jaxsde.walk.structure.absorption import find_traps
from jaxsde.walk.structure.levels import find_levels

LEAST_FELLER = 1.25
_MET = 2.0**-20  # of the time scale, or of the start's distance: nearer than this is there

_MOVING_BREAK = (
    "jaxsde has no gradient in the time at which a coefficient jumps. Hold that number with "
    "jax.lax.stop_gradient, or make the change continuous, as with jnp.clip or jax.nn.sigmoid."
)

Cases = Iterator[tuple[Scalar, Status]]


class Hazards:
    """Gives each point and each step a `Status`, which is 0 if the estimator holds there."""

    def __init__(self, course: Course, constants: Constants) -> None:
        self.course, self.model, self.constants = course, course.model, constants
        self._refuse_moving_breaks()
        self.levels: list[tuple[Scalar, Status]] = []  # a leap with held variates has none
        if course.ball:
            self.levels = [*self._feller_ratios(), *self._poles(), *self._traps()]
        elif isinstance(course.leap, MovingRootLeap):
            self.levels = list(course.leap.hazards())

    def _refuse_moving_breaks(self) -> None:
        model, chain, functions = self.model, Chain(self.constants, {}), self.course.functions
        for node in ancestors(functions):
            is_break = node.mask == model.time.mask and node.operation in FLAT - {"lookup"}
            if not is_break or not any(chain(node.inputs)):
                continue
            if not (node.operation in COMPARISONS and sides_meet(node, functions)):
                raise TypeError(_MOVING_BREAK)

    def _feller_ratios(self) -> Cases:
        coordinates = self.model.coordinates
        for level in find_levels(coordinates.reduced):
            there = Substitution([(level.distance, 0.0)])
            inflow, strength = there(level.drift), there(level.strength)
            # The margin keeps a ratio of exactly 1.25 on this side, in float32 too.
            is_low = 2 * inflow <= LEAST_FELLER * (1 + 2.0**-20) * strength
            parts = [apply("eq", level.power, 0.5), inflow > 2.0**-40 * strength, is_low]
            yield coordinates.flatten(every(parts)), Status.GRADIENT_VARIANCE

    def _poles(self) -> Cases:
        """The square of the distance has the Feller ratio c / a + 1/2."""
        for is_ahead, ratio in find_poles(self.model):
            is_low = every([ratio > 0, ratio + 0.5 <= LEAST_FELLER * (1 + 2.0**-20)])
            yield is_ahead & is_low, Status.GRADIENT_VARIANCE

    def _traps(self) -> Cases:
        coordinates = self.model.coordinates
        for trap in find_traps(coordinates):
            distance = abs(coordinates.reduced.position[trap.coordinate] - trap.value)
            is_near = coordinates.flatten(distance) <= _MET * coordinates.hold(distance)
            yield trap.is_absorbing & is_near, Status.GRADIENT_ABSORBED

    def at_start(self, position: np.ndarray) -> Scalar:
        """A chart covers one side of an edge, so it cannot follow a start that moves off it."""
        coordinates, status = (
            self.model.coordinates,
            self._at(self.model.settings.start_time, position),
        )
        for u, power in zip(coordinates.reduced.position, coordinates.powers, strict=True):
            if power and self.constants(start := coordinates.hold(u)):
                status = where(apply("eq", start, 0.0), float(Status.GRADIENT_UNDEFINED), status)
        for u, chart in zip(coordinates.reduced.position, coordinates.charts, strict=True):
            for edge in chart.span if chart.ends != (-np.inf, np.inf) else ():
                if self.constants(gap := coordinates.hold(u - edge)):
                    status = where(apply("eq", gap, 0.0), float(Status.GRADIENT_UNDEFINED), status)
        return status

    def _at(self, time: Scalar, position: np.ndarray) -> Scalar:
        status: Scalar = 0.0
        for condition, cause in self.levels:
            status = where(self.model.at(time, position, condition), float(cause), status)
        return status

    def after(self, step: Taken) -> Scalar:
        is_clear: Scalar = True
        if step.kind == "ball":
            is_clear = self._is_unkinked(step.box)
        elif step.kind == "sliver":
            is_clear = self._crosses_time_alone(step)
        time = step.here.time + step.here.pace * step.s
        return where(is_clear, self._at(time, step.target), float(Status.GRADIENT_KINK))

    def allows(self, box: Box) -> Scalar:
        """Balls keep off a kink for as long as they can, so only a path that meets it fails."""
        start, end = box(self.model.time)
        return self._is_unkinked(box) | (end - start <= _MET * time_scale(self.model.settings))

    def _is_unkinked(self, box: Box) -> Scalar:
        """Whether the drift's divergence, which is in the weight, is continuous on the box."""
        pairs = zip(self.model.drift, self.model.position, strict=True)
        return every([self._has_one_slope(box, drift, y) for drift, y in pairs])

    def _has_one_slope(self, box: Box, drift: Scalar, y: Scalar) -> Scalar:
        """A spline's own slope has knots but no kinks. A root's slope could hide one."""
        operations = [node.operation for node in ancestors([drift]) if node.mask & y.mask]
        if any(isinstance(x, Piecewise) for x in operations) and not {"sqrt", "pow"} & {
            *operations
        }:
            return box.is_smooth([self.model.calculus.partial(drift, y)])
        if not _hides_its_kinks(self.model.calculus.partial(drift, y), y):
            return box.is_smooth([drift], y.mask)
        steep = [x for x in ancestors([drift]) if x.mask & y.mask and _may_be_steep(x)]
        is_lipschitz = box.is_smooth([drift]) & box.is_smooth(steep, y.mask)
        return is_lipschitz | box.is_smooth([drift], y.mask)

    def _crosses_time_alone(self, step: Taken) -> Scalar:
        """Whether a sliver steps over a fixed time, and no place in the state space."""
        model, here = self.model, step.here
        space = Box((y, *step.box(y)) for y in model.position)
        is_plain = space.is_smooth(self.course.functions, model.space)
        has_layers = not (np.diag(model.covariance) != 0).all()
        if has_layers or joint_mask(model.covariance.flat) & model.space:
            times = Box([(model.time, *step.box(model.time))])
            is_plain = is_plain & negation(times.is_smooth(self.course.functions))
        stays_behind = step.box.is_smooth(list(self._fronts()), model.space)
        return model.at(here.time, here.position, is_plain) & stays_behind

    def _fronts(self) -> Iterator[Scalar]:
        """Steps and kinks that read both the time and the state, so that either may cross them."""
        for node in ancestors(self.course.functions):
            if node.mask & self.model.time.mask and node.mask & self.model.space:
                if node.operation in ("max", "min", "abs"):
                    yield where(apply("lt", *(*node.inputs, 0.0)[:2]), 1.0, 0.0)
                elif node.operation in FLAT or isinstance(node.operation, Piecewise):
                    yield where(node, 1.0, 0.0) if node.is_logical else node


def _hides_its_kinks(slope: Scalar, y: Scalar) -> bool:
    """Whether a slope has switches across y, and jumps at none of them, as that of y |y|."""
    turns = [x for x in ancestors([slope]) if x.mask & y.mask and x.operation in COMPARISONS]
    return bool(turns) and all(sides_meet(turn, [slope]) for turn in turns)


def _may_be_steep(node: Node) -> bool:
    """Whether it may bend where no comparison shows it, as a root does at zero."""
    if node.operation == "pow":
        return is_node(node.inputs[1]) or not float(node.inputs[1]).is_integer()
    return node.operation == "sqrt" or isinstance(node.operation, Piecewise)
