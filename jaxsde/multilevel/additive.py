"""Sharper density bounds for unit noise and a bounded drift."""

import math
from typing import Any

import numpy as np
import scipy

from jaxsde.arguments import as_positive
from jaxsde.multilevel.density import DensityBounds, extent, log

# Exponential tilts, in units of 1/sqrt(horizon). Each gives a valid bound, so we take the best.
_TILTS = 2.0 ** np.arange(-2, 5)


def additive_bounds(
    lower: Any, upper: Any, horizon: float, *, drift: Any, slope: Any, bend: Any = math.inf
) -> DensityBounds:
    """Bounds on the density of Y(horizon) over a box, for dY = f(t, Y) dt + dW and Y(0) = 0.

    The density lies between those of the drifts that push hardest away from and towards each
    point. Its derivatives come from shifting the path in Girsanov's formula. These bounds are
    not in the paper; their formulas and proofs are in docs/proofs/multilevel.md.

    Args:
        lower: the box's least corner.
        upper: its greatest corner.
        horizon: the time.
        drift: bounds |f_i|. This and the next two are one number, or one for each i.
        slope: bounds the Euclidean norm of d_i f.
        bend: bounds the Euclidean norm of d_ii f. Only the curvature bound needs it.

    Example:
        >>> import math
        >>> from jaxsde.multilevel import additive_bounds
        >>> bounds = additive_bounds(0.0, 1.0, 1.0, drift=1.0, slope=1.0, bend=0.77)  # f = tanh
        >>> round(math.exp(bounds.log_lower), 3)
        0.031
    """
    near, far = extent(lower, upper)
    horizon = float(as_positive("horizon", horizon))
    drift, slope = _per_coordinate("drift", drift, near), _per_coordinate("slope", slope, near)
    bend = _per_coordinate("bend", bend, near, optional=True)
    log_lower = _log_extreme(far, -drift, horizon)
    if not math.isfinite(log_lower):
        return DensityBounds(math.inf, -math.inf)
    # The ratio of the two extremes grows with distance, so the far corner bounds it.
    integral = min(
        (math.log(2) + tilt**2 * horizon / 6 + _log_extreme(far, drift + tilt, horizon) - log_lower)
        / tilt
        for tilt in _TILTS / math.sqrt(horizon)
    )
    score = far / horizon + drift + slope * integral
    variation = 1 / horizon + slope + slope**2 * horizon / 3
    log_score = log(float(np.linalg.norm(score)))
    return DensityBounds(
        log_lipschitz=log_score + _log_extreme(near, drift, horizon),
        log_lower=log_lower,
        log_relative_slope=log_score,
        log_relative_curvature=log(np.sum(np.maximum(score**2, variation) + bend * integral)),
    )


def _log_extreme(distance: np.ndarray, pull: np.ndarray, horizon: float) -> float:
    """The log density at a point, when each coordinate is pulled towards it at a fixed speed."""
    pull = pull * math.sqrt(horizon)
    gap = distance / math.sqrt(horizon) - pull
    log_normal = -(gap**2 + math.log(2 * math.pi)) / 2
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        towards = np.logaddexp(log_normal, np.log(pull) + scipy.special.log_ndtr(-gap))
        mills = math.sqrt(math.pi / 2) * scipy.special.erfcx(gap / math.sqrt(2))
        away = log_normal + np.log1p(pull * mills)
    return float(np.sum(np.where(pull > 0, towards, away) - math.log(horizon) / 2))


def _per_coordinate(name: str, value: Any, like: np.ndarray, optional: bool = False) -> np.ndarray:
    array = np.asarray(value, np.float64)
    if array.shape not in ((), like.shape):
        raise ValueError(f"{name} must be one number or {like.size}, not shape {array.shape}.")
    if not ((array >= 0) & (optional | np.isfinite(array))).all():
        raise ValueError(f"{name} must be finite and not negative, not {value}.")
    return np.broadcast_to(array, like.shape)
