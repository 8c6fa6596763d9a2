"""The first chart: a logarithm or power of each coordinate whose noise vanishes at zero.

Where row i of the diffusion is |x_i|^p times something, y_i = log|x_i| (p = 1) or |x_i|^(1-p)
removes that factor. A chart covers one side of zero, so the path must not be driven across.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsde.symbolic.algebra import Factoring, Simplifier
from jaxsde.symbolic.arrays import as_array, exp, log, total, where
from jaxsde.symbolic.graph import (
    Pass,
    Scalar,
    Substitution,
    is_zero,
    joint_mask,
    mask_of,
    non_negative,
)
from jaxsde.walk.structure.equation import Coefficients, Facts, substitute

_HIGHEST_POWER = 0.999  # beyond it |x|^(1-p) is so near 1 that it loses the digits of x

Hold = Callable[[Scalar], Scalar]  # makes a constant of a function of the position


class Charts(NamedTuple):
    equation: Coefficients
    backward: np.ndarray  # x in terms of y
    forward: np.ndarray  # y in terms of x
    powers: list[float]  # 0 where there is no chart
    signs: list[Scalar]


class _Side(NamedTuple):
    """One coordinate as sign * size, with its coefficients split into size^power * rest."""

    sign: Scalar
    size: Scalar
    power: float
    row: list[Scalar]
    drift_power: float
    drift: Scalar  # of the size


def first_charts(equation: Coefficients, hold: Hold, facts: Facts, flatten: bool) -> Charts:
    x, count = equation.position, len(equation.position)
    sides = {i: side for i in range(count if flatten else 0) if (side := _side(equation, i, hold))}
    # Whether one coordinate keeps its sign may rest on another's keeping its own.
    while crossing := [i for i in sides if _may_cross(i, sides, equation, hold, facts)]:
        sides = {i: side for i, side in sides.items() if i not in crossing}

    position, drift, noise = x.copy(), equation.drift.copy(), equation.noise.copy()
    backward, forward = x.copy(), x.copy()
    for i, (sign, size, power, row, drift_power, rest) in sides.items():
        # Itô's formula for f(|x|), where f' = slope |x|^-p.
        slope = 1 - power or 1.0
        bent = power / 2 * size ** (power - 1) * total([entry * entry for entry in row])
        y = position[i] = x[i].graph.variable(non_negative=power < 1)
        if power < 1:
            size_of_y, forward[i] = y ** (1 / slope), abs(x[i]) ** slope
        else:  # a coordinate that is zero stays so, whatever y does
            is_alive = abs(x[i]) > 0
            size_of_y = hold(where(is_alive, 1.0, 0.0)) * exp(y)
            forward[i] = log(where(is_alive, abs(x[i]), 1.0))
        back = Substitution([(size, size_of_y)])
        drift[i] = back(slope * (rest * size ** (drift_power - power) - bent))
        noise[i] = [back(slope * sign * entry) for entry in row]
        backward[i] = sign * size_of_y
    rewrite = Substitution(zip(x, backward, strict=True))
    drift, noise = (as_array(substitute(rewrite, part)) for part in (drift, noise))
    powers = [sides[i].power if i in sides else 0.0 for i in range(count)]
    signs = [sides[i].sign if i in sides else 0.0 for i in range(count)]
    return Charts(
        Coefficients(equation.time, position, drift, noise), backward, forward, powers, signs
    )


def _side(equation: Coefficients, i: int, hold: Hold) -> _Side | None:
    x = equation.position[i]
    if not all(is_zero(entry) or mask_of(entry) & x.mask for entry in equation.noise[i]):
        return None
    size = x.graph.variable(non_negative=True)
    factor = Factoring(size)

    def factored(sign: Scalar) -> tuple[float, list[Scalar]]:
        signed = Substitution([(x, sign * size)])
        if all(map(is_zero, equation.noise[i])):  # as for a discount factor, dD = -r D dt
            power, rest = factor(signed(equation.drift[i]))
            is_product = mask_of(rest) & joint_mask(equation.position) and not rest.mask & size.mask
            return float(power == 1 and bool(is_product)), list(equation.noise[i])
        return factor.common(*(factor(signed(entry)) for entry in equation.noise[i]))

    if not 0 < factored(x.graph.parameter())[0] <= 1:
        return None
    sign = hold(where(x < 0, -1.0, 1.0))
    power, row = factored(sign)
    if power > _HIGHEST_POWER:
        power, row = 1.0, [entry * size ** (power - 1) for entry in row]
    drift_power, rest = factor(Substitution([(x, sign * size)])(equation.drift[i]))
    return _Side(sign, size, power, row, drift_power, sign * rest)


def _may_cross(
    i: int, sides: dict[int, _Side], equation: Coefficients, hold: Hold, facts: Facts
) -> bool:
    """Whether the drift may carry coordinate i through zero. It decides the cost, not the law."""
    side = sides[i]
    if side.drift_power > 0 or is_zero(side.drift):
        return False
    signed = [(equation.position[j], other.sign * other.size) for j, other in sides.items()]
    at_zero = Simplifier()(Substitution([*signed, (side.size, 0.0)])(side.drift))
    if side.power < 1:  # the square-root step needs this chart, and copes with zero itself
        return not mask_of(at_zero) and facts.holds(at_zero < 0) is True
    starts_away = facts.holds(hold(abs(equation.position[i])) > 0)
    return not (starts_away and _Signs(facts)(at_zero) in (0, 1))


class _Signs(Pass):
    """1 for an expression that is never negative, -1 if never positive, 0 if both, else None."""

    def __init__(self, facts: Facts) -> None:
        super().__init__()
        self.facts = facts

    def leaf(self, value: Scalar) -> int | None:
        if is_zero(value):
            return 0
        return 1 if self.facts.holds(value >= 0) else -1 if self.facts.holds(value <= 0) else None

    def visit(self, node: Scalar, *signs: int | None) -> int | None:
        if non_negative(node):
            return 1
        known = [sign for sign in signs if sign is not None]
        if len(known) < len(signs):
            return None
        match node.operation:
            case "neg":
                return -known[0]
            case "mul" | "div":
                return known[0] * known[1]
            case "add" | "sub":
                left, right = known[0], known[1] * (1 if node.operation == "add" else -1)
                return left or right if left * right >= 0 else None
        return None
