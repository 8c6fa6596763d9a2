"""The transition against 200-digit arithmetic, where float64 has least room."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxsde.walk.steps.linear.transition import transition, transitions_on_lanes
from jaxsde.walk.structure.linear import System
from tests.walk.linear.reference import exact_law, variance_along

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
LAST = np.diag([0.0, 0, 1])


def exchange(rate):
    return np.array([[-rate - 1, rate, 0], [rate, -rate, 0], [1, 0, -1]])


# name: A, B, duration, relative tolerance. All are 3 by 3, so that they compile once.
CASES = {
    "dense": (RNG.normal(size=(3, 3)), RNG.normal(size=(3, 3)), 2.0, 1e-13),
    "zero": (np.zeros((3, 3)), RNG.normal(size=(3, 3)), 1e9, 1e-14),
    "brief chain of integrals": (np.eye(3, k=1), LAST, 1e-30, 1e-14),
    "long chain of integrals": (np.eye(3, k=1), LAST, 1e20, 1e-13),
    "defective": (np.eye(3, k=1) - np.eye(3), LAST, 3.0, 1e-13),
    "a thousand turns": ([[0, 1, 0], [-1e6, 0, 1], [0, 0, -1]], LAST, 6.0, 1e-10),
    "fast drives slow": ([[-1, 1, 0], [0, -1e6, 1e6], [0, 0, -1e12]], np.eye(3), 1.0, 1e-13),
    "overdamped": ([[-1, 1, 0], [0, 0, 1], [0, -1e12, -1e12]], 1e12 * LAST, 1.0, 1e-13),
    "absurdly stiff": ([[-1, 1, 0], [0, -1e100, 1], [0, 0, -2]], np.eye(3), 1.0, 1e-12),
    "decayed": (np.eye(3, k=-1) - np.diag([100.0, 200, 300]), np.eye(3), 1.0, 1e-12),
    "unstable": (np.eye(3, k=1) + 100 * np.eye(3), np.eye(3), 3.0, 1e-12),
    "unreached coordinate": ([[-1, 0, 0], [1, -2, 1], [0, 1, -3]], LAST, 1.0, 1e-13),
    "rank one": (-np.eye(3), np.outer([1, 2, -3], [1, 0, 0]), 1.0, 1e-13),
    "mixed at 1e6": (exchange(1e6), np.eye(3), 1.0, 1e6 * 2.0**-51),
    "mixed at 1e12": (exchange(1e12), np.eye(3), 1.0, 1e12 * 2.0**-51),
}
OFFSET = np.array([0.3, 0.7, 1.1])


def system_of(name):
    return System(np.array(CASES[name][0], float), OFFSET, np.array(CASES[name][1], float))


alone, on_lanes = jax.jit(transition), jax.jit(transitions_on_lanes)


def find(way, name):
    if way == "alone":
        return jax.device_get(alone(system_of(name), CASES[name][2]))
    stacked = jax.tree.map(lambda *parts: np.stack(parts, -1), *map(system_of, CASES))
    laws = jax.device_get(on_lanes(stacked, np.array([case[2] for case in CASES.values()])))
    return jax.tree.map(lambda part: part[..., list(CASES).index(name)], laws)


@pytest.mark.parametrize("way", ["alone", "on lanes"])
@pytest.mark.parametrize("name", CASES)
def test_each_entry_has_its_digits(way, name):
    _, _, duration, tolerance = CASES[name]
    law = find(way, name)
    flow, shift, covariance = (x.astype(float) for x in exact_law(*system_of(name), duration))
    assert law.is_resolved
    np.testing.assert_allclose(law.flow, flow, rtol=10 * tolerance)
    np.testing.assert_allclose(law.shift, shift, rtol=10 * tolerance)
    deviations = np.sqrt(np.diag(covariance))
    error = abs(law.factor @ law.factor.T - covariance)
    assert np.all(error <= tolerance * np.outer(deviations, deviations))


@pytest.mark.parametrize("way", ["alone", "on lanes"])
def test_thin_directions_keep_their_width(way):
    assert abs(np.array([1, 1, 1]) @ find(way, "rank one").factor).max() < 1e-14
    gap = np.array([1.0, -1, 0])
    expected = variance_along(gap, exact_law(*system_of("mixed at 1e12"), 1.0)[2])
    found = gap @ find(way, "mixed at 1e12").factor
    np.testing.assert_allclose(found @ found, expected, rtol=1e-8)


@pytest.mark.parametrize("rate", [1e14, 1e17, 1e30])
def test_a_slow_mode_that_rounding_swamps_is_reported(rate):
    assert not alone(System(exchange(rate), OFFSET, np.eye(3)), 1.0).is_resolved


def test_no_time_is_no_move_and_bad_numbers_are_not_finite():
    law = alone(system_of("dense"), 0.0)
    np.testing.assert_array_equal(law.flow, np.eye(3))
    assert not law.shift.any() and not law.factor.any()
    for bad in (np.nan, np.inf):
        assert np.isnan(alone(System(np.diag([bad, 1, 1]), OFFSET, np.eye(3)), 1.0).shift).all()


def test_a_singular_factor_does_not_turn_with_rounding():
    system = System(-np.eye(3), OFFSET, np.array([[0.1, 0.3, 0], [0.7, 2.1, 0], [1, 1, 1]]))
    nudged = system._replace(noise=system.noise * (1 + 1e-15 * RNG.normal(size=(3, 3))))
    np.testing.assert_allclose(alone(system, 1.0).factor, alone(nudged, 1.0).factor, atol=1e-13)


def test_the_closed_form_at_any_rate():
    rates = np.array([-1e12, -3.0, -9e-5, 0.0, 1e-200, 1.1e-4, 2.0, 500.0])
    law = alone(System(rates, np.full(8, 2.0), np.full(8, 3.0)), 1.0)
    for i, rate in enumerate(rates):
        flow, shift, covariance = exact_law([[rate]], [2.0], [[3.0]], 1.0)
        expected = [float(flow.item()), float(shift.item()), float(covariance.item().sqrt())]
        np.testing.assert_allclose([part[i] for part in law[:3]], expected, rtol=1e-13)


def test_the_reference_agrees_with_van_loans_formula():
    matrix, _, noise = system = system_of("dense")
    whole = scipy.linalg.expm(np.block([[matrix, noise @ noise.T], [0 * matrix, -matrix.T]]))
    flow, _, covariance = (x.astype(float) for x in exact_law(*system, 1.0))
    np.testing.assert_allclose(flow, whole[:3, :3], rtol=1e-11)
    np.testing.assert_allclose(covariance, whole[:3, 3:] @ flow.T, rtol=1e-11)


def _summary(system, duration):
    law = transition(system, duration)
    return jnp.stack([law.flow, jnp.diag(law.shift), law.factor @ law.factor.T, law.factor])


_slopes = jax.jit(jax.jacrev(_summary, argnums=(0, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense", "defective", "unreached coordinate", "rank one"])
def test_reverse_derivatives_match_differences_at_any_rank(name):
    point = (system_of(name), 0.8)
    direction = jax.tree.map(lambda x: RNG.normal(size=np.shape(x)), point)
    pairs = zip(*map(jax.tree.leaves, (_slopes(*point), direction)), strict=True)
    found = sum(np.tensordot(slope, step, np.ndim(step)) for slope, step in pairs)

    def moved(h):
        law = alone(*jax.tree.map(lambda x, step: x + h * step, point, direction))
        return np.stack([law.flow, np.diag(law.shift), law.factor @ law.factor.T, law.factor])

    # Where the rank changes the factor has a kink, but its law is smooth.
    smooth = 4 if name in ("dense", "defective") else 3
    expected = (moved(1e-6) - moved(-1e-6)) / 2e-6
    np.testing.assert_allclose(found[:smooth], expected[:smooth], atol=1e-6)
    assert np.isfinite(found).all()
