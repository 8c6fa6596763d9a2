"""One step's derivative, without statistics: identity (1) of the ball, differentiated.

The left side's derivative is the estimator's, under quadrature. The right side holds no weight,
and is differentiated by differences.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, models, spline
from jaxsde.symbolic.arrays import as_array
from jaxsde.walk.gradients.constants import Constants
from jaxsde.walk.gradients.goal import ball_tangents
from tests.walk.ball.probe import Probe
from tests.walk.ball.quadrature import proposal_rule

H, TAU, STEP = 0.03, 0.02, 3e-5
SIZES = {1: (60, 30, 2), 2: (36, 24, 20), 3: (24, 16, 12)}


def tangents(probe, count, backwards):
    """The step's score, (P,), and the target's derivatives, (d, P), in args and then x0."""
    constants = Constants(probe.model.stated.parameters, range(count))
    given = dict(zip(probe.position, map(constants, probe.model.coordinates.start), strict=True))
    score, moved = ball_tangents(constants, given, probe.opening, probe.proposal, 99 * backwards)
    rows = as_array([[row.get(k, 0.0) for k in range(count)] for row in (score, *moved)])
    return rows[0], rows[1:]


def errors(sde, x, backwards=True, flatten=False, sizes=None, **options):
    """The largest error of the derivative of (1), with the sum over weights and without."""
    probe = Probe(sde, len(x), flatten, **options)
    states = probe.states(np.array(x), time=0.3)
    point = np.append(states.numbers, states.x)
    (inlet,) = probe.evaluate([probe.chart.frame.inlet], states)
    sizes = dict(zip(("times", "radii", "turns"), sizes or SIZES[len(x)], strict=True))
    rule = proposal_rule(probe.ball, inlet[0].astype(float), H, TAU, **sizes)

    def at(shift, outputs):
        numbers, x = np.split((point + shift)[None], [states.numbers.size], axis=1)
        moved = states._replace(numbers=numbers, x=x)
        return [value[0] for value in probe.evaluate(outputs, moved, rule.points)]

    outputs = [probe.target, probe.weight, *tangents(probe, len(point), backwards)]
    y, w, score, slopes = at(0.0, outputs)
    centre, rates = (
        y.mean(0),
        np.vstack([0 * y[0], np.eye(len(x)), 1 + 0 * y[0]]) / np.ptp(y, axis=0),
    )

    def f(y, s=rule.points.s[0][:, None]):
        return np.exp((y - centre) @ rates.T + 5 * s)

    def right_side(shift):
        model = probe.model
        outputs = [probe.position, probe.target, *map(probe.there, (model.drift, model.covariance))]
        start, y, mu, a = at(shift, outputs)
        generated = f(y) * (5 + mu @ rates.T + np.einsum("fi,pij,fj->pf", rates, a, rates) / 2)
        return f(start[0], 0.0) + rule.occupation @ generated

    mass = rule.mass * np.where(rule.is_end, 1, w)
    pathwise = np.einsum("p,pf,fi,pik->kf", mass, f(y), rates, slopes, optimize=True)
    weighted = np.einsum("p,pf,pk->kf", mass * ~rule.is_end, f(y), score, optimize=True)
    # Two random directions test every number at once.
    ways = np.random.default_rng(0).normal(size=(2, len(point))) * np.maximum(abs(point), 0.05)
    stencil = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    exact = [sum(c * right_side(k * STEP * way) for k, c in stencil.items()) / STEP for way in ways]
    return [np.max(abs(ways @ found - exact)) for found in (pathwise + weighted, pathwise)]


def swirl(t, x, a):
    return jnp.array([a[0] * jnp.sin(x[1] + t) - x[0] ** 3, a[1] * x[0] * x[1] - a[0] * x[1]])


def duffing(t, x, a):
    return jnp.array([a[1] * x[1], x[0] - a[0] * x[0] ** 3 - a[1] * x[1]])


def two_drivers(t, x, a):
    """The way that noise enters the last layer turns with the state, and so N does."""
    return jnp.array([-x[0], a[0] * jnp.exp(x[0]) + x[2] * (1 + x[1] ** 2), a[1] * jnp.cos(x[0])])


def branches(t, x, a):
    """No kink is on the ball. The branch that is not taken is NaN."""
    pull = jnp.where(x > 0, a[0] * x**1.5, a[1] * jnp.sqrt(-x))
    return jnp.maximum(pull, -3 * a[1]) - jnp.where(x > 5, jnp.log(-x * a[0]), a[1] * x)


def library(t, x, a):
    """An operation without a rule, and a tie inside logaddexp."""
    return jnp.logaddexp(0.0, a[1]) * x - x**3 * jax.scipy.special.gammaln(3 + a[0])


def on_the_last(t, x, a):
    return jnp.array([0.0, a[2]])


A = np.array([0.9, 0.6, 0.8])
HESTON = models.heston(rate=0.05, kappa=2.0, theta=0.09, xi=0.3, rho=-0.7)
CASES = {
    "heston": (HESTON, [100.0, 0.07], {"flatten": True}),
    "heston, forwards and unflattened": (HESTON, [100.0, 0.07], {"backwards": False}),
    "sheared": (SDE(swirl, lambda t, x, a: a[2] + t, A), [0.7, -0.4], {"follows_from": 2}),
    "layered": (SDE(duffing, on_the_last, A), [0.7, -0.4], {}),
    "layered and bent": (
        SDE(duffing, lambda t, x, a: on_the_last(t, x, a) * (2 + jnp.sin(x[1] - x[0])) / 3, A),
        [0.7, -0.4],
        {},
    ),
    "a turning inlet": (
        SDE(two_drivers, lambda t, x, a: jnp.array([a[2], 0.0, 0.7]), A),
        [0.7, -0.4, 0.3],
        {},
    ),
    "branches": (SDE(branches, lambda t, x, a: a[2], A), [0.9], {}),
    "branches, forwards": (SDE(branches, lambda t, x, a: a[2], A), [0.9], {"backwards": False}),
    "library functions": (SDE(library, lambda t, x, a: a[2], A * [1, 0, 1]), [0.4], {}),
    "a power of exactly 1": (SDE(lambda t, x, a: -x, lambda t, x, a: x**a, 1.0), [0.9], {}),
    "a power of exactly 0": (SDE(lambda t, x, a: -x, lambda t, x, a: x**a, 0.0), [0.9], {}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_steps_derivative_is_that_of_dynkins_formula(name, x64):
    sde, x, options = CASES[name]
    with_the_sum, without = errors(sde, x, **options)
    assert with_the_sum < 1e-7 and without > 1e-6, (with_the_sum, without)


def test_a_flat_table_has_the_derivative_of_its_own_pieces():
    """The ball spans several knots, so the quadrature is rougher."""

    def noise(t, x, values):
        return spline(np.linspace(-1.0, 1.0, 9), values)(x)

    with_the_sum, without = errors(SDE(lambda t, x, a: -x, noise, np.ones(9)), [0.1])
    assert with_the_sum < 5e-5 < 1e-3 < without, (with_the_sum, without)


def test_a_ball_may_span_a_switch_only_if_the_slope_is_continuous():
    """The score jumps there, so the quadrature must be fine."""

    def across(drift):
        return errors(SDE(drift, lambda t, x, a: a[2], A), [0.05], sizes=(240, 240, 2))

    with_the_sum, without = across(lambda t, x, a: -3 * a[0] * x * jnp.abs(x))
    kinked, _ = across(lambda t, x, a: -a[0] * jnp.abs(x))
    assert 100 * with_the_sum < min(without, kinked), (with_the_sum, without, kinked)
