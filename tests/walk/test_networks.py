"""The walk on layers that are kept whole: against the same model in scalars, and its law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE
from jaxsde.intervals import box
from jaxsde.runtime import program
from jaxsde.symbolic import dense
from jaxsde.symbolic.graph import ancestors
from tests.laws.helpers import KEY, assert_means, quick_and_long
from tests.walk.ball.probe import Probe, ball_grid
from tests.walk.lanes import Bench

RANDOM = np.random.default_rng(0)
SHAPES = [(12, 3), (12, 12), (2, 12)]
WEIGHTS = [(2 * RANDOM.normal(size=s) / s[1] ** 0.5, RANDOM.normal(size=s[0])) for s in SHAPES]


def network(t, x, weights=None, activation=jnp.tanh):
    *hidden, last = weights or WEIGHTS
    h = jnp.append(x, t)
    for matrix, bias in hidden:
        h = activation(matrix @ h + bias)
    return last[0] @ h + last[1]


MODELS = {
    "drift": SDE(network, lambda t, x, _: 0.7),
    "kinks": SDE(lambda t, x, _: network(t, x, None, jax.nn.elu), lambda t, x, _: 0.7),
    "diffusion": SDE(lambda t, x, _: -x, lambda t, x, _: 2 + jnp.tanh(network(t, x))),
    "no noise": SDE(
        lambda t, x, _: jnp.array([x[1] + network(t, x * np.array([1.0, 0.0]))[0], -x[0]]),
        lambda t, x, _: jnp.array([0.0, 1.0]),
    ),
}
NAMES = [x if x == "drift" else pytest.param(x, marks=pytest.mark.slow) for x in MODELS]


def settled(probe):
    states = probe.settled(probe.states(np.random.default_rng(1).normal(size=(12, 2))), rounds=12)
    return states.take(probe.evaluate([probe.bound.valid], states)[0])


@pytest.mark.parametrize("name", NAMES)
def test_a_step_is_that_of_the_same_network_in_scalars(name, monkeypatch):
    wide = Probe(MODELS[name], 2)
    monkeypatch.setattr(dense, "NARROWEST", 100)
    scalar = Probe(MODELS[name], 2)
    assert [any(x.width for x in ancestors([p.weight])) for p in (wide, scalar)] == [True, False]
    states = settled(wide)
    h, *rates = wide.evaluate(wide.bound.tempo, states)
    points = ball_grid(wide.ball, h, states.tau, *rates, times=4, radii=3)
    ours, theirs = (p.evaluate([[p.weight, *p.target]], states, points)[0] for p in (wide, scalar))
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)
    ours, theirs = (p.evaluate([p.chart.centre.lag(0, p.scale)], states) for p in (wide, scalar))
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)


@pytest.mark.parametrize("least_widening", [0, np.inf], ids=["forms", "intervals"])
@pytest.mark.parametrize("name", NAMES)
def test_weights_are_in_range(name, least_widening, monkeypatch):
    monkeypatch.setattr(box, "LEAST_WIDENING", least_widening)
    probe = Probe(MODELS[name], 2)
    states = settled(probe)
    (ceiling,), (least, most) = (
        probe.evaluate([probe.bound.ceiling], states),
        probe.extremes(states),
    )
    assert len(least) > 6 and np.all(least >= 0) and np.all(most <= ceiling)


@pytest.mark.slow
def test_a_step_with_interpreted_stretches_has_numpys_values(x64, monkeypatch):
    bench = Bench(SDE(network, lambda t, x, _: 1.1 + jnp.sin(x[::-1]), WEIGHTS), np.zeros(2))
    step = bench.plan.job.step
    monkeypatch.setattr(program, "MOST_COMPILED", 0)
    step = program.Program(step.parameters, step.inputs, step.outputs)
    rows = np.random.default_rng(2).uniform(0.001, 0.002, (len(step.inputs), 16))
    rows[step.inputs.index(bench.plan.walker.elapsed)] = 0.0
    run = jax.jit(lambda numbers: step.stacked(step.constants(numbers), rows))
    expected = step.in_numpy(step.constants(bench.numbers), rows)
    moved = step.inputs.index(bench.plan.walker.position[0])
    assert step.is_wide and np.any(expected[moved] != rows[moved])
    np.testing.assert_allclose(run(bench.numbers), expected, rtol=1e-8)


@pytest.mark.parametrize("in_args", [False, True])
def test_a_total_that_the_last_layer_conserves_is_seen(x64, in_args):
    (matrix, bias), shares = WEIGHTS[-1], np.array([[1.0], [-2.0]])
    weights = [*WEIGHTS[:-1], (shares * matrix[:1], 0 * bias)]

    def drift(t, x, args):
        return network(t, x, args or weights)

    def noise(t, x, args):
        return drift(t, x, args)[:, None] + 9 * shares

    for diffusion in (lambda t, x, _: shares, noise):
        bench = Bench(SDE(drift, diffusion, weights if in_args else None), np.zeros(2))
        assert bench.model.dimension == 1 and bench.plan.job.step.is_wide


def _towards_a_mixture(t, x, args):
    """Brownian motion with one of these velocities, at random, solves this equation."""
    velocities, factor = args
    odds = jnp.exp(velocities @ x - t * (velocities**2).sum(axis=1) / 2)
    return factor * (odds @ velocities) / odds.sum()


@quick_and_long
def test_a_mixture_of_velocities_has_its_moments(x64, effort):
    velocities = np.random.default_rng(3).normal(0.5, 0.6, size=(16, 2))

    def observe(count, factor):
        sde = SDE(_towards_a_mixture, lambda t, x, _: 1.0, (velocities, factor))
        assert Bench(sde, np.zeros(2)).plan.job.step.is_wide
        x = np.asarray(jaxsde.sample(KEY, sde, np.zeros(2), 1.0, num_samples=count).values).T
        return [*x, *x**2, *np.cos(x)]

    v = velocities.T
    expected = np.mean([*v, *(v**2 + 1), *(np.cos(v) * np.exp(-0.5))], axis=1)
    assert_means(observe, expected, count=4000, effort=effort, error=0.2)


@pytest.mark.slow
def test_traced_weights_and_starts_give_the_same_draws(x64):
    def draw(weights, x0):
        sde = SDE(network, lambda t, x, _: 0.7, weights)
        return jaxsde.sample(KEY, sde, x0, 0.2, num_samples=4).values

    others, starts = jax.tree.map(lambda x: 0.5 * x, WEIGHTS), np.eye(2)
    expected = [draw(WEIGHTS, starts[0]), draw(others, starts[1])]
    both = jax.tree.map(lambda *x: np.stack(x), WEIGHTS, others)
    np.testing.assert_allclose(jax.vmap(draw)(both, starts), expected, rtol=1e-6)
    by_start = jax.jit(jax.vmap(draw, (None, 0)))(WEIGHTS, starts)
    np.testing.assert_allclose(by_start[0], expected[0], rtol=1e-6)


@pytest.mark.slow
def test_particles_that_share_a_network_are_walked_apart(x64):
    def drift(t, x, weights):
        return jax.vmap(lambda one: network(t, one, weights))(x)

    sde, x0 = SDE(drift, lambda t, x, _: 0.7, WEIGHTS), np.ones((3, 2))
    assert "3 independent blocks of one kind" in jaxsde.describe(sde, x0)
    together = np.asarray(jaxsde.sample(KEY, sde, x0, 0.2, num_samples=1000).values).reshape(-1, 2)

    def observe(count, factor):
        sde = SDE(network, lambda t, x, _: 0.7, WEIGHTS)
        alone = jaxsde.sample(jax.random.key(1), sde, x0[0], 0.2 * factor, num_samples=count)
        return (np.asarray(alone.values) - together).T

    assert_means(observe, 0.0, count=3000, effort=1, error=0.5)
