"""The first chart against Itô's formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from tests.walk.ball.probe import Probe


def drift(t, x, args):
    return jnp.array([jnp.sin(x[1] + t) - x[0], x[0] * x[1] + 0.3])


def noise_with(first, second):
    def noise(t, x, args):
        rows = [[1 + t, jnp.cos(x[1]), 0.0], [0.3 * jnp.sin(x[0]), 2.0, x[1] * x[0]]]
        return jnp.array([first(x[0]), second(x[1])])[:, None] * jnp.array(rows)

    return noise


def flat_values(probe, x, time):
    model, flat = probe.model, probe.model.coordinates.flat
    parts = (flat.position, model.coordinates.state, flat.drift, flat.noise)
    outputs = [model.at(probe.time, probe.position, part) for part in parts]
    return probe.evaluate(outputs, probe.states(x, time=time))


EVERY_SIGN = [[0.7, 1.3], [-0.7, 1.3], [2.0, -0.2], [-1e-3, -40.0]]


@pytest.mark.parametrize(
    ("first", "second", "powers", "starts"),
    [
        (lambda x: x, lambda x: jnp.sqrt(abs(x)), [1, 0.5], EVERY_SIGN),
        (lambda x: abs(x) ** 0.3, lambda x: x + x**3, [0.3, 1], EVERY_SIGN),
        (lambda x: jnp.sqrt(abs(x) + x**2), lambda x: -x / (1 + x**2), [0.5, 1], EVERY_SIGN),
        (lambda x: jnp.where(x < 0, 2 * x, x), lambda x: 1 + x**2, [1, 0], EVERY_SIGN),
        (lambda x: jnp.sqrt(jnp.maximum(x, 0)), lambda x: x**2, [0.5, 0], EVERY_SIGN[::2]),
        (lambda x: jnp.sqrt(-x), lambda x: jnp.sqrt(x * x + 1), [0.5, 0], EVERY_SIGN[1::2]),
        # These powers add up to one rounding less than 1, whose chart would keep no digits.
        (lambda x: x**0.7 * x**0.2 * x**0.1, lambda x: x**0.9999, [1, 1], EVERY_SIGN[:1]),
    ],
)
def test_the_first_chart_follows_itos_formula(first, second, powers, starts, x64):
    noise, x, time = noise_with(first, second), np.array(starts), 0.4
    probe = Probe(SDE(drift, noise), 2, flatten=True)
    y, back, flat_drift, flat_noise = flat_values(probe, x, time)
    np.testing.assert_allclose(back, x, rtol=1e-13)
    assert probe.model.coordinates.powers == powers

    p, size = np.array(powers), abs(x)
    chart = np.where(p == 0, x, np.where(p == 1, np.log(size), size ** (1 - p)))
    slope = np.where(p == 0, 1, np.sign(x) * np.where(p == 1, 1, 1 - p) * size**-p)
    mu, sigma = jax.jit(jax.vmap(lambda x: (drift(time, x, None), noise(time, x, None))))(x)
    mu, sigma = np.asarray(mu), np.asarray(sigma)
    np.testing.assert_allclose(y, chart, rtol=1e-13)
    np.testing.assert_allclose(flat_noise, slope[..., None] * sigma, rtol=1e-12)
    ito = slope * (mu - p / x * np.sum(sigma**2, axis=-1) / 2)
    np.testing.assert_allclose(flat_drift, ito, rtol=1e-12)


def test_the_stratonovich_correction_comes_before_the_first_chart():
    sde = SDE(lambda t, x, args: 0.0, lambda t, x, args: x * jnp.exp(x), calculus="stratonovich")
    x = np.array([[-0.8], [1.5]])
    _, _, flat_drift, _ = flat_values(Probe(sde, 1, flatten=True), x, 0.0)
    # y = log|x| obeys dy = exp(x) o dW.
    np.testing.assert_allclose(flat_drift, x * np.exp(2 * x) / 2, rtol=1e-13)


def test_a_ball_that_reaches_the_edge_of_a_power_chart_is_invalid():
    """In y = sqrt(x) this is a Brownian motion, so nothing else would notice y = 0."""
    probe = Probe(SDE(lambda t, x, args: 1.0, lambda t, x, args: 2 * jnp.sqrt(x)), 1, flatten=True)
    touching = np.e / probe.ball.q  # the scale of the ball of radius 1
    states = probe.states([1.0], trial=[0.95 * touching, 1.05 * touching])
    assert probe.evaluate([probe.bound.valid], states)[0].tolist() == [True, False]
