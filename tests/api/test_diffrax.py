"""Diffrax's interpolations of data in time, as parts of a model."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from tests.api.common import KEY, assert_mean, unit

KNOTS, DATA = np.array([0.0, 0.3, 0.5, 1.0]), np.array([0.0, 4.0, -2.0, 6.0])


def linear():
    return diffrax.LinearInterpolation(jnp.asarray(KNOTS), jnp.asarray(DATA))


def cubic():
    knots = jnp.asarray(KNOTS)
    with jax.numpy_dtype_promotion("standard"):
        coefficients = diffrax.backward_hermite_coefficients(knots, jnp.asarray(DATA))
    return diffrax.CubicInterpolation(knots, coefficients)


def closed_over(path):
    return jaxsde.SDE(lambda t, x, args: path.evaluate(t), unit)


def in_args(path):
    return jaxsde.SDE(lambda t, x, path: path.evaluate(t), unit, path)


@pytest.mark.parametrize(
    ("make", "model"),
    [
        (linear, in_args),
        pytest.param(linear, closed_over, marks=pytest.mark.slow),
        pytest.param(cubic, in_args, marks=pytest.mark.slow),
        pytest.param(cubic, closed_over, marks=pytest.mark.slow),
    ],
)
def test_an_interpolated_drift_moves_the_mean_by_its_integral(make, model):
    path = make()
    with jax.numpy_dtype_promotion("standard"):
        area = np.mean(jax.vmap(path.evaluate)((jnp.arange(4000) + 0.5) / 4000))
    values = jaxsde.sample(KEY, model(path), 0.0, 1.0, num_samples=4000).values
    assert_mean(values, area, not_this=np.diff(KNOTS) @ DATA[:-1])
