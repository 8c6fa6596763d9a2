"""Where a change of coordinates breaks, which its derivatives do not show."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsde.arguments import is_traced
from jaxsde.intervals import enclose
from jaxsde.sde import NormalForm
from jaxsde.symbolic import float64
from jaxsde.symbolic.dependence import graph_of, vector_trace
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import ancestors, mask_of

_SWITCHES = {
    *("lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin"),
    *("floor", "ceil", "round", "sign", "rem", "atan2", "search"),
}
_PARTS, _ROUNDS, _MOST_SUSPECTS = 16, 10, 2**12
_SCALES = np.array([1.0, 1.13, 0.87, 2.3, 0.41, 11.0, -1.1, 0.0, 0.0])[:, None]
_SHIFTS = np.array([0.0, 0.013, -0.017, 0.19, 0.03, 0.7, -0.3, 0.37, 87.0])[:, None]
_REMEDY = "Sample the original model and apply the map to its draws."
_UNCHECKED = (
    "forward has a switch in time, and with traced times or parameters it cannot be checked for "
    f"jumps. Make them concrete, or call outside jit. Or: {_REMEDY}"
)
_DISTANCES = np.append(0.0, 4.0 ** np.arange(32))  # the first cuts of an endless span


def _may_switch(function: Callable[..., Any], *inputs: Any) -> bool:
    """A quick first look: whether the function holds any operation that can jump."""
    return any(
        equation.primitive.name in _SWITCHES
        or (equation.primitive.name == "convert_element_type" and _truncates(equation))
        for equation in _equations(jax.make_jaxpr(function)(*inputs).jaxpr)
    )


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                yield from _equations(getattr(inner, "jaxpr", inner))


def _truncates(equation: Any) -> bool:
    before, after = (atoms[0].aval.dtype for atoms in (equation.invars, equation.outvars))
    return jnp.issubdtype(before, jnp.floating) and not jnp.issubdtype(after, jnp.floating)


def _graph(forward: Callable[..., Any], size: int) -> Any:
    """The map as symbolic scalars. Its inputs are the time, then the state."""
    with float64():
        return graph_of(vector_trace(lambda at: forward(at[0], at[1:]), 1 + size))


def is_coordinatewise(forward: Callable[..., Any], size: int) -> bool:
    """Whether each new coordinate depends on no old one but its own."""
    graph = _graph(forward, size)
    time, *state = graph.inputs
    pairs = zip(graph.outputs, state, strict=True)
    return not any(mask_of(new) & ~(old.mask | time.mask) for new, old in pairs)


def switching(forward: Callable[..., Any], size: int, in_time: bool) -> np.ndarray:
    """For each new coordinate, whether it holds a switch on the time, or else on the state."""
    if not _may_switch(forward, jnp.zeros(()), jnp.zeros(size)):
        return np.zeros(size, bool)
    graph = _graph(forward, size)
    mask = graph.inputs[0].mask if in_time else ~graph.inputs[0].mask

    def is_switch(node: Any) -> bool:
        return bool(node.mask & mask) and (node.is_logical or node.operation in _SWITCHES)

    return np.array([any(map(is_switch, ancestors([new]))) for new in graph.outputs])


def _forward(time: jax.Array, maps: NormalForm, states: jax.Array) -> jax.Array:
    return jax.vmap(lambda x: maps.state("forward", maps.sde.drift, time[0], x))(states).ravel()


def _inverse(time: jax.Array, maps: NormalForm, y: jax.Array) -> jax.Array:
    return maps.state("inverse", maps.sde.diffusion, time[0], y)


def _in_numpy(function: Callable[..., Any], *parameters: Any) -> Callable[[Any], Any] | None:
    """`function` of a vector of times, a row for each. None if it reads a traced value."""
    trace = vector_trace(function, 1, *parameters)
    if is_traced(parameters) or trace.captured:
        return None
    tracer, (time,), outputs = graph_of(trace)
    known = bind(tracer.parameters, tracer.numbers(parameters, [trace]))

    def values(times: np.ndarray) -> np.ndarray:
        columns = np.broadcast_arrays(times, *in_numpy(outputs, known | {time: times}))[1:]
        rows = np.stack(columns, axis=1)
        return np.where(np.isfinite(rows), rows, np.nan)

    return values


def old_start(maps: NormalForm, y0: Any, t0: Any) -> np.ndarray:
    """Where to look at the map: the start in the old coordinates, or ones where that is unknown."""
    inverse = _in_numpy(_inverse, maps, y0)
    if inverse is None or is_traced(t0):
        return np.ones(maps.dimension)
    return np.nan_to_num(inverse(np.reshape(t0, 1))[0], nan=1.0)


def check_in_time(maps: NormalForm, x0: np.ndarray, t0: Any, t1: Any) -> None:
    """Refuse a map that jumps between two times. Use it with x64 turned on.

    `maps` holds the map and its inverse in place of a drift and a diffusion. Interval arithmetic
    finds each time at which the map may jump. Its two sides are compared there, at states spread
    around x0.
    """
    states = _SCALES * x0 + _SHIFTS * (1 + np.arange(len(x0)) / (7 * len(x0)))
    values = _in_numpy(_forward, maps, states)
    if values is None or is_traced((t0, t1)):
        raise TypeError(_UNCHECKED)
    edges = np.sort([t0, t1] if np.isfinite(t1) else t0 + np.sign(t1) * _DISTANCES)
    lower, upper = edges[:-1], edges[1:]
    for _ in range(_ROUNDS):
        cuts = np.linspace(lower, upper, _PARTS + 1, axis=1)
        lower, upper = np.unique([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()], axis=1)
        is_defined = ~(np.isnan(values(lower)) & np.isnan(values(upper)))
        slope = enclose(_forward, lower[:, None], upper[:, None], maps, states, order=1)[1]
        is_suspect = (is_defined & np.isinf(slope.magnitude[..., 0])).any(axis=1)
        lower, upper = lower[is_suspect], upper[is_suspect]
        if len(lower) > _MOST_SUSPECTS:
            raise ValueError(f"forward switches too often to be checked for jumps. {_REMEDY}")
        if not len(lower):
            return
    # A jump does not grow with the window, as a steep slope does.
    reach = 4096 * (upper - lower)
    wider = np.clip([lower - reach, upper + reach], edges[0], edges[-1])
    before, after = values(lower), values(upper)
    gap, wider_gap = abs(after - before), abs(values(wider[1]) - values(wider[0]))
    jumps = (gap > 1e-12 * abs(before)) & ~(wider_gap > 2 * gap)
    for index in np.flatnonzero(jumps.any(axis=1))[:1]:
        raise ValueError(
            f"forward jumps in time at t = {upper[index]:.9g}, so the transformed state jumps "
            f"there, which a drift and a diffusion cannot express. {_REMEDY}"
        )
