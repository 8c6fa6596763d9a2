"""Run one square-root leap outside the walk, and the Riccati solution to hold it against."""

import functools

import jax
import numpy as np
import scipy.integrate

from jaxsde.sde import normal_form
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.root import find_root_leap
from jaxsde.walk.steps.root.laws import Source
from jaxsde.walk.structure.model import Model


def keys(seed, count):
    return tuple(np.random.default_rng(seed).integers(2**32, size=(2, count), dtype=np.uint32))


@functools.cache
def _compiled(function):
    return jax.jit(lambda words, one, *rows: function(Source(words, one), *rows))


def on_lanes(function, seed, count, *numbers):
    """`function(source, *rows)`, where each number is spread over `count` lanes."""
    rows = [np.broadcast_to(np.asarray(x, np.float64), count) for x in numbers]
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _compiled(function)(keys(seed, count), 1.0, *rows))


def score(values, expected=0.0):
    """The mean less its expected value, in standard errors."""
    return (np.mean(values) - expected) / max(np.std(values), 1e-300) * np.sqrt(len(values))


class Leaper:
    """A model's leap from x0 at a given time. The graph runs in NumPy."""

    def __init__(self, sde, x0, time=0.0, in_boxes=False):
        with jax.enable_x64(True):
            form = normal_form(sde, (len(x0),))
            self.model = model = Model(form, True)
            numbers = np.asarray(model.tracer.numbers(form))
        self.leap = find_root_leap(model, in_boxes)
        self.known = bind(model.tracer.parameters, numbers) | bind(model.x0, np.array(x0, float))
        self.here = Here(time, 1.0, model.coordinates.start)

    def value(self, scalars):
        return np.array(in_numpy(np.ravel(np.array(scalars, object)), self.known), float)

    def duration(self, available=1.0, forced=False):
        if self.leap is None:
            return 0.0
        return self.value([self.leap.duration(self.here, available, forced=forced)])[0]


def riccati(v, inflow, kappa, xi, t, on_end, on_area):
    """E exp(-on_end v_t - on_area int v), by solving the Riccati equation."""

    def slopes(_, y):
        return [on_area - kappa * y[0] - xi**2 / 2 * y[0] ** 2, inflow * y[0]]

    solved = scipy.integrate.solve_ivp(slopes, (0, t), [on_end, 0], "LSODA", rtol=1e-11, atol=1e-14)
    return np.exp(-v * solved.y[0, -1] - solved.y[1, -1])
