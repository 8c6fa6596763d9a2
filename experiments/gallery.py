"""Other libraries' models: whether each finishes, its attempts, and its speed beside Euler."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

import jaxsde
from experiments.report import Report
from experiments.support import peers
from experiments.support.gallery_models import Row, gallery

FIRST, BUDGET = 64, 200_000  # draws of the first call, and attempts for each
TOO_SLOW = ("Kuramoto, 30 phases",)  # its first call takes minutes


def on_unit_time(row: Row) -> jaxsde.SDE:
    """The same model with its horizon scaled to 1, which is what the peers solve to."""
    sde, t1 = row.sde, row.t1
    return dataclasses.replace(
        sde,
        drift=lambda t, x, args: t1 * sde.drift(t * t1, x, args) + 0 * x,
        diffusion=lambda t, x, args: t1**0.5 * jax.numpy.asarray(sde.diffusion(t * t1, x, args)),
    )


def measure(row: Row, seconds: float) -> list[Any]:
    options: dict[str, Any] = {"method": jaxsde.Walk(max_steps=BUDGET), "throw": False}
    statuses = []

    def sampler(seed: int, count: int) -> Any:
        key = jax.random.key(seed)
        draws = jaxsde.sample(key, row.sde, row.x0, row.t1, num_samples=count, **options)
        statuses.append(np.asarray(draws.status))
        return draws.work

    began = time.perf_counter()
    work = np.asarray(sampler(0, FIRST))
    first_call = time.perf_counter() - began
    ours = peers.timed(sampler, 1, FIRST)
    while ours.seconds < seconds / 2:
        ours = peers.timed(sampler, 1 + len(statuses), int(ours.rate * seconds) + FIRST)
    finished = np.concatenate(statuses) == 0
    ratio: Any = "no peer"
    if not row.sde.events:
        batch = 256 if np.size(row.x0) > 10 else 2048
        euler = peers.diffrax_euler(on_unit_time(row), row.x0, batch)
        ratio = ours.rate / peers.run_for(euler, batch, seconds).rate
    shown = f"{finished.sum():,} of {finished.size:,}"
    return [shown, float(work.mean()), first_call, ours.rate, ratio]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("gallery", __doc__)
    cases = [case for case in gallery().items() if case[0] not in TOO_SLOW]
    rows = []
    for name, row in cases[: 1 if report.quick else None]:
        rows.append([name, *measure(row, 0.05 if report.quick else 0.6)])
        print(rows[-1], flush=True)
    report.text(
        "Draws per second in float64, after compiling, to each model's own horizon. The ratio is "
        "over Diffrax's Euler with 256 steps and `UnsafeBrownianPath`. That peer is timed "
        "whatever it returns: on the stiff and long rows its paths are far off, or NaN. The "
        f"first call makes {FIRST} draws, and includes tracing and compiling. Each draw may use "
        f"{BUDGET:,} attempts. "
        "The models are in `experiments/support/gallery_models.py`."
    )
    report.table(["model", "finished", "attempts", "first call, s", "draws/s", "ratio"], rows)
    ratios = {row[0]: row[-1] for row in rows if isinstance(row[-1], float)}
    worst, middle, best = np.percentile(list(ratios.values()), [0, 50, 100])
    report.text(
        f"The median ratio is {middle:.2g}, the worst {worst:.2g} and the best {best:.3g}. That "
        f"leaves out what is still too slow to time: {'; '.join(TOO_SLOW)}."
    )
    logs = {"ratio": list(np.log10(list(ratios.values())))}
    report.bars(list(ratios), logs, "decimal logarithm of the ratio to Euler")


if __name__ == "__main__":
    main()
