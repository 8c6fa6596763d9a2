"""Keep every point of a tube's walk."""

import math

import numpy as np

from jaxsde.arguments import check_output_size
from jaxsde.method import Outcome
from jaxsde.runtime import running
from jaxsde.runtime.lanes import FEW_LANES
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.walk.driver import Run
from jaxsde.walk.state import rows as rows_of
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.ball import BallStep


def expected_points(run: Run) -> float:
    """How many steps one path would take if the coefficients kept their starting values."""
    plan, request, ball = run.plan, run.request, run.plan.course.ball
    if not isinstance(ball, BallStep):
        return 1.0
    time = float(request.t0)
    scale = plan.course.goal.largest_scale(ball.open(Here(time, 1.0, plan.walker.position)), time)
    known = bind(plan.model.stated.parameters, run.numbers)
    (scale,) = in_numpy(
        [scale], known | bind(rows_of(plan.walker), in_numpy(plan.job.start.outputs, known))
    )
    step = float(scale) * ball.ball.mean_duration
    return 1.0 if math.isnan(step) else (float(request.ts[-1]) - time) / max(step, 1e-300)


def walk_and_keep(run: Run) -> tuple[Outcome, np.ndarray]:
    """The outcome, and each path's rows of (time, state), padded by repeating the last."""
    request, size = run.request, len(run.request.x0)

    def check(points: float) -> None:
        check_output_size(
            int(points * request.count * (size + 1)),
            f"A tolerance of {float(run.accuracy):g} needs about {points:.1e} points per path. "
            "Raise the tolerance, or pass keep_path=False for the bounds alone.",
        )

    check(expected_points(run))
    paths, endings, job = [], [], run.plan.job
    log_rows, width = job.record_shape(0)
    logs = np.full((request.count, log_rows * width), np.nan)
    for offset in range(0, request.count, FEW_LANES):
        count = min(FEW_LANES, request.count - offset)
        pieces = [[np.append(0.0, request.x0)[None]] for _ in range(count)]
        rounds = 0
        log = logs[offset : offset + count, : job.log]
        for block in running.step_by_step(run.task, offset, count, log):
            record = run.plan.split(block)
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
    records = np.repeat(np.concatenate(endings)[:, None], len(request.ts), axis=1)
    outcome = run.summarise(np.hstack([records, logs.reshape(request.count, log_rows, width)]))
    return run.explained(outcome, request.count), padded


def _tidy(rows: np.ndarray, last: np.ndarray, t0: float, t1: float) -> np.ndarray:
    """Add the end, and drop rejected attempts and pieces too short for the clock to see."""
    rows[:, 0] = np.minimum(np.maximum.accumulate(rows[:, 0]) + t0, t1)
    start, rows = rows[0], np.concatenate([rows, np.append(t1, last)[None]])
    rows = rows[np.append(np.diff(rows[:, 0]) > 0, True)]
    rows[0] = start
    return rows
