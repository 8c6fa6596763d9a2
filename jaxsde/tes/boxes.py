"""What every scheme shares: the search for a box, round its path, that holds the true one."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.tes.batches import by_groups
from jaxsde.tes.blocks import ROWS, TILES, Block, Tally, length, squares
from jaxsde.tes.compiling import kernel
from jaxsde.tes.enclosures import Enclosures
from jaxsde.tes.events import Rules
from jaxsde.tes.kernels import march
from jaxsde.tes.tails import Tail, tail_of
from jaxsde.tes.tree import Paths

_TRIES = 7
_CHUNK = 16

Seen = dict[str, jax.Array]


def add_polygon(seen: Tally, x: jax.Array, nodes: jax.Array) -> Tally:
    """Keep what every bound needs from a block's Brownian increments and the states round them."""
    energy = squares(x)
    seen.add("energy", energy)
    seen.add("distance", jnp.sqrt(energy))
    seen.peak("largest", energy)
    seen.peak("lowest", -nodes)
    seen.peak("highest", nodes)
    seen.last("end", nodes)
    return seen


def tail_from(tail: Tail, seen: Seen) -> Tail:
    """The tail of each row that `add_polygon` has seen."""
    mean_step = seen["distance"] * tail.width[0, 0]
    return tail.continued(jnp.sqrt(seen["largest"]), seen["energy"], mean_step)


def by_chunks(function: Callable[..., Any], seen: Seen, *given: Any) -> Any:
    """`function(seen, *given)` on arrays with rows last, in chunks, for the rows in use."""

    def chunk(index: Any) -> Any:
        cut = functools.partial(
            lax.dynamic_slice_in_dim, start_index=index * _CHUNK, slice_size=_CHUNK, axis=-1
        )
        return function(*jax.tree.map(cut, (seen, *given)))

    def fill(index: jax.Array, results: Any) -> Any:
        write = functools.partial(
            lax.dynamic_update_slice_in_dim, start_index=index * _CHUNK, axis=-1
        )
        return jax.tree.map(write, results, chunk(index))

    chunk, rows = jax.jit(chunk), len(seen["size"])  # so that it is traced once
    used, shapes = (seen["largest"] >= 0).sum(), chunk.eval_shape(jnp.zeros((), int))
    empty = jax.tree.map(lambda x: jnp.full((*x.shape[:-1], rows), np.inf, float), shapes)
    return lax.fori_loop(0 * used, -(-used // _CHUNK), fill, empty)


class Search(NamedTuple):
    """The state of `Scheme.settle`. A path may be several rows, each with its own box."""

    margins: jax.Array  # (rows,)
    waiting: jax.Array  # (paths,)
    errors: jax.Array  # (2, paths)
    growth: jax.Array


class Estimate(NamedTuple):
    """One level's view of a batch, on the host. An error is infinite where there is no bound."""

    end: np.ndarray  # (paths, d)
    end_error: np.ndarray  # (paths,), at least the Euclidean distance from `end` to X(t1)
    error: np.ndarray  # (paths,), the same for the step path at every time
    size: np.ndarray  # (paths,), at least the norm of every value of the step path
    certified: np.ndarray  # (paths,), whether the last record breaker is past
    box: np.ndarray  # (paths, 2, d), the corners of the step path's range
    constants: np.ndarray  # (paths, ...), over the first box that was tried


@kernel(2, 3)
def _opening(seen: Seen, gap: jax.Array, rows: int, pieces: int, guess: Any) -> tuple[Seen, Search]:
    """Adds each row's size, which is not finite if its polygon is not, or if it is not in use."""
    seen = jax.tree.map(lambda total: total[..., :rows], seen)
    size = length(jnp.maximum(seen["lowest"], seen["highest"]))
    seen |= {"size": size + 0 * length(seen["end"]), "lowest": -seen["lowest"]}  # max may drop NaN
    usable = jnp.isfinite(seen["size"]).reshape(-1, pieces).all(-1)
    margins, errors = jnp.full(rows, guess * gap[0, 0]), jnp.full((2, len(usable)), np.inf, float)
    return seen, Search(margins, usable, errors, jnp.full((), 1.25, float))


@kernel()
def widen(search: Search, needed: jax.Array, found: jax.Array) -> Search:
    """Accept the errors `found` for paths whose boxes have the `needed` margins; widen the rest."""
    margins, waiting, errors, growth = search
    inside = (needed * (1 + 1e-6) <= margins).reshape(len(waiting), -1).all(-1)
    hopeful = jnp.isfinite(needed).reshape(len(waiting), -1).all(-1)
    errors = jnp.where((waiting & inside)[None], found, errors)
    margins = jnp.maximum(margins, needed * growth)
    return Search(margins, waiting & ~inside & hopeful, errors, growth + 0.25)


class Scheme(abc.ABC):
    """A way to compute along certified paths, with a bound. A path is `pieces` consecutive rows."""

    pieces, tiles = 1, TILES
    directions: Any = None  # the `Directions` of the flux event, if the rules have one
    rules: Rules
    step: Any  # for `march`, like `start`
    start: jax.Array
    enclosures: Enclosures
    guess: jax.Array  # the first margin of a box, over the Brownian path's gap

    @abc.abstractmethod
    def sums(self, group: Paths) -> Seen:
        """What `add_polygon` keeps, and all else that `bound` needs from the paths."""

    @abc.abstractmethod
    def bound(self, tail: Tail, seen: Seen, ends: Any, norms: Any) -> Any:
        """The margins that the rows need, the paths' two errors, and the rows' constants."""

    def sweep(self, group: Paths) -> Iterator[tuple[Block, jax.Array, jax.Array]]:
        """Each block, its increments, and the states round them."""
        carry = self.start
        for block, x in group.blocks(self.tiles):
            carry, nodes = march(self.step, carry, block, x)
            yield block, x, nodes

    def estimate(self, paths: Paths) -> Estimate:
        # Fewer rows at a time for a large state, whose bounds cost much even on rows not in use.
        rows = max(ROWS if self.enclosures.free <= 6 else ROWS // 16, self.pieces)
        return by_groups(functools.partial(self.settle, rows), paths, rows, self.pieces)

    def settle(self, rows: int, group: Paths) -> Estimate:
        """Widen each row's box until the bound computed on it shows that the path stays inside."""
        size, pieces = self.enclosures.free, self.pieces
        tail, tried = tail_of(self.rules, group.level), []
        seen, search = _opening(self.sums(group), tail.gap, rows, pieces, self.guess)
        for _ in range(_TRIES):
            enclosed = self.enclosures(seen["lowest"], seen["highest"], search.margins)
            needed, found, constants = self.bound(tail, seen, *enclosed)
            search = widen(search, needed, found)
            tried.append(constants)
            if not jax.device_get(search.waiting).any():
                break
        wanted = [seen[name] for name in ("lowest", "highest", "end", "size")]
        errors, *per_row = jax.device_get((search.errors, *wanted, tried[0]))
        lowest, highest, end, sizes, constants = (
            x.T[: len(group)].reshape(-1, pieces, *x.shape[:-1]) for x in per_row
        )
        certified: Any = (group.certified <= group.level).reshape(-1, pieces).all(-1)
        end_error, error = np.where(certified, errors[:, : len(certified)], np.inf)
        box = np.stack([lowest.min(1), highest.max(1)], 1)[..., :size]
        return Estimate(
            end[:, -1, :size], end_error, error, sizes.max(1), certified, box, constants.max(1)
        )
