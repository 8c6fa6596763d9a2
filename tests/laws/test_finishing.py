"""Well-known models whose noise vanishes or misses a coordinate finish every draw."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE, models
from tests.laws.helpers import KEY, LIMIT, scores

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def lorenz(t, x, args):
    return jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def oscillator(force, noise):
    return SDE(lambda t, y, a: jnp.array([y[1], force(*y)]), lambda t, y, a: np.array([0, noise]))


MODELS = {
    "Lorenz": (SDE(lorenz, lambda t, x, a: np.array([0.1, 0.28, 0.3]) * x), [0.5, -1, 1], 2.0),
    "Heston": (models.heston(kappa=1.5, theta=0.04, xi=0.3, rho=-0.9), [100, 0.04], 5.0),
    "SIR": (models.sir(), [990, 10, 0], 40.0),
    "Duffing": (oscillator(lambda x, v: x - x**3 - 0.5 * v, 1.0), [1, 0], 1.0),
    "van der Pol": (oscillator(lambda x, v: 4 * (1 - x**2) * v - x, 0.2), [0, 0], 100.0),
    "FitzHugh-Nagumo": (models.fitzhugh_nagumo(), [-0.5, -0.6], 10.0),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_draw_finishes(name):
    assert not jaxsde.sample(KEY, *MODELS[name], num_samples=2000, throw=False).status.any()


def test_ten_thousand_blocks_each_reach_their_logistic_law():
    sde = SDE(lambda t, x, a: -jnp.tanh(x), lambda t, x, a: 1.0)
    x = np.ravel(jaxsde.sample(KEY, sde, np.zeros((100, 100)), 20.0, num_samples=4).values)
    rows = [x**2, x * np.roll(x, 1)]
    assert np.all(abs(scores(rows, [np.pi**2 / 12, 0])) < LIMIT)
    assert np.all(abs(scores(rows, [1.1 * np.pi**2 / 12, 0.05])) > LIMIT)


def test_exits_and_tubes_of_an_oscillator_are_the_same_under_jit():
    sde, start, t1 = MODELS["Duffing"]

    def run(x0):
        exits = jaxsde.first_exit(KEY, sde, x0, t1, lambda t, y, a: 1.2 - y[0], num_samples=32)
        return exits.times, exits.values, jaxsde.tube(KEY, sde, x0, t1, 0.3, num_samples=32).end

    x0 = np.array(start, float)
    for plain, traced in zip(run(x0), jax.jit(run)(x0), strict=True):
        np.testing.assert_allclose(traced, plain, atol=1e-6, equal_nan=False)
