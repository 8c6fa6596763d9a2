"""One leap of independent square-root factors, in units of xi^2 T / 4 for v and of T for time."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.fusion import as_one_function
from jaxsde.runtime.variates import Needs, threefry
from jaxsde.walk.steps.root.integral import integral, mean_slopes
from jaxsde.walk.steps.root.laws import Source, Use, gamma, poisson


class Start(NamedTuple):
    level: Any  # v
    feller: Any  # 2 b / xi^2
    decay: Any  # kappa T
    spread: Any  # the end is this times a gamma variate
    arrivals: Any  # the mean of the Poisson count in that gamma's shape


class End(NamedTuple):
    level: Any
    average: Any  # of v over the leap
    shock: Any  # the integral of xi sqrt(v) dW


def transition(source: Source, start: Start, active: jax.Array, integrated: bool) -> list[Any]:
    """The rows of an `End`, or its level alone. Numbers that no loop could finish on give NaN."""
    usable = active & (abs(start.decay) < 1e150) & (start.spread > 0.0)
    for size in (start.level, start.feller, start.spread, start.arrivals):
        usable &= (size >= 0.0) & (size < 1e290)
    start = Start(*(source.pin(jnp.where(usable, row, 0.0)) for row in start))
    count = poisson(source, start.arrivals)
    end = gamma(source, start.feller + count.value, usable)
    level = start.spread * end.value
    if not integrated:
        return [jnp.where(usable, level, np.nan)]

    g = (start.decay / (2 * math.pi)) ** 2
    area = integral(source, start.feller + 2.0 * count.value, start.level + level, g)
    average = 2 / math.pi**2 * area.value
    shock = level - start.level - 2.0 * start.feller + start.decay * average
    # That difference cancels where the noise is small. Its mean is 0, so add up deviations.
    rise = start.spread * (end.deviation + count.deviation)
    per_h, per_w = mean_slopes(g)
    gain = 2 / math.pi**2 * (area.deviation + 2.0 * count.deviation * per_h + rise * per_w)
    shock = jnp.where(area.is_by_rule, rise + start.decay * gain, shock)
    return [jnp.where(usable, row, np.nan) for row in End(level, average, shock)]


def draw_factors(
    keys: Any, starts: list[Start], active: jax.Array, integrated: bool, normals: int
) -> list[jax.Array]:
    """Each factor's rows in turn, then the normals. Factors lie side by side, to compile once."""
    count, lanes = len(starts), len(active)

    def run() -> list[jax.Array]:
        own = Source((keys[0], keys[1]), one)
        factor = np.repeat(np.arange(count, dtype=np.uint32), lanes)
        words = (jnp.tile(keys[0], count), jnp.tile(keys[1], count))
        source = Source(threefry(words, np.uint32(2**32 - 1), factor), one) if count > 1 else own
        start = Start(*map(jnp.concatenate, zip(*starts, strict=True)))
        rows = transition(source, start, jnp.tile(active, count), integrated)
        ends = [row[k * lanes : (k + 1) * lanes] for k in range(count) for row in rows]
        return [*ends, *(own(Use.NORMALS, 0, Needs(normals, 0, 0)) if normals else ())]

    # Made from a lane, so that inside shard_map it varies as the lanes do.
    one = lax.optimization_barrier(lax.full_like(active[0], 1, jnp.float64))
    return as_one_function(run)
