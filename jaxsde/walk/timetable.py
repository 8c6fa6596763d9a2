"""The requested times, as the legs that the walk runs through."""

from typing import Any, NamedTuple

import numpy as np

from jaxsde.runtime.backends import in_numpy_or_jax
from jaxsde.walk.state import ENDLESS, Leg


class Timetable(NamedTuple):
    t0: Any
    clock: Any  # the coefficients' time at the start
    horizon: Any
    stages: Any  # a row of `Leg` for each requested time
    in_order: Any
    is_endless: Any


def timetable(t0: Any, ts: Any, rounding: float, traced: bool) -> Timetable:
    """`rounding` is the relative precision of times at which the coefficients may break."""
    return _timetable(traced, rounding, t0, ts)


@in_numpy_or_jax
def _timetable(numpy: Any, rounding: float, t0: Any, ts: Any) -> Timetable:
    times = numpy.concatenate([numpy.reshape(t0, 1), ts])
    is_endless = times[-1] == np.inf
    times = numpy.where(times == np.inf, times[0] + ENDLESS, times)
    in_order = numpy.all(times[1:] >= times[:-1]) & numpy.isfinite(times[-1] - times[0])
    times = numpy.where(in_order, times, 0.0)
    start, end = times[:-1], times[1:]
    length = end - start
    # Coefficients are read a few roundings inside each leg, so they may break at its ends.
    head, tail = (
        numpy.minimum(2.0**-46 * (abs(t) + length.clip(0, 1)) + rounding * abs(t), length / 4)
        for t in (start, end)
    )
    pace = 1 - (head + tail) / numpy.where(length > 0, length, 1.0)
    legs = Leg(start - times[0], length, start + head, pace, head + tail, end)
    stages = numpy.stack(legs, axis=1)
    return Timetable(t0, legs.clock[0], times[-1] - times[0], stages, in_order, is_endless)
