"""The commonest elementary functions, in operations that vectorise.

XLA calls the C library for each lane, which takes most of a small model's time. These are within
a few units in the last place, on all of float64. No formula here adds two constants in a row, as
XLA would join them.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_LOG_2 = Fraction("0.693147180559945309417232121458176568075500134360255")
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747")
_LARGEST_ANGLE = 2.0**20
# Here one of exp's two powers of 2 is exactly zero. XLA merges quotients, so at a lower limit
# exp(a) / exp(b) would be 1 for all a and b beyond it.
_LARGEST_EXPONENT = 2046 * math.log(2)


def _in_parts(value: Fraction, count: int) -> list[float]:
    """Terms that sum to `value`. All but the last have 32 bits, so small multiples are exact."""
    if count == 1:
        return [float(value)]
    head = Fraction(math.floor(value * 2 ** (shift := 32 - math.frexp(value)[1])), 2**shift)
    return [float(head), *_in_parts(value - head, count - 1)]


def _reduced(x: jax.Array, period: Fraction, parts: int) -> tuple[jax.Array, jax.Array]:
    """The nearest whole number of periods, and what is left (Cody and Waite)."""
    whole = jnp.floor(x * float(1 / period) + 0.5)
    for part in _in_parts(period, parts):
        x = x - whole * part
    return whole, x


def polynomial(x: Any, rising: list[float]) -> Any:
    return functools.reduce(lambda value, coefficient: value * x + coefficient, rising[::-1])


def _power_of_two(exponent: jax.Array) -> jax.Array:
    bits = lax.bitcast_convert_type(exponent + (2.0**52 + 1023), jnp.int64)
    return lax.bitcast_convert_type(bits << 52, jnp.float64)


def _pade(x: jax.Array, largest: float) -> tuple[jax.Array, jax.Array, jax.Array]:
    """exp(x) is 2^whole (even + odd) / (even - odd), by Padé's approximant of degree 6."""
    x = jnp.where(x > largest, largest, x)  # one instruction, where a minimum takes five
    whole, rest = _reduced(jnp.where(x < -largest, -largest, x), _LOG_2, 2)
    terms = [math.comb(6, k) / math.perm(12, k) for k in range(7)]
    return whole, polynomial(rest * rest, terms[::2]), polynomial(rest * rest, terms[1::2]) * rest


def _tanh(x: jax.Array) -> jax.Array:
    """XLA's own vectorises too, but some sixty of them in one kernel never finish compiling."""
    whole, even, odd = _pade(2.0 * x, 40.0)
    power = _power_of_two(whole)
    less, more = power - 1.0, power + 1.0
    return lax.clamp(-1.0, (even * less + odd * more) / (even * more + odd * less), 1.0)


def _exp(x: jax.Array, minus_one: bool) -> jax.Array:
    """It ends in a division, so XLA never computes it twice."""
    if minus_one:  # -1 to rounding, where a lower x would overflow a divisor that XLA merges
        x = jnp.where(x < -40.0, -40.0, x)
    whole, even, odd = _pade(x, _LARGEST_EXPONENT)
    half = jnp.floor(whole * 0.5)  # neither factor overflows
    up, down = _power_of_two(half), _power_of_two(half - whole)
    top = even * (up - down) + odd * (up + down) if minus_one else (even + odd) * up
    return top / ((even - odd) * down)


def _split(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A whole exponent of 2, and a mantissa within a factor of sqrt(2) from 1."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    return exponent.astype(jnp.int32).astype(jnp.float64), mantissa


def _log_of_parts(exponent: jax.Array, excess: jax.Array, total: jax.Array) -> jax.Array:
    """From the mantissa minus 1, and plus 1."""
    ratio = excess / total  # at most 0.172, so the series reaches rounding
    series = polynomial(ratio * ratio, [2 / (2 * term + 1) for term in range(11)])
    return exponent * math.log(2) + ratio * series


def log_of_normal(x: jax.Array) -> jax.Array:
    """The logarithm of a positive, finite and normal number."""
    exponent, mantissa = _split(x)
    return _log_of_parts(exponent, mantissa - 1.0, mantissa + 1.0)


def _with_edges(x: jax.Array, logarithm: jax.Array) -> jax.Array:
    """As everywhere in compiled code, a subnormal number counts as zero."""
    is_small = abs(x) < np.finfo(np.float64).tiny
    edge = jnp.where(is_small, -np.inf, jnp.where(x < 0, np.nan, x))
    return jnp.where(~is_small & (x > 0) & (x < np.inf), logarithm, edge)


def _log1p(x: jax.Array) -> jax.Array:
    exponent, mantissa = _split(1.0 + x)
    excess = jnp.where(exponent == 0, x, mantissa - 1.0)
    return _with_edges(1.0 + x, _log_of_parts(exponent, excess, mantissa + 1.0))


def small_wave(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cosine and sine of an angle of at most pi / 4."""
    cosine, ratio = (
        polynomial(-angle * angle, [1 / math.factorial(2 * term + first) for term in range(9)])
        for first in (0, 1)
    )
    return cosine, ratio * angle


def _wave(library: Callable[[Any], Any], lead: int, x: jax.Array) -> jax.Array:
    """The sine of x plus `lead` right angles. The library serves the lanes with huge angles."""
    whole, rest = _reduced(x, _HALF_PI, 4)
    quadrant = whole.astype(jnp.int32) + lead
    value = jnp.where(quadrant & 1 == 1, *small_wave(rest))
    value = jnp.where(quadrant & 2 == 2, -value, value)
    is_huge = abs(x) > _LARGEST_ANGLE
    return lax.cond(is_huge.any(), lambda: jnp.where(is_huge, library(x), value), lambda: value)


# Each is traced once, and takes float64 arrays.
ELEMENTARY: dict[str, Callable[..., Any]] = {
    "exp": jax.jit(lambda x: _exp(x, False)),
    "expm1": jax.jit(lambda x: _exp(x, True)),
    "log": jax.jit(lambda x: _with_edges(x, log_of_normal(x))),
    "log1p": jax.jit(_log1p),
    "sin": jax.jit(functools.partial(_wave, lax.sin, 0)),
    "cos": jax.jit(functools.partial(_wave, lax.cos, 1)),
    "tanh": jax.jit(_tanh),
    "logistic": jax.jit(lambda x: 1.0 / (1.0 + _exp(-x, False))),
    "softplus": jax.jit(lambda x: jnp.maximum(x, 0.0) + _log1p(_exp(-abs(x), False))),
}
