"""Compile time and the cost of a step against the size of a table, beside Diffrax's Euler."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde
from experiments.report import Report
from experiments.support import peers

START, EULER_STEPS = 100.0, 256


def smile(t: Any, spot: Any) -> Any:
    return 0.25 + 0.1 * np.tanh((START - spot) / 40) / (1 + t)


def curve(count: int) -> jaxsde.SDE:
    spots = np.linspace(5, 500, count)
    table = jaxsde.spline(spots, smile(0, spots))
    return jaxsde.SDE(lambda t, x, f: 0.05 * x, lambda t, x, f: f(x) * x, table)


def surface(count: int) -> jaxsde.SDE:
    times, spots = np.linspace(0, 1, 10), np.linspace(5, 500, count)
    table = jaxsde.spline((times, spots), smile(times[:, None], spots))
    return jaxsde.SDE(lambda t, x, f: 0.05 * x, lambda t, x, f: f(t, x) * x, table)


def forcing(count: int) -> jaxsde.SDE:
    def drift(t: Any, x: Any, table: Any) -> Any:
        return jnp.interp(t, *table) + 20 * jnp.sin(x / 20)

    times = np.linspace(0, 1, count)
    return jaxsde.SDE(drift, lambda t, x, table: 25.0, (times, 10 * np.cos(3 * times)))


MODELS: dict[str, Callable[[int], jaxsde.SDE]] = {
    "spline(x) in the noise": curve,
    "spline(t, x) in the noise, 10 times": surface,
    "interp(t) in the drift": forcing,
}


def measure(sde: jaxsde.SDE, seconds: float) -> list[float]:
    def draw(seed: int, count: int) -> Any:
        return jaxsde.sample(jax.random.key(seed), sde, START, 1.0, num_samples=count)

    began = time.perf_counter()
    attempts = float(np.mean(draw(0, 2048).work))
    first = time.perf_counter() - began
    ours = peers.run_for(lambda seed, count: draw(seed, count).values, 2048, seconds)
    return [first, attempts, 1e9 / (ours.rate * attempts), ours.rate, euler_rate(sde, seconds)]


def euler_rate(sde: jaxsde.SDE, seconds: float) -> float:
    euler = functools.partial(peers.diffrax_euler, sde, [START], steps=EULER_STEPS)
    return peers.run_peer(euler, seconds).rate


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("tables", __doc__)
    counts, seconds = ((1000,), 0.05) if report.quick else ((10, 100, 1000), 0.3)
    models = dict(list(MODELS.items())[:1]) if report.quick else MODELS
    rows = [[name, n, *measure(make(n), seconds)] for name, make in models.items() for n in counts]
    report.text(
        "One coordinate to T = 1 in float64, with the table in `args`. Each table samples the same "
        "smooth function. The first call traces, compiles and makes 2,048 draws. The rest is timed "
        f"after compiling. The peer is Diffrax's Euler with {EULER_STEPS} steps, on the same model."
    )
    header = ["first call, s", "attempts per draw", "ns per attempt", "draws per second"]
    report.table(["model", "knots", *header, "Euler's draws per second"], rows)
    series = {f"{n:,} knots": [row[4] for row in rows if row[1] == n] for n in counts}
    report.bars(list(models), series, "ns per attempt")


if __name__ == "__main__":
    main()
