"""Models as they stand in other libraries' examples and tests, written out afresh."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde import SDE, Jump, Reset, models


class Row(NamedTuple):
    sde: SDE
    x0: Any
    t1: float


def _lorenz(t: Any, x: Any, args: Any) -> Any:
    return jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def _oscillator(force: Any, noise: float) -> SDE:
    return SDE(
        lambda t, x, _: jnp.array([x[1], force(*x)]), lambda t, x, _: jnp.array([0.0, noise])
    )


def _langevin() -> SDE:
    friction, weight = np.array([2.0, 0.5]), np.array([0.5, 2.0])
    return SDE(
        lambda t, x, _: jnp.concatenate([x[2:], -friction * x[2:] - 2 * weight * x[:2]]),
        lambda t, x, _: np.append([0.0, 0.0], np.sqrt(2 * friction * weight)),
    )


def _three_halves(t: Any, x: Any, args: Any) -> Any:
    price, v = x
    rows = [[price * jnp.sqrt(v), 0.0], [-0.99 * 3.2 * v**1.5, 0.0199**0.5 * 3.2 * v**1.5]]
    return jnp.array(rows)


def _network(rng: np.random.Generator) -> SDE:
    sizes = [(64, 2), (64, 64), (2, 64)]
    layers = [
        (rng.normal(size=size) / size[1] ** 0.5, rng.normal(size=size[0]) / 8) for size in sizes
    ]

    def drift(t: Any, x: Any, layers: Any) -> Any:
        for weights, bias in layers[:-1]:
            x = jnp.tanh(weights @ x + bias)
        return layers[-1][0] @ x + layers[-1][1]

    return SDE(drift, lambda t, x, _: 1.0, layers)


def _kuramoto(rng: np.random.Generator) -> SDE:
    def drift(t: Any, x: Any, frequencies: Any) -> Any:
        return frequencies + 0.5 / 29 * jnp.sin(x[None] - x[:, None]).sum(axis=1)

    return SDE(drift, lambda t, x, _: 0.05, 0.1 * rng.normal(size=30))


def gallery() -> dict[str, Row]:
    rng = np.random.default_rng(0)
    shock = Jump(
        lambda t, x, _: 68.2, lambda key, t, x, _: x * jnp.exp(0.02 * jax.random.normal(key))
    )
    spike = Reset(lambda t, x, _: 1 - x, lambda key, t, x, _: 0 * x, hold=0.005)
    return {
        "dy = -y dt + 0.1 t dW": Row(SDE(lambda t, y, _: -y, lambda t, y, _: 0.1 * t), [1.0], 3),
        "Lorenz-63, multiplicative": Row(
            SDE(_lorenz, lambda t, x, _: np.array([0.1, 0.28, 0.3]) * x), [0.5, -1, 1], 2
        ),
        "Heston, Feller ratio 1.33": Row(
            models.heston(kappa=1.5, theta=0.04, xi=0.3, rho=-0.9), [100, 0.04], 5
        ),
        "SIR": Row(models.sir(), [990, 10, 0], 40),
        "underdamped Langevin": Row(_langevin(), np.zeros(4), 20),
        "Duffing": Row(_oscillator(lambda x, v: x - x**3 - 0.5 * v, 1.0), [1, 0], 1),
        "van der Pol": Row(_oscillator(lambda x, v: 4 * (1 - x**2) * v - x, 0.2), [0, 0], 100),
        "FitzHugh-Nagumo": Row(models.fitzhugh_nagumo(), [-0.5, -0.6], 10),
        "arithmetic Asian": Row(models.asian(), [2, 0], 1),
        "forward diffusion, 784 pixels": Row(
            SDE(
                lambda t, x, _: -(0.1 + 19.9 * t) * x / 2, lambda t, x, _: jnp.sqrt(0.1 + 19.9 * t)
            ),
            rng.random(784),
            1,
        ),
        "stiff Gaussian Langevin, d = 100": Row(
            SDE(lambda t, x, m: m - 1e4 * x, lambda t, x, _: 2**0.5, rng.normal(size=100)),
            np.zeros(100),
            0.1,
        ),
        "Merton, 68 jumps a year": Row(
            SDE(lambda t, x, _: 0 * x, lambda t, x, _: 0.2 * x, events=[shock]), [1.0], 0.08
        ),
        "integrate and fire": Row(
            SDE(lambda t, x, _: 50 * (1.1 - x), lambda t, x, _: 0.15, events=[spike]), [0.0], 0.5
        ),
        "3/2 model": Row(
            SDE(lambda t, x, _: jnp.array([0, 20.48 * x[1] * (0.218 - x[1])]), _three_halves),
            [100, 0.06],
            0.5,
        ),
        "bounded scalar": Row(
            SDE(lambda t, x, _: -(1 + 0.64 * x) * (1 - x**2), lambda t, x, _: 0.8 * (1 - x**2)),
            [0.1],
            5,
        ),
        "Lotka-Volterra": Row(
            SDE(lambda t, x, _: x * jnp.array([1.5 - x[1], x[0] - 3]), lambda t, x, _: 0.1 * x),
            [1, 1],
            10,
        ),
        "Lorenz-63, additive": Row(SDE(_lorenz, lambda t, x, _: 3.0), [1, 1, 1], 10),
        "neural drift, two layers of 64": Row(_network(rng), [0, 0], 1),
        "Kuramoto, 30 phases": Row(_kuramoto(rng), rng.uniform(0, 2 * np.pi, 30), 100),
    }
