"""Affine forms hold every value on the box, and are much tighter than intervals in deep layers."""

import itertools
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde.intervals import box as boxes
from jaxsde.intervals.affine import _CURVES, Forms
from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import where
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.dependence import graph_of, vector_trace
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import Graph, apply

RULES = {
    **{name: lambda a, b, name=name: apply(name, a * 0.7 - b) for name in sorted(_CURVES)},
    **{name: lambda a, b, name=name: apply(name, a * a, b - a) for name in ("mul", "div")},
    **{name: lambda a, b, name=name: apply(name, a * b, b - a) for name in ("max", "min")},
    "square": lambda a, b: (apply("sin", a) - b) ** 2,
    "curve of a product": lambda a, b: apply("exp", a * b * 0.1),
    "abs": lambda a, b: -abs(a - b) / 3.0,
    "select": lambda a, b: where(a < b, a * b, a + 1),
    "no rule": lambda a, b: apply("floor", a) * b,
}


@pytest.mark.parametrize("name", RULES)
def test_a_form_holds_its_value_at_each_point_of_the_box(name):
    graph, random = Graph(), np.random.default_rng(0)
    point, lower, upper = (graph.variables(2) for _ in range(3))
    value = RULES[name](*point)
    form = Forms(Box(zip(point, lower, upper, strict=True)))(value)
    middle, half = random.normal(size=(2, 4000)), 10 ** random.uniform(-4, 0.7, (2, 4000))
    places = np.clip(random.uniform(-1.5, 1.5, (2, 4000)), -1, 1)
    known = bind(lower, middle - half) | bind(upper, middle + half)
    known |= bind(point, middle + places * half)
    parts = [value, form.centre, form.slack(), *(form.slopes.get(x, 0.0) for x in point)]
    true, centre, radius, *slopes = np.broadcast_arrays(*in_numpy(parts, known))
    is_bounded = np.isfinite(radius)
    share = (abs(true - centre - np.sum(slopes * places, axis=0)) / radius)[is_bounded]
    assert is_bounded.mean() > 0.3 and 0.5 < share.max() <= 1
    assert np.nanmedian(radius[half.max(axis=0) < 1e-3]) < 1e-5  # of second order


def bounds_of(function, middle, half, order):
    _, inputs, outputs = graph_of(vector_trace(function, len(middle)), wide=True)
    sides = inputs[0].graph.variables(2 * len(middle)).reshape(2, -1)
    box = Box(zip(inputs, *sides, strict=True))
    tensor = Calculus().derivatives(outputs, inputs, order)[order]
    known = bind(sides.ravel(), np.append(middle - half, middle + half))
    return np.reshape(in_numpy([end for x in tensor.flat for end in box(x)], known), (-1, 2)).T


def through(layers, activation, x):
    for layer in layers[:-1]:
        x = activation(layer @ x)
    return layers[-1] @ x


def random_layers(*sizes):
    random = np.random.default_rng(0)
    return [random.normal(size=(m, n)) / n**0.5 for n, m in itertools.pairwise(sizes)]


def test_forms_tighten_the_slopes_of_a_deep_network(x64, monkeypatch):
    layers, box = random_layers(2, 64, 64, 64, 2), (np.array([0.3, -0.5]), 1e-3)
    tight = bounds_of(lambda x: through(layers, jnp.tanh, x), *box, order=1)
    monkeypatch.setattr(boxes, "LEAST_WIDENING", np.inf)
    loose = bounds_of(lambda x: through(layers, jnp.tanh, x), *box, order=1)
    assert np.all(np.ptp(tight, axis=0) < np.ptp(loose, axis=0) / 30)


def test_forms_cover_their_rounding(x64):
    layers, point = random_layers(2, 40, 40, 40, 6), np.array([0.3, -0.5])
    last = through([*layers[:-1], np.eye(40)], lambda z: z - z * z, point)
    layers[-1][:3] -= np.outer(layers[-1][:3] @ last, last) / (last @ last)  # these sums cancel
    lower, upper = bounds_of(lambda x: through(layers, lambda z: z - z * z, x), point, 0.0, order=0)
    *layers, point = map(np.frompyfunc(Fraction, 1, 1), (*layers, point))
    exact = through(layers, lambda z: z - z * z, point)
    assert np.all((lower < exact) & (exact < upper) & (upper - lower < 1e-9))
