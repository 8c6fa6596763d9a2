"""What counts as linear, on the scalar graph and on whole arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from jaxsde.sde import normal_form
from jaxsde.walk.steps.linear.paths import find_linear_model

pytestmark = pytest.mark.usefixtures("x64")

M = np.array([[2.0, 0.3, 0], [0.3, 1, 0.1], [0, 0.1, 3]])


@jax.custom_jvp
def misleading(x):
    return -x


misleading.defjvps(lambda tangent, *_: 5 * tangent)


def through_a_reference(x):
    box = jax.new_ref(jnp.zeros(3))
    box[...] = x
    return jnp.sin(box[...])


UNCOUPLED = {
    "constant": lambda x: jnp.ones(3),
    "reverting": lambda x: jnp.exp(M[0]) * (1 - x) / 3,
    "potential": jax.grad(lambda x: -0.5 * ((x - M[0]) ** 2 * M[1]).sum()),
    "pieces": lambda x: jnp.concatenate([-x[:1], jnp.where(M[0, 1:] > 0, x[1:], 2.0)]),
    "listed": lambda x: jnp.array([x[0], 1.0, -2 * x[2]]),
}
COUPLED = {
    "product": lambda x: x @ M - jnp.sin(M[0]),
    "swapped": lambda x: jnp.array([x[1], x[0], x[2]]),
    "reversed": lambda x: x[::-1],
    "first for all": lambda x: x - x[0],
    "transposed": lambda x: (x[:, None] * np.ones((3, 3))).T[:, 0],
    "heat": lambda x: jnp.roll(x, 1) - 2 * x + jnp.convolve(x, M[0], "same"),
    "mean field": lambda x: (x[None] - x[:, None]).mean(1) + jnp.cumsum(x),
    "graph": lambda x: jnp.zeros(3).at[np.array([0, 0, 2])].add(x[np.array([1, 2, 0])]),
    "solve": lambda x: -jnp.linalg.solve(M, x - 1),
    "score": jax.grad(lambda x: jax.scipy.stats.multivariate_normal.logpdf(x, M[0], M)),
    "spectral": lambda x: jnp.fft.ifft(jnp.fft.fft(x) * M[0]).real,
    "chosen": lambda x: jax.lax.cond(jnp.sum(M) > 0, lambda: M @ x, lambda: x),
}
NOT_PROVED = {
    "square": lambda x: x * x,
    "power": lambda x: x**3,
    "inner product": lambda x: x @ x * np.ones(3),
    "reciprocal": lambda x: 1 / x,
    "kink": lambda x: jnp.where(x > 0, x, 2 * x),
    "far kink": lambda x: jnp.clip(x, -1e9, 1e9),
    "step": lambda x: jnp.floor(x),
    "whole numbers": lambda x: x.astype(int).astype(float),
    "single precision": lambda x: x.astype(np.float32).astype(float),
    "index": lambda x: x[jnp.argmax(x)] * np.ones(3),
    "scattered product": lambda x: x.at[np.array([0])].multiply(x[1:2]),
    "matrix": lambda x: jnp.linalg.solve(M + jnp.diag(x), np.ones(3)),
    "triangle": lambda x: jax.scipy.linalg.solve_triangular(jnp.diag(x), np.ones(3)),
    "one branch": lambda x: jax.lax.cond(jnp.sum(M) > 0, lambda: x, lambda: x * x),
    "custom rule": misleading,
    "stopped": jax.lax.stop_gradient,
    "mutable": through_a_reference,
}


def on_arrays(drift, diffusion=lambda t, x, args: 1.0):
    return find_linear_model(normal_form(SDE(drift, diffusion), (3,)))


@pytest.mark.parametrize("name", [*UNCOUPLED, *COUPLED])
def test_affine_drifts_are_proved_and_read_exactly(name):
    drift = (UNCOUPLED | COUPLED)[name]
    model, numbers = on_arrays(lambda t, x, args: drift(x))
    assert model.is_uncoupled == (name in UNCOUPLED)
    matrix, offset, _ = jax.device_get(model.compiled_system(numbers))
    x = np.array([0.3, -1.7, 2.9])
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        expected = jax.jit(drift)(x)
    found = (matrix * x if model.is_uncoupled else matrix @ x) + offset
    np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize("name", NOT_PROVED)
def test_other_drifts_are_left_to_the_walk(name):
    assert on_arrays(lambda t, x, args: NOT_PROVED[name](x)) is None


def test_noise_must_be_constant_and_nothing_may_read_the_time():
    assert on_arrays(lambda t, x, args: -x, lambda t, x, args: 1 + 0 * x)
    assert not on_arrays(lambda t, x, args: -x, lambda t, x, args: 1 + x)
    assert not on_arrays(lambda t, x, args: -x, lambda t, x, args: t)
    assert not on_arrays(lambda t, x, args: t - x)
