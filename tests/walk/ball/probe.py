"""One step of the walk, laid open and evaluated in NumPy."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde.sde import normal_form
from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.ball import BallStep
from jaxsde.walk.steps.ball.bounds import account, bound_weight
from jaxsde.walk.steps.ball.kernel import Proposal, Tempo
from jaxsde.walk.steps.ball.region import Region
from jaxsde.walk.structure.equation import Facts
from jaxsde.walk.structure.model import Model
from jaxsde.walk.structure.sources import trace_sources
from jaxsde.walk.structure.stated import Stated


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

    tempo: Tempo
    s: Any
    xi: Any
    is_wall: Any

    @property
    def h(self):
        return self.tempo.scale

    def rho(self, ball):
        return np.exp((np.sum(self.xi**2, -1) - squared_radius(ball, self.s / self.h)) / 2)


def squared_radius(ball, x):
    """R^2, at s = x h."""
    if not ball.beta:
        return -ball.q * np.log(x)
    return ball.q * np.log(np.expm1(2 * ball.beta) / np.expm1(2 * ball.beta * x))


def narrowing(ball, x):
    """n^2."""
    return -2 * ball.beta * x / np.expm1(-2 * ball.beta * x) if ball.beta else 1 + 0 * x


class Probe:
    def __init__(self, sde, dimension, flatten=False, **options):
        self.sde, self.dimension = sde, dimension
        with jax.enable_x64(True):
            form = normal_form(sde, (dimension,))
            self.sources = trace_sources(form)
            stated = Stated(self.sources, form)
            # As under jit, so that one model serves all args.
            stated.facts = Facts(stated.parameters, np.full(len(stated.parameters), np.nan))
            self.model = model = Model(stated, flatten)
        self.time, self.scale, self.tau, self.pace = model.graph.variables(4)
        self.s, self.wall, self.rho, *tempo = model.graph.variables(6)
        self.tempo = Tempo(*tempo)
        self.position, self.xi = (model.graph.variables(dimension) for _ in range(2))
        self.step = BallStep(model, **options)
        self.opening = self.step.open(Here(self.time, self.pace, self.position))
        self.ball, self.chart = self.step.ball, self.opening.chart
        self.proposal = proposal = Proposal(
            self.tempo, self.s, self.xi, False, self.wall > 0.5, self.rho
        )
        self.target = self.opening.target(proposal)
        self.weight = self.opening.weight(proposal)
        self.later = self.time + self.pace * self.s
        self.state = self.there(model.coordinates.state)

    def there(self, values):
        return self.model.at(self.later, self.target, values)

    @functools.cached_property
    def region(self):
        return Region(self.ball, self.chart, self.scale, self.tau)

    @functools.cached_property
    def account(self):
        return account(self.region)

    @functools.cached_property
    def bound(self):
        return bound_weight(self.region, self.account)

    def states(self, x, *, args=None, time=0.0, trial=1.0, tau=np.inf, pace=1.0):
        """Cases from one or many of each; `args` is a list with one pytree per case."""
        with jax.enable_x64(True):
            sdes = [dataclasses.replace(self.sde, args=each) for each in args or [self.sde.args]]
            forms = [normal_form(sde, (self.dimension,)) for sde in sdes]
            numbers = np.array([self.model.tracer.numbers(x, self.sources.symbolic) for x in forms])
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
            with np.errstate(over="ignore"):  # for points beyond the ball
                scalars = [*points.tempo, points.s, 1.0 * points.is_wall, points.rho(self.ball)]
            known |= bind([*self.tempo, self.s, self.wall, self.rho], scalars)
            known |= bind(self.xi, np.moveaxis(points.xi, -1, 0))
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
            valid, wanted = self.evaluate([self.bound.valid, self.bound.wanted], states)
            change = np.where(valid, np.clip((wanted / states.trial) ** 0.8, 1 / 8, 4), 1 / 8)
            states = states._replace(trial=np.minimum(states.trial * change, 100.0))
        return states

    def extremes(self, states, bound=None, **grid):
        """The least and the greatest weight of each case, on the ball that the bound chose."""
        h, *rates = self.evaluate((bound or self.bound).tempo, states)
        points = ball_grid(self.ball, h, states.tau, *rates, **grid)
        (w,) = self.evaluate([self.weight], states, points)
        return w.min(axis=1), w.max(axis=1)


def directions(dimension, count, rng):
    """The axes, the main diagonal and more directions, in both senses."""
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    more = rng.normal(size=(count, dimension))
    if dimension == 2:
        angles = np.pi * (np.arange(count) + 0.6) / max(count, 1)
        more = np.stack([np.cos(angles), np.sin(angles)], 1)
    vectors = np.vstack([np.eye(dimension), np.ones(dimension), more])
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.vstack([vectors, -vectors])


def ball_grid(ball, h, tau, killing=5.0, tilt=1.0, *, times=14, radii=6, turns=4):
    """Points from the centre line to the wall. The wall comes twice: also as an interior limit."""
    depth = np.concatenate([[1e-6], np.linspace(0, 2, times)[1:] ** 2, [7.0, 12.0]])
    depth = depth / (2 * ball.alpha)
    share = np.append(np.linspace(0, 1, radii), 1.0)
    ways = directions(ball.dimension, turns, np.random.default_rng(0))
    depth, ring, way = (
        axis.ravel() for axis in np.meshgrid(depth, np.arange(len(share)), np.arange(len(ways)))
    )
    h, *_ = tempo = Tempo(*(part[:, None] for part in np.broadcast_arrays(h, killing, tilt)))
    s = np.minimum(h, tau[:, None]) * np.exp(-depth)
    length = share[ring] * np.sqrt(squared_radius(ball, s / h))
    return Points(tempo, s, length[..., None] * ways[way], np.broadcast_to(ring == radii, s.shape))
