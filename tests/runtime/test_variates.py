import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry2x32_p

from jaxsde.runtime import pool, variates


def test_threefry_is_the_one_in_jax():
    words = np.random.default_rng(0).integers(2**32, size=(4, 100), dtype=np.uint32)
    ours = jax.jit(lambda w: variates.threefry((w[0], w[1]), w[2], w[3]))(words)
    np.testing.assert_array_equal(ours, threefry2x32_p.bind(*words))


def test_item_keys_are_not_the_keys_of_split_or_fold_in():
    key, items = jax.random.key(3), jnp.arange(100, dtype=jnp.int32)
    ours = pool.item_keys(jax.random.key_data(key), jnp.zeros(2, jnp.uint32), items)
    theirs = [jax.random.split(key, 100), jax.vmap(jax.random.fold_in, (None, 0))(key, items)]
    assert not np.isin(ours, [jax.random.key_data(keys) for keys in theirs]).any()


@pytest.mark.parametrize("one", [None, 1.0])
def test_uniforms_use_both_words_of_the_key(x64, one):
    words = np.random.default_rng(0).integers(2**32, size=(3, 50), dtype=np.uint32)
    rows = jax.jit(lambda w, one: variates.uniforms((w[0], w[1]), w[2], 2, one))(words, one)
    for index, row in enumerate(rows):
        high, low = np.array(threefry2x32_p.bind(*words, np.full(50, index, np.uint32)))
        np.testing.assert_array_equal(row, ((high >> 6) * 2.0**26 + (low >> 6) + 0.5) / 2.0**52)


def test_the_series_are_accurate_to_rounding(x64):
    small = np.geomspace(2.0**-53, 0.5, 5000)
    uniform = np.concatenate([small, 1 - small, np.random.default_rng(0).random(5000)])
    np.testing.assert_allclose(jax.jit(variates.exponentials)(uniform), -np.log(uniform), 2e-15)
    angle = 2 * np.pi * (uniform - 0.5)
    directions = jax.jit(variates.directions)(uniform)
    np.testing.assert_allclose(directions, [np.cos(angle), np.sin(angle)], rtol=0, atol=2e-15)


def test_rows_have_their_laws_and_are_independent(x64):
    count = 50_000
    key = (jnp.full(count, 1, jnp.uint32), jnp.full(count, 2, jnp.uint32))
    draw = jax.jit(lambda counter: variates.variates(key, counter, variates.Needs(3, 2, 2), 1.0))
    rows = np.array(draw(jnp.arange(count, dtype=jnp.uint32)))
    laws = [scipy.stats.norm] * 3 + [scipy.stats.expon] * 2 + [scipy.stats.uniform] * 2
    levels = np.array([law.cdf(row) for law, row in zip(laws, rows, strict=True)])
    assert min(scipy.stats.kstest(row, "uniform").pvalue for row in levels) > 1e-4
    assert scipy.stats.kstest(1.1 * rows[0], "norm").pvalue < 1e-6

    def dependence(levels):
        # A shared word shows in the levels or in their distances from the middle.
        correlations = np.corrcoef([*levels, *abs(levels - 0.5), *np.roll(levels, 1, axis=1)])
        return abs(np.triu(correlations, 1)).max() * np.sqrt(count)

    assert dependence(levels) < 4.5
    assert dependence(np.array([*levels, np.exp(-(rows[0] ** 2 + rows[2] ** 2) / 2)])) > 20
