"""Check a call's times, and turn them so that they rise. Use it with x64 turned on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde import arguments
from jaxsde.runtime.backends import in_numpy_or_jax


class Times(NamedTuple):
    """The user's times, multiplied by `direction`."""

    t0: Any
    ts: Any  # (m,), with any breaks first
    shape: tuple[int, ...]  # of the times as the user gave them
    direction: Any  # 1 or -1, which is traced if the times leave it open
    precision: float  # their relative rounding


def read_times(name: str, t0: Any, ts: Any, breaks: Any = (), endless: bool = False) -> Times:
    """`ts` may be a vector if that is its name. With `endless` it may be infinite."""
    start = arguments.as_reals("t0", t0, 0)
    times = arguments.as_reals(name, ts, int(name == "ts"), endless)
    shape, traced = times.shape, arguments.is_traced((start, times))
    numpy: Any = jnp if traced else np
    coarse = _coarsest((t0, ts))
    times = times.reshape(-1)
    with np.errstate(over="ignore"):
        # In float32, 0.7 lies before 0.7 and 0.1 after 0.1. The user means the start by both.
        rounded = start.astype(_coarsest(ts)).astype(np.float64)
    times, is_near = _snapped(traced, float(jnp.finfo(coarse).eps), start, rounded, times)
    direction: Any = 1
    if not traced:
        direction = _direction(name, start, times[~is_near])
    elif arguments.is_traced(start) or start != 0:  # an unknown sign costs compile time
        direction = jnp.where((times[-1] < start) & ~is_near[-1], -1.0, 1.0)
    start, times = direction * start, direction * times
    times = numpy.where(is_near, numpy.maximum(times, start), times)
    if not traced:
        _check_order(name, start, times, direction)
    if any(map(np.size, jax.tree.leaves(breaks))):
        inner = direction * arguments.as_reals("breaks", breaks, 1).reshape(-1)
        numpy = jnp if traced or arguments.is_traced(inner) else np
        times = numpy.append(numpy.sort(numpy.clip(inner, start, times[-1])), times)
    precision = float(jnp.finfo(_coarsest((t0, ts, breaks))).eps)
    return Times(numpy.asarray(start), times, shape, direction, precision)


@in_numpy_or_jax
def _snapped(numpy: Any, precision: float, start: Any, rounded: Any, times: Any) -> tuple[Any, Any]:
    """The times with the start in place of its rounding, and which of them are near it."""
    times = numpy.where((times == rounded) & numpy.isfinite(times), start, times)
    return times, abs(times - start) <= precision * abs(start)


def _coarsest(times: Any) -> Any:
    """The least precise floating type among these."""
    given = [np.asarray(x).dtype if _is_foreign(x) else x.dtype for x in jax.tree.leaves(times)]
    floats = [dtype for dtype in given if jnp.issubdtype(dtype, jnp.floating)]
    return max([np.dtype(np.float64), *floats], key=lambda dtype: float(jnp.finfo(dtype).eps))


def _is_foreign(leaf: Any) -> bool:
    return not isinstance(leaf, jax.Array)


def _direction(name: str, start: Any, times: np.ndarray) -> int:
    if (times < start).any() and (times > start).any():
        raise ValueError(
            f"{name} must be increasing and not before t0, or else falling and not after it, but "
            f"t0 = {start} lies between {times.min()} and {times.max()}."
        )
    return -1 if (times < start).any() else 1


def _check_order(name: str, start: Any, times: np.ndarray, direction: int) -> None:
    if direction > 0:
        if times[-1] < times[0] and np.all(times[1:] <= times[:-1]):
            raise ValueError(
                f"{name} must be increasing, since t0 = {start}, but {times[-1]} comes after "
                f"{times[0]}. Sort it or, to run backwards, set t0 to {times[0]} or later."
            )
        arguments.check_times(name, start, times)
        return
    for index in np.flatnonzero(times[1:] < times[:-1])[:1]:
        raise ValueError(
            f"{name} lies before t0 = {-start}, so time runs backwards and it must fall, but "
            f"{-times[index + 1]} comes after {-times[index]}. To run forwards, lower t0."
        )
