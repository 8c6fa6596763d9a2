"""The linear step for coefficients that vary in time, with its derivative right to rounding too."""

from jaxsde.symbolic.arrays import every, largest
from jaxsde.symbolic.graph import Scalar, mask_of
from jaxsde.walk.gradients.chain import Chain
from jaxsde.walk.gradients.constants import Constants
from jaxsde.walk.steps import Here
from jaxsde.walk.steps.linear.discs import has_discs
from jaxsde.walk.steps.linear.varying import MOST_CHANGE, TOLERANCE, VaryingLeap, _Rule

_STEEPEST = 2.0**10  # a rate's tangent on the disc, over its largest value at a node


class MovingVaryingLeap(VaryingLeap):
    """A rule that suits a sin(100 t) at a = 0 need not suit its derivative in a."""

    def __init__(self, leap: VaryingLeap, constants: Constants) -> None:
        super().__init__(leap.model, leap.rates, leap.offsets, leap.columns)
        chain, time = Chain(constants, {}), leap.model.time

        def slopes(value: Scalar) -> list[Scalar]:
            return [x for x in chain([value])[0].values() if mask_of(x) & time.mask]

        integrals = [(a, b, 1) for a, b in zip(self.rates, self.offsets, strict=True)]
        integrals += [(column.rate, column.variance, 2) for column in self.columns]
        self.integrals = [(a, x, power) for a, b, power in integrals for x in slopes(b)]
        self.rate_slopes = [x for rate in self.rates for x in slopes(rate)]
        self.slopes = [*self.rate_slopes, *(x for _, x, _ in self.integrals)]
        self.has_bounds = has_discs(self.slopes, time)

    def is_accurate(self, here: Here, duration: Scalar) -> Scalar:
        rule = _Rule(self.model, here, duration)
        holds = [super().is_accurate(here, duration), *map(rule.is_settled, self.slopes)]
        for integral in (rule.integral(*x) for x in self.integrals):
            holds.append(integral.error <= TOLERANCE * (integral.size + TOLERANCE * duration))
        for slope in self.rate_slopes:
            radius, size = rule.disc(slope).radius, largest(abs(rule._at_nodes(slope)))
            holds.append((rule.half * radius <= MOST_CHANGE) | (radius <= _STEEPEST * size))
        return every(holds)
