"""The symbolic model that a walk is built from, in the coordinates that it moves in."""

import copy
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.sde import NormalForm
from jaxsde.symbolic.arrays import as_array, contract, every, negation, total, where
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.graph import FLAT, Scalar, Substitution, ancestors, apply, is_zero, joint_mask
from jaxsde.walk.structure.absorption import Trap, find_traps
from jaxsde.walk.structure.coordinates import Coordinates
from jaxsde.walk.structure.decorrelation import find_offsets
from jaxsde.walk.structure.equation import substitute
from jaxsde.walk.structure.sources import trace_sources
from jaxsde.walk.structure.stated import Stated
from jaxsde.walk.structure.stopped import Rest, Stopped


class Stop(NamedTuple):
    """A draw's two variables for a coordinate that absorption may stop."""

    is_stopped: Scalar  # 0 or 1
    place: Scalar


class Model:
    """Everything here is a symbolic function of the time, the position and a draw's constants."""

    def __init__(self, stated: Stated | NormalForm, flatten: bool) -> None:
        if isinstance(stated, NormalForm):
            stated = Stated(trace_sources(stated), stated)
        self.stated, self.tracer, self.graph = stated, stated.tracer, stated.graph
        self.x0, self.settings = stated.x0, stated.settings
        self.may_flatten = flatten
        self._move_in(Coordinates(stated, flatten))

    def _move_in(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self.names, self.state = coordinates.reduction.names, coordinates.state
        self.time, self.position = coordinates.flat.time, coordinates.flat.position
        self.dimension, self.space = len(self.position), joint_mask(self.position)
        self.calculus = Calculus(fixed=joint_mask(coordinates.anchors.variables.values()))
        self.drift, self.noise = map(
            self.simplified, (coordinates.flat.drift, coordinates.flat.noise)
        )
        self.covariance = self.simplified(contract("ik,jk->ij", self.noise, self.noise))
        self.traps: list[Trap] = []
        self.stops: dict[int, Stop] = {}

    def decorrelated(self) -> "Model":
        """The model in the second chart, if it has one."""
        offsets = list(find_offsets(self)) if self.may_flatten else []
        if not offsets:
            return self
        model = copy.copy(self)
        model._move_in(self.coordinates.less(offsets))
        for j, i, *_ in (offset for offset in offsets if offset.is_certain):
            model.covariance[i, j] = model.covariance[j, i] = 0.0
        return model

    def absorbing(self) -> "Model":
        """The model in which coordinates may stop for good, if it has levels that absorb.

        A stopped coordinate is read from a constant of the draw. The walk's own goes on as an
        independent Brownian motion that nothing reads, so the noise keeps its rank.
        """
        traps = find_traps(self.coordinates)
        if not traps:
            return self
        model, y = copy.copy(self), self.position
        held = sorted({j for trap in traps for j in trap.held})
        stops = {
            j: Stop(self.graph.variable(), self.graph.variable(y[j].non_negative)) for j in held
        }
        is_off = as_array([j in stops and stops[j].is_stopped > 0.5 for j in range(len(y))])
        places = [(y[j], where(is_off[j], stops[j].place, y[j])) for j in held]
        stopped = Substitution(places)

        @functools.cache
        def reader(outlived: frozenset[int]) -> Stopped:
            rests = [self._rest(traps[k], stops[traps[k].coordinate]) for k in sorted(outlived)]
            return Stopped(places, rests, self.space)

        # A coordinate's coefficients matter only at the levels that it outlives.
        outlives = [
            frozenset(k for k, trap in enumerate(traps) if i not in trap.held)
            for i in range(len(y))
        ]
        drift, noise, covariance = self.drift.copy(), self.noise.copy(), self.covariance.copy()
        for i, own in enumerate(outlives):
            drift[i], noise[i] = reader(own)(drift[i]), substitute(reader(own), noise[i])
            for k, other in enumerate(outlives):
                covariance[i, k] = reader(own & other)(covariance[i, k])
        state = as_array(substitute(stopped, self.state))
        is_noisy = np.diag(self.covariance) != 0
        idle = [0.0 if is_noisy[j] else self._idle_drift(j) for j in range(len(y))]
        spare = np.diag(is_noisy * 1.0).astype(object)
        model.drift = where(is_off, as_array(idle), drift)
        model.covariance = where(is_off[:, None] | is_off[None], spare, covariance)
        own = where(is_off[:, None], spare[:, held], 0.0)
        model.noise = np.hstack([where(is_off[:, None], 0.0, noise), own])
        for trap in traps:  # the level itself, not its round trip through the first chart
            i = trap.coordinate
            u = self.coordinates.reduced.position[i]
            if not is_zero(trap.value) and y[i] is not u:
                on_level = is_off[i] & apply("eq", stops[i].place, trap.place)
                exact = Substitution([(self.coordinates.flatten(u), trap.value)])
                state = where(on_level, substitute(stopped, substitute(exact, self.state)), state)
        model.state, model.stops = state, stops
        model.traps = [trap._replace(is_near=stopped(trap.is_near)) for trap in traps]
        return model

    def _rest(self, trap: Trap, stop: Stop) -> Rest:
        """It is known to be on the level only if its chart gives that back without rounding."""
        y, u = self.position[trap.coordinate], self.coordinates.reduced.position[trap.coordinate]
        back = Substitution([(y, trap.edge)])(self.coordinates.flatten(u))
        is_there = (stop.is_stopped > 0.5) & apply("eq", stop.place, trap.place)
        return Rest(is_there & apply("eq", back, trap.value), y, trap.edge)

    def _idle_drift(self, j: int) -> Scalar:
        """A drift that keeps a stopped coordinate without noise in its layer."""
        read = [i for i, y in enumerate(self.position) if joint_mask([self.drift[j]]) & y.mask]
        return total([self.position[i] / (1 + i + j) for i in read if i != j])

    @property
    def has_stopped(self) -> Scalar:
        return negation(every([stop.is_stopped < 0.5 for stop in self.stops.values()]))

    def simplified(self, values: Any) -> np.ndarray:
        return self.derivatives(values, 0)[0]

    def rewritten(self, values: Any) -> np.ndarray:
        """Functions of the user's state, as functions of the position."""
        return as_array(self.stated.at(self.time, self.state, values))

    def derivatives(self, values: Any, order: int) -> list[np.ndarray]:
        """The values and their derivatives in the position, up to `order`."""
        return self.calculus.derivatives(values, self.position, order)

    def time_derivative(self, values: Any) -> np.ndarray:
        return self.calculus.derivatives(values, [self.time], 1)[1][..., 0]

    def at(self, time: Scalar, position: np.ndarray, values: Any) -> Any:
        """Evaluate functions of (time, position) at a symbolic point."""
        pairs = [(self.time, time), *zip(self.position, position, strict=True)]
        return substitute(Substitution(pairs), values)

    def box(self, start: Scalar, end: Scalar, lower: Any, upper: Any, **options: bool) -> Box:
        sides = zip(self.position, lower, upper, strict=True)
        return Box([(self.time, start, end), *sides], **options)

    def is_in_chart(self, box: Box) -> Scalar:
        inside = []
        for j, (y, chart) in enumerate(zip(self.position, self.coordinates.charts, strict=True)):
            least, most = chart.ends
            is_above = least == -math.inf or box(y).lower > least
            is_below = most == math.inf or box(y).upper < most
            is_stopped = j in self.stops and self.stops[j].is_stopped > 0.5
            inside.append((is_above & is_below) | is_stopped)
        return every(inside)

    def is_smooth(self, box: Box) -> Scalar:
        """Whether the model is smooth enough on the box: the drift may have kinks."""
        original = self.coordinates.original
        smooth = box.is_smooth(original.drift) & box.is_smooth(original.noise.flat, self.space)
        if self.stops:  # the root of a stopped coordinate is zero, which only its square survives
            rest = box.is_smooth(self.drift) & box.is_smooth(self.covariance.flat, self.space)
            smooth = (self.has_stopped & rest) | (negation(self.has_stopped) & smooth)
        return self.is_in_chart(box) & smooth

    def switches_in_time(self, values: Any) -> bool:
        """Whether any of these may break in time."""
        return any(
            node.mask & self.time.mask and node.operation in FLAT - {"shift"}
            for node in ancestors(as_array(values).flat)
        )
