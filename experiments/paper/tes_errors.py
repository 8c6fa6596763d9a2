"""Certified error against true error, by level, for each of the three bounds."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsde
from experiments.report import Report
from jaxsde.girsanov.weight import Weight, Whitened
from jaxsde.sde import normal_form
from jaxsde.tes.boxes import Scheme
from jaxsde.tes.equation import Equation
from jaxsde.tes.oracle import deepening, scheme_for
from jaxsde.tes.streams import address_of, branch
from jaxsde.tes.tree import Paths

X0 = np.array([1.0, 0.0])
# One case's (certified, true) errors, by level and then by path.
Errors = dict[int, list[tuple[float, float]]]


def twisted_noise(t: Any, x: Any, args: Any) -> jax.Array:
    """Noise that does not commute. `args` is the diagonal and the amplitude."""
    sine, cosine = args[1] * jnp.sin(x), args[1] * jnp.cos(x)
    return jnp.array([[args[0] + sine[1], cosine[0]], [sine[0], args[0] + cosine[1]]])


def rotation(t: Any, x: Any, speed: Any) -> jax.Array:
    return speed * jnp.array([-x[1], x[0]])


def sine_rotation(t: Any, x: Any, args: Any) -> jax.Array:
    return jnp.array([-jnp.sin(x[1]), jnp.sin(x[0])])


def unit_noise(t: Any, x: Any, args: Any) -> float:
    return 1.0


def equation(sde: jaxsde.SDE, size: int = 2) -> Equation:
    return Equation.of(normal_form(sde, (size,)))


def views(scheme: Scheme, index: int, levels: Iterable[int]) -> Iterator[tuple[int, Paths]]:
    """One path's trees at each of some rising levels."""
    trees = deepening(scheme, branch(address_of(jax.random.key(0)), index))
    return (next(view for view in trees if view[0] == level) for level in levels)


def nodes_of(scheme: Scheme, paths: Paths) -> np.ndarray:
    blocks = [np.asarray(nodes)[:, 1:].mT.reshape(2, -1) for *_, nodes in scheme.sweep(paths)]
    return np.hstack([X0[:, None], *blocks])[:, : 1 + (len(paths) << paths.level)]


def solution_errors(
    sde: jaxsde.SDE, pieces: int, levels: list[int], reference: int, count: int
) -> tuple[Errors, Errors]:
    """At the endpoint and over the whole path, against the `reference` level of the same path."""
    scheme = scheme_for(equation(sde), X0, 0.0, 1.0, pieces)
    at_end: Errors = {level: [] for level in levels}
    uniform: Errors = {level: [] for level in levels}
    for index in range(count):
        found = {}
        for level, paths in views(scheme, index, [*levels, reference]):
            nodes = nodes_of(scheme, paths)
            if level != reference:
                found[level] = scheme.estimate(paths), nodes
        for level, (estimate, steps) in found.items():
            gaps = nodes[:, :-1].reshape(2, 2**level, -1) - steps[:, :-1, None]
            distance = float(np.linalg.norm(nodes[:, -1] - steps[:, -1]))
            at_end[level].append((estimate.end_error[0], distance))
            uniform[level].append((estimate.error[0], np.sqrt(np.square(gaps).sum(0).max())))
    return at_end, uniform


def weight_errors(
    sde: jaxsde.SDE, drifted: bool, levels: list[int], reference: int, count: int
) -> Errors:
    weight = Weight(Whitened.of(equation(sde), np.eye(2)), X0[None], drifted)
    errors: Errors = {level: [] for level in levels}
    for index in range(count):
        found = {
            n: weight.estimate(paths) for n, paths in views(weight, index, [*levels, reference])
        }
        for level in levels:
            distance = abs(found[level].end - found[reference].end).item()
            errors[level].append((found[level].end_error[0], distance))
    return errors


def main() -> None:
    report = Report("tes_errors", __doc__)
    count, deepest, reference = (2, 14, 16) if report.quick else (8, 20, 22)
    levels = [10, 12, 14] if report.quick else [10, 12, 16, 20]
    general = jaxsde.SDE(lambda t, x, args: 0.0, twisted_noise, (0.3, 0.05))
    cases: list[tuple[str, Errors, dict[int, float]]] = []
    for pieces in (16,) if report.quick else (1, 16):
        at_end, uniform = solution_errors(general, pieces, levels, reference, count)
        name = f"general, pieces={pieces}"
        cases.append((f"{name}, endpoint", at_end, {10: 0.076, 12: 0.033, 16: 0.0081, 20: 0.0022}))
        cases.append((f"{name}, path", uniform, {10: 0.69, 12: 0.33, 16: 0.085, 20: 0.023}))
    additive = jaxsde.SDE(rotation, unit_noise, 1.0)
    at_end, uniform = solution_errors(additive, 1, levels, reference, count)
    cases.append(("additive (-y, x), endpoint", at_end, {12: 0.031, 16: 0.0075, 20: 0.0019}))
    cases.append(("additive (-y, x), path", uniform, {}))
    for name, drift, speed, first, second in [
        ("0.5(-y, x)", rotation, 0.5, (0.20, 0.049, 0.013), (0.11, 0.031, 0.008)),
        ("(-y, x)", rotation, 1.0, (0.73, 0.18, 0.044), (0.26, 0.068, 0.018)),
        ("(-sin y, sin x)", sine_rotation, 1.0, (1.7, 0.41, 0.10), (0.35, 0.095, 0.026)),
    ][: 2 if report.quick else None]:
        sde = jaxsde.SDE(drift, unit_noise, speed)
        for stage, targets in enumerate((first, second), 1):
            errors = weight_errors(sde, stage == 1, levels[1:], deepest + 1, count)
            by_level = dict(zip((12, 16, 20), targets, strict=True))
            cases.append((f"log weight, {name}, stage {stage}", errors, by_level))

    report.text(
        f"Medians over {count} paths from (1, 0) on [0, 1]. The general model has no drift and "
        "diffusion [[0.3 + 0.05 sin y, 0.05 cos x], [0.05 sin x, 0.3 + 0.05 cos y]]; the others "
        f"have unit noise. The true error is the distance to level {reference} of the same path "
        f"(level {deepest + 1} for weights), so it is rough at level {deepest}. The target is the "
        "loosest median certified error that the project accepts. A bound depends on how far its "
        "path ranges, so a single path's may be above the target."
    )
    rows, ratios = [], []
    figure, axes = plt.subplots(1, 3, figsize=(14, 4.5), sharey=True)
    for name, errors, targets in cases:
        medians = np.array([np.median(pairs, axis=0) for pairs in errors.values()])
        for (level, pairs), (certified, true) in zip(errors.items(), medians, strict=True):
            ratios += [distance / bound for bound, distance in pairs]
            target = None if report.quick else targets.get(level)  # two paths make no median
            met = "" if target is None else "yes" if certified <= target else "no"
            rows.append([name, level, float(certified), float(true), target or "", met])
        axis = axes[["gen", "add", "log"].index(name[:3])]
        (line,) = axis.semilogy(list(errors), medians[:, 0], "o-", label=name)
        axis.semilogy(list(errors), medians[:, 1], ".:", color=line.get_color())
    report.table(["bound", "level", "certified", "true", "target", "met"], rows)
    report.text(
        f"Of {len(ratios)} bounds, {sum(ratio > 1 for ratio in ratios)} were exceeded. The largest "
        f"ratio of true to certified error was {max(ratios):.2f}."
    )
    for axis in axes:
        axis.set(xlabel="level", xticks=levels)
        axis.legend(fontsize=7, loc="lower left")
    axes[0].set_ylabel("certified (solid) and true (dotted) error")
    report.plot(figure)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
