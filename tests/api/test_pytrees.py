"""An SDE as an argument of the user's own `jit`: two models are never taken for one."""

import copy
import dataclasses
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE
from jaxsde.events import Jump, Reset
from tests.api.common import KEY, REVERTING, pull, unit


class Up(NamedTuple):
    rate: float

    def __call__(self, t, x, args):
        return self.rate * x


class Down(NamedTuple):
    rate: float

    def __call__(self, t, x, args):
        return -self.rate * x


@dataclasses.dataclass
class Mutable:
    rate: float
    extra: dict = dataclasses.field(default_factory=lambda: {"push": 0.0})

    def __call__(self, t, x, args):
        return self.rate * x + self.extra["push"]


class Module(equinox.Module):
    rates: jax.Array
    power: int = 1

    def __call__(self, t, x, args):
        return -self.rates * x ** len(range(self.power))


def stay(key, t, x, args):
    return x


@pytest.fixture
def at_one():
    """The drift at x = 1, through a jit that takes the model, and counts its traces."""

    def at_one(sde):
        at_one.traces += 1
        return sde.drift(0.0, 1.0, sde.args)

    at_one.traces = 0
    jitted = jax.jit(at_one)
    return lambda sde: (jitted(sde).tolist(), at_one.traces)


def test_callables_that_compare_equal_are_told_apart(at_one):
    assert Up(2.0) == Down(2.0)
    assert [at_one(SDE(kind(2.0), unit))[0] for kind in (Up, Down)] == [2, -2]
    in_args = lambda t, x, inner: inner(t, x, None)
    assert [at_one(SDE(in_args, unit, kind(2.0)))[0] for kind in (Up, Down)] == [2, -2]


def test_a_changed_attribute_is_seen(at_one):
    model = Mutable(1.0)
    assert at_one(SDE(model, unit))[0] == at_one(SDE(model.__call__, unit))[0] == 1
    model.rate = 5.0
    assert at_one(SDE(model, unit))[0] == at_one(SDE(model.__call__, unit))[0] == 5
    model.extra["push"] = 1.0
    assert at_one(SDE(model.__call__, unit))[0] == 6


def test_a_numpy_array_that_changes_in_place_is_seen(at_one):
    drift = Up(np.ones(1))
    assert at_one(SDE(drift, unit))[0] == [1]
    drift.rate[0] = 3
    assert at_one(SDE(drift, unit))[0] == [3]


def test_new_args_weights_and_holds_do_not_retrace(at_one):
    assert [at_one(SDE(pull, unit, rate)) for rate in (1.0, 2.0)] == [(-1, 1), (-2, 1)]
    modules = [Module(jnp.array(rate)) for rate in (1.0, 2.0)]
    assert [at_one(SDE(module, unit)) for module in modules] == [(-1, 2), (-2, 2)]
    events = [[Jump(unit, stay), Reset(unit, stay, hold)] for hold in (0, 0.5)]
    assert [at_one(SDE(pull, unit, 1.0, events=each)) for each in events] == [(-1, 3), (-1, 3)]


def test_a_model_can_be_mapped_partitioned_and_copied():
    sde = SDE(Module(jnp.arange(3.0)), unit, {"name": "a", "n": 2})
    drift = lambda sde: sde.drift(0.0, 1.0, None)
    arrays, rest = equinox.partition(sde, equinox.is_array)
    mapped = jax.vmap(lambda part: drift(equinox.combine(part, rest)))(arrays)
    np.testing.assert_array_equal(mapped, [0, -1, -2])
    gradient = equinox.filter_grad(lambda sde: drift(sde).sum())(sde)
    np.testing.assert_array_equal(gradient.drift.rates, -1)
    np.testing.assert_array_equal(drift(copy.deepcopy(jax.device_get(sde))), [0, -1, -2])


def test_an_equinox_module_is_sampled_plainly_and_then_under_filter_jit():
    draw = lambda module: jaxsde.sample(KEY, SDE(module, unit), [1, 0], 1.0, num_samples=8).values
    expected = jaxsde.sample(KEY, REVERTING, [1, 0], 1.0, num_samples=8).values
    for function in (draw, equinox.filter_jit(draw)):
        np.testing.assert_allclose(function(Module(jnp.ones(2))), expected, rtol=1e-5, atol=1e-6)
