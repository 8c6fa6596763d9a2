"""Euler schemes to stand beside the walk, and a stopwatch for both."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxsde

Sampler = Callable[[int, int], Any]  # (seed, count) -> one row per path
BATCHES = (256, 2048, 16384)
ERROR_METHOD = (
    "In the plot, the error of n paths is measured over disjoint groups of one long run, and "
    "their time is their share of that run's."
)


def exact(sde: jaxsde.SDE, x0: Any, t1: float = 1.0, **options: Any) -> Sampler:
    def run(seed: int, count: int) -> jax.Array:
        return jaxsde.sample(jax.random.key(seed), sde, x0, t1, num_samples=count, **options).values

    return run


def diffrax_solution(
    key: jax.Array, sde: jaxsde.SDE, x0: Any, steps: int, tree: bool = False, **options: Any
) -> diffrax.Solution:
    """Diffrax's Euler on [0, 1]. Diagonal noise is passed as such, which is its fast form."""
    x0 = jnp.asarray(x0, float)

    def diffusion(t: Any, x: jax.Array, args: Any) -> Any:
        value = jnp.asarray(sde.diffusion(t, x, args))
        if value.ndim == 2:
            return value
        return lineax.DiagonalLinearOperator(jnp.broadcast_to(value, x.shape))

    noises = jnp.shape(sde.diffusion(0.0, x0, sde.args))[1:] or x0.shape
    if tree:
        path: Any = diffrax.VirtualBrownianTree(0.0, 1.0, 0.5 / steps, noises, key)
    else:
        path = diffrax.UnsafeBrownianPath(noises, key)
    terms = diffrax.MultiTerm(diffrax.ODETerm(sde.drift), diffrax.ControlTerm(diffusion, path))
    options |= {"adjoint": diffrax.ForwardMode(), "max_steps": steps}
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 1 / steps, x0, sde.args, **options)


def in_batches(function: Callable[[jax.Array], Any], batch: int) -> Sampler:
    """`function(key)` makes one batch of paths. The count is a multiple of the batch."""
    compiled = jax.jit(function)

    def run(seed: int, count: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(seed), count // batch)
        return np.concatenate([compiled(key) for key in keys])

    return run


def per_path(function: Callable[[jax.Array], Any], batch: int) -> Sampler:
    return in_batches(lambda key: jax.vmap(function)(jax.random.split(key, batch)), batch)


def diffrax_euler(
    sde: jaxsde.SDE, x0: Any, batch: int, steps: int = 256, tree: bool = False
) -> Sampler:
    return per_path(lambda key: diffrax_solution(key, sde, x0, steps, tree).ys[0], batch)


def scan_euler(sde: jaxsde.SDE, x0: Any, batch: int, steps: int = 256) -> Sampler:
    """Euler as one would write it by hand: a scan over time, one block of normals per step."""

    def move(t: jax.Array, x: jax.Array, shock: jax.Array) -> jax.Array:
        noise = jnp.asarray(sde.diffusion(t, x, sde.args))
        spread = (noise * shock).sum(axis=1) if noise.ndim == 2 else noise * shock
        return x + sde.drift(t, x, sde.args) / steps + spread / steps**0.5

    def step(states: jax.Array, inputs: Any) -> tuple[jax.Array, None]:
        t, key = inputs
        return jax.vmap(move, (None, 0, 0))(t, states, jax.random.normal(key, states.shape)), None

    def paths(key: jax.Array) -> jax.Array:
        start = jnp.tile(jnp.asarray(x0, float), (batch, 1))
        return jax.lax.scan(step, start, (jnp.arange(steps) / steps, jax.random.split(key, steps)))[
            0
        ]

    return in_batches(paths, batch)


class Timing(NamedTuple):
    rows: np.ndarray
    seconds: float
    processor_seconds: float

    @property
    def rate(self) -> float:
        return len(self.rows) / self.seconds


def timed(sampler: Sampler, seed: int, count: int) -> Timing:
    wall, processor = time.perf_counter(), time.process_time()
    rows = np.asarray(sampler(seed, count))
    return Timing(rows, time.perf_counter() - wall, time.process_time() - processor)


def run_for(sampler: Sampler, unit: int, seconds: float, most: int = 2**24) -> Timing:
    """Compile, then time a multiple of `unit` paths that takes about `seconds`."""
    sampler(0, unit)
    trial = timed(sampler, 0, unit)
    while trial.seconds < seconds / 8 and 4 * len(trial.rows) <= most:
        trial = timed(sampler, 0, 4 * len(trial.rows))
    return timed(sampler, 1, unit * max(1, int(min(most, trial.rate * seconds) / unit)))


def at_best_batch(make: Callable[[int], Sampler], seconds: float) -> Timing:
    """A peer's run of about `seconds`, at the batch size that a shorter trial finds fastest."""
    if seconds < 0.5:  # too short to tell them apart
        return run_for(make(BATCHES[0]), BATCHES[0], seconds)
    samplers = {batch: make(batch) for batch in BATCHES}
    best = max(BATCHES, key=lambda batch: run_for(samplers[batch], batch, 0.25).rate)
    return run_for(samplers[best], best, seconds)


def error_against_time(timing: Timing, truth: float) -> tuple[np.ndarray, np.ndarray]:
    """Wall time and relative root-mean-square error of the mean of n values, for growing n.

    The error is measured over disjoint groups of the run, at least eight of them.
    """
    values = timing.rows
    sizes = np.unique(np.geomspace(16, len(values) // 8, 14).astype(int))
    means = [values[: len(values) // n * n].reshape(-1, n).mean(axis=1) for n in sizes]
    return sizes / timing.rate, np.array([np.sqrt(np.mean((m / truth - 1) ** 2)) for m in means])
