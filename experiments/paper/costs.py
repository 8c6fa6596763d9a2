"""The cost of a draw by all three methods, and the paper's three causes of infinite mean cost."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxsde
from experiments.paper.multilevel_tes import MODELS, START
from experiments.paper.support import costs_causes as causes
from experiments.paper.support.costs_steps import MeteredMultilevel
from experiments.paper.support.costs_tails import Costs
from experiments.report import Report

MODEL = MODELS["swirl"]


def steps(key: jax.Array, method: Any, count: int) -> tuple[Costs, str]:
    """The cost of each draw, and the shares that stopped for each cause."""
    draws = jaxsde.sample(key, MODEL, START, 1.0, num_samples=count, method=method, throw=False)
    spent = method.cells(draws) if isinstance(method, MeteredMultilevel) else draws.work
    status = np.asarray(draws.status)
    unfinished = status != jaxsde.Status.OK
    stops = [
        f"{np.mean(status == code):.1%} `{jaxsde.Status(code).name}`"
        for code in np.unique(status[unfinished])
    ]
    return Costs(np.asarray(spent, np.float64), unfinished), ", ".join(stops) or "none"


def quantile(costs: Costs, share: float) -> str:
    least, most = (
        np.quantile(values, share, method="inverted_cdf")
        for values in (costs.spent, np.where(costs.unfinished, np.inf, costs.spent))
    )
    return f"{'' if least == most else '≥ '}{least:,.0f}"


def span(first: int, last: int) -> str:
    return f"2^{first} to 2^{last}"


def guide(axis: Any, costs: Costs, first: int, last: int, label: str) -> None:
    """The slope -1/2, a little above the fitted stretch."""
    points = 2.0 ** np.array([first, last])
    heights = 2 * costs.survival(points)[0][0] * np.sqrt(points[0] / points)
    axis.loglog(points, heights, "k--", linewidth=0.8, label=label)


def compare_methods(report: Report, axis: Any) -> None:
    level, divisor = (13, 40) if report.quick else (18, 1)
    cases = [
        ("Walk", jaxsde.Walk(), 100_000),
        ("Girsanov", jaxsde.Girsanov(max_level=level), 1000),
        ("Multilevel", MeteredMultilevel(max_level=level), 400),
    ]
    report.text(
        "## The three methods\n\nX(1) for dX = (-sin y, sin x) dt/2 + dW, from (1, 0), with "
        f"`max_level={level}` and otherwise the defaults. The unit is one step of one path: an "
        "attempted step of the walk, or a cell of time of a tolerance-enforced path at the level "
        "that decided it, summed over the paths that the draw used. Counts depend on the key "
        "alone. They flatter the paper's methods, whose coarser levels and unused look-ahead "
        "paths are left out, and a step does not take the same time in each method."
    )
    rows = []
    for index, (name, method, count) in enumerate(cases):
        costs, stops = steps(jax.random.key(index), method, count // divisor)
        censored = costs.unfinished.any()
        mean, error = costs.spent.mean(), costs.spent.std() / np.sqrt(len(costs.spent))
        fit = f"{costs.exponent(level - 3, level)}, {span(level - 3, level)}" if index else ""
        rows.append(
            [
                f"`{name}`",
                len(costs.spent),
                stops,
                *(quantile(costs, share) for share in (0.5, 0.9, 0.99, 1.0)),
                f"≥ {mean:,.0f}" if censored else f"{mean:.2f} ± {error:.2f}",
                fit,
            ]
        )
        costs.plot(axis, f"C{index}", name, 2.0 ** (level + 5))
    header = ["method", "draws", "unfinished", "median", "90%", "99%", "most", "sample mean"]
    report.table([*header, "tail exponent"], rows)
    report.text(
        "An unfinished draw is kept, with a cost known only from below. Budgets stop the costly "
        "draws, so censoring is not independent of cost and the plot uses no Kaplan-Meier curve. "
        "Its bands run from each unfinished draw ending at once to none of them ever ending. "
        "Exponents are maximum-likelihood fits, with standard errors, on stretches that no "
        "censoring reaches. A tail that keeps an exponent of -1 or above has no mean."
    )
    axis.set(xlabel="x, steps in one draw", ylabel="P(cost > x)", ylim=(2e-4, 1.5))
    axis.set_title(
        "One model, three methods (a band is the range that unfinished draws leave open)"
    )


def measure_localisation(report: Report, axis: Any) -> list[list[Any]]:
    count, first, last = (300, 8, 12) if report.quick else (20_000, 12, 18)
    costs = causes.localisation(jax.random.key(3), MODEL, count, last)
    costs.plot(axis, "C3", "localize", 2.0 ** (last + 2))
    guide(axis, costs, first, last, "slope -1/2")
    axis.set(title="Problem 1: localisation", xlabel="x, cells of time", xlim=(16, None))
    report.text(
        "**Problem 1.** `localize` finds the unit square that holds X(1), for the model above. "
        "An end within ε of an edge takes about ε^-2 cells. See also [other models](tes_cost.md)."
    )
    return [cause_row("1, localisation", costs, first, last, "-1/(2 + δ), any δ > 0")]


def measure_rejection(report: Report, axis: Any) -> list[list[Any]]:
    count, first, last = (100, 3, 6) if report.quick else (2000, 5, 10)
    points, rows = np.geomspace(1, 2.0 ** (last + 6), 400), []
    for index, bins in enumerate(causes.BIN_EDGES):
        costs = causes.proposals(jax.random.key(4 + index), bins, count, 2**last)
        costs.plot(axis, f"C{4 + index}", f"{bins} bins", 2.0 ** (last + 6))
        (line,) = axis.loglog(points, causes.proposals_survival(bins, points), "k:", linewidth=1)
        # What the fit tends to with many draws, since this tail is not a pure power.
        tail = causes.proposals_survival(bins, 2.0 ** np.arange(first, last + 1))
        truth = f"{np.log2(tail[1:].sum() / tail[:-1].sum()):.3f}, from the true law"
        rows.append(cause_row(f"2, rejection, {bins} bins", costs, first, last, truth))
    line.set_label("true laws")
    axis.set(title="Problem 2: the second stage's rejection", xlabel="x, proposals")
    report.text(
        "**Problem 2.** `Girsanov` draws X(1) for the constant drift (1, 0) and unit noise. There "
        "the weight L is lognormal and known without refining, so Problem 1 plays no part and the "
        "law of the number of proposals is known. A bin [a, b) of L that comes up with probability "
        "p takes b/p proposals on average. The mean is therefore the sum of b over the bins, which "
        "is infinite whenever L is unbounded, for the paper's unit bins and for our geometric ones."
    )
    return rows


def measure_factory(report: Report, axis: Any) -> list[list[Any]]:
    calls, first, last = (100, 5, 10) if report.quick else (2000, 8, 14)
    costs = causes.factory_flips(np.random.default_rng(6), calls, 2**last)
    costs.plot(axis, "C6", "Algorithm 4's factory", 2.0 ** (last + 2))
    guide(axis, costs, first, last, "slope -1/2")
    axis.set(title="Problem 3: the Bernoulli factory", xlabel="x, flips")
    report.text(
        f"**Problem 3.** The paper's Algorithm 4, as printed, is called {calls:,} times, and each "
        "run of its factory is counted. Its input is a stand-in, 1 with probability 0.8 and "
        "otherwise -1, since [a real one is unaffordable](multilevel_constants.md). The factory's "
        "multiplier grows as k², where P(k > x) falls as 1/x. Algorithm 5's factory is worse, and "
        "is computed rather than run: its multiplier grows as m_N, whose tail exponent in the "
        f"plane is {causes.level_exponent(2):.3f} between levels 100 and 1,000, against "
        "-1/(3d + 2) = -1/8. `Multilevel` uses neither algorithm, but has factories of its own, "
        "which its [deeper levels](multilevel_levels.md) run."
    )
    return [cause_row("3, Algorithm 4's factory", costs, first, last, "-1/2")]


def cause_row(name: str, costs: Costs, first: int, last: int, expected: str) -> list[Any]:
    counts = [len(costs.spent), f"{costs.unfinished.mean():.2%}"]
    return [name, *counts, span(first, last), costs.exponent(first, last), expected]


def main() -> None:
    report = Report("costs", __doc__)
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplot_mosaic("mmm;123", figsize=(12, 8.5), layout="constrained")
    compare_methods(report, axes["m"])
    report.text("## The three causes")
    rows = []
    for name, measure in zip(
        "123", (measure_localisation, measure_rejection, measure_factory), strict=True
    ):
        rows += measure(report, axes[name])
        axes[name].set(ylabel="P(cost > x)", ylim=(5e-4, 1.5))
    report.table(["problem", "runs", "unfinished", "fitted on", "tail exponent", "expected"], rows)
    for axis in axes.values():
        axis.margins(x=0)
        axis.legend(loc="lower left")
    report.plot(figure)


if __name__ == "__main__":
    main()
