"""Error against time for exact draws and for biased schemes, and who wins where."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments.report import Report
from experiments.support import peers

GOALS = (1e-2, 1e-3, 1e-4)
METHOD = (
    "Runs are in float64, timed after compiling, with a thread for each core. The first table "
    "gives each whole run's relative error, with one standard error: beyond that, it is bias. The "
    "second extrapolates to the seconds that a root-mean-square error needs. A scheme gets its "
    "best number of steps for each, if its bias falls at its weak order from the finest run in "
    f"which it is measurable. {peers.ERROR_METHOD}"
)


class Scheme(NamedTuple):
    name: str
    make: Callable[[int, int], peers.Sampler]  # (steps, batch)
    grids: tuple[int, ...]  # rising numbers of steps
    order: float  # weak


def _error(run: peers.Timing, truth: float) -> tuple[float, float]:
    return float(run.rows.mean() / truth - 1), float(run.rows.std() / len(run.rows) ** 0.5 / truth)


def _seconds(scheme: Scheme, runs: dict[int, peers.Timing], truth: float, goal: float) -> float:
    """The least time to this error. A bias that is never measurable is taken as measured."""
    errors = {steps: _error(run, truth) for steps, run in runs.items()}
    known = [n for n, (bias, noise) in errors.items() if abs(bias) > 4 * noise] or [min(runs)]
    steps = np.unique(np.geomspace(min(runs), 1e12, 2000).round())
    factors = np.interp(steps, known, [abs(errors[n][0]) * n**scheme.order for n in known])
    room = goal**2 - (factors / steps**scheme.order) ** 2
    each = np.interp(steps, list(runs), [1 / (run.rate * n) for n, run in runs.items()]) * steps
    variance = runs[max(runs)].rows.var() / truth**2
    return float(np.min((each * variance / room)[room > 0], initial=np.inf))


def _verdict(name: str, ratio: Callable[[float], float]) -> str:
    """`ratio(goal)` is the scheme's time over ours. It rises as the goal falls."""
    goals = np.geomspace(0.1, 1e-7, 121)
    wins = [goal for goal in goals if ratio(goal) < 1]
    if not wins:
        return f"{name} is slower than exact draws at every error below 10%."
    reach = (
        "at every error down to 1e-7"
        if wins[-1] == goals[-1]
        else f"down to an error of about {100 * wins[-1]:.1g}%"
    )
    return f"**{name} wins** {reach}, by up to {1 / ratio(wins[0]):.2g} times."


def compare(
    report: Report,
    panel: Any,
    ours: peers.Timing,
    schemes: Sequence[Scheme],
    truth: float,
    seconds: float,
) -> None:
    """Run the schemes, plot every run, and write the tables and the verdict."""
    runs, costs = {"jaxsde": ours}, {}
    for scheme in schemes:
        theirs = {}
        for steps in scheme.grids[: 1 if report.quick else None]:
            batch = peers.BATCH * (2 if steps <= 16 else 1)
            theirs[steps] = peers.run_peer(functools.partial(scheme.make, steps), seconds, batch)
            runs[f"{scheme.name}, {steps} steps"] = theirs[steps]
        costs[scheme.name] = functools.partial(_seconds, scheme, theirs, truth)
    rows = []
    for label, run in runs.items():
        style = {"color": "black", "linewidth": 2.5} if run is ours else {}
        panel.loglog(*peers.error_against_time(run, truth), label=label, **style)
        rows.append(
            [label, len(run.rows), run.rate, "{:+.3%} ± {:.3%}".format(*_error(run, truth))]
        )
    panel.set(xlabel="wall time, s", ylabel="relative root-mean-square error")
    panel.legend(loc="lower left", fontsize="small")
    report.table(["sampler", "paths", "paths per second", "relative error"], rows)

    at_one = float(ours.rows.var() / truth**2 / ours.rate)
    rows = [["jaxsde", *(at_one / goal**2 for goal in GOALS)]]
    rows += [[name, *map(cost, GOALS)] for name, cost in costs.items()]
    report.table(["seconds to an error of", *(f"{100 * goal:g}%" for goal in GOALS)], rows)
    verdicts = [
        _verdict(name, lambda goal, cost=cost: cost(goal) * goal**2 / at_one)
        for name, cost in costs.items()
    ]
    report.text(" ".join(verdicts))
