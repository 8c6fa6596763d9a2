"""One step is exact. Weights stay so near 1 that only deterministic tests can show it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, models
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import Graph
from jaxsde.walk.steps.ball.kernel import Ball, Variates, propose
from tests.walk.ball.families import FAMILIES, probe_of, random_states
from tests.walk.ball.probe import Points, Probe, ball_grid
from tests.walk.ball.quadrature import brownian_rule


def mean_value_errors(probe, x, time, h, tau, harmonic):
    """Relative errors of the integrals of harmonic(t, x) against K, with weights and without."""
    rule = brownian_rule(probe.ball, h, tau)
    outputs = [probe.weight, probe.later, probe.state]
    w, t, state = (v[0] for v in probe.evaluate(outputs, probe.states(x, time=time), rule.points))
    values = np.array(harmonic(t, state.T)) / np.array(harmonic(time, np.array(x)))[:, None]
    masses = (rule.mass * np.where(rule.is_end, 1, w), rule.mass)
    return [np.max(abs(values @ mass - 1)) for mass in masses]


@pytest.mark.parametrize("flatten", [False, True])
def test_a_heston_step_keeps_harmonic_functions(flatten):
    rate, kappa, theta, xi, rho = 0.05, 2.0, 0.09, 0.3, -0.7
    sde = models.heston(rate=rate, kappa=kappa, theta=theta, xi=xi, rho=rho)

    def harmonic(t, x):
        (price, v), pull = x, kappa - rho * xi
        level = theta + xi**2 / (2 * kappa)
        return [
            1 + 0 * t,
            price * np.exp(-rate * t),
            (v - theta) * np.exp(kappa * t),
            price * (v - kappa * theta / pull) * np.exp((pull - rate) * t),
            (v**2 - 2 * level * v + level * theta) * np.exp(2 * kappa * t),
        ]

    probe = Probe(sde, 2, flatten)
    assert probe.model.coordinates.powers == ([1.0, 0.5] if flatten else [0.0, 0.0])
    weighted, unweighted = mean_value_errors(probe, [100.0, 0.07], 0.0, 0.03, 0.02, harmonic)
    assert weighted < 1e-12 and unweighted > 1e-5


def three_noises(t, x, args):
    return jnp.array([
        [1 + 0.3 * jnp.sin(x[1] + 2 * t), 0.4 * jnp.cos(x[0]), 0.2 * t],
        [0.3 * x[0] * x[1], 0.8 + 0.2 * jnp.tanh(x[0] - t), 0.5 * jnp.exp(-t * x[1])],
    ])  # fmt: skip


def three_additive_noises(t, x, args):
    return three_noises(t, jnp.array([0.4, 0.9]), args)


@pytest.mark.parametrize("noise", [three_noises, three_additive_noises])
def test_a_time_dependent_step_with_three_noises_keeps_harmonic_functions(noise):
    def harmonic(t, x):
        return [1 + 0 * t, x[1] * np.exp(np.sin(t)), x[0] * np.exp(np.sin(x[1] + t))]

    def drift(t, x, args):
        """The one that makes those functions harmonic."""
        a = noise(t, x, args) @ noise(t, x, args).T
        second, cos, sin = -x[1] * jnp.cos(t), jnp.cos(x[1] + t), jnp.sin(x[1] + t)
        first = -x[0] * ((1 + second) * cos + a[1, 1] * (cos**2 - sin) / 2) - a[0, 1] * cos
        return jnp.array([first, second])

    probe = Probe(SDE(drift, noise), 2)
    weighted, unweighted = mean_value_errors(probe, [0.7, -0.4], 0.3, 0.06, 0.04, harmonic)
    assert weighted < 1e-12 and unweighted > 1e-5


def proposals(ball, h, tau, count):
    graph, rng, size = Graph(), np.random.default_rng(0), ball.dimension
    normals, rest = graph.variables(size), graph.variables(4)
    s, z, is_end, is_wall, rho = propose(ball, h, tau, Variates(normals, *rest))
    known = bind(normals, rng.normal(size=(size, count)))
    known |= bind(rest, [*rng.exponential(size=(2, count)), *rng.random((2, count))])
    s, is_end, is_wall, rho, *z = in_numpy([s, is_end, is_wall, rho, *z], known)
    return Points(h, s, np.transpose(z), is_wall), is_end, rho


def features(points, is_end):
    """Functions of time, radius and direction, on each of the three parts of the law."""
    s, z = points.s.ravel(), points.z.reshape(-1, points.z.shape[-1])
    scaled, is_wall = z.T / np.sqrt(s), points.is_wall.ravel()
    length = np.sum(scaled**2, axis=0)
    functions = [1 + 0 * s, s, np.sqrt(s), np.log(s), length, length**2, s * length]
    functions += [scaled[0], scaled[-1] ** 2, scaled[0] ** 4, scaled[0] * scaled[-1]]
    return np.vstack([np.array(functions) * part for part in (is_end, is_wall, ~is_end & ~is_wall)])


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_proposals_have_the_law_that_the_quadrature_integrates(dimension):
    ball, h, tau, count = Ball(dimension), 0.3, 0.08, 200_000
    rule = brownian_rule(ball, h, tau, times=40, radii=20, turns=8)
    exact = features(rule.points, rule.is_end) @ rule.mass

    def worst_score(ball):
        values = features(*proposals(ball, h, tau, count)[:2])
        return np.max(abs(values.mean(axis=1) - exact) / values.std(axis=1)) * np.sqrt(count)

    assert worst_score(ball) < 4.5
    assert worst_score(Ball(dimension, p=ball.p * 1.1)) > 4.5
    assert worst_score(Ball(dimension, kappa=ball.kappa * 1.1)) > 4.5


@pytest.mark.parametrize("tau", [1e-3, 0.1, 7.0])
def test_proposals_lie_in_the_ball_and_know_their_rho(tau):
    points, is_end, rho = proposals(Ball(3), 0.3, tau, 10_000)
    inside = ~is_end & ~points.is_wall
    assert np.array_equal(is_end, points.s == tau) and np.all(points.s <= tau)
    assert np.all(points.rho < 1 + 1e-12) and inside.any() and points.is_wall.any()
    np.testing.assert_allclose(points.rho[points.is_wall], 1, rtol=1e-12)
    np.testing.assert_allclose(rho[inside], points.rho[inside], rtol=1e-12)


def defining_weight(family, ball, args, time, x, pace, h, s, z, is_wall):
    """(L*G - dG/ds) over its Brownian value, with every derivative left to JAX."""
    size = ball.dimension

    def covariance(t, y):
        return family.noise(t, y, args) @ family.noise(t, y, args).T

    factor = jnp.linalg.cholesky(covariance(time, x))
    out = jnp.linalg.inv(factor)
    slope = jnp.einsum("ia,jb,abc,ck->ijk", out, out, jax.jacfwd(covariance, 1)(time, x), factor)
    gamma = (slope + jnp.einsum("ikj->ijk", slope) - jnp.einsum("jki->ijk", slope)) / 2
    velocity = family.drift(time, x, args) - factor @ jnp.einsum("ijj->i", gamma) / 2

    def coefficients(z):
        t, y = time + pace * s, x + velocity * s + factor @ (z + gamma @ z @ z / 2)
        undo = jnp.linalg.inv(jnp.eye(size) + gamma @ z)
        rate = undo @ out @ covariance(t, y) @ out.T @ undo.T
        ito = jnp.einsum("ijk,jk->i", gamma, rate) / 2
        return rate, undo @ (out @ (family.drift(t, y, args) - velocity) - ito)

    def density(s, z):
        cut = jnp.exp(-z @ z / (2 * s)) - (s / h) ** (ball.q / 2)
        return jnp.exp(-ball.kappa * jnp.sqrt(s / h)) * cut / s ** (size / 2)

    def stopping_rate(coefficients):
        def flux(z):
            spread = jax.jacfwd(lambda z: coefficients(z)[0] * density(s, z))(z)
            return coefficients(z)[1] * density(s, z) - jnp.einsum("ijj->i", spread) / 2

        inside = -jnp.trace(jax.jacfwd(flux)(z)) - jax.grad(density)(s, z)
        return jnp.where(is_wall, flux(z) @ z, inside)

    return stopping_rate(coefficients) / stopping_rate(lambda z: (jnp.eye(size), jnp.zeros(size)))


@pytest.mark.parametrize(
    "family", [FAMILIES[2], FAMILIES[5], pytest.param(FAMILIES[6], marks=pytest.mark.slow)], ids=str
)
def test_the_weight_equals_its_definition(family, x64):
    probe, (states, args) = probe_of(family), random_states(family, 40)
    states = probe.settled(states, rounds=10)
    # Beyond the bound's scale, so that terms of every order count.
    points = ball_grid(probe.ball, 4 * states.trial, 2 * states.trial, times=4, radii=3, turns=1)
    (computed,) = probe.evaluate([probe.weight], states, points)

    def on_one_ball(args, time, x, pace, h, *point):
        return jax.vmap(lambda *p: defining_weight(family, probe.ball, args, time, x, pace, h, *p))(
            *point
        )

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *args)
    cases = (stacked, states.time, states.x, states.pace, points.h[:, 0], *points[1:])
    defined = np.asarray(jax.jit(jax.vmap(on_one_ball))(*cases))
    condition = np.linalg.cond(stacked["mix"])[:, None] ** 2
    assert np.all(abs(computed - defined) < 1e-9 * condition * (1 + abs(defined)))
    assert np.median(np.max(abs(defined - 1), axis=1)) > 0.1
