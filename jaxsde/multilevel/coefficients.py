"""From a model to density bounds: interval arithmetic over all of space, then whitening."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.intervals import Interval, enclose
from jaxsde.multilevel.additive import additive_bounds
from jaxsde.multilevel.density import DensityBounds
from jaxsde.multilevel.general import CoefficientBounds, general_bounds
from jaxsde.sde import NormalForm
from jaxsde.symbolic import depends_on
from jaxsde.symbolic.dependence import without_custom_rules
from jaxsde.tes.equation import Equation, derivative_names

_PROBES = 3.0 ** np.arange(-2, 13)  # where a supplied bound is tried, in units of the noise
_ROUNDING = 1 + 1e-9
_OTHERWISE = "give Multilevel(density_bounds=...), or use the walk, which needs no global bound."


@dataclasses.dataclass(frozen=True)
class Frame:
    """Coordinates y, where X = start + matrix @ y, and bounds on the density of y."""

    matrix: np.ndarray
    bounds: Callable[..., DensityBounds]  # of lower, upper and horizon


def _drift(point: jax.Array, model: NormalForm) -> jax.Array:
    """The Itô drift. Like TES, it differentiates the diffusion's body and not a custom rule."""

    def true_diffusion(point: jax.Array) -> jax.Array:
        plain = without_custom_rules(_diffusion, point, model)
        return _diffusion(point, model) if plain is None else plain

    stated = model.stated_drift(point[0], point[1:])
    if model.sde.calculus == "ito":
        return stated
    slope = jax.jacfwd(true_diffusion)(point)[..., 1:]
    return stated + jnp.einsum("ijk,kj->i", slope, _diffusion(point, model)) / 2


def _diffusion(point: jax.Array, model: NormalForm) -> jax.Array:
    return model.diffusion(point[0], point[1:])


def _variance(point: jax.Array, model: NormalForm) -> jax.Array:
    diffusion = _diffusion(point, model)
    return jnp.matmul(diffusion, diffusion.T)


def derive_frame(
    equation: Equation,
    x0: np.ndarray,
    times: tuple[float, float],
    bound: float | None = None,
    ellipticity: tuple[float, float] | None = None,
) -> Frame:
    """Whiten the noise at the start, and bound the coefficients there and everywhere else.

    The user's `bound` and `ellipticity` are used wherever they beat interval arithmetic.
    """
    model, size = equation.model, len(x0)
    start_drift, noise = equation.over(times[0], 1.0).at_start(x0)
    _check_claims(start_drift, noise @ noise.T, bound, ellipticity)
    matrix = _square_root(noise @ noise.T)
    if bound is not None:
        _probe_bound(model, x0, times, matrix, bound)
    box = np.append(times[0], np.full(size, -np.inf)), np.append(times[1], np.full(size, np.inf))
    reads = depends_on(_variance, size + 1, model)
    if reads[0]:
        raise ValueError(
            f"Multilevel has no density bounds for a diffusion that depends on t: {_OTHERWISE}"
        )
    drift = _in_space(enclose(_drift, *box, model, order=2), bound)
    _require("the drift", drift[:2])
    if not reads.any():
        return Frame(matrix, _additive(drift, matrix))
    variance = _in_space(enclose(_variance, *box, model, order=3), bound)
    _require("a = sigma sigma'", variance[:3])
    coefficients = _general(drift, variance, matrix, ellipticity)
    return Frame(matrix, functools.partial(general_bounds, coefficients=coefficients))


def _square_root(variance: np.ndarray) -> np.ndarray:
    """A matrix F with F F' = variance, accurate whatever the coordinates' units."""
    deviations = np.sqrt(np.maximum(np.diag(variance), 0.0))
    cause = f"coordinate {np.argmin(deviations)} has no noise"
    if deviations.min() > 1e-150:
        values, vectors = np.linalg.eigh(variance / np.outer(deviations, deviations))
        if values[0] > 1e-8:
            return deviations[:, None] * (vectors * np.sqrt(values)) @ vectors.T
        cause = "some direction has no noise"
    raise ValueError(
        f"The diffusion is singular at x0: {cause}. Multilevel derives density bounds only for "
        "noise of full rank. Give Multilevel(density_bounds=...), or use jaxsde.tes."
    )


def _check_claims(
    drift: np.ndarray, variance: np.ndarray, bound: float | None, ellipticity: Any
) -> None:
    """Catch supplied constants that are false at the start, such as the wrong convention's."""
    largest = max(np.abs(drift).max(), np.abs(variance).max())
    if bound is not None and largest > bound * _ROUNDING:
        raise ValueError(
            f"bound = {bound} must bound every entry of the drift and of a = sigma sigma', but "
            f"one of them is {largest:.6g} in size at x0."
        )
    if ellipticity is not None:
        least, greatest = np.sqrt(np.abs(np.linalg.eigvalsh(variance)[[0, -1]]))
        if ellipticity[0] > least * _ROUNDING or greatest > ellipticity[1] * _ROUNDING:
            raise ValueError(
                f"ellipticity = {ellipticity} must enclose the singular values of sigma, but at "
                f"x0 they run from {least:.6g} to {greatest:.6g}."
            )


def _probe_bound(
    model: NormalForm, x0: np.ndarray, times: tuple[float, float], matrix: np.ndarray, bound: float
) -> None:
    """Refuse a bound that is provably false at the start or along the axes through it."""
    steps = np.multiply.outer(_PROBES, np.concatenate([matrix.T, -matrix.T])).reshape(-1, x0.size)
    states = [x0, *(x0 + steps * math.sqrt(times[1] - times[0]))]
    points = np.array([np.append(time, state) for state in states for time in times])
    for name, part, order in ("the drift", _drift, 2), ("a = sigma sigma'", _variance, 3):
        enclosures = _in_space(enclose(part, points, points, model, order=order), None)
        for derivative, (lower, upper) in zip(derivative_names(name, 3), enclosures, strict=False):
            sizes = np.maximum(lower, -upper).reshape(len(points), -1).max(axis=1)
            row = np.argmax(sizes > bound * _ROUNDING)
            if sizes[row] > bound * _ROUNDING:
                raise ValueError(
                    f"bound = {bound} must hold over the whole space, but an entry of "
                    f"{derivative} is {sizes[row]:.6g} in size at t = {points[row, 0]:g}, "
                    f"x = {points[row, 1:]}. Raise it if some bound holds. Otherwise {_OTHERWISE}"
                )


def _in_space(enclosures: tuple[Interval, ...], bound: float | None) -> list[Interval]:
    """Drop the derivatives in time, and cut the rest down to the user's bound."""
    limit = math.inf if bound is None else bound
    return [
        Interval(*(np.clip(end[(..., *[slice(1, None)] * order)], -limit, limit) for end in ends))
        for order, ends in enumerate(enclosures)
    ]


def _require(name: str, enclosures: list[Interval]) -> None:
    for derivative, enclosure in zip(derivative_names(name, 3), enclosures, strict=False):
        missing = np.argwhere(~np.isfinite(enclosure.magnitude))
        if missing.size:
            raise ValueError(
                f"Multilevel needs a bound on {derivative} over the whole space, and "
                f"interval arithmetic found none for entry {missing[0].tolist()}. If the drift, "
                "a = sigma sigma' and their first three derivatives are all at most M in size, "
                f"give Multilevel(bound=M). Otherwise {_OTHERWISE}"
            )


def _whiten(sizes: np.ndarray, matrix: np.ndarray, outputs: int) -> np.ndarray:
    """Entry-wise bounds in y, for a tensor with `outputs` value axes and then derivative axes."""
    if not np.isfinite(sizes).all():
        return np.full(sizes.shape, np.inf)
    inverse = np.linalg.inv(matrix)
    for axis in range(sizes.ndim):
        sizes = np.tensordot(sizes, np.abs(inverse.T if axis < outputs else matrix), (0, 0))
    return sizes


def _additive(drift: list[Interval], matrix: np.ndarray) -> Callable[..., DensityBounds]:
    # The middle of the drift's range only moves the density, so it costs nothing.
    middle = np.linalg.solve(matrix, (drift[0].lower + drift[0].upper) / 2)
    spread = _whiten((drift[0].upper - drift[0].lower) / 2, matrix, 1)
    first, second = (_whiten(part.magnitude, matrix, 1) for part in drift[1:])
    slope = np.linalg.norm(first, axis=0)
    bend = np.linalg.norm(np.einsum("jii->ji", second), axis=0)

    def bounds(lower: np.ndarray, upper: np.ndarray, horizon: float) -> DensityBounds:
        box = lower - middle * horizon, upper - middle * horizon
        return additive_bounds(*box, horizon, drift=spread, slope=slope, bend=bend)

    return bounds


def _general(
    drift: list[Interval], variance: list[Interval], matrix: np.ndarray, ellipticity: Any
) -> CoefficientBounds:
    least, greatest = _eigenvalue_range(variance[0], matrix)
    if ellipticity is not None:
        stretches = np.linalg.svd(matrix, compute_uv=False)
        least = max(least, (ellipticity[0] / stretches[0]) ** 2)
        greatest = min(greatest, (ellipticity[1] / stretches[-1]) ** 2)
    if least <= 1e-12:
        raise ValueError(
            "Multilevel needs a positive lower bound on the singular values of sigma over the "
            "whole space, and interval arithmetic found none. If there is one, give "
            f"Multilevel(ellipticity=(least, greatest)). Otherwise {_OTHERWISE}"
        )
    drifts = [_whiten(part.magnitude, matrix, 1) for part in drift]
    first, second, third = (_whiten(part.magnitude, matrix, 2) for part in variance[1:])
    by_direction = np.linalg.norm(np.linalg.norm(first, 2, axis=(0, 1)))
    by_entry = np.linalg.norm(first.reshape(-1, len(matrix)), 2)
    return CoefficientBounds(
        least_variance=least,
        greatest_variance=max(least, greatest),
        variance_slope=float(min(by_direction, by_entry)),
        drift=_length(drifts[0]),
        transport=_length(np.einsum("ijj->i", first) + drifts[0]),
        growth=_length(np.einsum("ijij->", second) / 2 + np.trace(drifts[1])),
        transport_slope=_length(np.einsum("ijjk->ik", second) + drifts[1]),
        growth_slope=_length(np.einsum("ijijk->k", third) / 2 + np.trace(drifts[2])),
    )


def _eigenvalue_range(variance: Interval, matrix: np.ndarray) -> tuple[float, float]:
    """Bounds on the whitened eigenvalues, from the worst diagonal and the worst signs off it."""
    inverse = np.linalg.inv(matrix)
    middle = inverse @ (variance.lower + variance.upper) @ inverse.T / 2
    diagonal = np.diag(np.diag(middle))
    rest = np.abs(middle - diagonal) + _whiten((variance.upper - variance.lower) / 2, matrix, 2)
    least, greatest = np.linalg.eigvalsh(diagonal - rest), np.linalg.eigvalsh(diagonal + rest)
    return float(least[0]), float(greatest[-1])


def _length(sizes: Any) -> float:
    return float(np.linalg.norm(np.ravel(sizes)))
