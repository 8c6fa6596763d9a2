"""One step is exact: identity (1). Weights stay so near 1 that only quadrature can show it."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, models
from tests.walk.ball.probe import Probe
from tests.walk.ball.quadrature import proposal_rule


def integrate(probe, outputs, x, time, h, tau, **sizes):
    """The rule, the masses of K, and the outputs at the rule's nodes."""
    states = probe.states(x, time=time)
    (inlet,) = probe.evaluate([probe.chart.frame.inlet], states)
    rule = proposal_rule(probe.ball, inlet[0].astype(float), h, tau, **sizes)
    w, *values = (v[0] for v in probe.evaluate([probe.weight, *outputs], states, rule.points))
    return rule, rule.mass * np.where(rule.is_end, 1, w), values


def mean_value_errors(probe, x, time, h, tau, harmonic):
    """Relative errors of the integrals of harmonic(t, x) against K, with weights and without."""
    rule, weighted, (t, state) = integrate(probe, [probe.later, probe.state], x, time, h, tau)
    values = np.array(harmonic(t, state.T)) / np.array(harmonic(time, np.array(x)))[:, None]
    return [np.max(abs(values @ mass - 1)) for mass in (weighted, rule.mass)]


@pytest.mark.parametrize("flatten", [False, True])
def test_a_heston_step_keeps_harmonic_functions(flatten):
    rate, kappa, theta, xi, rho = 0.05, 2.0, 0.09, 0.3, -0.7
    sde = models.heston(rate=rate, kappa=kappa, theta=theta, xi=xi, rho=rho)

    def harmonic(t, x):
        (price, v), pull = x, kappa - rho * xi
        level = theta + xi**2 / (2 * kappa)
        return [
            1 + 0 * t,
            price * np.exp(-rate * t),
            (v - theta) * np.exp(kappa * t),
            price * (v - kappa * theta / pull) * np.exp((pull - rate) * t),
            (v**2 - 2 * level * v + level * theta) * np.exp(2 * kappa * t),
        ]

    probe = Probe(sde, 2, flatten)
    assert probe.model.coordinates.powers == ([1.0, 0.5] if flatten else [0.0, 0.0])
    weighted, unweighted = mean_value_errors(probe, [100.0, 0.07], 0.0, 0.03, 0.02, harmonic)
    assert weighted < 1e-12 and unweighted > 1e-5


def three_noises(t, x, args):
    return jnp.array([
        [1 + 0.3 * jnp.sin(x[1] + 2 * t), 0.4 * jnp.cos(x[0]), 0.2 * t],
        [0.3 * x[0] * x[1], 0.8 + 0.2 * jnp.tanh(x[0] - t), 0.5 * jnp.exp(-t * x[1])],
    ])  # fmt: skip


def three_additive_noises(t, x, args):
    return three_noises(t, jnp.array([0.4, 0.9]), args)


@pytest.mark.parametrize("noise", [three_noises, three_additive_noises])
def test_a_time_dependent_step_with_three_noises_keeps_harmonic_functions(noise):
    def harmonic(t, x):
        return [1 + 0 * t, x[1] * np.exp(np.sin(t)), x[0] * np.exp(np.sin(x[1] + t))]

    def drift(t, x, args):
        """The one that makes those functions harmonic."""
        a = noise(t, x, args) @ noise(t, x, args).T
        second, cos, sin = -x[1] * jnp.cos(t), jnp.cos(x[1] + t), jnp.sin(x[1] + t)
        first = -x[0] * ((1 + second) * cos + a[1, 1] * (cos**2 - sin) / 2) - a[0, 1] * cos
        return jnp.array([first, second])

    probe = Probe(SDE(drift, noise), 2)
    weighted, unweighted = mean_value_errors(probe, [0.7, -0.4], 0.3, 0.06, 0.04, harmonic)
    assert weighted < 1e-12 and unweighted > 1e-5


def duffing(t, x, args):
    return jnp.array([x[1], x[0] - x[0] ** 3 - 0.5 * x[1]])


def fitzhugh_nagumo(t, x, args):
    return jnp.array([3 * (x[0] - x[1] - x[0] ** 3), 1.5 * x[0] - x[1] + 0.8])


def bent(t, x, args):
    return jnp.array([jnp.sinh(x[1] + t) * (2 + jnp.cos(x[0])), -jnp.sin(x[0]) - x[1] / (2 + t)])


def two_drivers(t, x, args):
    return jnp.array(
        [x[1] - x[0], jnp.exp(x[0]) + x[2] * (1 + t + x[1] ** 2), jnp.cos(x[0] * x[2])]
    )


def chain(t, x, args):
    first = jnp.tanh(x[1]) + jnp.arctan2(x[0], 2 + x[1]) + t * x[0]
    return jnp.array([first, jnp.log(3 + x[2]) * (2 + x[0]) - x[1], -x[0] - x[2] * x[1]])


def kinked(t, x, args):
    """No kink is on the ball, but each is in the graph."""
    pull = jnp.where(x[0] > 0, jnp.abs(x[0]) ** 1.5, 0.0) + jnp.maximum(x[1], -3.0)
    return jnp.array([x[1] * jnp.sqrt(x[0]) + pull, -pull * jnp.floor(t + 2)])


def on_the_last(t, x, args):
    return jnp.array([0.0] * (len(x) - 1) + [0.8])


def varying(t, x, args):
    return jnp.array([0.0, 0.7 + 0.2 * jnp.sin(x[1] + 2 * x[0] - t)])


def separable(t, x, args):
    scales = jnp.array([1 + 0.3 * jnp.sin(2 * x[0] + t), -jnp.exp(x[1] * t)])
    return scales[:, None] * jnp.array([[0.5, 0.2, 0.1], [0.6, -0.1, 0.4]])


def correlated(t, x, args):
    first, last = three_noises(t, jnp.array([x[0], x[2] + x[1] / 2]), args)
    return jnp.stack([first, jnp.zeros(3), last])


@pytest.mark.parametrize(
    ("drift", "noise", "size", "order"),
    [
        (duffing, on_the_last, 2, 3),
        (fitzhugh_nagumo, on_the_last, 2, 1),
        (bent, on_the_last, 2, 3),
        (bent, varying, 2, 4),
        (duffing, three_noises, 2, 3),
        (duffing, three_additive_noises, 2, 4),
        (duffing, separable, 2, 3),
        (two_drivers, correlated, 3, 3),
        (chain, on_the_last, 3, 3),
        (kinked, varying, 2, 3),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_step_obeys_dynkins_formula(drift, noise, size, order):
    """For exponentials f, whose scale in each coordinate is that of the ball."""
    probe, x = (
        Probe(SDE(drift, noise), size, order=order, follows_from=2),
        np.array([0.7, -0.4, 0.3][:size]),
    )
    outputs = [probe.target, probe.there(probe.model.drift), probe.there(probe.model.covariance)]
    sizes = {"times": 44, "radii": 36, "turns": 14 if size == 3 else 24}
    sizes["tilt"] = 0.6 if order == 4 else 1.0
    rule, weighted, (y, mu, a) = integrate(probe, outputs, x, 0.3, 0.03, 0.02, **sizes)
    rates = np.vstack([np.zeros(size), np.eye(size), np.ones(size)]) / np.ptp(y, axis=0)
    f = np.exp((y - x) @ rates.T + 5 * rule.points.s[0][:, None])
    generated = f * (5 + mu @ rates.T + np.einsum("fi,pij,fj->pf", rates, a, rates) / 2)
    expected = 1 + rule.occupation @ generated
    assert np.max(abs(weighted @ f - expected)) < 1e-10
    assert np.max(abs(rule.mass @ f - expected)) > 1e-6
