"""Which models have layers, and what the others are told."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, Status
from jaxsde.symbolic.evaluation import bind
from jaxsde.walk.steps.ball.causes import find_cause
from jaxsde.walk.structure.layers import find_layers
from tests.walk.ball.probe import Probe


def probe_of(drift, noise):
    """The functions take one argument per coordinate."""
    sde = SDE(lambda t, x, args: jnp.array(drift(*x)), lambda t, x, args: jnp.array(noise(*x)))
    return Probe(sde, drift.__code__.co_argcount)


@pytest.mark.parametrize(
    ("drift", "noise", "printed"),
    [
        (lambda x, y: [y**2, x], lambda x, y: [1.0, 2.0], "every coordinate has noise"),
        (
            lambda a, v, x: [x + a**2, -a - jnp.sin(x), v + x**3],
            lambda a, v, x: [0.0, 1.0, 0.0],
            "noise drives x[1], which drives x[2], which drives x[0]",
        ),
        (
            lambda x, y, u, v: [u * v, v, -(x**3), -(y**3)],
            lambda x, y, u, v: [0.0, 0.0, 1.0, 1.0],
            "noise drives x[2] and x[3], which drives x[0] and x[1]",
        ),
        (  # a drift that only jumps with x[0] takes no noise from it
            lambda v, x, a: [-(v**3), v, x * jnp.sign(v + 9)],
            lambda v, x, a: [1.0, 0.0, 0.0],
            "noise drives x[0], which drives x[1], which drives x[2]",
        ),
    ],
)
def test_layers_follow_the_noise_through_the_drift(drift, noise, printed):
    assert str(find_layers(probe_of(drift, noise).model)) == printed


@pytest.mark.parametrize(
    ("drift", "noise", "message"),
    [
        (lambda x: [x**2], lambda x: [0.0], "ordinary differential equation"),
        (lambda x, y: [y, -(y**3)], lambda x, y: [1.0, 0.0], r"no noise reaches x\[1\], directly"),
        (
            lambda x, a, b: [-x, jnp.exp(x), x**3],
            lambda x, a, b: [1.0, 0.0, 0.0],
            r"x\[1\] and x\[2\] have no noise, and it reaches them only through x\[0\]\.",
        ),
        (
            lambda x, y, z: [-x, -y, -z],
            lambda x, y, z: [[jnp.cos(y), 0.0], [0.0, 1.0], [2 + jnp.sin(x), 0.0]],
            r"x\[0\] and x\[2\] share 1 noise column",
        ),
    ],
)
def test_a_refusal_names_the_condition_and_the_coordinates(drift, noise, message):
    with pytest.raises(ValueError, match=message) as refusal:
        probe_of(drift, noise)
    assert "tes" not in str(refusal.value).split()


def cause_at(probe, position, start):
    known = bind(probe.model.stated.parameters, np.zeros(len(probe.model.stated.parameters)))
    return find_cause(probe.model, known, [0.5, *position], [0.0, *start])


def test_a_block_that_loses_rank_is_singular_and_is_named():
    probe = probe_of(lambda x, a: [-x, x**2], lambda x, a: [1.0, 0.0])
    (health,) = probe.evaluate([probe.opening.health], probe.states([[0.0, 1.0], [1e-9, 1.0]]))
    assert health.tolist() == [Status.SINGULAR, Status.OK]
    for position, start in (([0.0, 0.0], [0.0, 0.0]), ([-3e-3, 1.0], [1.0, 0.0])):
        coordinate, layer, message = cause_at(probe, position, start)
        assert (coordinate, layer) == (1, 1) and "stops responding to x[0]" in message
    assert cause_at(probe, [0.5, 1.0], [1.0, 0.0]) is None


def test_rows_that_become_dependent_are_singular_and_are_named():
    probe = probe_of(lambda u, v, x, y: [-x, -y, u + v, u + v * x], lambda *_: [1.0, 1.0, 0.0, 0.0])
    states = probe.states([[1, 1, 1 + 1e-9, 0], [1, 1, 1.1, 0]])
    assert probe.evaluate([probe.opening.health], states)[0].tolist() == [
        Status.SINGULAR,
        Status.OK,
    ]
    assert cause_at(probe, [1, 1, 1.001, 0], [1, 1, 2, 0])[:2] == (3, 1)


def test_noise_that_vanishes_and_a_kink_across_the_noise_are_named():
    probe = probe_of(lambda x, v: [v + jnp.maximum(v, 1.0), -x], lambda x, v: [0.0, x - 2])
    assert cause_at(probe, [2.001, 3.0], [0.0, 0.0]) == (1, 0, "the noise of x[1] vanishes there.")
    coordinate, layer, message = cause_at(probe, [0.5, 1.0 + 1e-9], [0.0, 0.0])
    assert (coordinate, layer) == (0, 1) and "kink" in message
