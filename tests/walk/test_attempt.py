"""The attempt that the lanes run: what it may look at, when it moves, and where it may go."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from jaxsde.runtime.lanes import ITEM_OVER, STAGE_OVER
from jaxsde.symbolic.arrays import minimum
from jaxsde.symbolic.graph import joint_mask
from jaxsde.walk.goals import Exit, Goal, Tube
from jaxsde.walk.state import Leg, Walker, rows
from tests.walk.lanes import Bench

SDE_IN_THE_PLANE = SDE(
    lambda t, x, args: jnp.array([x[0] * x[1], jnp.cos(9 * t) - 6 * x[1]]),
    lambda t, x, args: jnp.array([[0.5 * x[0], 0.0], [0.3, 1 + 0.1 * jnp.sin(x[1] + t)]]),
)
X0, LEG = (
    np.array([-1.0, 0.2]),
    Leg(start=0.0, length=0.3, clock=0.5, pace=0.75, skipped=0.0, end=0.725),
)
TOLERANCE, DISTANCE = 0.15, 1e-2


def margins(t, x, args=None):
    return [0.3 - (x[0] + 1) ** 2 - x[1] ** 2, 0.8 - t + x[1]]


GOALS = {
    "sample": (Goal, None, 0),
    "tube": (Tube, None, TOLERANCE),
    "exit": (Exit, margins, DISTANCE),
}


@functools.cache
def bench(goal):
    kind, inside, accuracy = GOALS[goal]
    times = {"start": LEG.clock, "horizon": LEG.length}
    return Bench(SDE_IN_THE_PLANE, X0, inside, **times, accuracy=accuracy, goal=kind)


def as_walker(goal, table):
    """The rows of a table by name. Groups of rows stay tables."""
    sizes = [len(rows(field)) for field in bench(goal).plan.walker]
    parts = np.split(np.asarray(table), np.cumsum(sizes))[:-1]
    return Walker(*(part[0] if i < 7 else part for i, part in enumerate(parts)))


def as_state(position):
    return np.stack([-np.exp(position[0]), position[1]])


def some_variates(needs, shape, rng):
    samplers = (rng.standard_normal, rng.standard_exponential, rng.random)
    return np.concatenate([draw((n, *shape)) for draw, n in zip(samplers, needs, strict=True)])


@functools.cache
def history(goal, lanes=40, rounds=90):
    """The inputs and the outputs of every attempt that was made."""
    job, rng = bench(goal).plan.job, np.random.default_rng(0)
    start = bench(goal).values(job.start.outputs)
    state, legs = (np.outer(np.array(part, float), np.ones(lanes)) for part in (start, LEG))
    constants, seen = job.step.constants(bench(goal).numbers), []
    for _ in range(rounds):
        inputs = np.vstack([state, legs, some_variates(job.needs, (lanes,), rng)])
        after = job.step.in_numpy(constants, inputs)
        seen.append([part[:, state[0] == 0] for part in (inputs, after)])
        state = after
    inputs, after = (np.hstack(part) for part in zip(*seen, strict=True))
    assert not as_walker(goal, after).status.any()
    return inputs, after


@functools.cache
def ball(goal):
    """The trial and the move of the plan's ball, put together apart from the attempt."""
    course, walker, step = bench(goal).course, bench(goal).plan.walker, bench(goal).plan.job.step
    here, tau = LEG.here(walker), LEG.length - walker.elapsed
    opening = course.ball.open(here)
    trial = opening.trial(minimum(walker.trial, course.room(opening, here.time)), tau)
    variates = np.array(step.inputs[-sum(course.ball.needs) :])
    return trial, opening.move(trial, tau, variates), here


def evaluate(goal, outputs, inputs):
    return bench(goal).values(outputs, bench(goal).plan.job.step.inputs, inputs)


@pytest.mark.parametrize("goal", GOALS)
def test_the_next_trial_scale_ignores_the_variates(goal):
    inputs, after = history(goal)
    job = bench(goal).plan.job
    others = inputs.copy()
    others[-sum(job.needs) :] = some_variates(job.needs, inputs.shape[1:], np.random.default_rng(1))
    first, second = (
        as_walker(goal, after),
        as_walker(goal, evaluate(goal, job.step.outputs, others)),
    )
    assert np.array_equal(first.trial, second.trial)
    assert np.array_equal(first.attempts, second.attempts)
    assert not np.array_equal(first.position, second.position)
    trial, _, _ = ball(goal)
    assert not joint_mask([trial.valid, trial.wanted]) & joint_mask(
        job.step.inputs[-sum(job.needs) :]
    )


def test_an_attempt_moves_exactly_when_a_valid_ball_accepts():
    inputs, after = history("sample")
    before, after, (trial, move, _) = (
        as_walker("sample", inputs),
        as_walker("sample", after),
        ball("sample"),
    )
    parts = [trial.valid, move.is_accepted, move.is_end, move.s, *move.target]
    valid, accepted, is_end, s, *target = evaluate("sample", parts, inputs)
    is_over = before.elapsed >= LEG.length
    moves = (valid * accepted > 0) & ~is_over
    assert np.any(valid > accepted) and np.any(moves * is_end)
    np.testing.assert_allclose(after.position, np.where(moves, target, before.position), atol=1e-9)
    assert np.array_equal(after.halt == STAGE_OVER, is_over) and is_over.any()
    elapsed = np.where(is_over, 0, before.elapsed + np.where(moves, s, 0))
    np.testing.assert_allclose(after.elapsed, elapsed, rtol=1e-9)


def accepted_balls(goal, proposals=300):
    """The walkers around each move, and times and states all over the ball that it was made in."""
    inputs, after = history(goal)
    moved = np.any(as_walker(goal, inputs).position != as_walker(goal, after).position, axis=0)
    inputs, after, needs = inputs[:, moved], after[:, moved], bench(goal).plan.job.needs
    others = np.repeat(inputs[..., None], proposals, axis=-1)
    others[-sum(needs) :] = some_variates(needs, others.shape[1:], np.random.default_rng(2))
    _, move, here = ball(goal)
    time, *position = evaluate(goal, [here.time + here.pace * move.s, *move.target], others)
    return as_walker(goal, inputs), as_walker(goal, after), time, as_state(position)


def test_a_tube_step_stays_within_the_tolerance_and_inside_its_tally():
    before, after, _, states = accepted_balls("tube")
    distance = np.linalg.norm(states - as_state(before.position)[..., None], axis=0)
    assert 0.7 * TOLERANCE < distance.max() <= TOLERANCE
    _, top, bottom, _, *_ = np.split(after.tally, 6)
    lowest, highest = states.min(axis=-1), states.max(axis=-1)
    assert np.all(bottom <= lowest) and np.all(highest <= top)
    *_, least, most = np.split(after.tally - before.tally, 6)
    s = after.elapsed - before.elapsed
    assert np.all(least <= s * lowest + 1e-15) and np.all(s * highest <= most + 1e-15)


def test_a_tube_refuses_a_box_that_is_too_wide_whatever_its_guess_was():
    model, goal = bench("tube").model, bench("tube").course.goal
    width, start = model.graph.variable(), model.coordinates.start
    allows = goal.allows(model.box(0.0, 1.0, start - width, start + width), start)
    widths = np.geomspace(0.01, 1, 200)
    allowed = bench("tube").values([allows], [width], [widths])[0]
    assert np.array_equal(allowed, np.hypot(np.expm1(widths), widths) <= TOLERANCE)


def test_an_exit_step_stays_inside_the_domain():
    _, _, times, states = accepted_balls("exit")
    closest = np.min(margins(times, states), axis=(1, 2))
    assert np.all(closest > 0) and np.all(closest < 1e-2)


def test_an_exit_is_declared_only_within_the_distance_and_soon_after():
    before, after = (as_walker("exit", part) for part in history("exit"))
    here = np.array(margins(LEG.clock + LEG.pace * before.elapsed, as_state(before.position)))
    share = np.min(here / np.array(margins(LEG.clock, X0))[:, None], axis=0)
    exits = after.halt == ITEM_OVER
    assert exits.any() and share[exits].max() <= DISTANCE and share[~exits].min() > DISTANCE / 4
    assert np.array_equal(after.position[:, exits], before.position[:, exits])
