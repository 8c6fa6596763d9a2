"""Merton and Bates with two jumps a year, beside an Euler scan with jumps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde
from experiments.report import Report
from experiments.support import peers
from jaxsde import models

RATE, MEAN, SPREAD = 2.0, -0.1, 0.15


def land(key: jax.Array, t: Any, x: jax.Array, args: Any) -> jax.Array:
    return x.at[0].multiply(jnp.exp(MEAN + SPREAD * jax.random.normal(key)))


def with_jumps(sde: jaxsde.SDE) -> jaxsde.SDE:
    jump = jaxsde.Jump(lambda t, x, args: RATE, land)
    return jaxsde.SDE(sde.drift, sde.diffusion, sde.args, events=[jump])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("events", __doc__)
    gbm = jaxsde.SDE(lambda t, x, args: 0.05 * x, lambda t, x, args: 0.2 * x)
    cases = {
        "Merton": (gbm, [100.0], True),
        "Merton, `shortcuts=False`": (gbm, [100.0], False),
        "Bates, Feller ratio 0.36": (models.heston(xi=1.0), [100.0, 0.09], True),
        "Bates, Feller ratio 4": (models.heston(xi=0.3), [100.0, 0.09], True),
        "Bates, Feller ratio 4, `shortcuts=False`": (models.heston(xi=0.3), [100.0, 0.09], False),
    }
    seconds, rows, euler_rates = 0.05 if report.quick else 0.6, [], {}
    for name, (sde, x0, shortcuts) in list(cases.items())[: 1 if report.quick else None]:
        sampler = peers.exact(with_jumps(sde), x0, method=jaxsde.Walk(shortcuts=shortcuts))
        ours = peers.run_for(sampler, 512, seconds).rate
        if shortcuts:
            make = functools.partial(peers.scan_with_jumps, sde, x0, (RATE, MEAN, SPREAD))
            euler_rates[len(x0)] = peers.run_peer(make, seconds).rate
        euler = euler_rates[len(x0)]
        rows.append([name, ours, euler, ours / euler, 3.0 if shortcuts else "none"])
    report.text(
        "Draws per second to T = 1 in float64, after compiling. The peer is a 256-step `lax.scan`. "
        "It tosses a coin for a jump at each step, and draws the sizes of a path's jumps together "
        f"at the end, which these models allow. {peers.BATCH_METHOD}"
    )
    report.table(["model", "jaxsde", "Euler with jumps", "ratio", "target"], rows)
    ratios = np.array([row[3] for row in rows])
    report.bars([row[0] for row in rows], {"ratio": list(ratios)}, "draws per second, over Euler's")


if __name__ == "__main__":
    main()
