"""Refine each path of a batch until a question about it is answered (the paper's Algorithm 1)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde.tes.additive import Additive
from jaxsde.tes.blocks import BLOCK_LEVEL
from jaxsde.tes.boxes import Estimate
from jaxsde.tes.certificate import refine, start
from jaxsde.tes.checks import Directions
from jaxsde.tes.equation import Equation
from jaxsde.tes.events import Rules
from jaxsde.tes.general import General
from jaxsde.tes.streams import branch
from jaxsde.tes.tree import MOST_NOTED, Paths

Scheme = Additive | General


def scheme_for(equation: Equation, x0: np.ndarray, t0: Any, t1: Any, pieces: int = 1) -> Scheme:
    """The cheapest scheme that fits the model. Call it, and all below, with x64 turned on."""
    if equation.system.is_additive:
        return Additive(equation.over(t0, t1 - t0), x0)
    return General(equation.over(t0, (t1 - t0) / pieces), x0, pieces)


def search(
    rules: Rules,
    addresses: np.ndarray,
    observe: Callable[[np.ndarray, Paths], np.ndarray],
    max_level: int,
    pieces: int = 1,
    directions: Directions | None = None,
    devices: tuple[Any, ...] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Show the open paths to `observe`, level by level, until it says that they are decided.

    It gets their places in `addresses`, and their trees, `pieces` consecutive ones for each.
    Returns which paths were decided, and the last level of each; a path has 2^level cells in all.
    """
    decided, levels = np.zeros(len(addresses), bool), np.zeros(len(addresses), int)
    stack = [(start(rules, branch(addresses, np.arange(pieces)), directions, devices), False)]
    most = MOST_NOTED // 4 * max(1, len(devices))
    while stack:
        paths, seen = stack.pop()
        half = len(paths) // pieces // 2 * pieces
        # Deep paths go on a few at a time, the earlier first, so that their notes fit in memory.
        if (
            seen
            and half
            and paths.level + 1 >= BLOCK_LEVEL
            and len(paths) * rules.noises << paths.level > most
        ):
            stack += [(paths.take(slice(half, None)), True), (paths.take(slice(half)), True)]
            continue
        paths = refine(rules, paths, directions) if seen else paths
        rows, level = paths.labels[::pieces] // pieces, paths.level + pieces.bit_length() - 1
        decided[rows], levels[rows] = observe(rows, paths), level
        if not decided[rows].all() and level < max_level:
            stack.append((paths.take(np.repeat(~decided[rows], pieces)), True))
    return decided, levels


def locate(
    addresses: np.ndarray,
    scheme: Scheme,
    decide: Callable[[np.ndarray, Estimate], np.ndarray],
    max_level: int,
    devices: tuple[Any, ...] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """`search` on one independent solution per address, for a question about its `Estimate`.

    `decide` sees only finite ends. A row's results depend on its address alone, and a larger budget
    reproduces every decided row.
    """

    def observe(rows: np.ndarray, paths: Paths) -> np.ndarray:
        estimate = scheme.estimate(paths)
        return decide(
            rows, estimate._replace(end=np.where(np.isfinite(estimate.end), estimate.end, 0.0))
        )

    return search(scheme.rules, addresses, observe, max_level, scheme.pieces, None, devices)


def why_no_bound(scheme: Any, estimate: Estimate, row: int) -> str:
    """The reason that one row's error is infinite, and what to do."""
    if not np.isfinite(estimate.size[row]):
        return (
            "The computed path overflowed or became NaN: the solution explodes or leaves the "
            "model's domain, or the model is too stiff for this level. Shorten the horizon."
        )
    constants = estimate.constants[row]
    for name, constant in zip(scheme.constants, constants, strict=False):
        if not np.isfinite(constant):
            lowest, highest = (np.array2string(x, precision=3) for x in estimate.box[row])
            return (
                f"Interval arithmetic found no bound on {name} near the path, which ranges from "
                f"{lowest} to {highest}. {scheme.needs}"
            )
    if not estimate.certified[row]:
        return "The Brownian path's last record breaker is at a finer level. Raise max_level."
    return scheme.outgrown(constants)
