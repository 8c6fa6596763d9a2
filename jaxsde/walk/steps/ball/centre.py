"""The ball's centre: the Taylor polynomial of the flow x' = mu(t, x)."""

from collections.abc import Callable

import numpy as np

from jaxsde.symbolic.arrays import as_array, is_finite, sqrt, where
from jaxsde.symbolic.graph import Node, Scalar
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.ball.blur import Blur
from jaxsde.walk.steps.ball.coefficients import Coefficients
from jaxsde.walk.steps.ball.series import Expansion, Jet, horner, polynomial_jet
from jaxsde.walk.steps.ball.tails import Majorant, Remainder


class Centre:
    """c(s), of degree `order` + j in layer j. Its first velocity may differ from the drift."""

    def __init__(
        self, coefficients: Coefficients, here: Here, velocity: np.ndarray, order: int
    ) -> None:
        self.coefficients, self.here, self.order = coefficients, here, order
        self.rising = [[*pair] for pair in zip(here.position, velocity, strict=True)]
        for n in range(2, order + len(coefficients.layers)):
            expand = Expansion(coefficients.calculator, n, self._sources(n, 0.0, _same))
            for i, drift in enumerate(coefficients.model.drift):
                if n <= order + coefficients.depth[i]:
                    term = expand(drift).head[-1] * (1 / n)
                    if coefficients.may_kink and not coefficients.depth[i]:
                        term = where(is_finite(term), term, 0.0)  # as for |x|^1.5 at 0
                    self.rising[i].append(term)

    def _sources(
        self, order: int, s: Scalar, size: Callable[[Scalar], Scalar]
    ) -> list[tuple[Node, Jet]]:
        model, clock = self.coefficients.model, [self.here.time, self.here.pace]
        pairs = zip([model.time, *model.position], [clock, *self.rising], strict=True)
        return [(variable, polynomial_jet(rising, order, s, size)) for variable, rising in pairs]

    def travel(self, s: Scalar) -> np.ndarray:
        """c(s) - x."""
        return as_array([horner(rising[1:], s) * s for rising in self.rising])

    def velocity(self, s: Scalar) -> np.ndarray:
        return as_array([horner(_slope(rising), s) for rising in self.rising])

    def mean_velocity(self, duration: Scalar) -> Blur:
        """(c(s) - x) / s, for s up to the duration."""
        return _enclosed([rising[1:] for rising in self.rising], duration)

    def mean_acceleration(self, duration: Scalar) -> Blur:
        """(c'(s) - c'(0)) / s."""
        return _enclosed([_slope(rising)[1:] for rising in self.rising], duration)

    def lag(self, j: int, duration: Scalar) -> np.ndarray:
        """Bounds on |mu(c(s)) - c'(s)| / s^(order + j) in layer j. Across a kink there is none."""
        order, model = self.order + j, self.coefficients.model
        sources = self._sources(order, duration, abs)
        bound = Majorant(self.coefficients.calculator, order, sources, duration)
        return as_array([bound(model.drift[i]).tail for i in self.coefficients.layers[j]])

    def expansion(self, order: int, s: Scalar, offset: np.ndarray) -> Remainder:
        """Jets at y, where layer l of y - c(s) is s^(l + 1/2) offset.

        They serve for expressions with no slope in a layer before order - 1. What those read of
        such a layer is constant on the box, so it is read on the centre.
        """
        clock, *sources = self._sources(order, s, _same)
        for i, (variable, jet) in enumerate(sources):
            ahead = self.coefficients.depth[i] - order
            if ahead >= -1:
                scale = s**ahead * sqrt(s) if ahead >= 0 else 1 / sqrt(s)
                sources[i] = variable, jet._replace(tail=jet.tail + offset[i] * scale)
        return Remainder(self.coefficients.calculator, order, [clock, *sources], s)

    def surplus(self, j: int, s: Scalar, offset: np.ndarray) -> np.ndarray:
        """(mu(y) - c'(s)) / s^j in layer j >= 1. The lower powers cancel, and are not formed."""
        expand, drift = self.expansion(j, s, offset), self.coefficients.model.drift
        return as_array([
            expand(drift[i]).tail - horner(_slope(self.rising[i])[j:], s)
            for i in self.coefficients.layers[j]
        ])  # fmt: skip


def _same(value: Scalar) -> Scalar:
    return value


def _slope(rising: list[Scalar]) -> list[Scalar]:
    return [n * term for n, term in enumerate(rising)][1:]


def _enclosed(polynomials: list[list[Scalar]], duration: Scalar) -> Blur:
    blur, half = Blur.zeros(len(polynomials)), duration / 2
    for i, rising in enumerate(polynomials):
        first, second, *rest = *rising, 0.0, 0.0
        blur.middle[i] = first + second * half
        blur.radius[i] = abs(second * half) + horner([*map(abs, rest)], duration) * duration**2
    return blur
