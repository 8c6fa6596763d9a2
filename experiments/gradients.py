"""What a gradient costs beside its value, and its error against time beside Diffrax's Euler."""

import functools
import resource
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxsde
from experiments.report import Report
from experiments.support import peers
from jaxsde import models

START, KAPPA, THETA, XI = 0.2, 2.0, 0.09, 0.3


class Case(NamedTuple):
    build: Callable[..., tuple[jaxsde.SDE, Any]]  # the model and its start
    point: tuple[float, ...]
    payoff: Callable[[Any, Any], Any]
    draws: int  # in a timed call
    shortcuts: bool = True

    def estimate(self, p: Any, seed: int, count: int, t1: float = 1.0) -> jaxsde.Estimate:
        given = jax.random.key(seed), *self.build(*p), t1, self.payoff
        walk = jaxsde.Walk(shortcuts=self.shortcuts)
        return jaxsde.expectation(*given, num_samples=count, method=walk)

    def values(self, seed: int, count: int) -> Any:
        return self.estimate(self.point, seed, count).values

    def slopes(self, seed: int, count: int) -> Any:
        """Each draw's share of the derivative in the last number. All of them are found."""
        return jaxsde.value_and_grad(self.estimate)(self.point, seed, count)[1].values[-1]


def heston(spot: Any, rate: Any, rho: Any, *variance: Any) -> tuple[jaxsde.SDE, Any]:
    v0, kappa, theta, xi = variance or (THETA, KAPPA, THETA, XI)
    return models.heston(rate=rate, kappa=kappa, theta=theta, xi=xi, rho=rho), [spot, v0]


def cir(kappa: Any, theta: Any, xi: Any, x0: Any) -> tuple[jaxsde.SDE, Any]:
    return models.cir(kappa=kappa, theta=theta, xi=xi), x0


def hull_white(kappa: Any, level: Any, sigma: Any, x0: Any) -> tuple[jaxsde.SDE, Any]:
    def drift(t: Any, x: Any, p: Any) -> Any:
        return p[0] * (p[1] * (2 - jnp.exp(-t)) - x)

    return jaxsde.SDE(drift, lambda t, x, p: p[2], (kappa, level, sigma)), x0


def call(x: Any, args: Any) -> Any:
    return jnp.maximum(x[0] - 100.0, 0.0)


MARKET = 100.0, 0.05, -0.7
CIR = Case(cir, (KAPPA, THETA, XI, START), lambda x, args: x * x, 2**16, shortcuts=False)
EVERY_NUMBER = *MARKET, THETA, KAPPA, THETA, XI
CASES = {
    "CIR, in balls": CIR,
    "CIR, in the square-root step": CIR._replace(draws=2**19, shortcuts=True),
    "Black-Scholes, in one step": Case(
        lambda spot, rate, vol: (models.gbm(rate=rate, vols=vol), [spot]),
        (100.0, 0.05, 0.2),
        call,
        2**19,
    ),
    "Hull-White, in Gaussian steps": Case(hull_white, (1.0, 0.02, 0.01, 0.03), CIR.payoff, 2**17),
    "Heston, in the square-root step, outside the variance": Case(heston, MARKET, call, 2**17),
    "Heston, in the square-root step": Case(heston, EVERY_NUMBER, call, 2**17),
    "Heston, in balls": Case(heston, EVERY_NUMBER, call, 2**12, False),
}


def second_moment(start: Any) -> Any:
    decay = jnp.exp(-KAPPA)
    variance = XI**2 / KAPPA * (1 - decay) * (start * decay + THETA / 2 * (1 - decay))
    return (THETA + (start - THETA) * decay) ** 2 + variance


def euler_slopes(steps: int, batch: int) -> peers.Sampler:
    """Reverse mode with every step stored, on a Brownian path drawn beforehand: its fast form."""
    times = jnp.linspace(0.0, 1.0, steps + 1)

    def payoff(p: jax.Array, key: jax.Array) -> jax.Array:
        path = jnp.append(0.0, jnp.cumsum(jax.random.normal(key, (steps,))) / steps**0.5)
        drift: Any = diffrax.ODETerm(lambda t, x, p: p[0] * (p[1] - x))
        noise: Any = diffrax.ControlTerm(
            lambda t, x, p: p[2] * jnp.sqrt(jnp.maximum(x, 1e-12)),
            diffrax.LinearInterpolation(times, path),
        )
        problem: Any = diffrax.MultiTerm(drift, noise), diffrax.Euler(), 0.0, 1.0, 1 / steps
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=steps)
        return diffrax.diffeqsolve(*problem, p[3], p, adjoint=adjoint, max_steps=steps).ys[0] ** 2

    return peers.per_path(lambda key: jax.grad(payoff)(jnp.array(CIR.point), key)[-1], batch)


def steady(sampler: peers.Sampler, count: int) -> peers.Timing:
    """The quicker of two warm calls. A new count compiles the payoff again."""
    sampler(0, count)
    return min((peers.timed(sampler, seed, count) for seed in (1, 2)), key=lambda x: x.seconds)


def report_memory(report: Report, count: int) -> None:
    rows: list[list[Any]] = []
    for t1 in (1.0, 30.0):
        work = jaxsde.value_and_grad(CIR.estimate)(CIR.point, 0, count, t1)[0].work.mean()
        rows.append([t1, float(work), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10])
    report.text(f"The process's peak memory after CIR's gradient from {count:,} draws.")
    report.table(["horizon", "attempts per draw", "MiB"], rows)


def report_costs(report: Report) -> dict[str, peers.Timing]:
    """Returns the runs of CIR's gradient."""
    cases = list(CASES.items())[: 1 if report.quick else None]
    runs = [
        [steady(x, 2048 if report.quick else case.draws) for x in (case.values, case.slopes)]
        for _, case in cases
    ]
    rows: list[list[Any]] = [
        [name, len(case.point), len(value.rows), value.rate, slope.rate, value.rate / slope.rate]
        for (name, case), (value, slope) in zip(cases, runs, strict=True)
    ]
    report.text("Draws per second to T = 1 in float64, after compiling, with P moving numbers.")
    report.table(
        ["model", "P", "draws in a call", "value", "value and gradient", "ratio", "target, 2 + P"],
        [[*row, 2 + row[1]] for row in rows],
    )
    slopes = {name: slope for (name, _), (_, slope) in zip(cases, runs, strict=True)}
    if not report.quick:
        balls, leap = (
            slopes[f"Heston, in {x}"].rows.var() / slopes[f"Heston, in {x}"].rate
            for x in ("balls", "the square-root step")
        )
        report.text(
            f"For the same error in Heston's derivative in ξ, balls take {balls / leap:.2g} times "
            "as long as the square-root step."
        )
    return {name.replace("CIR", "jaxsde"): run for name, run in slopes.items() if "CIR" in name}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("gradients", __doc__)
    seconds, truth = 0.02 if report.quick else 0.5, float(jax.grad(second_moment)(START))
    report_memory(report, 2048)
    runs = report_costs(report)
    for steps in (8,) if report.quick else (8, 64):
        euler = functools.partial(euler_slopes, steps)
        runs[f"Diffrax's Euler, {steps} steps"] = peers.run_peer(euler, seconds)
    report.text(
        f"The derivative of CIR's E X(1)² in x0 is {truth:.5f}. Each method finds the gradient "
        f"in all four numbers. {peers.ERROR_METHOD}"
    )
    rows: list[list[Any]] = []
    figure, panel = plt.subplots(figsize=(6, 4))
    for name, run in runs.items():
        error = run.rows.std() / len(run.rows) ** 0.5 / abs(truth)
        rows.append([name, run.rate, float(run.rows.mean() / truth - 1), float(error)])
        panel.loglog(*peers.error_against_time(run, truth), label=name)
    report.table(["method", "paths per second", "relative error", "its standard error"], rows)
    panel.set(xlabel="seconds", ylabel="relative error")
    panel.legend()
    report.plot(figure)


if __name__ == "__main__":
    main()
