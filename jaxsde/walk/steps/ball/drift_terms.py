"""The terms of psi that come from the drift, as they would be if the noise were constant."""

import math
from typing import NamedTuple

import numpy as np

from jaxsde.symbolic.arrays import (
    as_array,
    contract,
    identity,
    largest,
    matmul,
    maximum,
    norm,
    smallest,
    where,
    zeros,
)
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.blur import Blur
from jaxsde.walk.steps.ball.region import Region
from jaxsde.walk.steps.ball.shapes import FADING, QUADRATIC, Shape, Term


class Lag(NamedTuple):
    """The whitened mu(c(s)) - c'(s) of layer 0 is at most first s + last s^order."""

    first: Scalar
    last: Scalar


def noisy_lag(region: Region) -> Lag:
    """From Taylor's theorem where the centre meets no kink, and otherwise from the Jacobian."""
    coefficients, centre = region.coefficients, region.chart.centre
    noisy, whitening = coefficients.noisy, region.chart.whitening
    if centre.order > 1:
        last = norm(matmul(abs(whitening[0]), centre.lag(0, region.duration)))
        if not coefficients.may_kink:
            return Lag(0.0, last)
    rate = region.rate(coefficients.model.drift[noisy], noisy + coefficients.quiet)
    first = rate.minus(centre.mean_acceleration(region.duration).part(noisy))
    first = first.whitened(*whitening, 1).size
    if centre.order == 1:
        return Lag(first, 0.0)
    is_better = last * region.duration ** (centre.order - 1) <= 2 * first
    return Lag(where(is_better, 0.0, first), where(is_better, last, 0.0))


def lag_terms(region: Region, lag: Lag) -> list[Term]:
    """The centre does not quite follow the flow."""
    chart, count = region.chart, len(region.coefficients.layers)
    last = lag.last * chart.frame.steepness[0]
    for j in range(1, count):
        bound = matmul(abs(chart.frame.inverses[j]), chart.centre.lag(j, region.duration))
        last = last + norm(bound) * chart.frame.steepness[j]
    return [
        Term.within(
            "drift's rate", Shape(1, 0.5, narrowed=1), lag.first * chart.frame.steepness[0]
        ),
        Term.within("lag", Shape(1, chart.centre.order - 0.5, narrowed=1), last),
    ]


def jacobian_terms(region: Region, form: Blur, divergence: Blur) -> list[Term]:
    """Blocks from layer j + m into layer j make a quadratic form in xi, times s^m.

    The chart takes `form` from layer 0's own block, and `divergence` from the trace.
    """
    frame, layers = region.chart.frame, region.coefficients.layers
    middle, radius = Blur(*map(np.trace, region.jacobian)).minus(divergence)
    terms = [Term("divergence", FADING, radius + middle, radius - middle)]
    for m in range(len(layers)):
        places = [np.ix_(*pair) for pair in zip(layers, layers[m:], strict=False)]
        blocks = [region.whitened_jacobian.part(place) for place in places]
        if m == 0:
            blocks[0] = blocks[0].minus(form)
            places += [np.ix_(*pair) for pair in zip(layers[1:], layers, strict=False)]
            blocks += [_link_rate(region, j) for j in range(1, len(layers))]
        matrix = Blur.zeros(frame.mixing.shape)
        for place, block in zip(places, blocks, strict=True):
            matrix.middle[place], matrix.radius[place] = block
        lowest, highest = _range_of_form(region, matrix)
        terms.append(
            Term(
                f"jacobian {m}", Shape(2, m, "pull" if region.is_pulled else "1"), -lowest, highest
            )
        )
    return terms


def _range_of_form(region: Region, matrix: Blur) -> tuple[Scalar, Scalar]:
    """Of eta' matrix zeta, over r^2 or, in a pulled region, (r^2 + |eta_0|^2) / 2."""
    frame, separation = region.chart.frame, region.coefficients.separation
    if not (separation and separation.is_correlated):
        left, right = frame.unmixing, frame.mixing
        if region.is_pulled:
            left, right = matmul(frame.metric, left), matmul(right, frame.metric.T)
        return matrix.whitened(left, right, 1).eigenvalue_range
    diagonal = np.diag(matrix.middle)  # mixing would fill the matrix
    centre = (smallest(diagonal) + largest(diagonal)) / 2
    rest = matrix.minus(Blur.exactly(identity(len(diagonal)) * centre)).operator_norm
    return centre - rest * separation.obliquity, centre + rest * separation.obliquity


def _link_rate(region: Region, j: int) -> Blur:
    """How fast the whitened block from layer j - 1 into layer j leaves its starting value."""
    coefficients, frame = region.coefficients, region.chart.frame
    rate = region.rate(coefficients.block(j), coefficients.noisy + coefficients.quiet)
    return rate.whitened(frame.inverses[j], frame.factors[j - 1], 1)


def cubic_terms(region: Region, stretch: Scalar) -> list[Term]:
    """Layer 1's drift bends across layer 0, where |u| <= stretch |z|."""
    coefficients, chart = region.coefficients, region.chart
    if not coefficients.has_cubic_term:
        return []
    frame, drift = chart.frame, coefficients.model.drift[coefficients.layers[1]]
    whitening = frame.inverses[1], frame.factors[0]
    hessian = region.over(coefficients.derivatives(drift, coefficients.noisy, 2)[2])
    hessian = hessian.whitened(*whitening, 1)
    gamma = zeros((len(coefficients.noisy),) * 3) if chart.gamma is None else chart.gamma
    bent = hessian.plus(Blur.exactly(contract("ia,ajk->ijk", frame.links[1], gamma)))
    ranges = [bent.part(i).eigenvalue_range for i in range(len(drift))]
    size = norm(as_array([maximum(-lowest, highest) for lowest, highest in ranges]))
    size = (size + hessian.size * (stretch**2 - 1)) / 2
    nu = frame.steepness[1]
    # eta_1 does not involve xi_0, so |eta_1| |xi_0|^2 <= nu r^3 max(x (1 - x^2)).
    return [
        Term.within("cubic", Shape(3, -0.5), size * (nu * 2 / math.sqrt(27))),
        Term.within("bent link", QUADRATIC, _link_rate(region, 1).size * (stretch - 1) * nu),
    ]
