"""The named models have the documented coefficients, and parameters that never recompile."""

import inspect

import jax
import numpy as np
import pytest

import jaxsde
from jaxsde import models
from jaxsde.cli.catalogue import CATALOGUE
from jaxsde.sde import normal_form
from tests.walk.lanes import Bench

pytestmark = pytest.mark.usefixtures("x64")

ANY_SIZE = ("ornstein_uhlenbeck", "cir", "cev", "double_well")
CORRELATION = np.array([[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]])
DOUBLING = {"jump_mean": np.log(2) - 0.5, "jump_std": 1}  # a jump doubles the mean


def covariance(sizes, correlation=0.0):
    matrix = np.where(np.eye(len(sizes), dtype=bool), 1, correlation)
    return np.outer(sizes, sizes) * matrix


# Each is: the model, its parameters, a state, and the drift and the noises' sizes and correlation.
CASES = [
    ("ornstein_uhlenbeck", {"rate": 2, "mean": 5, "sigma": 3}, 1, [8], [3], 0),
    ("ornstein_uhlenbeck", {"rate": [2, 3], "sigma": [3, 4]}, [1, 2], [-2, -6], [3, 4], 0),
    ("gbm", {}, [10, 20], [0.5, 1], [2, 8], 0.5),
    ("gbm", {"rate": 0.1, "vols": 0.3}, 10, [1], [3], 0),
    ("gbm", {"vols": [1, 2, 3], "correlation": -0.4}, [2, 2, 4], [0.1, 0.1, 0.2], [2, 4, 12], -0.4),
    (
        "gbm",
        {"rate": [1, 2, 3], "vols": [3, 2, 1], "correlation": CORRELATION},
        [1, 2, 5],
        [1, 4, 15],
        [3, 4, 5],
        CORRELATION,
    ),
    ("cir", {"kappa": 3, "theta": 2, "xi": 0.5}, 9, [-21], [1.5], 0),
    ("cev", {"rate": 0.5, "sigma": 3, "beta": 0.25}, 16, [8], [6], 0),
    ("heston", {}, [100, 0.04], [5, 0.1], [20, 0.06], -0.7),
    (
        "heston",
        {"rate": 0.1, "kappa": 3, "theta": 5, "xi": 7, "rho": 0.2},
        [10, 4],
        [1, 3],
        [20, 14],
        0.2,
    ),
    ("sabr", {"beta": 0.5, "nu": 3, "rho": -0.6}, [16, 2], [0, 0], [8, 6], -0.6),
    ("ring", {"rotation": 3, "sigma": 0.5}, [1, 2], [-10, -5], [0.5, 0.5], 0),
    ("double_well", {"height": 3, "sigma": 0.5}, 2, [-72], [0.5], 0),
    (
        "lotka_volterra",
        {"growth": 7, "predation": 2, "death": 3, "feeding": 5, "sigma": [0.1, 0.2]},
        [2, 3],
        [2, 21],
        [0.2, 0.6],
        0,
    ),
    ("lorenz96", {"forcing": 10, "sigma": 2}, [1, 2, 3, 4, 5], [-1, 6, 13, 15, -3], [2] * 5, 0),
    ("asian", {"rate": 0.5, "vol": 3}, [4, 7], [2, 4], [12, 0], 0),
    ("merton", {"rate": 3, "vol": 2, "intensity": 5} | DOUBLING, 10, [-20], [20], 0),
    ("bates", {"rate": 3, "intensity": 5} | DOUBLING, [100, 0.04], [-200, 0.1], [20, 0.06], -0.7),
    (
        "underdamped_langevin",
        {"friction": 3, "mass": 2, "temperature": 12, "stiffness": 10},
        [1, 4],
        [4, -17],
        [0, 6],
        0,
    ),
    (
        "underdamped_langevin",
        {"friction": [2, 0.5], "mass": [2, 0.5], "stiffness": 2},
        [[1, 2], [3, 4]],
        [3, 4, -7, -10],
        [0, 0, 2**0.5, 2**0.5],
        0,
    ),
    (
        "fitzhugh_nagumo",
        {"epsilon": 0.5, "stimulus": 3, "gamma": 5, "beta": 7, "sigma": 2},
        [2, 1],
        [-8, 16],
        [0, 2],
        0,
    ),
    (
        "sir",
        {"infection": 0.75, "recovery": 1},
        [75, 16, 9],
        [-9, -7, 16],
        [3, 5, 4],
        np.array([[1, -0.6, 0], [-0.6, 1, -0.8], [0, -0.8, 1]]),
    ),
    ("integrate_and_fire", {"rate": 2, "drive": 5, "sigma": 3}, 0.5, [9], [3], 0),
]


def coefficients(sde, x):
    model, x = normal_form(sde, np.shape(x)), np.ravel(x).astype(float)
    noise = model.diffusion(0.0, x)
    return model.drift(0.0, x), noise @ noise.T


def test_every_model_has_a_case():
    assert {case[0] for case in CASES} == set(models.__all__)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(("name", "parameters", "x", "drift", "sizes", "correlation"), CASES)
def test_coefficients(name, parameters, x, drift, sizes, correlation, traced):
    evaluate = lambda parameters: coefficients(getattr(models, name)(**parameters), x)
    found = (jax.jit(evaluate) if traced else evaluate)(parameters)
    np.testing.assert_allclose(found[0], drift, rtol=1e-13)
    np.testing.assert_allclose(found[1], covariance(sizes, correlation), rtol=1e-13)


@pytest.mark.parametrize("name", models.__all__)
def test_the_walk_takes_each_model_and_new_parameters_reuse_its_plan(name):
    make = getattr(models, name)
    defaults = inspect.signature(make).parameters.values()
    # SABR's default power is 1, where nothing is absorbed, so both are moved off the defaults.
    sdes = [
        make(**{slot.name: factor * np.array(slot.default) for slot in defaults if slot.default})
        for factor in (0.9, 0.8)
    ]
    shape = (4,) if name == "lorenz96" else np.shape(CATALOGUE[name].start_for(sdes[0]))
    plans = [Bench(sde, np.full(shape, 0.5)).plan for sde in sdes]
    assert plans[0].job is plans[1].job


@pytest.mark.parametrize(("name", "x"), [("merton", [10.0]), ("bates", [10.0, 0.04])])
def test_a_jump_multiplies_the_price_alone_by_its_lognormal(name, x):
    sde = getattr(models, name)(intensity=7, jump_mean=0.3, jump_std=0.5)
    form, x, key = normal_form(sde, (len(x),)), np.array(x), jax.random.key(0)
    factor = np.exp(0.3 + 0.5 * jax.random.normal(key))
    np.testing.assert_allclose(form.land(0, key, 0.0, x), [10 * factor, *x[1:]])
    assert form.rate(0, 0.0, x) == 7


def test_a_neuron_is_reset_at_its_threshold_and_rests():
    form = normal_form(models.integrate_and_fire(threshold=3, reset=-1, hold=0.25), ())
    x = np.array([1.0])
    found = form.margins(0, 0.0, x), form.land(0, jax.random.key(0), 0.0, x), form.hold(0)
    assert found == (2, -1, 0.25)


def test_gbm_has_its_lognormal_law():
    draws = jaxsde.sample(jax.random.key(0), models.gbm(), [1, 1], 1, num_samples=10_000)
    logs, vols = np.log(draws.values), np.array([0.2, 0.4])
    assert (abs(logs.mean(axis=0) - (0.05 - vols**2 / 2)) < 4 * vols / 100).all()
    np.testing.assert_allclose(np.cov(logs.T), covariance(vols, 0.5), rtol=0.08)


@pytest.mark.parametrize(
    ("name", "parameters", "words"),
    [
        ("heston", {"rho": 1}, "rho must be strictly between"),
        ("heston", {"xi": 0}, "xi must be positive"),
        ("heston", {"rate": np.nan}, "rate must be finite"),
        ("heston", {"kappa": [1, 2]}, "kappa must be one number"),
        ("cir", {"theta": "high"}, "theta must be real numbers"),
        ("merton", {"intensity": -1}, "intensity must be finite and not negative"),
        ("integrate_and_fire", {"reset": 1}, "reset must be below threshold"),
        ("underdamped_langevin", {"potential": 2}, "potential must be a function"),
        ("gbm", {"vols": []}, "vols must be"),
        ("gbm", {"rate": [1, 2, 3]}, "rate has 3 entries"),
        ("gbm", {"correlation": CORRELATION}, "2 by 2"),
        ("gbm", {"correlation": [[1, 0.5], [0, 1]]}, "symmetric"),
        ("gbm", {"vols": [1, 1, 1], "correlation": -0.6}, "between -0.5 and 1"),
    ],
)
def test_bad_parameters_are_named(name, parameters, words):
    with pytest.raises((ValueError, TypeError), match=words):
        getattr(models, name)(**parameters)


@pytest.mark.parametrize("name", sorted(set(models.__all__) - set(ANY_SIZE)))
def test_a_start_of_the_wrong_size_is_named(name):
    with pytest.raises(ValueError, match="x0 has"):
        jaxsde.sample(jax.random.key(0), getattr(models, name)(), [1] * (3 + (name == "sir")), 1)
