"""A tube's bounds bracket the true laws, and its points lie on a true path."""

import functools

import numpy as np
import pytest
import scipy.stats

import jaxsde
from jaxsde import models
from tests.laws.helpers import (
    KEY,
    LEVELS,
    LIMIT,
    as_float64,
    assert_means,
    brownian,
    normal_rows,
    quick_and_long,
    scores,
)

QUANTILES = {
    "maximum": scipy.stats.halfnorm.ppf(LEVELS),
    "minimum": -scipy.stats.halfnorm.isf(LEVELS),
    "integral": scipy.stats.norm.ppf(LEVELS) / np.sqrt(3),
}


@functools.cache
def brownian_tubes(drift, effort):
    tolerance, count = 0.15 / effort**0.25, int(6_000 * effort**0.5)
    return jaxsde.tube(KEY, brownian(drift, 1.0), 0.0, 1.0, tolerance, num_samples=count), tolerance


@quick_and_long
@pytest.mark.parametrize("name", QUANTILES)
def test_the_brownian_law_lies_between_the_bounds(name, effort):
    def excess(drift):
        """How far each bound's distribution function is above the true one."""
        bounds = as_float64(*getattr(brownian_tubes(drift, effort)[0], name))
        return [scores(side <= QUANTILES[name][:, None], LEVELS) for side in bounds]

    lower, upper = excess(0.0)
    assert lower.min() > -LIMIT and upper.max() < LIMIT
    shift = 0.5 / effort**0.25
    assert excess(shift)[0].min() < -LIMIT and excess(-shift)[1].max() > LIMIT


@pytest.mark.parametrize(("name", "widths"), [("maximum", 1), ("minimum", 1), ("integral", 2)])
def test_the_bounds_are_as_close_as_the_tolerance(name, widths):
    tubes, tolerance = brownian_tubes(0.0, 1)
    lower, upper = as_float64(*getattr(tubes, name))
    assert np.all(lower <= upper) and np.all(upper - lower <= widths * tolerance)


@quick_and_long
def test_the_end_of_a_tube_has_the_exact_law(effort):
    def observe(count, factor):
        sde = models.ornstein_uhlenbeck(rate=1.0, sigma=factor)
        end = jaxsde.tube(KEY, sde, 1.0, 1.0, 0.5, num_samples=count).end
        return normal_rows(end[:, None], np.exp(-1), [[-np.expm1(-2) / 2]])

    assert_means(observe, 0.0, count=20_000, effort=effort, error=0.04)


@quick_and_long
@pytest.mark.slow
def test_the_points_of_a_tube_keep_martingales(effort):
    """The point of a given number, and the first after a given time, are at stopping times."""

    def observe(count, factor):
        sde = models.ornstein_uhlenbeck(rate=1.0, sigma=factor)
        paths = jaxsde.tube(KEY, sde, 1.0, 1.0, 0.5, num_samples=count, keep_path=True)
        rows = []
        for index in (1, 10, np.argmax(paths.times > 0.5, axis=1)):
            t, x = (part[np.arange(count), index] for part in (paths.times, paths.values))
            motion, clock = x * np.exp(t) - 1, np.expm1(2 * t) / 2
            rows += [motion, motion**2 - clock, np.cos(motion) * np.exp(clock / 2) - 1]
        return rows

    assert_means(observe, 0.0, count=4_000, effort=effort, error=0.1)
