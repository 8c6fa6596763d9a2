"""Keep every point of a tube's walk."""

import math

import numpy as np
import scipy.special

from jaxsde.arguments import check_output_size
from jaxsde.method import Outcome
from jaxsde.runtime import running
from jaxsde.runtime.lanes import FEW_LANES
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.walk.driver import Run
from jaxsde.walk.plan import Record
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.ball import BallStep
from jaxsde.walk.steps.ball.kernel import Ball


def expected_points(run: Run) -> float:
    """How many steps one path would take if the coefficients kept their starting values."""
    model, ball = run.plan.model, Ball(run.plan.model.dimension)
    time = float(run.request.t0)
    opening = BallStep(model).open(Here(time, 1.0, model.coordinates.start))
    scale = run.plan.goal.largest_scale(opening, time)
    (scale,) = in_numpy([scale], bind(run.plan.job.step.parameters, run.numbers))
    s = (np.arange(1000) + 0.5) / 1000
    survives = scipy.special.chdtr(ball.dimension + 2, -ball.q * np.log(s))
    step = scale * np.mean(survives * np.exp(-ball.kappa * np.sqrt(s)))
    horizon = float(run.request.ts[-1]) - time
    return 1.0 if math.isnan(step) else horizon / max(float(step), 1e-300)


def walk_and_keep(run: Run) -> tuple[Outcome, np.ndarray]:
    """The outcome, and each path's rows of (time, state), padded by repeating the last."""
    request, size = run.request, run.plan.model.dimension

    def check(points: float) -> None:
        check_output_size(
            int(points * request.count * (size + 1)),
            f"A tolerance of {float(run.accuracy):g} needs about {points:.1e} points per path. "
            "Raise the tolerance, or pass keep_path=False for the bounds alone.",
        )

    check(expected_points(run))
    paths, endings = [], []
    for offset in range(0, request.count, FEW_LANES):
        count = min(FEW_LANES, request.count - offset)
        pieces = [[np.append(0.0, request.x0)[None]] for _ in range(count)]
        rounds = 0
        for block in running.step_by_step(run.task, offset, count):
            record = Record.split(block, size)
            for lane, piece in enumerate(pieces):
                rows = np.column_stack([record.time[:, lane], record.state[:, lane]])
                # An interlude moves a lane without an attempt.
                piece.append(rows[np.diff(rows, axis=0, prepend=np.nan).any(axis=1)])
            rounds += len(block)
            check(rounds)
        endings.append(block[-1])
        for piece, last in zip(pieces, record.state[-1], strict=True):
            paths.append(_tidy(np.concatenate(piece), last, request.t0, request.ts[-1]))
        request.advance(count)
    longest = max(map(len, paths))
    padded = np.stack([np.pad(path, ((0, longest - len(path)), (0, 0)), "edge") for path in paths])
    outcome = run.summarise(np.repeat(np.concatenate(endings)[:, None], len(request.ts), axis=1))
    return run.explained(outcome, request.count), padded


def _tidy(rows: np.ndarray, last: np.ndarray, t0: float, t1: float) -> np.ndarray:
    """Add the end, and drop rejected attempts and pieces too short for the clock to see."""
    rows[:, 0] = np.minimum(np.maximum.accumulate(rows[:, 0]) + t0, t1)
    start, rows = rows[0], np.concatenate([rows, np.append(t1, last)[None]])
    rows = rows[np.append(np.diff(rows[:, 0]) > 0, True)]
    rows[0] = start
    return rows
