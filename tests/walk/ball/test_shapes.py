import numpy as np
import pytest

from jaxsde.walk.steps.ball.kernel import Ball
from jaxsde.walk.steps.ball.shapes import shapes


@pytest.mark.parametrize(
    "ball", [*map(Ball, (1, 2, 3, 5, 20, 200)), Ball(2, p=0.2, kappa=4.0)], ids=str
)
def test_shapes_are_just_above_a_brute_force_supremum(ball):
    s = np.exp(-(np.linspace(1e-4, 9, 1200) ** 2))[:, None]
    widest = ball.q * np.log(1 / s)
    gap = np.minimum(np.append(0, np.geomspace(1e-3, 100 * ball.q, 700)), widest)
    square, rho = widest - gap, np.exp(-gap / 2)
    rate = ball.kappa * (1 - rho) / (2 * np.sqrt(s)) + ball.p * rho / s
    spread = np.sqrt((square - 1) ** 2 + ball.dimension - 1)
    tops = (square * spread, spread, square, np.sqrt(square * s), 1 - rho)
    ratios = np.array(shapes(ball)) / [np.max(top / rate) for top in tops]
    assert np.all(ratios >= 1) and np.all(ratios < 1.05), ratios
