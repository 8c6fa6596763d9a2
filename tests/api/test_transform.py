import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde.sde import normal_form
from tests.api.common import BROWNIAN, KEY, assert_mean


def forward(t, x, args):
    return jnp.array([x[0] * jnp.exp(t), x[1] + x[0] ** 2])


def inverse(t, y, args):
    return jnp.array([y[0] * jnp.exp(-t), y[1] - (y[0] * jnp.exp(-t)) ** 2])


@pytest.mark.parametrize(("calculus", "ito_term"), [("ito", 5.0), ("stratonovich", 0.0)])
def test_coefficients_follow_the_chain_rule(x64, calculus, ito_term):
    noise = jnp.array([[1.0, 2.0, 0.0], [0.0, 1.0, 3.0]])
    sde = jaxsde.SDE(lambda t, x, rate: rate * x, lambda t, x, rate: noise, 2.0, calculus)
    new = jaxsde.transform(sde, forward, inverse)
    y = forward(1.0, jnp.array([3.0, 4.0]), None)
    np.testing.assert_allclose(new.drift(1.0, y, new.args), [9 * np.e, 44 + ito_term])
    np.testing.assert_allclose(new.diffusion(1.0, y, new.args), [[np.e, 2 * np.e, 0], [6, 13, 3]])
    assert new.calculus == calculus
    assert new.drift == jaxsde.transform(sde, forward, inverse).drift


def test_a_flattening_chart_keeps_the_law():
    sde = jaxsde.SDE(BROWNIAN.drift, lambda t, x, a: 1 + x)  # a martingale
    flat = jaxsde.transform(sde, lambda t, x, a: jnp.log(1 + x), lambda t, y, a: jnp.exp(y) - 1)
    options = {"num_samples": 4000, "method": jaxsde.Walk(flatten=False)}
    direct, charted = (jaxsde.sample(KEY, s, 0.0, 1.0, **options) for s in (sde, flat))
    assert_mean(jnp.expm1(charted.values), 0.0, not_this=np.expm1(0.5))
    assert charted.work.mean() < direct.work.mean() / 5


def test_itos_term_keeps_its_sign_in_reverse_time(x64):
    price = jaxsde.SDE(lambda t, x, a: 3 * x, lambda t, x, a: x)
    logs = jaxsde.transform(price, lambda t, x, a: jnp.log(x), lambda t, y, a: jnp.exp(y))
    squares = jaxsde.transform(logs, lambda t, y, a: jnp.exp(2 * y), lambda t, z, a: jnp.log(z) / 2)
    for sde, backwards in [(logs, -3.5), (squares, -5.0)]:

        def drift(direction, sde=sde):
            return normal_form(sde, (), direction).drift(0.0, jnp.ones(1))

        np.testing.assert_allclose([drift(-1), jax.jit(drift)(-1.0)], backwards)


def test_a_map_that_changes_the_shape_is_refused():
    sde = jaxsde.transform(BROWNIAN, lambda t, x, a: x[0], inverse)
    with pytest.raises(ValueError, match="forward returned shape"):
        jaxsde.sample(KEY, sde, [0.0, 0.0], 1.0)


GBM = jaxsde.SDE(BROWNIAN.drift, lambda t, x, a: 0.25 * x, 0.5)


def scaled_by(factor, sde=GBM):
    return jaxsde.transform(sde, lambda t, x, a: x * factor(t, a), lambda t, y, a: y / factor(t, a))


def halved(t, when):
    return jnp.where(t < when, 1, 0.5)


@pytest.mark.parametrize(
    ("sde", "y0"),
    [
        (scaled_by(halved), 100.0),
        (scaled_by(halved), 0.0),  # where the jump is zero
        (scaled_by(lambda t, a: 1 + 1e-6 * jnp.floor(2 * t) + t), 100.0),
        (scaled_by(lambda t, a: jnp.array([1.0, 2.0, 2.0])[(2 * t).astype(int)]), 100.0),
        (scaled_by(lambda t, a: 2 + (t - a) / abs(t - a)), 100.0),
        (scaled_by(lambda t, a: 2.0, scaled_by(halved)), 100.0),
    ],
)
def test_a_map_that_jumps_in_time_is_refused(sde, y0):
    for call in (
        lambda: jaxsde.sample(KEY, sde, y0, 0.9),
        lambda: jaxsde.sample(KEY, sde, y0, [0.5, 0.9]),
        lambda: jaxsde.sample(KEY, sde, y0, 0.0, t0=0.9),
        lambda: jaxsde.tube(KEY, sde, y0, 0.9, 1.0, breaks=[0.5]),
        lambda: jax.jit(lambda y0: jaxsde.sample(KEY, sde, y0, 0.9))(y0),
    ):
        with pytest.raises(ValueError, match="forward jumps in time at t = 0.5,"):
            call()
    with pytest.raises(TypeError, match="cannot be checked for jumps"):
        jax.jit(lambda t: jaxsde.sample(KEY, sde, y0, t))(0.9)


def test_a_jump_through_a_pole_is_refused_but_a_mere_division_is_not(x64):
    with pytest.raises(ValueError, match="jumps in time at t = 0.5,"):
        jaxsde.sample(KEY, scaled_by(lambda t, a: 2 + jnp.tanh(1 / (t - a))), 100.0, 0.9)
    form = normal_form(scaled_by(lambda t, a: 1 / (1 + jnp.sqrt(t))), ())
    form.check_span(np.ones(1), 0.0, np.inf)
    jax.eval_shape(lambda t1: form.check_span(np.ones(1), 0.0, t1), 1.0)


@pytest.mark.slow
def test_a_jump_outside_the_times_is_no_obstacle():
    values = jaxsde.sample(KEY, scaled_by(halved), 100.0, 0.4, num_samples=4000).values
    assert_mean(values, 100.0, not_this=50.0)


def test_a_map_with_a_kink_in_time_keeps_the_law():
    sde = scaled_by(lambda t, a: jnp.where(t < a, 1 + t, 2 - t))
    values = jaxsde.sample(KEY, sde, 100.0, [0.5, 1.0], num_samples=4000).values
    assert_mean(values, [150.0, 100.0], not_this=[100.0, 200.0])


@pytest.mark.parametrize(
    ("forward", "inverse"),
    [
        (lambda t, x, a: x + (x > 0), lambda t, y, a: y - (y > 0.5)),  # no derivative shows it
        pytest.param(
            lambda t, x, a: jnp.maximum(x, 2 * x),
            lambda t, y, a: jnp.minimum(y, y / 2),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_no_path_crosses_a_jump_or_a_kink_of_the_map(forward, inverse):
    sde = jaxsde.transform(BROWNIAN, forward, inverse)
    draws = jaxsde.sample(KEY, sde, -1.0, 1.0, num_samples=64, throw=False)
    assert 0 < np.count_nonzero(draws.status) < 64
    assert np.nanmax(draws.values) < 0


def test_a_pytree_state_is_transformed_as_the_flat_one_is(x64):
    def on_dicts(function):
        return lambda t, x, a: dict(
            zip("ab", function(t, jnp.array([x["a"], x["b"]]), a), strict=True)
        )

    flat = jaxsde.transform(BROWNIAN, forward, inverse)
    named = jaxsde.transform(BROWNIAN, on_dicts(forward), on_dicts(inverse))
    y, point = {"a": 3.0, "b": 4.0}, jnp.array([3.0, 4.0])
    np.testing.assert_allclose(list(named.drift(1.0, y, None).values()), flat.drift(1, point, None))
    rows = list(named.diffusion(1.0, y, None).loadings.values())
    np.testing.assert_allclose(rows, flat.diffusion(1.0, point, None))


def test_a_switch_whose_sides_meet_is_taken_with_traced_numbers(x64):
    sde = scaled_by(lambda t, a: 1 + jnp.where(t < a, t, a))
    jax.eval_shape(lambda t1: normal_form(sde, ()).check_span(np.ones(1), 0.0, t1), 1.0)
    jumping = scaled_by(lambda t, a: 1 + jnp.where(t < a, t, 2 * a))
    with pytest.raises(TypeError, match="cannot be checked"):
        jax.eval_shape(lambda t1: normal_form(jumping, ()).check_span(np.ones(1), 0.0, t1), 1.0)
