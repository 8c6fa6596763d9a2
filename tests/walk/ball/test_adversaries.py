"""Models whose enclosures are nearly exact, so that the bound has no slack to hide in."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, spline
from jaxsde.walk.steps.ball.bounds import account, bound_weight
from tests.walk.ball.probe import Probe


def elliptic(dimension, curved):
    def drift(t, x, args):
        rates = args["push"] + args["ramp"] * t + args["surge"] * t**3
        return rates + args["linear"] * x + args["cross"] * x[::-1]

    def noise(t, x, args):
        warming = t * (args["warming"] + args["twist"] * x) if curved else t * args["warming"]
        return jnp.sqrt(1 + warming + (args["slope"] * x + args["bowl"] * x**2 if curved else 0))

    names = ("push", "ramp", "surge", "linear", "cross", "warming", "twist", "slope", "bowl")
    return SDE(drift, noise, dict.fromkeys(names, np.zeros(dimension))), dimension


def layered(bent):
    def drift(t, y, args):
        x, v = y
        first = v * (1 + args["opening"] * t) + args["own"] * x + args["surge"] * t**4
        first += args["bend"] * v**2 if bent else 0
        return jnp.array([first, args["spring"] * x + args["friction"] * v])

    names = ("opening", "own", "surge", "bend", "spring", "friction")
    return SDE(drift, lambda t, y, args: jnp.array([0.0, 1.0]), dict.fromkeys(names, 0.0)), 2


KINDS = {
    "one": lambda: Probe(*elliptic(1, True)),
    "two": lambda: Probe(*elliptic(2, True), separates_from=3),
    "separable": lambda: Probe(*elliptic(6, True)),
    "straight": lambda: Probe(*elliptic(1, True), order=1),
    "three": lambda: Probe(*elliptic(3, False)),
    "sheared": lambda: Probe(*elliptic(6, False)),
    "confined": lambda: Probe(*elliptic(6, False), is_confined=True),
    "layered": lambda: Probe(*layered(False), order=3),
    "bent": lambda: Probe(*layered(True)),
}
probe_of = functools.cache(lambda kind: KINDS[kind]())
FINE = {"times": 60, "radii": 20, "turns": 24}


def adversary(kind, given):
    probe = probe_of(kind)
    args = {name: zero + np.array(given.get(name, 0.0)) for name, zero in probe.sde.args.items()}
    return probe, probe.settled(probe.states(np.zeros(probe.dimension), args=[args]), 16)


@pytest.mark.parametrize(
    ("kind", "given", "sides"),
    [
        ("straight", {"ramp": 1}, "floor ceiling"),
        ("one", {"surge": 1}, "floor ceiling"),
        ("two", {"linear": [1, -1]}, "floor ceiling"),
        ("two", {"linear": [1, 1]}, "floor"),
        ("three", {"linear": [-1, -2, -0.1]}, "floor ceiling"),
        ("sheared", {"linear": -1}, "ceiling"),
        ("three", {"warming": [1, 0, 0]}, "ceiling"),
        ("layered", {"opening": 1}, "ceiling"),
        ("layered", {"friction": 1}, "floor"),
        ("layered", {"friction": -1}, "floor"),
        ("layered", {"own": -1}, "floor"),
        ("bent", {"bend": 1}, "floor ceiling"),
    ],
    ids=str,
)
def test_adversaries_come_close_to_the_bound_without_crossing_it(kind, given, sides):
    probe, states = adversary(kind, given)
    bound = probe.bound
    valid, ceiling = probe.evaluate([bound.valid, bound.ceiling], states)
    least, most = probe.extremes(states, **FINE)
    assert valid and least >= 0 and most <= ceiling
    used = {"floor": 1 - least, "ceiling": (most - 1) / (ceiling - 1)}
    assert all(used[side] > 0.9 for side in sides.split()), used


@pytest.mark.parametrize(
    ("dropped", "kind", "given"),
    [
        ("drift's rate", "straight", {"ramp": 1}),
        ("drift's rate", "straight", {"push": 100, "linear": -1}),
        ("lag", "one", {"push": 1e4, "linear": -1}),
        ("lag", "layered", {"surge": 1}),
        ("jacobian 0", "one", {"linear": -1}),
        ("jacobian 0", "layered", {"opening": 1}),
        ("jacobian 0", "layered", {"own": 1}),
        ("jacobian 1", "layered", {"spring": 1}),
        ("divergence", "two", {"linear": [1, 1]}),
        ("divergence", "one", {"linear": -1}),
        ("cubic", "bent", {"bend": 1}),
        ("aW", "sheared", {"warming": [-1, 0, 0, 0, 0, 0]}),
        ("a4, a2", "one", {"bowl": 1}),
        ("a4", "separable", {"bowl": [-1, 0, 0, 0, 0, 0]}),
        ("a2, aW", "separable", {"warming": [-1, 1, 1, 1, 1, 1]}),
        ("volume", "confined", {"linear": -1}),
        (
            "second order",
            "sheared",
            {"linear": [1, 1, 1, -1, -1, -1], "cross": [9, 9, 9, -9, -9, -9]},
        ),
    ],
    ids=str,
)
def test_the_bound_fails_without_each_leading_term(dropped, kind, given):
    probe, states = adversary(kind, given)
    states = states.take([0] * 4)._replace(trial=states.trial * np.array([0.7, 1.0, 1.6, 3.0]))
    states = states.take(probe.evaluate([probe.bound.valid], states)[0])

    def holds(terms):
        bound = bound_weight(probe.region, probe.account._replace(terms=terms))
        (ceiling,) = probe.evaluate([bound.ceiling], states)
        least, most = probe.extremes(states, bound, **FINE)
        return np.all((least >= 0) & (most <= ceiling))

    assert holds(probe.account.terms)
    assert not holds([term for term in probe.account.terms if term.name not in dropped.split(", ")])


def test_a_load_of_zero_leaves_the_whole_trial():
    """Its terms are zeros of either sign."""
    probe = Probe(*layered(False), order=4)
    states = probe.states(np.zeros(2), args=[probe.sde.args | {"surge": 1.0}], trial=7.0)
    assert probe.evaluate([probe.bound.scale], states)[0] == 7


def valid_near_and_far(drift, noise, near, far, **options):
    sde = SDE(lambda t, x, args: drift(t, x), lambda t, x, args: noise(t, x))
    probe = Probe(sde, len(near), **options)
    states = probe.states([near, far], time=[0.0, 0.1], trial=1e-4)
    return probe.evaluate([probe.bound.valid], states)[0].tolist()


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
    assert valid_near_and_far(drift, noise, [1e-3], [0.5]) == [allowed, True]


def wavy(x):
    knots = np.linspace(-1, 1, 201)
    return spline(knots, np.sin(3 * knots))(x)


@pytest.mark.parametrize(
    ("speed", "force", "allowed"),
    [
        (lambda x, v: v, lambda x, v: -abs(x) - jnp.maximum(v, 1.0), True),
        (lambda x, v: v, lambda x, v: -(jnp.maximum(x, 0.0) ** 2) - v * abs(v), True),
        (lambda x, v: v + wavy(x), lambda x, v: wavy(x), True),
        (lambda x, v: v, lambda x, v: -jnp.sign(x - 1e-5), False),
        (lambda x, v: v - abs(x - 1e-5), lambda x, v: -x, False),
        (lambda x, v: v + jnp.maximum(v, 1.0), lambda x, v: -x, False),
    ],
)
def test_only_the_noisy_layers_drift_may_have_a_kink(speed, force, allowed):
    def drift(t, y):
        return jnp.array([speed(*y), force(*y)])

    noise = jnp.array([0.0, 1.0])
    assert valid_near_and_far(drift, lambda t, y: noise, [-1e-6, 1.0], [0.5, 2.0]) == [
        allowed,
        True,
    ]


def test_the_centre_drops_the_orders_that_do_not_exist():
    """|x|^1.5 has a slope at 0, but no curvature."""
    sde = SDE(lambda t, x, args: 1 + abs(x) ** 1.5, lambda t, x, args: 1.0)
    probe = Probe(sde, 1)
    states = probe.states([0.0], trial=1e-2)
    bound = probe.bound
    valid, h, ceiling = probe.evaluate([bound.valid, bound.scale, bound.ceiling], states)
    least, most = probe.extremes(states)
    assert valid and h == 1e-2 and least >= 0 and most <= ceiling


@pytest.mark.parametrize(
    ("kind", "given"),
    [("bent", {"bend": 1}), ("three", {"warming": [-1, 0, 0]}), ("sheared", {"linear": 1})],
    ids=str,
)
def test_a_floor_on_the_weight_is_kept(kind, given):
    probe, states = adversary(kind, given)
    states = states.take([0] * 4)._replace(trial=states.trial * np.array([0.2, 0.4, 0.6, 1.0]))
    bound = bound_weight(probe.region, account(probe.region, floor=0.5), floor=0.5)
    (valid,) = probe.evaluate([bound.valid], states)
    assert 0.5 <= probe.extremes(states, bound, **FINE)[0][valid].min() < 0.85


def test_a_splines_knot_costs_the_weight_no_digits():
    """From the knot itself, every proposal on one side is in another piece."""
    drift, noise = (lambda t, y, args: jnp.array([9 + wavy(y[1]), 0.0])), jnp.array([0.0, 1.0])
    probe = Probe(SDE(drift, lambda t, y, args: noise), 2)
    states = probe.states([[0.0, 0.0]] * 2, trial=[1e-4, 2.0**-100])
    valid, ceiling = probe.evaluate([probe.bound.valid, probe.bound.ceiling], states)
    least, most = probe.extremes(states)
    assert valid.all() and np.all((least >= 0) & (most <= ceiling))


def test_a_condition_on_an_earlier_layer_is_read_inside_the_box():
    """On a long ball, s^(3/2) would reach the jump where s^(1/2) does not."""

    def drift(t, x, args):
        return jnp.array([0.0, x[0], x[1] + jnp.where(x[0] > 60, 1.0, 0.0)])

    probe = Probe(SDE(drift, lambda t, x, args: jnp.array([1.0, 0.0, 0.0])), 3)
    states = probe.states(np.zeros(3), trial=100.0)
    assert probe.evaluate([probe.bound.valid], states)[0]
    np.testing.assert_allclose(probe.extremes(states), 1, atol=1e-9)
