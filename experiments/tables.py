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

START, EULER_STEPS, FEW = 100.0, 256, 512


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


def measure(sde: jaxsde.SDE, many: int, seconds: float) -> list[float]:
    def draw(seed: int, count: int) -> Any:
        return jaxsde.sample(jax.random.key(seed), sde, START, 1.0, num_samples=count)

    began = time.perf_counter()
    attempts = float(np.mean(draw(0, FEW).work))
    first = time.perf_counter() - began
    short, long = (peers.timed(lambda *given: draw(*given).work, 1, n) for n in (FEW, many))
    step = 1e9 * (long.seconds - short.seconds) / float(long.rows.sum() - short.rows.sum())
    return [first, short.seconds, attempts, step, long.rate, euler_rate(sde, seconds)]


def euler_rate(sde: jaxsde.SDE, seconds: float) -> float:
    euler = functools.partial(peers.diffrax_euler, sde, [START], steps=EULER_STEPS)
    return peers.run_peer(euler, seconds).rate


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("tables", __doc__)
    counts, seconds = ((1000,), 0.05) if report.quick else ((10, 100, 1000), 0.3)
    models = dict(list(MODELS.items())[:1]) if report.quick else MODELS
    many = 20_000 if report.quick else 200_000
    rows = [[name, n, *measure(f(n), many, seconds)] for name, f in models.items() for n in counts]
    report.text(
        "One coordinate to T = 1 in float64, with the table in `args`. Each table samples the same "
        f"smooth function. The first call traces, compiles and makes {FEW} draws. The next makes "
        "as many, and is mostly the work on the table that every call does. The rate is that of a "
        f"call of {many:,} draws, and an attempt's cost comes from the difference of the two. "
        f"The peer is Diffrax's Euler with {EULER_STEPS} steps, on the same model."
    )
    header = ["first call, s", "next, s", "attempts per draw", "ns per attempt", "draws per second"]
    report.table(["model", "knots", *header, "Euler's draws per second"], rows)
    series = {f"{n:,} knots": [row[5] for row in rows if row[1] == n] for n in counts}
    report.bars(list(models), series, "ns per attempt")


if __name__ == "__main__":
    main()
