"""Gradients against closed forms. Each comparison must also reject a wrong estimator or answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxsde
from jaxsde import SDE, Walk, models
from jaxsde.expectations import estimator
from tests.gradients.benches import Bench
from tests.laws.helpers import KEY, LIMIT, scores


def differences(function, point):
    point, units = np.array(point, float), 1e-5 * np.eye(len(point))
    return np.array([(function(point + e) - function(point - e)) / 2e-5 for e in units])


def misses(function, point, exact):
    """Each derivative's error, in its standard errors."""
    _, slope = jaxsde.value_and_grad(function)(tuple(point))
    found, errors = (np.array(x, float) for x in (slope.mean, slope.standard_error))
    return abs(found - differences(exact, point)) / errors


@pytest.fixture
def drop_the_sum(monkeypatch):
    right = estimator.tangent_of

    def pathwise(estimate, slopes, sums):
        return right(estimate, slopes, 0 * sums)

    return lambda: monkeypatch.setattr(estimator, "tangent_of", pathwise)


def test_the_pathwise_derivative_alone_is_biased():
    sde = SDE(lambda t, x, rate: -rate * x, lambda t, x, rate: 1.0, 1.0)
    status, x, sums, slopes = Bench(sde, 1.5, shortcuts=False).draws(40_000)
    exact = differences(
        lambda p: (p[1] ** 2 - 0.5 / p[0]) * np.exp(-2 * p[0]) + 0.5 / p[0], [1, 1.5]
    )
    pathwise, weighted = 2 * x * slopes[:, 0], (x**2 - np.mean(x**2)) * sums
    assert not status.any() and np.all(abs(scores((pathwise + weighted).T, exact)) < LIMIT)
    assert np.any(abs(scores(pathwise.T, exact)) > LIMIT)


def black_scholes(p):
    spot, rate, vol, strike = p
    d = (np.log(spot / strike) + rate) / vol + vol / 2
    return spot * scipy.stats.norm.cdf(d) - strike * np.exp(-rate) * scipy.stats.norm.cdf(d - vol)


def option(p, count=200_000, **options):
    def call(s, args):
        return jnp.exp(-args["rate"]) * jnp.maximum(s - p[3], 0.0)

    sde = models.gbm(rate=p[1], vols=p[2])
    return jaxsde.expectation(KEY, sde, p[0], 1.0, call, num_samples=count, **options)


def unflattened(p, count=200_000):
    return option(p, count, method=Walk(flatten=False))


MARKET = 100.0, 0.3, 0.4, 110.0


def test_black_scholes_greeks_without_the_log_chart(drop_the_sum):
    assert np.all(misses(unflattened, MARKET, black_scholes) < LIMIT)
    drop_the_sum()
    assert np.any(misses(unflattened, MARKET, black_scholes) > LIMIT)


@pytest.mark.slow
def test_black_scholes_greeks_in_one_step():
    assert np.all(misses(option, MARKET, black_scholes) < LIMIT)
    assert np.any(misses(option, MARKET, lambda p: 1.03 * black_scholes(p)) > LIMIT)


@pytest.mark.slow
def test_the_walks_gradient_is_the_same_under_transformations():
    def mean(p):
        return unflattened(p, 200).mean

    points = jnp.array([MARKET, (90.0, 0.1, 0.2, 80.0)])
    plain = [jax.grad(mean)(p) for p in points]
    np.testing.assert_allclose(jax.vmap(jax.grad(mean))(points), plain, 2e-4)
    np.testing.assert_allclose(jax.grad(lambda p: jax.vmap(mean)(p).sum())(points), plain, 2e-4)
    np.testing.assert_allclose(jax.vmap(jax.grad(jax.jit(mean)))(points), plain, 2e-4)


def fourier_price(p):
    """Heston's call at a strike of 100, undiscounted, by Lewis's integral."""
    spot, rate, rho, v0, kappa, theta, xi = p
    u, weights = np.polynomial.legendre.leggauss(400)
    u, forward = 100 * (u + 1), spot * np.exp(rate)
    b = kappa - rho * xi * (0.5 + 1j * u)
    d = np.sqrt(b * b + xi**2 * (u * u + 0.25))
    g = (b - d) / (b + d)
    level = kappa * theta * (b - d - 2 * np.log((1 - g * np.exp(-d)) / (1 - g)))
    slope = (b - d) * -np.expm1(-d) / (1 - g * np.exp(-d))
    waves = np.exp(1j * u * np.log(forward / 100) + (level + slope * v0) / xi**2).real
    return forward - np.sqrt(100 * forward) / np.pi * (100 * weights) @ (waves / (u * u + 0.25))


def heston(p, count, **options):
    spot, rate, rho, v0, kappa, theta, xi = p
    sde = models.heston(rate=rate, kappa=kappa, theta=theta, xi=xi, rho=rho)

    def call(x, args):
        return jnp.maximum(x[0] - 100, 0.0)

    return jaxsde.expectation(KEY, sde, [spot, v0], 1.0, call, num_samples=count, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("xi", "shortcuts", "count"), [(0.3, False, 30_000), (0.3, True, 10**6), (0.75, True, 10**6)]
)
def test_hestons_greeks_in_every_number(xi, shortcuts, count, x64):
    point = 100.0, 0.05, -0.7, 0.06, 2.0, 0.09, xi
    _, slope = jaxsde.value_and_grad(heston)(point, count, method=Walk(shortcuts=shortcuts))
    rows, exact = np.array(slope.values), differences(fourier_price, point)
    assert np.all(abs(scores(rows, exact)) < LIMIT)
    assert np.sum(abs(scores(rows, 1.15 * exact)) > LIMIT) >= 4


@pytest.mark.slow
def test_the_square_root_step_gives_greeks_below_fellers_condition():
    point, variance = (100.0, 0.05, -0.7), (0.09, 2.0, 0.09, 1.0)
    both = jax.jit(jaxsde.value_and_grad(lambda p, rest: heston((*p, *rest), 200_000)))
    value, slope = both(point, variance)
    rows, exact = np.array(slope.values), differences(fourier_price, point + variance)[:3]
    assert np.all(value.work == 1) and np.all(abs(scores(rows, exact)) < LIMIT)
    assert np.any(abs(scores(rows, 1.02 * exact)) > LIMIT)


def gaussian_moments(matrix, noise, x0, time):
    """The mean and the second moments of a linear model, by Van Loan's exponential."""
    size = len(x0)
    blocks = np.block([[-matrix, noise @ noise.T], [np.zeros((size, size)), matrix.T]])
    whole = scipy.linalg.expm(blocks * time)
    flow = whole[size:, size:].T
    return flow @ x0, flow @ whole[:size, size:] + np.outer(flow @ x0, flow @ x0)


def oscillator(p):
    return np.array([[0.0, 1.0], [-p[0], -p[1]]]), np.array([[0.0], [p[2]]])


def energies(p):
    """E x v at time 0.5, plus E x^2 + v^2 at time 1.5."""
    early, late = (gaussian_moments(*oscillator(p), np.array(p[3:]), t)[1] for t in (0.5, 1.5))
    return early[0, 1] + np.trace(late)


def langevin(p, **options):
    def drift(t, x, a):
        return jnp.array([x[1], -p[0] * x[0] - p[1] * x[1]])

    sde = SDE(drift, lambda t, x, a: jnp.array([0.0, a]), p[2])
    return jaxsde.expectation(
        KEY,
        sde,
        list(p[3:]),
        [0.5, 1.5],
        lambda x, a: x[0, 0] * x[0, 1] + x[1] @ x[1],
        num_samples=100_000,
        **options,
    )


@pytest.mark.slow
def test_a_langevin_model_in_one_step_and_in_layered_balls(drop_the_sum):
    def in_balls(p):
        return langevin(p, method=Walk(shortcuts=False))

    point = 2.0, 1.0, 0.8, 1.0, -0.5
    assert np.all(misses(langevin, point, energies) < LIMIT)
    assert np.all(misses(in_balls, point, energies) < LIMIT)
    drop_the_sum()
    assert np.any(misses(in_balls, point, energies) > LIMIT)


@pytest.mark.slow
def test_a_warped_linear_model(x64):
    """x = sinh(y), for a linear y in the plane with correlated noise."""

    def system(p, numpy=np):
        return numpy.array([[-p[0], 0.5], [-0.5, -1.0]]), numpy.array([[p[1], 0.0], [0.2, 0.4]])

    def noise(t, x, p):
        return jnp.sqrt(1 + x * x)[:, None] * system(p, jnp)[1]

    def drift(t, x, p):
        matrix, root = system(p, jnp)
        return jnp.sqrt(1 + x * x) * (matrix @ jnp.arcsinh(x)) + x * (root**2).sum(1) / 2

    def warped(p):
        def payoff(x, args):
            return jnp.sum(jnp.arcsinh(x) ** 2)

        sde = SDE(drift, noise, p[:2])
        return jaxsde.expectation(KEY, sde, list(p[2:]), 1.0, payoff, num_samples=100_000)

    def exact(p):
        return np.trace(gaussian_moments(*system(p), np.arcsinh(p[2:]), 1.0)[1])

    point = 1.5, 0.5, 0.8, -0.3
    rows = np.array(jaxsde.value_and_grad(warped)(point)[1].values)
    assert np.all(abs(scores(rows, differences(exact, point))) < LIMIT)
    assert np.any(abs(scores(rows, 1.05 * differences(exact, point))) > LIMIT)
