"""The shear's terms bound its quadratic form, and the Jacobian keeps near its first value."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from jaxsde.symbolic.arrays import as_array
from jaxsde.walk.steps.ball.shear import Shear
from tests.walk.ball.probe import Probe, ball_grid


def overshoot(rng, dropped=None):
    """How far the form in xi is beyond its proved range, for a random Jacobian."""
    size, s = rng.integers(2, 6), rng.choice([1e-3, 0.05, 0.15])
    first, other = rng.normal(size=(2, size, size)) * (rng.random((2, size, size)) < 0.5)
    first = first + rng.choice([0, 1, -1]) * first.T + rng.choice([0, -2]) * np.eye(size)
    change, narrowing = other * rng.choice([0, 0, 0.01, 1]), rng.choice([1, 1, 1.2])
    shear, unit = Shear(as_array(first)), np.eye(size)
    lower = shear.lower.astype(float)
    undo = unit - s * lower
    form = narrowing * (undo @ undo.T - unit) / (2 * s)
    form += (undo @ (first + change) - lower) @ np.linalg.inv(undo)
    least, *_, most = np.linalg.eigvalsh(form + form.T) / 2
    ends = np.full(2, 1e-9)
    for name, shape, *sides in shear.terms(as_array(abs(change)), 0.0, s):
        if shape.radial and name != dropped:
            ends += (
                np.array(sides, float)
                * s**shape.power
                * (narrowing - 1 if shape.profile != "1" else 1)
            )
    return np.max([-least, most] - ends)


@pytest.mark.parametrize(
    "dropped", [None, "jacobian 0", "narrowed strain", "second order", "third order"]
)
def test_the_form_needs_each_of_its_terms_and_no_more(dropped):
    rng = np.random.default_rng(0)
    assert any(overshoot(rng, dropped) > 0 for _ in range(400)) == bool(dropped)


@pytest.mark.parametrize("noise", [0.7, 1e-3], ids=["across the ball", "along the centre"])
def test_the_jacobian_stays_within_its_change(noise):
    def drift(t, x, args):
        a, b, c = x
        return jnp.array(
            [a * b * c - b**3, jnp.sin(a - 2 * c + 3 * t), jnp.cos(a * b) + jnp.exp(c)]
        )

    probe = Probe(SDE(drift, lambda t, x, args: noise), 3, follows_from=3)
    rng, jacobian = np.random.default_rng(0), probe.step.coefficients.jacobian
    states = probe.states(rng.normal(size=(40, 3)), trial=np.geomspace(1e-5, 0.05, 40))
    first = probe.model.at(probe.time, probe.position, jacobian)
    first, mean, trace = probe.evaluate([first, *probe.region.jacobian_change()], states)
    points = ball_grid(probe.ball, states.trial, states.tau, times=8, radii=2)
    along = [
        probe.evaluate([probe.there(jacobian)], states, points._replace(xi=share * points.xi))[0]
        for share in (*(np.arange(4) + 0.5) / 4, 1.0)
    ]
    *along, last = np.array(along) - first[:, None]
    used = np.max(abs(np.mean(along, axis=0)) / (mean[:, None] + 1e-300), axis=(0, 1))
    assert np.all(used <= 1) and np.all(used[jacobian != 0] > 0.4)
    assert 0.4 < np.max(abs(np.trace(last, axis1=2, axis2=3)) / trace[:, None]) <= 1
