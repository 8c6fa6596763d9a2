"""The enclosure of the log weight."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from jaxsde.girsanov.weight import Weight, Whitened
from jaxsde.tes.certificate import start
from jaxsde.tes.events import Family, radius
from tests.tes.support import (
    addresses,
    equation,
    extended,
    increments,
    joined,
    linear,
    pushed,
    refined,
    rotation,
)

pytestmark = pytest.mark.usefixtures("x64")


class Bench:
    """Some paths from one start, with their weight."""

    def __init__(self, sde, x0, drifted, count=1):
        model = Whitened.of(equation(sde, len(x0)), np.eye(len(x0)))
        self.weight = Weight(model, np.tile(x0, (count, 1)), drifted)
        self.rules, self.directions = self.weight.rules, self.weight.directions
        self.paths = start(self.rules, addresses(count), self.directions)

    def at(self, level):
        self.paths = refined(self.rules, self.paths, level, self.directions)
        return self.estimate(self.paths)

    def estimate(self, paths):
        seen = self.weight.estimate(paths)
        return seen.end[:, 0], seen.end_error

    def direction(self, paths):
        return joined(paths, [w for *_, w in self.directions(paths)])


def swirl(t, x, args):
    """Nonlinear and time-dependent, with both curl and divergence."""
    return 0.4 * (jnp.sin(jnp.roll(x, 1) + t) - jnp.tanh(x))


SWIRL, START = SDE(swirl, lambda t, x, args: 1.0), np.array([1.0, 0.0, -0.5])


@pytest.mark.parametrize("drifted", [False, True])
def test_a_constant_drift_has_its_closed_form(drifted):
    shift = np.array([1.5, -0.5])
    bench = Bench(linear(shift=shift), np.zeros(2), drifted, 3)
    estimate, error = bench.at(9)
    exact = shift @ increments(bench.paths).sum(-1) + (drifted - 0.5) * shift @ shift
    assert (np.abs(estimate - exact) <= error).all() and error.max() < 1e-9


@pytest.mark.parametrize("drifted", [False, True])
def test_the_enclosure_holds_the_ito_sum_of_a_much_finer_path(drifted):
    bench = Bench(SWIRL, START, drifted, 2)
    (coarse, coarse_error), (fine, fine_error) = bench.at(8), bench.at(15)
    assert (np.abs(coarse - fine) < coarse_error - fine_error).all()
    assert (fine_error < coarse_error / 8).all()
    # The definition of log L, which needs no derivative. Its own error is about 2^(-15/2).
    state, total, width = np.tile(START[:, None], 2), 0.0, 2.0**-15
    for cell, noise in enumerate(np.moveaxis(increments(bench.paths), -1, 0)):
        value = 0.4 * (np.sin(state[[2, 0, 1]] + cell * width) - np.tanh(state))
        move = drifted * width * value + noise
        state, total = state + move, total + (value * (move - width * value / 2)).sum(0)
    assert (np.abs(total - fine) < 0.01).all() and (fine_error > 0.01).all()


def test_an_adversary_nearly_meets_the_bound():
    bench, generator = Bench(rotation(1.0), np.array([1.0, 0.0]), False), np.random.default_rng(0)
    estimate, error = bench.at(8)
    path = bench.paths
    while path.level < 17:
        direction = bench.direction(path)
        distance = 0.99 * radius(bench.rules, Family.FLUX, path.level)
        path = pushed(bench.rules, path, direction, distance, generator, bench.directions)
    assert 0.5 < abs(bench.estimate(path)[0] - estimate)[0] / error[0] < 1


def test_an_adversary_nearly_meets_the_bound_for_a_drift_that_grows_with_time():
    bench = Bench(linear(trend=(0.1, 0)), np.zeros(2), False)
    estimate, error = bench.at(8)
    path = bench.paths
    while path.level < 16:
        # Spend the level's whole energy on bulges to one side.
        normals = np.zeros((2, 1, 2**path.level))
        normals[0] = 0.99 * radius(bench.rules, Family.LEVEL, path.level) / 2 ** (path.level / 2)
        path = extended(path, normals)
    assert 0.5 < abs(bench.estimate(path)[0] - estimate)[0] / error[0] < 1


@pytest.mark.parametrize("drifted", [False, True])
def test_streamed_and_batched_weights_agree(drifted):
    alone, batch = Bench(SWIRL, START, drifted, 1), Bench(SWIRL, START, drifted, 3)
    for level in (7, 16):
        np.testing.assert_allclose(
            np.array(alone.at(level))[:, 0], np.array(batch.at(level))[:, 0], rtol=1e-13
        )


@pytest.mark.parametrize("drifted", [False, True])
def test_noted_directions_are_those_of_their_own_rows_and_level(drifted):
    bench = Bench(SWIRL, START, drifted, 3)
    bench.at(15)
    some = bench.paths.take([2, 0])
    assert some.noted("w") and not some.take(slice(None), 16).noted("w")
    noted = bench.direction(some)
    some.notes[0].clear()
    assert not some.noted("w")
    np.testing.assert_array_equal(noted, bench.direction(some))


def test_the_direction_is_the_curl_applied_to_the_chord():
    bench = Bench(rotation(1.0), np.array([1.0, 0.0]), False)
    x = increments(bench.paths)
    np.testing.assert_allclose(bench.direction(bench.paths), [-2 * x[1], 2 * x[0]], atol=1e-14)
