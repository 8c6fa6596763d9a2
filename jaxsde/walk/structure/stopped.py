"""Coefficients as they read the coordinates that absorption has stopped."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxsde.symbolic.arrays import negation, where
from jaxsde.symbolic.graph import STEPS, Node, Scalar, Substitution, mask_of

_ROUGH = STEPS | {"sqrt", "cbrt", "pow", "abs", "max", "min"}


class Rest(NamedTuple):
    """A coordinate on one of its levels."""

    is_there: Scalar
    variable: Node
    place: Scalar


class Stopped(Substitution):
    """A root, kink or switch that is constant while a coordinate is on its level is that constant.

    The level is often just where it is rough, so no box could show that it is smooth.
    """

    def __init__(self, pairs: Iterable[tuple[Node, Scalar]], rests: list[Rest], space: int) -> None:
        super().__init__(pairs)
        self.space = space
        self.rests = [(rest, Substitution([(rest.variable, rest.place)])) for rest in rests]

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        value = super().visit(node, *inputs)
        if node.operation not in _ROUGH or node.width:
            return value
        for (is_there, variable, _), on_level in self.rests:
            if node.mask & variable.mask and not mask_of(fixed := on_level(node)) & self.space:
                if node.is_logical:
                    value = (is_there & fixed) | (negation(is_there) & value)
                else:
                    value = where(is_there, fixed, value)
        return value
