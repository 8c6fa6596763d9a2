"""`Multilevel` through `jaxsde.sample`, on the TES oracle and on the walk."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsde
from jaxsde import SDE, Status, Walk
from jaxsde.multilevel import DensityBounds, Multilevel
from jaxsde.multilevel.oracles import MethodOracle, Passage
from jaxsde.sde import normal_form
from jaxsde.tes.equation import Equation
from tests.multilevel.doubles import REJECTION, SIGNIFICANCE

pytestmark = pytest.mark.usefixtures("x64")

NOISE = np.array([[2.0, 0.0], [0.3, 0.1]])
CORRELATED = SDE(lambda t, x, _: jnp.array([3.0, -1.0]), lambda t, x, _: NOISE)
TANH = SDE(lambda t, x, _: jnp.tanh(x), lambda t, x, _: 1.0)
BROWNIAN = SDE(lambda t, x, _: 0.0, lambda t, x, _: 1.0)


def draw(sde, x0, ts, count, method, **options):
    options = {"throw": False, "num_samples": count, "method": method} | options
    return jaxsde.sample(jax.random.key(0), sde, x0, ts, **options)


def finished(draws):
    return np.asarray(draws.values)[np.asarray(draws.status) == Status.OK]


def tanh_distribution(x, horizon):
    return sum(stats.norm.cdf(x, sign * horizon, horizon**0.5) for sign in (-1, 1)) / 2


def test_tes_oracle_gives_a_correlated_normal_without_the_walk(monkeypatch):
    monkeypatch.setattr(Walk, "draw", None)
    draws = draw(CORRELATED, [1.0, 2.0], 2.5, 300, Multilevel(eta=1e-3, cell_size=1.0), t0=0.5)
    assert len(finished(draws)) >= 295
    white = (finished(draws) - [7.0, 0.0]) @ np.linalg.inv(NOISE).T / math.sqrt(2)
    assert stats.kstest(white.ravel(), "norm").pvalue > SIGNIFICANCE
    assert stats.kstest(np.sum(white**2, axis=1), "chi2", (2,)).pvalue > SIGNIFICANCE
    assert stats.kstest(np.sum(white**2, axis=1) * 2, "chi2", (2,)).pvalue < REJECTION


def test_tes_oracle_follows_a_nonlinear_drift():
    draws = draw(TANH, 0.0, 0.5, 300, Multilevel(max_level=14))
    values, ended = finished(draws), np.asarray(draws.status) == Status.OK
    assert ended.mean() > 0.7
    assert (np.asarray(draws.details.level)[ended] == 0).all()
    assert (np.abs(values - np.ravel(draws.details.cell)[ended]) <= 0.25 * 0.5**0.5).all()
    assert stats.kstest(values, tanh_distribution, (0.5,)).pvalue > SIGNIFICANCE


def test_tes_oracle_agrees_with_the_walk_on_a_state_dependent_sigma():
    sde = SDE(lambda t, x, _: t / 10, lambda t, x, _: 2 + jnp.sin(x) / 100)
    values = finished(draw(sde, 1.0, 0.25, 150, Multilevel(max_level=13)))
    walked = finished(draw(sde, 1.0, 0.25, 5000, Walk()))
    assert len(values) > 105
    assert stats.ks_2samp(values, walked).pvalue > SIGNIFICANCE
    assert stats.ks_2samp(abs(values - 1), abs(walked - 1) / 2).pvalue < REJECTION


def test_larger_budgets_and_other_batches_reproduce_finished_draws():
    small = Multilevel(max_level=11, max_calls=12)
    large = dataclasses.replace(small, max_level=14, max_calls=300)
    short, long = (draw(TANH, 0.0, 0.5, 40, method) for method in (small, large))
    ended = np.asarray(short.status) == Status.OK
    assert {Status.OK, Status.MAX_LEVEL, Status.MAX_CALLS} == set(np.asarray(short.status))
    assert np.isnan(np.asarray(short.values)[~ended]).all()
    np.testing.assert_array_equal(finished(short), np.asarray(long.values)[ended])
    index = int(np.flatnonzero(~ended & (np.asarray(long.status) == Status.OK))[0])
    resumed = draw(TANH, 0.0, 0.5, None, large, first=index)
    assert (resumed.values, resumed.work) == (long.values[index], long.work[index])


def test_unfinished_draws_raise_with_their_share():
    with pytest.raises(jaxsde.SamplingError, match=r"(?s)MAX_CALLS.*unfinished share is 100\.0%"):
        draw(TANH, 0.0, 0.5, 2, Multilevel(max_calls=1), throw=True)
    with pytest.raises(jaxsde.SamplingError, match="stopped once 2 of 1,000,000"):
        draw(TANH, 0.0, 0.5, 10**6, Multilevel(max_calls=1), throw=True)


def test_throw_does_not_change_the_draws():
    method = Multilevel(eta=1e-4, cell_size=1.0)
    strict, lenient = (draw(BROWNIAN, 0.0, 1.0, 12, method, throw=flag) for flag in (True, False))
    np.testing.assert_array_equal(strict.values, lenient.values)


def normal_bounds(lower, upper):
    return stats.norm.pdf(1), stats.norm.pdf(np.maximum(5 - lower, upper - 5)[0])


def test_supplied_density_bounds_are_asked_in_the_states_coordinates():
    draws = draw(BROWNIAN, 5.0, 1.0, 200, Multilevel(eta=1e-3, density_bounds=normal_bounds))
    assert len(finished(draws)) >= 190
    assert stats.kstest(finished(draws) - 5, "norm").pvalue > SIGNIFICANCE
    central = np.asarray(draws.details.cube)[np.ravel(draws.details.cell) == 5.25] * 0.5
    allowed = math.log1p(5e-4) * math.sqrt(3) * stats.norm.pdf(0.5) / stats.norm.pdf(1)
    assert central.size and (0.89 * allowed < central).all() and (central < allowed).all()


def test_several_times_form_a_markov_chain():
    method = Multilevel(eta=1e-3, cell_size=1.0)
    draws = draw(BROWNIAN, 2.0, [0.0, 1.0, 1.0, 1.04], 60, method)
    values = finished(draws)
    assert len(values) >= 58 and np.asarray(draws.work).min() >= 4
    assert (values[:, 0] == 2.0).all() and (values[:, 1] == values[:, 2]).all()
    for steps in values[:, 1] - 2, (values[:, 3] - values[:, 2]) / 0.2:
        assert stats.kstest(steps, "norm").pvalue > SIGNIFICANCE
    assert stats.pearsonr(values[:, 1], values[:, 3] - values[:, 2]).pvalue > SIGNIFICANCE


def test_deep_levels_finish_on_the_tes_oracle_when_it_is_cheap():
    draws = draw(BROWNIAN, 0.0, 1.0, 12, Multilevel(eta=1.0, max_calls=2000))
    levels = np.asarray(draws.details.level)[np.asarray(draws.status) == Status.OK]
    assert len(levels) >= 6 and levels.min() >= 1


def test_the_walk_as_an_oracle():
    draws = draw(TANH, 0.0, 1.0, 2000, Multilevel(eta=1e-3, oracle=Walk()))
    assert len(finished(draws)) >= 1980
    assert stats.kstest(finished(draws), tanh_distribution, (1.0,)).pvalue > SIGNIFICANCE
    assert stats.kstest(finished(draws), "norm").pvalue < REJECTION
    later = draw(TANH, 0.0, 1.0, 3, Multilevel(eta=1e-3, oracle=Walk()), first=1997)
    np.testing.assert_array_equal(later.values, draws.values[1997:])


def test_the_walk_gives_every_pair_of_draw_and_copy_its_own_value():
    passage = Passage(Equation.of(normal_form(TANH, ())), np.zeros(1), 0.0, 1.0, np.eye(1))
    oracle, seen = MethodOracle(np.zeros((1, 2), int), passage, Walk()), []
    draws, copies = np.meshgrid([0, 1, 31, 32], np.arange(9000), indexing="ij")
    oracle(draws.ravel(), copies.ravel(), lambda rows, centres, radii: seen.append(centres))
    oracle(
        np.array([31, 1]), np.array([8500, 7]), lambda rows, centres, radii: seen.append(centres)
    )
    assert np.unique(seen[0]).size == draws.size
    assert (seen[1] == seen[0][[2 * 9000 + 8500, 9000 + 7]]).all()


def test_a_copy_that_the_walk_cannot_finish_stops_the_draw():
    draws = draw(TANH, 0.0, 30.0, 4, Multilevel(oracle=Walk(max_steps=1), eta=1.0))
    assert (np.asarray(draws.status) == Status.MAX_STEPS).all()


def test_boxes_hold_the_whole_ball():
    passage = Passage(None, np.array([1.0, 2.0]), 0.0, 1.0, NOISE)
    angles = np.linspace(0, 2 * np.pi, 2000)
    rim = np.array([4.0, 1.0]) + 0.3 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    centres, radii = passage.to_boxes(np.array([[4.0, 1.0], [np.nan, 0]]), np.array([0.3, 0.1]))
    reach = np.abs(np.linalg.solve(NOISE, (rim - passage.x0).T).T - centres[0]).max(axis=0)
    np.testing.assert_allclose(reach, radii[0], rtol=1e-5)
    assert np.isinf(radii[1]).all() and np.isfinite(centres).all()


@pytest.mark.parametrize(
    ("sde", "x0", "method", "message"),
    [
        (SDE(BROWNIAN.drift, lambda t, x, _: 1 + jnp.sin(x) / 2), 0.0, Multilevel(), "is infinite"),
        (BROWNIAN, 1e13, Multilevel(), "Float64 cannot"),
        (TANH, 0.0, Multilevel(eta=1e-9), r"predicted to take level \d\d, or 10\^"),
        (BROWNIAN, np.zeros(12), Multilevel(), r"10\^8\.4 oracle calls"),
        (SDE(lambda t, x, _: -x, BROWNIAN.diffusion), 0.0, Multilevel(), "bound on the drift"),
    ],
)
def test_a_hopeless_run_is_refused_at_once(sde, x0, method, message):
    with pytest.raises(ValueError, match=message):
        draw(sde, x0, 1.0, 10**6, method)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"eta": 0.0}, ValueError, "eta must be positive"),
        ({"eta": 2}, ValueError, "at most 1"),
        ({"bound": 1e200}, ValueError, "too large"),
        ({"cell_size": -1}, ValueError, "cell_size"),
        ({"max_calls": 1e4}, TypeError, "max_calls"),
        ({"max_level": 3}, ValueError, "max_level"),
        ({"oracle": Walk}, TypeError, r"Walk\(\)"),
        ({"ellipticity": 1.0}, TypeError, "pair"),
        ({"ellipticity": (2, 1)}, ValueError, "in order"),
        ({"density_bounds": (1.0, 0.1)}, TypeError, "function"),
        ({"density_bounds": normal_bounds, "bound": 1.0}, ValueError, "alone"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        Multilevel(**options)


@pytest.mark.parametrize(
    ("bounds", "ts", "error", "message"),
    [
        (lambda *_: 1.0, 1.0, TypeError, "must return"),
        (lambda *_: (1.0, -1.0), 1.0, ValueError, ">= 0"),
        (lambda *_: DensityBounds(math.nan, 0.0), 1.0, ValueError, "no density"),
        (normal_bounds, [0.5, 1.0], ValueError, "one time"),
    ],
)
def test_bad_density_bounds_are_refused(bounds, ts, error, message):
    with pytest.raises(error, match=message):
        draw(BROWNIAN, 5.0, ts, 2, Multilevel(density_bounds=bounds))
