"""Each condition on a sliver, with the model that needs it."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, Jump
from jaxsde.walk.goals import Exit
from jaxsde.walk.state import Leg, rows
from jaxsde.walk.steps.sliver import Sliver
from tests.walk.lanes import Bench


def unit(t, x, args):
    return 1.0


def is_taken(drift, noise, x, *, x0=None, time=0.0, spent=0.0, inside=None, events=()):
    options = {"goal": Exit} if inside else {}
    sde = SDE(drift, noise, events=events)
    bench = Bench(sde, x if x0 is None else x0, inside, flatten=False, shortcuts=False, **options)
    walker, sliver = bench.plan.walker, Sliver(bench.course)
    after = sliver.settle(
        Leg(0.0, 1.0, time, 1.0, 0.0, time + 1), walker, np.ones(sliver.answers, object)
    )
    state = dict(zip(rows(walker), bench.values(bench.plan.job.start.outputs), strict=True))
    state |= {walker.position[0]: np.ravel(x)[0], walker.slivers.total: spent}
    return bench.values([after.elapsed], list(state), list(state.values()))[0] > 0


@pytest.mark.parametrize(
    ("drift", "noise", "harmless", "harmful"),
    [
        (lambda t, x, a: -(x**3), unit, 10.0, 1e7),  # it would land at -4e6
        (lambda t, x, a: 0.2 / x, unit, 1.0, 1e-7),  # a Bessel process would escape through 0
        (lambda t, x, a: 0.0, lambda t, x, a: x**2, 1.0, 1e6),
        (unit, lambda t, x, a: jnp.sqrt(x), 1.0, 1e-13),
    ],
)
def test_a_short_step_need_not_be_harmless(drift, noise, harmless, harmful):
    assert is_taken(drift, noise, harmless)
    assert not is_taken(drift, noise, harmful)
    assert harmful > 1 or not is_taken(drift, noise, harmful, x0=1.0)


def test_a_coordinate_without_noise_has_a_scale_at_the_origin():
    def drift(t, y, args):
        return jnp.array([y[1], -jnp.sign(y[0])])

    assert is_taken(drift, lambda t, y, args: jnp.array([0.0, 1.0]), [0.0, 0.0])


def test_a_pole_in_time_is_not_crossed():
    def drift(t, x, args):
        return abs(t - 0.5) ** -0.45

    assert is_taken(drift, unit, 0.0, time=0.4)
    assert not is_taken(drift, unit, 0.0, time=0.5 - 2.0**-48)


def test_the_box_must_satisfy_the_goal():
    parts = (lambda t, x, a: jnp.sin(x), unit)
    assert is_taken(*parts, 1 - 1e-5, x0=0.0, inside=lambda t, x, a: 1 - x)
    assert not is_taken(*parts, 1 - 1e-6, x0=0.0, inside=lambda t, x, a: 1 - x)


def test_an_absorbing_level_is_closed_in_on_by_balls():
    parts = (lambda t, x, a: 0.0, lambda t, x, a: jnp.sqrt(abs(x)))
    assert is_taken(*parts, 1e-6, x0=1.0)
    assert not is_taken(*parts, 1e-11, x0=1.0)


def test_the_slivers_of_a_draw_have_a_total():
    parts = (lambda t, x, a: -jnp.sign(x), unit, 0.0)
    assert is_taken(*parts, spent=2.0**-33)
    assert not is_taken(*parts, spent=2.0**-32)


@pytest.mark.parametrize(("rate", "expected"), [(1.0, True), (1e12, False)])
def test_no_jump_is_likely_within_a_sliver(rate, expected):
    jump = Jump(lambda t, x, a: rate, lambda key, t, x, a: x)
    assert is_taken(lambda t, x, a: -jnp.sign(x), unit, 0.0, events=[jump]) == expected
