"""How far the weight can be from 1 on a trial ball, and so how long a step may be.

The symbols are those of the proof in docs/proofs/ball.md.
"""

import math
from typing import Any, NamedTuple

from jaxsde.intervals.rules import TINY
from jaxsde.symbolic.arrays import every, is_finite, largest, maximum, minimum, sqrt, total
from jaxsde.symbolic.graph import Scalar, is_zero
from jaxsde.walk.steps.ball.drift_terms import (
    Lag,
    cubic_terms,
    jacobian_terms,
    lag_terms,
    noisy_lag,
)
from jaxsde.walk.steps.ball.kernel import Tempo
from jaxsde.walk.steps.ball.noise_terms import measure, noise_terms
from jaxsde.walk.steps.ball.region import SAFETY, Region
from jaxsde.walk.steps.ball.separable_terms import measure_separable, separable_terms
from jaxsde.walk.steps.ball.shapes import FADING, QUADRATIC, Shape, Term, pedestal, supremum

LEAST_HEADROOM = 0.01  # covers rounding in the weight, which divides by a small s
_BALANCE = 0.4  # killing faster lowers M and shortens the step; this is near the best trade


class Account(NamedTuple):
    """What is proved of the weight on a trial ball."""

    terms: list[Term]  # of psi
    wall: Any  # a wall weight is at most 1 + wall
    excess: Any  # the part of that from the noise, which must stay below 1
    holds: Any  # whether the proof applies


class Bound(NamedTuple):
    valid: Any
    load: Any  # any h up to the trial scale with h load <= 1 keeps the weight in [0, ceiling]
    tempo: Tempo
    ceiling: Any  # M
    wanted: Any  # the next trial scale

    @property
    def scale(self) -> Scalar:
        return self.tempo.scale


def account(region: Region, floor: float = 0.0) -> Account:
    lag, shear, separation = noisy_lag(region), region.chart.shear, region.coefficients.separation
    sizes = measure_separable(region, separation) if separation else measure(region)
    terms, wall, conditions = [], 0.0, []
    if shear:
        squeeze = shear.squeeze(region.duration)
        lag = Lag(*(squeeze * part for part in lag))
        sizes = sizes._replace(e0=sizes.e0 * squeeze**2)
        terms, wall = shear.terms(*region.jacobian_change(), region.duration), squeeze**2 - 1
        conditions = [region.duration * shear.highest < 1.8]
    if separation:
        from_noise, excess = separable_terms(region, separation, sizes, lag)
    else:
        from_noise, excess = noise_terms(region, sizes, lag)
    bend, wall = sizes.g * region.radius, (wall + excess) * SAFETY
    terms += from_noise + lag_terms(region, lag) + cubic_terms(region, 1 + bend / 2)
    if not shear:
        terms += jacobian_terms(region, sizes.form, sizes.divergence)
    model, box = region.coefficients.model, region.box
    unkinked = box.is_smooth(model.drift[region.coefficients.quiet], model.space | model.time.mask)
    conditions += [bend < 0.9, excess * SAFETY < 1, wall < 2, model.is_smooth(box), unkinked]
    if floor:  # on the wall, w >= 1 - S max(sigma_+, 0) - E0
        shrinkage = region.duration * maximum(shear.highest, 0.0) if shear else 0.0
        conditions.append((shrinkage + excess) * SAFETY < 1 - floor)
    return Account(terms, wall, excess, every(conditions))


def bound_weight(region: Region, proved: Account, floor: float = 0.0) -> Bound:
    """A tempo and a ceiling M such that floor <= w <= M on the ball of its scale."""
    ball, trial, room = region.ball, region.scale, 1 / (1 - floor)
    below, above = (_side(region, proved.terms, side) for side in ("below", "above"))
    load = maximum(below.load(room), above.load(1 / 2))
    radial = ball.radial_hazard(1.0)
    load = maximum(load, maximum(below.fading * room, above.fading) * (1 / (2 * radial + 3)))
    if not is_zero(proved.excess):  # steer clear of invalid trials
        load = maximum(load, proved.excess * (room / 0.8) / trial)
    h = trial if is_zero(load) else minimum(trial, 1 / (load + TINY))
    interior = far = h * above.linear + sqrt(h) * above.cubic
    lent = 0.0 if floor else radial  # what the proposal may turn into plain killing
    if lent and not ball.deeper:  # a drift that contracts lowers the weight where r is large
        far = maximum(far + h * minimum(above.quadratic, 0.0) * (1 / (ball.beta * SAFETY)), -0.9)
    headroom = largest([interior, proved.wall, LEAST_HEADROOM])
    width = maximum(far * lent + h * above.fading, 0.0)
    aim = minimum(maximum(sqrt(width * _BALANCE), headroom), 2.0)
    killing = maximum(lent + h * below.fading * room, width / aim)
    headroom = maximum(headroom, width / (killing + TINY))
    tilt = 1.0
    if lent:
        tilt = 1 + (headroom * killing - h * above.fading) * (1 / lent)
        tilt = minimum(tilt / (1 + headroom), 1.0)
    valid, tempo = is_finite(load) & proved.holds, Tempo(h, killing + (radial - lent), tilt)
    return Bound(valid, load, tempo, 1 + headroom, _wanted(trial, load, above.steep))


class _Side(NamedTuple):
    """On this side, |psi| <= (cubic sqrt(h) + linear h) lambda_0 + fading (1 - rho)."""

    cubic: Scalar
    linear: Scalar
    fading: Scalar
    quadratic: Scalar  # the coefficient of r^2, with its sign
    steep: Scalar  # how much faster than H the load grows

    def load(self, scale: float) -> Scalar:
        """1 / h, where the multiple of lambda_0 is 1 / scale."""
        if is_zero(self.cubic):
            return self.linear * scale
        half = self.cubic * (scale / 2)
        return (half + sqrt(half**2 + self.linear * scale)) ** 2


def _side(region: Region, terms: list[Term], side: str) -> _Side:
    """Higher powers of h are taken at H."""
    ball, sizes = region.ball, dict[Shape, Scalar]()
    for term in terms:
        if not is_zero(getattr(term, side)):
            sizes[term.shape] = sizes.get(term.shape, 0.0) + getattr(term, side)
    fading, shares = sizes.pop(FADING, 0.0), {}
    for shape, size in sizes.items():
        positive = maximum(size, 0.0) * region.scale ** max(shape.power, 0)
        shares[shape] = positive * (supremum(ball, shape) * SAFETY)
        fading = fading + positive * pedestal(ball, shape)
    return _Side(
        cubic=total([share for shape, share in shares.items() if shape.power < 0]),
        linear=total([share for shape, share in shares.items() if shape.power >= 0]),
        fading=fading,
        quadratic=sizes.get(QUADRATIC, 0.0),
        steep=total([share * (x.power / 2 - 0.25) for x, share in shares.items() if x.power > 1]),
    )


def _wanted(trial: Scalar, load: Scalar, steep: Scalar) -> Scalar:
    """A step towards H load = 1, damped where the load grows as a high power of H."""
    if is_zero(load):
        return math.inf
    return trial * sqrt((load + steep + TINY) / (trial * load * load + steep))
