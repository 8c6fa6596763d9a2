"""The printed account of a model says what the walk will do with it."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE, Walk, models


@pytest.mark.parametrize(
    ("sde", "x0", "lines"),
    [
        (
            models.heston(),
            [100, 0.09],
            [r"charts: +log\|x\[0\]\|", r"sample: +x\[1\] is a square-root"],
        ),
        (
            models.sir(),
            [990, 10, 0],
            ["is conserved", r"absorption: +x\[1\] at 0, which stops x\[0\]"],
        ),
        (models.asian(), [2, 0], [r"sample: +balls \(noise drives x\[0\], which drives x\[1\]\)"]),
        (
            models.cev(beta=0.7),
            1.0,
            [r"charts: +\|x\[0\]\|\^0.3\n", r"absorption: +x\[0\] at 0"],
        ),
        (models.sabr(), [1.0, 0.3], [r"second chart: +in sample, x\[0\] without .* x\[1\]"]),
        (SDE(lambda t, x, a: -x, lambda t, x, a: t), 1.0, ["sample: +Gaussian steps, with integr"]),
        (models.merton(), 1.0, [r"events\[0\]: +a jump, timed in advance", "sample: +Gaussian"]),
        (
            SDE(lambda t, x, a: -x, lambda t, x, a: 1.0),
            np.zeros(300),
            ["sample: +the model is linear", "first_exit, tube: refused.*limit is 200"],
        ),
    ],
)
def test_the_account_names_the_structure(sde, x0, lines):
    text = jaxsde.describe(sde, x0)
    assert all(re.search(line, text) for line in lines), text


def test_the_account_follows_the_options_and_counts_blocks():
    wells = SDE(lambda t, x, a: x - x**3, lambda t, x, a: 1.0)
    assert "30 independent blocks" in jaxsde.describe(wells, np.zeros(30))
    assert "square-root" not in jaxsde.describe(models.cir(), 0.1, method=Walk(shortcuts=False))


def test_the_account_of_a_refused_model_says_why():
    spin = SDE(lambda t, x, a: -x, lambda t, x, a: jnp.array([[-x[1]], [x[0]]]))
    assert re.search("sample: +refused.*share 1 noise", jaxsde.describe(spin, [1.0, 0.0]))
