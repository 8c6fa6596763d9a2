"""`enclose` as its callers use it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde.intervals import enclose
from jaxsde.intervals.box import Box
from jaxsde.runtime import program
from jaxsde.symbolic.graph import Graph


def test_shapes_put_the_batch_first_and_derivatives_last():
    lower = np.zeros((4, 5, 2))
    bounds = enclose(lambda x: jnp.stack([x, x, x]), lower, lower + 1, order=2)
    assert [interval.upper.shape for interval in bounds] == [
        (4, 5, 3, 2) + (2,) * rank for rank in range(3)
    ]


def test_bounds_are_float64_with_x64_off():
    ((lower, upper),) = enclose(lambda x: jnp.sin(x) * 0.1, [1.0], [1.0])
    assert lower[0] < math.sin(1) * 0.1 < upper[0] < lower[0] + 1e-12


def test_the_whole_space():
    value, slope = enclose(lambda x: jnp.sin(x) * jnp.tanh(x), [-np.inf], [np.inf], order=1)
    np.testing.assert_allclose([value.magnitude[0], slope.magnitude[0, 0]], [1, 2])


@pytest.mark.parametrize("lower, upper", [(2.0, -2.0), (np.nan, np.nan)])
def test_a_box_that_is_not_one_has_no_bound(lower, upper):
    assert enclose(jnp.cosh, [lower], [upper])[0].magnitude == np.inf


def test_a_box_needs_coordinates():
    with pytest.raises(ValueError, match="last axis"):
        enclose(jnp.sin, 0.0, 1.0)


@pytest.mark.parametrize(
    "function, x, exact",
    [
        (lambda x: 1 / jnp.sqrt(jnp.exp(x)), 800.0, math.exp(-400)),
        (lambda x: jnp.log(jnp.exp(x)), 800.0, 800.0),
        (lambda x: jnp.log(jnp.exp(x)), -744.9, -744.9),
    ],
)
def test_overflow_and_underflow_on_the_way(function, x, exact):
    ((lower, upper),) = enclose(function, [x], [x])
    assert lower[0] <= exact <= upper[0]
    assert np.isfinite([lower, upper]).any()


@pytest.mark.parametrize("most_compiled", [0, program.MOST_COMPILED])
def test_parameters_may_be_passed_closed_over_or_traced(x64, monkeypatch, most_compiled):
    monkeypatch.setattr(program, "MOST_COMPILED", most_compiled)
    lower, upper = np.array([0.5, 1.0]), np.array([0.6, 1.1])
    args = {"matrix": np.array([[0.0, 2.0], [1.0, 3.0]]), "power": (1.3,)}

    def model(x, args):
        return jnp.linalg.inv(args["matrix"]) @ jax.jit(lambda y: y ** args["power"][0])(x)

    def closed_over(args):
        return enclose(lambda x: model(x, args), lower, upper, order=1)

    def every_way(traced_args, traced_upper):
        return [
            closed_over(traced_args),
            enclose(model, lower, upper, traced_args, order=1),
            enclose(model, lower, traced_upper, args, order=1),
        ]

    expected = enclose(model, lower, upper, args, order=1)
    np.testing.assert_allclose(expected[0].upper[1], 0.6**1.3 / 2)
    for actual in [closed_over(args), *jax.jit(every_way)(args, upper)]:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), actual, expected)


def test_new_parameters_and_equal_functions_reuse_the_graph(monkeypatch):
    assert enclose(lambda x, a: a * x, [0.0], [1.0], 2.0)[0].upper == pytest.approx(2)
    monkeypatch.setattr("jaxsde.intervals.enclosure.graph_of", None)
    assert enclose(lambda x, a: a * x, [0.0], [1.0], 3.0)[0].upper == pytest.approx(3)


def test_an_unknown_lower_end_is_not_taken_for_a_positive_one():
    x, y = Graph().variables(2)
    assert not Box([(x, math.nan, -1.0), (y, 1.0, 2.0)])(x * y).upper < -1


def test_a_function_may_return_nothing_or_booleans():
    assert enclose(lambda x: x[:0], [0.0], [1.0], order=1)[1].upper.shape == (0, 1)
    value, slope = enclose(lambda x: x[0] > 0, [-1.0], [1.0], order=1)
    assert (value.lower, value.upper, slope.upper[0]) == (0, 1, np.inf)
