"""Which models are proved to be made of square-root factors, and with which coefficients."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, models
from jaxsde.walk.steps import Here
from tests.walk.lanes import Bench
from tests.walk.root.leaps import Leaper

ARGS = {"r": 0.05, "kappa": 2.0, "theta": 0.09, "xi": 0.8, "rho": -0.6}
ROOTS = {
    "sqrt": jnp.sqrt,
    "power": lambda v: v**0.5,
    "maximum": lambda v: jnp.sqrt(jnp.maximum(v, 0)),
    "clip": lambda v: jnp.sqrt(jnp.clip(v, 0)),
    "abs": lambda v: jnp.sqrt(jnp.abs(v)),
    "where": lambda v: jnp.where(v > 0, jnp.sqrt(v), 0.0),
    "signed": lambda v: jnp.sign(v) * jnp.sqrt(jnp.abs(v)),
    "safe": lambda v: jnp.where(v > 0, jnp.sqrt(jnp.where(v > 0, v, 1.0)), 0.0),
}


def heston(root=jnp.sqrt, log=False, cholesky=False, flip=False, closed=False, **changes):
    order = np.array([1, 0] if flip else [0, 1])

    def drift(t, x, a):
        (s, v), a = x[order], a or ARGS | changes
        growth = a["r"] - v / 2 if log else a["r"] * s
        return jnp.array([growth, a["kappa"] * (a["theta"] - v)])[order]

    def noise(t, x, a):
        (s, v), a = x[order], a or ARGS | changes
        s, xi, rho = 1.0 if log else s, a["xi"], a["rho"]
        if cholesky:
            covariance = v * jnp.array([[s * s, rho * xi * s], [rho * xi * s, xi * xi]])
            return jnp.linalg.cholesky(covariance[order][:, order])
        return root(v) * jnp.array([[s, 0], [xi * rho, xi * jnp.sqrt(1 - rho**2)]])[order]

    return SDE(drift, noise, None if closed else ARGS | changes), np.array([1.5, 0.04])[order]


WAYS = [{"root": root} for root in ROOTS.values()] + [
    {"log": log, "cholesky": cholesky, "flip": flip, "closed": log == flip}
    for log in (False, True)
    for cholesky in (False, True)
    for flip in (False, True)
]


@pytest.mark.parametrize("way", WAYS)
def test_heston_is_recognised_however_it_is_written(way):
    leaper = Leaper(*heston(**way))
    (factor,), (other,) = leaper.leap.roots.factors, leaper.leap.roots.others
    assert factor.axis == (0 if way.get("flip") else 1)
    found = [*factor[1:], other.drift.constant, *other.drift.slopes, *other.couplings]
    found += [other.variance.constant, *other.variance.slopes]
    np.testing.assert_allclose(leaper.value(found), [0.18, 2, 0.64, 0.05, -0.5, -0.48, 0, 1], 1e-6)
    assert leaper.duration() == 1


def one(drift, noise=lambda t, v: jnp.sqrt(v), **options):
    return SDE(lambda t, v, _: drift(t, v), lambda t, v, _: noise(t, v), **options), [0.5]


def two(drift, noise, args=None):
    return (
        SDE(lambda t, x, a: jnp.array(drift(*x, a)), lambda t, x, a: jnp.array(noise(*x, a)), args),
        [0.5, 0.5],
    )


def beside_a_factor(drift, first, second):
    return two(
        lambda x, v, _: [drift(x, v), 1 - v],
        lambda x, v, _: [[first(x, v), second(x, v)], [0, jnp.sqrt(v)]],
    )


def pair(pull, loading):
    return two(
        lambda v, w, a: a[0] @ (1 - jnp.array([v, w])),
        lambda v, w, a: jnp.sqrt(jnp.array([[v], [w]])) * a[1],
        (np.array(pull), np.array(loading)),
    )


nothing, root = lambda x, v: 0.0, lambda x, v: jnp.sqrt(v)
OUTSIDE = {
    "a curved drift": one(lambda t, v: 1 - v * v),
    "a root in the drift": one(lambda t, v: 1 - jnp.sqrt(v)),
    "a drift that steps in the state": one(lambda t, v: jnp.where(v > 1, 1.0, 2.0) - v),
    "a noise that steps": one(lambda t, v: 1 - v, lambda t, v: jnp.sqrt(v) * (1 + jnp.floor(v))),
    "a capped drift": one(lambda t, v: 1 - jnp.minimum(v, 5)),
    "a drift that stops at zero": one(lambda t, v: jnp.where(v > 0, 0.1 - v, 0.0)),
    "a sign in the drift": one(lambda t, v: 0.1 * jnp.sign(v) - v),
    "a drift through zero": one(lambda t, v: -0.1 - v),
    "a floor on the variance": one(lambda t, v: 1 - v, lambda t, v: jnp.maximum(v, 1e-8) ** 0.5),
    "a drift through another zero": one(lambda t, v: -1 - v, lambda t, v: jnp.sqrt(v + 0.25)),
    "a zero too far to count from": one(lambda t, v: -v, lambda t, v: jnp.sqrt(1 + 1e-9 * v)),
    "another power": one(lambda t, v: 1 - v, lambda t, v: v**0.6),
    "a level that moves": one(lambda t, v: 1 + t - v),
    "a level that jumps at a branch cut": one(lambda t, v: 4 + jnp.arctan2(0.0, t - 0.5) - v),
    "a level that saws": one(lambda t, v: 1 + t % 0.3 - v),
    "two zeros": one(lambda t, v: 0.5 - v, lambda t, v: jnp.sqrt(v * (1 - v))),
    "a price that reverts": beside_a_factor(lambda x, v: -x, root, nothing),
    "a constant covariance with the root": beside_a_factor(nothing, root, lambda x, v: 1.0),
    "local volatility": beside_a_factor(nothing, lambda x, v: jnp.sqrt(v) * jnp.cosh(x), nothing),
    "a variance that ends": beside_a_factor(nothing, lambda x, v: jnp.sqrt(1 - v), nothing),
    "a drift that ends": beside_a_factor(lambda x, v: jnp.sqrt(1 - v) ** 2, root, nothing),
    "factors that pull on each other": pair([[1, 0.1], [0, 1]], np.eye(2)),
    "correlated factors": pair(np.eye(2), [[1, 0], [0.6, 0.8]]),
    "no noise": heston(xi=0.0),
    "a negative level": heston(theta=-0.01),
    "no correlation at all": heston(rho=1.5),
}
INSIDE = {
    "full truncation": one(lambda t, v: 1 - jnp.maximum(v, 0)),
    "no inflow": one(lambda t, v: -v, lambda t, v: 0.3 * jnp.sqrt(v)),
    "no drift": one(lambda t, v: 0 * v, lambda t, v: jnp.sqrt(0.7 * v)),
    "another zero": one(lambda t, v: 1 - v, lambda t, v: jnp.sqrt(v + 0.25)),
    "a zero above the start": one(lambda t, v: -v, lambda t, v: jnp.sqrt(3 - 2 * v)),
    "growth": one(lambda t, v: 1 + v),
    "Stratonovich's calculus": one(lambda t, v: 1 - v, calculus="stratonovich"),
    "a level that steps in time": one(lambda t, v: jnp.where(t < 2, 1.0, 2.0) - v),
    "a variance with a constant": beside_a_factor(nothing, lambda x, v: jnp.sqrt(1 + v), root),
    "diagonal matrices in args": pair(np.eye(2), np.eye(2)),
    "the catalogue's Heston": (models.heston(xi=1.0), [100.0, 0.0]),
    "the catalogue's CIR": (models.cir(xi=1.0), [0.0]),
}


@pytest.mark.parametrize("name", OUTSIDE)
def test_a_model_outside_the_class_never_leaps(name):
    assert Leaper(*OUTSIDE[name]).duration(forced=True) == 0


@pytest.mark.parametrize("name", INSIDE)
def test_a_model_inside_the_class_leaps(name):
    assert Leaper(*INSIDE[name]).duration() == 1


@pytest.mark.parametrize(
    ("drift", "noise", "x0"),
    [
        (lambda t, v: 0.25, lambda t, v: jnp.sqrt(v), 1.0),  # kappa is a literal zero
        (lambda t, v: -0.25 - v, lambda t, v: jnp.sqrt(-v), 0.0),
        (lambda t, v: -v, lambda t, v: jnp.sqrt(v + 0.25), -0.25),
        (lambda t, v: -v, lambda t, v: jnp.sqrt(0.25 - v), 0.25),
        (lambda t, v: jnp.where(t < 1, 0, -0.1) - v, lambda t, v: jnp.sqrt(v + 0.25), 0.0),
    ],
)
def test_a_factor_may_start_on_any_zero_and_lie_on_either_side(drift, noise, x0):
    bench = Bench(one(drift, noise)[0], x0)
    leap = bench.course.leap
    assert leap.is_always_taken
    _, feller, _, spread, _ = bench.values(
        leap.given(Here(0.0, 1.0, bench.model.coordinates.start), 1.0)
    )
    assert feller == pytest.approx(0.5) and 0 < spread <= 2


def test_coefficients_that_step_in_time_are_read_now_and_handed_over():
    leaper = Leaper(*INSIDE["a level that steps in time"], time=3.0)
    assert leaper.value(leaper.leap.given(leaper.here, 1.0))[1] == pytest.approx(4)
    before, after = (
        leaper.value(leaper.model.at(t, leaper.here.position, list(leaper.leap.steady)))
        for t in (1.0, 3.0)
    )
    assert np.any(before != after)


def test_no_ball_is_needed_only_if_the_conditions_hold_at_all_times():
    def leap(later):
        sde, x0 = one(lambda t, v: jnp.where(t < 2, 1.0, later) - v)
        bench = Bench(sde, x0)
        assert (bench.course.ball is None) == bench.course.leap.is_always_taken
        return bench.course.leap

    assert leap(2.0).is_always_taken and not leap(-1.0).is_always_taken


def test_in_boxes_a_ball_is_preferred_far_from_zero_if_there_is_one():
    leaper = Leaper(*heston(), in_boxes=True)
    assert (leaper.duration(1.0), leaper.duration(1e-5)) == (1, 0)
    assert leaper.duration(1e-5, forced=True) == 1e-5
    assert Leaper(*heston(rho=-1.0), in_boxes=True).duration(1e-5) == 1e-5


def test_the_description_names_the_coordinates():
    assert Leaper(*heston()).leap.description == (
        "x[1] is a square-root factor; the drift and covariance of x[0] are affine in it"
    )
