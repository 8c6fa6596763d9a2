"""What is out of reach is given up promptly, with its true cause."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE, SamplingError, Status, Walk, models
from jaxsde.walk import plan
from jaxsde.walk.failure.diagnosis import Scene
from jaxsde.walk.failure.probe import Probe
from jaxsde.walk.steps.ball import BallStep
from tests.walk.lanes import Bench

KEY = jax.random.key(0)


def unit(t, x, args):
    return 1.0


def pull(t, x, args):
    return -x


def failure(sde, x0, t1=1.0, **options):
    with pytest.raises(SamplingError) as caught:
        jaxsde.sample(KEY, sde, x0, t1, num_samples=16, **options)
    return str(caught.value)


def clipped_root(x):
    return jnp.sqrt(jnp.maximum(x, 0))


def reactions(root):
    return lambda t, x, a: jnp.array([[1.0, -root(x[0])]])


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("sde", "x0", "words"),
    [
        (
            SDE(lambda t, x, a: -jnp.sign(x - 0.25), unit),
            0.3,
            r"drift has a jump near x\[0\] = 0.25",
        ),
        (SDE(lambda t, x, a: x**2, unit), 3.0, r"explode, in x\[0\]"),
        slow(
            SDE(pull, lambda t, x, a: 1 + abs(x)),
            0.1,
            r"diffusion has a kink near x\[0\] = 0",
        ),
        slow(SDE(lambda t, x, a: 0.1 / x, unit), 0.1, r"drift has a pole near x\[0\] = 0"),
        (  # Schöbel and Zhu's volatility
            SDE(
                lambda t, x, a: jnp.array([0, 0.1 - x[1]]),
                lambda t, x, a: jnp.array([x[0] * x[1], 0.5]),
            ),
            [100.0, 0.1],
            r"near x\[1\] = 0: the noise of x\[0\] vanishes.*x\[1\] keeps a noise.*endlessly",
        ),
        slow(SDE(pull, reactions(jnp.sqrt)), [0.1], r"near x\[0\] = 0, as in a chemical"),
        slow(SDE(pull, reactions(clipped_root)), [0.1], "as in a chemical Langevin"),
        slow(
            SDE(lambda t, x, a: jnp.array([-x[0], x[0] ** 2]), lambda t, x, a: np.array([1.0, 0])),
            [0.1, 0.0],
            r"x\[1\] has no noise of its own.* stops responding to x\[0\]",
        ),
        slow(  # a reaction with an inflow
            SDE(lambda t, x, a: 0.1 - x**2, lambda t, x, a: jnp.sqrt(jnp.maximum(x, 0))),
            0.05,
            r"near x\[0\] = 0.*reflected.*ratio.* is 0.2 ",
        ),
    ],
)
def test_a_stall_names_its_cause_and_its_coordinate(sde, x0, words):
    message = failure(sde, x0)
    assert re.search(rf"STALLED(?s:.*)Cause: .*{words}", message), message
    assert ("Feller" in message) == ("reflected" in words)
    draws = jaxsde.sample(KEY, sde, x0, 1.0, num_samples=16, throw=False)
    assert set(draws.status.tolist()) <= {Status.OK, Status.STALLED, Status.MAX_STEPS}
    assert draws.work.max() < 300_000


def root(t, x, args):
    return jnp.sqrt(x)


def inflow(t, x, args):
    return 0.1 - x


# The drift, the noise, the start, where a draw stops at t = 1/2, and what is said of it.
STALLS = {
    "a concentration": (pull, reactions(jnp.sqrt), [1], [1e-15], "chemical Langevin"),
    "a clipped one": (pull, reactions(clipped_root), [0.1], [-1e-4], "chemical Langevin"),
    "an edge": (root, unit, [1], [1e-15], r"drift is not defined beyond x\[0\] = 0"),
    "a jump": (pull, lambda t, x, a: 2 + jnp.sign(x), [1], [1e-15], "diffusion has a jump near"),
    "a floor": (inflow, lambda t, x, a: jnp.maximum(x, 1e-8) ** 0.5, [0.1], [1e-8], "a floor"),
    "a season": (lambda t, x, a: 0.1 * t - x, root, [0.1], [1e-30], "vary smoothly"),
    "a start at zero": (lambda t, x, a: 0.1 - x**2, root, [0], [1e-30], "reflected.*only indep"),
    "a steep power": (pull, lambda t, x, a: x**0.99, [1], [1e-300], "the power 0.99"),
    "a predator": (lambda t, x, a: x * x[::-1], root, [1, 1], [2, 1e-45], r"values of x\[0\]"),
}
SINGULAR = {
    "a spin": (pull, lambda t, x, a: jnp.cross(x, np.eye(3)), [1, 2, 2], [1, 2, 2], "on a sphere"),
    "a rounded rank": (pull, lambda t, x, a: 1 + 1e-8 * np.eye(2), [1, 1], [1, 1], "one column"),
    "a pause": (lambda t, x, a: -(x**3), lambda t, x, a: 1.0 * (t > 0.7), [1], [1], "is off"),
}


@pytest.mark.parametrize("name", [*STALLS, *SINGULAR])
def test_each_place_has_its_own_cause(name):
    drift, noise, start, stop, words = (STALLS | SINGULAR)[name]
    bench = Bench(SDE(drift, noise), start)
    points = np.append(start, 0.0), np.append(stop, 0.5)
    probe = Probe(bench.model.stated, bench.numbers, *points, 1.0)
    scene = Scene(bench.plan, probe, SimpleNamespace(t0=0.0, ts=[1.0]), np.zeros(0))
    with np.errstate(all="ignore"):
        cause = scene.cause(Status.STALLED if name in STALLS else Status.SINGULAR)
    assert re.search(words, cause), cause


def test_an_occupation_time_is_not_called_an_ordinary_differential_equation():
    sde = SDE(lambda t, x, a: jnp.array([0, 1.0 * (x[0] > 0)]), lambda t, x, a: np.array([1.0, 0]))
    with pytest.raises(ValueError, match=r"x\[1\] has no noise.* reads x\[0\] only through a sw"):
        jaxsde.sample(KEY, sde, [0.1, 0.0], 1.0)


@pytest.mark.slow
def test_a_heston_stall_blames_the_variance():
    message = failure(models.heston(xi=2.0), [100.0, 0.09], method=Walk(shortcuts=False))
    assert re.search(r"near x\[1\] = 0: .*shortcuts on.*Feller", message), message


def test_an_undefined_start_names_the_function_and_the_coordinate():
    message = failure(
        SDE(pull, lambda t, x, a: jnp.sqrt(x[1])), [100.0, -1.0], method=Walk(flatten=False)
    )
    assert re.search(r"NOT_FINITE(?s:.*)diffusion returned NaN .* for x\[0\], x\[1\]", message)


def test_a_weight_out_of_range_is_reported_not_clipped(monkeypatch):
    honest = BallStep.open

    def open_with_a_low_ceiling(step, here):
        opening = honest(step, here)
        move = opening.move
        opening.move = lambda *given: move(*given)._replace(in_range=here.position[0] < 0.5)
        return opening

    monkeypatch.setattr(BallStep, "open", open_with_a_low_ceiling)
    monkeypatch.setattr(plan, "_variants", lambda sources, options: (sources, []))
    draws = jaxsde.sample(
        KEY, SDE(lambda t, x, a: jnp.cos(x), unit), 0.0, 1.0, num_samples=16, throw=False
    )
    assert Status.BOUND_VIOLATED in draws.status.tolist()
    assert np.isnan(draws.values[draws.status != 0]).all()
