"""The samplers under jit, vmap, scan and grad, and what may recompile."""

import dataclasses
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from tests.api.common import BROWNIAN, KEY, REVERTING, assert_mean, pull, unit

START = (1.0, 0.0)


def draws(key=KEY, sde=REVERTING, x0=START, ts=1.0, **options):
    return jaxsde.sample(key, sde, x0, ts, **{"num_samples": 50} | options)


@pytest.mark.parametrize("x64", [False, True])
def test_jit_gives_the_plain_draws_in_the_default_precision(x64):
    with jax.enable_x64(x64):
        plain = draws(ts=[0.5, 1.0], first=7)
        jitted = jax.jit(lambda key, sde, ts, first: draws(key, sde, ts=ts, first=first))
        traced = jitted(KEY, REVERTING, jnp.array([0.5, 1.0]), 7)
        falling = jitted(KEY, REVERTING, jnp.array([1.0, 0.5]), 7)
    assert plain.values.dtype == traced.values.dtype == (np.float64 if x64 else np.float32)
    chex.assert_trees_all_close(plain, traced, rtol=1e-9 if x64 else 1e-6)
    assert set(falling.status.tolist()) == {jaxsde.Status.BAD_TIMES}
    assert np.isnan(falling.values).all()


def test_vmap_of_jit_over_keys_starts_and_closed_over_parameters():
    @jax.jit
    def one(key, x0, rate):
        sde = jaxsde.SDE(lambda t, x, args: -rate * x, unit)
        return jaxsde.sample(key, sde, x0, 1.0).values

    inputs = jax.random.split(KEY, 3), jnp.arange(6.0).reshape(3, 2), jnp.array([0.5, 1.0, 2.0])
    expected = [
        draws(key, jaxsde.SDE(pull, unit, rate), x0).values[0]
        for key, x0, rate in zip(*inputs, strict=True)
    ]
    np.testing.assert_allclose(jax.vmap(one)(*inputs), np.array(expected), rtol=1e-6)


def test_scan_chains_draws():
    def step(x, key):
        return (jaxsde.sample(key, REVERTING, x, 1.0).values,) * 2

    keys, x = jax.random.split(KEY, 3), jnp.array(START)
    for key, scanned in zip(keys, jax.lax.scan(step, x, keys)[1], strict=True):
        x = draws(key, x0=x).values[0]
        np.testing.assert_allclose(scanned, x, rtol=1e-5)


def test_exits_and_tube_bounds_work_under_jit():
    def both(key):
        exits = jaxsde.first_exit(key, BROWNIAN, 0.0, 1.0, below_one, num_samples=8)
        return exits, jaxsde.tube(key, BROWNIAN, 0.0, 1.0, 0.25, num_samples=8)

    below_one = lambda t, x, args: 1 - x
    (exits, tubes), (plain_exits, plain_tubes) = jax.jit(both)(KEY), both(KEY)
    chex.assert_trees_all_close(tubes, plain_tubes, rtol=1e-6)
    chex.assert_trees_all_close(exits.times, plain_exits.times, rtol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jaxsde.sample(KEY, BROWNIAN, x, 1.0).values,
        lambda t: jaxsde.sample(KEY, BROWNIAN, 0.0, t).values,
        lambda rate: jaxsde.sample(KEY, jaxsde.SDE(pull, unit, rate), 0.0, 1.0).values,
        lambda r: jaxsde.sample(KEY, jaxsde.SDE(lambda t, x, a: r * x, unit), 0.0, 1.0).values,
        jax.jit(lambda x: jaxsde.sample(KEY, BROWNIAN, x, 1.0).values),
    ],
)
def test_a_pathwise_gradient_is_refused(function):
    with pytest.raises(TypeError, match="cannot differentiate.*rejection"):
        jax.grad(function)(1.0)


def test_a_function_of_the_draws_can_be_differentiated():
    gradient = jax.grad(lambda scale: scale * draws().values.sum())(2.0)
    np.testing.assert_allclose(gradient, draws().values.sum(), rtol=1e-5)


def test_new_numbers_do_not_recompile(caplog):
    drift = lambda t, x, args: -args["rate"] * x
    first = draws(sde=jaxsde.SDE(drift, unit, {"rate": 1.0, "name": "a model"}))
    with jax.log_compiles():
        sde = jaxsde.SDE(drift, unit, {"rate": np.float32(2), "name": "a model"})
        second = draws(KEY, sde, (3, 4), 2, t0=0.5, first=9, method=jaxsde.Walk(max_steps=9999))
        draws(sde=sde, num_samples=1234)
    assert not [line for line in caplog.messages if "Compiling" in line]
    assert not np.array_equal(first.values, second.values)


def test_draws_depend_on_their_number_alone():
    whole = draws(num_samples=70_000, first=2**32 - 69_990)
    np.testing.assert_array_equal(whole.values[-50:], draws(first=2**32 - 40).values)
    np.testing.assert_array_equal(whole.values[-10:], draws(first=2**32).values[:10])
    assert len(np.unique(np.asarray(whole.values), axis=0)) == 70_000
    assert not np.array_equal(draws(first=2**32).values, draws().values)


def test_every_kind_of_key_works():
    np.testing.assert_array_equal(draws(jax.random.PRNGKey(0)).values, draws().values)
    other = draws(jax.random.key(0, impl="rbg"), num_samples=2000).values[:, 0]
    assert_mean(other, np.exp(-1), not_this=0.0)


def test_progress_counts_every_draw(capsys):
    draws(num_samples=3000, progress=True)
    assert "3000/3000" in capsys.readouterr().err
    draws()
    assert not capsys.readouterr().err


def test_breaks_in_time_work_at_float32_times():
    sde = dataclasses.replace(BROWNIAN, diffusion=lambda t, x, a: 1 + jnp.floor(t / 0.3))
    values = draws(sde=sde, x0=0.0, ts=jnp.array([0.3, 0.6]), num_samples=4000).values
    assert_mean(values**2, [0.3, 1.5], not_this=[1.2, 0.6])


def test_importing_changes_no_setting():
    program = (
        "import jax, sys; before = dict(jax.config.values); import jaxsde; "
        "assert all(jax.config.values[name] == before[name] for name in before); "
        "assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
