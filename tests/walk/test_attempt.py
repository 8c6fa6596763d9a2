"""The attempt that the lanes run: what it may look at, when it moves, and where it may go."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from jaxsde.runtime.lanes import ITEM_OVER, STAGE_OVER
from jaxsde.sde import normal_form
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import joint_mask
from jaxsde.walk.goals import ExitFrom, Goal, Tube
from jaxsde.walk.plan import Settings, make_plan
from jaxsde.walk.state import Leg, Walker
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.ball import BallStep
from jaxsde.walk.steps.ball.kernel import Variates, propose
from tests.walk.ball.probe import Points, Probe, ball_grid

SDE_IN_THE_PLANE = SDE(
    lambda t, x, args: jnp.array([x[0] * x[1], jnp.cos(9 * t) - 6 * x[1]]),
    lambda t, x, args: jnp.array([[0.5 * x[0], 0.0], [0.3, 1 + 0.1 * jnp.sin(x[1] + t)]]),
)
X0, LEG = np.array([-1.0, 0.2]), Leg(start=0.0, length=0.3, clock=0.5, pace=0.75, skipped=0.0)
SCALARS = len(Walker._fields) - 2


def domain(t, x, args):
    return jnp.array([0.3 - (x[0] + 1) ** 2 - x[1] ** 2, 0.8 - t + x[1]])


GOALS = {"sample": (Goal, 0.0), "tube": (Tube, 0.15), "exit": (ExitFrom(domain), 1e-2)}


@functools.cache
def probe():
    return Probe(SDE_IN_THE_PLANE, 2, flatten=True)


@functools.cache
def plan(goal):
    with jax.enable_x64(True):
        return make_plan(normal_form(SDE_IN_THE_PLANE, (2,)), GOALS[goal][0], True)


def as_walker(rows):
    return Walker(*rows[:SCALARS], rows[SCALARS : SCALARS + 2], rows[SCALARS + 2 :])


def as_state(position):
    return np.stack([-np.exp(position[0]), position[1]], axis=-1)


@functools.cache
def history(goal, lanes=40, rounds=90):
    """The walkers before and after every attempt that was made, and its variates."""
    job, rng = plan(goal).job, np.random.default_rng(0)
    numbers = np.array([*X0, *Settings(LEG.clock, LEG.length, 1e6, GOALS[goal][1])])
    start = in_numpy(job.start.outputs, bind(job.start.parameters, numbers))
    rows, legs = (np.outer(np.array(part, float), np.ones(lanes)) for part in (start, LEG))
    constants, seen = job.step.constants(numbers), []
    for _ in range(rounds):
        clocks, coins = rng.exponential(size=(2, lanes)), rng.random((2, lanes))
        variates = np.vstack([rng.normal(size=(2, lanes)), clocks, coins])
        after = job.step.in_numpy(constants, np.vstack([rows, legs, variates]))
        seen.append([part[:, as_walker(rows).halt == 0] for part in (rows, after, variates)])
        rows = after
    before, after, variates = (np.hstack(part) for part in zip(*seen, strict=True))
    assert not as_walker(after).status.any()
    return as_walker(before), as_walker(after), variates


def states_of(walker, trial):
    time, tau = LEG.clock + LEG.pace * walker.elapsed, LEG.length - walker.elapsed
    return probe().states(as_state(walker.position), time=time, trial=trial, tau=tau, pace=LEG.pace)


@pytest.mark.parametrize("goal", GOALS)
def test_the_next_trial_scale_and_the_count_ignore_the_variates(goal):
    step = plan(goal).job.step
    variates, after = joint_mask(step.inputs[-6:]), as_walker(step.outputs)
    assert not joint_mask([after.trial, after.attempts]) & variates
    assert joint_mask(after.position) & variates == variates


def test_an_attempt_moves_exactly_when_its_coin_is_below_w_over_m():
    """The probe computes h and M without the variates, so the attempt must do so too."""
    before, after, variates = history("sample")
    states, graph = states_of(before, before.trial), probe().model.graph
    valid, _, h, ceiling = probe().evaluate(probe().bound, states)

    symbols = graph.variables(8)
    s, z, *flags, _ = propose(probe().ball, *symbols[:2], Variates(symbols[2:4], *symbols[4:]))
    s, is_end, is_wall, *z = in_numpy([s, *flags, *z], bind(symbols, [h, states.tau, *variates]))
    points = Points(*(part[:, None] for part in (h, s, np.transpose(z), is_wall)))
    w, target = (
        v[:, 0] for v in probe().evaluate([probe().weight, probe().target], states, points)
    )

    moves = valid & (variates[-1] * ceiling < np.where(is_end, 1, w))
    assert np.any(moves != valid & (variates[-1] * ceiling < 1))  # the weights do matter
    np.testing.assert_allclose(
        after.position, np.where(moves, target.T, before.position), atol=1e-9
    )
    assert np.array_equal(after.halt == STAGE_OVER, moves & is_end) and np.any(moves & is_end)
    elapsed = np.where(moves & is_end, 0, before.elapsed + np.where(moves, s, 0))
    np.testing.assert_allclose(after.elapsed, elapsed, rtol=1e-9)


def accepted_balls(goal):
    """The walkers around each move, and times and states all over the ball that it was made in."""
    before, after, _ = history(goal)
    moved = np.any(before.position != after.position, axis=0)
    before, after = (Walker(*(part[..., moved] for part in w)) for w in (before, after))
    make_goal, accuracy = GOALS[goal]
    with jax.enable_x64(True):
        guide = make_goal(probe().model, LEG.clock, accuracy)
    opening = BallStep(probe().model).open(Here(probe().time, LEG.pace, probe().position))
    room = guide.largest_scale(opening, probe().time)
    (room,) = probe().evaluate([room], states_of(before, 1.0))
    states = states_of(before, np.minimum(before.trial, room))
    (h,) = probe().evaluate([probe().bound.scale], states)
    points = ball_grid(probe().ball, h, states.tau, radii=2, turns=6)
    return before, after, *probe().evaluate([probe().later, probe().state], states, points)


def test_a_tube_step_stays_within_the_tolerance_and_inside_its_tally():
    before, after, _, states = accepted_balls("tube")
    distance = np.linalg.norm(states - as_state(before.position)[:, None], axis=-1)
    assert 0.7 * GOALS["tube"][1] < distance.max() <= GOALS["tube"][1]
    _, top, bottom, _, *_ = np.split(after.tally, 6)
    lowest, highest = states.min(axis=1).T, states.max(axis=1).T
    assert np.all(bottom <= lowest) and np.all(highest <= top)
    *_, least, most = np.split(after.tally - before.tally, 6)
    s = np.where(after.halt == STAGE_OVER, LEG.length, after.elapsed) - before.elapsed
    assert np.all(least <= s * lowest + 1e-15) and np.all(s * highest <= most + 1e-15)


def test_a_tube_refuses_a_box_that_is_too_wide_whatever_its_guess_was():
    tolerance, step = GOALS["tube"][1], probe()
    allows = Tube(step.model, LEG.clock, tolerance).allows(step.trial.box, step.position)
    states = step.states(X0, trial=np.geomspace(1e-3, 0.1, 100))
    (allowed,) = step.evaluate([allows], states)
    (image,) = step.evaluate([step.state], states, ball_grid(step.ball, states.trial, states.tau))
    farthest = np.linalg.norm(image - X0, axis=-1).max(axis=1)
    assert 0.8 * tolerance < farthest[allowed].max() <= tolerance < farthest.max()


def margins(t, x):
    return np.array([0.3 - (x[..., 0] + 1) ** 2 - x[..., 1] ** 2, 0.8 - t + x[..., 1]])


def test_an_exit_step_stays_inside_the_domain():
    _, _, times, states = accepted_balls("exit")
    closest = margins(times, states).min(axis=(1, 2))
    assert np.all(closest > 0) and np.all(closest < 1e-2)


def test_an_exit_is_declared_at_the_first_point_within_the_distance():
    before, after, _ = history("exit")
    here = margins(LEG.clock + LEG.pace * before.elapsed, as_state(before.position))
    close = np.any(here <= GOALS["exit"][1] * margins(LEG.clock, X0)[:, None], axis=0)
    assert close.any() and np.array_equal(after.halt == ITEM_OVER, close)
    assert np.array_equal(after.position[:, close], before.position[:, close])
