"""The gallery's models. Those of other libraries' examples and tests are written out afresh."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsde import SDE, models
from jaxsde.cli.catalogue import CATALOGUE


class Row(NamedTuple):
    sde: SDE
    x0: Any
    t1: float
    named: str = ""  # the function in `jaxsde.models` that makes it
    target: str = ""
    shortcuts: bool = True
    is_large: bool = False  # it runs on fewer lanes, and so does its peer


def _lorenz(t: Any, x: Any, args: Any) -> Any:
    return jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def _oscillator(force: Any, noise: float) -> SDE:
    return SDE(
        lambda t, x, _: jnp.array([x[1], force(*x)]), lambda t, x, _: jnp.array([0.0, noise])
    )


def _three_halves(t: Any, x: Any, args: Any) -> Any:
    price, v = x
    rows = [[price * jnp.sqrt(v), 0.0], [-0.99 * 3.2 * v**1.5, 0.0199**0.5 * 3.2 * v**1.5]]
    return jnp.array(rows)


def _network(rng: np.random.Generator, width: int, depth: int) -> SDE:
    sizes = [(width, 2), *[(width, width)] * (depth - 1), (2, width)]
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


def lorenz96(size: int) -> Row:
    return Row(models.lorenz96(), 8.0 + 0.01 * np.eye(size)[0], 1, "lorenz96", is_large=size > 20)


def state_dependent(size: int, is_correlated: bool) -> Row:
    """Drift x[i-1] / 2 - x[i] and noise 0.3 + 0.05 sin x[i], with correlation 0.5 or none."""
    mixing = np.linalg.cholesky((np.eye(size) + 1) / 2)

    def diffusion(t: Any, x: Any, args: None) -> Any:
        scales = 0.3 + 0.05 * jnp.sin(x)
        return scales[:, None] * mixing if is_correlated else scales

    sde = SDE(lambda t, x, args: jnp.roll(x, 1) / 2 - x, diffusion)
    return Row(sde, np.eye(size)[0], 1, is_large=is_correlated and size > 5)


def borrowed() -> dict[str, Row]:
    """With the parameters, starts and horizons of other libraries' examples, for the most part."""
    rng = np.random.default_rng(0)
    langevin = models.underdamped_langevin(friction=[2.0, 0.5], mass=[2.0, 0.5], stiffness=2.0)
    return {
        "dy = -y dt + 0.1 t dW": Row(SDE(lambda t, y, _: -y, lambda t, y, _: 0.1 * t), [1.0], 3),
        "Lorenz-63, multiplicative": Row(
            SDE(_lorenz, lambda t, x, _: np.array([0.1, 0.28, 0.3]) * x), [0.5, -1, 1], 2
        ),
        "Heston, Feller ratio 1.33": Row(
            models.heston(kappa=1.5, theta=0.04, xi=0.3, rho=-0.9), [100, 0.04], 5, "heston"
        ),
        "SIR": Row(models.sir(), [990, 10, 0], 40, "sir"),
        "underdamped Langevin": Row(
            langevin, (np.zeros(2), np.zeros(2)), 20, "underdamped_langevin"
        ),
        "Duffing": Row(_oscillator(lambda x, v: x - x**3 - 0.5 * v, 1.0), [1, 0], 1),
        "van der Pol": Row(_oscillator(lambda x, v: 4 * (1 - x**2) * v - x, 0.2), [0, 0], 100),
        "FitzHugh-Nagumo": Row(models.fitzhugh_nagumo(), [-0.5, -0.6], 10, "fitzhugh_nagumo"),
        "arithmetic Asian": Row(models.asian(), [2, 0], 1, "asian"),
        "forward diffusion, 28 x 28 pixels": Row(
            SDE(
                lambda t, x, _: -(0.1 + 19.9 * t) * x / 2, lambda t, x, _: jnp.sqrt(0.1 + 19.9 * t)
            ),
            rng.random((28, 28)),
            1,
            is_large=True,
        ),
        "stiff Gaussian Langevin, d = 100": Row(
            SDE(lambda t, x, m: m - 1e4 * x, lambda t, x, _: 2**0.5, rng.normal(size=100)),
            np.zeros(100),
            0.1,
            is_large=True,
        ),
        "Merton, 68 jumps a year": Row(models.merton(rate=0.0), [1.0], 0.08, "merton"),
        "integrate and fire": Row(models.integrate_and_fire(), [0.0], 0.5, "integrate_and_fire"),
        "3/2 model": Row(
            SDE(lambda t, x, _: jnp.array([0, 20.48 * x[1] * (0.218 - x[1])]), _three_halves),
            [100, 0.06],
            0.5,
            target="0.3",
        ),
        "bounded scalar": Row(
            SDE(lambda t, x, _: -(1 + 0.64 * x) * (1 - x**2), lambda t, x, _: 0.8 * (1 - x**2)),
            [0.1],
            5,
            target="1",
        ),
        "Lotka-Volterra": Row(
            models.lotka_volterra(growth=1.5, death=3.0, sigma=0.1),
            [1, 1],
            10,
            "lotka_volterra",
            "2",
        ),
        "Lorenz-63, noise 3": Row(SDE(_lorenz, lambda t, x, _: 3.0), [1, 1, 1], 10, target="0.3"),
        "neural drift, two layers of 64": Row(
            _network(rng, 64, 2), [0, 0], 1, target="500 draws/s", is_large=True
        ),
        "Kuramoto, 30 phases": Row(
            _kuramoto(rng),
            rng.uniform(0, 2 * np.pi, 30),
            100,
            target="200 draws in 30 s",
            is_large=True,
        ),
    }


def harder() -> dict[str, Row]:
    """Models chosen to be dear: small noise, many coordinates, no shortcut."""
    network = _network(np.random.default_rng(1), 256, 3)
    return {
        "Heston, `shortcuts=False`": Row(
            models.heston(), [100, 0.09], 1, "heston", "1.5", shortcuts=False
        ),
        "Lorenz-63, noise 0.01": Row(
            SDE(_lorenz, lambda t, x, _: 0.01), [1, 1, 1], 10, target="half the rate of noise 3"
        ),
        "Lorenz-96, d = 20": lorenz96(20)._replace(target="0.5"),
        "Lorenz-96, d = 100": lorenz96(100)._replace(target="0.05"),
        "correlated state-dependent noise, d = 5": state_dependent(5, True)._replace(target="1"),
        "correlated state-dependent noise, d = 10": state_dependent(10, True)._replace(
            target="0.05"
        ),
        "neural drift, three layers of 256": Row(network, [0, 0], 1, target="runs", is_large=True),
    }


def other_named() -> dict[str, Row]:
    """Each named model that is not above, as `jaxsde sample NAME` runs it."""
    rows, taken = {}, {row.named for row in (borrowed() | harder()).values()}
    for name in models.__all__:
        if name not in taken:
            sde = getattr(models, name)()
            rows[f"`{name}`"] = Row(sde, np.ravel(CATALOGUE[name].start_for(sde)), 1, name)
    return rows


def out_of_reach() -> dict[str, Row]:
    """Models that are expected to fail. Each should say why, and soon."""

    def dense(t: Any, x: Any, args: Any) -> Any:
        return 0.3 + 0.1 * jnp.sin(x[:, None] * np.array([1.0, 2.0]) + np.arange(6).reshape(3, 2))

    def volatile(t: Any, x: Any, args: Any) -> Any:
        return jnp.array([[0.8 * x[1] * x[0], -0.6 * x[1] * x[0]], [0.0, 0.3]])

    def reactions(t: Any, x: Any, args: Any) -> Any:
        return jnp.array([[1.0, -jnp.sqrt(x[0])]])

    return {
        "three coordinates driven by two dense state-dependent noises": Row(
            SDE(lambda t, x, _: -x, dense), [1.0, 0.5, -0.5], 1
        ),
        "a spin on a sphere": Row(
            SDE(lambda t, x, _: -x, lambda t, x, _: jnp.cross(x, np.eye(3))), [0.6, 0.0, 0.8], 1
        ),
        "the integral of x² as x crosses zero": Row(
            SDE(lambda t, x, _: jnp.array([-x[0], x[0] ** 2]), lambda t, x, _: np.array([1.0, 0])),
            [0.5, 0],
            1,
        ),
        "Schöbel-Zhu, whose volatility crosses zero": Row(
            SDE(lambda t, x, _: jnp.array([0.0, 2 * (0.2 - x[1])]), volatile), [100, 0.2], 1
        ),
        "a chemical Langevin equation whose concentration reaches zero": Row(
            SDE(lambda t, x, _: 1 - x, reactions), [1.0], 5
        ),
        "a drift that jumps in a noisy coordinate": Row(
            SDE(lambda t, x, _: -jnp.sign(x), lambda t, x, _: 1.0), [0.5], 1
        ),
    }
