"""Time-stepping schemes to stand beside the walk, and a stopwatch for both."""

import concurrent.futures
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxsde
from experiments.report import cores

Sampler = Callable[[int, int], Any]  # (seed, count) -> one row per path
BATCH = 8192
BATCH_METHOD = (
    f"A peer runs in batches of {BATCH:,} paths, or fewer for a large model, and gets a thread "
    "for each core, as the walk does."
)
ERROR_METHOD = (
    "In the plot, the error of n paths is measured over disjoint groups of one long run, and "
    "their time is their share of that run's."
)


def exact(sde: jaxsde.SDE, x0: Any, t1: float = 1.0, **options: Any) -> Sampler:
    def run(seed: int, count: int) -> jax.Array:
        return jaxsde.sample(jax.random.key(seed), sde, x0, t1, num_samples=count, **options).values

    return run


def on_unit_time(sde: jaxsde.SDE, x0: Any, t1: float) -> tuple[jaxsde.SDE, jax.Array]:
    """The model and start as the peers take them: on a vector, with the horizon scaled to 1."""
    start, rebuilt = ravel_pytree(jnp.asarray(x0, float) if isinstance(x0, list) else x0)
    is_vector = not isinstance(x0, tuple) and np.ndim(x0) < 2

    def drift(t: Any, x: jax.Array, args: Any) -> jax.Array:
        return t1 * jnp.broadcast_to(ravel_pytree(sde.drift(t * t1, rebuilt(x), args))[0], x.shape)

    def diffusion(t: Any, x: jax.Array, args: Any) -> jax.Array:
        value = sde.diffusion(t * t1, rebuilt(x), args)
        return t1**0.5 * (jnp.asarray(value) if is_vector else ravel_pytree(value)[0])

    return dataclasses.replace(sde, drift=drift, diffusion=diffusion), start


def diffrax_solution(
    key: jax.Array,
    sde: jaxsde.SDE,
    x0: Any,
    steps: int,
    tree: bool = False,
    solver: Any = None,
    **options: Any,
) -> diffrax.Solution:
    """Diffrax on [0, 1], by Euler unless told. Diagonal noise is passed in its fast form."""
    x0 = jnp.asarray(x0, float)

    def diffusion(t: Any, x: jax.Array, args: Any) -> Any:
        value = jnp.asarray(sde.diffusion(t, x, args))
        if value.ndim == 2:
            return value
        return lineax.DiagonalLinearOperator(jnp.broadcast_to(value, x.shape))

    noises = jnp.shape(sde.diffusion(0.0, x0, sde.args))[1:] or x0.shape
    area = diffrax.BrownianIncrement if solver is None else diffrax.SpaceTimeLevyArea
    if tree:
        path: Any = diffrax.VirtualBrownianTree(0.0, 1.0, 0.5 / steps, noises, key, area)
    else:
        path = diffrax.UnsafeBrownianPath(noises, key, area)
    terms = diffrax.MultiTerm(diffrax.ODETerm(sde.drift), diffrax.ControlTerm(diffusion, path))
    options |= {"adjoint": diffrax.ForwardMode(), "max_steps": steps}
    solver = diffrax.Euler() if solver is None else solver
    return diffrax.diffeqsolve(terms, solver, 0.0, 1.0, 1 / steps, x0, sde.args, **options)


def in_batches(function: Callable[[jax.Array], Any], batch: int) -> Sampler:
    """`function(key)` makes one batch of paths. It is compiled here, before any clock starts."""
    compiled = jax.jit(lambda *seeds: function(_key_of(*seeds))).lower(0, 0).compile()

    def run(seed: int, count: int) -> np.ndarray:
        def share(indices: np.ndarray) -> list[np.ndarray]:
            return [np.asarray(compiled(seed, int(index))) for index in indices]

        with concurrent.futures.ThreadPoolExecutor(cores()) as threads:
            shares = threads.map(share, np.array_split(np.arange(count // batch), cores()))
            return np.concatenate([rows for share in shares for rows in share])

    return run


def _key_of(seed: jax.Array, index: jax.Array) -> jax.Array:
    return jax.random.fold_in(jax.random.key(seed), index)


def per_path(function: Callable[[jax.Array], Any], batch: int) -> Sampler:
    return in_batches(lambda key: jax.vmap(function)(jax.random.split(key, batch)), batch)


def diffrax_euler(
    sde: jaxsde.SDE, x0: Any, batch: int, steps: int = 256, tree: bool = False
) -> Sampler:
    return per_path(lambda key: diffrax_solution(key, sde, x0, steps, tree).ys[0], batch)


def _euler_step(sde: jaxsde.SDE, t: Any, states: jax.Array, key: jax.Array, steps: int) -> Any:
    def move(x: jax.Array, shock: jax.Array) -> jax.Array:
        noise = jnp.asarray(sde.diffusion(t, x, sde.args))
        spread = (noise * shock).sum(axis=1) if noise.ndim == 2 else noise * shock
        return x + sde.drift(t, x, sde.args) / steps + spread / steps**0.5

    return jax.vmap(move)(states, jax.random.normal(key, states.shape))


def _scanned(step: Callable[..., Any], carry: Any, key: jax.Array, steps: int) -> Any:
    grid = jnp.arange(steps) / steps, jax.random.split(key, steps)
    return jax.lax.scan(lambda carry, at: (step(carry, *at), None), carry, grid)[0]


def scan_euler(sde: jaxsde.SDE, x0: Any, batch: int, steps: int = 256) -> Sampler:
    """Euler as one would write it by hand: a scan over time, one block of normals per step."""

    def step(states: jax.Array, t: jax.Array, key: jax.Array) -> jax.Array:
        return _euler_step(sde, t, states, key, steps)

    start = np.tile(np.asarray(x0, float), (batch, 1))
    return in_batches(functools.partial(_scanned, step, start, steps=steps), batch)


def scan_with_jumps(
    sde: jaxsde.SDE, x0: Any, law: tuple[Any, Any, Any], batch: int, steps: int = 256
) -> Sampler:
    """The first coordinate has lognormal jumps of this rate, mean and spread, one a step at most.

    Their sizes are drawn together at the end, which is right if the model scales with it.
    """
    rate, mean, spread = law
    sde = dataclasses.replace(sde, diffusion=lambda t, x, a, f=sde.diffusion: f(t, abs(x), a))

    def step(carry: Any, t: jax.Array, key: jax.Array) -> Any:
        (states, jumps), (first, second) = carry, jax.random.split(key)
        has_jumped = jax.random.uniform(second, (batch,)) < rate / steps
        return _euler_step(sde, t, states, first, steps), jumps + has_jumped

    def paths(key: jax.Array) -> jax.Array:
        start, (first, second) = np.tile(np.asarray(x0, float), (batch, 1)), jax.random.split(key)
        states, jumps = _scanned(step, (start, jnp.zeros(batch)), first, steps)
        sizes = mean * jumps + spread * jnp.sqrt(jumps) * jax.random.normal(second, (batch,))
        return states.at[:, 0].multiply(jnp.exp(sizes))

    return in_batches(paths, batch)


def scan_with_reset(
    sde: jaxsde.SDE, x0: Any, rule: tuple[Any, Any, Any], batch: int, steps: int = 256
) -> Sampler:
    """One coordinate. Found above the threshold, it is set to the reset and held for a time."""
    threshold, reset, hold = rule

    def step(carry: Any, t: jax.Array, key: jax.Array) -> Any:
        states, release = carry
        states = jnp.where(t < release, states, _euler_step(sde, t, states, key, steps))
        fires = states >= threshold
        return jnp.where(fires, reset, states), jnp.where(fires, t + 1 / steps + hold, release)

    start = np.tile(np.asarray(x0, float), (batch, 1)), np.zeros((batch, 1))
    return in_batches(lambda key: _scanned(step, start, key, steps)[0], batch)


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
    run = timed(sampler, 0, unit)
    while run.seconds < seconds / 2:  # a short call is mostly tracing, so its rate says little
        count = unit * int(min(most, run.rate * seconds) / unit)
        if count <= len(run.rows):
            break
        run = timed(sampler, 1, min(count, 64 * len(run.rows)))
    return run


def run_peer(make: Callable[[int], Sampler], seconds: float, batch: int = BATCH) -> Timing:
    """About `seconds` of `make(batch)`, which comes compiled, with equal work for each core."""
    sampler, unit = make(batch), batch * cores()
    run = timed(sampler, 0, unit)
    for seed, goal in enumerate((seconds / 8, seconds), 1):
        if run.seconds < goal / 2:
            run = timed(sampler, seed, unit * int(min(2**24, run.rate * goal) / unit))
    return run


def error_against_time(timing: Timing, truth: float) -> tuple[np.ndarray, np.ndarray]:
    """Wall time and relative root-mean-square error of the mean of n values, for growing n.

    The error is measured over disjoint groups of the run, at least eight of them.
    """
    values = timing.rows
    sizes = np.unique(np.geomspace(16, len(values) // 8, 14).astype(int))
    means = [values[: len(values) // n * n].reshape(-1, n).mean(axis=1) for n in sizes]
    return sizes / timing.rate, np.array([np.sqrt(np.mean((m / truth - 1) ** 2)) for m in means])
