"""The goal of a gradient: carry the tangent of the position, and the sum over weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import as_array, log, maximum, zeros
from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.course import Course
from jaxsde.walk.goals import Goal
from jaxsde.walk.gradients.chain import Chain
from jaxsde.walk.gradients.constants import Constants, Tangent
from jaxsde.walk.gradients.hazards import Hazards
from jaxsde.walk.gradients.root import MovingRootLeap
from jaxsde.walk.steps import Here, Taken
from jaxsde.walk.steps.ball import Balls
from jaxsde.walk.steps.ball.kernel import Proposal


class Tangents(Goal):
    """The tally is a `Status`, then a matrix with a column for each of `numbers`.

    Its first row is the sum of w' / w, and the others are the derivatives of the position.
    `still` lists the coordinates whose path is the same whatever the moving numbers.
    """

    def __init__(self, course: Course, constants: Constants, still: Sequence[int]) -> None:
        super().__init__(model := course.model)
        self.constants, self.still, self.hazards = constants, still, Hazards(course, constants)
        self.start = as_array(model.stated.at_start(course.entry))
        self.first_status = self.hazards.at_start(self.start)
        read = [*self.start, *model.state, *model.drift, *model.noise.flat]
        self.numbers = sorted(set().union(*Chain(constants, {})(read)))

    def is_reached(self, here: Here, at_a_reset: Scalar = False) -> Scalar:
        return self.first_status > 0.5

    def allows(self, box: Box, position: np.ndarray) -> Scalar:
        return self.hazards.allows(box)

    def first_tally(self) -> np.ndarray:
        return self._packed(self.first_status, 0.0, [{}, *map(self.constants, self.start)])

    def tally(self, before: np.ndarray, step: Taken) -> np.ndarray:
        given, count = self._given(before, step.here.position), len(self.numbers)
        if step.kind == "ball":
            opening, trial, tau, variates = step.parts
            proposal = opening.propose(trial.bound.tempo, tau, variates)
            score, moved = ball_tangents(self.constants, given, opening, proposal, count)
        else:
            score = {}
            if step.kind == "leap" and isinstance(leap := step.parts[0], MovingRootLeap):
                chain = Chain(self.constants, given, [step.s])
                score, drawn = leap.tangents(chain, step.here, step.s, step.parts[1])
                given |= drawn
            moved = Chain(self.constants, given, [step.s])(list(step.target), count)
        status = maximum(before[0], self.hazards.after(step))
        return self._packed(status, self._matrix(before)[0], [score, *moved])

    def reported(self, tally: np.ndarray, position: np.ndarray) -> np.ndarray:
        """The same, with the user's state in place of the position."""
        chain = Chain(self.constants, self._given(tally, position))
        moved = chain(list(self.state(position)), len(self.numbers))
        return self._packed(tally[0], self._matrix(tally)[0], [{}, *moved])

    def _matrix(self, tally: np.ndarray) -> np.ndarray:
        return tally[1:].reshape(1 + self.model.dimension, len(self.numbers))

    def _given(self, tally: np.ndarray, position: np.ndarray) -> dict[Any, Tangent]:
        rows = enumerate(zip(position, self._matrix(tally)[1:], strict=True))
        return {
            y: dict(zip(self.numbers, row, strict=True))
            for i, (y, row) in rows
            if i not in self.still
        }

    def _packed(self, status: Scalar, sums: Any, rows: list[Tangent]) -> np.ndarray:
        matrix = zeros((len(rows), len(self.numbers)))
        for row, tangent in zip(matrix, rows, strict=True):
            row[:] = [tangent.get(number, 0.0) for number in self.numbers]
        matrix[0] = matrix[0] + sums
        return as_array([status, *matrix.flat])


def ball_tangents(
    constants: Constants,
    given: dict[Any, Tangent],
    balls: Balls,
    proposal: Proposal,
    count: int,
) -> tuple[Tangent, list[Tangent]]:
    """The tangents of a step's log density and of its target, with its tempo and proposal held."""
    chain = Chain(constants, given, [*proposal.tempo, proposal.s, proposal.rho, *proposal.xi])
    density = balls.density(proposal)
    return chain([log(density)], count)[0], chain(list(balls.target(proposal)), count)
