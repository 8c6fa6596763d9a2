"""Gamma, Poisson and inverse Gaussian variates on lanes, right to rounding at any parameter.

A variate comes with its deviation from the mean, which keeps its digits when the mean is huge.
No loop has a cap, and a lane that is done ignores the rounds that other lanes need.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.fusion import pin
from jaxsde.runtime.variates import Needs, exponentials, variates

SMALL_MEAN = 16  # a Poisson count with a smaller mean is drawn by inversion
# Above it, proposals are logistic, with this shift from the mean and scale per root of the mean.
SHIFT, SCALE = 0.3, 0.66
HEIGHT = (1.1, 0.9)  # the envelope is (h0 + h1 / sqrt(mean)) times their density


class Use(enum.IntEnum):
    """Each use of a lane's key has 2^28 counters of its own."""

    INVERSION = 0
    POISSON = 1
    GAMMA = 2
    SCALES = 3
    ARRIVAL = 4
    TERMS = 5
    NORMALS = 6


class Source(NamedTuple):
    """The random numbers of some lanes."""

    keys: tuple[jax.Array, jax.Array]
    one: jax.Array  # known only at run time, for `pin`

    def __call__(self, use: Use, count: Any, needs: Needs) -> list[jax.Array]:
        counter = jnp.asarray(count).astype(jnp.uint32) + np.uint32(use << 28)
        return variates(self.keys, jnp.broadcast_to(counter, self.keys[0].shape), needs, self.one)

    def pin(self, value: jax.Array) -> jax.Array:
        return pin(value, self.one)

    def repeat(self, is_waiting: Callable[..., Any], step: Callable[..., Any], *start: Any) -> Any:
        """`step(round, *rows)` until no lane is waiting."""
        # Inside shard_map a loop's rows must vary over the same axes from the start.
        zero = (self.keys[0] & np.uint32(0)).astype(jnp.float64)
        return lax.while_loop(
            lambda now: jnp.any(is_waiting(*now[1])),
            lambda now: (now[0] + 1, tuple(step(now[0], *now[1]))),
            (np.int32(0), tuple(row + zero for row in start)),
        )[1]


class Variate(NamedTuple):
    value: jax.Array
    deviation: jax.Array


def polynomial(x: Any, rising: list[float]) -> Any:
    return functools.reduce(lambda value, coefficient: value * x + coefficient, rising[::-1])


def take(row: Any, places: jax.Array) -> jax.Array:
    return jnp.asarray(row).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def log(x: jax.Array) -> jax.Array:
    return -exponentials(x)


def log_excess(t: jax.Array) -> jax.Array:
    """t - log(1 + t), without cancellation near 0."""
    ratio = t / (2.0 + t)
    series = polynomial(ratio * ratio, [2 / (2 * term + 3) for term in range(9)])
    return jnp.where(abs(t) < 0.25, ratio * (t - ratio * ratio * series), t - log(1.0 + t))


def propose_gamma(
    source: Source, shape: jax.Array, normal: jax.Array, clock: jax.Array
) -> tuple[Variate, jax.Array]:
    """One trial of Marsaglia and Tsang's method, and whether it is accepted."""
    is_small = shape < 1.0
    d = shape + jnp.where(is_small, 2 / 3, -1 / 3)
    t = normal / (3.0 * jnp.sqrt(d))
    spare = clock + normal * normal / 2 - d * (3.0 * log_excess(t) + t * t * (3.0 + t))
    spare = source.pin(jnp.where(t > -1.0, spare, -1.0))
    # Gamma(a) is Gamma(a + 1) exp(-E / a), and what acceptance leaves of the clock is such an E.
    value = source.pin(d * (1.0 + t) ** 3 * jnp.exp(jnp.where(is_small, -spare / shape, 0.0)))
    deviation = jnp.where(is_small, value - shape, d * t * (3.0 + t * (3.0 + t)) - 1 / 3)
    return Variate(value, deviation), spare > 0.0


def gamma(source: Source, shape: jax.Array, active: jax.Array) -> Variate:
    """Shape 0 gives 0."""

    def trial(count: Any, value: jax.Array, deviation: jax.Array) -> Any:
        new, accepted = propose_gamma(source, shape, *source(Use.GAMMA, count, Needs(1, 1, 0)))
        takes = accepted & (value < 0.0)
        return jnp.where(takes, new.value, value), jnp.where(takes, new.deviation, deviation)

    start = jnp.where(active, -1.0, 0.0)
    return Variate(*source.repeat(lambda value, _: value < 0.0, trial, start, 0.0))


def poisson(source: Source, mean: jax.Array) -> Variate:
    is_small = mean < SMALL_MEAN
    few = _by_inversion(source, jnp.where(is_small, mean, 0.0))
    whole = jnp.floor(mean)
    offset = jnp.where(is_small, few - whole, _by_rejection(source, mean, ~is_small))
    return Variate(whole + offset, offset - (mean - whole))


def _by_inversion(source: Source, mean: jax.Array) -> jax.Array:
    def is_waiting(left: jax.Array, mass: jax.Array, _: Any = None) -> jax.Array:
        return (left > 0.0) & (mass > 2.0**-70)  # rounding may leave the total short of 1

    def some_terms(count: Any, left: jax.Array, mass: jax.Array, value: jax.Array) -> Any:
        for k in range(1, 9):
            value = value + jnp.where(is_waiting(left, mass), 1.0, 0.0)
            mass = mass * (mean * (1.0 / (8 * count + k).astype(jnp.float64)))
            left = left - mass
        return left, mass, value

    (uniform,) = source(Use.INVERSION, 0, Needs(0, 0, 1))
    first = jnp.exp(-mean)
    return source.repeat(is_waiting, some_terms, uniform - first, first, 0.0)[2]


def _by_rejection(source: Source, mean: jax.Array, active: jax.Array) -> jax.Array:
    """The count, less the whole part of the mean."""
    whole, root = jnp.floor(mean), jnp.sqrt(mean)
    height = (HEIGHT[0] + HEIGHT[1] / root) / (SCALE * root)

    def trial(count: Any, offset: jax.Array) -> Any:
        clock, u = source(Use.POISSON, count, Needs(0, 1, 1))
        new = source.pin(jnp.floor(mean - whole + SHIFT + SCALE * root * log(u / (1.0 - u))))
        cost = surprise(whole + new, new - (mean - whole), mean, height * u * (1.0 - u))
        return [jnp.where(jnp.isnan(offset) & (whole + new >= 0.0) & (clock > cost), new, offset)]

    return source.repeat(jnp.isnan, trial, jnp.where(active, np.nan, 0.0))[0]


_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_FIRST_CORRECTIONS = [
    math.log(math.factorial(k) / k**k * math.exp(k) / math.sqrt(2 * math.pi * k))
    for k in range(1, 16)
]


def surprise(k: jax.Array, deviation: jax.Array, mean: jax.Array, height: Any) -> jax.Array:
    """log(height / p), where p is the Poisson probability of k = mean + deviation."""
    inverse = 1.0 / k
    correction = inverse * polynomial(inverse * inverse, _STIRLING)
    for small, value in enumerate(_FIRST_CORRECTIONS, 1):
        correction = jnp.where(k == small, value, correction)
    exponent = jnp.where(k > 0.0, k * log_excess(-deviation * inverse) + correction, mean)
    return exponent + log(height * jnp.sqrt(jnp.maximum(2 * math.pi * k, 1.0)))


def inverse_gaussian(ratio: jax.Array, square: jax.Array, uniform: jax.Array) -> jax.Array:
    """Of mean 1 and shape `ratio`, from the square of a normal. Nothing is subtracted."""
    root = 2.0 * ratio / (2.0 * ratio + square + jnp.sqrt(square * (square + 4.0 * ratio)))
    return jnp.where(uniform * (1.0 + root) < 1.0, root, 1.0 / root)
