"""The interface of `first_exit` and `tube`. Their laws are tested in tests/laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde.runtime import host
from tests.api.common import BROWNIAN, CIR, KEY, REVERTING, assert_mean


def corridor(t, x, args):
    return jnp.array([x - 0.1, 0.5 - x])


def exits(x0=0.25, t1=0.05, inside=corridor, **options):
    return jaxsde.first_exit(KEY, CIR, x0, t1, inside, **{"num_samples": 200} | options)


def test_a_path_ends_on_a_barrier_or_at_the_horizon(x64):
    result = jax.tree.map(np.asarray, exits(t0=-0.05))
    margin = np.minimum(result.values - 0.1, 0.5 - result.values)
    assert 20 < result.exited.sum() < 180
    assert np.all(margin > 0)
    np.testing.assert_array_equal(margin < 1e-11, result.exited)
    np.testing.assert_array_equal(result.times < 0.05, result.exited)
    assert result.times.min() > -0.05


def test_the_stopping_distance_is_relative_to_the_start(x64):
    coarse, fine = exits(t1=10.0, distance=1e-3), exits(t1=10.0)
    margin = np.minimum((coarse.values - 0.1) / 0.15, (0.5 - coarse.values) / 0.25)
    assert margin.min() > 1e-5
    assert margin.max() <= 1e-3
    assert coarse.work.sum() < fine.work.sum()


@pytest.mark.parametrize("x0", [0.7, 0.5, 0.0, -1.0])
def test_a_start_outside_exits_at_once(x0):
    result = exits(x0, t1=3.0, t0=2.0)
    assert result.exited.all()
    np.testing.assert_array_equal(result.times, 2.0)
    np.testing.assert_array_equal(result.values, np.float32(x0))


@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_barrier_that_appears_at_the_horizon_is_seen_despite_rounding(is_traced):
    def run(t1):
        inside = lambda t, x, args: jnp.where(t >= 0.7, -x, jnp.inf)
        return jaxsde.first_exit(KEY, BROWNIAN, 0.0, t1, inside, num_samples=100)

    # In float32, which is what jit makes of it, 0.7 lies before 0.7.
    plain, rounded = run(0.7), jax.jit(run)(0.7) if is_traced else run(np.float32(0.7))
    assert 20 < plain.exited.sum() < 80
    np.testing.assert_array_equal(plain.exited, plain.values >= 0)
    np.testing.assert_array_equal(rounded.exited, plain.exited)


def test_breaks_let_the_noise_and_the_domain_jump():
    # By t = 0.5 nothing is near 9; then the barrier drops below every path.
    sde = jaxsde.SDE(BROWNIAN.drift, lambda t, x, args: jnp.where(t < 0.25, 1.0, 2.0))
    inside = lambda t, x, args: jnp.array([jnp.where(t < 0.5, 9.0, -9.0), jnp.inf]) - x
    result = jaxsde.first_exit(KEY, sde, 0.0, 1.0, inside, breaks=[0.5, 7, 0.25], num_samples=4000)
    np.testing.assert_array_equal(result.times, 0.5)
    assert_mean(result.values**2, 1.25, not_this=0.5)
    path = jaxsde.tube(KEY, sde, 0.0, 1.0, 0.2, breaks=0.25)
    assert 0.25 in path.times
    assert path.times[-1] == 1.0
    assert abs(np.diff(path.values)).max() <= 0.2
    np.testing.assert_allclose(path.values[-1], path.end, rtol=1e-6)


def test_draws_that_a_stopped_run_never_ended_are_not_counted_as_overflows(monkeypatch):
    monkeypatch.setattr(host, "GRACE_SECONDS", 0.0)
    with pytest.raises(jaxsde.SamplingError, match="the run was stopped") as error:
        exits(t1=np.inf, num_samples=50_000, method=jaxsde.Walk(max_steps=20))
    assert "OVERFLOW" not in str(error.value)


def test_a_tube_holds_on_either_side_where_a_chart_makes_boxes_lopsided():
    sde = jaxsde.SDE(BROWNIAN.drift, lambda t, x, args: x)
    for x0 in (1.0, -1.0):
        tubes = jaxsde.tube(KEY, sde, x0, 1.0, 2.0, num_samples=100)
        for lower, upper in (tubes.maximum, tubes.minimum):
            assert np.max(upper - lower) <= 2.0001


def test_a_distant_horizon_does_not_blur_the_clock(x64):
    result = jaxsde.first_exit(KEY, BROWNIAN, 0.0, 1e30, lambda t, x, a: 0.5 - t, num_samples=8)
    np.testing.assert_allclose(result.times, 0.5, rtol=1e-11)


def test_an_unfinished_exit_is_not_an_exit():
    result = exits(method=jaxsde.Walk(max_steps=2), throw=False)
    assert result.status.any()
    assert not result.exited.any()
    np.testing.assert_array_equal(np.isnan(result.times), result.status != 0)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"inside": lambda t, x, args: x < 1}, TypeError, "not True or False"),
        ({"inside": lambda x: x}, TypeError, "inside must take three"),
        ({"distance": 0.0}, ValueError, "distance must be positive"),
        ({"distance": 1.0}, ValueError, "below 1"),
        ({"t1": [1.0, 2.0]}, ValueError, "t1 must be a scalar"),
        ({"method": jaxsde.Girsanov()}, TypeError, "needs method=jaxsde.Walk"),
        ({"inside": lambda t, x, args: jnp.log(-x)}, jaxsde.SamplingError, "NOT_FINITE"),
    ],
)
def test_bad_exits_are_named(options, error, words):
    with pytest.raises(error, match=words):
        exits(**options)


def test_a_kept_path_agrees_with_its_bounds(x64):
    path = jaxsde.tube(KEY, REVERTING, [1.0, 0.0], 2.0, 0.1, t0=1.0)
    assert (path.times[0], path.times[-1]) == (1.0, 2.0)
    assert np.all(np.diff(path.times) > 0)
    np.testing.assert_array_equal(path.values[[0, -1]], [[1.0, 0.0], path.end])
    assert 0.05 < np.linalg.norm(np.diff(path.values, axis=0), axis=1).max() <= 0.1
    np.testing.assert_allclose(path.maximum.lower, path.values.max(axis=0))
    np.testing.assert_allclose(path.minimum.upper, path.values.min(axis=0))
    area = np.diff(path.times) @ path.values[:-1]
    assert np.all((path.integral.lower < area) & (area < path.integral.upper))
    for bounds, width in ((path.maximum, 0.1), (path.minimum, 0.1), (path.integral, 0.2)):
        assert np.all((bounds.lower < bounds.upper) & (bounds.upper - bounds.lower <= width))


def test_keeping_paths_does_not_change_them():
    kept, bare = (
        jaxsde.tube(KEY, REVERTING, [1.0, 0.0], 1.0, 0.2, num_samples=11, keep_path=keep)
        for keep in (True, None)
    )
    assert bare.times is None
    assert kept.values.shape == (*kept.times.shape, 2)
    np.testing.assert_allclose(kept.values[:, -1], bare.end, rtol=1e-6)
    np.testing.assert_allclose(kept.integral, bare.integral, rtol=1e-6)


def test_a_path_too_long_to_keep_is_refused_with_a_fair_estimate():
    with pytest.raises(ValueError, match=r"about \d\.\de\+12 points") as refusal:
        jaxsde.tube(KEY, BROWNIAN, 0.0, 1.0, 1e-6)
    estimate = float(str(refusal.value).split("about ")[1].split()[0])
    points = float(jaxsde.tube(KEY, BROWNIAN, 0.0, 1.0, 0.01, num_samples=8).work.mean())
    assert estimate == pytest.approx(points * 1e8, rel=0.1)


def test_a_kept_path_is_refused_under_jit():
    with pytest.raises(TypeError, match="keep_path=False"):
        jax.jit(lambda key: jaxsde.tube(key, BROWNIAN, 0.0, 1.0, 0.1))(KEY)
