"""What is out of reach is given up promptly, with its true cause."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE, SamplingError, Status, Walk, models
from jaxsde.walk import plan
from jaxsde.walk.steps.ball import BallStep

KEY = jax.random.key(0)


def unit(t, x, args):
    return 1.0


def pull(t, x, args):
    return -x


def failure(sde, x0, t1=1.0, **options):
    with pytest.raises(SamplingError) as caught:
        jaxsde.sample(KEY, sde, x0, t1, num_samples=16, **options)
    return str(caught.value)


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
            r"diffusion has a jump or a kink near x\[0\] = 0",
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
