"""Traces are equal when they compute the same, and keep the two precisions apart."""

import gc
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsde.intervals import enclose
from jaxsde.symbolic import Trace, reals, reused
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.tracing import Tracer


def trace(function):
    return Trace(lambda _, x: function(x), (), reals(2))


def ruled(c):
    function = jax.custom_jvp(lambda x: c * x)
    function.defjvps(lambda tangent, value, x: c * tangent)
    return function


MAKERS = {
    "scalar": lambda c: lambda x: c * x,
    "numpy": lambda c: lambda x: np.r_[np.ones(99), c] @ jnp.tile(x, 50),
    "jax": lambda c: (lambda array: lambda x: array.astype(float) * x)(jnp.array([1.0, c])),
    "jit": lambda c: jax.jit(lambda x: np.array([1.0, c]) * x),
    "cond": lambda c: lambda x: lax.cond(x[0] > 0, lambda: x, lambda: c * x),
    "scan": lambda c: lambda x: lax.scan(lambda y, z: (c * y + z, y), 0.0, x),
    "option": lambda c: lambda x: x ** int(c),
    "wiring": lambda c: lambda x: lax.sub(*[x, jnp.sin(x)][:: 1 if c == 2 else -1]),
    "results": lambda c: lambda x: [jnp.sin(x), jnp.cos(x)][:: 1 if c == 2 else -1],
    "custom rule": ruled,
    "library": lambda c: lambda x: jax.nn.softplus(c * jax.nn.relu(x)).at[0].add(1.0),
    "key": lambda c: (lambda key: lambda x: jax.random.normal(key) * x)(jax.random.key(int(c))),
    "solve": lambda c: lambda x: jnp.linalg.solve(c * jnp.eye(2), x),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_traces_are_equal_just_when_their_content_is(make):
    first, again, other = (trace(make(c)) for c in (2.0, 2.0, 3.0))
    assert first == again
    assert hash(first) == hash(again)
    assert first != other


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_an_array_overwritten_in_place_is_seen(wrap):
    array = np.ones(2)
    function = wrap(lambda x: array * x)
    before = trace(function)
    array[1] = 2
    assert trace(function) != before


def test_a_trace_with_a_key_is_evaluated_on_another_calls_values(x64):
    key, traces = jax.random.key(0), []

    @jax.jit
    def land(rate, shift):
        traces.append(Trace(lambda a, k: {"x": a * jax.random.normal(k) + shift}, rate, key))
        return traces[0].detached().evaluate([rate], traces[-1].captured, key)

    land(1.0, 1.0)
    land.clear_cache()
    assert land(2.0, 5.0)["x"] == pytest.approx(2 * float(jax.random.normal(key)) + 5)
    assert traces[0] == traces[1]


def test_equal_traces_keep_their_own_captured_values_and_the_cache_keeps_none(x64):
    class Pair(NamedTuple):
        first: Trace
        second: Trace

    built, seen = [], []

    @reused
    def build(pair):
        tracer = Tracer.of(*pair)
        x = tracer.graph.variables(2)
        built.append(pair)
        return tracer, x, [tracer(part, x)[0] for part in pair]

    def numbers(a, b):
        pair = Pair(trace(lambda x: a * x), trace(lambda x: b * x))
        seen.append(weakref.ref(a))
        return build(pair)[0].numbers((), pair)

    jax.jit(lambda a, b: numbers(a, b))(1.0, 1.0)
    values = np.asarray(jax.jit(lambda a, b: numbers(a, b))(2.0, 3.0))
    tracer, x, outputs = build(built[0])
    assert len(built) == 1
    assert in_numpy(outputs, bind(tracer.parameters, values) | bind(x, [1.0, 1.0])) == [2, 3]
    gc.collect()
    assert [reference() for reference in seen] == [None, None]


def test_enclose_sees_a_changed_closure():
    rate = [1.0]
    function = lambda x: rate[0] * x[0]
    assert enclose(function, [1.0], [1.0])[0].upper == pytest.approx(1)
    rate[0] = 5.0
    assert enclose(function, [1.0], [1.0])[0].upper == pytest.approx(5)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_each_side_sees_an_array_in_its_own_precision(wrap):
    array = np.array([1 + 2.0**-30, 1])
    function = wrap(lambda x: lax.mul(array, x))
    theirs = jax.jit(lambda x: array * x)
    theirs(jnp.ones(2))
    (value,) = enclose(function, [1.0, 1.0], [1.0, 1.0])
    assert value.lower[0] > 1 + 2.0**-31
    assert jax.jit(lambda: jnp.sin(array))().dtype == theirs(jnp.ones(2)).dtype == np.float32
