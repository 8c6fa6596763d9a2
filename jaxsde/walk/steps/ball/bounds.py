"""How far the weight can be from 1 on a trial ball, and so how long a step may be.

The symbols are those of the proof in docs/proofs/ball.md.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsde.intervals.rules import TINY
from jaxsde.symbolic.arrays import every, is_finite, largest, maximum, minimum, sqrt, total
from jaxsde.symbolic.graph import Scalar, is_zero
from jaxsde.walk.steps.ball.blur import Blur
from jaxsde.walk.steps.ball.drift_terms import (
    Lag,
    cubic_terms,
    jacobian_terms,
    lag_terms,
    noisy_lag,
)
from jaxsde.walk.steps.ball.noise_terms import measure, noise_terms
from jaxsde.walk.steps.ball.region import SAFETY, Region
from jaxsde.walk.steps.ball.separable_terms import measure_separable, separable_terms
from jaxsde.walk.steps.ball.shapes import FADING, QUARTIC, Shape, Term, supremum

LEAST_HEADROOM = 0.01  # covers rounding in the weight, which divides by a small s


class Account(NamedTuple):
    """What is proved of the weight on a trial ball."""

    terms: list[Term]  # of psi
    wall: Any  # a wall weight is at most 1 + wall
    holds: Any  # whether the proof applies


class Bound(NamedTuple):
    valid: Any
    load: Any  # any h up to the trial scale with h load <= 1 keeps the weight in [0, ceiling]
    scale: Any  # h
    ceiling: Any  # M
    wanted: Any  # the next trial scale


def account(region: Region, floor: float = 0.0) -> Account:
    lag, shear, separation = noisy_lag(region), region.chart.shear, region.coefficients.separation
    sizes = measure_separable(region, separation) if separation else measure(region)
    terms, wall, conditions = [], 0.0, []
    if shear:
        squeeze, strain = shear.squeeze(region.duration), Blur.exactly(shear.strain)
        lag = Lag(*(squeeze * part for part in lag))
        trace = Blur(np.trace(shear.strain), 0.0)
        sizes = sizes._replace(e0=sizes.e0 * squeeze**2, form=strain, divergence=trace)
        terms, wall = shear.terms(region.whitened_jacobian, region.duration), squeeze**2 - 1
        conditions = [region.duration * shear.highest < 1.8]
    if separation:
        from_noise, excess = separable_terms(region, separation, sizes, lag)
    else:
        from_noise, excess = noise_terms(region, sizes, lag)
    bend, wall = sizes.g * region.radius, (wall + excess) * SAFETY
    terms += from_noise + lag_terms(region, lag) + cubic_terms(region, 1 + bend / 2)
    terms += jacobian_terms(region, sizes.form, sizes.divergence)
    model, box = region.coefficients.model, region.box
    unkinked = box.is_smooth(model.drift[region.coefficients.quiet], model.space | model.time.mask)
    conditions += [bend < 0.9, excess * SAFETY < 1, wall < 2, model.is_smooth(box), unkinked]
    if floor:  # on the wall, w >= 1 - S max(sigma_+, 0) - E0
        shrinkage = region.duration * maximum(shear.highest, 0.0) if shear else 0.0
        conditions.append((shrinkage + excess) * SAFETY < 1 - floor)
    return Account(terms, wall, every(conditions))


def bound_weight(region: Region, proved: Account, floor: float = 0.0) -> Bound:
    """The step scale h and a ceiling M such that floor <= w <= M on the ball of scale h."""
    trial = region.scale
    downs, ups = (_side(region, proved.terms, side) for side in ("below", "above"))
    cubic = total([part for shape, part in ups.items() if shape.power < 0])
    below, above = (total([side[x] for x in side if x.power >= 0]) for side in (downs, ups))
    room = 1 / (1 - floor)
    load = maximum(_load(cubic * room, below * room), _load(cubic / 2, above / 2))
    scale = trial if is_zero(load) else minimum(trial, 1 / load)
    headroom = largest([scale * above + sqrt(scale) * cubic, proved.wall, LEAST_HEADROOM])
    steep = total([part * (x.power / 2 - 0.25) for x, part in ups.items() if x.power > 1])
    valid = is_finite(load) & proved.holds
    return Bound(valid, load, scale, 1 + headroom, _wanted(trial, load, steep))


def _side(region: Region, terms: list[Term], side: str) -> dict[Shape, Scalar]:
    """Each shape's share of |w - 1| over h, or over its root. Higher powers of h are taken at H."""
    ball, sizes = region.ball, dict[Shape, Scalar]()
    for term in terms:
        if not is_zero(getattr(term, side)):
            sizes[term.shape] = sizes.get(term.shape, 0.0) + getattr(term, side)
    if QUARTIC in sizes and FADING in sizes:  # they peak far apart, so their sum is tabulated too
        ratio = 0.7 * supremum(ball, QUARTIC) / supremum(ball, FADING)
        shared = maximum(minimum(sizes[FADING] * (1 / ratio), sizes[QUARTIC]), 0.0)
        sizes[QUARTIC._replace(fading=ratio)] = shared
        sizes[QUARTIC], sizes[FADING] = sizes[QUARTIC] - shared, sizes[FADING] - shared * ratio
    return {
        shape: maximum(size, 0.0)
        * (supremum(ball, shape) * SAFETY)
        * region.scale ** max(shape.power, 0)
        for shape, size in sizes.items()
    }


def _load(of_root: Scalar, linear: Scalar) -> Scalar:
    """1 / h, where of_root sqrt(h) + linear h = 1."""
    if is_zero(of_root):
        return linear
    return (of_root / 2 + sqrt(of_root**2 / 4 + linear)) ** 2


def _wanted(trial: Scalar, load: Scalar, steep: Scalar) -> Scalar:
    """A step towards H load = 1, damped where the load grows as a high power of H."""
    if is_zero(load):
        return math.inf
    return trial * sqrt((load + steep + TINY) / (trial * load * load + steep))
