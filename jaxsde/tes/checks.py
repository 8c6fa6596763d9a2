"""Count the bad events of the normals that split a level, and make normals that have one."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.tes import events
from jaxsde.tes.batches import by_groups
from jaxsde.tes.blocks import (
    DEEPEST_LEVEL,
    ROWS,
    SPANS,
    TILE,
    TILES,
    Block,
    Tally,
    Totals,
    squares,
    tally,
    where,
)
from jaxsde.tes.compiling import kernel
from jaxsde.tes.events import Family, Rules
from jaxsde.tes.tree import Paths

# Yields each block of a group, its increments, and the flux event's direction w.
Directions = Callable[[Paths], Iterator[tuple[Block, jax.Array, jax.Array]]]


def _blocks(rules: Rules, paths: Paths, directions: Any) -> Iterator[tuple[Any, ...]]:
    """(block, x, w, Z), with None for an x or a w that no family reads."""
    if Family.FLUX in rules.families:
        stream = directions(paths)
    elif {Family.PREFIX, Family.SCALE} & {*rules.families}:
        stream = ((block, x, None) for block, x in paths.blocks())
    else:
        stream = ((block, None, None) for block in paths.places())
    return ((*parts, paths.normals(index, parts[0])) for index, parts in enumerate(stream))


@functools.cache
def _limits(rules: Rules, level: int) -> jax.Array:
    """The squared radii, in the order of the families."""
    radii = np.full(len(Family) + DEEPEST_LEVEL, np.inf)  # scales come last, finest first
    for place, family in enumerate(Family):
        if family in rules.families:
            scales = range(level, -1, -1) if family is Family.SCALE else [0]
            radii[place:][: len(scales)] = [events.radius(rules, family, level, j) for j in scales]
    return jax.device_put(radii**2)


def count_bad(rules: Rules, paths: Paths, directions: Directions | None = None) -> np.ndarray:
    """Per row, how many bad events the candidate for the normals of `paths.level` has."""
    limits = _limits(rules, paths.level)

    def count(group: Paths) -> np.ndarray:
        blocks = ((rules.families, limits, *parts) for parts in _blocks(rules, group, directions))
        return jax.device_get(tally(_check, blocks)["bad"])[: len(group)].astype(int)

    return by_groups(count, paths)


@kernel(1)
def _check(
    totals: Totals, families: Any, limits: Any, block: Block, x: Any, w: Any, z: Any
) -> Totals:
    """Add a block. Events on the whole level are judged anew each time, on the sums so far."""
    (cell, level, flux, prefix), z, seen = limits[:4], z[:, :TILE], Tally(totals, block)
    lengths = squares(z)
    seen.add("energy", lengths)
    local = (lengths > cell).astype(float)
    if Family.FLUX in families:
        seen.add("flux", sum(w * z))
        seen.add("direction", squares(w))
    if Family.PREFIX in families or Family.SCALE in families:
        pairs = zip(*np.triu_indices(len(x), 1), strict=True)
        terms = [(z[i] * x[j] - z[j] * x[i], x[i] ** 2 + x[j] ** 2) for i, j in pairs]
        both = jnp.array(terms).swapaxes(0, 1) / block.one
        running = seen.running("areas", both)[..., 1:, :]
        local += sum((running[0] ** 2 > prefix * running[1]).astype(float))
        seen.add("scales", _scale_terms(seen, both, running[..., -1, :]))
    seen.add("local", local)
    sums = seen.totals.sums
    bad = sums["local"] + (sums["energy"] > level).astype(float)
    if "flux" in sums:  # a direction that is not finite compares false, so it has no event
        bad += (jnp.abs(sums["flux"]) > jnp.sqrt(flux * sums["direction"])).astype(float)
    if "scales" in sums:
        bad += (sums["scales"] > limits[None, 4:, None]).astype(float).sum((0, 1))
    return Totals(sums | {"bad": bad}, {})


def _scale_terms(seen: Tally, both: jax.Array, after: jax.Array) -> jax.Array:
    """By length, shortest first: area^2 / variance over the dyadic intervals that end in a tile."""
    terms, block = [], seen.block
    while both.shape[-2] > 1:
        terms.append((both[0] ** 2 / both[1]).sum(-2, keepdims=True))
        both = (both[..., 0::2, :] + both[..., 1::2, :]) / block.one
    area, variance = after[..., None, :] - seen.at_starts(after - both[..., 0, :])
    ending = (block.place[None] + 1) % SPANS == 0
    return jnp.concatenate([*terms, where(ending, area**2 / variance, 0.0)], 1)[:, :, None]


def force(
    rules: Rules, paths: Paths, coins: np.ndarray, directions: Directions | None, first: int
) -> tuple[Paths, np.ndarray]:
    """Condition a group's next normals on a family and one of its events, chosen by four `coins`.

    They are stored from tile `first` of the breakers. Also returns which rows have such an event,
    since a flux event may have no direction.
    """
    level, chosen = paths.level, np.zeros((6, ROWS))
    pairs: list[Any] = list(zip(*np.triu_indices(rules.noises, 1), strict=True)) or [(0, 0)]
    for row, (kind, pair, place, tail) in enumerate(coins):
        family = rules.families[int(kind * len(rules.families))]
        scale = int(place * (level + 1)) if family is Family.SCALE else 0
        dimension, probability = rules.event(family, level, scale)
        length = events.chi_radius(dimension, probability * tail)
        cell = int(place * 2**level) if family in (Family.CELL, Family.PREFIX) else 2**level
        i, j = pairs[int(pair * len(pairs))]
        chosen[:, row] = list(Family).index(family), i, j, cell, level - scale, length
    blocks = list(_blocks(rules, paths, directions))
    blocks += blocks[-1:] * (_room(len(blocks)) - len(blocks))
    # Joined here, since a kernel with an argument for each block is slow to compile.
    x, w, z = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *(b[1:] for b in blocks))
    normals, valid = _forced(x, w, z, *jax.device_put((chosen, level, len(paths))))
    size = _room(-(-(first + normals.shape[-1]) // (2 * TILES))) * 2 * TILES
    before = normals if paths.breakers is None else paths.breakers
    offsets = paths.offsets.copy()
    offsets[:, level] = first + np.arange(len(paths)) * (2**level // TILE)
    breakers = _stored(before, normals, jax.device_put(first), max(size, before.shape[-1]))
    forced = dataclasses.replace(paths, offsets=offsets, breakers=breakers)
    return forced, jax.device_get(valid)[: len(paths)]


def _room(count: int) -> int:
    """The next power of 8, so that few shapes are ever compiled."""
    return 8 ** -(-(count - 1).bit_length() // 3)


@kernel()
def _forced(x: Any, w: Any, z: Any, chosen: Any, level: Any, rows: Any) -> Any:
    """Stretch the normals' projection on the span of a direction's restrictions to intervals."""
    z = z[:, :TILE]
    x, w = (z if part is None else part for part in (x, w))
    index = TILE * jnp.arange(z.shape[-1])[None] + jnp.arange(TILE)[:, None]
    row, cell = jnp.where(index >> level < rows, index >> level, ROWS), index % (1 << level)
    kind, i, j, last, span = jnp.take(chosen[:5].astype(int), row[:1], axis=1, mode="clip")
    noise = jnp.arange(len(z))[:, None, None]
    first, second = noise == i[None], noise == j[None]
    turned = jnp.where(
        first, sum(where(second, x, 0.0)), jnp.where(second, -sum(where(first, x, 0.0)), 0.0)
    )
    by_family = where(cell == last, z, 0.0), z, w, *[where(cell <= last, turned, 0.0)] * 2
    direction = lax.select_n(jnp.broadcast_to(kind, z.shape).astype(jnp.int32), *by_family)
    interval = (index >> level << level) + (cell >> span)

    def summed(terms: Any, parts: jax.Array, count: int) -> jax.Array:
        return jnp.zeros(count).at[parts].add(terms, mode="drop")

    along, size = (summed(sum(direction * v), interval, index.size) for v in (z, direction))
    projection = direction * (along / size)[interval][None]
    stretch = chosen[5] / jnp.sqrt(summed(squares(projection), row, ROWS))
    return z + (stretch[row][None] - 1) * projection, jnp.isfinite(stretch)


@kernel(3)
def _stored(breakers: jax.Array, normals: jax.Array, first: jax.Array, size: int) -> jax.Array:
    breakers = jnp.pad(breakers, ((0, 0), (0, 0), (0, size - breakers.shape[-1])))
    return lax.dynamic_update_slice_in_dim(breakers, normals, first, 2)
