"""The paper's density bounds and costs as printed, beside the truth and our corrections."""

import math

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from experiments.report import Report
from jaxsde.multilevel import CoefficientBounds, additive_bounds, general_bounds, printed


def log_slope(lower: float, upper: float, sigma: float) -> float:
    """The log of the greatest |p'| on an interval of positive numbers, for X = sigma W(1)."""
    steepest = np.clip(sigma, lower, upper)
    return math.log(steepest / sigma**2) + stats.norm.logpdf(steepest, scale=sigma)


def bound_tables(report: Report) -> None:
    report.text(
        "## Algorithms 7 and 8\n\nX = sigma W(1) in one dimension, with epsilon = 1/2 and both "
        "lambdas equal to sigma. Assumption 4 bounds a itself, so M = sigma^2 is the least M "
        "allowed; M = 1e-6 is what bounding only the derivatives would give. The corrected bound "
        "is shown with the same M, and with the coefficient bounds that `Multilevel` derives."
    )
    rows = []
    for sigma, distance in (0.3, 5.0), (1.0, 1.0), (3.0, 0.0):
        pair, sizes = (sigma, sigma), (1e-6, sigma**2)
        ours = (
            CoefficientBounds.from_assumptions(sigma**2, pair, 1),
            CoefficientBounds(*[sigma**2] * 2),
        )
        truth = log_slope(0, 1, sigma)
        values = [printed.log_lipschitz(0.0, 1.0, size, pair, 1) for size in sizes]
        values += [general_bounds(0.0, 1.0, 1.0, known).log_lipschitz for known in ours]
        cells = [f"{value:,.2f}" + " **invalid**" * bool(value < truth) for value in values]
        rows.append(["log C_S on [0, 1]", sigma, f"{truth:.2f}", *cells])
        truth = stats.norm.logpdf(distance, scale=sigma)
        values = [printed.log_lower_bound(distance, 1.0, size, pair, 1) for size in sizes]
        values += [general_bounds(0.0, distance, 1.0, known).log_lower for known in ours]
        cells = [f"{value:,.2f}" + " **invalid**" * bool(value > truth + 1e-9) for value in values]
        rows.append([f"log delta_S on [0, {distance:g}]", sigma, f"{truth:.2f}", *cells])
    columns = ["printed, M = 1e-6", "printed, M = sigma^2", "corrected, M = sigma^2"]
    report.table(
        ["quantity", "sigma", "truth", *columns, "corrected, derived"],
        sorted(rows, key=lambda row: row[0][:5]),
    )


def cost_table(report: Report) -> None:
    report.text(
        "## The cost of Algorithm 4\n\nStandard Brownian motion on the cell [0, 1)^d, at level "
        "n = 1, with the true C and delta on the cell widened by the first radius. One call takes "
        "pi^2 (2 m_1 / delta)^3 / E tau proposals on average. Lambda_1 is never negative, so "
        "tau = 1. Algorithm 6 makes at least m_1 / max p such calls."
    )
    rows = []
    for size in 1, 2:
        lipschitz, margin = stats.norm.pdf(1) * stats.norm.pdf(0) ** (size - 1), 0.2
        for _ in range(50):  # the fixed point of the paper's circular definition
            lower = stats.norm.pdf(math.sqrt(size) + margin) * stats.norm.pdf(0) ** (size - 1)
            margin = 3 * lower / (2 * math.pi**2 * lipschitz)
        schedule = printed.Schedule(lipschitz, lower, size, margin)
        proposals = math.pi**2 * (schedule.bound(1) / schedule.least_mean) ** 3
        per_point = schedule.bound(1) / stats.norm.pdf(0) ** size
        rows.append([size, margin, schedule.bound(1), proposals, proposals * per_point])
    report.table(
        ["d", "r_1", "m_1", "proposals per call", "per draw of Algorithm 6, at least"], rows
    )


def drift_table(report: Report) -> None:
    report.text("## Constant sigma\n\ndX = tanh(X) dt + dW on [0, 1], at time 1. M = 2.")
    points = np.linspace(0, 1, 1001)
    density = np.cosh(points) * math.exp(-0.5) * stats.norm.pdf(points)
    general = general_bounds(0, 1, 1.0, CoefficientBounds(1, 1, 0, 1, 1, 1))
    additive = additive_bounds(0, 1, 1.0, drift=1.0, slope=1.0)
    logs = {
        "truth": (np.log(np.abs(np.gradient(density, points)).max()), np.log(density.min())),
        "printed": (
            printed.log_lipschitz(0.0, 1.0, 2.0, (1, 1), 1),
            printed.log_lower_bound(1.0, 1.0, 2.0, (1, 1), 1),
        ),
        "`general_bounds`": general[:2],
        "`additive_bounds`": additive[:2],
    }
    report.table(["source", "C_S", "delta_S"], [[name, *np.exp(v)] for name, v in logs.items()])


def plot(report: Report) -> None:
    sigma, width = 0.3, 0.1
    known, pair = CoefficientBounds(sigma**2, sigma**2), (sigma, sigma)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8))
    near, far = np.linspace(0, 1.2, 60), np.linspace(0, 6, 60)
    left.plot(near, [log_slope(x, x + width, sigma) for x in near], "k", label="truth")
    left.plot(near, [general_bounds(x, x + width, 1, known)[0] for x in near], "--", label="ours")
    left.plot(near, [printed.log_lipschitz(x, 1, sigma**2, pair, 1) for x in near], label="printed")
    left.set(xlabel="x", ylabel="log C_S on [x, x + 0.1]", title="Algorithm 7 must lie above")
    right.plot(far, stats.norm.logpdf(far, scale=sigma), "k")
    right.plot(far, [general_bounds(0, x, 1, known).log_lower for x in far], "--")
    right.plot(far, [printed.log_lower_bound(x, 1, sigma**2, pair, 1) for x in far])
    right.set(xlabel="x", ylabel="log delta_S on [0, x]", title="Algorithm 8 must lie below")
    left.legend(title="X = 0.3 W(1)")
    figure.tight_layout()
    report.plot(figure)


def main() -> None:
    report = Report("multilevel_constants", __doc__)
    bound_tables(report)
    drift_table(report)
    cost_table(report)
    plot(report)


if __name__ == "__main__":
    main()
