"""`tes` and `refine`, as a user sees them."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, SamplingError
from jaxsde.tes import tes
from tests.tes.support import HEISENBERG, TWISTED, geometric, linear, rotation

KEY = jax.random.key(0)
X0 = [1.0, 0.0]


@pytest.mark.parametrize("pieces", [1, 16])
def test_geometric_brownian_motion_matches_its_closed_form(pieces):
    for index in range(3):
        path = tes(
            KEY,
            geometric(0.1, 0.3),
            100.0,
            3.0,
            2.0,
            t0=1.0,
            endpoint=True,
            index=index,
            pieces=pieces,
        )
        exact = 100 * np.exp((0.1 - 0.3**2 / 2) * 2 + 0.3 * float(path.brownian_end))
        # With one noise there is no area, so the scheme is of order one: a wrong sign shows.
        assert abs(float(path.end) - exact) < 30 * 2.0**-path.level < path.end_error <= 2.0


def test_the_whole_path_is_within_its_error_of_the_closed_form():
    sde = SDE(lambda t, x, args: 0.0, lambda t, x, args: jnp.array([[1.0], [0.3 * x[1]]]))
    path = tes(KEY, sde, [0.0, 1.0], 1.0, 0.5)
    fine = path.refine(0.15)
    brownian, times = np.asarray(fine.values[:, 0]), np.asarray(fine.times)
    exact = np.column_stack([brownian, np.exp(0.3 * brownian - 0.045 * times)])
    steps = np.asarray(path.values)[np.arange(len(times)) >> (fine.level - path.level)]
    assert 0.03 < np.linalg.norm(exact - steps, axis=1).max() / path.error < 1
    assert brownian[-1] == pytest.approx(float(path.brownian_end[0]), abs=1e-6)


def test_time_dependent_stratonovich_noise():
    # X = t W solves dX = W dt + t dW, and exp(X) then solves the Stratonovich equation.
    def drift(t, x, args):
        return jnp.array([0.0, x[0] * x[1]])

    def diffusion(t, x, args):
        return jnp.array([[0.3, 0], [0.3 * t * x[1], 0]])  # with the clock, HEISENBERG's shape

    sde = SDE(drift, diffusion, calculus="stratonovich")
    path = tes(KEY, sde, [0.0, 1.0], 1.5, 0.05, t0=0.5, endpoint=True)
    brownian = 0.3 * float(path.brownian_end[0])
    distance = np.linalg.norm(np.asarray(path.end) - [brownian, np.exp(1.5 * brownian)])
    assert distance < 2 * 2.0**-path.level < path.end_error


def test_degenerate_noncommutative_noise():
    path = tes(KEY, HEISENBERG, np.zeros(3), 1.0, 0.3, endpoint=True)
    np.testing.assert_allclose(path.end[:2], path.brownian_end, atol=1e-6)
    assert path.values is None and path.end_error <= 0.3


@pytest.mark.parametrize("sde", [rotation(1.0), TWISTED])
def test_the_path_does_not_depend_on_what_was_asked_before(sde):
    direct = tes(KEY, sde, X0, 1.0, 0.2)
    coarse = tes(KEY, sde, X0, 1.0, 0.9, endpoint=True, max_level=12)
    level, end = coarse.level, np.array(coarse.end)
    staged = coarse.refine(0.4, endpoint=False, max_level=20).refine(0.2)
    assert level < staged.level == direct.level
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(staged), jax.tree.leaves(direct))
    np.testing.assert_array_equal(coarse.brownian_end, direct.brownian_end)
    assert coarse.level == level and (coarse.end == end).all()
    assert staged.refine(10.0).level == staged.level


def test_shapes_and_precision():
    path = tes(KEY, rotation(1.0), X0, 3.0, 1.5, t0=2.0)
    assert path.values.shape == (2**path.level + 1, 2) and path.values.dtype == jnp.float32
    np.testing.assert_array_equal(path.values[jnp.array([0, -1])], [X0, path.end])
    np.testing.assert_array_equal(path.times[jnp.array([0, -1])], [2, 3])
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        wide = tes(KEY, rotation(1.0), X0, 3.0, 1.5, t0=2.0)
    assert wide.values.dtype == np.float64 and float(wide.error) < float(path.error)
    scalar = tes(KEY, geometric(0.1, 0.3), 1.0, 1.0, 0.5)
    assert scalar.values.ndim == 1 and scalar.end.shape == scalar.brownian_end.shape == ()


def test_the_error_covers_rounding_to_float32():
    x0 = np.array([1e6 + 0.03, 0.0])
    path = tes(KEY, linear(noise=np.zeros((2, 2))), x0, 1.0, 1.0)
    assert 0.01 < np.linalg.norm(np.asarray(path.end, float) - x0) <= path.end_error


def test_an_empty_horizon():
    path = tes(KEY, TWISTED, X0, 2.0, 1e-5, t0=2.0)
    np.testing.assert_array_equal(path.end, X0)


def test_results_are_immutable_pytrees():
    path = tes(KEY, rotation(1.0), X0, 1.0, 1.5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        path.level = 3
    assert jax.device_get(path).refine(1.0).error <= 1.0


def test_an_unreachable_tolerance_reports_the_best_bound():
    with pytest.raises(SamplingError, match="max_level=10.*at level 10.*endpoint=True") as caught:
        tes(KEY, rotation(1.0), X0, 1.0, 1e-6, max_level=10)
    best = float(re.search(r"best bound was ([\d.]+),", str(caught.value))[1])
    assert tes(KEY, rotation(1.0), X0, 1.0, 1.01 * best, max_level=10).level == 10


def test_a_stable_oscillator_is_certified_over_many_periods():
    sde = linear([[0, 1], [-4, -0.5]], noise=np.diag([0, 2**0.5]))
    assert tes(KEY, sde, X0, 20.0, 0.1, endpoint=True).end_error <= 0.1


@pytest.mark.parametrize(
    ("sde", "x0", "cause"),
    [
        (
            SDE(lambda t, x, a: -jnp.sign(x), lambda t, x, a: 1.0),
            0.0,
            "the drift's slope.*Lipschitz.*in time",
        ),
        (SDE(lambda t, x, a: -50 * x**3, lambda t, x, a: 1.0), 0.0, r"the path\. .*steeper"),
        (SDE(lambda t, x, a: 50 * (1 + x**2), lambda t, x, a: 1.0), 0.0, "overflowed"),
        (linear([[30, 0], [0, 0]]), X0, r"a factor of e\^30 "),
        (
            SDE(lambda t, x, a: 0.0, lambda t, x, a: 1 + abs(x)),
            0.0,
            "second derivative of the diff",
        ),
    ],
    ids=["jump", "steep", "blow-up", "growth", "kink"],
)
def test_a_model_without_a_bound_says_why(sde, x0, cause):
    with pytest.raises(SamplingError, match=f"No level gave a bound.*{cause}"):
        tes(KEY, sde, x0, 1.0, 0.5, max_level=10)


def test_restarts_extend_the_reach():
    sde = SDE(lambda t, x, args: -x, TWISTED.diffusion)
    with pytest.raises(SamplingError, match="raise pieces"):
        tes(KEY, sde, X0, 6.0, 1.0, endpoint=True, pieces=1, max_level=14)
    assert tes(KEY, sde, X0, 6.0, 1.0, endpoint=True, max_level=14).end_error < 1


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"tolerance": 0.0}, ValueError, "tolerance must be positive"),
        ({"tolerance": np.nan}, ValueError, "tolerance must be finite"),
        ({"t1": np.inf}, ValueError, "t1 must be"),
        ({"x0": [np.inf, 0.0]}, ValueError, "x0 must be finite"),
        ({"key": 0}, TypeError, "key must be"),
        ({"sde": None}, TypeError, "sde must be"),
        ({"pieces": 3}, ValueError, "power of two"),
        ({"max_level": 40}, ValueError, "max_level must lie"),
        ({"index": -1}, ValueError, "index must lie"),
        ({"sde": linear(shift=(np.inf, 0))}, ValueError, "NaN or infinite at x0"),
    ],
)
def test_bad_arguments(changes, error, message):
    arguments = {"key": KEY, "sde": rotation(1.0), "x0": X0, "t1": 1.0, "tolerance": 1.0}
    with pytest.raises(error, match=message):
        tes(**(arguments | changes))


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="cannot run inside jit"):
        jax.jit(lambda: tes(KEY, rotation(1.0), X0, 1.0, 1.0).end)()
    with pytest.raises(TypeError, match="cannot run inside jit"):
        jax.vmap(lambda key: tes(key, rotation(1.0), X0, 1.0, 1.0).end)(jax.random.split(KEY))
