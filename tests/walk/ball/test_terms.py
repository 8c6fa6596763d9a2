"""The code computes the terms that are proved, and the lemma on the noise holds."""

import numpy as np

from tests.walk.ball import proof
from tests.walk.ball.families import (
    FAMILIES,
    LAYERED_FAMILIES,
    SEPARABLE_FAMILIES,
    every_family,
    for_each,
    probe_of,
    valid_states,
)
from tests.walk.ball.probe import ball_grid, narrowing

curved_families = for_each(FAMILIES[4:] + LAYERED_FAMILIES[3:])


def proofs(family, count):
    probe, states = probe_of(family), valid_states(family).take(slice(count))
    kind = proof.SeparableProof if family in SEPARABLE_FAMILIES else proof.Proof
    with np.errstate(invalid="ignore"):  # a lag that has no bound
        return probe, states, [kind(probe.step, case) for case in proof.cases(probe, states)]


def deviations(probe, points):
    """z / xi, in layer 0."""
    return np.sqrt(points.s / narrowing(probe.ball, points.s / points.h))[..., None]


@every_family
def test_the_code_computes_the_proved_terms(family):
    probe, states, proved = proofs(family, 30)
    terms = {term.name: [-term.below, term.above] for term in probe.account.terms}
    assert len(terms) == len(probe.account.terms) and terms.keys() == proved[0].terms.keys()
    *computed, wall, h = probe.evaluate(
        [*terms.values(), probe.account.wall, probe.bound.scale], states
    )
    for term, values in zip(probe.account.terms, computed, strict=True):
        shares = (h ** (1 + term.shape.power))[:, None]  # about its part of the weight
        expected = np.array([case.terms[term.name] for case in proved])
        # The two find P on different grids, and a term may grow as a high power of it.
        np.testing.assert_allclose(
            values * shares, expected * shares, 3e-4, 1e-9, err_msg=term.name
        )
    np.testing.assert_allclose(wall, [case.wall for case in proved], 3e-4, 1e-12)


@curved_families
def test_the_chart_is_injective_on_a_valid_ball(family):
    """u(z) - u(z') = J((z + z') / 2) (z - z'), so it is enough that J is never singular."""
    probe, states, noisy = probe_of(family), valid_states(family), family.layers[0]
    points = ball_grid(probe.ball, states.trial, states.tau, times=3, radii=2)
    (gamma,) = probe.evaluate([probe.chart.gamma], states)
    z = points.xi[..., noisy] * deviations(probe, points)
    jacobian = np.eye(len(noisy)) + np.einsum("cijk,cpk->cpij", gamma, z)
    assert np.linalg.svd(jacobian, compute_uv=False).min() > 0.1


@curved_families
def test_the_majorants_bound_the_excess_and_two_derivatives(family):
    """This sees the terms of higher order, which slack in the rest of the bound would hide."""
    probe, states, proved = proofs(family, 40)
    points = ball_grid(probe.ball, states.trial, states.tau, times=3, radii=2, turns=1)
    chart, noisy, roots = probe.chart, family.layers[0], deviations(probe, points)
    outputs = [chart.gamma, chart.frame.factors[0], probe.region.radius, chart.frame.unmixing]
    gamma, factor, radius, unmixing = probe.evaluate(outputs, states)
    step, identity = 1e-2 * radius[:, None, None], np.eye(len(noisy))
    start, there = (
        0.98 * points.xi[..., noisy] * roots,
        probe.there(probe.step.coefficients.covariance),
    )

    def excess(z):
        """With the other layers of z held fixed."""
        shift = np.einsum("cij,cpj->cpi", unmixing[..., noisy].astype(float), (z - start) / roots)
        (covariance,) = probe.evaluate(
            [there], states, points._replace(xi=0.98 * points.xi + shift)
        )
        undo = np.linalg.inv(factor[:, None] @ (identity + np.einsum("cijk,cpk->cpij", gamma, z)))
        return (undo @ covariance @ undo.swapaxes(2, 3) - identity).reshape(*z.shape[:2], -1)

    def differenced(function):
        return lambda z: np.concatenate(
            [(function(z + step * e) - function(z - step * e)) / (2 * step) for e in identity], -1
        )

    jets = np.array([proof.majorants(case.sizes, case.radius) for case in proved])
    rounding, function = 1e-15 * np.linalg.cond(factor)[:, None] ** 2, excess
    for order in range(3):
        allowed = points.s * jets[:, :1, order] + jets[:, 1:, order]
        allowed += 10 * rounding / step[..., 0] ** order
        assert 0.4 < np.max(np.linalg.norm(function(start), axis=-1) / allowed) <= 1.001
        function = differenced(function)
