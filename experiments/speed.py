"""Exact draws per second beside three Euler schemes, and error against time beside ShARK too."""

import functools
from typing import Any

import diffrax
import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate

import jaxsde
from experiments.report import Report
from experiments.support import accuracy, backward, peers
from experiments.support.accuracy import Scheme
from jaxsde import models

HESTON = {"rate": 0.05, "kappa": 2.0, "theta": 0.09, "xi": 0.3, "rho": -0.7}
GBM, RING = models.gbm(), models.ring()
# name: model, start, the walk's options, the target against the first peer
CASES: dict[str, tuple[jaxsde.SDE, Any, dict[str, Any], Any]] = {
    "2-d GBM": (GBM, [100.0, 100.0], {}, 3.0),
    "2-d GBM, `flatten=False`": (GBM, [100.0, 100.0], {"flatten": False}, "none"),
    "2-d ring": (RING, [1.0, 0.0], {}, 2.0),
    "5-d GBM": (models.gbm(vols=np.linspace(0.2, 0.4, 5)), [100.0] * 5, {}, 0.1),
}


def euler_rates(sde: jaxsde.SDE, x0: Any, seconds: float, is_quick: bool) -> list[Any]:
    unsafe, scan = (functools.partial(f, sde, x0) for f in (peers.diffrax_euler, peers.scan_euler))
    tree = functools.partial(unsafe, tree=True)
    return [
        peers.run_peer(unsafe, seconds).rate,
        "not run" if is_quick else peers.run_peer(tree, seconds, 256).rate,
        peers.run_peer(scan, seconds).rate,
    ]


def throughput(report: Report) -> None:
    seconds, rows, theirs = 0.05 if report.quick else 0.5, [], {}
    for name, (sde, x0, options, target) in (
        list(CASES.items())[2:3] if report.quick else CASES.items()
    ):
        ours = peers.run_for(peers.exact(sde, x0, method=jaxsde.Walk(**options)), 512, seconds)
        if id(sde) not in theirs:
            theirs[id(sde)] = euler_rates(sde, x0, seconds, report.quick)
        rows.append([name, ours.rate, *theirs[id(sde)], ours.rate / theirs[id(sde)][0], target])
    report.text(
        "Draws or paths per second to T = 1 in float64, after compiling. Euler takes 256 steps. "
        f"{peers.BATCH_METHOD} The ratio is ours over Diffrax with `UnsafeBrownianPath`. These "
        "models are friendly: [the gallery](gallery.md) has the others."
    )
    peer_names = ["Diffrax, unsafe path", "Diffrax, Brownian tree", "`lax.scan` Euler"]
    report.table(["model", "jaxsde", *peer_names, "ratio", "target"], rows)


def heston_call() -> float:
    """The undiscounted at-the-money call of the Heston case, by Lewis's Fourier integral."""
    rate, kappa, theta, xi, rho = HESTON.values()

    def integrand(u: float) -> float:
        b = kappa - rho * xi * (1j * u + 0.5)
        d = np.sqrt(b * b + xi**2 * (u * u + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d)
        level = kappa * theta * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
        start = 0.09 * (b - d) * (1 - decay) / (1 - g * decay)
        return (np.exp(1j * u * rate + (level + start) / xi**2)).real / (u * u + 0.25)

    integral = scipy.integrate.quad(integrand, 0, 200, limit=200)[0]
    return 100 * np.exp(rate) - 100 * np.exp(rate / 2) * integral / np.pi


def ring_square() -> tuple[float, float]:
    """E |X(1)|^2 from (1, 0). By Itô's formula, u = |X|^2 is a diffusion of its own."""
    variance = float(RING.args["sigma"]) ** 2
    law = lambda u: 2 * u * (1 - u) + 2 * variance, lambda u: 4 * variance * u  # noqa: E731
    return backward.solve(*law, lambda u: u, start=1.0, upper=10.0, is_killed=False)


def solved(sde: jaxsde.SDE, x0: Any, payoff: Any, solver: Any = None) -> Any:
    def make(steps: int, batch: int) -> peers.Sampler:
        def path(key: jax.Array) -> jax.Array:
            return payoff(peers.diffrax_solution(key, sde, x0, steps, solver=solver).ys[0])

        return peers.per_path(path, batch)

    return make


def call(x: Any) -> Any:
    return (x[..., 0] - 100).clip(0)


def square(x: Any) -> Any:
    return (x * x).sum(-1)


def errors(report: Report) -> None:
    heston, start, point = models.heston(**HESTON), [100.0, 0.09], [1.0, 0.0]
    # Euler's variance goes negative, so it gets the usual repair.
    repaired = jaxsde.SDE(heston.drift, lambda t, x, a: heston.diffusion(t, abs(x), a), heston.args)
    truth, doubt = ring_square()
    on_the_ring = [
        Scheme("Diffrax Euler", solved(RING, point, square), (8, 64), 1),
        Scheme("Diffrax ShARK", solved(RING, point, square, diffrax.ShARK()), (4, 8, 16), 2),
    ]
    on_heston = [Scheme("Diffrax Euler", solved(repaired, start, call), (4, 32), 1)]
    problems = [
        ("The ring's mean square", RING, point, square, truth, on_the_ring[report.quick :]),
        ("A Heston call", heston, start, call, heston_call(), on_heston),
    ]
    report.text(
        "## Error against time\n\nThe ring has additive noise, so Diffrax can use ShARK, its "
        f"recommended solver for that. Its E |X(1)|² is {truth:.6f}, to within {doubt:.0e}, by the "
        "backward equation of |X|². The Heston call is at the money, and known by a Fourier "
        f"integral. {accuracy.METHOD}"
    )
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True)
    seconds = 0.1 if report.quick else 2.5
    for panel, problem in zip(panels, problems[: 1 if report.quick else None], strict=False):
        name, sde, x0, payoff, truth, schemes = problem
        ours = peers.run_for(peers.exact(sde, x0), 2048, seconds, 2**22)
        report.text(f"### {name}")
        accuracy.compare(
            report, panel, ours._replace(rows=payoff(ours.rows)), schemes, truth, seconds
        )
        panel.set_title(name)
    report.plot(figure)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report = Report("speed", __doc__)
    throughput(report)
    errors(report)


if __name__ == "__main__":
    main()
