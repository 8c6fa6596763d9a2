"""Algorithms 7 and 8, corrected: density bounds for a uniformly elliptic diffusion."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy

from jaxsde.arguments import as_count, as_positive
from jaxsde.multilevel.density import DensityBounds, extent

# The share of the Gaussian's exponent spent on absorbing powers: the paper's epsilon. Each
# gives a valid bound, so we take the best.
_SHARES = np.arange(1, 20) / 20


@dataclasses.dataclass(frozen=True)
class CoefficientBounds:
    """Bounds, over all of space, on a drift mu and on a = sigma sigma'.

    The forward operator is a : Hessian / 2 + b . gradient + c, with b_i = sum_j d_j a_ij - mu_i
    and c = sum_ij d_ij a_ij / 2 - div mu. Vector norms are Euclidean.

    Attributes:
        least_variance: at most the least eigenvalue of a.
        greatest_variance: at least its greatest eigenvalue.
        variance_slope: a Lipschitz constant of a, in operator norm.
        drift: bounds |mu|.
        transport: bounds |b|.
        growth: bounds |c|.
        transport_slope: a Lipschitz constant of b. Only the curvature bound needs it.
        growth_slope: a Lipschitz constant of c. Only the curvature bound needs it.

    Example:
        >>> from jaxsde.multilevel import CoefficientBounds
        >>> CoefficientBounds.from_assumptions(4.0, (1.0, 2.0), dimension=1).transport
        8.0
    """

    least_variance: float
    greatest_variance: float
    variance_slope: float = 0.0
    drift: float = 0.0
    transport: float = 0.0
    growth: float = 0.0
    transport_slope: float = math.inf
    growth_slope: float = math.inf

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            optional = name in ("transport_slope", "growth_slope")
            if not (value >= 0 and (optional or value < math.inf)):
                raise ValueError(f"{name} must be finite and not negative, not {value}.")
        if not 0 < self.least_variance <= self.greatest_variance:
            raise ValueError(
                "The variances must satisfy 0 < least_variance <= greatest_variance, but are "
                f"{self.least_variance} and {self.greatest_variance}."
            )

    @classmethod
    def from_assumptions(
        cls, bound: float, ellipticity: tuple[float, float], dimension: int
    ) -> "CoefficientBounds":
        """The bounds implied by the paper's Assumptions 4 and 5.

        Args:
            bound: M, which bounds every entry of mu, a and their first three derivatives.
            ellipticity: the paper's two lambdas, which bound the singular values of sigma.
            dimension: the number of coordinates.
        """
        size = as_count("dimension", dimension, 1)
        least, greatest = as_ellipticity(ellipticity)
        transport, growth = (size + 1) * bound, (size**2 / 2 + size) * bound
        return cls(
            least_variance=least**2,
            greatest_variance=greatest**2,
            variance_slope=size**1.5 * bound,
            drift=size**0.5 * bound,
            transport=size**0.5 * transport,
            growth=growth,
            transport_slope=size * transport,
            growth_slope=size**0.5 * growth,
        )


def as_ellipticity(ellipticity: Any) -> tuple[float, float]:
    """Two positive numbers in order."""
    if np.shape(ellipticity) != (2,):
        raise TypeError(f"ellipticity must be a pair (least, greatest), not {ellipticity!r}.")
    least, greatest = (float(as_positive("ellipticity", value)) for value in ellipticity)
    if least > greatest:
        raise ValueError(f"ellipticity must be (least, greatest), in order, not {ellipticity}.")
    return least, greatest


def general_bounds(
    lower: Any, upper: Any, horizon: float, coefficients: CoefficientBounds
) -> DensityBounds:
    """Bounds on the density of X(horizon) - X(0) over the box from `lower` to `upper`.

    C_S is the parametrix bound of Algorithm 7 and delta_S the control bound of Algorithm 8, both
    corrected. The curvature bound is ours, and is infinite unless the diffusion varies gently.
    The formulas and their proofs are in docs/proofs/multilevel.md.

    Example:
        >>> import math
        >>> from jaxsde.multilevel import CoefficientBounds, general_bounds
        >>> bounds = general_bounds(0.0, 1.0, 1.0, CoefficientBounds(1.0, 1.0))  # Brownian motion
        >>> round(math.exp(bounds.log_lipschitz), 3), round(math.exp(bounds.log_lower), 3)
        (0.248, 0.242)
    """
    near, far = extent(lower, upper)
    horizon, size = float(as_positive("horizon", horizon)), near.size
    spread = coefficients.greatest_variance / (1 - _SHARES) * horizon
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        log_gradient = _parametrix(coefficients, size, horizon)[1] - math.log(horizon) / 2
        log_hessian = _log_hessian(coefficients, size, horizon) + math.log(size / horizon)
    log_lower = -_control_cost(coefficients, size, horizon, float(np.linalg.norm(far)))

    def best(log_factors: np.ndarray, corner: np.ndarray) -> float:
        log_envelope = -size / 2 * np.log(2 * np.pi * spread) - np.sum(corner**2) / (2 * spread)
        return float(np.min(log_factors + log_envelope))

    # The lower bound falls faster than any envelope, so the far corner bounds their ratio.
    return DensityBounds(
        log_lipschitz=best(log_gradient, near),
        log_lower=log_lower,
        log_relative_slope=best(log_gradient, far) - log_lower,
        log_relative_curvature=best(log_hessian, far) - log_lower,
    )


def _parametrix(bounds: CoefficientBounds, size: int, horizon: float) -> tuple[Any, Any]:
    """log P and log G with p_t <= P g_t and |grad p_t| <= G g_t / sqrt(t), up to the horizon.

    Here g_t is the centred normal density with variance t * greatest_variance / (1 - share).
    """
    least, greatest = bounds.least_variance, bounds.greatest_variance
    log_widening = size / 2 * np.log(greatest / (least * (1 - _SHARES)))
    first, third = ((power / (np.e * _SHARES)) ** (power / 2) for power in (1, 3))
    cubic = np.maximum(third + max(size - 2, 0) * first, size * first)
    residual = (
        bounds.variance_slope * math.sqrt(greatest) * cubic / (2 * least)
        + bounds.transport * first / math.sqrt(least)
        + bounds.growth * math.sqrt(horizon)
    )
    rate = np.exp(np.log(math.sqrt(math.pi * horizon) * residual) + log_widening)
    log_series = rate**2 + np.log1p(scipy.special.erf(rate))
    log_terms = np.logaddexp(0.0, np.log(math.sqrt(math.pi) * rate) + log_series)
    return log_widening + log_series, log_widening + np.log(first / math.sqrt(least)) + log_terms


def _log_hessian(bounds: CoefficientBounds, size: int, horizon: float) -> Any:
    """log H with |Hessian p_t| <= H g_t / t, from Duhamel's formula over (t/2, t)."""
    height, gradient = np.exp(_parametrix(bounds, size, horizon))
    _, halfway = np.exp(_parametrix(bounds, size, horizon / 2))
    feedback = math.asinh(1) * size * bounds.variance_slope * math.sqrt(horizon) * halfway
    forcing = (
        2 * halfway
        + math.pi / 2 * bounds.transport_slope * gradient * horizon
        + math.sqrt(2) * bounds.growth_slope * height * horizon**1.5
    )
    hessian = halfway * forcing / (1 - feedback)
    return np.where((feedback < 1) & np.isfinite(hessian), np.log(hessian), np.inf)


def _control_cost(bounds: CoefficientBounds, size: int, horizon: float, distance: float) -> float:
    """The cost of steering the diffusion to a point that far away, which bounds -log p."""
    least, greatest = bounds.least_variance, bounds.greatest_variance
    linear = distance + math.pi / 2 * math.sqrt(size * greatest * horizon)
    noise = (3 * math.pi / 8 * size * math.sqrt((size + 2) * horizon)) ** (1 / 3)
    cubic = (distance / (2 * horizon) ** (1 / 3) + math.sqrt(greatest) * noise) ** 3
    return (
        size / 2 * math.log(2 * math.pi * greatest * horizon)
        + distance**2 / (2 * least * horizon)
        + (size * bounds.variance_slope / 2 + bounds.drift) * linear / least
        + bounds.variance_slope / least * cubic / (2 * least)
        + bounds.drift * bounds.drift * horizon / (2 * least)
    )
