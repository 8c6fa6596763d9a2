"""Tails of Taylor expansions, against decimal arithmetic that can afford to subtract."""

import decimal
import functools
import types
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from jaxsde.symbolic.evaluation import in_numpy
from jaxsde.walk.steps.ball.series import polynomial_jet
from jaxsde.walk.steps.ball.tails import Majorant, Remainder
from tests.walk.ball.probe import Probe

exact = types.SimpleNamespace(
    exp=Decimal.exp,
    log=Decimal.ln,
    sqrt=Decimal.sqrt,
    tanh=lambda x: 1 - 2 / ((2 * x).exp() + 1),
    maximum=max,
    where=lambda which, yes, no: yes if which else no,
    floor=lambda x: x.to_integral_value(decimal.ROUND_FLOOR),
)
CURVE = [0.75, -1.5, 2.0, 0.5]  # it passes 5/8 near s = 0.096
SMOOTH = {
    "polynomial": lambda m, x: x**3 - (x - 2) * x,
    "quotient": lambda m, x: (1 + x) / (x * x + 3) - 1 / x,
    "exponential": lambda m, x: m.exp(3 * x) * m.log(x),
    "nested": lambda m, x: m.tanh(m.sqrt(x) + x),
    "power": lambda m, x: x**x,
    "steps": lambda m, x: x * m.floor(m.floor(x + 4) / 2),
}
KINKED = {
    "maximum": lambda m, x: m.maximum(8 * x * x, 5 * x),
    "abs": lambda m, x: m.exp(abs(8 * x - 5)),
    "where": lambda m, x: m.where(8 * x < 5, (8 * x) ** 2, 5 * (8 * x)),
}


@functools.cache
def traced(function):
    sde = SDE(lambda t, x, args: function(jnp, x), lambda t, x, args: 1.0)
    return Probe(sde, 1).step.coefficients


def tails(kind, function, order, s):
    coefficients = traced(function)
    model, variable = coefficients.model, coefficients.model.graph.variable()
    source = polynomial_jet(CURVE, order, variable, abs if kind is Majorant else lambda x: x)
    expand = kind(coefficients.calculator, order, [(model.position[0], source)], variable)
    return in_numpy([expand(model.drift[0]).tail], {variable: s})[0] + 0 * s


def true_tails(function, order, times):
    """The head comes from divided differences at a spacing far below every s."""
    with decimal.localcontext(prec=330):

        def along(s):
            return function(
                exact, sum(Decimal(c) * s**n if n else Decimal(c) for n, c in enumerate(CURVE))
            )

        def divided(points):
            if len(points) == 1:
                return values[points[0]]
            return (divided(points[1:]) - divided(points[:-1])) / (points[-1] - points[0])

        head, times = [n * Decimal(10) ** -60 for n in range(order)], list(map(Decimal, times))
        values = {s: along(s) for s in head + times}
        return np.array([float(divided([*head, s])) for s in times])


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("name", SMOOTH | KINKED)
def test_remainders_keep_their_digits_at_every_scale(name, order):
    function, s = (SMOOTH | KINKED)[name], np.array([1e-40, 1e-16, *np.geomspace(1e-8, 0.2, 12)])
    expected = true_tails(function, order, s)
    error = abs(tails(Remainder, function, order, s) - expected)
    assert np.all(error <= 10.0 ** (order - 11) * (1 + abs(expected)))


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("name", SMOOTH | KINKED)
def test_majorants_bound_every_remainder_up_to_their_time(name, order):
    function, s = (SMOOTH | KINKED)[name], np.geomspace(1e-4, 0.2, 9)
    most = np.maximum.accumulate(abs(true_tails(function, order, s)))
    bound = tails(Majorant, function, order, s)
    assert np.isfinite(bound[:-2]).all() and np.isfinite(bound[-1]) == (name in SMOOTH)
    assert not np.any(bound < most) and bound[0] < 300 * most[0] + 1e-9
