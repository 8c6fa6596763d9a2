"""The tail of the cost of one localisation, against the paper's exponent of about -1/2."""

import time

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxsde
from experiments.paper.tes_errors import X0, rotation, twisted_noise, unit_noise
from experiments.report import Report

FIT_FROM = 12


def tail_exponent(last_open: np.ndarray, max_level: int) -> tuple[float, float]:
    """The exponent and its standard error, from the chance that an open draw stays open a level.

    This is the maximum-likelihood fit of a geometric tail, censored at the budget.
    """
    chances = sum(np.count_nonzero(last_open >= n) for n in range(FIT_FROM, max_level))
    stay = sum(np.count_nonzero(last_open > n) for n in range(FIT_FROM, max_level)) / chances
    return float(np.log2(stay)), float(np.sqrt((1 - stay) / (stay * chances)) / np.log(2))


def main() -> None:
    report = Report("tes_cost", __doc__)
    share, lower = (20, 4) if report.quick else (1, 0)
    cases = [
        ("additive, drift 0.5(-y, x)", jaxsde.SDE(rotation, unit_noise, 0.5), 10_000, 20),
        ("general", jaxsde.SDE(lambda t, x, args: 0.0, twisted_noise, (0.3, 0.05)), 4000, 18),
    ]
    figure, axis = plt.subplots(figsize=(6.5, 4.5))
    rows = []
    for name, sde, count, max_level in cases:
        count, max_level = count // share, max_level - lower
        arguments = (jax.random.key(0), sde, X0, 1.0, jaxsde.Grid(1.0, offset=0.5))
        jaxsde.localize(*arguments, pieces=1, max_level=6, throw=False)  # compiles
        began = time.perf_counter()
        found = jaxsde.localize(
            *arguments, num_samples=count, pieces=1, max_level=max_level, throw=False
        )
        milliseconds = 1e3 * (time.perf_counter() - began) / count
        unfinished = np.asarray(found.status) != jaxsde.Status.OK
        last_open = np.asarray(found.level) - ~unfinished
        exponent, error = tail_exponent(last_open, max_level)
        median, fit = 2 ** int(np.median(found.level)), f"{exponent:.3f} ± {error:.3f}"
        rows.append([name, count, max_level, median, f"{unfinished.mean():.2%}", milliseconds, fit])
        levels = np.arange(6, max_level + 1)
        survival = (last_open[:, None] >= levels).mean(0)
        axis.loglog(2.0**levels, survival, "o-", label=name)
        predicted = survival[FIT_FROM - 6] * 2.0 ** ((FIT_FROM - levels) / 2)
        (guide,) = axis.loglog(2.0**levels, predicted, "k--", linewidth=0.8)
    guide.set_label("the paper's slope, -1/2")
    axis.set(xlabel="x, cells of time", ylabel="P(cost > x)", ylim=(None, 1.2))
    axis.legend()
    report.text(
        "Which unit square holds X(1), with `pieces=1`, for the models of "
        "[tes_errors](tes_errors.md). Cost is the number of cells at the deciding level. The "
        f"exponent is fitted from level {FIT_FROM} on. Problem 1 of the paper predicts "
        "-1/(2 + δ) for any δ > 0; any exponent above -1 makes the mean cost infinite."
    )
    header = ["model", "draws", "max_level", "median cost", "unfinished", "ms per draw", "exponent"]
    report.table(header, rows)
    report.plot(figure)


if __name__ == "__main__":
    main()
