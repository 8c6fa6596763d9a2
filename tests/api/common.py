"""Models shared by the interface tests, so that each compiles once."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde

KEY = jax.random.key(0)


def unit(t, x, args):
    return 1.0


def pull(t, x, rate):
    return -rate * x


BROWNIAN = jaxsde.SDE(lambda t, x, args: 0.0, unit)
REVERTING = jaxsde.SDE(pull, unit, 1.0)
CIR = jaxsde.SDE(
    lambda t, x, p: p[0] * (p[1] - x), lambda t, x, p: p[2] * jnp.sqrt(x), (4.0, 0.25, 1.0)
)


def balls(**options):
    """The walk without its linear step, so that a draw takes many attempts."""
    return jaxsde.Walk(shortcuts=False, **options)


def errors_from(samples, expected):
    """How many standard errors the mean lies from `expected`."""
    samples = np.asarray(samples, float)
    return abs(samples.mean(axis=0) - expected) / (samples.std(axis=0) / np.sqrt(len(samples)))


def assert_mean(samples, expected, not_this):
    """The mean is `expected`, and the sample is large enough to rule out a plausible mistake."""
    assert np.all(errors_from(samples, expected) < 4)
    assert np.all(errors_from(samples, not_this) > 6)
