"""Copies of X(t1): enclosures from Tolerance-Enforced Simulation, or another method's draws."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxsde.method import Method, Request
from jaxsde.multilevel.questions import Question
from jaxsde.status import Status
from jaxsde.tes.boxes import Estimate, Scheme
from jaxsde.tes.equation import Equation
from jaxsde.tes.oracle import locate, scheme_for
from jaxsde.tes.streams import extend, key_at

# Another method is called for a block of copies at a time. Most draws need only their early
# copies, so neighbouring draws take those from one block.
_BLOCK, _EARLY = 2**13, 2**8
_NEIGHBOURS = _BLOCK // _EARLY


@dataclasses.dataclass(frozen=True)
class Passage:
    """The model from one start over one interval, seen in coordinates X = x0 + matrix @ y."""

    equation: Equation
    x0: np.ndarray
    t0: float
    t1: float
    matrix: np.ndarray
    devices: tuple[Any, ...] = ()

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.matrix)

    @functools.cached_property
    def scheme(self) -> Scheme:
        return scheme_for(self.equation, self.x0, self.t0, self.t1)

    def to_state(self, points: np.ndarray) -> np.ndarray:
        return self.x0 + points @ self.matrix.T

    def to_boxes(self, states: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Centres and half-sides, in y, of boxes that hold these Euclidean balls."""
        known = np.isfinite(states).all(axis=1) & np.isfinite(radii)
        centres = np.where(known[:, None], states - self.x0, 0.0) @ self.inverse.T
        stretch = np.linalg.norm(self.inverse, axis=1)
        return centres, np.outer(np.where(known, radii, np.inf), stretch)


@dataclasses.dataclass(frozen=True)
class TesOracle:
    """Refines one Brownian path per copy until the question closes: the paper's Algorithm 1."""

    address: np.ndarray
    passage: Passage
    max_level: int

    def __call__(self, draws: np.ndarray, copies: np.ndarray, question: Question) -> np.ndarray:
        closed, _ = self.refine(draws, copies, question)
        return np.where(closed, Status.OK, Status.MAX_LEVEL)

    def refine(
        self, draws: np.ndarray, copies: np.ndarray, question: Question
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each copy's question closed, and the level that it reached."""
        passage = self.passage

        def decide(rows: np.ndarray, estimate: Estimate) -> np.ndarray:
            return question(rows, *passage.to_boxes(estimate.end, estimate.end_error))

        addresses = extend(self.address, draws, copies)
        return locate(addresses, passage.scheme, decide, self.max_level, passage.devices)


class MethodOracle:
    """Takes each copy from another exact method, so every enclosure is a point."""

    def __init__(self, address: np.ndarray, passage: Passage, method: Method) -> None:
        self.address, self.passage, self.method = address, passage, method
        self._block = functools.lru_cache(maxsize=128)(self._draw_block)

    def __call__(self, draws: np.ndarray, copies: np.ndarray, question: Question) -> np.ndarray:
        states = np.empty((len(draws), len(self.passage.x0)))
        status = np.empty(len(draws), np.int32)
        # Block 0 of a group's first draw holds the early copies of the whole group.
        early, seats = copies < _EARLY, draws % _NEIGHBOURS
        owners = np.where(early, draws - seats, draws)
        places = np.where(early, seats * _EARLY + copies, _BLOCK + copies - _EARLY)
        blocks, offsets = np.divmod(places, _BLOCK)
        cuts = np.flatnonzero((np.diff(owners) != 0) | (np.diff(blocks) != 0)) + 1
        for rows in np.split(np.arange(len(draws)), cuts):
            values, codes = self._block(int(owners[rows[0]]), int(blocks[rows[0]]))
            states[rows], status[rows] = values[offsets[rows]], codes[offsets[rows]]
        rows = np.flatnonzero(status == Status.OK)
        question(rows, *self.passage.to_boxes(states[rows], np.zeros(rows.size)))
        return status

    def _draw_block(self, owner: int, block: int) -> tuple[np.ndarray, np.ndarray]:
        passage = self.passage
        request = Request(
            key=key_at(extend(self.address, owner)),
            model=passage.equation.model,
            x0=passage.x0,
            t0=np.asarray(passage.t0),
            ts=np.array([passage.t1]),
            first=block * _BLOCK,
            count=_BLOCK,
            throw=False,
            advance=int,
            devices=passage.devices,
        )
        outcome = self.method.draw(request)
        return np.asarray(outcome.values)[:, 0], np.asarray(outcome.status)
