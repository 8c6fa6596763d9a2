"""The integral U: its Lévy densities, their envelopes, and the Gauss rules."""

import jax
import mpmath
import numpy as np
import pytest

from jaxsde.walk.steps.root.integral import ENVELOPE, _by_rule, mean_slopes, remainders
from jaxsde.walk.steps.root.rules import REACHES, WIDEST, gauss_rule
from tests.laws.helpers import LIMIT
from tests.walk.root import certificate
from tests.walk.root.leaps import on_lanes, score

C0 = np.sqrt(np.pi) / 4


def test_the_two_levy_densities_are_their_series(x64):
    points = [*np.geomspace(1e-3, 60, 40), 1 - 1e-12, 1.0]

    def by_series(u):
        terms = [(k * k, mpmath.exp(-k * k * u)) for k in range(1, int(10 / u**0.5) + 4, 2)]
        bulk = mpmath.sqrt(mpmath.pi) / 4 * u**-1.5 * mpmath.exp(-u)
        parts = sum(x for _, x in terms) / u - bulk, sum(k * x for k, x in terms) - bulk / 2
        return [float(part * mpmath.sqrt(u) * mpmath.exp(u / 2)) for part in parts]

    with mpmath.workdps(40):
        exact = np.array([by_series(mpmath.mpf(u)) for u in points]).T
    found = jax.jit(remainders)(np.array([*points, 0.0]))
    np.testing.assert_allclose(found, np.hstack([exact, [[C0], [C0 / 2]]]), rtol=3e-15)


def enclosure(edges, terms):
    """Bounds on each cell for a sum of terms that are each monotone."""
    values = np.array(terms(edges))
    return [pick(values[:, :-1], values[:, 1:]).sum(axis=0) for pick in (np.minimum, np.maximum)]


def near(u, of_w):
    """Jacobi's form. Each term is monotone because q >= pi^2 / 4 > 2."""
    q, scale = np.pi**2 / (4 * u), C0 * np.exp(u / 2) / u
    waves = [(m * m, (-1) ** m * scale * np.exp(-q * m * m)) for m in range(1, 6)]
    first = C0 * np.sinh(u / 2) / (u / 2)
    if of_w:
        return [first / 2, *(x for _, x in waves), *(-2 * q * m * x for m, x in waves)]
    return [first, *(2 * x for _, x in waves)]


def far(u, of_w):
    """Each term falls for u >= 1."""
    weights = [k * k * u**0.5 if of_w else u**-0.5 for k in range(1, 9, 2)]
    sums = [w * np.exp((0.5 - k * k) * u) for w, k in zip(weights, range(1, 9, 2), strict=True)]
    return [*sums, -C0 / (1 + of_w) * np.exp(-u / 2) / u]


@pytest.mark.parametrize("of_w", [0, 1])
def test_each_remainder_lies_between_zero_and_its_envelope(of_w):
    # Below 1e-6 only Jacobi's first term is left. Beyond 30 the first term wins, and is tiny.
    cells = [
        enclosure(np.linspace(1e-6, 1, 20_001), lambda u: near(u, of_w)),
        enclosure(np.linspace(1, 30, 200_001), lambda u: far(u, of_w)),
    ]
    assert min(lower.min() for lower, _ in cells) > 0
    assert 0.99 < (max(upper.max() for _, upper in cells) + 1e-12) / ENVELOPE[of_w] < 1


@pytest.mark.parametrize("reach", REACHES)
def test_a_rule_moves_the_distribution_function_by_less_than_rounding(reach):
    parts = certificate.MOST_PARTS if reach is WIDEST else 0
    assert certificate.distance(reach, parts) < 2.0**-53
    assert certificate.distance(reach._replace(mass=reach.mass / 2)) > 2.0**-53


@pytest.mark.parametrize("reach", REACHES)
def test_a_rule_is_gausss_and_errs_within_the_certificates_bound(reach):
    nodes, weights = np.array(gauss_rule(reach.terms)).T
    for power in range(1, 2 * reach.terms + 1):
        assert weights @ nodes**-power == pytest.approx(float(mpmath.zeta(2 * power)), rel=2e-14)
    t = np.geomspace(0.3, 1e4, 60)
    z = np.pi * np.sqrt(reach.tilt + 1j * t)
    exact = np.pi**2 / 2 * (z / np.tanh(z) - 1) / z**2
    error = abs(exact - weights @ (1 / (nodes[:, None] + reach.tilt + 1j * t)))
    bound = certificate.error_bound(reach.terms, t, reach.tilt)
    assert np.all(error < bound + 2e-15)
    assert np.max(error / bound, where=bound > 1e-12, initial=0) > 0.05


def test_the_mean_of_the_integral():
    squares = np.arange(1, 2e6) ** 2
    for g in (0.0, 0.3, 1.0):
        sums = np.array([np.sum(1 / (squares + g)), np.sum(squares / (squares + g) ** 2)])
        np.testing.assert_allclose(mean_slopes(g), sums + 1 / (2e6 - 0.5), rtol=1e-14)


def test_a_term_that_is_tried_again_keeps_its_count():
    """With H = 0 the first term is zero just when its count is. A new count would cost 1%."""
    first_term, _ = on_lanes(_by_rule, 6, 500_000, 0.0, np.log(2), 0.0, 0.0, 1.0)
    assert abs(score(first_term == 0, 0.5)) < LIMIT < abs(score(first_term == 0, 0.495))
