"""Which models the general bound reaches, with and without restarts, and a stable oscillator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde
from experiments.paper.tes_errors import X0, equation, rotation, twisted_noise, views
from experiments.report import Report
from jaxsde.tes.oracle import scheme_for

PIECES = (1, 16, 128)


def pull(t: Any, x: Any, args: Any) -> jax.Array:
    return -args[2] * x


def spiral(t: Any, x: Any, args: Any) -> jax.Array:
    return rotation(t, x, 1.0) - x / 2


def twisted(diagonal: float, amplitude: float, rate: float = 0.0) -> jaxsde.SDE:
    return jaxsde.SDE(pull, twisted_noise, (diagonal, amplitude, rate))


MODELS = [
    ("twisted(0.3, 0.15)", twisted(0.3, 0.15), X0, 1.0),
    ("twisted(1, 0.1)", twisted(1.0, 0.1), X0, 1.0),
    ("twisted(1, 0.2)", twisted(1.0, 0.2), X0, 1.0),
    ("twisted(1, 0.3)", twisted(1.0, 0.3), X0, 1.0),
    ("twisted(1, 0.5)", twisted(1.0, 0.5), X0, 1.0),
    ("twisted(1, 1)", twisted(1.0, 1.0), X0, 0.1),
    ("twisted(0.3, 0.05), drift -x", twisted(0.3, 0.05, 1.0), X0, 8.0),
    (
        "diagonal 1 + 0.3 sin x, drift (-y, x) - (x, y)/2",
        jaxsde.SDE(spiral, lambda t, x, args: 1 + 0.3 * jnp.sin(x)),
        X0,
        1.0,
    ),
    ("dX = X dW", jaxsde.SDE(lambda t, x, args: 0.0, lambda t, x, args: x), np.ones(1), 1.0),
]


def reach(
    sde: jaxsde.SDE, x0: np.ndarray, horizon: float, pieces: int, deepest: int
) -> dict[int, float]:
    scheme = scheme_for(equation(sde, len(x0)), x0, 0.0, horizon, pieces)
    found = views(scheme, 0, range(14, deepest + 1, 2))
    return {level: scheme.estimate(paths).end_error[0] for level, paths in found}


def describe(errors: dict[int, float]) -> str:
    deepest = max(errors)
    if np.isinf(errors[deepest]):
        return "none"
    return f"{errors[deepest]:.2g} ({min(n for n in errors if np.isfinite(errors[n]))})"


def oscillator(report: Report) -> None:
    sde = jaxsde.SDE(
        lambda t, x, args: jnp.array([x[1], -x[1] / 2 - 4 * x[0]]),
        lambda t, x, args: jnp.array([[0.0], [2**0.5]]),
    )
    horizons, tolerance = ([5.0], 1.0) if report.quick else ([5.0, 20.0], 0.1)
    report.text(
        "A constant diffusion has no restarts, but a norm fitted to its drift. For x' = v, "
        f"dv = (-v/2 - 4x) dt + √2 dW from (1, 0), this is the level that certifies {tolerance} at "
        "the endpoint. The default budget is 22."
    )
    paths = [
        jaxsde.tes(jax.random.key(0), sde, X0, t1, tolerance, endpoint=True) for t1 in horizons
    ]
    rows = [
        [t1, path.level, float(path.end_error)] for t1, path in zip(horizons, paths, strict=True)
    ]
    report.table(["horizon", "level", "certified error"], rows)


def main() -> None:
    report = Report("tes_reach", __doc__)
    deepest = 14 if report.quick else 20
    report.text(
        f"The certified endpoint error of one path at level {deepest}, and in brackets the first "
        "even level from 14 that gives a bound. twisted(a, b) is the diffusion "
        "[[a + b sin y, b cos x], [b sin x, a + b cos y]], with no drift unless one is given. "
        "Paths start at (1, 0), or at 1."
    )
    models, pieces = (MODELS[:1], PIECES[1:2]) if report.quick else (MODELS, PIECES)
    found = {f"pieces={n}": [reach(*model[1:], n, deepest) for model in models] for n in pieces}
    rows = [
        [name, horizon, *map(describe, errors)]
        for (name, _, _, horizon), *errors in zip(models, *found.values(), strict=True)
    ]
    report.table(["model", "horizon", *found], rows)
    series = {label: [errors[deepest] for errors in column] for label, column in found.items()}
    report.bars([model[0] for model in models], series, f"certified error at level {deepest}")
    oscillator(report)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
