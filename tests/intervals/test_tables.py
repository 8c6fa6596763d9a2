"""Lookups, interpolations and splines: values, enclosures and smoothness, in every layout."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from jaxsde.intervals import enclose
from jaxsde.intervals.box import Box
from jaxsde.runtime import program
from jaxsde.splines import spline
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.dependence import trace_vector_function
from jaxsde.symbolic.evaluation import in_numpy
from jaxsde.symbolic.fitting import fit
from jaxsde.symbolic.pieces import has_table_kinks

pytestmark = pytest.mark.usefixtures("as_a_user")


@pytest.fixture
def as_a_user(x64):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def table(*counts):
    random = np.random.default_rng(counts)
    knots = [np.sort(random.uniform(-1, 1, count)) for count in counts]
    return knots, random.normal(size=counts)


def boxes(size, count=400):
    """From points to wider than the table, inside and beyond it, with points in each."""
    random = np.random.default_rng(1)
    lower = random.uniform(-1.6, 1.4, (count, size))
    upper = lower + 10 ** random.uniform(-5, 0.5, lower.shape) * (random.random(lower.shape) < 0.9)
    shares = np.concatenate([[np.zeros(size), np.ones(size)], random.random((40, size))])
    return lower, upper, np.minimum(lower + shares[:, None] * (upper - lower), upper)


def natural(knots, values, x, order):
    """SciPy's spline along the first axis, continued along its tangents."""
    curve, edge = CubicSpline(knots, values, bc_type="natural"), np.clip(x, knots[0], knots[-1])
    beyond = (x - edge).reshape(x.shape + (1,) * (values.ndim - 1))
    if order == 0:
        return curve(edge) + beyond * curve(edge, 1)
    return curve(edge, order) * (order == 1 or beyond == 0)


def by_scipy(knots, values, points, orders):
    for axis, order, x in zip(knots, orders, np.moveaxis(points, -1, 0), strict=True):
        weights = natural(axis, np.eye(len(axis)), x, order)
        rule = "...i,...ij->...j" if axis is knots[0] and len(knots) > 1 else "...i,...i->..."
        values = np.einsum(rule, weights, values)
    return values


def assert_within(interval, values, slack=0.0):
    assert np.all(interval.lower <= values + slack)
    assert np.all(values - slack <= interval.upper)


@pytest.mark.parametrize("counts", [(2,), (3,), (4,), (37,), (2, 3), (9, 18)])
@pytest.mark.parametrize("in_args", [False, True])
def test_a_spline_and_three_derivatives_are_enclosed_on_any_box(counts, in_args):
    knots, values = table(*counts)
    lower, upper, points = boxes(len(counts))
    given = (tuple(knots), values)
    function = lambda x, *table: spline(*table or given)(*x)
    order = 4 - len(counts)
    at = lambda *sides: enclose(function, *sides, *given * in_args, order=order)
    for rank, (wide, narrow) in enumerate(zip(at(lower, upper), at(lower, lower), strict=True)):
        for axes in np.ndindex((len(counts),) * rank):
            expected = by_scipy(knots, values, points, [axes.count(i) for i in range(len(counts))])
            entry = lambda bounds, axes=axes: type(bounds)(*(end[:, *axes] for end in bounds))
            scale = np.abs(expected).max() + 1
            assert np.isfinite(entry(wide)).all()
            assert_within(entry(wide), expected, 1e-13 * scale)
            np.testing.assert_allclose(entry(narrow), [expected[0]] * 2, atol=1e-7 * scale)


def test_a_splines_bounds_are_local_however_many_knots_a_box_holds():
    knots = np.linspace(-8, 8, 1000)
    bounds = enclose(lambda x: spline(knots, np.exp(knots))(x[0]), [-0.1], [0.1], order=2)
    assert all(
        0.5 < x.lower.item() < np.exp(-0.1) < np.exp(0.1) < x.upper.item() < 2 for x in bounds
    )


def test_bounds_hold_the_exact_value_of_a_piece():
    (knots,), heights = table(37)
    points = np.random.default_rng(2).uniform(knots[0], knots[-1], 200)
    (bounds,) = enclose(lambda x: spline(knots, heights)(x[0]), points[:, None], points[:, None])
    pieces, cells = fit(np, 3, heights, knots), np.searchsorted(knots, points, side="right")
    for x, cell, lower, upper in zip(points, cells, *bounds, strict=True):
        u = Fraction(x) - Fraction(knots[cell - 1])
        assert lower < sum(Fraction(c) * u**p for p, c in enumerate(pieces[cell])) < upper


def test_each_derivative_is_smooth_across_a_knot_only_as_far_as_it_is():
    """Smooth means continuous, and twice differentiable in the masked variables."""
    for function, expected in [
        (spline(KNOTS, HEIGHTS), [(True, True), (True, False), (True, False), (False, False)]),
        (lambda x: jnp.interp(x, KNOTS, HEIGHTS), [(True, False), (False, False)]),
    ]:
        _, (x,), value = trace_vector_function((), function, 1)
        box, tensors = Box([(x, -0.5, 0.5)]), Calculus().derivatives(value, [x], len(expected) - 1)
        found = [
            in_numpy([box.is_smooth(d.flat, mask) for mask in (0, x.mask)], {}) for d in tensors
        ]
        assert list(map(tuple, found)) == expected


def test_a_splines_fourth_derivative_has_no_bound_across_a_knot():
    function = lambda x: spline([0, 1, 2, 3], [0, 1, 0, 2])(x[0])
    fourth = enclose(function, [[0.1], [0.9]], [[0.9], [1.1]], order=4)[4]
    assert fourth.upper.ravel().tolist() == [pytest.approx(0), np.inf]


def diffrax():
    return pytest.importorskip("diffrax")


(KNOTS,), HEIGHTS = table(37)
GRID = table(11, 6)[1]
LOOKUPS = {
    "left": lambda x, k, h: h[jnp.searchsorted(k, x[0])],
    "right": lambda x, k, h: h[jnp.searchsorted(k, x, side="right") - 1],
    "mapped": lambda x, k, h: jax.vmap(lambda y: h[jnp.searchsorted(k, y)])(x),
    "unsorted": lambda x, k, h: jnp.searchsorted(h, x[0]),
    "digitize": lambda x, k, h: h[jnp.digitize(x[0], k[::-1])],
    "compare all": lambda x, k, h: h[jnp.searchsorted(k, x[0], method="compare_all")],
    "grid": lambda x, k, h: (2 * h)[(x[0] / 0.03).astype(int)],
    "two axes": lambda x, k, h: (h[0] * GRID)[(9 * x[0]).astype(int), (5 * x[1]).astype(int)],
    "rows": lambda x, k, h: jnp.outer(h, np.array([1, 0, -2]))[(30 * x[0]).astype(int)],
    "fill": lambda x, k, h: h.at[(40 * x).astype(int)].get(mode="fill", fill_value=7.0),
    "flags": lambda x, k, h: jnp.where((h > 0)[(30 * x[0]).astype(int)], x[1], 2.0),
    "interp": lambda x, k, h: jnp.interp(x, k, h),
    "columns": lambda x, k, h: jax.vmap(jnp.interp, (None, None, 1))(x, k[:11], h[0] * GRID),
    "rows each": lambda x, k, h: jax.vmap(jnp.interp)(x, jnp.stack([k, 2 * k]), jnp.stack([h, k])),
    "diffrax linear": lambda x, k, h: diffrax().LinearInterpolation(k, h).evaluate(x[0]),
    "diffrax cubic": lambda x, k, h: (
        diffrax()
        .CubicInterpolation(k, diffrax().backward_hermite_coefficients(k, h))
        .evaluate(x[0])
    ),
    "periodic": lambda x, k, h: jnp.interp(x[0], k, h, period=2.5),
    "remainder": lambda x, k, h: jnp.floor(9 * x[0]) % 7 + jnp.fmod(jnp.floor(9 * x[0]), -2.5),
}


@pytest.mark.parametrize("name", LOOKUPS)
def test_lookups_have_jaxs_values_within_their_enclosures(name):
    lower, upper, points = boxes(2)
    function = lambda x, k, h: jnp.ravel(LOOKUPS[name](x, jnp.asarray(k), jnp.asarray(h)))
    mapped = jax.vmap(jax.vmap(lambda x: function(x, KNOTS, HEIGHTS)))
    expected = np.asarray(jax.jit(mapped)(points))
    for form, *given in [(function, KNOTS, HEIGHTS), (lambda x: function(x, KNOTS, HEIGHTS),)]:
        assert_within(enclose(form, lower, upper, *given)[0], expected, 1e-13)
        pinned = enclose(form, lower, lower, *given)[0]
        np.testing.assert_allclose(pinned, [expected[0]] * 2, atol=1e-9)


def test_a_lookup_jumps_and_an_interpolation_bends_just_where_a_box_holds_a_knot():
    lower, upper, _ = boxes(1)
    holds_knot = np.searchsorted(KNOTS[:-1], lower[:, 0]) < np.searchsorted(KNOTS[:-1], upper[:, 0])
    step = enclose(LOOKUPS["left"], lower, upper, KNOTS, HEIGHTS, order=1)
    np.testing.assert_array_equal(np.isinf(step[1].upper[:, 0]), holds_knot)
    holds_knot = np.searchsorted(KNOTS, lower[:, 0]) < np.searchsorted(KNOTS, upper[:, 0])
    _, slope, bend = enclose(LOOKUPS["interp"], lower, upper, KNOTS, HEIGHTS, order=2)
    assert np.isfinite(slope).all()
    assert np.isfinite(enclose(LOOKUPS["columns"], lower, upper, KNOTS, HEIGHTS, order=1)[1]).all()
    np.testing.assert_array_equal(np.isinf(bend.upper.ravel()), holds_knot)


def everything(x, knots, heights):
    surface = spline((knots[:5], knots[:6]), heights[:30].reshape(5, 6))
    start = spline(knots, heights)(knots[3])  # a table made from another
    return jnp.stack([
        LOOKUPS["left"](x, knots, start * heights),
        jnp.interp(x[0], knots, heights),
        spline(knots, heights)(x[1]) + surface(*x),
    ])  # fmt: skip


def layout(count):
    (knots,), heights = table(count)
    tracer, inputs, outputs = trace_vector_function((knots, heights), everything, 2)
    return program.Program(tracer.parameters, inputs, outputs), tracer.numbers((knots, heights))


@pytest.mark.parametrize("most_compiled", [pytest.param(10**6, marks=pytest.mark.slow), 0])
def test_compiled_and_interpreted_tables_match_jax(monkeypatch, most_compiled):
    monkeypatch.setattr(program, "MOST_COMPILED", most_compiled)
    made, numbers = layout(37)
    rows = np.append(boxes(2, 30)[0], [KNOTS[[0, -1]], KNOTS[4:6], [np.nan] * 2], axis=0).T
    expected = made.in_numpy(made.constants(numbers), rows)
    actual = jax.jit(lambda numbers: jnp.stack(made(made.constants(numbers), rows, 1.0)))(numbers)
    np.testing.assert_allclose(actual, expected, rtol=1e-9)
    theirs = jax.jit(jax.vmap(everything, (1, None, None), 1))(rows[:, :-1], KNOTS, HEIGHTS)
    np.testing.assert_allclose(expected[:, :-1], theirs, rtol=1e-9)
    assert np.isnan(expected[:, -1]).all()


def test_a_program_does_not_grow_with_its_tables():
    assert layout(40)[0].size == layout(1000)[0].size


def test_only_a_rough_table_of_the_state_is_reported():
    def kinks(function):
        _, inputs, outputs = trace_vector_function((KNOTS, HEIGHTS), function, 2)
        return [has_table_kinks(outputs.flat, x.mask) for x in inputs]

    assert kinks(LOOKUPS["left"]) == kinks(everything) == [True, False]
    assert kinks(lambda x, k, h: jnp.interp(x[1], k, h)) == [False, True]
