"""Prove by algebra that values do not jump where a comparison turns."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxsde.symbolic.algebra import Simplifier
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.graph import (
    Node,
    Scalar,
    Substitution,
    ancestors,
    apply,
    is_node,
    is_zero,
    mask_of,
)

COMPARISONS = ("lt", "le", "eq")

Tie = list[tuple[Node, Scalar]]  # replacements that make a comparison's two sides equal


def sides_meet(comparison: Any, values: Sequence[Scalar]) -> bool:
    """Whether, where its two sides are equal, the values are the same whichever way it goes."""

    def meet_at(tie: Tie) -> bool:
        yes, no = (_AtATie([*tie, (comparison, flag)]) for flag in (True, False))
        return all(is_zero(Simplifier()(apply("sub", yes(x), no(x)))) for x in values)

    return any(all(map(meet_at, ties)) for ties in _ways_to_tie(*comparison.inputs))


def vanishing_with(other: Node) -> Callable[[Scalar], bool]:
    """A test of whether algebra shows that a value is zero wherever the other one is."""
    ways = [list(map(Substitution, ties)) for ties in _ways_to_tie(other, 0.0)]
    simplify = Simplifier()
    return lambda value: any(all(is_zero(simplify(at(value))) for at in way) for way in ways)


def _ways_to_tie(*sides: Scalar) -> Iterator[list[Tie]]:
    """Each list covers the whole place where the two sides are equal."""
    # The younger side cannot occur inside the older one, so it is the one to replace.
    young, other = sorted(sides, key=lambda x: -x.serial if mask_of(x) else 1)
    if young.operation == "abs":
        yield [[(young, other), (young.inputs[0], side)] for side in (other, -other)]
    else:
        yield [[(young, other)]]
    if root := solved(apply("sub", young, other), 0.0):
        yield [[root]]


def solved(value: Scalar, level: Scalar) -> tuple[Node, Scalar] | None:
    """A variable in which the value is affine with a known slope, and what brings it to `level`."""
    calculus = Calculus()
    for variable in (node for node in ancestors([value]) if node.mask and not node.inputs):
        slope = calculus.partial(value, variable)
        if not is_node(slope) and slope:
            root = calculus.simplify(variable + (level - value) / slope)
            if not mask_of(root) & variable.mask:
                return variable, root
    return None


class _AtATie(Substitution):
    """Another comparison that may turn at the same tie stays open, so that it hides nothing."""

    def visit(self, node: Node, *inputs: Scalar) -> Scalar:
        if node.operation in COMPARISONS:
            gap = Simplifier()(apply("sub", *inputs))
            if is_node(gap) or gap == 0:
                return node
        return super().visit(node, *inputs)
