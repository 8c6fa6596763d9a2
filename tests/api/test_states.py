"""States and diffusions in every shape that a user may give them."""

import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pandas
import pytest
from scipy.interpolate import CubicSpline

import jaxsde
from jaxsde import SDE
from jaxsde.arguments import as_state
from jaxsde.sde import SharedNoise, normal_form
from tests.api.common import BROWNIAN, KEY, REVERTING, assert_mean, unit


class Pair(NamedTuple):
    x: float
    v: float


A, B = np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([[5.0, 6.0], [7.0, 8.0]])
TWO, ZERO = np.array([2.0, 3.0]), np.zeros((2, 2))
VECTORS, NAMED = (np.zeros(2), np.zeros(2)), {"v": 0.0, "S": 0.0}
PULLED = SDE(lambda t, x, args: jax.tree.map(jnp.negative, x), unit)


def noise_of(x0, make):
    """What the methods are told. The diffusion runs under a trace, as it does for them."""
    sde = SDE(lambda t, x, args: x, lambda t, x, args: make())
    flat, layout = as_state(x0, sde)
    return jax.jit(normal_form(sde, layout).noise)(0.0, flat)


def tree_operator():
    return lineax.PyTreeLinearOperator((A, B), jax.eval_shape(lambda: VECTORS))


@pytest.mark.parametrize(
    ("x0", "make", "expected"),
    [
        (0.0, lambda: [[3.0, 4.0]], [[3, 4]]),
        ([0, 0], lambda: (2.0, 3.0), [2, 3]),
        (ZERO, lambda: 2.0, [2, 2, 2, 2]),
        (ZERO, lambda: A, [1, 2, 3, 4]),
        (ZERO, lambda: np.stack([A, B], axis=-1), [[1, 5], [2, 6], [3, 7], [4, 8]]),
        (VECTORS, lambda: 2.0, [2, 2, 2, 2]),
        (VECTORS, lambda: [0.0, TWO], [0, 0, 2, 3]),
        (VECTORS, lambda: (0.0, A), np.vstack([ZERO, A])),
        (VECTORS, lambda: (jnp.zeros((2, 2)), A), np.vstack([ZERO, A])),
        (VECTORS, lambda: (TWO, A), np.block([[np.diag(TWO), ZERO], [ZERO, A]])),
        (VECTORS, lambda: SharedNoise((A, B)), np.vstack([A, B])),
        (VECTORS, lambda: SharedNoise((0.0, B)), np.vstack([ZERO, B])),
        (NAMED, lambda: {"v": 2.0, "S": 3.0}, [3, 2]),
        (NAMED, lambda: SharedNoise({"v": A[0], "S": A[1]}), A[::-1]),
        (NAMED, lambda: {"v": TWO[:1], "S": 3.0}, [[3, 0], [0, 2]]),
        (Pair(0, 0), lambda: A, A),
        ([0, 0], lambda: lineax.DiagonalLinearOperator(TWO), TWO),
        ([0, 0], lambda: lineax.DiagonalLinearOperator((2.0, 3.0)), TWO),
        ([0, 0], lambda: 2.0 * lineax.MatrixLinearOperator(jnp.asarray(A)), 2 * A),
        (0.0, lambda: lineax.DiagonalLinearOperator(jnp.array(2.0)), [2]),
        (ZERO, lambda: lineax.DiagonalLinearOperator(A), [1, 2, 3, 4]),
        (VECTORS, lambda: lineax.DiagonalLinearOperator((A[0], A[1])), [1, 2, 3, 4]),
        (VECTORS, tree_operator, np.vstack([A, B])),
    ],
)
def test_each_form_of_diffusion_has_its_meaning(x64, x0, make, expected):
    np.testing.assert_array_equal(noise_of(x0, make), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("x0", "make", "words"),
    [
        (VECTORS, lambda: (A, B), "could mean .*SharedNoise"),
        (NAMED, lambda: {"v": A[0], "S": A[1]}, "could mean"),
        (NAMED, lambda: {"v": TWO[:1], "S": TWO[1:]}, "could mean"),  # as a column, one noise
        (NAMED, lambda: A, "built like the state"),  # its rows' order would be a guess
        (NAMED, lambda: {"S": 1.0}, "built like the state"),
        (VECTORS, lambda: (1.0, np.ones(3)), r"shape \(3,\) for x\[1\]"),
        (VECTORS, lambda: SharedNoise((A, np.ones((2, 3)))), "same length"),
        (ZERO, lambda: TWO, "broadcast_to"),  # by rows, or by columns?
        (ZERO, lambda: np.eye(4), r"\(2, 2, noises\)"),
        ([0, 0, 0], lambda: lineax.DiagonalLinearOperator(TWO), "Lineax operator whose output"),
    ],
)
def test_a_diffusion_that_is_wrong_or_could_mean_two_things_is_refused(x64, x0, make, words):
    with pytest.raises(ValueError, match=words):
        noise_of(x0, make)


def test_a_large_diagonal_noise_never_becomes_a_matrix(x64):
    logs = lambda t, x, args: jnp.log(x), lambda t, y, args: jnp.exp(y)
    operator = SDE(PULLED.drift, lambda t, x, args: lineax.DiagonalLinearOperator(x))
    for sde in (PULLED, operator, jaxsde.transform(operator, *logs)):
        form = normal_form(sde, (30, 10))
        for function in (form.noise, form.stated_drift):
            jaxpr = jax.make_jaxpr(function)(0.0, np.zeros(300))
            assert "300,300" not in str(jaxpr) and jaxpr.out_avals[0].shape == (300,)


@pytest.mark.parametrize(
    ("x0", "rebuild"),
    [
        ({"b": 0.0, "a": [1.0]}, lambda x: {"a": x[..., :1], "b": x[..., 1]}),
        ((np.ones(1), np.zeros((1, 1))), lambda x: (x[..., :1], x[..., 1:, None])),
        ([[1.0], [0.0]], lambda x: x[..., None]),
        (Pair(1.0, 0.0), lambda x: Pair(x[..., 0], x[..., 1])),
        ((1.0, 0.0), lambda x: x),
        ((np.array([1, 0]), np.zeros(0), None), lambda x: (x, x[..., :0], None)),
    ],
)
def test_draws_are_the_flat_ones_in_the_structure_of_the_start(x0, rebuild):
    for ts, count in (([0.5, 1.0], 3), (1.0, None)):
        shaped, flat = (
            jaxsde.sample(KEY, PULLED, start, ts, num_samples=count).values
            for start in (x0, [1.0, 0.0])
        )
        chex.assert_trees_all_equal_shapes(shaped, rebuild(flat))
        chex.assert_trees_all_close(shaped, rebuild(flat), rtol=1e-5)


def test_exits_and_tubes_keep_the_structure_of_the_start():
    x0, inside = {"b": 0.0, "a": [1.0]}, lambda t, x, args: {"edge": 1.1 - x["a"]}
    exits = jaxsde.first_exit(KEY, PULLED, x0, 1.0, inside, num_samples=8)
    assert exits.exited.any() and exits.values["b"].shape == (8,)
    np.testing.assert_allclose(exits.values["a"][exits.exited, 0], 1.1)
    tube = jaxsde.tube(KEY, PULLED, x0, 1.0, 0.5)
    assert (tube.values["a"][0].tolist(), tube.values["b"][0]) == ([1.0], 0.0)
    chex.assert_trees_all_close(jax.tree.map(lambda x: x[-1], tube.values), tube.end)
    highest = jax.tree.map(lambda x: x.max(axis=0), tube.values)
    chex.assert_trees_all_close(highest, tube.maximum.lower, rtol=1e-5)


def test_a_dict_with_shared_noise_has_its_correlation_under_jit():
    loadings = lambda t, x, args: SharedNoise({"b": jnp.array([0.6, 0.8]), "a": jnp.array([2, 0])})
    sde = SDE(lambda t, x, args: {"b": 1.0, "a": 0.0}, loadings)
    draw = jax.jit(lambda a: jaxsde.sample(KEY, sde, {"a": a, "b": 0}, 1.0, num_samples=4000))
    values = draw(0.0).values
    assert_mean(values["a"] * values["b"], 1.2, not_this=0.0)
    assert_mean(values["b"], 1.0, not_this=0.0)


@pytest.mark.parametrize(
    ("drift", "is_vector"),
    [
        (lambda t, x, args: -x, True),
        (lambda t, x, args: jnp.array([x[1], -x[0]]), True),
        (lambda t, x, args: jnp.array([x.v, -x.x]), False),
        (lambda t, x, args: Pair(x[1], -x[0]), False),
    ],
)
def test_a_named_tuple_is_a_vector_to_a_model_that_treats_it_as_one(x64, drift, is_vector):
    assert as_state(Pair(1, 0), SDE(drift, unit))[1].is_array == is_vector


def test_coordinates_have_the_users_names(x64):
    form = normal_form(BROWNIAN, as_state({"q": np.zeros((2, 3)), "p": 0.0}, BROWNIAN)[1])
    assert [form.coordinate(i) for i in (0, 6)] == ["x['p']", "x['q'][1, 2]"]


def test_a_failure_shows_the_state_as_the_user_built_it():
    method = jaxsde.Walk(max_steps=1)
    with pytest.raises(jaxsde.SamplingError, match=r"x\['a'\] = .*, x\['b'\] = "):
        jaxsde.tube(KEY, PULLED, {"b": 0.0, "a": [1.0]}, 1.0, 0.5, method=method)


def rotation(t, x, args):
    return jnp.array([x[1], -x[0]])


def in_two_precisions(t, x, args):
    closed_over = lineax.MatrixLinearOperator(np.eye(2, dtype=np.float32))
    return lineax.DiagonalLinearOperator(x) @ closed_over


@pytest.mark.parametrize(
    ("sde", "x0", "error", "words"),
    [
        (REVERTING, 1 + 2j, TypeError, "real and imaginary"),
        (REVERTING, {"z": jnp.array([1j])}, TypeError, "real and imaginary"),
        (SDE(lambda t, x, args: 1j * x, unit), 1.0, TypeError, "real and imaginary"),
        (REVERTING, np.ma.array([1.0, 2.0], mask=[0, 1]), ValueError, "must be finite"),
        (SDE(lambda t, x, a: x["S"], unit), pandas.Series(NAMED), TypeError, "x0 holds a pandas"),
        (REVERTING, dataclasses.make_dataclass("Point", "x")(0.0), TypeError, "register_dataclass"),
        (jaxsde.models.lorenz96(), np.ones((2, 5)), ValueError, "batch of starts"),
        (SDE(unit, lambda t, x, a: CubicSpline(TWO, TWO)(x)), 0.0, TypeError, "jaxsde.spline"),
        (REVERTING, {}, ValueError, "x0 is empty"),
        (SDE(lambda t, x, args: {"S": 1.0}, unit), NAMED, ValueError, "arranged as the state"),
        (SDE(lambda t, x, args: TWO, unit), NAMED, ValueError, "arranged as the state"),
        (SDE(rotation, unit), np.zeros((5, 2)), ValueError, "batch of starts, use jax.vmap"),
        (SDE(lambda t, x, args: A @ x, unit), np.zeros((5, 2)), ValueError, "jax.vmap"),
        (SDE(lambda t, x, p: p["k"] * x, unit, pandas.Series({"k": 1.0})), 0, TypeError, "to_dict"),
        (SDE(lambda t, x, a: {"S": -x["S"]}, unit), [{"S": 1}] * 3, ValueError, "vmap.*jnp.stack"),
        (SDE(REVERTING.drift, unit, 1j), 1.0, TypeError, "real and imaginary"),
        (SDE(REVERTING.drift, in_two_precisions, 1.0), TWO, ValueError, "stay float32"),
        (SDE(lambda t, x, p: p.k * x, unit, pandas.Series({"k": 1.0})), 0, TypeError, "to_dict"),
    ],
)
def test_a_slip_is_told_its_mend(sde, x0, error, words):
    with pytest.raises(error, match=words):
        jaxsde.sample(KEY, sde, x0, 1.0)


def test_a_complex_start_is_refused_under_jit_too():
    with pytest.raises(TypeError, match="real and imaginary"):
        jax.jit(lambda z: jaxsde.sample(KEY, REVERTING, z, 1.0))(1j)


def test_a_series_that_is_used_as_an_array_needs_no_mend():
    series = SDE(REVERTING.drift, unit, pandas.Series([1.0, 1.0]))
    draws = [jaxsde.sample(KEY, sde, [1, 0], 1.0).values for sde in (series, REVERTING)]
    np.testing.assert_allclose(*draws, rtol=1e-5)


def test_numbers_are_taken_from_a_frame_with_mixed_columns():
    row = pandas.DataFrame({"name": ["a"], "x": [1.0], "v": [2]}).iloc[0][["x", "v"]]
    assert row.dtype == object
    draws = [
        jaxsde.sample(KEY, SDE(REVERTING.drift, unit, numbers), numbers, numbers).values
        for numbers in (row, row.astype(float))
    ]
    np.testing.assert_array_equal(*draws)
    assert jaxsde.spline(row, row)(1.5) == 1.5


def test_lost_labels_are_named_whichever_function_reads_them():
    series, level = pandas.Series({"k": 1.0}), lambda t, x, p: p["k"] - x
    jump = jaxsde.Jump(level, lambda key, t, x, p: x)
    for call in (
        lambda: jaxsde.describe(SDE(level, unit, series), 0.0),
        lambda: jaxsde.first_exit(KEY, SDE(unit, unit, series), 0.0, 1.0, level),
        lambda: jaxsde.sample(KEY, SDE(unit, unit, series, events=[jump]), 0.0, 1.0),
    ):
        with pytest.raises(TypeError, match="to_dict"):
            call()


@pytest.mark.parametrize("table", [pandas.Series({1: 1.0, 2: 2.0}), pandas.DataFrame({1: [1, 2]})])
def test_labels_that_would_pass_for_positions_get_a_warning(table):
    with pytest.warns(UserWarning, match="integer labels"):
        as_state(0.0, SDE(lambda t, x, p: p[1], unit, table))
