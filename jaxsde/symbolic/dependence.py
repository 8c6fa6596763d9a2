"""Which inputs a function reads, and a copy of it that has its true derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsde.symbolic.evaluation import bind, in_jax
from jaxsde.symbolic.graph import joint_mask
from jaxsde.symbolic.library import cancelling_shift
from jaxsde.symbolic.traces import Trace, reals, reused
from jaxsde.symbolic.tracing import Tracer


class Traced(NamedTuple):
    tracer: Tracer
    inputs: np.ndarray
    outputs: np.ndarray


def vector_trace(function: Callable[..., Any], size: int, *parameters: Any) -> Trace:
    """The trace of `function(x, *parameters)` for a vector x."""

    def as_numbers(tree: Any, x: Any) -> Any:
        return jnp.asarray(function(x, *tree)).astype(float)

    return Trace(as_numbers, parameters, reals(size))


def graph_of(trace: Trace, wide: bool = False) -> Traced:
    """A new graph of a `vector_trace`. Its numbers are `tracer.numbers(parameters, [trace])`."""
    tracer = Tracer.of(trace, wide=wide)
    inputs = tracer.graph.variables(trace.jaxpr.invars[-1].aval.size)
    return Traced(tracer, inputs, tracer(trace, inputs))


def trace_vector_function(parameters: Any, function: Callable[..., Any], size: int) -> Traced:
    """A new graph of `function(x, *parameters)` for a vector x."""
    return graph_of(vector_trace(function, size, *parameters))


_traced = reused(graph_of)


def depends_on(function: Callable[..., Any], size: int, *parameters: Any) -> np.ndarray:
    """For each entry of x, whether `function(x, *parameters)` may depend on it."""
    traced = _traced(vector_trace(function, size, *parameters))
    mask = joint_mask(traced.outputs.flat)
    return np.array([bool(mask & variable.mask) for variable in traced.inputs])


def without_custom_rules(function: Callable[..., Any], x: Any, *parameters: Any) -> Any:
    """`function(x, *parameters)`, such that JAX differentiates its body, as `enclose` does.

    Returns None if the function has no `custom_jvp` or `custom_vjp` rule of the user's.
    """
    trace = vector_trace(function, len(x), *parameters)
    tracer, inputs, outputs = _traced(trace)
    if not tracer.has_custom_rule:
        return None
    known = bind(tracer.parameters, tracer.numbers(parameters, [trace])) | bind(inputs, x)
    entries = in_jax(outputs.flat, known, shift=cancelling_shift)
    return jnp.stack([jnp.asarray(entry, float) for entry in entries]).reshape(outputs.shape)
