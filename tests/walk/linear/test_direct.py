"""Drawing by matrix products: the same draws however they are asked for, and honest failures."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import Status
from jaxsde.sde import normal_form
from jaxsde.walk.steps.linear import tables
from jaxsde.walk.steps.linear.paths import find_linear_model
from tests.walk.linear.reference import mean_and_covariance

KEY, START, TIMES = jax.random.key(0), np.array([1.0, 2.0, 3.0]), (0.5, 1.0, 3.0)
MATRIX = np.array([[-1.0, 1, 0], [1, -2, 1], [0, 1, -1]])
NOISE = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 0, 0]])  # the total is conserved


def drift(t, x, args):
    return args[0] @ x


def diffusion(t, x, args):
    return args[1]


def draws(key=KEY, matrix=MATRIX, x0=START, ts=TIMES, **options):
    sde = jaxsde.SDE(drift, diffusion, (matrix, NOISE))
    return jaxsde.sample(key, sde, x0, ts, **{"num_samples": 40} | options)


def test_a_draw_depends_on_its_number_alone():
    whole = draws(num_samples=20_000, first=2**32 - 19_990)
    np.testing.assert_allclose(whole.values[-40:], draws(first=2**32 - 30).values, atol=1e-6)
    np.testing.assert_allclose(whole.values[-10:], draws(first=2**32).values[:10], atol=1e-6)
    assert len(np.unique(np.asarray(whole.values), axis=0)) == 20_000
    assert set(whole.work.tolist()) == {3}


def test_vmap_of_jit_gives_the_plain_draws_of_a_singular_law_and_flags_bad_times():
    batched = jax.vmap(jax.jit(lambda matrix, ts: draws(matrix=matrix, ts=ts, first=7)))
    times = jnp.array([TIMES, [1.0, 0.5, 3], [1, 2, np.inf]])
    found = batched(jnp.stack([2 * MATRIX] * 3), times)
    np.testing.assert_allclose(found.values[0], draws(matrix=2 * MATRIX, first=7).values, atol=1e-6)
    assert found.status[:, 0].tolist() == [Status.OK, Status.BAD_TIMES, Status.BAD_TIMES]
    assert np.isnan(found.values[1:]).all()


@pytest.mark.parametrize(
    "rate",
    [
        lambda a: jax.random.normal(jax.random.PRNGKey(3)),
        lambda a: jnp.arange(3.0)[a[0]] * 10 ** -a[1],
        lambda a: jnp.arange(3.0)[a[0]] * (a[2] * a[2]) / 64e18,
    ],
)
def test_numbers_that_x64_would_change_are_refused_and_not_misread(rate):
    sde = jaxsde.SDE(lambda t, x, a: rate(a) * x, lambda t, x, a: 1.0, (1, 1, 8 * 10**9))
    with pytest.raises((ValueError, NotImplementedError), match="random keys|[Ii]nteger"):
        jaxsde.sample(KEY, sde, START, 1.0)


def test_a_repeated_time_repeats_the_state():
    values = draws(ts=[0.0, 1.0, 1.0]).values
    np.testing.assert_array_equal(values[:, 0], np.tile(START, (40, 1)))
    np.testing.assert_array_equal(values[:, 1], values[:, 2])


@pytest.mark.parametrize(
    ("matrix", "status", "words"),
    [
        (50 * np.eye(3), Status.OVERFLOW, "float32"),
        (300 * np.eye(3), Status.NOT_FINITE, "t = 1,"),
        (np.diag([np.inf, 1, 1]), Status.NOT_FINITE, "t = 0,"),
        (1e16 * MATRIX, Status.PRECISION, "slow modes"),
    ],
)
def test_failures_are_reported(matrix, status, words):
    failed = draws(matrix=matrix, throw=False)
    assert set(failed.status.tolist()) == {status} and np.isnan(failed.values).all()
    with pytest.raises(jaxsde.SamplingError, match=words):
        draws(matrix=matrix)


def test_each_distinct_leg_is_found_once_and_remembered_for_its_own_numbers(monkeypatch):
    lengths, find = [], tables._transition
    monkeypatch.setattr(tables, "_transition", lambda s, h: lengths.append(h) or find(s, h))
    matrix = 3 * MATRIX
    before = draws(matrix=matrix).values
    np.testing.assert_array_equal(draws(matrix=matrix).values, before)
    assert lengths == [0.5, 2.0]
    matrix[0, 0] = -7.0
    assert not np.allclose(draws(matrix=matrix).values, before)


@pytest.mark.slow
def test_the_pure_map_has_the_gradient_of_a_singular_law(x64):
    model, (leaves, captured) = find_linear_model(
        normal_form(jaxsde.SDE(drift, diffusion, (MATRIX, NOISE)), (3,))
    )
    z = np.sqrt(3) * np.hstack([np.eye(3), -np.eye(3)])[None]  # has a normal's first two moments

    def mean_square(matrix, noise, x0):
        return (model.values(([matrix, noise], captured), x0, np.ones(1), z) ** 2).sum(1).mean()

    def exact(matrix, noise, x0):
        mean, covariance = mean_and_covariance(matrix, np.zeros(3), noise, x0, 1.0)
        return mean @ mean + np.trace(covariance)

    point = (*leaves, START)
    rng = np.random.default_rng(0)
    for place, slope in enumerate(jax.jit(jax.grad(mean_square, (0, 1, 2)))(*point)):
        step = 1e-6 * rng.normal(size=slope.shape)
        up, down = (
            [x + s * step if i == place else x for i, x in enumerate(point)] for s in (1, -1)
        )
        np.testing.assert_allclose(2 * np.sum(slope * step), exact(*up) - exact(*down), rtol=1e-6)


@pytest.mark.slow
def test_devices_meshes_and_shard_map_give_the_same_draws():
    program = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from tests.walk.linear.test_direct import MATRIX, draws
plain = np.asarray(draws(num_samples=20_000).values)
np.testing.assert_array_equal(draws(num_samples=20_000, devices="all").values, plain)
mesh, split = jax.sharding.Mesh(jax.devices(), ("a",)), jax.sharding.PartitionSpec("a")
with jax.set_mesh(mesh):
    np.testing.assert_array_equal(draws().values, plain[:40])
for scale in (lambda first: 1, lambda first: 1.0 + 0 * first[0]):
    part = lambda first: draws(matrix=MATRIX * scale(first), first=first[0]).values
    by_hand = jax.shard_map(part, mesh=mesh, in_specs=split, out_specs=split)
    np.testing.assert_allclose(jax.jit(by_hand)(np.array([0, 40])), plain[:80], atol=1e-6)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=600)
