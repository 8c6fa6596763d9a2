"""Guaranteed bounds of a JAX function and its derivatives over a box."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.runtime.program import Program
from jaxsde.symbolic.arrays import where
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.dependence import graph_of, vector_trace
from jaxsde.symbolic.graph import Scalar, joint_mask
from jaxsde.symbolic.traces import Trace, reused
from jaxsde.symbolic.tracing import Tracer


class Interval(NamedTuple):
    """Entry-wise bounds. An entry without a bound is [-inf, inf]."""

    lower: Any
    upper: Any

    @property
    def magnitude(self) -> Any:
        """The largest absolute value."""
        numpy: Any = np if isinstance(self.lower, np.ndarray | np.generic) else jnp
        return numpy.maximum(abs(self.lower), abs(self.upper))


class _Bounds(NamedTuple):
    tracer: Tracer
    program: Program
    shapes: list[tuple[int, ...]]


def ends_of(
    inputs: np.ndarray, outputs: np.ndarray, lower: Any, upper: Any, order: int
) -> tuple[list[Scalar], list[tuple[int, ...]]]:
    """Lower and upper ends in turn, for each entry of the tensors of orders 0 to `order`.

    An end is NaN where there is no bound. The tensors' shapes come second.
    """
    box = Box(zip(inputs, lower, upper, strict=True), infinite_ends=True)
    tensors = Calculus().derivatives(outputs, inputs, order)
    tensors[0] = outputs  # as written: simplifying could hide that it is undefined
    ends = []
    for rank, tensor in enumerate(tensors):
        rows = tensor.reshape(outputs.size, len(inputs) ** rank)
        for value, entries in zip(outputs.flat, rows, strict=True):
            smooth = rank == 0 or box.is_smooth([value], joint_mask(inputs) if rank > 1 else 0)
            ends += [where(smooth, end, math.nan) for entry in entries for end in box(entry)]
    return ends, [tensor.shape for tensor in tensors]


@reused
def _bounds(trace: Trace, order: int) -> _Bounds:
    tracer, inputs, outputs = graph_of(trace, wide=True)
    lower, upper = (tracer.graph.variables(len(inputs)) for _ in range(2))
    ends, shapes = ends_of(inputs, outputs, lower, upper, order)
    return _Bounds(tracer, Program(tracer.parameters, [*lower, *upper], ends), shapes)


def enclose(
    function: Callable[..., Any], lower: Any, upper: Any, *parameters: Any, order: int = 0
) -> tuple[Interval, ...]:
    """Bounds of `function(x, *parameters)` and its first `order` derivatives for x in a box.

    Derivative axes come last. The box may be infinite, and may have leading batch axes. A jump
    leaves no bound from order 1, and a kink none from order 2. Concrete input is evaluated in
    NumPy, without compiling. The bounds are float64.

    Example:
        >>> import jax.numpy as jnp
        >>> value, slope = enclose(jnp.sin, [0.0], [2.0], order=1)
        >>> print(value.upper, slope.lower.round(3))
        [1.] [[-0.416]]
    """
    if np.ndim(lower) == 0 or np.shape(lower)[-1] == 0:
        raise ValueError("lower must have a last axis, with one entry per coordinate.")
    with jax.enable_x64(True):
        return _enclose(function, lower, upper, parameters, order)


def _enclose(
    function: Callable[..., Any], lower: Any, upper: Any, parameters: Any, order: int
) -> tuple[Interval, ...]:
    given = jax.tree.leaves((lower, upper, parameters))
    trace = vector_trace(function, np.shape(lower)[-1], *parameters)
    tracer, program, shapes = _bounds(trace, order)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in given + trace.captured)
    numpy: Any = jnp if traced else np
    sides = numpy.broadcast_arrays(*(numpy.asarray(side, np.float64) for side in (lower, upper)))
    sides = [numpy.where(sides[0] > sides[1], np.nan, side) for side in sides]
    batch = sides[0].shape[:-1]
    rows = numpy.concatenate(sides, axis=-1).reshape(-1, 2 * sides[0].shape[-1]).T
    constants = program.constants(tracer.numbers(parameters, [trace]))
    ends = program.stacked(constants, rows) if traced else program.in_numpy(constants, rows)
    lowers, uppers = ends[0::2].T, ends[1::2].T
    bounded = lowers <= uppers
    lowers, uppers = numpy.where(bounded, lowers, -np.inf), numpy.where(bounded, uppers, np.inf)
    cuts = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
    parts = zip(numpy.split(lowers, cuts, 1), numpy.split(uppers, cuts, 1), shapes, strict=True)
    return tuple(
        Interval(low.reshape(batch + shape), high.reshape(batch + shape))
        for low, high, shape in parts
    )
