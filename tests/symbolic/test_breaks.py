"""The next break in time is read from the graph."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsde.symbolic.breaks import next_break
from jaxsde.symbolic.dependence import trace_vector_function
from jaxsde.symbolic.evaluation import bind, in_numpy

KNOTS = np.linspace(0.1, 2.9, 15)
ARGS = (KNOTS,)
CASES = {
    "comparison": (lambda t, x, k: jnp.where(2 * t < k[5], x, 0), [0.55]),
    "falling": (lambda t, x, k: jnp.where(1 - t >= 0.25, x, 0), [0.75]),
    "window": (lambda t, x, k: lax.cond((t > 1) & (t <= 2), jnp.sin, jnp.cos, x), [1, 2]),
    "sign": (lambda t, x, k: jnp.sign(t - 1.25), [1.25]),
    "floor": (lambda t, x, k: jnp.floor(t) % 2, [1, 2]),
    "ceil": (lambda t, x, k: jnp.ceil(t / 1.4), [1.4, 2.8]),
    "periodic": (lambda t, x, k: t % 1 < 0.25, [0.25, 1, 1.25, 2, 2.25]),
    "grid": (lambda t, x, k: k[(t / 0.7).astype(int)], [0.7, 1.4, 2.1, 2.8]),
    "search": (lambda t, x, k: k[jnp.searchsorted(k, t)], KNOTS),
    "search backwards": (lambda t, x, k: k[jnp.searchsorted(KNOTS, 3 - t, side="right")], KNOTS),
    "kinks": (lambda t, x, k: jnp.interp(t, k, k**2) + jnp.abs(t - 1), []),
    "state": (lambda t, x, k: jnp.where(t < x, 1, 0), []),
    "curved": (lambda t, x, k: jnp.where(jnp.sin(t) < 0.5, 1, 0), []),
}


@pytest.mark.parametrize(("function", "expected"), CASES.values(), ids=CASES)
def test_following_the_breaks_finds_them_all(x64, function, expected):
    with jax.numpy_dtype_promotion("standard"):
        tracer, inputs, outputs = trace_vector_function(ARGS, lambda y, k: function(*y, k), 2)
    later = next_break(outputs.flat, inputs[0])
    known, found, t = bind(tracer.parameters, tracer.numbers(ARGS)), [], 0.01
    while (t := in_numpy([later], known | {inputs[0]: t + 1e-13})[0]) < 2.95:
        found.append(t)
        assert len(found) < 99
    np.testing.assert_allclose(found, expected, rtol=1e-14)
    assert expected is not KNOTS or t == math.inf
