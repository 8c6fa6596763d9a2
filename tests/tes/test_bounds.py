"""The bounds hold, their ingredients are what the proofs name, and adversaries nearly meet them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsde import SDE
from jaxsde.tes import boxes, flows, norms
from jaxsde.tes.additive import fitted_norm
from jaxsde.tes.blocks import ROWS, Tally, Totals, stretches, tally
from jaxsde.tes.compiling import kernel
from jaxsde.tes.events import Family, radius
from jaxsde.tes.general import _local
from jaxsde.tes.tails import Areas, tail_of
from tests.tes import support
from tests.tes.support import (
    HEISENBERG,
    TWISTED,
    increments,
    joined,
    levy_areas,
    linear,
    planted,
    pushed,
    refined,
)

pytestmark = pytest.mark.usefixtures("x64")

tensor_norm, growth_rate = jax.jit(norms.tensor_norm), jax.jit(norms.growth_rate)


def length(vectors):
    return np.linalg.norm(vectors, axis=0)


def nodes_of(scheme, paths):
    """`(d, cells + 1)` states of one path."""
    nodes = joined(paths, [np.asarray(nodes)[:, 1:] for *_, nodes in scheme.sweep(paths)])
    return np.hstack([scheme.x0[:, None], nodes.reshape(len(nodes), -1)])


@jax.jit
def _tail_and_areas(tail, *realised):
    tail = tail.continued(*realised)
    return tail, Areas.of(tail)


def tail_and_areas(rules, path):
    lengths = length(increments(path))
    realised = lengths.max(-1), np.square(lengths).sum(-1), lengths.mean(-1)
    return jax.device_get(_tail_and_areas(tail_of(rules, path.level), *realised))


def first_row(seen):
    return {name: np.asarray(total)[..., :1] for name, total in seen.items()}


@given(st.integers(0, 2**32 - 1), st.sampled_from([2, 5]), st.sampled_from([0.0, 0.1, 3.0]))
def test_norm_bounds_cover_every_matrix_between_the_ends(seed, size, spread):
    generator = np.random.default_rng(seed)
    lower = generator.standard_normal((1, size, size))
    upper = lower + spread * generator.random(lower.shape)
    corners = np.where(generator.random((50, size, size)) < 0.5, lower, upper)
    ends = lower[0, ..., None], upper[0, ..., None]
    bound = tensor_norm(*ends).item()
    assert np.linalg.norm(corners, 2, axis=(1, 2)).max() <= bound * (1 + 1e-12)
    assert bound <= np.linalg.norm(np.maximum(-lower, upper)) * (1 + 1e-12)
    rates = np.linalg.eigvalsh((corners + corners.swapaxes(1, 2)) / 2)
    assert rates.max() <= growth_rate(*ends).item() + 1e-12


def test_an_unbounded_entry_gives_an_infinite_constant():
    upper = np.array([[np.inf, 0.0], [0.0, 1.0]])[..., None]
    assert tensor_norm(-upper, upper).item() == growth_rate(-upper, upper).item() == np.inf


def test_a_tiny_constant_does_not_underflow_to_zero():
    matrix = np.full((2, 2, 1), 1e-100)
    np.testing.assert_allclose(tensor_norm(matrix, matrix), 2e-100)


def test_invert_pivots():
    matrices = np.random.default_rng(0).standard_normal((3, 3, 2, 20))
    matrices[0, 0] = 0
    products = np.einsum("ij...,jk...->...ik", matrices, jax.jit(flows.invert)(matrices))
    np.testing.assert_allclose(products, np.broadcast_to(np.eye(3), products.shape), atol=1e-11)


def test_tail_bounds_cover_the_finer_levels():
    scheme = support.scheme(HEISENBERG, np.zeros(3))
    path = planted(scheme, 1, 8)
    tail, coarse = tail_and_areas(scheme.rules, path)[0], increments(path)[:, 0]
    for step in range(1, 7):
        path = refined(scheme.rules, path, 8 + step)
        lengths = length(increments(path)[:, 0])
        assert 0.25 < lengths.max() / tail.largest[0, step] <= 1
        assert 0.7 < np.square(lengths).sum() / tail.energy[0, step] <= 1
        assert 0.7 < lengths.mean() / tail.mean_step[0, step] <= 1
    gaps = length((increments(path)[:, 0] - np.repeat(coarse, 64, axis=1) / 64).cumsum(-1))
    assert 0.1 < gaps.max() / tail.gap[0, 0] <= 1
    assert 0.3 < gaps.mean() / tail.mean_gap[0, 0] <= 1


def test_an_adversary_nearly_meets_the_area_bounds():
    scheme = support.scheme(HEISENBERG, np.zeros(3))
    rules, generator = scheme.rules, np.random.default_rng(0)
    path = coarse = planted(scheme, 1, 8)
    areas = tail_and_areas(rules, coarse)[1]
    while path.level < 17:
        turned = increments(path)[::-1] * np.array([1, -1])[:, None, None]
        distance = 0.99 * radius(rules, Family.SCALE, path.level, 0)
        path = pushed(rules, path, turned, distance, generator)
    added = levy_areas(increments(path), 256)
    assert 0.5 < np.abs(added.cumsum()).max() / areas.prefix[0, 0] < 1
    assert 0.5 < np.abs(added.reshape(2, -1).sum(1)).sum() / areas.coarse[0, 7] < 1
    partial, whole = flows.area_effect(first_row(scheme.sums(coarse)), areas)
    assert 0.5 < added.sum() / whole[0] <= added.sum() / partial[0] + 1e-9 < 1
    estimate = scheme.estimate(coarse)
    assert abs(levy_areas(increments(path), 1)[0] - estimate.end[0, 2]) < estimate.end_error[0]


@kernel()
def add_gaps(totals: Totals, block, weights):
    seen = Tally(totals, block)
    flows.add_gaps(seen, weights)
    return seen.totals


def test_area_effect_covers_weights_that_follow_the_areas():
    """Weights that flip sign with each interval's area are the worst case for the scale events."""
    scheme = support.scheme(HEISENBERG, np.zeros(3))
    coarse = planted(scheme, 1, 8)
    added = levy_areas(increments(refined(scheme.rules, coarse, 16)), 256)
    areas = tail_and_areas(scheme.rules, coarse)[1]
    weights = np.maximum(np.sign(added), 0) * (np.arange(256) % 2)
    tiles = np.resize(weights, (ROWS, 64)).T[None]
    seen = first_row(tally(add_gaps, [(next(coarse.places()), tiles)]))
    np.testing.assert_array_equal(seen["gaps"][:, 0], [1] + [0] * 29)
    _, whole = flows.area_effect(seen, areas)
    assert 0.05 < (weights * added).sum() / whole[0] < 1


def milstein(sde, y, x, width):
    """The step and the bracket, by automatic differentiation of the user's functions."""
    sigma = lambda y: sde.diffusion(0.0, y, None)
    products = jnp.einsum("ajc,ci->aij", jax.jacfwd(sigma)(y), sigma(y))
    correction = jnp.einsum("aij,ij->a", products, jnp.outer(x, x) - width * np.eye(2)) / 2
    step = y + width * sde.drift(0.0, y, None) + sigma(y) @ x + correction
    return step, products[:, 0, 1] - products[:, 1, 0]


def remainders(sde, scheme, coarse, fine):
    """Rem of each coarse cell, with the fine polygon standing for the path."""
    cells = 2**coarse.level
    states = nodes_of(scheme, fine)[:, :: 2 ** (fine.level - coarse.level)].T
    predict = jax.jit(jax.vmap(lambda y, x: milstein(sde, y, x, 1 / cells)))
    steps, brackets = jax.device_get(predict(states[:-1], increments(coarse)[:, 0].T))
    predicted = steps + brackets * levy_areas(increments(fine), cells)[:, None]
    return np.linalg.norm(states[1:] - predicted, axis=1), states


def test_the_remainder_vanishes_for_the_heisenberg_model():
    scheme = support.scheme(HEISENBERG, np.zeros(3))
    coarse = planted(scheme, 1, 6)
    fine = refined(scheme.rules, coarse, 12)
    assert np.abs(levy_areas(increments(fine), 64)).max() > 1e-3
    assert remainders(HEISENBERG, scheme, coarse, fine)[0].max() < 1e-13


def test_rho_covers_the_remainders():
    scheme = support.scheme(TWISTED, np.array([1.0, 0.0]))
    coarse = planted(scheme, 1, 7)
    sizes, states = remainders(TWISTED, scheme, coarse, refined(scheme.rules, coarse, 15))
    box = (np.tile(end[:, None], ROWS) for end in (states.min(0), states.max(0)))
    _, constants = scheme.enclosures(*box, np.zeros(ROWS))
    rho = _local(2, tail_of(scheme.rules, 7), scheme.sums(coarse), constants)[4]
    assert 0.002 < sizes.sum() / np.asarray(rho)[0] < 1


def test_streamed_sums_match_automatic_differentiation_of_the_whole_path():
    scheme = support.scheme(TWISTED, np.array([1.0, 0.0]))
    path = planted(scheme, 1, 15)
    seen = first_row(scheme.sums(path))

    def advance(carry, x):
        y, flow = carry
        step = lambda y: milstein(TWISTED, y, x, 2.0**-15)
        after = jax.jacfwd(step)(y)[0] @ flow
        hessian = jax.jacfwd(jax.jacfwd(lambda y: TWISTED.diffusion(0.0, y, None) @ x))(y)
        return (step(y)[0], after), (flow, after, hessian, step(y)[1][:, None])

    (end, _), outputs = jax.lax.scan(advance, (scheme.x0, np.eye(2)), increments(path)[:, 0].T)
    before, after, hessians, brackets = map(np.asarray, outputs)
    inverses = np.linalg.inv(after)
    bends = np.einsum("kab,kbcd,kce,kdf->kaef", inverses, hessians, before, before).reshape(-1, 8)
    sums, weights = np.vstack([np.zeros(8), bends.cumsum(0)]), (inverses @ brackets)[..., 0]
    gaps = [
        np.linalg.norm(weights[stride :: 2 * stride] - weights[:: 2 * stride], axis=1).max()
        for stride in 2 ** np.arange(15)
    ]
    close = lambda found, expected: np.testing.assert_allclose(found, expected, rtol=1e-8)
    close(seen["end"][:, 0], end)
    close(seen["jacobian"][..., 0], after[-1])
    close(seen["bend"].sum(), np.linalg.norm(bends, axis=1).sum())
    any_stretch, last_stretch = jax.jit(stretches, static_argnums=1)(seen, "bends")
    close(any_stretch[0], np.linalg.norm(np.ptp(sums, axis=0)))
    close(last_stretch[0], np.linalg.norm(np.abs(sums[-1] - sums).max(0)))
    close(seen["gaps"][:15, 0], gaps)
    close(seen["first weight"][0], np.linalg.norm(weights[0]))
    for name, matrices in (("stretch", after), ("squeeze", inverses)):
        exact = max(1, np.linalg.norm(matrices, 2, axis=(1, 2)).max())
        assert exact * (1 - 1e-9) <= seen[name].max() < 1.05 * exact


@pytest.mark.parametrize(
    ("sde", "pieces"), [(support.rotation(1.0), 1), (TWISTED, 1), (TWISTED, 4)]
)
def test_certified_errors_cover_the_distance_to_a_much_finer_level(sde, pieces):
    scheme = support.scheme(sde, np.array([1.0, 0.0]), pieces=pieces)
    batch = planted(scheme, 3, 8)
    estimate = scheme.estimate(batch)
    for row in range(3):
        path = batch.take(np.arange(pieces) + row * pieces)
        steps = np.repeat(nodes_of(scheme, path), 128, axis=1)[:, :-127]
        distances = length(nodes_of(scheme, refined(scheme.rules, path, 15)) - steps)
        assert distances[-1] < estimate.end_error[row] < 0.5
        assert 0.02 < distances.max() / estimate.error[row] < 1


def test_the_additive_bound_is_met_by_a_drift_that_grows_with_time():
    scheme = support.scheme(linear(trend=(3, 4), noise=np.zeros((2, 2))), np.zeros(2), 2.0)
    estimate = scheme.estimate(planted(scheme, 1, 6))
    assert 0.999 < np.linalg.norm(estimate.end - [6, 8]) / estimate.end_error[0] <= 1


def test_the_additive_bound_follows_exponential_growth():
    scheme = support.scheme(linear(np.eye(2), noise=np.zeros((2, 2))), np.array([1.0, 0.0]), 2.0)
    estimate = scheme.estimate(planted(scheme, 1, 10))
    # The only loss is that the drift is bounded by its last value, e^2, throughout.
    ratio = abs(estimate.end[0, 0] - np.exp(2)) / estimate.end_error[0]
    assert 0.9 * np.exp(-2) < ratio < 1


def test_a_contraction_keeps_the_additive_bound_from_growing_with_the_horizon():
    scheme = support.scheme(linear(-np.eye(2)), np.zeros(2), 256.0)
    coarse = planted(scheme, 1, 13)
    steps = nodes_of(scheme, coarse)
    distances = length(nodes_of(scheme, refined(scheme.rules, coarse, 18))[:, ::32] - steps)
    error = scheme.estimate(coarse).end_error[0]
    assert distances.max() < error < 20 * np.sqrt(256 / 2**13)


def test_a_path_has_no_bound_until_its_last_breaker_is_passed():
    scheme = support.scheme(support.rotation(1.0), np.array([1.0, 0.0]))
    paths = planted(scheme, 1000, 6)
    assert (paths.certified > 6).any()
    np.testing.assert_array_equal(np.isinf(scheme.estimate(paths).error), paths.certified > 6)


def test_only_a_box_that_holds_the_path_is_accepted():
    search = boxes.Search(
        np.zeros(4), np.array([1, 1, 1, 0], bool), np.full((2, 4), np.inf), np.float64(1.25)
    )
    for _ in range(7):
        margins = np.asarray(search.margins)
        with np.errstate(invalid="ignore"):
            needed = np.array([1.0, 1.0, np.inf, 1.0]) + np.array([0.1, 2.0, 0.0, 0.0]) * margins
        search = boxes.widen(search, needed, np.stack([margins] * 2))
    margins = np.asarray(search.errors)[0]
    assert 1 + 0.1 * margins[0] < margins[0] < 2
    assert np.isinf(margins[1:]).all()


OSCILLATOR = np.array([[0.0, 1.0], [-4.0, -0.5]])


@given(st.integers(0, 2**32 - 1), st.integers(1, 5), st.sampled_from([0.0, 1.0, 30.0, 1e200]))
def test_a_fitted_norm_is_never_below_the_euclidean(seed, size, scale):
    jacobian = scale * np.random.default_rng(seed).standard_normal((size, size))
    stretches = np.linalg.svd(fitted_norm(jacobian), compute_uv=False)
    assert stretches.min() > 1 - 1e-9 and stretches.max() < 1.01e6


def test_a_fitted_norm_makes_a_damped_oscillator_a_contraction():
    matrix = fitted_norm(20 * OSCILLATOR)
    moved = matrix @ (20 * OSCILLATOR) @ np.linalg.inv(matrix)
    assert np.linalg.eigvalsh(moved + moved.T)[-1] / 2 < -3
    assert np.linalg.eigvalsh(20 * (OSCILLATOR + OSCILLATOR.T))[-1] / 2 > 20


@pytest.mark.parametrize("noise", [0.0, 2**0.5])
def test_the_bound_in_a_fitted_norm_covers_every_node(noise):
    scheme = support.scheme(
        linear(OSCILLATOR, noise=np.diag([0, noise])), np.array([1.0, 0.0]), 20.0
    )
    coarse = planted(scheme, 1, 13)
    fine = nodes_of(scheme, refined(scheme.rules, coarse, 18))[:, ::32]
    ratio = length(fine - nodes_of(scheme, coarse)).max() / scheme.estimate(coarse).end_error[0]
    assert (0.003 if noise else 0.1) < ratio < 1


def test_an_adversary_nearly_meets_the_bound_of_a_contraction():
    """Bulges to one side, weighted as the drift remembers them, are its worst case."""
    scheme = support.scheme(linear(-8 * np.eye(2)), np.zeros(2))
    path = coarse = planted(scheme, 1, 10)
    while path.level < 16:
        memory = np.exp(8 * np.linspace(-1, 0, 2**path.level)) * np.array([1, 0])[:, None, None]
        spent = 0.99 * radius(scheme.rules, Family.LEVEL, path.level) / np.linalg.norm(memory)
        path = support.extended(path, spent * memory)
    estimate = scheme.estimate(coarse)
    assert (
        0.4
        < np.linalg.norm(nodes_of(scheme, path)[:, -1] - estimate.end) / estimate.end_error[0]
        < 1
    )


@jax.custom_jvp
def flat_forwards(x):
    return x


@jax.custom_vjp
def flat_backwards(x):
    return x


flat_forwards.defjvp(lambda primals, tangents: (primals[0], 0 * tangents[0]))
flat_backwards.defvjp(lambda x: (x, None), lambda _, cotangent: (0 * cotangent,))


@pytest.mark.parametrize("flat", [flat_forwards, flat_backwards])
def test_the_schemes_differentiate_the_model_and_not_its_custom_rule(flat):
    """With the rule's derivative, geometric Brownian motion would seem to have no error."""

    def estimate(function):
        sde = SDE(
            lambda t, x, a: 0.0, lambda t, x, a: a * jax.jit(function)(x), 0.5, "stratonovich"
        )
        scheme = support.scheme(sde, np.ones(1))
        return scheme.estimate(planted(scheme, 1, 12))

    found, expected = estimate(flat), estimate(lambda x: x)
    assert np.isfinite(expected.error).all()
    jax.tree.map(np.testing.assert_allclose, found, expected)


def test_a_model_with_a_custom_rule_keeps_its_smooth_library_functions():
    sde = SDE(lambda t, x, a: jax.nn.softmax(flat_forwards(x)), lambda t, x, a: 1e-3)
    scheme = support.scheme(sde, np.zeros(2))
    estimate = scheme.estimate(planted(scheme, 1, 10))
    assert estimate.end_error[0] < 0.01 and estimate.constants[0, 1] >= 0.5
