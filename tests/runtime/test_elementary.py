"""The vectorised functions agree with the C library's, on all of float64."""

import jax
import numpy as np
import pytest

from jaxsde.runtime.elementary import ELEMENTARY
from jaxsde.symbolic.graph import NUMPY_OPERATIONS

TINY = np.finfo(float).tiny


def arguments():
    rng = np.random.default_rng(0)
    turns = np.append(np.arange(1, 2000), rng.integers(2**20, size=20_000)) * (np.pi / 2)
    sizes = np.concatenate([
        np.exp(rng.uniform(-708, 709.7, 20_000)),
        *(rng.uniform(0, most, 20_000) for most in (2, 800, 1500, 2**21)),
        1 + rng.normal(size=2000) * 2.0 ** -rng.integers(2, 53, 2000),
        turns,  # where a wave's reduction cancels most
        [0, 1, TINY, 709.78, 709.79, 708.39, 2.0**20, np.finfo(float).max, np.inf, np.nan],
    ])  # fmt: skip
    return np.append(sizes, -sizes)


@pytest.mark.parametrize("name", ELEMENTARY)
def test_each_is_within_four_roundings(x64, name):
    x = arguments()
    with np.errstate(all="ignore"):
        expected = NUMPY_OPERATIONS[name](x)
    np.testing.assert_allclose(ELEMENTARY[name](x), expected, rtol=4 * 2.0**-52, atol=4 * TINY)


def test_simple_values_are_exact(x64):
    for name, x, value in [("exp", 0, 1), ("log", 1, 0), ("sin", 0, 0), ("cos", 0, 1)]:
        assert ELEMENTARY[name](np.float64(x)) == value


def test_a_quotient_of_exponentials_out_of_range_is_right_or_nan(x64):
    exp, x = ELEMENTARY["exp"], np.linspace(-2000, 2000, 16_001)
    ratio = np.asarray(jax.jit(lambda x, y: exp(x) / exp(y))(x, x - 5))
    np.testing.assert_allclose(ratio[np.isfinite(ratio) & (ratio > 0)], np.exp(5), rtol=1e-12)


@pytest.mark.parametrize("name", ELEMENTARY)
def test_a_division_that_follows_keeps_the_value(x64, name):
    """XLA merges it with the function's own quotient."""
    x = np.geomspace(1e-3, 1e30, 500) * [[-1], [1]]
    x = x[x < 700] if "exp" in name else x.ravel()
    with np.errstate(all="ignore"):
        expected = NUMPY_OPERATIONS[name](x) / x
    found = jax.jit(lambda x: ELEMENTARY[name](x) / x)(x)
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-300)


def test_a_huge_angle_leaves_the_other_lanes_alone(x64):
    x = np.linspace(-50, 50, 64)
    sine = jax.jit(ELEMENTARY["sin"])
    np.testing.assert_array_equal(sine(np.append(x, 1e30))[:-1], sine(np.append(x, 1.0))[:-1])
