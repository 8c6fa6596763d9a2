"""What is simulated is the model as the user has it at the call, in the user's own shapes."""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE, Girsanov, Grid, Multilevel, localize, tes
from tests.tes.support import linear

KEY = jax.random.key(0)


def one(t, x, args):
    return 1.0


class Model:
    shift = 0.0

    def drift(self, t, x, args):
        return self.shift


def sampled(method):
    options = {"num_samples": 20, "method": method, "throw": False}
    return lambda sde: np.nanmean(jaxsde.sample(KEY, sde, 0.0, 1.0, **options).values)


@pytest.mark.parametrize(
    "mean",
    [
        lambda sde: tes(KEY, sde, 0.0, 1.0, 1.0, endpoint=True).end,
        lambda sde: localize(KEY, sde, 0.0, 1.0, Grid(1.0)).cells,
        sampled(Girsanov(max_proposals=200)),
        sampled(Multilevel(eta=1e-3)),
    ],
    ids=["tes", "localize", "Girsanov", "Multilevel"],
)
def test_a_changed_attribute_is_seen(mean):
    model = Model()
    sde = SDE(model.drift, one)
    before = mean(sde)
    model.shift = 2.0
    assert mean(sde) - before == pytest.approx(2, abs=1.3)  # four standard errors


def test_refining_keeps_the_model_of_the_first_call():
    model = Model()
    path = tes(KEY, SDE(model.drift, one), 0.0, 1.0, 1.0)
    model.shift = 2.0
    assert path.refine(0.3).end == pytest.approx(float(path.brownian_end), abs=1e-6)


def test_a_closed_over_array_is_neither_rounded_nor_left_in_float64():
    table = np.array([1 + 2.0**-30, 1.0])
    alive = jax.jit(lambda x: table * x)
    alive(jnp.ones(2))
    sde = SDE(lambda t, x, args: (table * jnp.ones(2) - 1)[0] * 2.0**30, one)
    path = tes(KEY, sde, 0.0, 1.0, 1.0, endpoint=True)
    assert path.end - path.brownian_end == pytest.approx(1, abs=1e-6)
    assert jnp.sin(table).dtype == alive(jnp.ones(2)).dtype == jnp.float32


class Phase(NamedTuple):
    place: float
    speed: float


def test_a_pytree_state_gives_the_flat_states_path():
    sde = SDE(lambda t, x, args: Phase(x.speed, -x.place), one)
    flat = tes(KEY, linear([[0, 1], [-1, 0]]), [1.0, 0.0], 1.0, 1.0)
    path = tes(KEY, sde, Phase(1.0, 0.0), 1.0, 1.0)
    assert isinstance(path.end, Phase)
    np.testing.assert_allclose(np.transpose(path.values), flat.values, atol=1e-6)
    cells = localize(KEY, sde, Phase(1.0, 0.0), 1.0, Grid(2.0)).cells
    assert cells == Phase(*np.floor(np.asarray(path.refine(0.01, endpoint=True).end) / 2))


def test_time_may_run_backwards():
    path = tes(KEY, linear(trend=(1, 0)), [0.0, 0.0], 1.0, 0.01, t0=3.0, endpoint=True)
    assert np.linalg.norm(np.asarray(path.end - path.brownian_end) - [-4, 0]) < path.end_error
    assert path.times[0] == 3 and path.times[-1] == 1


def test_a_long_drift_takes_the_same_steps_in_array_operations(monkeypatch):
    sde = linear([[0, 1], [-1, 0]], trend=(1, 0), noise=[[1, 0.5], [0, 1]])
    scalars = tes(KEY, sde, [1.0, 0.0], 1.5, 1.0, t0=1.0)
    monkeypatch.setattr(sys.modules["jaxsde.tes.additive"], "_MOST_SCALARS", 0)
    arrays = tes(KEY, sde, [1.0, 0.0], 1.5, 1.0, t0=1.0)
    assert type(arrays._problem.scheme.step).__name__ == "ArrayStep"
    np.testing.assert_allclose(arrays.values, scalars.values, atol=1e-6)


def test_events_are_refused_by_name():
    jump = jaxsde.Jump(one, lambda key, t, x, args: x + 1)
    sde = SDE(one, one, events=[jump])
    with pytest.raises(TypeError, match="tes cannot draw a model with events"):
        tes(KEY, sde, 0.0, 1.0, 1.0)
    with pytest.raises(TypeError, match="localize cannot draw a model with events"):
        localize(KEY, sde, 0.0, 1.0, Grid())
