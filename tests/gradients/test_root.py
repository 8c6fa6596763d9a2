"""The square-root step's derivative in the factor's own numbers."""

import mpmath
import numpy as np
import pytest
import scipy.special

from jaxsde.walk.gradients.root_laws import LEAST_FELLER, REACHES, Start, in_shape, transition
from jaxsde.walk.steps.root.rules import gauss_rule
from tests.gradients.test_greeks import differences
from tests.laws.helpers import LIMIT, scores
from tests.walk.root import certificate
from tests.walk.root.leaps import on_lanes, riccati


@pytest.mark.parametrize("halves", [False, True])
@pytest.mark.parametrize("reach", REACHES)
def test_each_rule_is_gausss_and_right_to_rounding(reach, halves):
    nodes, weights = np.array(gauss_rule(reach.terms, halves)).T
    for power in range(1, 2 * reach.terms + 1):
        exact = float(mpmath.zeta(2 * power, 0.5 if halves else 1))
        assert weights @ nodes**-power == pytest.approx(exact, rel=3e-14)
    assert weights.min() > 1 - 1e-14 and REACHES[0].mass < 2 * LEAST_FELLER
    assert certificate.distance(reach, halves=halves) < 2.0**-54
    assert certificate.distance(reach._replace(mass=reach.mass / 2), halves=halves) > 2.0**-54


def test_a_speed_and_its_score_differentiate_a_gamma_in_its_shape():
    """E exp(-G / a) is (1 + 1 / a)^-a. The trapezoid rule in log G is right to rounding."""
    a = np.array([[0.1], [0.6], [1.0], [7.5], [300.0]])
    logs = np.log(a) + np.linspace(-45 / a - 12 / a**0.5, 8 / a**0.25, 4001)[..., 0].T
    g = np.exp(logs)
    mass = np.exp(a * logs - g - scipy.special.gammaln(a)) * (logs[:, 1:2] - logs[:, :1])
    found = on_lanes(lambda _, *x: in_shape(*x), 0, g.size, (a + 0 * g).ravel(), g.ravel())
    speed, score = (x.reshape(g.shape) for x in found)
    pathwise, weighted = ((mass * np.exp(-g / a) * x).sum(1) for x in (-speed / a, score))
    exact = (-np.log1p(1 / a) * (1 + 1 / a) ** -a).ravel()
    np.testing.assert_allclose(pathwise + weighted, exact, 1e-9)
    assert np.all(abs(pathwise / exact - 1) > 1e-8)


def _integrated(source, *start):
    return transition(source, Start(*start), start[0] >= 0, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "start", [(2.0, 4.0, 2.0), (0.1, 0.6, 0.0), (1.0, 0.9, -1.0), (30.0, 2.0, 6.0)]
)
def test_a_leap_has_the_laplace_transform_and_its_derivatives(start):
    level, average, _, *slopes, score = on_lanes(_integrated, 3, 400_000, *start)
    rates = 1 / level.mean(), 1 / average.mean()

    def exact(p):
        return riccati(p[0] ** 2, 2 * p[1], p[2], 2.0, 1.0, *rates)

    f, truth = np.exp(-rates[0] * level - rates[1] * average), differences(exact, start)
    terms = np.array([-f * (rates[0] * slopes[k] + rates[1] * slopes[k + 1]) for k in (0, 3, 6)])
    terms[1] += (f - f.mean()) * score
    assert abs(scores([f], exact(start))) < LIMIT and np.all(abs(scores(terms, truth)) < LIMIT)
    assert np.all(abs(scores(terms, 1.1 * truth))[1:] > LIMIT)
