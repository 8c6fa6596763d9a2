"""Numbers that sit in a first chart, or in the coefficients of a leap. Nothing here is compiled."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, Status
from jaxsde.walk import plan
from jaxsde.walk.gradients.varying import MovingVaryingLeap
from jaxsde.walk.steps.linear.varying import VaryingLeap
from tests.gradients.benches import Bench
from tests.gradients.test_greeks import differences


def _logit(p, x):
    return np.log((x - p[0]) / (p[1] - x)) / (p[1] - p[0])


# Each noise, with the map that makes its Stratonovich equation a Brownian motion.
CHARTS = {
    "a shift": (lambda t, x, a: 0.3 * (x + a[0]), lambda p, x: np.log(x + p[0]), [0.0, 1.0]),
    "two ends": (lambda t, x, a: 0.3 * (x - a[0]) * (a[1] - x), _logit, [0.0, 1.0, 0.3]),
    "a power": (
        lambda t, x, a: 0.3 * x ** a[0],
        lambda p, x: x ** (1 - p[0]) / (1 - p[0]),
        [0.5, 3.0],
    ),
}


@pytest.mark.parametrize("name", CHARTS)
def test_a_chart_moves_with_its_numbers(name):
    """Every weight is 1, so each draw's derivative must keep its Brownian motion as it is."""
    noise, flat, point = CHARTS[name]
    sde = SDE(lambda t, x, a: 0.0, noise, np.array(point[:-1]), calculus="stratonovich")
    status, states, sums, slopes = Bench(sde, point[-1], horizon=0.01).draws(3)
    assert not status.any() and np.allclose(sums, 0)
    for (x,), (slope,) in zip(states, slopes, strict=True):
        moves = differences(lambda p: flat(p, p[-1]) - flat(p, p[-2]), [*point, x])
        np.testing.assert_allclose(slope, -moves[:-1] / moves[-1], 1e-6)


def test_a_start_cannot_move_off_an_edge_that_moves():
    sde = SDE(lambda t, x, a: 0.0, lambda t, x, a: x - a, 2.0)
    assert Status.OK not in Bench(sde, 2.0).draws(1)[0]


@pytest.mark.parametrize("x0", [-1.0, 1.0])
def test_a_start_cannot_move_off_the_edge_of_an_arcsine(x0):
    sde = SDE(lambda t, x, a: -a * x, lambda t, x, a: jnp.sqrt(1 - x * x), 9.0)
    assert Bench(sde, x0, horizon=1e-9).draws(1)[0] == Status.GRADIENT_UNDEFINED


@pytest.mark.parametrize("in_the_rate", [False, True])
def test_a_leap_resolves_a_wave_whose_amplitude_is_zero(in_the_rate, monkeypatch):
    def drift(t, x, a):
        return a * jnp.sin(60 * t) * (x if in_the_rate else 1.0)

    def error():
        bench = Bench(SDE(drift, lambda t, x, a: 1e-12, 0.0), 1.0, [0])
        assert bench.course.leap
        return abs(bench.draws(1)[3].item() - (1 - np.cos(60)) / 60)

    assert error() < 1e-11
    monkeypatch.setattr(MovingVaryingLeap, "is_accurate", VaryingLeap.is_accurate)
    monkeypatch.setattr(plan, "_variants", lambda sources, options: (sources, []))
    assert error() > 1e-4
