"""Fit a CEV model's volatility and elasticity to option prices, with Optax."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.stats

import jaxsde
from experiments.report import Report

SPOT, TIMES, STRIKES = 100.0, np.array([0.5, 1.0]), np.array([70.0, 85.0, 100.0, 115.0, 130.0])
SIDES = np.where(STRIKES < SPOT, -1.0, 1.0)  # puts below the spot, calls from it on
TRUTH, GUESS = {"vol": 0.25, "beta": 0.6}, {"vol": 0.15, "beta": 0.95}


def quotes(vol: float, beta: float) -> np.ndarray:
    """The closed form, from the noncentral chi-squared law."""
    unit, degrees = 1 / ((1 - beta) ** 2 * vol**2 * TIMES[:, None]), 1 / (1 - beta)
    far = unit * (STRIKES / SPOT) ** (2 - 2 * beta)
    law = scipy.stats.ncx2
    calls = SPOT * law.sf(far, degrees + 2, unit) - STRIKES * law.cdf(unit, degrees, far)
    return calls - (SPOT - STRIKES) * (SIDES < 0)


def prices(p: dict[str, Any], key: jax.Array, count: int) -> jax.Array:
    sde = jaxsde.models.cev(rate=0.0, sigma=p["vol"] * SPOT ** (1 - p["beta"]), beta=p["beta"])

    def options(s: jax.Array, args: Any) -> jax.Array:
        return jnp.maximum(SIDES * (s[:, None] - STRIKES), 0.0)

    return jaxsde.expectation(key, sde, SPOT, TIMES, options, num_samples=count).mean


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("calibration", __doc__)
    steps, count = (100, 1000) if report.quick else (150, 4000)
    market, optimiser = quotes(**TRUTH), optax.adam(optax.cosine_decay_schedule(0.03, steps))

    @jax.jit
    def update(p: Any, state: Any, key: jax.Array) -> Any:
        slope = jax.grad(lambda p: jnp.sum((prices(p, key, count) - market) ** 2 / market))(p)
        changes, state = optimiser.update(slope, state)
        return optax.apply_updates(p, changes), state

    p: Any = {name: np.float64(value) for name, value in GUESS.items()}
    state, history, start = optimiser.init(p), [p], time.perf_counter()
    for key in jax.random.split(jax.random.key(0), steps):
        p, state = update(p, state, key)
        history.append(jax.device_get(p))
    report.text(
        f"Ten prices from the closed form, at five strikes and two maturities. Adam takes {steps} "
        f"steps on the squared errors over the prices, each from {count:,} new draws. That took "
        f"{time.perf_counter() - start:.1f} s, compiling included."
    )
    rows = [[name, GUESS[name], f"{float(p[name]):.4f}", TRUTH[name]] for name in TRUTH]
    report.table(["parameter", "first guess", "fitted", "true"], rows)
    figure, panels = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    for panel, name in zip(panels, TRUTH, strict=True):
        panel.plot([point[name] for point in history])
        panel.axhline(TRUTH[name], color="black", linestyle=":")
        panel.set(xlabel="step", ylabel=name)
    report.plot(figure)


if __name__ == "__main__":
    main()
