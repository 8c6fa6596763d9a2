"""The linear step beside Diffrax's Euler scheme, and beside the balls."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde
from experiments.report import Report
from experiments.support import peers
from jaxsde import models


class Case(NamedTuple):
    sde: jaxsde.SDE
    x0: Any
    horizon: float
    batch: int  # of the peer
    target: Any = "none"


def langevin() -> Case:
    friction, inverse_mass = np.array([2.0, 0.5]), np.array([0.5, 2.0])

    def drift(t: Any, x: jax.Array, args: Any) -> jax.Array:
        return jnp.concatenate([x[2:], -friction * x[2:] - 2 * inverse_mass * x[:2]])

    noise = np.append(np.zeros(2), np.sqrt(2 * friction * inverse_mass))
    return Case(jaxsde.SDE(drift, lambda *_: noise), np.zeros(4), 20.0, peers.BATCH, 20)


def stiff_gaussian() -> Case:
    sde = jaxsde.SDE(lambda t, x, m: m - 1e4 * x, lambda *_: np.sqrt(2), np.linspace(-1, 1, 100))
    return Case(sde, np.zeros(100), 0.1, 256, 20)


def dense(size: int) -> Case:
    first, second = np.random.default_rng(0).normal(size=(2, size, size)) / np.sqrt(size)
    args = (first - 2 * np.eye(size), second)
    sde = jaxsde.SDE(lambda t, x, a: a[0] @ x, lambda t, x, a: a[1], args)
    return Case(sde, np.ones(size), 1.0, 32)


def reverting_logarithms(stiffness: float) -> jaxsde.SDE:
    """Linear only after the first chart, so the walk takes it."""

    def drift(t: Any, x: jax.Array, k: Any) -> jax.Array:
        return x * jnp.array([jnp.log(x[1]) - jnp.log(x[0]), -k * jnp.log(x[1])])

    return jaxsde.SDE(drift, lambda t, x, k: 0.3 * x, stiffness)


def against_euler(report: Report) -> None:
    seconds, size = (0.05, 20) if report.quick else (0.6, 1000)
    cases = {
        "underdamped Langevin, d = 4": langevin(),
        "stiff Gaussian Langevin, d = 100": stiff_gaussian(),
        f"dense, d = {size:,}": dense(size),
    }
    rows = []
    for name, case in list(cases.items())[2 if report.quick else 0 :]:
        sampler = peers.exact(case.sde, case.x0, case.horizon)
        began = time.perf_counter()
        sampler(0, 512)
        first_call = time.perf_counter() - began
        new_gap = peers.timed(peers.exact(case.sde, case.x0, case.horizon * 1.01), 0, 512).seconds
        ours = peers.run_for(sampler, 512, seconds, 2**25 // len(case.x0))
        unit = peers.on_unit_time(case.sde, case.x0, case.horizon)
        euler = peers.run_peer(functools.partial(peers.diffrax_euler, *unit), seconds, case.batch)
        spread = float(euler.rows.var(0).sum() / ours.rows.var(0).sum())
        speeds = [ours.rate, euler.rate, ours.rate / euler.rate, case.target]
        rows.append([name, *speeds, first_call, new_gap, spread])
    report.text(
        "Draws or paths per second in float64, after compiling. Euler takes 256 steps with "
        f"`UnsafeBrownianPath`. {peers.BATCH_METHOD} The first call makes 512 "
        "draws, and includes compiling. The last call's matrix exponentials are kept, so the rate "
        "leaves them out; a call of 512 draws with a new horizon pays for one. The last column is "
        "Euler's total variance over ours: it is unstable on the stiff model."
    )
    speed = ["jaxsde", "Diffrax Euler", "ratio", "target"]
    report.table(["model", *speed, "first call, s", "new horizon, s", "Euler's variance"], rows)


def against_balls(report: Report) -> None:
    seconds = 0.05 if report.quick else 0.3

    def reverting(t: Any, x: jax.Array, k: Any) -> jax.Array:
        return jnp.array([x[1] - x[0], -k * x[1]])

    def unit(t: Any, x: jax.Array, k: Any) -> float:
        return 1.0

    cases = {
        "2-d GBM": models.gbm(),
        **{f"2-d OU, rate {k:g}": jaxsde.SDE(reverting, unit, k) for k in (1.0, 100.0, 1e12)},
        **{f"its exponential, rate {k:g}": reverting_logarithms(k) for k in (1.0, 100.0, 1e12)},
    }
    rates: dict[str, list[float]] = {"linear step": [], "balls": []}
    names = list(cases)[1:2] if report.quick else list(cases)
    for name in names:
        for column, shortcuts in zip(rates.values(), (True, False), strict=True):
            method = jaxsde.Walk(shortcuts=shortcuts)
            sampler = peers.exact(cases[name], [1.0, 1.0], method=method)
            is_hopeless = not shortcuts and name.endswith("e+12")
            column.append(np.inf if is_hopeless else peers.run_for(sampler, 512, seconds).rate)
    report.text(
        "Draws per second to T = 1, with the linear step and with `Walk(shortcuts=False)`. The OU "
        "process is drawn by matrix products. GBM and the exponential are linear only in their "
        "logarithms, so the walk leaps, in closed form and by doubling on each lane. The balls' "
        "work grows with the rate, so they are not run at the largest."
    )
    rows = zip(names, *rates.values(), strict=True)
    cells = [[name, ours, balls if balls < np.inf else "not run"] for name, ours, balls in rows]
    report.table(["model", *rates], cells)
    report.bars(names, {way: np.log10(rate) for way, rate in rates.items()}, "log10 draws a second")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("linear", __doc__)
    against_euler(report)
    against_balls(report)


if __name__ == "__main__":
    main()
