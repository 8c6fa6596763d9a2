"""The law of dx = (A x + b) dt + B dW after a time: x becomes F x + c + L z, for normal z."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.walk.steps.linear import factors
from jaxsde.walk.structure.linear import System

# Over the short time |A| s <= 2^-4, and these many terms leave less than a rounding.
_SHORTNESS, _POWERS, _POLYNOMIALS = 4, 10, 5
_FEWEST_DOUBLINGS = 6  # the end of a chain of integrals is small, but needs its digits too
_MOST_DIFFERENTIATED = 64

# Past this many doublings, rounding A could swamp a slow mode, so that is tried.
_DOUBTFUL, _NUDGE, _MOST_CHANGE = 40, 2.0**-49, 2.0**-5

# The integral over (0, 1) of u^k times the jth orthonormal Legendre polynomial.
_MOMENTS = np.array(
    [
        [
            math.sqrt(2 * j + 1) * math.perm(k, j) / math.perm(k + j + 1, j + 1)
            for j in range(_POLYNOMIALS)
        ]
        for k in range(_POWERS)
    ]
)


class Transition(NamedTuple):
    flow: Any  # F
    shift: Any  # c
    factor: Any  # L
    is_resolved: Any  # False if float64 cannot separate the slow modes from the fast


def uncoupled(rate: Any, duration: Any, numpy: Any = jnp) -> tuple[Any, Any, Any]:
    """F, c / b and L / B for one coordinate with A = rate."""

    def mean_of_exp(z: Any) -> Any:
        is_small = abs(z) < 1e-4
        safe = numpy.where(is_small, 1.0, z)
        series = 1 + z * (1 / 2 + z * (1 / 6 + z / 24))
        return numpy.where(is_small, series, numpy.expm1(safe) / safe)

    z = rate * duration
    growth = numpy.where(z > 0, z, 0.0)  # taken out of the root, where it would overflow sooner
    spread = numpy.exp(growth) * numpy.sqrt(mean_of_exp(2 * (z - 2 * growth)))
    return numpy.exp(z), duration * mean_of_exp(z), numpy.sqrt(duration) * spread


def transition(system: System, duration: Any) -> Transition:
    """It is differentiable once, and continuous in the system even where L is singular."""
    if system.matrix.ndim == 1:
        flow, gain, spread = uncoupled(system.matrix, duration)
        return Transition(flow, gain * system.offset, spread * system.noise, jnp.bool_(True))
    law = _by_doubling(system, duration, jnp.matmul, factors.narrowed)
    return law._replace(factor=factors.canonical(law.factor))


def transitions_on_lanes(system: System, duration: jax.Array) -> Transition:
    """For small matrices. Every array has one more axis, the last, over lanes."""

    def product(left: jax.Array, right: jax.Array) -> jax.Array:
        return sum(left[:, k, None] * right[None, k] for k in range(len(right)))  # type: ignore

    return _by_doubling(system, duration, product, factors.narrowed_on_lanes)


class _Flow(NamedTuple):
    """F, with its diagonal held twice: F - 1 keeps a slow mode's digits, and F a decayed one's."""

    off_diagonal: jax.Array
    diagonal: jax.Array
    less_one: jax.Array

    @classmethod
    def near_identity(cls, excess: jax.Array) -> "_Flow":
        less_one = _diagonal(excess)
        return cls(jnp.where(_eye(excess), 0.0, excess), 1 + less_one, less_one)

    @property
    def whole(self) -> jax.Array:
        return jnp.where(_eye(self.off_diagonal), self.diagonal[None], self.off_diagonal)

    def squared(self, product: Callable[..., jax.Array]) -> "_Flow":
        off, diagonal, less_one = self
        twice = product(off, off)
        round_trips = _diagonal(twice)
        off = jnp.where(_eye(off), 0.0, twice + off * (diagonal[:, None] + diagonal[None]))
        diagonal, less_one = diagonal**2 + round_trips, less_one * (1 + diagonal) + round_trips
        is_near = abs(less_one) < 0.5
        return _Flow(
            off,
            jnp.where(is_near, 1 + less_one, diagonal),
            jnp.where(is_near, less_one, diagonal - 1),
        )


def _eye(like: jax.Array) -> jax.Array:
    rows, columns = (lax.broadcasted_iota(jnp.int32, like.shape, axis) for axis in (0, 1))
    return rows == columns


def _diagonal(matrix: jax.Array) -> jax.Array:
    return jnp.where(_eye(matrix), matrix, 0.0).sum(0)


def _by_doubling(system: System, duration: Any, product: Any, narrowed: Any) -> Transition:
    matrix, offset, noise = system
    size = lax.stop_gradient(jnp.maximum(abs(matrix).sum(0), abs(matrix).sum(1)).max(0) * duration)
    exponent = (lax.bitcast_convert_type(size, jnp.int64) >> 52) - 1022  # size < 2^exponent
    is_sane = size < 2.0**1000
    doublings = jnp.where(is_sane, jnp.maximum(exponent + _SHORTNESS, _FEWEST_DOUBLINGS), 0)
    halved = lax.bitcast_convert_type((1023 - doublings) << 52, jnp.float64)
    short = jnp.where(is_sane, duration * halved, np.nan)
    count = doublings.astype(jnp.float64)

    excess, moments = _series(matrix * short[None, None], product)
    first = _Flow.near_identity(excess)
    shift = product(moments[0], offset[:, None]) * short[None, None]
    columns = jnp.concatenate([product(moment, noise) for moment in moments], axis=1)

    def doubled(state: Any) -> Any:
        flow, shift, factor = state
        whole = flow.whole
        both = jnp.concatenate([factor, product(whole, factor)], axis=1)
        return flow.squared(product), shift + product(whole, shift), narrowed(both)

    factor = narrowed(columns) * jnp.sqrt(short)[None, None]
    flow, shift, factor = _repeat(doubled, count, (first, shift, factor))

    nudged = lax.stop_gradient(excess) * jnp.where(_eye(excess), 1 - _NUDGE, 1 + _NUDGE)
    tries = jnp.where(count > _DOUBTFUL, count, 0.0)
    other = _loop(lambda flow: flow.squared(product), tries, _Flow.near_identity(nudged))
    allowed = _MOST_CHANGE * jnp.maximum(abs(flow.diagonal), 1.0)
    is_stable = (abs(other.diagonal - flow.diagonal) <= allowed).all(0)
    return Transition(flow.whole, shift[:, 0], factor, (tries == 0) | is_stable)


def _series(x: jax.Array, product: Any) -> tuple[jax.Array, list[jax.Array]]:
    """exp(x) - I, and the Legendre coefficients of exp(u x) on 0 < u < 1."""
    spread = (slice(None),) + (None,) * x.ndim

    def add_term(state: Any, inputs: Any) -> Any:
        (term, excess, moments), (power, weights) = state, inputs
        term = product(term, x) / power
        return (term, excess + term, moments + weights[spread] * term[None]), None

    start = (x, x, _MOMENTS[1][spread] * x[None])
    _, excess, moments = lax.scan(add_term, start, (np.arange(2.0, _POWERS), _MOMENTS[2:]))[0]
    return excess, [jnp.where(_eye(x), 1 + moments[0], moments[0]), *moments[1:]]


def _loop(step: Callable[[Any], Any], count: jax.Array, state: Any) -> Any:
    """Take `count` steps, which may differ by lane."""

    def body(now: Any) -> Any:
        left, before = now
        after = step(before)
        if left.ndim:
            after = jax.tree.map(
                lambda new, old: jnp.where(jnp.broadcast_to(left > 0, new.shape), new, old),
                after,
                before,
            )
        return left - 1, after

    return lax.while_loop(lambda now: jnp.any(now[0] > 0), body, (count, state))[1]


_repeat = jax.custom_jvp(_loop, nondiff_argnums=(0,))


@_repeat.defjvp
def _repeat_forwards(step: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    """Reverse mode needs a loop of known length. Past that length the derivative is NaN."""
    count, state = primals

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def body(before: Any, done: jax.Array) -> Any:
        return lax.cond(done < count, step, lambda same: same, before), None

    def bounded(state: Any) -> Any:
        after = lax.scan(body, state, np.arange(float(_MOST_DIFFERENTIATED)))[0]
        scale = jnp.where(count <= _MOST_DIFFERENTIATED, 1.0, np.nan)
        return jax.tree.map(lambda leaf: leaf * scale, after)

    return jax.jvp(bounded, (state,), (tangents[1],))
