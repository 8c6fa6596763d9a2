"""How many draws Algorithm 2 finishes, and in what time, beside the walk."""

import time
from typing import Any

import jax
import numpy as np

import jaxsde
from experiments.paper.tes_errors import X0, rotation, unit_noise
from experiments.report import Report
from jaxsde import Girsanov


def measure(speed: float, method: Any, count: int) -> list[Any]:
    sde = jaxsde.SDE(rotation, unit_noise, speed)

    def run(count: int, horizon: float) -> np.ndarray:
        options = {"num_samples": count, "method": method, "throw": False}
        return np.asarray(jaxsde.sample(jax.random.key(0), sde, X0, horizon, **options).status)

    run(8 if isinstance(method, Girsanov) else count, 1e-3)  # compiles
    began = time.perf_counter()
    status = run(count, 1.0)
    milliseconds = 1e3 * (time.perf_counter() - began) / count
    finished = (status == jaxsde.Status.OK).mean()
    error = np.sqrt(finished * (1 - finished) / count)
    causes = (jaxsde.Status.MAX_LEVEL, jaxsde.Status.MAX_PROPOSALS)
    shares = [f"{(status == cause).mean():.1%}" for cause in causes]
    return [count, f"{finished:.1%} ± {error:.1%}", *shares, milliseconds]


def main() -> None:
    report = Report("girsanov_budget", __doc__)
    cases = [
        (0.5, "Girsanov()", Girsanov(), 2000),
        (0.5, "Girsanov(20, 1000)", Girsanov(20, 1000), 500),
        (0.5, "Girsanov(16, 1000)", Girsanov(16, 1000), 500),
        (0.5, 'Girsanov(16, 1000, "unit")', Girsanov(16, 1000, "unit"), 300),
        (1.0, "Girsanov(16, 1000)", Girsanov(16, 1000), 300),
        (0.5, "Walk()", jaxsde.Walk(), 100_000),
    ]
    report.text(
        "X(1) for drift speed · (-y, x) and unit noise, from (1, 0). The arguments are "
        "`max_level`, `max_proposals` and `bins`. Time is the mean over all draws, finished or "
        "not, without compilation; a few deep draws make up most of it, so it varies from key to "
        "key. The target is 97% finished in the first row."
    )
    rows = [
        [speed, f"`{name}`", *measure(speed, method, count // 50 if report.quick else count)]
        for speed, name, method, count in cases
    ]
    header = ["speed", "method", "draws", "finished", "MAX_LEVEL", "MAX_PROPOSALS", "ms per draw"]
    report.table(header, rows)
    labels = [f"{name}, speed {speed:g}" for speed, name, _, _ in cases]
    finished = [float(row[3].split("%")[0]) for row in rows]
    report.bars(labels, {"finished": finished}, "draws finished, %")


if __name__ == "__main__":
    main()
