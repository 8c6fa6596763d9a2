"""The gamma, Poisson and inverse Gaussian variates of the square-root step."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.stats

from jaxsde.walk.steps.root import laws
from tests.laws.helpers import LEVELS, LIMIT, scores, uniform_rows
from tests.walk.root.leaps import on_lanes

COUNT = 100_000


def gamma(source, shape):
    return laws.gamma(source, shape, shape >= 0)


def assert_uniform(right, wrong):
    assert np.all(abs(scores(uniform_rows(right), 0)) < LIMIT)
    assert np.any(abs(scores(uniform_rows(wrong), 0)) > LIMIT)


@pytest.mark.parametrize("shape", [0.01, 0.04, 0.5, 0.999, 1, 2.5, 40, 1e9])
def test_gamma(shape):
    value, deviation = on_lanes(gamma, 1, COUNT, shape)
    other = shape + 0.04 * min(shape, shape**0.5)
    assert_uniform(*(scipy.stats.gamma.cdf(value, a) for a in (shape, other)))
    np.testing.assert_allclose(deviation, value - shape, atol=1e-14 * (shape + 9), rtol=0)


def test_gamma_of_shape_zero_is_zero():
    assert not on_lanes(gamma, 1, COUNT, 0.0).value.any()


@pytest.mark.parametrize("mean", [0.02, 1, 15.99, 16, 23.4, 400.5, 1e10])
def test_poisson(mean):
    value, deviation = on_lanes(laws.poisson, 2, COUNT, mean)
    jitter = np.random.default_rng(0).random(COUNT)

    def spread(m):
        below, through = (scipy.stats.poisson.cdf(k, m) for k in (value - 1, value))
        return below + jitter * (through - below)

    if mean < 1e6:
        assert_uniform(spread(mean), spread(mean + 0.08 * mean**0.5))
    else:
        assert_uniform(*(scipy.stats.norm.cdf(deviation / mean**0.5, m) for m in (0, 0.04)))
    np.testing.assert_allclose(deviation, value - mean, atol=1e-12, rtol=0)


@pytest.mark.parametrize("law", [gamma, laws.poisson])
def test_a_deviation_far_below_the_rounding_of_its_variate_is_still_normal(law):
    standard = on_lanes(law, 3, COUNT, 1e40).deviation / 1e20
    assert_uniform(*(scipy.stats.norm.cdf(standard, 0, s) for s in (1, 1.04)))


@pytest.mark.parametrize("ratio", [1e-30, 0.01, 3, 1e8])
def test_inverse_gaussian(ratio, x64):
    random = np.random.default_rng(4)
    value = np.array(laws.inverse_gaussian(ratio, random.chisquare(1, COUNT), random.random(COUNT)))
    # Shuster's identity: this is chi-squared, and its root has the sign of either branch.
    square = ratio * (value - 1) ** 2 / value
    assert_uniform(*(scipy.stats.chi2.cdf(square * s, 1) for s in (1, 1.08)))
    if 1e-3 < ratio < 1e3:
        quantiles = scipy.stats.invgauss.ppf(LEVELS, 1 / ratio, scale=ratio)
        assert np.all(abs(scores([value < q for q in quantiles], LEVELS)) < LIMIT)


def test_the_poisson_probability_is_right_to_rounding(x64):
    cases = [(k, mean) for mean in (16.0, 21.7) for k in range(60)]
    cases += [(int(m + z * m**0.5), m) for m in (300.0, 1e6, 2.0**50) for z in (-8, -1, 0, 3, 8)]
    k, mean = np.array(cases, float).T
    with mpmath.workdps(50):
        exact = [float(m - n * mpmath.log(m) + mpmath.loggamma(n + 1)) for n, m in cases]
    found = laws.surprise(*map(jnp.asarray, (k, k - mean, mean, 1.0)))
    np.testing.assert_allclose(found, exact, rtol=4e-15)


def test_the_logistic_envelope_covers_every_poisson_law():
    """On cells of e = mean^-1/2 and z = (k - mean) e. Beyond |z| = 2 the ratio only falls."""
    e, z = np.linspace(1e-9, laws.SMALL_MEAN**-0.5, 200)[:, None], np.linspace(-2.3, 2.3, 2001)
    corners = [(a, b) for a in (e[:-1], e[1:]) for b in (z[:-1], z[1:])]
    least, most = (f([a * b for a, b in corners], axis=0) for f in (np.min, np.max))
    # Stirling's bound is exp(-z^2 q(z e)) / sqrt(2 pi k), where q falls.
    t = np.where(abs(most) < 1e-4, 1e-4, most)
    q = ((1 + t) * np.log1p(t) - t) / t**2
    mass = np.exp(-np.minimum(z[:-1] ** 2, z[1:] ** 2) * q) / np.sqrt(2 * np.pi * (1 + least))
    ends = [abs(b + (step - laws.SHIFT) * a) for a, b in corners for step in (0, 1)]
    density = 1 / (4 * laws.SCALE * np.cosh(np.max(ends, axis=0) / (2 * laws.SCALE)) ** 2)
    ratio = mass / (density * (laws.HEIGHT[0] + laws.HEIGHT[1] * e[:-1]))
    assert 0.95 < ratio.max() < 1
    assert np.all(np.log1p(2 * e) > e / laws.SCALE)
