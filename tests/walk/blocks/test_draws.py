"""The draws of a model that is walked in blocks."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsde
from jaxsde import SDE, Status
from tests.api.common import KEY, assert_mean, errors_from

SIZE, TIMES = 40, np.array([0.3, 1.0])
RANDOM = np.random.default_rng(0)
RATES, START = RANDOM.uniform((0.5, -2), (2, 2), (SIZE, 2)).astype(np.float32).T


def warped(rates):
    """sinh of an Ornstein-Uhlenbeck process in each coordinate."""

    def drift(t, x, rates):
        return x / 2 - rates * jnp.arcsinh(x) * jnp.sqrt(1 + x * x)

    return SDE(drift, lambda t, x, rates: jnp.sqrt(1 + x * x), rates)


def draws(key=KEY, x0=START, rates=RATES, **options):
    return jaxsde.sample(key, warped(rates), x0, TIMES, **{"num_samples": 6} | options)


def standardised(values, rates=RATES):
    """Each leg's move, which is a standard normal given the past."""
    path = np.arcsinh(np.hstack([np.broadcast_to(START, (len(values), 1, SIZE)), values]))
    decay = np.exp(-rates * np.diff(TIMES, prepend=0)[:, None])
    return (path[:, 1:] - decay * path[:, :-1]) / np.sqrt((1 - decay**2) / (2 * rates))


def test_blocks_have_their_own_laws_and_are_independent():
    values = np.asarray(draws(num_samples=600).values, float)
    normals = standardised(values).reshape(600, -1)
    assert scipy.stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    assert scipy.stats.kstest(standardised(values, RATES[::-1]).ravel(), "norm").pvalue < 1e-6
    assert errors_from(normals, 0.0).max() < 4.5

    def dependence(rows):
        return abs(np.triu(np.corrcoef(rows.T), 1)).max() * np.sqrt(len(rows))

    # A block's stream must be neither a neighbour's, nor that of a neighbouring draw.
    assert dependence(np.hstack([normals[1:], normals[:-1]])) < 5
    assert dependence(np.hstack([normals, normals[:, :1] + 2 * normals[:, 1:2]])) > 5


def test_a_draw_depends_on_its_number_alone(capsys):
    whole = draws(num_samples=2000, first=2**32 - 1995, progress=True)
    assert "2000/2000" in capsys.readouterr().err
    chex.assert_trees_all_equal(jax.tree.map(lambda x: x[-6:], whole), draws(first=2**32 - 1))


def test_a_failure_names_the_coordinate_and_counts_honestly():
    rates = np.where(np.isin(np.arange(SIZE), [17, 30]), np.inf, RATES).astype(np.float32)
    with pytest.raises(jaxsde.SamplingError, match=r"6 of 6 draws(?s:.*)Cause: .* x\[17\]\.$"):
        draws(rates=rates)
    assert set(draws(rates=rates, throw=False).status.tolist()) == {Status.NOT_FINITE}


def test_a_draw_is_unfinished_if_any_block_runs_out_of_steps():
    whole = draws(num_samples=50)
    budget = int(np.median(whole.work))
    cut = draws(num_samples=50, method=jaxsde.Walk(max_steps=budget), throw=False)
    finished = np.asarray(cut.status) == 0
    assert 5 < finished.sum() < 45
    assert not finished[np.asarray(whole.work) > budget].any()
    np.testing.assert_array_equal(cut.values[finished], whole.values[finished])
    assert np.isnan(cut.values[~finished]).all()


@pytest.mark.slow
def test_vmap_inside_jit_gives_the_plain_draws():
    rates = np.stack([RATES, RATES[::-1], np.where(np.arange(SIZE) == 3, np.inf, RATES)])
    batch = jax.random.split(KEY, 3), np.stack([START, -START, START]), rates
    together = jax.jit(jax.vmap(draws))(*batch)
    for index, member in enumerate(zip(*batch, strict=True)):
        alone = jax.tree.map(lambda x, index=index: x[index], together)
        chex.assert_trees_all_close(alone, draws(*member, throw=False), rtol=1e-5)
    with pytest.raises(TypeError, match="cannot differentiate"):
        jax.grad(lambda x: draws(x0=jnp.asarray(START).at[5].set(x)).values.sum())(1.0)


@pytest.mark.slow
def test_the_forward_diffusion_of_an_image():
    def rate(t):
        return 0.1 + 19.9 * t

    sde = SDE(lambda t, x, args: -rate(t) * x / 2, lambda t, x, args: jnp.sqrt(rate(t)))
    image = np.linspace(-30, 30, 784).reshape(28, 28)
    values = jaxsde.sample(KEY, sde, image, [0.2, 1.0], num_samples=20).values
    for t, x in zip((0.2, 1.0), np.asarray(values).swapaxes(0, 1), strict=True):
        decay = np.exp(-(0.1 * t + 19.9 * t**2 / 2) / 2)
        normals = ((x - decay * image) / np.sqrt(1 - decay**2)).ravel()
        assert scipy.stats.kstest(normals, "norm").pvalue > 1e-3
        assert scipy.stats.kstest(1.1 * normals, "norm").pvalue < 1e-6


@pytest.mark.slow
def test_families_of_different_steps_in_a_pytree_backwards_in_stratonovich():
    def drift(t, x, args):
        return {"price": 0 * x["price"], "variance": x["variance"] - args, "wave": 0 * x["wave"]}

    def noise(t, x, args):
        return {
            "price": 0.5 * x["price"],
            "variance": jnp.sqrt(x["variance"]),
            "wave": t * x["wave"],
        }

    levels = np.linspace(0.0, 1, 8)
    sde = SDE(drift, noise, levels, "stratonovich")
    x0 = {"price": np.linspace(-2, 2, 8), "variance": np.ones(8), "wave": np.ones(4)}

    def draw(key):
        return jaxsde.sample(key, sde, x0, 0.0, t0=1.0, num_samples=20_000).values

    values, decay = draw(KEY), np.exp(-1)
    assert_mean(values["price"], x0["price"] * np.exp(0.125), not_this=x0["price"])
    mean = decay + (levels + 0.25) * (1 - decay)
    assert_mean(values["variance"], mean, not_this=mean - 0.25 * (1 - decay))
    assert_mean(np.log(values["wave"]) ** 2, 1 / 3, not_this=0.5)
    chex.assert_trees_all_close(jax.jit(draw)(KEY), values, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_blocks_with_a_table_each_draw_as_if_it_were_shared():
    knots, heights = np.linspace(-3, 3, 5), 1 + 0.2 * RANDOM.random((3, 5))

    def own(t, x, heights):
        return jax.vmap(lambda row, y: jaxsde.spline(knots, row)(y))(heights, x)

    def shared(t, x, row):
        return jaxsde.spline(knots, row)(x)

    def draw(noise, args):
        sde = SDE(lambda t, x, args: -x, noise, args)
        return jaxsde.sample(KEY, sde, np.zeros(3), 0.5, num_samples=20).values

    expected = np.column_stack([draw(shared, row)[:, i] for i, row in enumerate(heights)])
    np.testing.assert_allclose(draw(own, heights), expected, rtol=1e-5)
