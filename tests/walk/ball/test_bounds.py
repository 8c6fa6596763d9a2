"""The weight lies in [0, M] on the whole ball, and the code computes the bound that is proved."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from tests.walk.ball import proof
from tests.walk.ball.families import FAMILIES, LARGE_FAMILIES, probe_of, valid_states
from tests.walk.ball.probe import Points, Probe, ball_grid

every_family = pytest.mark.parametrize(
    "family",
    [*FAMILIES, *(pytest.param(family, marks=pytest.mark.slow) for family in LARGE_FAMILIES)],
    ids=str,
)
curved_families = pytest.mark.parametrize("family", FAMILIES[4:], ids=str)


def extremes(probe, states, h, **grid):
    """The least and the greatest weight of each case, on the ball of scale h."""
    (w,) = probe.evaluate([probe.weight], states, ball_grid(probe.ball, h, states.tau, **grid))
    return w.min(axis=1), w.max(axis=1)


@every_family
def test_weights_of_random_models_are_in_range(family):
    probe, states = probe_of(family), valid_states(family)
    h, ceiling = probe.evaluate([probe.bound.scale, probe.bound.ceiling], states)
    least, most = extremes(probe, states, h)
    assert np.all(least >= 0) and np.all(most <= ceiling)
    assert np.all(ceiling <= 3 + 1e-12) and np.all(h <= states.trial)
    assert least.min() < 0.7 and most.max() > 1.3  # or the cases would be too easy


@every_family
def test_the_code_computes_the_proved_bound(family):
    probe, states = probe_of(family), valid_states(family).take(slice(60))
    cases = zip(proof.measure(probe, states), states.trial, states.tau, strict=True)
    proved = np.array([proof.conclude(probe.ball, *case) for case in cases])
    computed = np.transpose(probe.evaluate(probe.bound[1:], states))
    np.testing.assert_allclose(computed, proved, rtol=1e-4, atol=1e-12)


@every_family
def test_the_image_of_the_ball_lies_in_the_box(family):
    probe, states = probe_of(family), valid_states(family)
    sides = [list(probe.trial.box(x)) for x in (probe.model.time, *probe.model.position)]
    points = ball_grid(probe.ball, states.trial, states.tau, radii=2, turns=12)
    image, sides = probe.evaluate([[probe.later, *probe.target], sides], states, points)
    assert np.all(sides[..., 0] <= image) and np.all(image <= sides[..., 1])
    filled = np.ptp(image, axis=1) / np.ptp(sides[:, 0], axis=-1)
    assert filled.max(axis=0).min() > 0.9


@curved_families
def test_the_chart_is_injective_on_a_valid_ball(family):
    """u(z) - u(z') = J((z + z') / 2) (z - z'), so it is enough that J is never singular."""
    probe, states = probe_of(family), valid_states(family)
    points = ball_grid(probe.ball, states.trial, states.tau, times=3, radii=2)
    (gamma,) = probe.evaluate([probe.chart.gamma], states)
    jacobian = np.eye(probe.dimension) + np.einsum("cijk,cpk->cpij", gamma, points.z)
    assert np.linalg.svd(jacobian, compute_uv=False).min() > 0.1


@curved_families
def test_the_majorants_bound_the_excess_and_two_derivatives(family):
    """This sees the terms of higher order, which slack in the rest of the bound would hide."""
    probe, states = probe_of(family), valid_states(family).take(slice(60))
    points = ball_grid(probe.ball, states.trial, states.tau, times=3, radii=2, turns=1)
    chart = probe.chart
    gamma, factor, radius = probe.evaluate([chart.gamma, chart.factor, probe.trial.radius], states)
    step, identity = 1e-2 * radius[:, None, None], np.eye(probe.dimension)

    def excess(z):
        moved = Points(points.h, points.s, z, points.is_wall)
        with np.errstate(over="ignore"):  # in rho, which is not used
            (covariance,) = probe.evaluate([probe.there.covariance], states, moved)
        undo = np.linalg.inv(factor[:, None] @ (identity + np.einsum("cijk,cpk->cpij", gamma, z)))
        return (undo @ covariance @ undo.swapaxes(2, 3) - identity).reshape(*z.shape[:2], -1)

    def differenced(function):
        return lambda z: np.concatenate(
            [(function(z + step * e) - function(z - step * e)) / (2 * step) for e in identity], -1
        )

    jets = np.array(list(map(proof.majorants, proof.measure(probe, states), radius)))
    rounding, function = 1e-15 * np.linalg.cond(factor)[:, None] ** 2, excess
    for order in range(3):
        size = np.linalg.norm(function(0.98 * points.z), axis=-1)
        allowed = points.s * jets[:, :1, order] + jets[:, 1:, order]
        allowed += 10 * rounding / step[..., 0] ** order
        assert 0.5 < np.max(size / allowed) <= 1.001
        function = differenced(function)


@functools.cache
def polynomial_probe(dimension):
    """A model whose enclosures are nearly exact, so that the bound has no slack to hide in."""

    def drift(t, x, args):
        return args["push"] + args["ramp"] * t + args["linear"] * x

    def noise(t, x, args):
        warming = t * (args["warming"] + args["twist"] * x)
        return jnp.sqrt(1 + args["slope"] * x + args["bowl"] * x**2 + warming)

    names = ("push", "ramp", "linear", "warming", "twist", "slope", "bowl")
    return Probe(SDE(drift, noise, dict.fromkeys(names, np.zeros(dimension))), dimension)


def adversary(**given):
    given = {name: np.array(value, float, ndmin=1) for name, value in given.items()}
    probe = polynomial_probe(max(map(len, given.values())))
    states = probe.states(np.zeros(probe.dimension), args=[probe.sde.args | given])
    return probe, probe.settled(states)


FINE = {"times": 120, "radii": 40, "turns": 0}


@pytest.mark.parametrize(
    ("given", "sides"),
    [
        ({"ramp": 1}, "floor ceiling"),
        ({"linear": [1, -1]}, "floor ceiling"),
        ({"linear": [1, 1]}, "floor"),
        ({"linear": -1}, "floor ceiling"),
        ({"linear": [-1, -1]}, "ceiling"),
        ({"warming": [1, 0, 0]}, "ceiling"),
        ({"warming": [-1, 0, 0]}, "floor"),
    ],
    ids=str,
)
def test_adversaries_come_close_to_the_bound_without_crossing_it(given, sides):
    probe, states = adversary(**given)
    valid, h, ceiling = probe.evaluate([probe.bound.valid, *probe.bound[2:]], states)
    least, most = extremes(probe, states, h, **FINE)
    assert valid and least >= 0 and most <= ceiling
    used = {"floor": 1 - least, "ceiling": (most - 1) / (ceiling - 1)}
    assert all(used[side] > 0.95 for side in sides.split()), used


@pytest.mark.parametrize(
    ("dropped", "given"),
    [
        ("f0", {"ramp": 1}),
        ("f0", {"push": 100, "linear": -1}),
        ("lowest", {"linear": -1}),
        ("highest", {"linear": 1}),
        ("most_trace", {"linear": [1, 1]}),
        ("least_trace", {"linear": -1}),
        ("e0", {"warming": [1, 1]}),
        ("e0", {"push": 1000, "slope": 0.1}),
        ("e0", {"push": 1000, "bowl": -0.1}),
        ("e1", {"twist": 1, "ramp": -1}),
        ("n2", {"bowl": 1}),
    ],
    ids=str,
)
def test_the_bound_fails_without_each_leading_term(dropped, given):
    probe, states = adversary(**given)
    states = states.take([0, 0, 0])._replace(trial=states.trial * np.array([0.7, 1.0, 3.0]))
    states = states.take(probe.evaluate([probe.bound.valid], states)[0])

    def holds(cases):
        cases = zip(cases, states.trial, states.tau, strict=True)
        _, h, ceiling = np.transpose([proof.conclude(probe.ball, *case) for case in cases])
        least, most = extremes(probe, states, h, **FINE)
        return np.all((least >= 0) & (most <= ceiling))

    cases = proof.measure(probe, states)
    assert holds(cases)
    assert not holds([sizes._replace(**{dropped: 0.0}) for sizes in cases])


@pytest.mark.parametrize(
    ("drift", "noise", "allowed"),
    [
        (lambda t, x: -abs(x), lambda t, x: 1.0, True),
        (lambda t, x: 0.0, lambda t, x: 1 + abs(t - 1e-5), True),
        (lambda t, x: 0.0, lambda t, x: jnp.sqrt(jnp.maximum(x + 1, 0)), True),
        (lambda t, x: -jnp.sign(x), lambda t, x: 1.0, False),
        (lambda t, x: jnp.where(t < 1e-5, 1.0, 0.0), lambda t, x: 1.0, False),
        (lambda t, x: jnp.sqrt(abs(x)), lambda t, x: 1.0, False),
        (lambda t, x: 0.0, lambda t, x: 1 + abs(x), False),
        (lambda t, x: 0.0, lambda t, x: jnp.where(x < 0, 1.0, 2.0), False),
        (lambda t, x: 0.0, lambda t, x: 1 + jnp.maximum(x - t, 0), False),
    ],
)
def test_a_ball_is_valid_only_if_what_it_straddles_is_smooth_enough(drift, noise, allowed):
    probe = Probe(SDE(lambda t, x, args: drift(t, x), lambda t, x, args: noise(t, x)), 1)
    states = probe.states([[1e-3], [0.5]], time=[0.0, 0.1], trial=1e-4)
    assert probe.evaluate([probe.bound.valid], states)[0].tolist() == [allowed, True]
