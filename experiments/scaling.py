"""The walk's time and memory against the number of draws, the horizon and the dimension."""

import concurrent.futures
import multiprocessing
import resource
import sys
import time
from typing import Any

import jax
import matplotlib.pyplot as plt

import jaxsde
from experiments.report import Report, cores
from experiments.support import gallery_models, peers

RING, START = jaxsde.models.ring(), [1.0, 0.0]


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def time_and_memory(count: int) -> list[Any]:
    """Run in a fresh process, since a peak never falls."""
    jax.config.update("jax_enable_x64", True)
    jaxsde.sample(jax.random.key(0), RING, START, 1.0, num_samples=1000)
    baseline, began = peak_megabytes(), time.perf_counter()
    draws = jaxsde.sample(jax.random.key(0), RING, START, 1.0, num_samples=count)
    seconds, output = time.perf_counter() - began, sum(x.nbytes for x in jax.tree.leaves(draws))
    return [count, seconds, count / seconds, output / 1e6, peak_megabytes() - baseline]


FAMILIES: dict[str, tuple[Any, tuple[int, ...]]] = {
    "additive (Lorenz-96)": (gallery_models.lorenz96, (5, 10, 50)),
    "state-dependent, diagonal": (lambda d: gallery_models.state_dependent(d, False), (1, 3, 10)),
    "state-dependent, correlated": (lambda d: gallery_models.state_dependent(d, True), (2, 3, 7)),
}


def by_dimension(report: Report, panel: Any) -> None:
    seconds, rows = 0.05 if report.quick else 0.4, []
    for name, (make, sizes) in list(FAMILIES.items())[slice(1, 2) if report.quick else slice(3)]:
        sizes = sizes[: 1 if report.quick else None]
        for size in sizes:
            sde, x0, *_ = make(size)

            def attempts(seed: int, count: int, sde: Any = sde, x0: Any = x0) -> Any:
                return jaxsde.sample(jax.random.key(seed), sde, x0, 1.0, num_samples=count).work

            first = peers.timed(attempts, 0, 64).seconds
            run = peers.timed(attempts, 1, 256 * cores())
            if run.seconds < seconds / 2:
                run = peers.timed(attempts, 2, int(run.rate * seconds))
            rows.append([name, size, first, float(run.rows.mean()), run.rate])
        panel.loglog(sizes, [row[-1] for row in rows[-len(sizes) :]], "o-", label=name)
    panel.set(xlabel="dimension", ylabel="draws per second")
    panel.legend(fontsize="small")
    report.text(
        "Dimension, to T = 1. The state-dependent models have drift x[i-1]/2 - x[i] and noise "
        "0.3 + 0.05 sin x[i], independent or with correlation 0.5. The first call makes 64 draws. "
        "[The gallery](gallery.md) has other sizes of the first and last family, beside Euler."
    )
    report.table(["noise", "d", "first call, s", "attempts per draw", "draws per second"], rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("scaling", __doc__)
    figure, panels = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    counts = [10**4] if report.quick else [3 * 10**4, 3 * 10**5, 3 * 10**6]
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as processes:
        rows = list((map if report.quick else processes.map)(time_and_memory, counts))
    report.text(
        "The ring model to T = 1 in float64, each count in a fresh process. Memory is the rise in "
        "the process's peak after a first call of 1,000 draws."
    )
    report.table(["draws", "seconds", "draws per second", "output, MB", "peak rise, MB"], rows)
    panels[0].loglog(counts, [row[1] for row in rows], "o-")
    panels[0].set(xlabel="draws", ylabel="seconds")

    horizons, count = [1.0, 4.0, 16.0, 64.0], 512 if report.quick else 10_000
    peers.exact(RING, START)(0, count)
    seconds = [peers.timed(peers.exact(RING, START, t), 0, count).seconds for t in horizons]
    report.text(f"The same model over longer horizons, {count:,} draws each.")
    rows = [[t, s, s / t] for t, s in zip(horizons, seconds, strict=True)]
    report.table(["horizon", "seconds", "seconds per unit of time"], rows)
    panels[1].loglog(horizons, seconds, "o-")
    panels[1].set(xlabel="horizon", ylabel="seconds")

    by_dimension(report, panels[2])
    report.plot(figure)


if __name__ == "__main__":
    main()
