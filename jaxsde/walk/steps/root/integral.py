"""The integral of a square-root factor, given its end and its Poisson count.

In the units of docs/proofs/square-root.md it is U(H, W, g), a sum of positive jumps with the
Lévy density exp(-g u) sum_{k >= 1} (W k^2 + H / u) exp(-k^2 u). Sorting k by parity gives

    U(H, W, g) = Odd(H, W, g) + U(H, W, g / 4) / 4.

Odd parts are drawn exactly, until the rest is smooth enough for Gauss's rule to reach rounding.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime.variates import Needs
from jaxsde.walk.steps.root.laws import (
    Source,
    Use,
    inverse_gaussian,
    polynomial,
    propose_gamma,
    take,
)
from jaxsde.walk.steps.root.rules import REACHES, WIDEST, gauss_rule

NO_MASS = 2.0**-400  # U is of the order of its square
ENVELOPE = (0.445, 0.51)  # bounds on the two `remainders`
_C0 = math.sqrt(math.pi) / 4


class Integral(NamedTuple):
    value: jax.Array
    is_by_rule: jax.Array  # no odd part was drawn
    deviation: jax.Array  # from the mean, where `is_by_rule`


def integral(source: Source, h: jax.Array, w: jax.Array, g: jax.Array) -> Integral:
    active = w + 2.0 * h > NO_MASS
    odd, size = _odd_parts(source, h, w, g, active)
    first, end = _places(w + 2.0 * h, g)
    rest, deviation = _by_rule(source, h, w, g * size * size, jnp.where(active, first, end), end)
    return Integral(odd + rest * size * size, active & (size == 1.0), deviation)


def mean_slopes(g: jax.Array) -> tuple[Any, Any]:
    """The mean of U per unit of H and of W, for g <= 1."""
    inverses = [(node, weight, 1.0 / (node + g)) for node, weight in gauss_rule(WIDEST.terms)]
    return (
        sum(weight * inverse for _, weight, inverse in inverses),
        sum(weight * node * inverse * inverse for node, weight, inverse in inverses),
    )


def remainders(u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What the odd Lévy densities of H and W have beyond their inverse Gaussian parts.

    Each is divided by u^(-1/2) exp(-u / 2). Below u = 1 the sums are Jacobi's transformed ones.
    """
    u = jnp.maximum(u, 2.0**-100)
    is_near, inverse, root = u < 1.0, 1.0 / u, jnp.sqrt(u)
    q = math.pi**2 / 4 * inverse
    p = jnp.exp(jnp.where(is_near, -q, -8.0 * u))
    half, cube = jnp.exp(jnp.where(is_near, u, -u) / 2), p * p * p
    sinhc = polynomial(u * u / 4, [1 / math.factorial(2 * term + 1) for term in range(8)])
    waves = [(1, -p), (4, p * cube), (9, -(cube**3)), (16, (p * cube) ** 4)]  # m^2, (-p)^(m^2)
    near_h = sinhc + 2.0 * half * inverse * sum(wave for _, wave in waves)
    near_w = sinhc / 2 + half * inverse * sum(wave * (1.0 - 2 * m * q) for m, wave in waves)
    far_h = ((1.0 + p + cube) * root - _C0) * inverse
    far_w = (1.0 + 9.0 * p + 25.0 * cube) * root - _C0 / 2 * inverse
    return (
        jnp.where(is_near, _C0 * near_h, half * far_h),
        jnp.where(is_near, _C0 * near_w, half * far_w),
    )


def _odd_parts(source: Source, h: Any, w: Any, g: Any, active: jax.Array) -> tuple[Any, Any]:
    """Their sum, and 2^-J. A round proposes a jump, or closes a part with its inverse Gaussian."""
    height, mass = ENVELOPE[0] * h + ENVELOPE[1] * w, (h + w / 2) * (math.pi / 4)

    def is_waiting(_: Any, size: jax.Array, __: Any = None) -> jax.Array:
        return active & ((w + 2.0 * h < WIDEST.mass * size) | (g * size * size > WIDEST.tilt))

    def step(count: Any, total: jax.Array, size: jax.Array, clock: jax.Array) -> Any:
        normal, wait, uniform = source(Use.SCALES, count, Needs(1, 1, 1))
        tilt, square = g * size * size, normal * normal
        clock = source.pin(clock + wait * jnp.sqrt((0.5 + tilt) / math.pi))
        jump = square / (1.0 + 2.0 * tilt)
        of_h, of_w = remainders(jump)
        jump = jnp.where(uniform * height < h * of_h + w * of_w, jump, 0.0)
        root = jnp.sqrt(1.0 + tilt)
        bulk = mass / root * inverse_gaussian(2.0 * mass * root, square, uniform)
        waits, closes = is_waiting(total, size), clock > height
        return (
            total + jnp.where(waits, jnp.where(closes, bulk, jump) * size * size, 0.0),
            jnp.where(waits & closes, size / 2, size),
            jnp.where(closes, 0.0, clock),
        )

    return source.repeat(is_waiting, step, 0.0, 1.0, 0.0)[:2]


def _by_rule(source: Source, h: Any, w: Any, g: Any, first: Any, end: Any) -> tuple[Any, Any]:
    """The sum of Gamma(a + Poisson(m)) / (node + g) over the rule, and its deviation.

    A round tries each lane's next term. If the count's first arrival E comes before m, the gamma
    is Gamma(a + 1/2) + (Z + sqrt(2 (m - E)))^2 / 2, and otherwise it is Gamma(a).
    """

    def step(count: Any, index: Any, arrival: Any, total: Any, deviation: Any) -> Any:
        place = index.astype(jnp.int32)
        node, weight = (source.pin(take(column, place)) for column in _table())
        scale = 1.0 / (node + g)
        mean = w * weight * node * scale
        normal, shift, clock, next_arrival = source(Use.TERMS, count, Needs(2, 2, 0))
        arrives = arrival < mean
        shape = source.pin(h * weight + jnp.where(arrives, 0.5, 0.0))
        term, accepted = propose_gamma(source, shape, normal, clock)
        centre = jnp.sqrt(2.0 * abs(mean - arrival))
        value = term.value + jnp.where(arrives, (shift + centre) ** 2 / 2, 0.0)
        excess = jnp.where(arrives, shift * (centre + shift / 2) + 0.5 - arrival, -mean)
        takes = source.pin(accepted & (index < end))
        return (
            index + jnp.where(takes, 1.0, 0.0),
            # A term that is tried again keeps its arrival, on which its rejection depended.
            jnp.where(takes, next_arrival, arrival),
            total + jnp.where(takes, value * scale, 0.0),
            deviation + jnp.where(takes, (term.deviation + excess) * scale, 0.0),
        )

    (arrival,) = source(Use.ARRIVAL, 0, Needs(0, 1, 0))
    return source.repeat(lambda index, *_: index < end, step, first, arrival, 0.0, 0.0)[2:]


@functools.cache
def _table() -> np.ndarray:
    """The nodes and the weights of all rules, one after another, with a spare last entry."""
    return np.array([*(pair for reach in REACHES for pair in gauss_rule(reach.terms)), (1, 1)]).T


def _places(mass: jax.Array, g: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where the shortest rule that is enough begins and ends in the table."""
    first, end, used = jnp.zeros_like(mass), jnp.full_like(mass, WIDEST.terms), WIDEST.terms
    for reach in REACHES[1:]:
        is_enough = (mass >= reach.mass) & (g <= reach.tilt)
        first = jnp.where(is_enough, float(used), first)
        used += reach.terms
        end = jnp.where(is_enough, float(used), end)
    return first, end
