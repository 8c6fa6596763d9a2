"""A square-root factor's leap as a smooth function of its numbers, with no Poisson count.

The factor is the square of one Gaussian coordinate, plus a factor that starts at zero with a Feller
ratio less by 1/2. Units are those of steps/root/transition.py.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.fusion import as_one_function
from jaxsde.runtime.variates import Needs, threefry
from jaxsde.walk.steps.linear.transition import uncoupled
from jaxsde.walk.steps.root.laws import (
    Source,
    Use,
    gamma,
    log,
    log_excess,
    polynomial,
    propose_gamma,
    take,
)
from jaxsde.walk.steps.root.rules import Reach, gauss_rule

LEAST_FELLER = 0.6  # a gamma's shape is less by 1/2, and its score's variance is 1 / shape
LONGEST_DECAY = 6.0  # kappa T, so that the tilt is below 1/4
# The tests certify each line for both sums, to 2^-54.
REACHES = tuple(Reach(*x, 0.25) for x in ((21, 1.19), (16, 2.0), (12, 3.6), (10, 5.5), (9, 7.5)))

_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6]  # B_2, B_4, ...


class Start(NamedTuple):
    root: Any  # of v
    feller: Any
    decay: Any  # kappa T


class _Sum(NamedTuple):
    value: Any
    per_feller: Any
    per_root: Any
    per_tilt: Any
    score: Any  # per unit of the Feller ratio


def in_shape(shape: Any, value: Any) -> tuple[Any, Any]:
    """A speed for a gamma variate as its shape rises, and the score that makes up the rest.

    Any speed is exact. This one is near that of a held quantile, so the score is small.
    """
    offset = 1 / 3 + 0.2 / (1.0 + 2.0 * shape)
    ratio = jnp.maximum(value, 1e-290) / (shape + offset)
    size = log(ratio)
    is_near, square = abs(size) < 0.25, size * size
    series = [b / math.factorial(2 * k + 1) for k, b in enumerate(_BERNOULLI)]
    even = [x / (2 * k + 2) for k, x in enumerate(series)]
    phi = jnp.where(is_near, 1.0 - size / 2 + square * polynomial(square, even), size / (ratio - 1))
    far = (1.0 - phi * ratio) / (ratio - 1.0)
    slope = jnp.where(is_near, size * polynomial(square, series) - 0.5, far)
    score = (1.0 + slope - offset * phi * ratio) / shape
    return value * phi / shape, score + _log_less_digamma(shape + 1.0, 1.0 - offset)


def _log_less_digamma(a: Any, offset: Any) -> Any:
    """log(a - offset) - digamma(a), for a >= 1, by eight steps up and Stirling's series."""
    inverse, rise = 1.0 / (a + 8.0), (8.0 + offset) / (a - offset)
    steps = (2.0 * a + 7.0) * sum(1.0 / ((a + k) * (a + (7 - k))) for k in range(4))
    tail = polynomial(inverse * inverse, [b / (2 * k + 2) for k, b in enumerate(_BERNOULLI)])
    return (log_excess(rise) - rise) + steps + inverse * (0.5 + inverse * tail)


def transition(source: Source, start: Start, active: jax.Array, integrated: bool) -> list[Any]:
    """The rows of an `End` or its level alone, their slopes in each of `Start`, and the score."""
    usable = active & (start.feller > 0.99 * LEAST_FELLER)
    for size in start:
        usable &= abs(size) < 1e140
    start = Start(*(source.pin(jnp.where(usable, row, 1.0)) for row in start))
    (normal,) = source(Use.ARRIVAL, 0, Needs(1, 0, 0))
    rest = gamma(source, start.feller - 0.5, usable).value
    speed, score = in_shape(start.feller - 0.5, rest)

    def ends(now: Start) -> tuple[Any, Any, Any]:
        """The level, the roots of W for the even and the odd terms, and their tilt."""
        flow, _, spread = uncoupled(-now.decay / 2, 1.0)
        along = flow * now.root + spread * normal
        across = 2.0 * spread * spread * (rest + speed * (now.feller - start.feller))
        gaps = jnp.stack([now.root - along, now.root + along])
        tilt = (now.decay / (4 * math.pi)) ** 2
        return along * along + across, jnp.sqrt(gaps * gaps + across[None]), tilt

    if integrated:
        _, roots, tilt = jax.tree.map(source.pin, ends(start))
        even, odd = _both_sums(source, start.feller, roots, tilt, usable)
        score = score + even.score + odd.score

    def rows(now: Start) -> list[Any]:
        """Right at `start`, and to first order near it."""
        level, new_roots, new_tilt = ends(now)
        if not integrated:
            return [level]
        average = sum(
            x.value
            + x.per_feller * (now.feller - start.feller)
            + x.per_root * change
            + x.per_tilt * (new_tilt - tilt)
            for x, change in zip((even, odd), new_roots - roots, strict=True)
        ) / (2 * math.pi**2)
        return [level, average, level - now.root**2 - 2.0 * now.feller + now.decay * average]

    values, linear = jax.linearize(rows, start)
    units = [Start(*(jnp.full_like(rest, x) for x in unit)) for unit in np.eye(len(start))]
    found = [*values, *(slope for unit in units for slope in linear(unit)), score]
    return [jnp.where(usable, row, np.nan) for row in found]


def _both_sums(source: Source, feller: Any, roots: Any, tilt: Any, active: Any) -> list[_Sum]:
    """They lie side by side, to compile once."""
    feller, tilt, active = (jnp.tile(row, 2) for row in (feller, tilt, active))
    mass, count = 2.0 * feller + roots.ravel() ** 2, roots.shape[1]
    ends = np.cumsum([reach.terms for reach in REACHES]).astype(float)
    first, end = jnp.zeros_like(mass), jnp.full_like(mass, ends[0])
    for reach, before, after in zip(REACHES[1:], ends[:-1], ends[1:], strict=True):
        is_enough = mass >= reach.mass
        first, end = jnp.where(is_enough, before, first), jnp.where(is_enough, after, end)
    shift = np.repeat([0.0, ends[-1]], count)
    places = jnp.where(active, first, end) + shift, end + shift
    both = _by_rule(_side_by_side(source, 2), feller, roots.ravel(), tilt, *places)
    return [_Sum(*(row[k * count :][:count] for row in both)) for k in range(2)]


def _by_rule(source: Source, feller: Any, root: Any, tilt: Any, first: Any, end: Any) -> Any:
    """Each term is (Gamma(a - 1/2) + (Z + centre)^2 / 2) / (node + tilt)."""

    def step(count: Any, index: Any, *sums: Any) -> Any:
        node, weight = (source.pin(take(x, index.astype(jnp.int32))) for x in _table())
        scale, shape = 1.0 / (node + tilt), feller * weight - 0.5
        normal, shift, clock = source(Use.TERMS, count, Needs(2, 1, 0))
        variate, accepted = propose_gamma(source, shape, normal, clock)
        speed, score = map(source.pin, in_shape(shape, variate.value))
        lever = jnp.sqrt(2.0 * weight * node * scale)
        moved = source.pin(shift + lever * root)
        value, per_root = (variate.value + moved * moved / 2) * scale, moved * lever * scale
        per_tilt = -(value + per_root * root / 2) * scale
        term = _Sum(value, weight * speed * scale, per_root, per_tilt, weight * score)
        takes = source.pin(accepted & (index < end))
        pairs = zip((index, *sums), (1.0, *term), strict=True)
        return [total + jnp.where(takes, more, 0.0) for total, more in pairs]

    return source.repeat(lambda index, *_: index < end, step, first, *[0.0] * len(_Sum._fields))[1:]


@functools.cache
def _table() -> np.ndarray:
    """The nodes and the weights of the rules for whole k, then for halves, and a spare entry."""
    rules = [gauss_rule(reach.terms, halves) for halves in (False, True) for reach in REACHES]
    return np.array([*(pair for rule in rules for pair in rule), (1, 1)]).T


def _side_by_side(source: Source, copies: int) -> Source:
    """Independent sources for each lane."""
    copy = np.repeat(np.arange(copies, dtype=np.uint32), len(source.keys[0]))
    words = jnp.tile(source.keys[0], copies), jnp.tile(source.keys[1], copies)
    return Source(threefry(words, np.uint32(2**32 - 1), copy), source.one)


def draw_factors(
    keys: Any, starts: list[Start], active: jax.Array, integrated: bool, normals: int
) -> list[jax.Array]:
    """Each factor's rows in turn, then the normals."""
    count, lanes = len(starts), len(active)

    def run() -> list[jax.Array]:
        own = Source((keys[0], keys[1]), one)
        start = Start(*map(jnp.concatenate, zip(*starts, strict=True)))
        rows = transition(_side_by_side(own, count), start, jnp.tile(active, count), integrated)
        ends = [row[k * lanes :][:lanes] for k in range(count) for row in rows]
        return [*ends, *(own(Use.NORMALS, 0, Needs(normals, 0, 0)) if normals else ())]

    # Made from a lane, so that inside shard_map it varies as the lanes do.
    one = lax.optimization_barrier(lax.full_like(active[0], 1, jnp.float64))
    return as_one_function(run)
