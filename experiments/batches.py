"""`vmap` beside `num_samples`, and the time of independent blocks against their number."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsde
from experiments.report import Report
from experiments.support import peers
from jaxsde.method import Outcome, Request
from jaxsde.walk import start_run

KEY = jax.random.key(0)


def wells(depth: Any) -> jaxsde.SDE:
    return jaxsde.SDE(lambda t, x, depth: depth * x - x**3, lambda t, x, depth: 1.0, depth)


class Whole(jaxsde.Walk):
    """The walk, never split into blocks."""

    def draw(self, request: Request) -> Outcome:
        return start_run(self, request).outcome()


def first_and_best(function: Callable[..., Any], *inputs: Any) -> tuple[float, float, Any]:
    """The seconds of a first call and of the best of ten more, and the result."""
    seconds = []
    for _ in range(11):
        began = time.perf_counter()
        result = jax.block_until_ready(function(*inputs))
        seconds.append(time.perf_counter() - began)
    return seconds[0], min(seconds[1:]), result


def batches(report: Report, panel: Any) -> None:
    count, random = 300 if report.quick else 20_000, np.random.default_rng(0)
    uneven = random.normal(size=count), random.exponential(size=count), 2 * random.random(count)
    batch = jax.random.split(KEY, count), *map(jnp.asarray, uneven)

    def shared(key: jax.Array) -> jaxsde.Samples:
        return jaxsde.sample(key, wells(1.0), 0.0, 1.0, num_samples=count)

    @jax.vmap
    def mapped(key: jax.Array, x0: jax.Array, t1: jax.Array, depth: jax.Array) -> jaxsde.Samples:
        return jaxsde.sample(key, wells(depth), x0, t1)

    cases: dict[str, Any] = {
        "`num_samples`": (shared, KEY),
        "`vmap`": (mapped, *batch),
        "`num_samples` in `jit`": (jax.jit(shared), KEY),
        "`vmap` in `jit`": (jax.jit(mapped), *batch),
    }
    rows: list[list[Any]] = []
    for name, case in list(cases.items())[: 2 if report.quick else None]:
        first, seconds, draws = first_and_best(*case)
        ratio = seconds / (rows[0][2] if rows else seconds)
        rows.append([name, first, seconds, ratio, float(draws.work.mean()), int(draws.work.max())])
    report.text(
        f"{count:,} draws of dx = (a x - x³) dt + dW in float64. With `num_samples` they share "
        "x0 = 0, T = 1 and a = 1. With `vmap` each has its own key, a standard normal x0, a "
        "standard exponential T, and a uniform on (0, 2), so they need more attempts, and uneven "
        "numbers of them. A plain call uses every core, and one in `jit` a single core. Times are "
        "the best of ten warm calls."
    )
    header = ["call", "first call, s", "seconds", "over the first row", "mean attempts", "most"]
    report.table(header, rows)
    panel.barh([row[0].replace("`", "") for row in rows], [row[2] for row in rows])
    panel.set(xlabel=f"seconds for {count:,} draws")
    panel.invert_yaxis()


def blocks(report: Report, panel: Any) -> None:
    sizes, count = ((10,), 18) if report.quick else ((10, 100, 1000, 10_000), 32)
    rows, random = [], np.random.default_rng(1)
    for size in sizes:
        sde, x0 = wells(2 * random.random(size)), random.normal(size=size)
        first, seconds, _ = first_and_best(peers.exact(sde, x0), 0, count)
        peer = first_and_best(peers.scan_euler(sde, x0, count // 2), 0, count)[1]
        whole: Any = "not run"
        if size <= 10 and not report.quick:
            whole = first_and_best(peers.exact(sde, x0, method=Whole()), 0, count)[1]
        rows.append([size, first, seconds, 1e6 * seconds / (size * count), whole, peer])
    report.text(
        f"{count} draws of the same equation in d independent coordinates, each with its own x0 "
        "and a, to T = 1. The first call includes finding the blocks and compiling. The peer is "
        "a scan of 256 Euler steps."
    )
    header = ["d", "first call, s", "seconds", "µs per block", "walked whole, s", "peer, s"]
    report.table(header, rows)
    for column, label in ((1, "first call"), (2, "warm call"), (5, "Euler, 256 steps")):
        panel.loglog(sizes, [row[column] for row in rows], "o-", label=label)
    panel.set(xlabel="blocks", ylabel=f"seconds for {count} draws")
    panel.legend(fontsize="small")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("batches", __doc__)
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    batches(report, panels[0])
    blocks(report, panels[1])
    report.plot(figure)


if __name__ == "__main__":
    main()
