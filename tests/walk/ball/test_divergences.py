"""The bent chart's terms bound each divergence by itself, so that no other term lends it slack."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from jaxsde.symbolic.arrays import sqrt
from jaxsde.walk.steps.ball.noise_terms import measure
from jaxsde.walk.steps.ball.weight import _forward_operator, narrowed
from tests.walk.ball.probe import Probe, ball_grid


def noise(t, x, args):
    rates = args["slope"] @ x + args["bowl"] @ x**2 + t * (args["warming"] + args["twist"] @ x)
    return jnp.sqrt(1 + rates)[:, None] * (jnp.eye(len(x)) + args["turn"] @ x)


def random_args(rng, size):
    """Few entries are not zero, so that each part of a term in turn is the largest."""
    ranks = {"slope": 2, "bowl": 2, "warming": 1, "twist": 2, "turn": 3, "linear": 2}
    return {
        name: rng.normal(size=[size] * rank)
        * (rng.random([size] * rank) < 0.25 / size ** (rank - 1))
        for name, rank in ranks.items()
    }


@functools.cache
def shares(size, count=600):
    """How much of its allowance each divergence uses, for random models at x = 0."""
    rng = np.random.default_rng(0)
    args = [random_args(rng, size) for _ in range(count)]
    sde = SDE(lambda t, x, args: args["linear"] @ x, noise, args[0])
    probe = Probe(sde, size, separates_from=size + 1)
    states = probe.states(np.zeros(size), args=args, trial=10 ** rng.uniform(-5, -1, count))
    states = states.take(probe.evaluate([probe.bound.valid], states)[0])
    sizes, jacobian = measure(probe.region), probe.region.whitened_jacobian.middle
    terms = {term.name: term.above for term in probe.account.terms}
    xi = narrowed(probe.ball, probe.proposal)
    _, first, zeroth = _forward_operator(probe.chart, probe.s, xi)
    z = xi * sqrt(probe.s)
    first = abs(first + (jacobian - sizes.form.middle) @ z) - sizes.form.radius @ abs(z)
    zeroth = abs(zeroth + np.trace(jacobian) - sizes.divergence.middle) - sizes.divergence.radius
    allowed = terms["a1"] * probe.s + terms["a2"] * (z @ z) + terms["lag"] * probe.s**3
    points = ball_grid(probe.ball, states.trial, states.tau, times=5, radii=2)
    first, zeroth, allowed, a0 = probe.evaluate(
        [first, zeroth, allowed, terms["a0"]], states, points
    )
    first = np.linalg.norm(np.maximum(first, 0), axis=-1)
    return np.max(first / (allowed + 1e-13)), np.max(zeroth / (a0 + 1e-13))


@pytest.mark.parametrize("size", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_each_divergence_keeps_within_its_terms(size):
    assert all(0.5 < share <= 1 + 1e-9 for share in shares(size)), shares(size)
