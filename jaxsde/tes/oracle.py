"""Refine each path of a batch until a question about it is answered (the paper's Algorithm 1)."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxsde.tes.additive import Additive
from jaxsde.tes.blocks import BLOCK_LEVEL
from jaxsde.tes.boxes import Estimate, Scheme
from jaxsde.tes.certificate import refine, start
from jaxsde.tes.equation import Equation
from jaxsde.tes.general import General
from jaxsde.tes.streams import branch
from jaxsde.tes.tree import MOST_NOTED, Paths


def scheme_for(
    equation: Equation, x0: np.ndarray, t0: Any, t1: Any, pieces: int = 1
) -> Additive | General:
    """The cheapest scheme that fits the model. Call it, and all below, with x64 turned on."""
    if equation.system.is_additive:
        return Additive(equation.over(t0, t1 - t0), x0)
    return General(equation.over(t0, (t1 - t0) / pieces), x0, pieces)


def deepening(scheme: Scheme, address: np.ndarray) -> Iterator[tuple[int, Paths]]:
    """The trees of one path, ever finer, and each time the level of the whole path."""
    paths = start(scheme.rules, branch(address, np.arange(scheme.pieces)), scheme.directions)
    while True:
        yield paths.level + scheme.pieces.bit_length() - 1, paths
        paths = refine(scheme.rules, paths, scheme.directions)


def locate(
    addresses: np.ndarray,
    scheme: Scheme,
    decide: Callable[[np.ndarray, Estimate], np.ndarray],
    max_level: int,
    devices: tuple[Any, ...] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Show one independent path per address to `decide`, level by level, until it is decided.

    `decide` gets the open paths' places in `addresses` and their estimate, with finite ends.
    Returns which paths were decided, and the last level of each; a path has 2^level cells in all.
    A row's results depend on its address alone, and a larger budget reproduces every decided row.
    """
    rules, pieces, directions = scheme.rules, scheme.pieces, scheme.directions
    decided, levels = np.zeros(len(addresses), bool), np.zeros(len(addresses), int)
    stack = [(start(rules, branch(addresses, np.arange(pieces)), directions, devices), False)]
    most = MOST_NOTED // 4 * max(1, len(devices))
    while stack:
        paths, seen = stack.pop()
        half = len(paths) // pieces // 2 * pieces
        # Deep paths go on a few at a time, the earlier first, so that their notes fit in memory.
        crowded = paths.level + 1 >= BLOCK_LEVEL and len(paths) * rules.noises << paths.level > most
        if seen and half and crowded:
            later = np.arange(len(paths)) >= half  # a slice would keep the others' notes alive
            stack += [(paths.take(later), True), (paths.take(~later), True)]
            continue
        paths = refine(rules, paths, directions) if seen else paths
        rows, level = paths.labels[::pieces] // pieces, paths.level + pieces.bit_length() - 1
        estimate = scheme.estimate(paths)
        estimate.end[~np.isfinite(estimate.end)] = 0.0
        decided[rows], levels[rows] = decide(rows, estimate), level
        if not decided[rows].all() and level < max_level:
            stack.append((paths.take(np.repeat(~decided[rows], pieces)), True))
    return decided, levels


def why_no_bound(scheme: Additive | General, estimate: Estimate) -> str:
    """The reason that the first row's error is infinite, and what to do."""
    if not np.isfinite(estimate.size[0]):
        return (
            "The computed path overflowed or became NaN: the solution explodes or leaves the "
            "model's domain, or the model is too stiff for this level. Shorten the horizon."
        )
    constants = estimate.constants[0]
    for name, constant in zip(scheme.constants, constants, strict=False):
        if not np.isfinite(constant):
            lowest, highest = (np.array2string(x, precision=3) for x in estimate.box[0])
            return (
                f"Interval arithmetic found no bound on {name} near the path, which ranges from "
                f"{lowest} to {highest}. {scheme.needs}"
            )
    if not estimate.certified[0]:
        return "The Brownian path's last record breaker is at a finer level. Raise max_level."
    return scheme.outgrown(constants)
