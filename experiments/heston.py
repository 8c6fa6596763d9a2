"""The square-root step on Heston, beside Euler, two schemes that quants use, and the balls."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyfeng

import jaxsde
from experiments.report import Report
from experiments.support import peers
from jaxsde import models

START, RATE, PYFENG_BATCH = [100.0, 0.09], 0.05, 16384
SIDES = {
    "above Feller (4)": {"kappa": 2.0, "theta": 0.09, "xi": 0.3, "rho": -0.7},
    "below Feller (0.36)": {"kappa": 2.0, "theta": 0.09, "xi": 1.0, "rho": -0.3},
}
ABOVE, BELOW = SIDES
BALLS = jaxsde.Walk(shortcuts=False)
SCHEMES = {
    "PyFENG QE, 8 steps": (pyfeng.HestonMcAndersen2008, {"dt": 1 / 8}),
    "PyFENG Poisson-gamma, 1 step, 1 term": (
        pyfeng.HestonMcChoiKwok2023PoisGe,
        {"dt": None, "kk": 1},
    ),
}


def heston(side: str) -> jaxsde.SDE:
    return models.heston(rate=RATE, **SIDES[side])


def in_pyfeng(kind: Any, side: str, **options: Any) -> Any:
    kappa, theta, xi, rho = SIDES[side].values()
    return kind(START[1], vov=xi, rho=rho, mr=kappa, theta=theta, intr=RATE, **options)


def scheme(name: str, side: str, batch: int) -> peers.Sampler:
    """Prices at T = 1. PyFENG gives their law given the variance, so one normal is added."""
    kind, options = SCHEMES[name]

    def run(seed: int, count: int) -> np.ndarray:
        model = in_pyfeng(kind, side, n_path=batch, rn_seed=seed, antithetic=False, **options)
        random, rows = np.random.default_rng(seed), []
        for _ in range(count // batch):
            forward, ratio = model.cond_spot_sigma(1.0, START[1])
            spread = ratio * START[1] ** 0.5
            shock = spread * random.standard_normal(batch) - spread**2 / 2
            rows.append(START[0] * forward * np.exp(RATE + shock))
        return np.concatenate(rows)[:, None]

    return run


def truncated(sde: jaxsde.SDE) -> jaxsde.SDE:
    """Euler's variance goes negative, so its coefficients see the positive part."""

    def repaired(function: Any) -> Any:
        return lambda t, x, args: function(t, jnp.maximum(x, 0), args)

    return jaxsde.SDE(repaired(sde.drift), repaired(sde.diffusion), sde.args)


def to_one_time(report: Report) -> None:
    seconds, rows, rates = 0.05 if report.quick else 1.0, [], {}
    for side in [BELOW] if report.quick else SIDES:
        sde = heston(side)
        euler = functools.partial(peers.diffrax_euler, truncated(sde), START)
        runs = {
            "Diffrax Euler, 256 steps": peers.run_peer(euler, seconds),
            "jaxsde": peers.run_for(peers.exact(sde, START), 4096, seconds),
        }
        for name in SCHEMES:
            runs[name] = peers.run_for(scheme(name, side, PYFENG_BATCH), PYFENG_BATCH, seconds)
        truth = in_pyfeng(pyfeng.HestonFft, side).price(100.0, START[0], 1.0, cp=-1)
        for name, run in runs.items():
            puts = np.exp(-RATE) * (100 - run.rows[:, 0]).clip(0) / truth - 1
            error = f"{puts.mean():+.2%} ± {puts.std() / len(puts) ** 0.5:.2%}"
            ratio = run.rate / runs["Diffrax Euler, 256 steps"].rate
            rows.append([side, name, run.rate, len(puts) / run.processor_seconds, ratio, error])
            rates[f"{name}, {side.split()[0]}"] = run.rate
    report.text(
        "Heston to T = 1 in float64, after compiling, with Feller's ratio in brackets. The target "
        "is 5 times Euler on both sides. Euler truncates the variance at zero. PyFENG uses one "
        f"core, in batches of {PYFENG_BATCH:,}, and the others use all. The last "
        "column is the error of an at-the-money put against PyFENG's Fourier price, with one "
        "standard error: beyond that, it is the sampler's bias."
    )
    header = ["model", "sampler", "draws a second", "per processor second", "over Euler", "error"]
    report.table(header, rows)
    report.bars(list(rates), {"rate": list(rates.values())}, "draws a second")


def to_many_times(report: Report) -> None:
    rows = []
    for times in (12, 252):
        ts = np.arange(1, times + 1) / times

        def rate(side: str, ts: Any = ts, **options: Any) -> float:
            sampler = peers.exact(heston(side), START, ts, **options)
            # With fewer draws a call is mostly the cost of its buffers.
            return peers.run_for(sampler, 8192, 0.6, most=2**23 // len(ts)).rate

        balls, leaps = rate(ABOVE, method=BALLS), [rate(side) for side in SIDES]
        rows.append([times, balls, *leaps, balls / min(leaps)])
    report.text(
        "Draws a second with many requested times up to T = 1. The last column is the time of the "
        "slower side over that of balls alone above Feller's condition; its target is at most 2."
    )
    report.table(
        ["times", "balls alone, above", "leaps, above", "leaps, below", "time ratio"], rows
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("heston", __doc__)
    to_one_time(report)
    if not report.quick:
        to_many_times(report)


if __name__ == "__main__":
    main()
