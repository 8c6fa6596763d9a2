import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE, SamplingError, Status
from tests.api.common import BROWNIAN, KEY, REVERTING, balls, pull, unit

ROUGH = SDE(BROWNIAN.drift, lambda t, x, args: 0.02**0.5 * abs(t) ** -0.49)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"key": 0}, TypeError, "key must be a JAX key"),
        ({"key": jax.random.split(KEY)}, ValueError, "one key"),
        ({"sde": pull}, TypeError, "sde must be"),
        ({"sde": SDE(pull, unit, math.nan)}, ValueError, "args contains NaN"),
        ({"sde": SDE(pull, unit, object())}, TypeError, "args holds a"),
        ({"x0": [math.nan, 0]}, ValueError, "x0 must be finite"),
        ({"x0": {"v": [math.nan]}}, ValueError, r"x0\['v'\] must be finite"),
        ({"x0": "1"}, TypeError, "x0 must be real"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"ts": [1.0, 0.5]}, ValueError, "ts must be increasing.*0.5 comes after 1.0"),
        ({"t0": 2.0, "ts": [1.0, 3.0]}, ValueError, "t0 = 2.0 lies between"),
        ({"ts": math.inf}, ValueError, "ts must be finite"),
        ({"num_samples": 0}, ValueError, "num_samples must lie"),
        ({"num_samples": 1e3}, TypeError, "num_samples must be an integer"),
        ({"num_samples": 10**12}, ValueError, "GiB, above the limit"),
        ({"first": -1}, ValueError, "first must lie"),
        ({"method": jaxsde.Walk}, TypeError, "method must be"),
        ({"devices": "gpu"}, ValueError, "devices must be"),
    ],
)
def test_bad_arguments_are_named(changes, error, words):
    arguments = {"key": KEY, "sde": REVERTING, "x0": [1.0, 0.0], "ts": 1.0} | changes
    with pytest.raises(error, match=words):
        jaxsde.sample(**arguments)


@pytest.mark.parametrize(
    ("drift", "diffusion", "error", "words"),
    [
        (lambda x: x, unit, TypeError, r"drift must take three arguments"),
        (pull, 0.3, TypeError, "diffusion must be a function"),
        (lambda t, x, a: None, unit, TypeError, "drift returned None"),
        (lambda t, x, a: jnp.zeros(3), unit, ValueError, r"drift returned shape \(3,\)"),
        (pull, lambda t, x, a: jnp.ones((3, 2)), ValueError, r"diffusion returned shape \(3, 2\)"),
        (lambda t, x, a: np.sin(x), unit, TypeError, "drift passes .* NumPy.*jax.numpy"),
        (pull, lambda t, x, a: math.exp(x[0]), TypeError, "diffusion passes .*math"),
        (lambda t, x, a: x if x[0] > 0 else -x, unit, TypeError, "Python `if`.*jnp.where"),
        (lambda t, x, a: jax.lax.lgamma(x), unit, NotImplementedError, "lgamma.*test_errors.py"),
    ],
)
def test_bad_coefficients_are_named(drift, diffusion, error, words):
    with pytest.raises(error, match=words):
        jaxsde.sample(KEY, SDE(drift, diffusion, 1.0), [1.0, 0.0], 1.0)


def test_curved_noise_has_a_lower_dimension_limit():
    with pytest.raises(ValueError, match="limit is 20"):
        jaxsde.sample(KEY, SDE(pull, lambda t, x, a: 2 + jnp.sin(x.sum()), 1.0), np.zeros(21), 1.0)


@pytest.mark.parametrize(("t0", "ts"), [(-1.0, 0.0), (0.0, 1.0)])
def test_a_pole_in_time_is_not_stepped_over(t0, ts):
    # Half of this variance comes from within rounding of t = 0.
    with pytest.raises(SamplingError, match="16 of 16(?s:.*)NOT_FINITE"):
        jaxsde.sample(KEY, ROUGH, 0.0, ts, t0=t0, num_samples=16)


def test_a_pole_of_the_drift_counts_but_a_root_does_not():
    sde = SDE(lambda t, x, power: x * (1 - t) ** power, lambda t, x, power: jnp.sqrt(t))
    statuses = [
        set(
            jaxsde.sample(
                KEY, SDE(sde.drift, sde.diffusion, power), 0, 1, num_samples=16, throw=False
            ).status.tolist()
        )
        for power in (-0.4, 0.5)
    ]
    assert statuses == [{Status.NOT_FINITE}, {Status.OK}]


def test_a_draw_that_fails_late_is_nan_at_every_time():
    options = {"num_samples": 50, "throw": False, "method": balls(max_steps=15)}
    draws = jaxsde.sample(KEY, REVERTING, [1, 0], [0.0, 0.01, 5.0], **options)
    assert draws.status.any()
    np.testing.assert_array_equal(np.isnan(draws.values).sum((1, 2)), 6 * np.sign(draws.status))


def test_a_hopeless_pace_is_noticed_long_before_the_budget():
    draws = jaxsde.sample(KEY, REVERTING, [1, 0], 1e12, num_samples=2, throw=False, method=balls())
    assert set(draws.status.tolist()) <= {Status.MAX_STEPS, Status.STALLED}
    assert draws.work.max() < jaxsde.Walk().max_steps // 100


def test_a_failure_stops_a_huge_run():
    with pytest.raises(SamplingError, match="stopped once .* of 100,000,000 draws had ended"):
        jaxsde.sample(KEY, REVERTING, [1, 0], 1.0, num_samples=10**8, method=balls(max_steps=15))


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="calculus"):
        SDE(pull, unit, calculus="Itô")
    with pytest.raises(ValueError, match="max_steps"):
        jaxsde.Walk(max_steps=0)
    with pytest.raises(TypeError, match="host loop"):
        jax.jit(lambda key: jaxsde.sample(key, BROWNIAN, 0.0, 1.0, method=jaxsde.Girsanov()))(KEY)


def test_every_status_has_advice():
    assert all(status.advice.endswith(".") for status in Status)
