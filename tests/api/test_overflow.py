"""A number that the user's precision cannot hold is a status, never an infinity."""

import jax
import numpy as np
import pytest

import jaxsde
from jaxsde import Status
from tests.api.common import BROWNIAN, KEY

GROWTH = jaxsde.SDE(lambda t, x, args: 0.9 * x, lambda t, x, args: 0.3 * x)
LARGEST = float(np.finfo(np.float32).max)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_exactly_the_draws_that_overflow_are_flagged(wrap):
    draw = lambda key: jaxsde.sample(key, GROWTH, 1.0, [1, 100], num_samples=200, throw=False)
    draws = wrap(draw)(KEY)
    with jax.enable_x64(True):
        wide = jax.device_get(draw(KEY))
    beyond = wide.values[:, 1] > LARGEST
    assert 5 < beyond.sum() < 100 and not wide.status.any()
    np.testing.assert_array_equal(draws.status, beyond * Status.OVERFLOW)
    np.testing.assert_array_equal(np.isnan(draws.values), np.column_stack([beyond, beyond]))


def test_the_error_says_to_turn_on_x64():
    with pytest.raises(jaxsde.SamplingError, match="OVERFLOW(?s:.*)x64"):
        jaxsde.sample(KEY, GROWTH, 1.0, [1, 100], num_samples=200)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_an_exit_whose_place_overflows_is_unfinished(wrap):
    inside = lambda t, x, args: 1e40 - x
    exits = wrap(lambda key: jaxsde.first_exit(key, GROWTH, 1e39, 50, inside, throw=False))(KEY)
    assert exits.status == Status.OVERFLOW and not exits.exited and np.isnan(exits.times)


def test_a_tube_whose_integral_overflows_is_unfinished():
    tube = jaxsde.tube(KEY, BROWNIAN, 1e10, 1e30, 1e15, throw=False)
    assert tube.status == Status.OVERFLOW
    assert np.isnan([tube.end, *tube.integral, *tube.values]).all()


def test_bounds_too_small_for_float32_still_hold():
    tube = jaxsde.tube(KEY, BROWNIAN, 0.0, 1e-100, 1e-50)
    assert float(tube.maximum.upper) >= tube.values.max() > tube.values.min()
    assert float(tube.minimum.lower) <= tube.values.min()
