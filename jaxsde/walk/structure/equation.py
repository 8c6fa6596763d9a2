"""A symbolic equation, a change of its coordinates, and what may be assumed of its numbers."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsde.symbolic.arrays import each
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import Node, Scalar, Substitution, ancestors, is_node, width_of


@dataclasses.dataclass(frozen=True)
class Coefficients:
    """An Itô equation in symbolic form."""

    time: Scalar  # a variable
    position: np.ndarray  # (d,) variables
    drift: np.ndarray  # (d,)
    noise: np.ndarray  # (d, noises)


def substitute(substitution: Substitution, values: Any) -> Any:
    return each(substitution, values)


class Change(NamedTuple):
    """An equation in new coordinates.

    Anchors are the numbers that the change leaves out because they stay fixed along the path,
    such as a conserved total or a sign. Each is a new variable, with its value in terms of the
    old position. The model makes it a constant of the run or, if an event may move it, of a draw.
    """

    equation: Coefficients  # in the new position and the anchors
    backward: np.ndarray  # the old position, in terms of the new one and the anchors
    forward: np.ndarray  # the new position, in terms of the old one
    anchors: Sequence[tuple[Node, Scalar]] = ()


class Facts:
    """Answers questions about the parameters of one call, and remembers them.

    A plan serves every later call that gives the same answers. A number that JAX is tracing is
    NaN here, and nothing is known of what depends on it.
    """

    def __init__(self, parameters: Iterable[Node], numbers: np.ndarray) -> None:
        self._known = bind(list(parameters), numbers)
        self.answers: dict[Node, bool | None] = {}

    def guess(self, values: Iterable[Scalar]) -> np.ndarray:
        """Present values, to guide a choice such as a pivot. They prove nothing for later calls."""
        scalars = (np.nan if width_of(value) else value for value in values)
        return np.array(in_numpy(scalars, self._known), float)

    def holds(self, condition: Scalar) -> bool | None:
        """Whether a condition on parameters alone is true, or None if that cannot be known."""
        if not is_node(condition):
            return bool(condition)
        if condition.width:  # it is about a layer of a network, whose entries need not agree
            return None
        if condition not in self.answers:
            sources = [node for node in ancestors([condition]) if not node.inputs]
            is_known = all(not np.isnan(self._known.get(node, np.nan)) for node in sources)
            self.answers[condition] = bool(self.guess([condition])[0]) if is_known else None
        return self.answers[condition]

    def agree_with(self, answers: dict[Node, bool | None]) -> bool:
        return all(self.holds(condition) == answer for condition, answer in answers.items())
