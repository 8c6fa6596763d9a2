"""Look for a jump in time of a change of coordinates, which its derivatives do not show."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsde.arguments import is_traced
from jaxsde.intervals import enclose
from jaxsde.sde import NormalForm
from jaxsde.symbolic.dependence import graph_of, vector_trace
from jaxsde.symbolic.evaluation import bind, in_numpy

_PARTS, _ROUNDS, _MOST_SUSPECTS = 16, 10, 2**12
_SCALES = np.array([1.0, 1.13, 0.87, 2.3, 0.41, 11.0, -1.1, 0.0, 0.0])[:, None]
_SHIFTS = np.array([0.0, 0.013, -0.017, 0.19, 0.03, 0.7, -0.3, 0.37, 87.0])[:, None]
_REMEDY = "Sample the original model and apply the map to its draws."
_UNCHECKED = (
    "forward has a switch in time, and with traced times or parameters it cannot be checked for "
    f"jumps. Make them concrete, or call outside jit. Or: {_REMEDY}"
)
_DISTANCES = np.append(0.0, 4.0 ** np.arange(32))  # the first cuts of an endless span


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


def check_in_time(maps: NormalForm, x0: np.ndarray, t0: Any, t1: Any, must: bool) -> None:
    """Refuse a map that jumps between two times. Use it with x64 turned on.

    `maps` holds the map and its inverse in place of a drift and a diffusion. Interval arithmetic
    finds each time at which the map may jump. Its two sides are compared there, at states spread
    around x0. Traced values prevent that, which is an error if the map `must` be checked.
    """
    states = _SCALES * x0 + _SHIFTS * (1 + np.arange(len(x0)) / (7 * len(x0)))
    values = _in_numpy(_forward, maps, states)
    if values is None or is_traced((t0, t1)):
        if must:
            raise TypeError(_UNCHECKED)
        return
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
    width = upper - lower
    before, after, long_before, long_after = (
        values(np.clip(time, edges[0], edges[-1]))
        for reach in (width, 4096 * width)
        for time in (lower - reach, upper + reach)
    )
    gap, wider_gap = abs(after - before), abs(long_after - long_before)
    jumps = (gap > 1e-12 * abs(before)) & ~(wider_gap > 2 * gap)
    for index in np.flatnonzero(jumps.any(axis=1))[:1]:
        raise ValueError(
            f"forward jumps in time at t = {upper[index]:.9g}, so the transformed state jumps "
            f"there, which a drift and a diffusion cannot express. {_REMEDY}"
        )
