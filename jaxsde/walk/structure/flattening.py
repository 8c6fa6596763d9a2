"""Rewrite an equation in the coordinates of its first charts."""

import numpy as np

from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.graph import Node, Scalar, Substitution, ancestors, apply, is_node
from jaxsde.walk.structure.chart_kinds import Chart
from jaxsde.walk.structure.equation import Coefficients, Facts, substitute

_SPECIAL_POWERS = (0.5, 1.0, 1.5)  # they may allow a linear or a square-root step


class Flattening(Substitution):
    """Rewrites functions of the position in the charts' coordinates."""

    def __init__(self, position: np.ndarray, charts: list[Chart]) -> None:
        super().__init__((x, chart.rewritten(x)) for x, chart in zip(position, charts, strict=True))
        pairs = zip(position, charts, strict=True)
        self.charts = {x.mask: chart for x, chart in pairs if chart.y is not x}

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        if node.mask in self.charts and node.operation in ("add", "sub"):  # it may cancel
            return self.charts[node.mask].rewritten(node)
        return super().visit(node, *inputs)


def with_plain_powers(equation: Coefficients, facts: Facts) -> Substitution:
    """Makes a constant of each power in the noise that this call gives a special value."""
    plain = []
    for node in ancestors(equation.noise.flat):
        if node.operation == "pow" and _has_a_given_power(node):
            base, exponent = node.inputs
            values = [p for p in _SPECIAL_POWERS if facts.holds(apply("eq", exponent, p))]
            plain += [(node, base**p) for p in values]
    return Substitution(plain)


def _has_a_given_power(node: Node) -> bool:
    return bool(node.mask) and is_node(node.inputs[1]) and not node.inputs[1].mask


def in_charts(equation: Coefficients, charts: list[Chart], flatten: Flattening) -> Coefficients:
    drift, noise = equation.drift.copy(), equation.noise.copy()
    for i, chart in enumerate(charts):
        drift[i], noise[i] = chart.drift, chart.row
    parts = (as_array(substitute(flatten, part)) for part in (drift, noise))
    return Coefficients(equation.time, as_array([chart.y for chart in charts]), *parts)
