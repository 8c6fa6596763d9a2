"""Models with coordinates that have no noise: speed beside Euler, and a Langevin solver's bias."""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

import jaxsde
from experiments.report import Report, cores
from experiments.support import peers


def duffing(t: Any, y: jax.Array, args: Any) -> jax.Array:
    return jnp.array([y[1], y[0] - y[0] ** 3 - args[0] * y[1]])


def van_der_pol(t: Any, y: jax.Array, args: Any) -> jax.Array:
    return jnp.array([y[1], args[0] * (1 - y[0] ** 2) * y[1] - y[0]])


def fitzhugh_nagumo(t: Any, y: jax.Array, args: Any) -> jax.Array:
    return jnp.array([args[0] * (y[0] - y[1] - y[0] ** 3), 1.5 * y[0] - y[1] + 0.8])


def on_the_second(t: Any, y: jax.Array, args: Any) -> jax.Array:
    return jnp.array([0.0, args[1]])


def asian(t: Any, y: jax.Array, args: Any) -> jax.Array:
    return jnp.array([args[0] * y[0], y[0]])


def on_the_price(t: Any, y: jax.Array, args: Any) -> jax.Array:
    return jnp.array([args[1] * y[0], 0.0])


DUFFING = jaxsde.SDE(duffing, on_the_second, (0.5, 1.0))
# name: model, start, target
CASES = {
    "Duffing": (DUFFING, [1.0, 0.0], "a ratio of 2"),
    "Asian, volatility 0.5": (
        jaxsde.SDE(asian, on_the_price, (0.05, 0.5)),
        [2.0, 0.0],
        "2,000 a second",
    ),
    "Asian, volatility 0.1": (jaxsde.SDE(asian, on_the_price, (0.02, 0.1)), [2.0, 0.0], "none"),
    "van der Pol": (jaxsde.SDE(van_der_pol, on_the_second, (4.0, 0.2)), [2.0, 0.0], "none"),
    "FitzHugh-Nagumo": (
        jaxsde.SDE(fitzhugh_nagumo, on_the_second, (10.0, 0.3)),
        [-0.5, -0.6],
        "none",
    ),
}


def throughput(report: Report) -> None:
    seconds, rows = 0.05 if report.quick else 0.6, []
    for name, (sde, x0, target) in list(CASES.items())[: 1 if report.quick else None]:
        first = jaxsde.sample(jax.random.key(0), sde, x0, 1.0, num_samples=512)
        ours = peers.run_for(peers.exact(sde, x0), 512, seconds)
        euler = peers.run_peer(functools.partial(peers.diffrax_euler, sde, x0), seconds)
        work = float(first.work.mean())
        rows.append([name, work, ours.rate, euler.rate, ours.rate / euler.rate, target])
    report.text(
        "Draws or paths per second to T = 1 in float64, after compiling. Diffrax's Euler takes 256 "
        f"steps with `UnsafeBrownianPath`. {peers.BATCH_METHOD} Each model has two coordinates, of "
        "which one has no noise."
    )
    report.table(["model", "attempts per draw", "jaxsde", "Diffrax", "ratio", "target"], rows)
    ratios = {"ratio": [row[4] for row in rows]}
    report.bars([row[0] for row in rows], ratios, "draws per second, over Euler's")


HORIZON = 30.0  # by which the start is forgotten


def align(steps: int, batch: int) -> peers.Sampler:
    """Diffrax's second-order Langevin solver, on the Duffing case."""
    friction, noise = DUFFING.args
    heat = noise**2 / (2 * friction)  # its u, which scales the force too

    def path(key: jax.Array) -> jax.Array:
        shocks = diffrax.UnsafeBrownianPath((), key, levy_area=diffrax.SpaceTimeLevyArea)
        terms: Any = diffrax.MultiTerm(
            diffrax.UnderdampedLangevinDriftTerm(friction, heat, lambda x, _: (x**3 - x) / heat),
            diffrax.UnderdampedLangevinDiffusionTerm(friction, heat, shocks),
        )
        times, start = (0.0, HORIZON, HORIZON / steps), (jnp.ones(()), jnp.zeros(()))
        options: dict[str, Any] = {"adjoint": diffrax.ForwardMode(), "max_steps": steps}
        solution = diffrax.diffeqsolve(terms, diffrax.ALIGN(), *times, start, **options)
        return jnp.concatenate(solution.ys)

    return peers.per_path(path, batch)


def bias(report: Report) -> None:
    x = np.linspace(-6, 6, 4001)
    density = np.exp(x**2 / 2 - x**4 / 4)  # Boltzmann's, as noise^2 / (2 friction) = 1
    truth = np.array(
        [scipy.integrate.simpson(x**2 * density) / scipy.integrate.simpson(density), 1]
    )
    seconds, grids = (0.1, (120,)) if report.quick else (2.5, (120, 240, 480))
    samplers = {"jaxsde": peers.exact(DUFFING, [1.0, 0.0], HORIZON)}
    samplers |= {f"Diffrax ALIGN, step {HORIZON / n:g}": align(n, 2048) for n in grids}
    rows = []
    for name, sampler in samplers.items():
        run = peers.run_for(sampler, 2048 * cores(), seconds)
        is_finite = np.isfinite(run.rows).all(axis=1)
        squares = run.rows[is_finite] ** 2 / truth
        errors = zip(squares.mean(0) - 1, squares.std(0) / np.sqrt(len(squares)), strict=True)
        cells = [f"{error:+.2%} ± {noise:.2%}" for error, noise in errors]
        rows.append([name, run.rate, int(np.sum(~is_finite)), *cells])
    report.text(
        f"The Duffing case at T = {HORIZON:g}, against the moments of its Boltzmann law, with one "
        "standard error. ALIGN is a solver of second order for underdamped Langevin dynamics, run "
        "in batches of 2,048. Its bias falls quickly with its step, so where a small bias will do "
        "it is the faster. Paths that overflowed are left out of its moments."
    )
    report.table(
        ["sampler", "paths per second", "overflowed", "error in E x²", "error in E v²"], rows
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("layered", __doc__)
    throughput(report)
    bias(report)


if __name__ == "__main__":
    main()
