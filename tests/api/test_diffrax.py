"""Diffrax's terms and interpolations, and Lineax's operators, as parts of a model."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import jaxsde
from jaxsde.sde.slips import check_data
from jaxsde.symbolic.dependence import graph_of, vector_trace
from jaxsde.symbolic.pieces import has_table_kinks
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


def test_falling_knots_are_refused():
    path = diffrax.LinearInterpolation(jnp.asarray(KNOTS[::-1]), jnp.asarray(DATA))
    with pytest.raises(ValueError, match=r"must rise.* 1 at index 0 is followed by 0\.5"):
        jaxsde.sample(KEY, in_args(path), 0.0, 0.0, t0=1.0)


def test_the_knots_of_a_batch_of_interpolations_are_checked_row_by_row():
    batch = jax.vmap(lambda knots: diffrax.LinearInterpolation(knots, jnp.asarray(DATA)))
    check_data(in_args(batch(jnp.array([KNOTS, KNOTS / 2]))))
    with pytest.raises(ValueError, match="must rise"):
        check_data(in_args(batch(jnp.array([KNOTS, KNOTS[::-1]]))))


@jax.numpy_dtype_promotion("standard")
def test_a_short_interpolation_of_the_state_counts_as_a_table(x64):
    path = linear()
    _, (x,), values = graph_of(vector_trace(lambda x: path.evaluate(x[0]), 1))
    assert has_table_kinks(values.flat, x.mask)


def test_a_term_is_told_its_mend():
    with pytest.raises(TypeError, match="pass its vector_field"):
        jaxsde.SDE(diffrax.ODETerm(unit), unit)


def test_an_operators_cast_is_not_taken_for_a_custom_derivative(x64):
    entries = lambda x: lineax.diagonal(lineax.DiagonalLinearOperator(x))
    assert not graph_of(vector_trace(entries, 2))[0].has_custom_rule


@pytest.mark.slow
def test_an_operator_has_the_gradient_of_its_entries():
    def gradient(wrap):
        def variance(scale):
            sde = jaxsde.SDE(unit, lambda t, x, scale: wrap(scale * jnp.eye(2)), scale)
            payoff = lambda x, scale: x @ x
            return jaxsde.expectation(KEY, sde, [0, 0], 1.0, payoff, num_samples=50).mean

        return jax.grad(variance)(0.5)

    np.testing.assert_allclose(gradient(lineax.MatrixLinearOperator), gradient(jnp.asarray))
