"""The proposal has the stated law, and the weight equals its definition."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import Graph
from jaxsde.walk.steps.ball.frame import Frame
from jaxsde.walk.steps.ball.kernel import Ball, Tempo, Variates, propose
from tests.walk.ball.families import FAMILIES, LAYERED_FAMILIES, probe_of, random_states
from tests.walk.ball.probe import Points, ball_grid, narrowing
from tests.walk.ball.quadrature import proposal_rule


def random_frame(sizes):
    """A frame of plain numbers, its layers, and the noise and B that it was made from."""
    rng, size = np.random.default_rng(0), sum(sizes)
    layers = [x.tolist() for x in np.split(rng.permutation(size), np.cumsum(sizes)[:-1])]
    noise, links = np.zeros((size, sizes[0])), np.zeros((size, size))
    noise[layers[0]] = rng.normal(size=(sizes[0], sizes[0]))
    places = [np.ix_(*pair) for pair in zip(layers[1:], layers, strict=False)]
    for place in places:
        links[place] = rng.normal(size=links[place].shape)
    covariance = noise[layers[0]] @ noise[layers[0]].T
    return Frame(layers, as_array(covariance), [as_array(links[x]) for x in places]), noise, links


@pytest.mark.parametrize("sizes", [(3,), (2, 2), (3, 1), (3, 2, 2, 1)], ids=str)
def test_the_frame_factors_the_covariance_of_the_linear_process(sizes):
    frame, noise, links = random_frame(sizes)
    reach = [
        np.linalg.matrix_power(links, j) @ noise / math.factorial(j) for j in range(len(sizes))
    ]
    exact = sum(x @ y.T / (j + k + 1) for j, x in enumerate(reach) for k, y in enumerate(reach))
    factor = (frame.factor @ frame.mixing).astype(float)
    np.testing.assert_allclose(factor @ factor.T, exact, atol=1e-12)
    undone = (frame.unmixing @ frame.inverse).astype(float) @ factor
    np.testing.assert_allclose(undone, np.eye(len(exact)), atol=1e-9)
    assert np.sum(frame.inlet**2) == pytest.approx(Ball(sizes[0], sizes[1:]).homogeneous_dimension)


def proposals(ball, inlet, tempo, tau, count):
    graph, rng, size = Graph(), np.random.default_rng(0), ball.dimension
    normals, rest = graph.variables(size), graph.variables(4)
    _, s, xi, is_end, is_wall, rho = propose(ball, inlet, tempo, tau, Variates(normals, *rest))
    known = bind(normals, rng.normal(size=(size, count)))
    known |= bind(rest, [*rng.exponential(size=(2, count)), *rng.random((2, count))])
    s, is_end, is_wall, rho, *xi = in_numpy([s, is_end, is_wall, rho, *xi], known)
    return Points(tempo, s, np.transpose(xi), is_wall), is_end, rho


def features(points, is_end):
    """Functions of time, radius and direction, on each of the three parts of the law."""
    s, xi = points.s.ravel(), points.xi.reshape(-1, points.xi.shape[-1]).T
    length, is_wall = np.sum(xi**2, axis=0), points.is_wall.ravel()
    functions = [1 + 0 * s, s, np.sqrt(s), np.log(s), length, length**2, s * length, *xi]
    functions += [xi[0] ** 4, *(xi[i] * xi[j] for i in range(len(xi)) for j in range(i + 1))]
    return np.vstack([np.array(functions) * part for part in (is_end, is_wall, ~is_end & ~is_wall)])


CUBIC = {"p": 0.5, "kappa": 2.5, "alpha": 0.25, "beta": 0.0}
BALLS = [
    Ball(1, beta=2.0),
    Ball(3),
    Ball(2, (1,), beta=1.0),
    Ball(2, (1,), **CUBIC),
    Ball(1, (1, 1)),
]


@pytest.mark.parametrize("ball", BALLS, ids=lambda ball: str(ball.sizes))
def test_proposals_have_the_law_that_the_quadrature_integrates(ball):
    h, tau, count, inlet = 0.3, 0.15, 100_000, random_frame(ball.sizes)[0].inlet
    tempo = Tempo(h, 0.8 * ball.radial_hazard(1.0) + 0.5, 0.8)
    rule = proposal_rule(ball, inlet.astype(float), h, tau, *tempo[1:], times=30, radii=20, turns=8)
    exact = features(rule.points, rule.is_end) @ rule.mass

    def worst_score(inlet, tempo=tempo, **changes):
        values = features(*proposals(Ball(**vars(ball) | changes), inlet, tempo, tau, count)[:2])
        return np.max(abs(values.mean(axis=1) - exact) / values.std(axis=1)) * np.sqrt(count)

    assert worst_score(inlet) < 4.5
    assert worst_score(inlet, p=ball.p * 1.5) > 4.5
    assert worst_score(inlet, kappa=ball.kappa * 1.3) > 4.5
    assert worst_score(inlet, tempo._replace(killing=tempo.killing + 0.3)) > 4.5
    if ball.beta:
        assert worst_score(inlet, tempo._replace(tilt=0.5)) > 4.5
    if ball.deeper:  # a wall that is uniform
        assert worst_score(as_array(np.eye(ball.dimension)) * np.mean(inlet**2) ** 0.5) > 4.5


@pytest.mark.parametrize("ball", BALLS[1:4], ids=lambda ball: str(ball.sizes))
@pytest.mark.parametrize("tau", [0.03, 0.1, 7.0])
def test_proposals_lie_in_the_ball_and_know_their_rho(ball, tau):
    tempo = Tempo(0.3, ball.radial_hazard(1.0), 1.0)
    points, is_end, rho = proposals(ball, random_frame(ball.sizes)[0].inlet, tempo, tau, 10_000)
    inside, true_rho = ~is_end & ~points.is_wall, points.rho(ball)
    assert np.array_equal(is_end, points.s == tau) and np.all(points.s <= tau)
    assert np.all(true_rho < 1 + 1e-12) and inside.any() and points.is_wall.any()
    np.testing.assert_allclose(true_rho[points.is_wall], 1, rtol=1e-12)
    np.testing.assert_allclose(rho[inside], true_rho[inside], rtol=1e-12)
    if tau > 1:
        assert points.s.mean() / 0.3 == pytest.approx(ball.mean_duration, rel=0.06)


@pytest.mark.parametrize("beta", [1e-3, 0.07, 0.7, 1.75])
def test_the_clock_keeps_its_digits(beta):
    ball, x = Ball(1, beta=beta), np.geomspace(1e-30, 1, 3000)
    clock = np.expm1(2 * beta * x) / np.expm1(2 * beta)
    np.testing.assert_allclose(ball.narrowing(x), narrowing(ball, x), rtol=2e-15)
    np.testing.assert_allclose(ball.clock(x), clock, rtol=2e-14)
    variable = Graph().variable()
    np.testing.assert_allclose(in_numpy([ball.when(variable)], {variable: clock})[0], x, rtol=1e-14)


KILLING = 6.0


def defining_weight(family, step, args, time, x, pace, rising, h, s, z, is_wall):
    """(L*G - dG/ds) over its reference value, with every derivative left to JAX.

    `z` is whitened in layer 0 alone, and `rising` holds the centre's coefficients.
    """
    ball, layers, size = step.ball, family.layers, family.dimension
    noisy, depth = np.eye(size)[layers[0]], np.zeros(size, int)
    for j, layer in enumerate(layers):
        depth[layer] = j
    quiet, only_noisy = np.diag(1.0 * (depth > 0)), noisy.T @ noisy

    def covariance(t, y):
        return family.noise(t, y, args) @ family.noise(t, y, args).T

    factor = jnp.linalg.cholesky(covariance(time, x) + quiet)
    out = jnp.linalg.inv(factor)
    slope = jax.jacfwd(covariance, 1)(time, x)
    slope = jnp.einsum("ia,jb,abc,ck->ijk", out, out, slope, factor @ only_noisy)
    gamma = (slope + jnp.einsum("ikj->ijk", slope) - jnp.einsum("jki->ijk", slope)) / 2
    jacobian = out @ jax.jacfwd(family.drift, 1)(time, x, args) @ factor
    links = jacobian * (1.0 * (depth[:, None] == depth[None] + 1))
    shear = (jacobian + jacobian.T) / 2 * (np.tri(size) - np.eye(size) / 2) * float(step.follows)

    def point(s, z):
        u = jnp.linalg.solve(np.eye(size) - s * shear, z) + gamma @ z @ z / 2
        return jnp.polyval(rising.T[::-1], s * jnp.ones(size)) + factor @ u

    def coefficients(z):
        t, y = time + pace * s, point(s, z)
        undo = jnp.linalg.inv(jax.jacfwd(point, 1)(s, z))
        rate = undo @ covariance(t, y) @ undo.T
        ito = factor @ jnp.einsum("ijk,jk->i", gamma, rate) / 2
        return rate, undo @ (family.drift(t, y, args) - jax.jacfwd(point)(s, z) - ito)

    powers = range(len(layers))
    reach = [jnp.linalg.matrix_power(links, j) @ noisy.T / math.factorial(j) for j in powers]
    unit = sum(x @ y.T / (j + k + 1) for j, x in enumerate(reach) for k, y in enumerate(reach))
    precision = jnp.linalg.inv(unit)

    def density(s, z):
        x, squared, clock = s / h, 1.0, s / h
        if rate := 2 * ball.beta:
            squared, clock = -rate * x / jnp.expm1(-rate * x), jnp.expm1(rate * x) / np.expm1(rate)
        scaled, root = z / s ** (depth + 0.5), x**ball.alpha
        cut = jnp.exp(-squared * scaled @ precision @ scaled / 2) - clock ** (ball.q / 2)
        survives = jnp.exp(-ball.kappa * root - KILLING * root**2 / (2 * ball.alpha))
        return survives * cut * squared ** (size / 2) / s ** (ball.q / 2 - ball.p)

    def stopping_rate(coefficients):
        def flux(z):
            spread = jax.jacfwd(lambda z: coefficients(z)[0] * density(s, z))(z)
            return coefficients(z)[1] * density(s, z) - jnp.einsum("ijj->i", spread) / 2

        inside = -jnp.trace(jax.jacfwd(flux)(z)) - jax.grad(density)(s, z)
        return jnp.where(is_wall, flux(z) @ jax.grad(density, 1)(s, z), inside)

    w = stopping_rate(coefficients) / stopping_rate(lambda z: (only_noisy, links @ z))
    return w, point(s, z)


SLOW = [FAMILIES[2], FAMILIES[3], FAMILIES[6], *LAYERED_FAMILIES[:3], LAYERED_FAMILIES[4]]


@pytest.mark.parametrize(
    "family",
    [LAYERED_FAMILIES[3], *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)],
    ids=str,
)
def test_the_weight_equals_its_definition(family, x64):
    probe, (states, args) = probe_of(family), random_states(family, 40)
    states = probe.settled(states, rounds=14)
    # Beyond the bound's scale, so that terms of every order count.
    points = ball_grid(
        probe.ball, 2 * states.trial, 1.5 * states.trial, KILLING, times=4, radii=3, turns=1
    )
    frame, step = probe.chart.frame, probe.step
    depths = [step.coefficients.depth[i] for i in range(family.dimension)]
    zeta = frame.mixing @ probe.xi
    z = np.where(depths, frame.factor @ zeta, zeta) * [probe.s ** (j + 0.5) for j in depths]
    computed, z, target = probe.evaluate([probe.weight, z, probe.target], states, points)
    z = z / np.sqrt(narrowing(probe.ball, points.s / points.h))[..., None]
    rising = [
        [*row, 0.0, 0.0][: step.order + len(family.layers)] for row in probe.chart.centre.rising
    ]
    (rising,) = probe.evaluate([rising], states)

    def on_one_ball(*case):
        return jax.vmap(lambda *point: defining_weight(family, step, *case[:6], *point))(*case[6:])

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *args)
    cases = (stacked, states.time, states.x, states.pace, rising, points.h[:, 0])
    defined, y = map(
        np.asarray, jax.jit(jax.vmap(on_one_ball))(*cases, points.s, z, points.is_wall)
    )
    np.testing.assert_allclose(target, y, rtol=1e-7)
    # The definition subtracts drifts, and divides by each layer's noise.
    rates = abs(probe.chart.drift) + abs(probe.there(step.coefficients.jacobian)) @ abs(
        probe.target
    )
    rates = rates + abs(probe.there(probe.model.time_derivative(probe.model.drift)) * probe.later)
    scales = [probe.s ** (0.5 - j) for j in depths]
    (blur,) = probe.evaluate([abs(frame.inverse) @ rates * scales], states, points)
    rounding = 1e-12 * blur.max(axis=-1) * (points.h / points.s) ** probe.ball.alpha
    allowed = 1e-9 * np.linalg.cond(stacked["mix"])[:, None] ** 2 + rounding
    assert np.mean(allowed < 1e-3) > 0.2
    assert np.all(abs(computed - defined) < allowed * (1 + abs(defined)))
    assert np.median(np.max(abs(defined - 1), axis=1)) > 0.1
