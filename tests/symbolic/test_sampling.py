"""What is sampled is what the user's functions compute now, and their JAX is left as it was."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsde
from jaxsde.symbolic import nodes
from tests.api.common import KEY, assert_mean, unit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def ends(drift, x0=0.0, ts=1.0, noise=unit, args=None, count=2000, **options):
    sde = jaxsde.SDE(drift, noise, args)
    return np.asarray(jaxsde.sample(KEY, sde, x0, ts, num_samples=count, **options).values, float)


def test_a_changed_attribute_is_seen():
    class Model:
        rate = 1.0

        def drift(self, t, x, args):
            return self.rate

    model = Model()
    before = ends(model.drift)
    model.rate = 5.0
    np.testing.assert_allclose(ends(model.drift), before + 4, atol=1e-5)


def test_equal_callables_are_not_confused():
    class Up(NamedTuple):
        rate: float

        def __call__(self, t, x, args):
            return self.rate

    class Down(NamedTuple):
        rate: float

        def __call__(self, t, x, args):
            return -self.rate

    np.testing.assert_allclose(ends(Up(1.0)), ends(Down(1.0)) + 2, atol=1e-5)


def test_a_fresh_lambda_builds_nothing(monkeypatch):
    first = ends(lambda t, x, args: 1.0)
    monkeypatch.setattr(nodes, "MAX_NODES", 0)
    np.testing.assert_array_equal(ends(lambda t, x, args: 1.0), first)


def test_the_users_float32_copy_of_an_array_is_not_ours():
    c = np.array([1 + 2.0**-30, 1])
    theirs = jax.jit(lambda x: c * x)
    theirs(jnp.ones(2))
    assert_mean(ends(lambda t, x, args: (c * jnp.ones(2) - 1) * 2.0**30, [0, 0]), [1, 0], [0, 1])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_our_float64_copy_of_an_array_is_not_the_users(wrap):
    matrix = np.array([[-1.0, 0.5], [0.0, -2.0]])
    drift = wrap(lambda t, x, args: matrix @ x)
    ends(drift, [1, 1])
    assert jnp.sin(matrix).dtype == drift(0.0, jnp.ones(2), None).dtype == np.float32


@pytest.mark.slow
def test_an_interpolation_that_the_user_has_jitted():
    knots, values = np.linspace(0, 1, 9), np.cos(np.arange(9.0))
    drift = lambda t, x, args: jnp.interp(t, knots, values) - x
    theirs = jax.jit(drift)
    theirs(0.3, 0.0, None)
    times = np.linspace(0, 1, 801)
    mean = np.trapezoid(np.exp(times - 1) * np.interp(times, knots, values), times)
    assert_mean(ends(drift, noise=lambda t, x, args: 0.1), mean, mean + 0.02)


def test_a_module_is_sampled_plainly_and_then_under_filter_jit():
    equinox = pytest.importorskip("equinox")

    class Drift(equinox.Module):
        level: jax.Array

        def __call__(self, t, x, args):
            return self.level

    def draw(drift):
        return jaxsde.sample(KEY, jaxsde.SDE(drift, unit), [0.0, 0.0], 1.0).values

    plain = draw(Drift(jnp.array([1.0, 2.0])))
    jitted = equinox.filter_jit(draw)(Drift(jnp.array([3.0, 2.0])))
    np.testing.assert_allclose(jitted - plain, [2, 0], atol=1e-5)


@pytest.mark.slow
def test_a_mapped_library_function_keeps_its_batching():
    c = np.array([0.0, 10.0])
    drift = lambda t, x, args: jax.vmap(lambda u: jnp.hypot(u, c))(x).mean(axis=1)
    values = ends(drift, [1, 20], 0.1, lambda t, x, args: 0.1, count=100)
    np.testing.assert_allclose(values.mean(axis=0), [1.57, 22.22], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("in_args", [False, True])
def test_a_high_power_of_a_ratio_keeps_its_scale(in_args):
    size = 3.4e-10

    def drift(t, r, args):
        s = args if in_args else size
        return s * ((s / r) ** 36 - r / s)

    values = ends(drift, 1.1 * size, noise=lambda t, x, args: 0.1 * size, args=size, count=400)
    assert_mean(values / size, 1.003, 0.98)


@pytest.mark.slow
def test_a_cond_is_a_where():
    branching = lambda t, x, args: lax.cond(x > 0, lambda: -x, lambda: -2 * x)
    selecting = lambda t, x, args: jnp.where(x > 0, -x, -2 * x)
    first, second = (ends(drift, count=50) for drift in (branching, selecting))
    np.testing.assert_allclose(first, second, atol=1e-5)


@pytest.mark.parametrize("shortcuts", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_square_wave_with_its_breaks_listed(shortcuts):
    drift = lambda t, x, args: jnp.floor(t) % 2
    values = ends(drift, ts=[1.0, 2.0, 3.0, 4.0], method=jaxsde.Walk(shortcuts=shortcuts))
    assert_mean(values, [0, 1, 1, 2], [1, 2, 2, 3])


@pytest.mark.slow
def test_a_searched_table_runs_in_silence():
    knots, table = np.linspace(0.1, 0.9, 9), jnp.arange(10.0) ** 2
    values = ends(lambda t, x, args: table[jnp.searchsorted(knots, t)], ts=[*knots, 1.0])
    assert_mean(values[:, -1], 28.5, 28.0)


@pytest.mark.parametrize("depth", [2, 3])
def test_a_large_network_of_scalars_is_refused_before_it_is_written_out(monkeypatch, depth):
    random = np.random.default_rng(0)
    sizes = [2, *[256] * depth, 2]
    layers = [random.normal(size=pair) for pair in zip(sizes[1:], sizes, strict=False)]

    def drift(t, x, args):
        for layer in layers[:-1]:
            x = jnp.cbrt(layer @ x)
        return layers[-1] @ x

    monkeypatch.setattr(nodes, "MAX_NODES", 10_000)
    monkeypatch.setattr(nodes, "TOO_LARGE", "too late")
    with pytest.raises(ValueError, match="smaller network"):
        ends(drift, [0, 0])
