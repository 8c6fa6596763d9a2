"""The bounds on coordinates that noise never reaches."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxsde import SDE, Jump
from jaxsde.sde import normal_form
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.linear import find_linear_leap
from jaxsde.walk.structure.model import Model

pytestmark = pytest.mark.usefixtures("x64")


def box_of(sde, start, duration):
    model = Model(normal_form(sde, (len(start),)), True)
    sides = find_linear_leap(model).box(Here(0.0, 1.0, model.position), duration)
    known = bind(model.position, np.array(start))
    return sides and [np.array(in_numpy(side, known)) for side in sides]


@pytest.mark.parametrize("seed", range(8))
def test_the_flow_stays_in_its_box(seed):
    rng = np.random.default_rng(seed)
    whole = np.vstack([rng.normal(size=(3, 4)) * 10.0 ** rng.uniform(-1, 1, (3, 4)), np.zeros(4)])
    start, duration = rng.normal(size=3), 10.0 ** rng.uniform(-2, 0)
    sde = SDE(lambda t, x, _: whole[:3, :3] @ x + whole[:3, 3], lambda *_: 0.0)
    lower, upper = box_of(sde, start, duration)
    for s in np.linspace(0, duration, 30):
        y = (scipy.linalg.expm(whole * s) @ np.append(start, 1))[:3]
        assert np.all((lower <= y) & (y <= upper))


def test_an_uncoupled_box_is_tight_at_any_stiffness():
    sde = SDE(lambda t, x, _: np.array([1.0, 1e12]) * (1 - x), lambda *_: 0.0)
    expected = [[0.0, 1.0], [1 - np.exp(-1), 3.0]]
    np.testing.assert_allclose(box_of(sde, [0.0, 3.0], 1.0), expected, atol=1e-12)


@pytest.mark.parametrize("read", range(3))
def test_there_is_a_box_only_if_noise_cannot_reach_what_is_watched(read):
    sde = SDE(
        lambda t, x, _: jnp.array([-x[0], x[2], x[0] - x[2]]),
        lambda *_: jnp.array([0, 0, 1.0]),
        events=[Jump(lambda t, x, _: x[read] ** 2, lambda key, t, x, _: x)],
    )
    assert (box_of(sde, [1.0, 1.0, 1.0], 1.0) is not None) == (read == 0)
