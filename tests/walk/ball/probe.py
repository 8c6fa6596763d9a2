"""One step of the walk, laid open and evaluated in NumPy."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde.sde import normal_form
from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.walk.steps.ball.bounds import bound_weight, trial_ball
from jaxsde.walk.steps.ball.chart import Chart
from jaxsde.walk.steps.ball.kernel import Ball, Proposal, weight
from jaxsde.walk.structure.model import Model


class States(NamedTuple):
    """Cases of one model. Every field has a leading axis of cases."""

    numbers: Any  # the parameters
    time: Any
    x: Any
    trial: Any
    tau: Any
    pace: Any

    def take(self, which):
        return States(*(field[which] for field in self))


class Points(NamedTuple):
    """Points of the ball of scale h. Every field has leading axes (cases, points)."""

    h: Any
    s: Any
    z: Any
    is_wall: Any

    @property
    def rho(self):
        q = Ball(self.z.shape[-1]).q
        return np.exp((np.sum(self.z**2, -1) / self.s + q * np.log(self.s / self.h)) / 2)


class Probe:
    def __init__(self, sde, dimension, flatten=False):
        self.sde, self.dimension, self.ball = sde, dimension, Ball(dimension)
        with jax.enable_x64(True):
            self.model = model = Model(normal_form(sde, (dimension,)), flatten)
        self.time, self.scale, self.tau, self.pace = model.graph.variables(4)
        self.h, self.s, self.wall, self.rho = model.graph.variables(4)
        self.position, self.z = (model.graph.variables(dimension) for _ in range(2))
        self.chart = Chart(model, self.time, self.position)
        self.target = self.chart.point(self.s, self.z)
        self.later = self.time + self.pace * self.s
        self.there = model.local(self.later, self.target)
        self.state = model.at(self.later, self.target, model.coordinates.state)
        proposal = Proposal(self.s, self.z, False, self.wall > 0.5, self.rho)
        self.weight = weight(self.ball, self.chart, self.there, self.h, proposal)

    @functools.cached_property
    def trial(self):
        scales = (self.pace, self.scale, self.tau)
        return trial_ball(self.ball, self.model, self.chart, self.time, *scales)

    @functools.cached_property
    def bound(self):
        return bound_weight(self.ball, self.model, self.chart, self.trial)

    def states(self, x, *, args=None, time=0.0, trial=1.0, tau=np.inf, pace=1.0):
        """Cases from one or many of each; `args` is a list with one pytree per case."""
        with jax.enable_x64(True):
            sdes = [dataclasses.replace(self.sde, args=each) for each in args or [self.sde.args]]
            forms = [normal_form(sde, (self.dimension,)) for sde in sdes]
            numbers = np.array([self.model.tracer.numbers(form) for form in forms])
        x = np.reshape(x, (-1, self.dimension))
        _, _, *scalars = np.broadcast_arrays(
            np.zeros(len(numbers)), x[:, 0], time, trial, tau, pace
        )
        numbers, x = (np.broadcast_to(v, (len(scalars[0]), v.shape[1])) for v in (numbers, x))
        return States(numbers, scalars[0], x, *scalars[1:])

    def evaluate(self, outputs, states, points=None):
        """A list of symbolic arrays, with leading axes (cases,) or (cases, points) added."""
        model = self.model
        known = bind([*model.tracer.parameters, *model.x0], [*states.numbers.T, *states.x.T])
        known |= bind(self.position, in_numpy(model.coordinates.start, known))
        scalars = [states.time, states.trial, states.tau, states.pace]
        known |= bind([self.time, self.scale, self.tau, self.pace], scalars)
        batch = states.time.shape
        if points is not None:
            known = {node: value[:, None] for node, value in known.items()}
            scalars = [points.h, points.s, 1.0 * points.is_wall, points.rho]
            known |= bind([self.h, self.s, self.wall, self.rho], scalars)
            known |= bind(self.z, np.moveaxis(points.z, -1, 0))
            batch = points.s.shape
        arrays = [as_array(output) for output in outputs]
        values = iter(in_numpy([entry for array in arrays for entry in array.flat], known))
        rows = [[np.broadcast_to(next(values), batch) for _ in array.flat] for array in arrays]
        return [
            np.stack(row, -1).reshape(batch + array.shape)
            for row, array in zip(rows, arrays, strict=True)
        ]

    def settled(self, states, rounds=24):
        """Move each trial scale to where the ball fills the trial ball, and no slack hides."""
        for _ in range(rounds):
            valid, load = self.evaluate([self.bound.valid, self.bound.load], states)
            with np.errstate(all="ignore"):
                change = np.where(valid, np.clip((states.trial * load) ** -0.4, 1 / 8, 4), 1 / 8)
            states = states._replace(trial=np.minimum(states.trial * change, 100.0))
        return states


def directions(dimension, count, rng):
    """The axes, the main diagonal and random directions, in both senses."""
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    vectors = np.vstack(
        [np.eye(dimension), np.ones(dimension), rng.normal(size=(count, dimension))]
    )
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.vstack([vectors, -vectors])


def ball_grid(ball, h, tau, *, times=14, radii=6, turns=4):
    """Points from the centre line to the wall. The wall comes twice: also as an interior limit."""
    depth = np.concatenate([[1e-6], np.linspace(0, 2, times)[1:] ** 2, [7.0, 12.0]])
    share = np.append(np.linspace(0, 1, radii), 1.0)
    ways = directions(ball.dimension, turns, np.random.default_rng(0))
    depth, ring, way = (
        axis.ravel() for axis in np.meshgrid(depth, np.arange(len(share)), np.arange(len(ways)))
    )
    h = h[:, None]
    s = np.minimum(h, tau[:, None]) * np.exp(-depth)
    length = share[ring] * np.sqrt(ball.q * s * np.log(h / s))
    return Points(h, s, length[..., None] * ways[way], np.broadcast_to(ring == radii, s.shape))
