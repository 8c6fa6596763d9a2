"""Sample the last level with a bad event exactly, and refine paths given that there is no other.

The levels with bad events are the record breakers. docs/proofs/tes.md proves that the paths made
here are Brownian motions. Every step runs on all the rows that need it at once.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxsde.tes.blocks import DEEPEST_LEVEL, TILE, TILES
from jaxsde.tes.checks import Directions, count_bad, force
from jaxsde.tes.events import DECAY, FIRST_LEVEL, Rules
from jaxsde.tes.splits import ROOT
from jaxsde.tes.streams import extend, uniforms
from jaxsde.tes.tree import Paths, plant

# A trial holds its last level in memory. About one path in 10^9 asks for a deeper one; that path is
# never certified, so whatever is asked of it ends unfinished.
DEEPEST_TRIAL = 26
_NEVER = DEEPEST_LEVEL + 1
_COINS = ROOT + 1  # stands in an address for the level of a trial's coins
# A level's candidates are numbered 0, 32, 64, ... A trial from level n adds n to the number of the
# candidate that it follows. A path never starts two trials from one level and candidate.
_NEXT_CANDIDATE = 32


def start(
    rules: Rules,
    addresses: np.ndarray,
    directions: Directions | None = None,
    devices: tuple[Any, ...] = (),
) -> Paths:
    """Plant one path per address, and find all of its record breakers."""
    paths = plant(addresses, rules.noises, devices)
    paths.certified[:] = FIRST_LEVEL
    for level in range(FIRST_LEVEL, DEEPEST_LEVEL + 1):
        if (rows := np.flatnonzero(paths.certified == level)).size:
            first = _first_free(paths)
            tried, found = _trials(rules, paths.take(rows, level), level, directions, first)
            paths.candidates[rows[found]] = tried.candidates[found]
            paths.offsets[rows], paths.certified[rows] = tried.offsets, tried.certified
            paths = dataclasses.replace(paths, breakers=tried.breakers)
    return paths


def refine(rules: Rules, paths: Paths, directions: Directions | None = None) -> Paths:
    """The same paths one level finer, by rejection given that no bad event is left."""
    level, children = paths.level, paths.take(np.arange(len(paths)), paths.level + 1)
    paths.forget_coarser()
    (pending,) = np.nonzero(paths.certified <= level)
    while pending.size:
        rejected = count_bad(rules, children.take(pending, level), directions) > 0
        rows = pending[~rejected]
        names = children.candidates[rows, level] + level + 1
        tried, found = _trials(rules, children.take(rows), names, directions, _first_free(paths))
        children.certified[rows[tried.certified == _NEVER]] = _NEVER
        rejected[~rejected] = found
        pending = pending[rejected]
        children.candidates[pending, level] += _NEXT_CANDIDATE
    return children


def _first_free(paths: Paths) -> int:
    """The first tile of the breakers after those that the paths use."""
    ends = paths.offsets + 2 ** np.arange(ROOT + 1) // TILE
    return int(ends.max(initial=0, where=paths.offsets >= 0))


def _trials(
    rules: Rules, paths: Paths, names: Any, directions: Directions | None, first: int
) -> tuple[Paths, np.ndarray]:
    """Which paths have a further bad level, and those paths continued up to and including it.

    `paths` is used up. `names` numbers the trials' candidates, and `first` is for `force`.
    """
    coins, levels = uniforms(extend(paths.addresses, _COINS, names)), np.arange(ROOT + 1)
    live, found = coins[:, 0] < rules.mass_from(paths.level), np.zeros(len(paths), bool)
    target = paths.level + np.floor(np.log(coins[:, 1]) / np.log(DECAY)).astype(int)
    paths.certified[live & (target > DEEPEST_TRIAL)] = _NEVER
    live &= target <= DEEPEST_TRIAL
    fresh = (paths.level <= levels) & (levels <= np.minimum(target, DEEPEST_TRIAL)[:, None])
    np.copyto(paths.candidates, np.reshape(names, (-1, 1)), where=fresh)
    for level in range(paths.level, target.max(initial=0, where=live) + 1):
        arrived = np.flatnonzero(live & (target == level))
        together = max(1, TILE * TILES >> level)  # one block, so that one shape serves
        for rows in (arrived[i : i + together] for i in range(0, arrived.size, together)):
            forced, valid = force(
                rules, paths.take(rows, level), coins[rows, 2:6], directions, first
            )
            # Each of the level's bad events could have proposed these normals.
            proposers = count_bad(rules, forced, directions)
            found[rows] = kept = valid & (coins[rows, 6] * proposers < 1)
            paths.offsets[rows[kept]], paths.certified[rows[kept]] = forced.offsets[kept], level + 1
            paths = dataclasses.replace(paths, breakers=forced.breakers)
            first += rows.size * 2**level // TILE
        live[arrived] = False
        if live.any():
            live[live] = count_bad(rules, paths.take(live, level), directions) == 0
    return paths, found
