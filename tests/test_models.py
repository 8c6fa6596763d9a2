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

CORRELATION = np.array([[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]])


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
    other = make(**{slot.name: 0.9 * np.array(slot.default) for slot in defaults})
    shape = (4,) if name == "lorenz96" else np.shape(CATALOGUE[name].start_for(other))
    plans = [Bench(sde, np.full(shape, 0.5)).plan for sde in (make(), other)]
    assert plans[0].job is plans[1].job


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


@pytest.mark.parametrize("name", ["gbm", "heston", "sabr", "ring", "lotka_volterra", "lorenz96"])
def test_a_start_of_the_wrong_size_is_named(name):
    with pytest.raises(ValueError, match="x0 has"):
        jaxsde.sample(jax.random.key(0), getattr(models, name)(), [1, 1, 1], 1)
