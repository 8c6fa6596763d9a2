import numpy as np
import pytest

from jaxsde.walk.steps.ball.kernel import Ball
from jaxsde.walk.steps.ball.shapes import FADING, QUADRATIC, QUARTIC, Shape, spread, supremum
from tests.walk.ball.test_kernel import CUBIC, random_frame

SHAPES = [QUARTIC, QUADRATIC, FADING, Shape(0, profile="W"), Shape(0, profile="rho")]
SHAPES += [
    Shape(1, 0.5),
    Shape(1, 2.5),
    Shape(2, 1),
    Shape(0, 1),
    Shape(4),
    Shape(0),
    QUARTIC._replace(fading=30.0),
]


@pytest.mark.parametrize(
    "ball",
    [Ball(1), Ball(200), Ball(2, (2, 1)), Ball(2, p=0.2, kappa=4.0), Ball(1, (1,), **CUBIC)],
    ids=str,
)
def test_suprema_are_just_above_those_found_by_brute_force(ball):
    s = np.exp(-(np.linspace(1e-4, 9, 600) ** 2))[:, None]
    widest = ball.q * np.log(1 / s)
    gap = np.minimum(np.append(0, np.geomspace(1e-3, 100 * ball.q, 300)), widest)
    square, rho = widest - gap, np.exp(-gap / 2)
    rate = (ball.kappa * ball.alpha * s**ball.alpha * (1 - rho) + ball.p * rho) / s
    profiles = {"1": 1, "W": spread(ball, square), "rho": rho, "1 - rho": 1 - rho}
    for shape in SHAPES + [Shape(3, -0.5)] * (ball.alpha < 0.5):
        top = square ** (shape.radial / 2) * s**shape.power * profiles[shape.profile]
        ratio = supremum(ball, shape) / np.max((top + shape.fading * (1 - rho)) / rate)
        assert 1 <= ratio < 1.06, (shape, ratio)


@pytest.mark.parametrize("sizes", [(1,), (3,), (1, 1), (2, 1), (2, 2, 1)], ids=str)
def test_the_spread_bounds_the_gaussians_second_derivative(sizes):
    inlet = random_frame(sizes)[0].inlet.astype(float)
    xi = (
        np.random.default_rng(0).normal(size=(20_000, len(inlet)))
        * np.geomspace(0.1, 5, 20_000)[:, None]
    )
    pull = xi @ inlet
    size = np.linalg.norm(pull[:, None] * pull[..., None] - inlet.T @ inlet, axis=(1, 2))
    ratio = size / spread(Ball(sizes[0], sizes[1:]), np.sum(xi**2, axis=1))
    assert ratio[-5000:].max() > 0.95 and ratio.max() < 1 + 1e-9
