"""The law of the sampler. Only the stress setting, eta = 1, says anything about deep levels."""

import functools

import numpy as np
import pytest
from scipy import special, stats

from jaxsde import Status
from jaxsde.multilevel import additive_bounds, sampler
from jaxsde.multilevel.budget import Budget
from jaxsde.multilevel.levels import choose_levels
from tests.multilevel.doubles import (
    REJECTION,
    SIGNIFICANCE,
    CountingSampler,
    level_mean,
    normal_p_value,
    run,
    stress_levels,
    tilt_p_value,
    z_score,
)


def proved_levels(eta):
    bounds = functools.partial(additive_bounds, horizon=1.0, drift=0.0, slope=0.0, bend=0.0)
    return functools.cache(lambda cell: choose_levels(bounds, np.array(cell), 1.0, eta))


def p_value(points):
    return 2 * min(normal_p_value(points), tilt_p_value(points))


@functools.cache
def stress_run(count, dimension):
    return run(count, dimension, stress_levels, counting=True)


SIZES = [(10_000, 1), (4000, 2)]
LARGE_SIZES = [pytest.param(*size, marks=pytest.mark.slow) for size in [(100_000, 1), (30_000, 2)]]


@pytest.mark.parametrize(("count", "dimension"), SIZES + LARGE_SIZES)
def test_stress_run_has_the_target_law(count, dimension):
    draws = stress_run(count, dimension)
    assert not draws.status.any()
    assert draws.levels.min() == 1 and draws.levels.max() > 5
    assert (np.floor(draws.points) == draws.cells).all()
    assert p_value(draws.points) > SIGNIFICANCE


def test_level_and_point_have_the_joint_law_of_algorithms_5_and_6():
    draws = stress_run(*SIZES[0])
    observed, expected = [], []
    for low in np.arange(0, 2, 0.25):
        levels = stress_levels((np.floor(low),))
        nodes = low + (np.arange(50)[:, None] + 0.5) / 200
        inside = np.floor(4 * np.abs(draws.points[:, 0])) == 4 * low
        for level in (1, 2, 3):
            observed.append(np.sum(inside & (draws.levels == level)))
            expected.append(levels.probability(level) * level_mean(nodes, levels, level).mean() / 2)
    count = len(draws.levels)
    observed, expected = [*observed, count - sum(observed)], [*expected, 1 - sum(expected)]
    assert stats.chisquare(observed, count * np.array(expected)).pvalue > SIGNIFICANCE


def fair(generator, *_):
    return generator.random() < 0.5


def fair_beyond_level_one(generator, successes, gain, real=sampler.signed_coin):
    return fair(generator) if gain > 1.5 else real(generator, successes, gain)


MUTANTS = {
    "level 0 only": (sampler.Sampler, "accepts", lambda *_: True),
    "fair signed coin": (sampler, "signed_coin", fair),
    "fair signed coin beyond level 1": (sampler, "signed_coin", fair_beyond_level_one),
    "fair linear factory": (sampler, "linear_factory", fair),
}


@pytest.mark.parametrize(
    ("name", "count", "dimension"),
    [
        ("level 0 only", *SIZES[0]),
        ("level 0 only", 10_000, 2),
        ("fair signed coin", *SIZES[0]),
        pytest.param("fair signed coin", 30_000, 2, marks=pytest.mark.slow),
        *[pytest.param(name, 100_000, 1, marks=pytest.mark.slow) for name in list(MUTANTS)[2:]],
    ],
)
def test_broken_levels_are_rejected(monkeypatch, name, count, dimension):
    monkeypatch.setattr(*MUTANTS[name])
    assert p_value(run(count, dimension, stress_levels, counting=True).points) < REJECTION


@pytest.mark.parametrize(("point", "level"), [(0.05, 1), (0.05, 2), (0.05, 4), (2.95, 3)])
def test_a_level_is_accepted_in_proportion_to_its_term(point, level):
    generator, point = np.random.default_rng(1), np.array([point])
    levels = stress_levels((np.floor(point[0]),))
    judge = CountingSampler(None, None, 1, 1.0, stress_levels, 2**62)
    coins = [judge.accepts(generator, 0, Budget(2**62), point, levels, level) for _ in range(4000)]
    assert z_score(coins, level_mean(point, levels, level) / level_mean(point, levels, 0) / 4) < 4
    assert z_score(coins, 1 / 4) > 4


def test_level_zero_gets_its_weight_beside_the_others():
    draws = run(8000, 1, proved_levels(0.4), counting=True)
    assert p_value(draws.points) > SIGNIFICANCE
    mass = 0.0
    for corner in np.arange(-6.0, 6.0):
        nodes = corner + (np.arange(100)[:, None] + 0.5) / 100
        mass += 0.6 * level_mean(nodes, proved_levels(0.4)((corner,)), 0).mean()
    assert stats.binomtest(np.sum(draws.levels == 0), 8000, mass).pvalue > SIGNIFICANCE
    assert stats.binomtest(np.sum(draws.levels == 0), 8000, 0.6 / 0.7).pvalue < REJECTION


@pytest.mark.parametrize("dimension", [1, 2])
def test_small_eta_finishes_almost_always_and_only_at_level_zero(dimension):
    draws = run(10_000, dimension, proved_levels(1e-4), max_calls=10**5)
    finished = draws.status == Status.OK
    assert finished.mean() > 0.998
    assert not draws.levels[finished].any()
    assert p_value(draws.points[finished]) > SIGNIFICANCE


def bracket_excess(draws):
    """In standard errors, how far P(|x| < edge) strays outside the finished draws' bracket."""
    edges = np.arange(0.25, 3, 0.25)
    truth, count = 2 * special.ndtr(edges) - 1, len(draws.status)
    least = np.mean(np.abs(draws.points) < edges, axis=0)
    most = least + np.mean(draws.status != Status.OK)
    return np.max(np.maximum(least - truth, truth - most) / np.sqrt(truth * (1 - truth) / count))


@pytest.mark.parametrize(
    ("count", "max_calls", "share"),
    [(600, 10**5, 0.06), pytest.param(6000, 10**6, 0.03, marks=pytest.mark.slow)],
)
def test_stress_run_on_real_copies(count, max_calls, share):
    draws = run(count, 1, stress_levels, max_calls=max_calls)
    finished = draws.status == Status.OK
    assert 1 - finished.mean() < share
    assert draws.levels[finished].max() >= 3
    assert bracket_excess(draws) < 4
    assert tilt_p_value(draws.points[finished]) > SIGNIFICANCE


def test_dropping_unfinished_draws_biases_the_rest_but_the_bracket_holds():
    draws = run(3000, 1, stress_levels, max_calls=100)
    assert normal_p_value(draws.points[draws.status == Status.OK]) < REJECTION
    assert bracket_excess(draws) < 4
