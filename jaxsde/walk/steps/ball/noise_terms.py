"""The terms of psi that come from noise that varies, and from the chart that answers it."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsde.symbolic.arrays import contract, matmul, maximum, norm, sqrt
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.blur import Blur, mirror
from jaxsde.walk.steps.ball.chart import Chart
from jaxsde.walk.steps.ball.drift_terms import Lag
from jaxsde.walk.steps.ball.region import Region
from jaxsde.walk.steps.ball.shapes import FADING, QUARTIC, Shape, Term


class Sizes(NamedTuple):
    """Norms over the box, named as in the proof."""

    e0: Any
    form: Blur  # div E is form z, at leading order
    divergence: Blur  # and div div E / 2 is this
    g: Any = 0.0
    eta: Any = 0.0
    n2: Any = 0.0
    e1: Any = 0.0
    f1: Any = 0.0
    f2: Any = 0.0
    l0: Any = 0.0
    bulk: Any = 0.0


def measure(region: Region) -> Sizes:
    coefficients, chart = region.coefficients, region.chart
    noisy, quiet, whitening = coefficients.noisy, coefficients.quiet, chart.whitening
    rate = region.rate(coefficients.covariance, quiet).whitened(*whitening, 2)
    if not coefficients.is_curved:
        return Sizes(rate.size, Blur.zeros(rate.middle.shape), Blur(0.0, 0.0))
    heading = region.heading.part(noisy).whitened(*whitening, 1)
    hessian = region.over(coefficients.hessian).whitened(*whitening, 2)
    twist = region.rate(coefficients.gradient, quiet).whitened(*whitening, 2)
    e1 = hessian.along(heading).plus(twist).size
    e0 = rate.plus(Blur.exactly(chart.gradient).along(heading)).size
    rows = region.jacobian.part(noisy)
    leading = hessian.plus(Blur.exactly(_chart_terms(chart)))
    form, spreading = (
        Blur(*(np.trace(part, axis1=1, axis2=2) for part in x)) for x in (leading, hessian)
    )
    return Sizes(
        e0=e0 + region.duration * e1 * heading.size,
        form=form,
        divergence=Blur(*(np.trace(part) / 2 for part in form)),
        g=_gain(chart.gamma),
        eta=hessian.size,
        n2=leading.size / 2,
        e1=e1,
        f1=region.whitened_jacobian.part(np.ix_(noisy, noisy)).minus(spreading).size,
        f2=norm(matmul(abs(whitening[0]), matmul(rows.magnitude, region.wander))),
        l0=norm(np.trace(chart.gamma)),
        bulk=norm(chart.gamma),
    )


def _gain(gamma: np.ndarray) -> Scalar:
    """A bound on how much contracting any one index with gamma can lengthen a tensor."""
    grams = (contract(x, gamma, gamma) for x in ("ijk,ljk->il", "ijk,ijl->kl"))
    return sqrt(maximum(*(Blur.exactly(mirror(gram)).eigenvalue_range[1] for gram in grams)))


def _chart_terms(chart: Chart) -> np.ndarray:
    """What the chart adds to the Hessian of the covariance."""
    carried = contract("ijn,nkl->ijkl", chart.gradient, chart.gamma)
    square = contract("ink,jnl->ijkl", chart.gamma, chart.gamma)
    return mirror(mirror(carried - square - square.swapaxes(2, 3)), 2)


class Growth(NamedTuple):
    """A majorant in |z| and its first two derivatives, at the ball's radius."""

    value: Any
    slope: Any
    curvature: Any

    def times(self, other: "Growth") -> "Growth":
        f, g = self, other
        second = f.curvature * g.value + 2 * f.slope * g.slope + f.value * g.curvature
        return Growth(f.value * g.value, f.slope * g.value + f.value * g.slope, second)


def majorants(region: Region, sizes: Sizes, power: int) -> tuple[Growth, Growth, Growth]:
    """Es, Er and S Es + Er, for an excess in which the inverse of J occurs `power` times."""
    e0, _, _, g, eta, n2, e1, *_ = sizes
    radius, undo = region.radius, 1 / (1 - g * region.radius)
    reach = Growth(radius + g * radius**2 / 2, 1 + g * radius, g)  # of z + gamma(z, z) / 2
    slope = power * g * undo ** (power + 1)
    undone = Growth(undo**power, slope, slope * (g * undo) * (power + 1))
    plain = Growth(radius**2, 2 * radius, 2.0)
    extra = Growth(*(a - b for a, b in zip(reach.times(reach), plain, strict=True)))
    by_time = Growth(e0 + e1 * reach.value, e1 * reach.slope, e1 * g).times(undone)
    by_space = Growth(*(n2 * a + eta * b / 2 for a, b in zip(plain, extra, strict=True)))
    by_space = by_space.times(undone)
    pairs = zip(by_time, by_space, strict=True)
    return by_time, by_space, Growth(*(region.duration * a + b for a, b in pairs))


def noise_terms(region: Region, sizes: Sizes, lag: Lag) -> tuple[list[Term], Scalar]:
    """The terms, and E0: how far the wall's weight may be from 1."""
    g, n2, f1, l0, bulk = sizes.g, sizes.n2, sizes.f1, sizes.l0, sizes.bulk
    radius, duration, size = region.radius, region.duration, region.ball.noisy
    by_time, by_space, excess = (growth.value for growth in majorants(region, sizes, 2))
    undo, stretch = 1 / (1 - g * radius), 1 + g * radius / 2
    turn, nu = g * undo, region.chart.frame.steepness[0]
    slow = lag.first + lag.last * duration ** (region.chart.centre.order - 1) + sizes.f2
    warming, volume = math.sqrt(size) * sizes.e1, l0 + g * turn * radius
    # With one coordinate, the terms that come from the chart alone cancel.
    twist, squares = (0.0, 0.0) if size == 1 else ((l0 + g) * turn, l0 * l0 + bulk * bulk)
    carried, curved = turn / 2 + volume, by_space / radius**2
    a2 = twist * g + carried * curved + f1 * (undo * stretch - 1) / radius
    a1 = undo * warming + (undo - 1) * slow + carried * by_time
    residue = (slow + warming) * duration + f1 * radius * stretch + g * excess / 2
    a0 = (twist * radius) ** 2 + (undo**2 - 1) * squares + excess * (volume**2 + turn * undo * bulk)
    a0 = a0 / 2 + volume * undo * residue
    terms = [
        Term.within("a4", QUARTIC, n2 / 2),
        Term.within("a5", Shape(3, 0.5, "W", -1), (curved - n2) / (2 * radius)),
        Term.within("aW", Shape(0, profile="W", narrowed=2), by_time / 2),
        Term.within("a2", Shape(3, 0.5, narrowed=-1), a2 * nu),
        Term.within("a1", Shape(1, 0.5, narrowed=1), a1 * nu),
        Term.within("a0", FADING, a0),
    ]
    return terms, excess
