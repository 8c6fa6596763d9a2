"""Prove from the traced graph which coordinates share no variable and no noise.

Link two coordinates if a coefficient of one reads the other, or if one column of the diffusion
has an entry in both rows that is not identically zero. A connected set then solves an equation
of its own, driven by Brownian motions of its own. Where that equation has one solution, the sets
are independent. Stratonovich's correction keeps within a set, so either calculus will do.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsde.intervals.guard import Guard, Part
from jaxsde.symbolic import Trace
from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.graph import Node, ancestors, mask_of
from jaxsde.symbolic.matrices import components
from jaxsde.symbolic.tracing import Tracer


class Block(NamedTuple):
    coordinates: np.ndarray  # rising
    position: np.ndarray  # their variables
    drift: np.ndarray
    noise: np.ndarray  # a diagonal, or a matrix with the block's own columns


class WholeModel:
    """The coefficients as the user wrote them, in space linear in their size."""

    def __init__(self, drift: Trace, noise: Trace) -> None:
        self.tracer = Tracer.of(drift, noise, wide=True)
        graph, size = self.tracer.graph, drift.shapes.shape[0]
        self.time, self.space = graph.variable(), graph.variable().mask
        # The coordinates share a bit: one each would make every mask as long as the state.
        variables = [Node(graph, "variable", (), self.space, False) for _ in range(size)]
        self.position = as_array(variables)
        self.drift, self.noise = (self.tracer(x, self.time, self.position) for x in (drift, noise))
        parts = [Part("drift", drift, self.drift), Part("diffusion", noise, self.noise)]
        self.guard = Guard(self.tracer, (self.time, self.position), parts)

    def blocks(self) -> list[Block]:
        """In the order of their first coordinates."""
        size, is_diagonal = len(self.position), self.noise.ndim == 1
        if is_diagonal:
            rows = columns = np.arange(size)
            entries = self.noise
        else:
            rows, columns = np.nonzero(self.noise != 0)
            entries = self.noise[rows, columns]
        labels = self._labels(
            [*range(size), *rows.tolist()], [*self.drift, *entries], rows, columns
        )
        blocks = []
        used = _by_label(labels[rows], labels.max() + 1)
        for coordinates, places in zip(_by_label(labels, len(used)), used, strict=True):
            noise = np.full(len(coordinates), 0.0, object)
            if is_diagonal:
                noise = self.noise[coordinates]
            elif len(places):
                noise = self.noise[np.ix_(coordinates, np.unique(columns[places]))]
            position, drift = self.position[coordinates], self.drift[coordinates]
            blocks.append(Block(coordinates, position, drift, noise))
        return sorted(blocks, key=lambda block: block.coordinates[0])

    def _labels(
        self, owners: Sequence[int], values: Sequence[Any], rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Each coordinate's component, in a graph of the noises and of what reads the state."""
        nodes = [node for node in ancestors(values) if node.mask & self.space]
        place = {x: i for i, x in enumerate(dict.fromkeys([*self.position, *nodes]))}
        links = [
            (place[node], place[x])
            for node in nodes
            for x in node.inputs
            if mask_of(x) & self.space
        ]
        links += [
            (i, place[x]) for i, x in zip(owners, values, strict=True) if mask_of(x) & self.space
        ]
        links += zip(rows.tolist(), (len(place) + columns).tolist(), strict=True)
        return components(len(place) + self.noise.shape[-1], links)[: len(self.position)]


def _by_label(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """For each label, the rising places that hold it."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])
