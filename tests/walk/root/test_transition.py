"""One leap of a factor against the Riccati equation, and the box that holds it."""

import numpy as np
import pytest

from jaxsde.walk.steps.root.box import leap_box
from jaxsde.walk.steps.root.transition import End, Start, transition
from tests.laws.helpers import LIMIT, quick_and_long
from tests.walk.root.leaps import Leaper, on_lanes, riccati, score
from tests.walk.root.test_structure import heston

COUNT = 2**15
# The level 4 v / (xi^2 T), the Feller ratio and kappa T. Every rule and both Poisson methods occur.
CASES = [
    *[(level, feller, 2.0) for level in (0.0, 0.4, 3.0) for feller in (0.04, 0.36, 4.5)],
    *[(level, 0.36, 0.01) for level in (2.0, 4.0, 7.0, 14.0, 32.0, 100.0, 3000.0)],
    *[(1e-2, 0.0, 1.0), (2.0, 0.0, 0.0), (40.0, 0.0, 5.0), (1.0, 1.0, 0.0), (1.0, 0.5, -1.0)],
    *[(1.0, 0.2, 6.0), (1.0, 2.0, 100.0), (0.0, 30.0, 1e4), (5.0, 1e4, 3.0), (1e7, 1.0, 0.1)],
]


def _leap(source, active, *start):
    return End(*transition(source, Start(*start), active > 0, True))


def leap(seed, level, feller, decay, active=1.0):
    decay = np.asarray(decay, float)
    spread = np.where(decay == 0, 2, -2 * np.expm1(-decay) / np.where(decay == 0, 1, decay))
    start = Start(level, feller, decay, spread, level * np.exp(-decay) / spread)
    return on_lanes(_leap, seed, COUNT, active, *start)


def many(seed, effort, *case):
    return End(*np.concatenate([leap([seed, i], *case) for i in range(effort)], axis=1))


@quick_and_long
@pytest.mark.parametrize("case", CASES)
def test_the_joint_laplace_transform(case, effort):
    level, feller, decay = case
    seed, effort = CASES.index(case), 2 * effort
    end, pilot = many(seed, effort, *case), leap([seed, 999], *case)
    # Arguments at which the exponent varies by about 1, from draws that are not used again.
    a, b = (1 / max(np.std(x), np.mean(x) / 200, 1e-3) for x in pilot[:2])
    right, wrong = [], []
    for on_end, on_area in [(a, 0), (0, b / 3), (0, b), (a / 2, b / 2)]:
        exact = riccati(level, 2 * feller, decay, 2.0, 1.0, on_end, on_area)
        exponent = on_end * end.level + on_area * end.average
        right.append(score(np.exp(-exponent) / exact, 1))
        error = 1 + 0.15 * np.std(exponent) / np.mean(exponent) / effort**0.5
        wrong.append(score(np.exp(-exponent * error) / exact, 1))
    assert np.all(np.abs(right) < LIMIT), right
    assert np.any(np.abs(wrong) > LIMIT), wrong
    stated = end.level - level - 2 * feller + decay * end.average
    np.testing.assert_allclose(end.shock, stated, rtol=1e-12, atol=1e-13 * (1 + level + feller))


def test_a_tiny_integral_has_the_right_law():
    """From v = 0 at a Feller ratio of 1e-6, it takes twenty odd parts and is about 1e-12."""
    end = leap(1, 0.0, 1e-6, 0.0)
    for s in (1e11, 1e12, 1e13):
        exact = np.exp(-1e-6 * (np.sqrt(2 * s) - np.log(2)))  # cosh(sqrt(2 s))^-feller
        assert abs(score(np.exp(-s * end.average), exact)) < LIMIT
        assert abs(score(np.exp(-1.3 * s * end.average), exact)) > LIMIT


def test_the_shock_keeps_its_digits_when_the_noise_is_below_rounding():
    end = leap(2, 1e40, 1e39, 2.0)
    standard = end.shock / np.sqrt(4 * end.average)
    assert abs(score(standard)) < LIMIT and abs(score(standard**2, 1)) < LIMIT
    assert abs(score(standard**2, 1.06)) > LIMIT


def test_zero_without_inflow_stays_zero():
    assert not np.any(leap(3, 0.0, 0.0, 1.0))


def test_a_lane_does_not_depend_on_its_neighbours_and_bad_ones_end():
    alone = np.array(leap(4, 1.0, 0.36, 2.0))
    level = np.resize([1.0, np.nan, np.inf, -1.0, 1e-50, 1e9, 1e300, 5.0], COUNT)
    with np.errstate(all="ignore"):
        mixed = np.array(leap(4, level, np.where(level == 1, 0.36, 0.0), 2.0, level != 5))
    np.testing.assert_array_equal(mixed[:, ::8], alone[:, ::8])
    np.testing.assert_array_equal(np.isnan(mixed[0, :8]), [0, 1, 1, 1, 0, 0, 1, 1])


@pytest.mark.parametrize(("v", "kappa"), [(0.0, 2.0), (0.04, 2.0), (1.0, 2.0), (1.0, -2.0)])
def test_paths_leave_a_box_no_more_often_than_it_allows(v, kappa):
    """At an allowance large enough to see, on exact paths of v and a fine grid for the price."""
    allowed, steps, count, horizon = 0.2, 100, 4000, 0.1
    theta, xi, rho = 0.18 / kappa, 0.8, -0.6
    leaper = Leaper(heston(log=True, kappa=kappa, theta=theta)[0], [0.0, v])
    box = leap_box(leaper.leap.roots, leaper.here.position, horizon, allowed)
    lower, upper = (leaper.value(side)[:, None] for side in box)
    random, dt = np.random.default_rng(5), horizon / steps
    x, v, paths = np.zeros(count), np.full(count, v), []
    unit = -(xi**2) * np.expm1(-kappa * dt) / (4 * kappa)
    for _ in range(steps):
        end = unit * random.noncentral_chisquare(0.72 / xi**2, v * np.exp(-kappa * dt) / unit)
        area = (v + end) * dt / 2
        x = x + 0.05 * dt - area / 2 + rho / xi * (end - v - 0.18 * dt + kappa * area)
        x, v = x + np.sqrt((1 - rho**2) * area) * random.standard_normal(count), end
        paths.append([x, np.sqrt(v)])
    paths = np.array(paths)
    for crossed in (paths < lower, paths > upper):
        assert np.all(crossed.any(axis=0).mean(axis=1) < allowed / 4)
    start = paths[0].mean(axis=1, keepdims=True)
    assert np.all((paths > start + (upper - start) / 8).any(axis=0).mean(axis=1) > allowed / 4)
