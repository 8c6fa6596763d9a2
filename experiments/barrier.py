"""A barrier price's error against time: first_exit beside Euler, with and without a bridge."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsde
from experiments.report import Report
from experiments.support import accuracy, backward, peers
from experiments.support.accuracy import Scheme

START, STRIKE, BARRIER, RATE, VOLATILITY = 100.0, 100.0, 120.0, 0.05, 0.25
SIGMA = VOLATILITY * START**0.5
CEV = jaxsde.SDE(lambda t, x, args: RATE * x, lambda t, x, args: SIGMA * jnp.sqrt(x))


def below_barrier(t: float, x: jax.Array, args: None) -> jax.Array:
    return BARRIER - x


def call(end: Any) -> Any:
    return (end - STRIKE).clip(0.0) * np.exp(-RATE)


def true_price() -> tuple[float, float]:
    law = lambda x: RATE * x, lambda x: SIGMA**2 * x  # noqa: E731
    return backward.solve(*law, call, start=START, upper=BARRIER, is_killed=True)


def exact(seed: int, count: int) -> np.ndarray:
    key = jax.random.key(seed)
    exits = jaxsde.first_exit(key, CEV, START, 1.0, below_barrier, num_samples=count)
    return np.where(exits.exited, 0.0, call(np.asarray(exits.values)))


def euler(steps: int, batch: int) -> peers.Sampler:
    crossing = diffrax.Event(lambda t, y, args, **_: y[0] >= BARRIER)
    repaired = jaxsde.SDE(CEV.drift, lambda t, x, args: CEV.diffusion(t, abs(x), args))

    def one(key: jax.Array) -> jax.Array:
        end = peers.diffrax_solution(key, repaired, [START], steps, event=crossing).ys[0, 0]
        return jnp.where(end >= BARRIER, 0.0, call(end))

    return peers.per_path(one, batch)


def bridged(steps: int, batch: int) -> peers.Sampler:
    """Each step is weighted by the chance that its Brownian bridge stays below the barrier."""

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        x, weight = carry
        variance = SIGMA**2 * abs(x) / steps
        moved = x + RATE * x / steps + jnp.sqrt(variance) * jax.random.normal(key, x.shape)
        gaps = (BARRIER - x).clip(0.0) * (BARRIER - moved).clip(0.0)
        return (moved, weight * (1 - jnp.exp(-2 * gaps / variance))), None

    def paths(key: jax.Array) -> jax.Array:
        start = jnp.full(batch, START), jnp.ones(batch)
        end, weight = jax.lax.scan(step, start, jax.random.split(key, steps))[0]
        return weight * call(end)

    return peers.in_batches(paths, batch)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report, (truth, doubt) = Report("barrier", __doc__), true_price()
    report.text(
        f"An up-and-out call for one year on dS = {RATE} S dt + {SIGMA:g} √S dW, whose volatility "
        f"is {VOLATILITY} at the spot. Spot and strike are {START:g}, and the barrier {BARRIER:g}. "
        f"The backward equation gives {truth:.6f}, to within {doubt:.0e}. Diffrax's Euler checks "
        "the barrier at each step, so its bias falls as the root of the step. Euler with a bridge "
        "is a `lax.scan` that weights each step by the chance that a Brownian bridge stays below "
        "the barrier, as a quant would. That would be exact for the logarithm of GBM; here its "
        "bias falls as the step does. The weights also lower its variance."
    )
    report.text(accuracy.METHOD)
    seconds = 0.1 if report.quick else 4.0
    schemes = [
        Scheme("Diffrax Euler", euler, (32, 512), 0.5),
        Scheme("Euler with a bridge", bridged, (2, 8, 32), 1),
    ]
    figure, panel = plt.subplots(figsize=(7, 4.2))
    accuracy.compare(
        report, panel, peers.run_for(exact, 2048, 2 * seconds), schemes, truth, seconds
    )
    panel.set_title("Pricing an up-and-out call under CEV")
    report.plot(figure)


if __name__ == "__main__":
    main()
