"""How the cost of a tube grows with its tolerance, and of an exit with its stopping distance."""

import time
from collections.abc import Callable
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxsde
from experiments.report import Report

KEY, RING, START = jax.random.key(0), jaxsde.models.ring(), [0.5, 0.0]


def disc(t: float, x: jax.Array, args: Any) -> jax.Array:
    return 1 - x @ x


def measure(run: Callable[[float], Any], settings: np.ndarray) -> np.ndarray:
    """Mean attempts and microseconds per draw, at each setting."""
    run(settings[0])
    rows = []
    for setting in settings:
        began = time.perf_counter()
        work = np.asarray(run(setting).work)
        rows.append([work.mean(), 1e6 * (time.perf_counter() - began) / len(work)])
    return np.array(rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("path_costs", __doc__)
    count = 64 if report.quick else 2048
    tolerances = (0.16 if report.quick else 0.08) / 2 ** np.arange(3 if report.quick else 4)
    distances = 10.0 ** -np.arange(2, 13, 2)
    tubes = measure(lambda x: jaxsde.tube(KEY, RING, START, 1.0, x, num_samples=count), tolerances)
    exits = measure(
        lambda x: jaxsde.first_exit(
            KEY, RING, START, 99.0, disc, distance=x, num_samples=32 * count
        ),
        distances,
    )
    exponents = np.polyfit(np.log(tolerances), np.log(tubes), 1)[0]
    decades = -np.log10(distances)
    line = np.polyfit(decades, exits[:, 0], 1)
    misfit = abs(np.polyval(line, decades) / exits[:, 0] - 1).max()

    report.text(
        f"The ring model from (0.5, 0). Tubes to T = 1, {count:,} draws each. The fitted exponent "
        f"is {exponents[0]:.3f} for attempts and {exponents[1]:.3f} for time; theory says -2."
    )
    header = ["attempts per draw", "microseconds per draw"]
    report.table(["tolerance", *header], np.column_stack([tolerances, tubes]))
    report.text(
        f"Exits from the unit disc, {32 * count:,} draws each. Every tenfold cut in the distance "
        f"adds {line[0]:.1f} attempts; a line in log(1/distance) fits to within {misfit:.1%}."
    )
    report.table(["distance", *header], np.column_stack([distances, exits]))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8))
    left.loglog(tolerances, tubes[:, 0], "o", label="measured")
    left.loglog(tolerances, tubes[-1, 0] * (tolerances / tolerances[-1]) ** -2, label="slope -2")
    left.set(title="tube", xlabel="tolerance", ylabel="attempts per draw")
    right.semilogx(distances, exits[:, 0], "o", label="measured")
    right.semilogx(distances, np.polyval(line, decades), label="linear in log(1/distance)")
    right.set(title="first_exit", xlabel="stopping distance")
    left.minorticks_off()
    left.set_xticks(tolerances, [f"{tolerance:g}" for tolerance in tolerances])
    left.legend()
    right.legend()
    report.plot(figure)


if __name__ == "__main__":
    main()
