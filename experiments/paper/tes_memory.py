"""Peak memory and time of one deep path. Each case has its own process."""

import contextlib
import dataclasses
import multiprocessing
import time
from pathlib import Path

import jax
import numpy as np

import jaxsde
from experiments.paper.tes_errors import X0, equation, rotation, twisted_noise, unit_noise, views
from experiments.report import Report
from jaxsde.girsanov.weight import Weight, Whitened

ADDITIVE = jaxsde.SDE(rotation, unit_noise, 0.5)
GENERAL = jaxsde.SDE(lambda t, x, args: 0.0, twisted_noise, (0.3, 0.05))


def unreachable(level: int) -> None:
    with contextlib.suppress(jaxsde.SamplingError):
        jaxsde.tes(jax.random.key(0), ADDITIVE, X0, 1.0, 1e-9, max_level=level)


def view(sde: jaxsde.SDE, level: int, endpoint: bool) -> None:
    coarse = jaxsde.tes(jax.random.key(0), sde, X0, 1.0, 5.0, endpoint=endpoint, max_level=level)
    deep = dataclasses.replace(coarse, level=level).refine(5.0)  # never coarser than its parent
    assert deep.level == level


def values(level: int) -> None:
    with jax.enable_x64(True):
        view(ADDITIVE, level, endpoint=False)


def general(level: int) -> None:
    view(GENERAL, level, endpoint=True)


def weight(level: int) -> None:
    with jax.enable_x64(True):
        functional = Weight(Whitened.of(equation(ADDITIVE), np.eye(2)), X0[None], drifted=True)
        ((_, paths),) = views(functional, 0, [level])
        assert np.isfinite(functional.estimate(paths).end_error).all()


CASES = {
    "additive: every level, ending in the error for an unreachable tolerance": unreachable,
    "additive: the last level, returning all its values in float64": values,
    "general: the last level, endpoint only": general,
    "log weight: the last level": weight,
}


def megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def measure(name: str, level: int) -> list[object]:
    jax.random.key(0).block_until_ready()
    baseline, began = megabytes("VmRSS"), time.perf_counter()
    CASES[name](level)
    return [name, baseline, megabytes("VmHWM") - baseline, time.perf_counter() - began]


def main() -> None:
    report = Report("tes_memory", __doc__)
    level = 14 if report.quick else 24
    report.text(
        f"One path in two dimensions, at level {level}. The baseline is taken once JAX has "
        "started, so memory and time include compilation. The target is 500 MB at level 24."
    )
    each = None if report.quick else 1  # a quick run shares one process, and its compilations
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=each) as pool:
        rows = [pool.apply(measure, (name, level)) for name in CASES]
    report.table(["case", "baseline, MB", "peak above it, MB", "seconds"], rows)
    report.bars(list(CASES), {"peak": [row[2] for row in rows]}, "peak above the baseline, MB")


if __name__ == "__main__":
    main()
