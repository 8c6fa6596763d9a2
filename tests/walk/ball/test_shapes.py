import numpy as np
import pytest

from jaxsde.walk.steps.ball.kernel import Ball
from jaxsde.walk.steps.ball.shapes import QUADRATIC, QUARTIC, Shape, pedestal, spread, supremum
from tests.walk.ball.probe import narrowing, squared_radius
from tests.walk.ball.test_kernel import CUBIC, random_frame

SHAPES = [QUARTIC, QUADRATIC, Shape(0, 0, "W", 2), Shape(0, profile="rho"), Shape(4)]
SHAPES += [
    Shape(1, 0.5, "1", 1),
    Shape(1, 3.5, "1", 1),
    Shape(3, 0.5, "W", -1),
    Shape(2, 2),
]
SHAPES += [Shape(0, 1, "1", 2), Shape(0, narrowed=2)]
NARROWED = [Shape(2, profile="n^2 - 1"), Shape(0, profile="n^2 - 1")]


@pytest.mark.filterwarnings("error")  # a user would see them while the plan is built
@pytest.mark.parametrize(
    "ball",
    [
        Ball(1, kappa=0.08, beta=1.8),
        Ball(100, p=50.0, kappa=0.08, beta=0.02),
        Ball(2, (2, 1)),
        Ball(1, (1,), **CUBIC),
    ],
    ids=str,
)
def test_suprema_are_just_above_those_found_by_brute_force(ball):
    s = np.exp(-(np.linspace(1e-4, 9, 700) ** 2))[:, None]
    widest, squared = squared_radius(ball, s), narrowing(ball, s)
    gap = np.minimum(np.append(0, np.geomspace(1e-3, 100 * ball.q, 200)), widest)
    gap = np.hstack([gap, widest * (1 - np.linspace(0, 1, 100) ** 2)])
    square, rho = widest - gap, np.exp(-gap / 2)
    pull = square * (np.reshape([0, len(ball.sizes) ** 2], (2, 1, 1)) if ball.deeper else 1)
    pulled = np.maximum((squared - 1) / 2, ball.beta * s / 2) if ball.deeper else 0.0
    rate = ball.kappa * ball.alpha * s**ball.alpha * (1 - rho) + ball.p * squared * rho
    rate = (rate + (ball.beta * s - pulled) * square + pulled * pull) / s
    profiles = {"1": 1, "W": spread(ball, square), "rho": rho, "n^2 - 1": squared - 1}
    profiles["pull"] = (1 + pull / np.maximum(square, 1e-300)) / 2
    more = NARROWED + [Shape(2, 1, "pull")] * bool(ball.deeper) if ball.beta else [Shape(3, -0.5)]
    for shape in SHAPES + more:
        top = square ** (shape.radial / 2) * s**shape.power * profiles[shape.profile]
        top = top * squared ** (shape.narrowed / 2) - pedestal(ball, shape) * (1 - rho)
        ratio = supremum(ball, shape) / np.max(top / rate)
        assert 1 <= ratio < 1.15, (shape, ratio)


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
