"""Inputs that have tripped other SDE libraries."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsde
from tests.api.common import BROWNIAN, CIR, KEY, REVERTING, assert_mean, balls, errors_from

GUARDED_CIR = dataclasses.replace(CIR, diffusion=lambda t, x, p: p[2] * jnp.sqrt(jnp.maximum(x, 0)))


@pytest.mark.parametrize("sde", [CIR, GUARDED_CIR])
def test_cir_from_near_zero_is_positive_and_non_central_chi_square(sde):
    values = np.asarray(jaxsde.sample(KEY, sde, 0.001, 0.25, num_samples=5000).values)
    scale = (1 - np.exp(-1.0)) / 16

    def p_value(freedom):
        law = scipy.stats.ncx2(freedom, 0.001 * np.exp(-1.0) / scale, scale=scale)
        return scipy.stats.kstest(values, law.cdf).pvalue

    assert values.min() > 0
    assert p_value(4) > 1e-3
    assert p_value(5) < 1e-6  # the law if Itô's term were lost in the square-root chart


def test_a_vector_diffusion_is_independent_noises():
    sde = dataclasses.replace(BROWNIAN, diffusion=lambda t, x, args: jnp.ones(3))
    values = jaxsde.sample(KEY, sde, jnp.zeros(3), 1.0, num_samples=4000).values
    assert_mean(values * jnp.roll(values, 1, axis=1), 0.0, not_this=1.0)
    assert_mean(values**2, 1.0, not_this=3.0)


@pytest.mark.parametrize("shape", [(), (1,), (2,)])
def test_a_scalar_diffusion_keeps_the_shape_of_x0(shape):
    values = jaxsde.sample(KEY, BROWNIAN, np.zeros(shape), 1.0, num_samples=4000).values
    assert values.shape == (4000, *shape)
    assert_mean(values**2, 1.0, not_this=2.0)


@pytest.mark.parametrize(("x0", "noise"), [([0.0], [[3.0, 4.0]]), (0.0, [3.0, 4.0])])
def test_one_state_with_two_noises(x0, noise):
    sde = dataclasses.replace(BROWNIAN, diffusion=lambda t, x, args: jnp.array(noise))
    assert_mean(jaxsde.sample(KEY, sde, x0, 1.0, num_samples=4000).values ** 2, 25.0, not_this=49.0)


def test_ito_and_stratonovich_differ():
    means = {"ito": 1.0, "stratonovich": np.exp(0.5)}
    for calculus, other in zip(means, reversed(means), strict=True):
        sde = jaxsde.SDE(BROWNIAN.drift, lambda t, x, args: x, calculus=calculus)
        values = jaxsde.sample(KEY, sde, 1.0, 1.0, num_samples=20_000).values
        assert_mean(values, means[calculus], not_this=means[other])


def test_an_integer_start_gives_the_same_draws():
    whole, real = (
        jaxsde.sample(KEY, REVERTING, x0, 1, num_samples=50) for x0 in [(1, 0), (1.0, 0.0)]
    )
    np.testing.assert_array_equal(whole.values, real.values)


def test_a_time_at_the_start_gives_x0():
    values = jaxsde.sample(KEY, CIR, 0.3, [0, 1, 1], num_samples=50).values
    np.testing.assert_array_equal(values[:, 0], np.float32(0.3))
    np.testing.assert_array_equal(values[:, 1], values[:, 2])
    assert values[:, 1].std() > 0


def test_a_saved_point_is_not_an_interpolation():
    values = jaxsde.sample(KEY, BROWNIAN, 0.0, [0.5, 1.0], num_samples=4000).values
    assert_mean(values[:, 0] ** 2, 0.5, not_this=0.25)


def test_small_steps_late_in_time_survive_float32():
    assert not jax.config.jax_enable_x64
    ts = [4096 + 1e-4, 4096 + 2e-4]
    values = jaxsde.sample(KEY, BROWNIAN, 0.0, ts, t0=4096.0, num_samples=4000).values
    increments = np.diff(values, axis=1, prepend=0.0)
    assert_mean(increments**2, 1e-4, not_this=2e-4)
    assert errors_from(increments.prod(axis=1), 0.0) < 4


def test_the_first_draws_of_a_long_run_are_a_short_run():
    long, short = (jaxsde.sample(KEY, REVERTING, [1, 0], 1.0, num_samples=n) for n in (1000, 10))
    np.testing.assert_allclose(long.values[:10], short.values, rtol=1e-6)


def test_a_norm_in_the_drift_is_no_obstacle_at_the_origin():
    sde = dataclasses.replace(BROWNIAN, drift=lambda t, x, args: -2 * jnp.linalg.norm(x) * x)
    values = jaxsde.sample(KEY, sde, [0.0, 0.0], 6.0, num_samples=2000).values
    # The stationary density is exp(-4 r^3 / 3), so r^3 is gamma with mean 1/2.
    assert_mean(jnp.linalg.norm(values, axis=1) ** 3, 0.5, not_this=0.75)


def test_a_tiny_budget_leaves_draws_unfinished_and_drops_none():
    def run(steps, **options):
        walk = balls(max_steps=steps)
        return jaxsde.sample(KEY, REVERTING, [1, 0], 1.0, num_samples=200, method=walk, **options)

    full = run(10_000)
    few, more = (int(np.quantile(full.work, share)) for share in (0.1, 0.6))
    starved, partial = run(few, throw=False), run(more, throw=False)
    assert jaxsde.Status(int(starved.status.max())).name == "MAX_STEPS"
    assert starved.values.shape == (200, 2)
    for draws, budget in ((starved, few), (partial, more)):
        finished = np.asarray(draws.status) == jaxsde.Status.OK
        np.testing.assert_array_equal(finished, full.work <= budget)
        np.testing.assert_array_equal(draws.values[finished], full.values[finished])
        assert np.isnan(draws.values[~finished]).all()
    assert 0 < finished.sum() < 200
    with pytest.raises(jaxsde.SamplingError, match=r"of 200 draws did not finish(?s:.*)max_steps"):
        run(few)


@pytest.mark.parametrize(
    ("formula", "args", "value"),
    [
        (lambda n: n * n / 64e18, 8 * 10**9, 1.0),
        (lambda n: 10**-n, 1, 0.1),
        (lambda n: n**-1, 2, 0.5),
        (lambda n: n / 6e23, 6 * 10**23, 1.0),
        (lambda n: jnp.sum(2**-n), np.array([1, 2]), 0.75),
        (lambda p: jnp.arange(3.0)[p[0]].sum() * 10 ** -p[1], (np.array([1, 2]), 1), 0.3),
        (lambda n: jnp.arange(3.0)[n], 2, 2.0),
    ],
)
def test_integers_in_args_compute_as_pythons_do_and_still_index(formula, args, value):
    sde = jaxsde.SDE(lambda t, x, args: formula(args), lambda t, x, args: 1e-6, args)
    assert jaxsde.sample(KEY, sde, 0.0, 1.0).values == pytest.approx(value, abs=1e-4)
