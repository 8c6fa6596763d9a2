"""The start-point guard trips on a misread function, and never on honest rounding."""

import jax
import jax.numpy as jnp
import pytest
from jax.scipy import special

from jaxsde.intervals.guard import Guard, Part
from jaxsde.symbolic import Trace, algebra, interpreter, primitives, reals
from jaxsde.symbolic.tracing import Tracer


def check(function, x, a=0.0):
    def standard(a, x):
        with jax.numpy_dtype_promotion("standard"):
            return function(x, a)

    with jax.enable_x64(True):
        trace = Trace(standard, a, reals())
        twin = trace.detached()
        tracer = Tracer.of(twin)
        variable = tracer.graph.variable()
        guard = Guard(tracer, [variable], [Part("drift", twin, tracer(twin, variable))])
        guard.check(a, [trace], x)


SINGLE = jnp.array([0.1, 0.2, 0.3], jnp.float32)
HONEST = {
    "an equilibrium": (lambda x, a: 0.3 * (x / 3 - 0.1 / 3) * 1e20, 0.1),
    "constants that cancel": (lambda x, a: (jnp.sum(jnp.full(10, 0.1)) - 1) * 1e18 * x, 1.0),
    "float32": (lambda x, a: (SINGLE[0] * 3 - SINGLE[2]) * x + x.astype(jnp.float32) - x, 0.7),
    "swamped": (lambda x, a: jax.jit(lambda y: (y + 1e20) - 1e20)(x), 3.0),
    "a replaced function": (lambda x, a: special.log_ndtr(x), 10.0),
    "a tie": (lambda x, a: jnp.floor(x / 49) + jnp.round(x - 46.5), 49.0),
    "not finite": (lambda x, a: 0 * jnp.log(x) + x, -1.0),
}


@pytest.mark.parametrize(("function", "x"), HONEST.values(), ids=HONEST)
def test_rounding_is_excused(function, x):
    assert check(function, x) is None


@pytest.mark.parametrize("traced", [False, True])
def test_a_wrong_rule_is_refused(x64, monkeypatch, traced):
    monkeypatch.setitem(
        interpreter._RULES, "sin", lambda equation, x: primitives.arrays.exp(x * 1e-3)
    )
    run = lambda a: check(
        lambda x, b: jnp.stack([x, 1e-30 * (a * x + 1e-6 * jnp.sin(b * x))]), 1.0, a
    )
    with pytest.raises(ValueError, match=r"misread drift\[1\]"):
        (jax.jit(run) if traced else run)(2.0)


def test_a_rewrite_that_underflows_is_refused(monkeypatch):
    function = lambda x, s: s * ((s / x) ** 32 - x / s)
    check(function, 2.4e-10, 2.4e-10)
    monkeypatch.setattr(algebra, "_HIGHEST_DEGREE", 999)
    with pytest.raises(ValueError, match="rescale"):
        check(function, 2.4e-10, 2.4e-10)
