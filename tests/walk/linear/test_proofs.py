"""What counts as linear, on the scalar graph and on whole arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, Jump, models
from jaxsde.sde import normal_form
from jaxsde.walk.steps.linear import find_linear_leap
from jaxsde.walk.steps.linear.leap import CoupledLeap, UncoupledLeap
from jaxsde.walk.steps.linear.paths import find_linear_model
from jaxsde.walk.steps.linear.varying import VaryingLeap
from jaxsde.walk.structure.model import Model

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
    assert not on_arrays(lambda t, x, args: t)


@pytest.mark.parametrize(
    ("scale", "is_step"),
    [
        (lambda t: jnp.where(t < 1, 1.0, 2.0), True),
        (lambda t: jnp.floor(2 - t / 3) + (t >= np.arange(3.0)).sum(), True),
        (lambda t: jnp.where(t < 1, t, 2.0), False),
        (lambda t: jnp.sin(t) > 0, False),  # it can return to where it was
        (lambda t: 1 / t > 1, False),
        (lambda t: t * t > 1, False),
        (lambda t: t == 1, False),
    ],
)
def test_a_large_model_may_read_the_time_through_monotone_switches(scale, is_step):
    form = normal_form(SDE(lambda t, x, args: scale(t) * x[::-1], lambda *_: 1.0), (201,))
    assert bool(find_linear_model(form, may_switch=True)) == is_step
    assert find_linear_model(form) is None


def unit(t, x, args):
    return 1.0


FLIP = Jump(unit, lambda key, t, x, args: x.at[1].multiply(-1))
LEAPS = {
    "correlated GBM": (models.gbm(), UncoupledLeap),
    "reverting logarithm": (
        SDE(lambda t, x, k: k * (1 - jnp.log(x)) * x, lambda t, x, k: 0.5 * x, 2.0),
        UncoupledLeap,
    ),
    "steps in time": (SDE(lambda t, x, _: jnp.where(t < 1, -x, 2 - 3 * x), unit), UncoupledLeap),
    "regimes": (
        SDE(
            lambda t, x, _: jnp.array([jnp.where(x[1] > 0, -x[0], 1 - 2 * x[0]), 0]),
            lambda t, x, _: jnp.array([jnp.exp(x[1]), 0]),
            events=[FLIP],
        ),
        UncoupledLeap,
    ),
    "one noise, two rates": (
        SDE(lambda t, x, _: -M[0, :2] * x, lambda *_: M[:2, :2]),
        CoupledLeap,
    ),
    "oscillator": (
        SDE(lambda t, x, _: jnp.array([x[1], -x[0]]), lambda *_: jnp.array([0, 1.0])),
        CoupledLeap,
    ),
    "linear in a root": (
        SDE(lambda t, x, _: 1 - 2 * jnp.sqrt(x), lambda t, x, _: 2 * jnp.sqrt(x)),
        None,
    ),
    "kink": (SDE(lambda t, x, _: jnp.where(x > 0, -x, -2 * x), unit), None),
    "noise with a step": (SDE(unit, lambda t, x, _: jnp.where(x > 0, 1.0, 2.0)), None),
    "a hole": (SDE(lambda t, x, _: -(x * x) / x, unit), None),
    "undefined terms cancel": (SDE(lambda t, x, _: (jnp.log(x) - x) - jnp.log(x), unit), None),
    "smooth in time": (SDE(lambda t, x, _: -t * x, unit), VaryingLeap),
    "smooth in time, and coupled": (SDE(lambda t, x, _: -t * x[::-1], unit), None),
    "one noise, two shapes in time": (SDE(unit, lambda t, x, _: jnp.array([[t, 1], [1, 0]])), None),
    "ramp in time": (SDE(unit, lambda t, x, _: jnp.minimum(t, 1.0)), None),
    "logistic growth": (SDE(lambda t, x, _: x * (1 - x), lambda t, x, _: x), None),
}


@pytest.mark.parametrize("name", LEAPS)
def test_which_models_leap(name):
    sde, kind = LEAPS[name]
    leap = find_linear_leap(Model(normal_form(sde, (2,)), True))
    assert (leap and type(leap)) is kind
    assert bool(leap and leap.steady) == (name in ("steps in time", "smooth in time"))


def test_a_chart_onto_part_of_the_line_has_no_leap():
    model = Model(normal_form(models.gbm(), (2,)), True)
    model.coordinates.is_onto[1] = False
    assert find_linear_leap(model) is None
