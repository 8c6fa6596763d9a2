"""Under vmap one pool runs the whole batch, and gives each member the draws that it gets alone."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde.runtime import lanes, running
from jaxsde.splines import spline
from tests.api.common import KEY, unit
from tests.runtime.jobs import EXTRA, by_hand, task, toy

RANDOM = np.random.default_rng(0)


def bent(t, x, rate):
    return -rate * jnp.tanh(x)


def looped(function, *batches):
    results = [function(*members) for members in zip(*batches, strict=True)]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow
def test_nested_batches_of_every_input_with_interludes(wrap, x64):
    def records(chance, start, lengths, first, key, scale):
        extra = EXTRA | {"scale": scale}
        return running.in_trace(task(toy(log=7), (chance, 0, start), lengths, 3, first, key, extra))

    chances, firsts, scales = RANDOM.random(4), 10 * np.arange(4), np.arange(4, dtype=np.int32)
    starts, keys = RANDOM.random((4, 6)), RANDOM.integers(2**32, size=(6, 2), dtype=np.uint32)
    lengths = np.column_stack([1 + np.arange(6.0), 30 - 4 * np.arange(6.0)])
    inner = jax.vmap(records, (None, 0, 0, None, 0, None))
    whole = wrap(jax.vmap(inner, (0, 0, None, 0, None, 0)))(
        *map(jnp.asarray, (chances, starts, lengths, firsts, keys, scales))
    )
    for i, j in np.ndindex(4, 6):
        options = {"key": keys[j], "scale": scales[i], "log": 7}
        items = firsts[i] + np.arange(3)
        expected = by_hand((chances[i], 0, starts[i, j]), lengths[j], items, **options)
        chex.assert_trees_all_close(toy(log=7).split(np.asarray(whole[i, j])), expected, rtol=1e-12)


def test_a_batch_of_fixed_numbers_runs_under_a_gradient(x64):
    def total(start):
        return running.in_trace(task(toy(), (0, 0, start), (2,), 1))[0, 0, 3]

    gradient = jax.grad(lambda scale: scale * jax.vmap(total)(jnp.arange(2.0)).sum())(1.0)
    expected = sum(by_hand((0, 0, start), (2,), [0])[0][0, 0, 3] for start in range(2))
    np.testing.assert_allclose(gradient, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["plain", "jit"]
)
def test_a_batch_makes_the_draws_of_a_loop_in_one_pool(wrap, monkeypatch):
    def draw(key, x0, t1, first, rate):
        return jaxsde.sample(key, jaxsde.SDE(bent, unit, rate), x0, t1, first=first)

    size, pools, advance = 300, [], lanes.advance
    x0, t1, rate = RANDOM.exponential(size=(3, size)).astype(np.float32)
    batch = jax.random.split(KEY, size), x0, t1, 7 * np.arange(size, dtype=np.int32), rate
    expected = looped(draw, *(x[::15] for x in batch))

    def watched(job, inputs, pool, rounds=None):
        pools.append((inputs.groups and len(inputs.groups.first), len(pool.item)))
        return advance(job, inputs, pool, rounds)

    monkeypatch.setattr(lanes, "advance", watched)
    draws = wrap(jax.vmap(draw))(*batch)
    assert pools[-1] == (size, 256)
    chex.assert_trees_all_close(jax.tree.map(lambda x: x[::15], draws), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_member_with_bad_times_fails_alone():
    def draw(ts):
        return jaxsde.sample(KEY, jaxsde.SDE(bent, unit, 1.0), 0.5, ts, num_samples=2)

    draws = jax.vmap(draw)(jnp.array([[0.5, 1.0], [1.0, 0.5], [0.5, 1.0]]))
    np.testing.assert_array_equal(draws.status[:, 0], [0, jaxsde.Status.BAD_TIMES, 0])
    np.testing.assert_array_equal(draws.values[0], draws.values[2])
    assert jax.vmap(draw)(jnp.zeros((0, 2))).values.shape == (0, 2, 2)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_exits_tubes_and_parameters_that_only_jax_can_prepare(wrap):
    def drift(t, x, args):
        return -jax.scipy.special.gammaln(3 + args) * jnp.tanh(x)

    def both(x0, args, accuracy):
        sde, inside = jaxsde.SDE(drift, unit, args), lambda t, x, args: 1 + args - x
        exits = jaxsde.first_exit(KEY, sde, x0, 2.0, inside, distance=accuracy / 9, num_samples=9)
        return exits, jaxsde.tube(KEY, sde, x0, 0.5, accuracy, num_samples=9)

    batch = (0.2 + 0.5 * RANDOM.random((3, 4))).astype(np.float32)
    expected = looped(lambda x0, args, accuracy: both(x0, args, jnp.asarray(accuracy)), *batch)
    chex.assert_trees_all_close(wrap(jax.vmap(both))(*batch), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("kind", ["table", "jumps"])
def test_each_member_may_have_a_table_or_jumps_of_its_own(kind, wrap):
    def tabled(heights):
        def noise(t, x, heights):
            return spline(np.arange(-2.0, 3.0), heights)(x)

        sde = jaxsde.SDE(lambda t, x, args: -x, noise, heights)
        return jaxsde.sample(KEY, sde, 0.0, 0.3, num_samples=3)

    def jumping(heights):
        def land(key, t, x, heights):
            return x + heights[1] * jax.random.normal(key)

        jump = jaxsde.Jump(lambda t, x, heights: 4 * heights[0], land)
        sde = jaxsde.SDE(lambda t, x, args: -x, unit, heights, events=[jump])
        return jaxsde.sample(KEY, sde, 0.0, 1.0, num_samples=3, max_events=5)

    heights = (1 + 0.1 * RANDOM.random((25, 5))).astype(np.float32)
    draw = tabled if kind == "table" else jumping
    chex.assert_trees_all_close(wrap(jax.vmap(draw))(heights), looped(draw, heights), rtol=1e-4)
