"""Bounds derived from a model by interval arithmetic, against numerically solved densities."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from jaxsde.intervals import enclose
from jaxsde.multilevel.coefficients import _drift, derive_frame
from jaxsde.sde import normal_form
from tests.multilevel.densities import slack, solve_forward
from tests.multilevel.doubles import cell_grid
from tests.tes.support import equation

pytestmark = pytest.mark.usefixtures("x64")

MODELS = {
    "swirl": (lambda x, y, m: [-m.sin(y) / 2, m.sin(x) / 2], lambda x, y, m: [[1, 0], [0, 1]]),
    "strong swirl": (
        lambda x, y, m: [2 * m.cos(x + y), -2 * m.sin(x)],
        lambda x, y, m: [[1, 0], [0, 1]],
    ),
    "correlated noise, offset drift": (
        lambda x, y, m: [0.8 + 0.1 * m.sin(y), 0.2 * m.cos(x) - 0.5],
        lambda x, y, m: [[1.2, 0, 0.3], [0.5, 0.9, 0]],
    ),
    "gentle sigma": (
        lambda x, y, m: [0.0, 0.0],
        lambda x, y, m: [[1 + 0.02 * m.sin(y), 0], [0, 1 + 0.02 * m.sin(x)]],
    ),
    "full sigma and drift": (
        lambda x, y, m: [0.03 * m.sin(y), 0.02 * m.cos(x + y)],
        lambda x, y, m: [[1.3 + 0.01 * m.sin(x), 0.2], [0.01 * m.cos(y), 0.8]],
    ),
    "rough sigma": (
        lambda x, y, m: [0.3 * m.sin(y), 0.0],
        lambda x, y, m: [[1 + 0.2 * m.sin(x + y), 0], [0, 1 + 0.2 * m.cos(x)]],
    ),
}


def frame_of(drift, diffusion, x0=(0.0,), calculus="ito", **claims):
    sde = SDE(lambda t, x, _: drift(t, x), lambda t, x, _: diffusion(t, x), calculus=calculus)
    return derive_frame(equation(sde, len(x0)), np.array(x0), (0.0, 1.0), **claims)


def test_the_solver_reproduces_a_gaussian():
    density = solve_forward(lambda x, y: [0.5, 0], lambda x, y: [[1, 0], [0.6, 0.8]], (1, 2), 1.0)
    matrix, points = np.array([[1, 0], [0.6, 0.8]]), cell_grid((0.0, -2.0), 3)
    centred = points - np.linalg.solve(matrix, [0.5, 0])
    exact = np.exp(-np.sum(centred**2, axis=1, keepdims=True) / 2) / (2 * np.pi)
    expected = exact[:, 0], -centred * exact, (centred**2 - 1) * exact
    for solved, truth in zip(density(points, matrix), expected, strict=True):
        np.testing.assert_allclose(solved, truth, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_derived_bounds_hold_against_the_forward_equation(name):
    drift, diffusion = MODELS[name]
    x0, horizon = (0.3, -0.4), 0.8
    frame = frame_of(
        lambda t, x: jnp.array(drift(x[0], x[1], jnp)),
        lambda t, x: jnp.array(diffusion(x[0], x[1], jnp)),
        x0,
    )
    density = solve_forward(*(functools.partial(f, m=np) for f in MODELS[name]), x0, horizon)
    for corner in np.array([[0.0, 0.0], [-1.0, 0.5], [1.0, -2.0], [-2.0, -2.0], [2.0, 0.0]]):
        for side in (1.0, 0.05):
            points = corner + side * cell_grid((0.0, 0.0), 5)
            bounds = frame.bounds(corner, corner + side, horizon)
            margins = slack(bounds, *density(points, frame.matrix))
            assert min(margins.values()) > 0, margins
            assert math.isfinite(margins["relative curvature"]) == (name != "rough sigma")


def test_a_brownian_bound_fails_on_the_swirl():
    density = solve_forward(*(functools.partial(f, m=np) for f in MODELS["swirl"]), (1, 0), 1.0)
    bounds = frame_of(lambda t, x: 0.0, lambda t, x: 1.0, (1.0, 0.0)).bounds([0, -1], [1, 0], 1.0)
    assert slack(bounds, *density(cell_grid((0.0, -1.0), 5), np.eye(2)))["lower"] < 0


def test_every_coefficient_bound_by_hand():
    # a = 4 + sin(x) and mu = cos(2x)/2; whitening halves x.
    frame = frame_of(lambda t, x: jnp.cos(2 * x) / 2, lambda t, x: jnp.sqrt(4 + jnp.sin(x)))
    found = np.array(list(vars(frame.bounds.keywords["coefficients"]).values()))
    least = np.array([3 / 4, 5 / 4, 1 / 2, 1 / 4, 1 / 2 + 1 / 4, 1 / 2 + 1, 1 + 1, 1 + 4])
    assert frame.matrix == pytest.approx(2.0)
    np.testing.assert_allclose(found[[0, 1, 3]], least[[0, 1, 3]])
    assert (found[1:] >= least[1:] * (1 - 1e-12)).all() and (found <= 2.5 * least).all()


def test_a_constant_drift_and_units_cost_nothing():
    plain = frame_of(lambda t, x: 0.0, lambda t, x: 1.0, (0.0, 0.0)).bounds([0, 0], [1, 1], 1.0)
    scales = np.array([1e4, 1e-4])
    moved = frame_of(lambda t, x: 50 * scales, lambda t, x: scales, (3.0, 0.0))
    np.testing.assert_allclose(moved.bounds(np.full(2, 50), np.full(2, 51), 1.0), plain, rtol=1e-6)


def test_the_drift_is_bounded_over_the_whole_time():
    bounds = frame_of(lambda t, x: 2 * t, lambda t, x: 1.0).bounds(np.ones(1), np.ones(1), 1.0)
    steady = frame_of(lambda t, x: 1 + jnp.sin(x), lambda t, x: 1.0)
    assert bounds.log_lower == pytest.approx(steady.bounds(np.ones(1), np.ones(1), 1.0).log_lower)


def test_a_stratonovich_model_is_bounded_with_its_ito_drift():
    frame = frame_of(lambda t, x: 0.0, lambda t, x: 1 + jnp.sin(x) / 10, calculus="stratonovich")
    assert frame.bounds.keywords["coefficients"].drift >= 0.05


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (lambda t, x: -x, lambda t, x: 1.0, "bound on the drift .*bound=M"),
        (lambda t, x: jnp.sin(x * x), lambda t, x: 1.0, "first derivative of the drift"),
        (
            lambda t, x: jnp.where(x > 1, 1.0, 0.0),
            lambda t, x: 1.0,
            "first derivative of the drift",
        ),
        (lambda t, x: 0.0, lambda t, x: jnp.exp(x), "bound on a = sigma sigma'"),
        (lambda t, x: 0.0, lambda t, x: jnp.cos(x), "lower bound .*ellipticity="),
        (lambda t, x: 0.0, lambda t, x: 1 + t, "depends on t"),
        (lambda t, x: 0.0, lambda t, x: jnp.array([1.0, 0.0]), "coordinate 1 has no noise.*tes"),
        (lambda t, x: 0.0, lambda t, x: jnp.ones((2, 1)), "some direction has no noise"),
        (lambda t, x: jnp.log(x), lambda t, x: 1.0, "NaN or infinite at x0"),
    ],
)
def test_a_missing_bound_is_named(drift, diffusion, message):
    with pytest.raises(ValueError, match=message):
        frame_of(drift, diffusion, (0.0, 0.0))


def test_supplied_constants_fill_the_gaps():
    bump = lambda t, x: 0.1 * x / (1 + x * x)
    with pytest.raises(ValueError, match="bound=M"):
        frame_of(bump, lambda t, x: 1.0)
    assert frame_of(bump, lambda t, x: 1.0, bound=1.0).bounds(np.zeros(1), np.ones(1), 1.0)[1] > -4
    diffusion = lambda t, x: 2 + bump(t, x)
    with pytest.raises(ValueError, match="ellipticity="):
        frame_of(bump, diffusion, bound=4.3)
    frame = frame_of(bump, diffusion, bound=4.3, ellipticity=(1.9, 2.05))
    found = frame.bounds.keywords["coefficients"]
    assert (found.least_variance, found.greatest_variance) == pytest.approx((0.95**2, 1.025**2))


def test_supplied_constants_that_fail_at_the_start_are_refused():
    with pytest.raises(ValueError, match="one of them is 9"):
        frame_of(lambda t, x: 0.0, lambda t, x: 3.0, bound=3.0)
    with pytest.raises(ValueError, match="singular values"):
        frame_of(lambda t, x: 0.0, lambda t, x: 3.0, ellipticity=(8.0, 10.0))


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (lambda t, x: jnp.sin(50 * x), lambda t, x: 1.0, "first derivative of the drift is 50"),
        (lambda t, x: -x / 2, lambda t, x: 1.0, "entry of the drift is 1.5"),
        (lambda t, x: 3 * t, lambda t, x: 1.0, "the drift is 3 in size at t = 1"),
        (lambda t, x: 0.0, lambda t, x: 0.5 + jnp.sin(5 * x) / 100, "third derivative of a = "),
    ],
)
def test_a_bound_that_holds_only_for_the_values_at_the_start_is_refused(drift, diffusion, message):
    with pytest.raises(ValueError, match=message):
        frame_of(drift, diffusion, bound=1.0)


def test_a_bound_that_is_attained_is_accepted_and_says_nothing_of_time():
    frame_of(lambda t, x: jnp.sin(x[::-1] + 9 * t), lambda t, x: 1.0, (0.0, 0.0), bound=1.0)


def test_coefficient_bounds_hold_in_skewed_coordinates():
    drift = lambda x: jnp.array([jnp.sin(x[0] + x[1] / 5) + 0.3, jnp.cos(2 * x[0]) / 4])
    diffusion = lambda x: jnp.array(
        [[0.5 + jnp.sin(x[1] / 3) / 100, 0.0], [2.0, 3 + jnp.sin(3 * x[0]) / 20]]
    )
    frame = frame_of(lambda t, x: drift(x), lambda t, x: diffusion(x), (0.0, 0.0))
    inverse, slope = np.linalg.inv(frame.matrix), jax.jacfwd
    mu = lambda y: inverse @ drift(frame.matrix @ y)
    sigma = lambda y: inverse @ diffusion(frame.matrix @ y)
    a = lambda y: sigma(y) @ sigma(y).T
    divergence = lambda y: jnp.einsum("ijj->i", slope(a)(y))
    b = lambda y: divergence(y) - mu(y)
    c = lambda y: jnp.trace(slope(divergence)(y)) / 2 - jnp.trace(slope(mu)(y))

    def sizes(y, direction):
        values = jnp.linalg.eigvalsh(a(y))
        parts = mu(y), b(y), c(y), slope(b)(y) @ direction, slope(c)(y)
        change = jnp.abs(jnp.linalg.eigvalsh(slope(a)(y) @ direction)).max()
        return jnp.array([-values[0], values[1], change, *(jnp.linalg.norm(p) for p in parts)])

    points, directions = np.random.default_rng(0).normal(size=(2, 5000, 2))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    truth = np.max(jax.jit(jax.vmap(sizes))(50 * points, directions), axis=0)
    found = np.array(list(vars(frame.bounds.keywords["coefficients"]).values()))
    assert found[0] <= -truth[0] and (truth[1:] <= found[1:]).all()
    assert (found[1:] < 5 * truth[1:]).all()


def test_a_stratonovich_correction_ignores_a_custom_rule(x64):
    flat = jax.custom_jvp(lambda x: jnp.sin(x))
    flat.defjvp(lambda primals, tangents: (jnp.sin(primals[0]), 0 * tangents[0]))
    sde = SDE(lambda t, x, _: 0.0, lambda t, x, _: 2 + flat(x), calculus="stratonovich")
    assert equation(sde, 1).at_start(np.zeros(1))[0] == pytest.approx([1.0])
    (drift,) = enclose(_drift, np.zeros(2), np.zeros(2), normal_form(sde, ()))
    assert drift.lower == pytest.approx([1.0])
