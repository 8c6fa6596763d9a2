"""`Multilevel()` on the TES oracle: the choice of eta, and two full runs beside the walk."""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxsde
from experiments.report import Report
from jaxsde.multilevel import Multilevel, unfinished_share
from jaxsde.multilevel.coefficients import derive_frame
from jaxsde.multilevel.levels import choose_levels
from jaxsde.multilevel.oracles import Passage, TesOracle
from jaxsde.sde import normal_form
from jaxsde.tes.equation import Equation
from jaxsde.tes.streams import address_of

START = np.array([1.0, 0.0])
ETAS = [1e-4, 1e-3, 0.003, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2]


def swirl(t: Any, x: jax.Array, speed: float) -> jax.Array:
    return speed * jnp.array([-jnp.sin(x[1]), jnp.sin(x[0])])


def ripple(t: Any, x: jax.Array, amplitude: float) -> jax.Array:
    return 1 + amplitude * jnp.sin(x[::-1])


def still(t: Any, x: jax.Array, args: float) -> float:
    return 0.0


MODELS = {
    "swirl": jaxsde.SDE(swirl, lambda t, x, args: 1.0, 0.5),
    "ripple 1%": jaxsde.SDE(still, ripple, 0.01),
    "ripple 2%": jaxsde.SDE(still, ripple, 0.02),
    "ripple 5%": jaxsde.SDE(still, ripple, 0.05),
}
SAMPLED = ["swirl", "ripple 1%"]


def predicted_shares(sde: jaxsde.SDE, method: Multilevel, states: np.ndarray) -> list[float]:
    """The unfinished share at each eta, from one TES path and the cells of these states."""
    equation, side, widths = Equation.of(normal_form(sde, START.shape)), method.cell_size, []
    frame = derive_frame(equation, START, (0.0, 1.0))
    passage = Passage(equation, START, 0.0, 1.0, frame.matrix)

    def record(rows: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        widths.append(radii[0])
        return np.zeros(1, bool)

    TesOracle(address_of(jax.random.key(2)), passage, method.max_level)(
        *np.zeros((2, 1), np.int64), record
    )
    cells = np.floor((states - START) @ passage.inverse.T / side)
    cells, counts = np.unique(cells, axis=0, return_counts=True)
    bounds, shares = functools.partial(frame.bounds, horizon=1.0), []
    for eta in ETAS:
        radii = np.array([choose_levels(bounds, cell * side, side, eta).radius for cell in cells])
        decided = np.prod(1 - widths[-1] / np.maximum(radii[:, None], widths[-1]), axis=1)
        decided *= np.prod(1 - np.minimum(2 * widths[-1] / side, 1.0))
        shares.append(1 - np.average(decided, weights=counts) * (1 - eta) / (1 + eta))
    return shares


def timed(key: int, sde: jaxsde.SDE, count: int, **options: Any) -> tuple[Any, float, float]:
    """The draws, and the wall and processor seconds, compilation included."""
    wall, processor = time.perf_counter(), time.process_time()
    draws = jaxsde.sample(jax.random.key(key), sde, START, 1.0, num_samples=count, **options)
    jax.block_until_ready(draws.values)
    return draws, time.perf_counter() - wall, time.process_time() - processor


def summary(draws: Any, reference: np.ndarray) -> dict[str, Any]:
    status, levels = np.asarray(draws.status), np.asarray(draws.details.level)
    finished = np.asarray(draws.values)[status == 0]
    share, limit = unfinished_share(status)
    tests = [stats.ks_2samp(finished[:, i], reference[:, i]).pvalue for i in range(2)]
    narrow = stats.ks_2samp(*(np.linalg.norm(x - START, axis=1) for x in (finished, reference)))
    return {
        "finished": f"{len(finished)} of {status.size} ({1 - share:.1%})",
        "unfinished share, 95% upper limit": f"{limit:.1%}",
        "finished at level 0": int(np.sum(levels[status == 0] == 0)),
        "stopped at a level above 0": int(np.sum(levels[status != 0] > 0)),
        "stopped earlier, `MAX_LEVEL`": int(np.sum(status[levels < 0] == jaxsde.Status.MAX_LEVEL)),
        "stopped earlier, other causes": int(np.sum(status[levels < 0] != jaxsde.Status.MAX_LEVEL)),
        "median oracle calls": int(np.median(draws.work)),
        "KS p-values against the walk: x, y, distance from x0": ", ".join(
            f"{value:.2f}" for value in [*tests, narrow.pvalue]
        ),
    }


def plot_bracket(axes: Any, name: str, draws: Any, reference: np.ndarray) -> None:
    values, grid = np.asarray(draws.values)[:, :1], np.linspace(-2.5, 4.5, 300)
    least = np.mean(values <= grid, axis=0)
    axes.fill_between(grid, least, least + np.isnan(values).mean(), alpha=0.25, label="bracket")
    axes.plot(grid, least / np.isfinite(values).mean(), label="finished draws")
    axes.plot(
        grid, np.searchsorted(np.sort(reference[:, 0]), grid) / len(reference), "k--", label="walk"
    )
    axes.set(title=name, xlabel="x", ylabel="P(first coordinate <= x)")
    axes.legend()


def main() -> None:
    report = Report("multilevel_tes", __doc__)
    jax.config.update("jax_enable_x64", True)
    method, count, many = Multilevel(), 200, 100_000
    names, sampled = list(MODELS), SAMPLED
    if report.quick:
        method, count, many = dataclasses.replace(method, max_level=14), 10, 1000
        names = sampled = SAMPLED[:1]
    report.text(
        "All models start at (1, 0) and run to time 1. The swirl is dX = (-sin y, sin x) dt / 2 + "
        "dW. The ripple has no drift and sigma = diag(1 + e sin y, 1 + e sin x), with e as named. "
        f"The options are eta = {method.eta}, cell_size = {method.cell_size}, "
        f"max_calls = {method.max_calls:,}, max_level = {method.max_level}."
    )
    walks = {name: timed(1, MODELS[name], many) for name in names}
    states = {name: np.asarray(walks[name][0].values) for name in names}
    shares = {name: predicted_shares(MODELS[name], method, states[name][:1000]) for name in names}
    report.text(
        "## Predicted unfinished share\n\nA draw finishes if it avoids the levels above 0, which "
        "has probability about (1 - eta)/(1 + eta), and if its enclosures at `max_level` cross no "
        "face of its cell or its cube. The enclosure is that of one TES path."
    )
    report.table(
        ["eta", *names],
        [[eta, *(f"{shares[name][i]:.1%}" for name in names)] for i, eta in enumerate(ETAS)],
    )
    figure, panels = plt.subplots(1, 1 + len(sampled), figsize=(4.4 * (1 + len(sampled)), 3.8))
    for name in names:
        panels[0].semilogx(ETAS, shares[name], label=name)
    columns = []
    for name, axes in zip(sampled, panels[1:], strict=True):
        draws, wall, processor = timed(0, MODELS[name], count, method=method, throw=False)
        columns.append(
            summary(draws, states[name])
            | {
                "seconds: wall, processor": f"{wall:.0f}, {processor:.0f}",
                f"the walk's, for {many:,} draws": "{:.1f}, {:.1f}".format(*walks[name][1:]),
            }
        )
        share, _ = unfinished_share(draws.status)
        panels[0].plot(method.eta, share, "o", color=f"C{names.index(name)}")
        plot_bracket(axes, name, draws, states[name])
    report.text(
        "## Measured\n\nThe aim is 80% finished within 10 minutes. Times include compilation. So "
        "few draws reveal only a gross error in the law; the tests on cheap oracles are the "
        "evidence for exactness."
    )
    report.table(["", *sampled], [[row, *(c[row] for c in columns)] for row in columns[0]])
    panels[0].set(xlabel="eta", ylabel="unfinished share", title="predicted, and measured (dots)")
    panels[0].legend()
    figure.tight_layout()
    report.plot(figure)


if __name__ == "__main__":
    main()
