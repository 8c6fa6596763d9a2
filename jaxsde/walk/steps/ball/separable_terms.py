"""The terms of psi that come from separable noise. Sizes are the largest over coordinates."""

import math

from jaxsde.symbolic.arrays import largest, sqrt
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.blur import Blur
from jaxsde.walk.steps.ball.drift_terms import Lag
from jaxsde.walk.steps.ball.noise_terms import Sizes, majorants
from jaxsde.walk.steps.ball.region import Region
from jaxsde.walk.steps.ball.separable import Separation
from jaxsde.walk.steps.ball.shapes import FADING, QUADRATIC, Shape, Term


def measure_separable(region: Region, separation: Separation) -> Sizes:
    chart, size = region.chart, region.ball.noisy
    out, scales = (matrix.diagonal() for matrix in chart.whitening)
    gamma = chart.gamma[range(size), range(size), range(size)]

    curvature, heading = region.over(separation.curvatures), region.heading
    hessian = curvature.times(Blur.exactly(scales))
    e1 = region.in_time(separation.slopes).plus(curvature.times(heading)).magnitude
    e0 = region.in_time(separation.scales).plus(heading.times(Blur.exactly(gamma))).magnitude
    return Sizes(
        e0=largest((e0 + e1 * heading.magnitude * region.duration) * abs(out)),
        form=Blur.zeros((size, size)),
        divergence=Blur(0.0, 0.0),
        g=largest(abs(gamma)),
        eta=largest(hessian.magnitude),
        n2=largest(hessian.plus(Blur.exactly(gamma * gamma)).magnitude) / 2,
        e1=largest(e1),
        f1=region.whitened_jacobian.operator_norm,
    )


def separable_terms(
    region: Region, separation: Separation, sizes: Sizes, lag: Lag
) -> tuple[list[Term], Scalar]:
    """The terms, and how far the wall's weight may be from 1."""
    radius, duration, size, g = region.radius, region.duration, region.ball.noisy, sizes.g
    (wide, steep), chi, root = separation.norms, separation.obliquity, math.sqrt(size)
    undo, stretch = 1 / (1 - g * radius), 1 + g * radius / 2
    by_time, by_space, excess = majorants(region, sizes, 1)
    most, curved = excess.value, by_space.value / radius**2  # |epsilon| <= s (Es + curved omega^2)
    along, trace = chi + wide * steep * most / 2, 1 + steep * most / 2
    pooled, ito = 1 + most * (1 + wide), g * undo * (1 + most / 2)
    slow = lag.first + lag.last * duration ** (region.chart.centre.order - 1)

    a2 = trace * wide * curved + chi * sizes.f1 * (undo * stretch - 1)
    a2 += ((wide + pooled * chi) * by_space.slope + ito * chi * by_space.value) / radius
    a1 = root * (pooled * by_time.slope + ito * by_time.value) + (undo - 1) * slow
    a1 = a1 * sqrt(steep) + root * sqrt(wide) * by_time.slope
    residue = undo * root * (slow * duration + sizes.f1 * sqrt(wide) * radius * stretch)
    a0 = (wide + 1) * excess.slope**2 / 2 + (1 + most) * (
        excess.curvature + g * undo * excess.slope
    )
    a0 = size * a0 + g * undo * (residue + size * ito * most)
    terms = [
        Term.within("a4", Shape(4), along * curved),
        Term.within("aW", Shape(0, narrowed=2), size * trace * by_time.value),
        Term.within("aS", Shape(2, narrowed=2), along * by_time.value),
        Term.within("a2", QUADRATIC, a2),
        Term.within("a1", Shape(1, 0.5, narrowed=1), a1),
        Term.within("a0", FADING, a0),
    ]
    return terms, (1 + sqrt(wide * steep) * most) ** 2 - 1
