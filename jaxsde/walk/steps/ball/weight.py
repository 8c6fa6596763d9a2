"""The density of the diffusion's stopping law against the proposal's."""

from typing import Any

import numpy as np

from jaxsde.symbolic.arrays import contract, each, identity, inverse, matmul, sqrt, total, where
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.steps.ball.blur import mirror, whiten
from jaxsde.walk.steps.ball.chart import Chart
from jaxsde.walk.steps.ball.kernel import Ball, Proposal, rates


def narrowed(ball: Ball, proposal: Proposal) -> np.ndarray:
    """xi / n, which is what the chart takes."""
    return proposal.xi * (1 / sqrt(ball.narrowing(proposal.x)))


def densities(ball: Ball, chart: Chart, proposal: Proposal) -> tuple[Scalar, Scalar]:
    """Of the diffusion's law and of the proposal's, up to a common factor, before the end."""
    s, rho, frame, narrowing = proposal.s, proposal.rho, chart.frame, ball.narrowing(proposal.x)
    root, layers, xi = sqrt(s), chart.coefficients.layers, narrowed(ball, proposal)
    steep = proposal.xi * sqrt(narrowing)
    zeta, eta = matmul(frame.mixing, xi), matmul(steep, frame.unmixing)
    pull_squared = total(matmul(proposal.xi, frame.inlet) ** 2)
    excess, first_order, zeroth_order = _forward_operator(chart, s, xi)
    # psi is multiplied by s, which may be tiny.
    quadratic, psi, slope = 0.0, 0.0, eta[layers[0]]
    trace = contract("ij,ij->", excess, frame.precision)
    if shear := chart.shear:
        turned, undo = matmul(steep, shear.lower), identity(len(xi)) - shear.lower * s
        trace = contract("ij,ij->", matmul(undo, excess), undo)
        slope = steep - turned * s  # U' xi n
        quadratic = -matmul(turned, slope + steep) * s
        psi = (total(shear.diagonal) - total(shear.lower * shear.lower) * s / 2) * narrowing
        psi = (psi - matmul(turned, shear.solve(s, xi))) * s
        zeroth_order += total(shear.diagonal * (1 / (1 - shear.diagonal * s)))
    quadratic += matmul(slope, matmul(excess, slope))
    psi += (quadratic - trace * narrowing) / 2
    psi += zeroth_order * (1 - rho) * s - matmul(first_order, slope) * root
    for j in range(1, len(layers)):
        surplus = matmul(frame.inverses[j], chart.centre.surplus(j, s, chart.offset(s, xi))) * root
        psi += matmul(surplus - matmul(frame.links[j], zeta[layers[j - 1]]), eta[layers[j]])
    left, proposed = rates(ball, proposal, pull_squared)
    flux = pull_squared * narrowing
    return where(proposal.is_wall, flux + quadratic, left + psi), where(
        proposal.is_wall, flux, proposed
    )


def _forward_operator(chart: Chart, s: Scalar, xi: np.ndarray) -> tuple[Any, Any, Scalar]:
    """E, v and c in L*G = (I + E) : D^2 G / 2 + v . DG + c G, for derivatives in layer 0."""
    here, noisy = chart.here, chart.coefficients.noisy
    there = chart.coefficients.local(here.time + here.pace * s, chart.point(s, xi))
    # By subtraction, the rounding of y could swamp a(y) - a(x).
    expand = chart.centre.expansion(1, s, chart.offset(s, xi))
    change = each(lambda entry: expand(entry).tail * s, chart.coefficients.covariance)
    excess = whiten(change, *chart.whitening, 2)
    surplus = there.drift - chart.centre.velocity(s)[noisy]
    first = matmul(chart.whitening[0], there.covariance_divergence - surplus)
    zeroth = there.covariance_double_divergence / 2 - there.drift_divergence
    if chart.gamma is None:
        return excess, first, zeroth
    # A density in y is G / det J, with J = I + gamma z. These terms come from that quotient.
    unit, z = chart.frame.correlation, matmul(chart.frame.mixing, xi)[noisy] * sqrt(s)
    turn = contract("ijk,k->ij", chart.gamma, z)
    undo, half = inverse(identity(len(noisy)) + turn), matmul(turn, unit)
    excess = mirror(excess - half - half.T - matmul(half, turn.T))  # no digit is lost to `unit`
    excess = mirror(matmul(matmul(undo, excess), undo.T))
    covariance = unit + excess
    first = matmul(undo, first)
    turned = contract("ia,ajk->ijk", undo, chart.gamma)
    log_slope = np.trace(turned, axis1=0, axis2=1)
    log_curvature = mirror(contract("ijk,jil->kl", turned, turned))
    ito, carried = contract("ijk,jk->i", turned, covariance), matmul(covariance, log_slope)
    zeroth = zeroth + matmul((carried + ito) / 2 - first, log_slope)
    zeroth = zeroth + contract("kl,kl->", covariance, log_curvature) / 2
    return excess, first - carried - ito / 2, zeroth
