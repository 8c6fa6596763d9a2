"""On random models, the weight lies in [0, M] on the whole ball, and the ball in its box."""

import numpy as np
import pytest

from tests.walk.ball.families import every_family, probe_of, valid_states
from tests.walk.ball.probe import ball_grid


@every_family
def test_weights_of_random_models_are_in_range(family):
    probe, states = probe_of(family), valid_states(family)
    h, ceiling = probe.evaluate([probe.bound.scale, probe.bound.ceiling], states)
    least, most = probe.extremes(states)
    assert np.all(least >= 0) and np.all(most <= ceiling)
    assert np.all(ceiling <= 3 + 1e-12) and np.all(h <= states.trial)
    assert least.min() < 0.7 and most.max() > 1.3  # or the cases would be too easy


@every_family
def test_the_image_of_the_ball_lies_in_the_box(family):
    probe, states = probe_of(family), valid_states(family)
    sides = [list(probe.region.box(x)) for x in (probe.model.time, *probe.model.position)]
    points = ball_grid(probe.ball, states.trial, states.tau, radii=2, turns=12)
    image, sides = probe.evaluate([[probe.later, *probe.target], sides], states, points)
    assert np.all(sides[..., 0] <= image) and np.all(image <= sides[..., 1])
    filled = np.ptp(image, axis=1) / np.ptp(sides[:, 0], axis=-1)
    assert filled.max(axis=0).min() > 0.8


@every_family
@pytest.mark.parametrize("scale", [2.0**-60, 2.0**-100])
def test_the_weight_survives_rounding_on_the_smallest_balls(family, scale):
    """Also where the time left cuts the ball to 2^-30 of its length."""
    probe, states = probe_of(family), valid_states(family).take(slice(40))
    states = states._replace(trial=np.full(40, scale), tau=scale * np.tile([9, 2.0**-30], 20))
    valid, h = probe.evaluate([probe.bound.valid, probe.bound.scale], states)
    assert np.all(valid) and np.all(h == scale)
    assert np.all(abs(np.array(probe.extremes(states, times=4, radii=3)) - 1) < 0.01)
