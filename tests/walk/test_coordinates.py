"""The first chart against Itô's formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from jaxsde.walk.steps import Here
from tests.walk.lanes import Bench


def drift(t, x, args):
    return jnp.array([jnp.sin(x[1] + t) - x[0], x[0] * x[1] + 0.3]) * x


def noise_with(first, second):
    def noise(t, x, args):
        rows = [[1 + t, jnp.cos(x[1]), 0.0], [0.3 * jnp.sin(x[0]), 2.0, x[1] * x[0]]]
        return jnp.array([first(x[0]), second(x[1])])[:, None] * jnp.array(rows)

    return noise


def flat_values(sde, starts, time):
    """The position, the state, the drift and the noise, at each start."""
    found = []
    for bench in (Bench(sde, x) for x in starts):
        coordinates, flat = bench.model.coordinates, bench.model.coordinates.flat
        parts = (flat.position, coordinates.state, flat.drift, flat.noise)
        found.append([bench.values(bench.model.at(time, coordinates.start, x)) for x in parts])
    return [np.array(part) for part in zip(*found, strict=True)]


EVERY_SIGN = [[0.7, 1.3], [-0.7, 1.3], [2.0, -0.2], [-1e-3, -40.0]]


@pytest.mark.parametrize(
    ("first", "second", "powers", "starts"),
    [
        (lambda x: x, lambda x: jnp.sqrt(abs(x)), [1, 0.5], EVERY_SIGN),
        (lambda x: abs(x) ** 0.3, lambda x: x + x**3, [0.3, 1], EVERY_SIGN),
        (lambda x: jnp.sqrt(abs(x) + x**2), lambda x: -x / (1 + x**2), [0.5, 1], EVERY_SIGN),
        (lambda x: jnp.where(x < 0, 2 * x, x), lambda x: 1 + x**2, [1, 0], EVERY_SIGN),
        (lambda x: jnp.sqrt(jnp.maximum(x, 0)), lambda x: x**2, [0.5, 2], EVERY_SIGN[::2]),
        (lambda x: jnp.sqrt(-x), lambda x: jnp.sqrt(x * x + 1), [0.5, 0], EVERY_SIGN[1::2]),
        # These powers add up to one rounding less than 1, whose chart would keep no digits.
        (lambda x: x**0.7 * x**0.2 * x**0.1, lambda x: x**0.9999, [1, 1], EVERY_SIGN[:1]),
    ],
)
def test_the_first_chart_follows_itos_formula(first, second, powers, starts, x64):
    noise, x, time = noise_with(first, second), np.array(starts), 0.4
    y, back, flat_drift, flat_noise = flat_values(SDE(drift, noise), x, time)
    np.testing.assert_allclose(back, x, rtol=1e-13)
    assert Bench(SDE(drift, noise), x[0]).model.coordinates.powers == powers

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
    _, _, flat_drift, _ = flat_values(sde, x, 0.0)
    # y = log|x| obeys dy = exp(x) o dW.
    np.testing.assert_allclose(flat_drift, x * np.exp(2 * x) / 2, rtol=1e-13)


def test_a_ball_that_reaches_the_edge_of_a_power_chart_is_invalid():
    """In y = sqrt(x) this is a Brownian motion, so nothing else would notice y = 0."""
    sde = SDE(lambda t, x, args: 1.0, lambda t, x, args: 2 * jnp.sqrt(x))
    bench = Bench(sde, 1.0, shortcuts=False)
    opening = bench.course.ball.open(Here(0.0, 1.0, bench.model.coordinates.start))
    trials = [opening.trial(scale, np.inf) for scale in np.geomspace(0.1, 10, 9)]
    valid = bench.values([trial.valid for trial in trials])
    lowest = bench.values([trial.box(bench.model.position[0]).lower for trial in trials])
    assert np.array_equal(valid, lowest > 0) and valid.any() and not valid.all()


@pytest.mark.parametrize(
    ("drift", "x0", "powers"),
    [
        (lambda t, x, a: a * (1 - x), [0.5], [1]),  # it points away from zero
        (lambda t, x, a: a * (1 - x), [-0.5], [0]),
        (lambda t, x, a: a * (1 - x), [0.0], [0]),
        (lambda t, x, a: -a * (1 + x), [0.5], [0]),
        (lambda t, x, a: jnp.sin(t) - x, [0.5], [0]),
        (lambda t, x, a: a * x[::-1], [1.0, 2.0], [1, 1]),  # each keeps the other positive
        (lambda t, x, a: a * x[::-1], [1.0, -2.0], [0, 0]),
        (lambda t, x, a: jnp.array([x[1], 1 - x[0]]), [1.0, 2.0], [0, 0]),
    ],
)
def test_the_logarithm_is_taken_only_if_the_drift_cannot_reach_zero(drift, x0, powers):
    assert Bench(SDE(drift, lambda t, x, a: x, 2.0), x0).model.coordinates.powers == powers
