"""What the traced form of a change of coordinates shows, whatever its numbers are."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsde.intervals.box import branches_meet
from jaxsde.symbolic import float64
from jaxsde.symbolic.dependence import Traced, graph_of, vector_trace
from jaxsde.symbolic.graph import Node, ancestors, is_node, mask_of

Map = Callable[[Any, Any], Any]  # of a time and a flat state

_SWITCHES = {
    *("lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin"),
    *("floor", "ceil", "round", "sign", "rem", "atan2", "search"),
}
_KINKS = {"abs", "max", "min"}
_POLES = {"div", "pow", "integer_pow", "rsqrt", "tan"}  # tanh(1 / u) jumps, with no switch


def is_coordinatewise(forward: Map, size: int) -> bool:
    """Whether each new coordinate depends on no old one but its own."""
    graph = _graph(forward, size)
    time, *state = graph.inputs
    pairs = zip(graph.outputs, state, strict=True)
    return not any(mask_of(new) & ~(old.mask | time.mask) for new, old in pairs)


def switches_on_state(forward: Map, size: int) -> np.ndarray:
    """For each new coordinate, whether it holds a switch on the state."""
    if not _holds(_SWITCHES, forward, size):
        return np.zeros(size, bool)
    graph = _graph(forward, size)
    mask = ~graph.inputs[0].mask
    return np.array([any(map(_is_switch, _reading(mask, [new]))) for new in graph.outputs])


def faults_in_time(forward: Map, size: int) -> tuple[bool, bool]:
    """Whether the map holds a switch on the time, and whether it may have a pole in time."""
    if not _holds(_SWITCHES | _POLES, forward, size):
        return False, False
    graph = _graph(forward, size)
    mask = graph.inputs[0].mask
    nodes = _reading(mask, graph.outputs)
    poles = [node for node in nodes if node.operation in _POLES and _divisor(node) & mask]
    is_sign = any(node.operation in _KINKS for node in _reading(mask, poles))  # as u / abs(u) is
    return is_sign or _may_jump(mask, graph.outputs), bool(poles)


def _may_jump(mask: int, values: Any) -> bool:
    """Whether a switch shows in the values. It does not where a `where`'s two branches meet."""
    shown = set(filter(is_node, values))
    for node in reversed(_reading(mask, values)):
        if node in shown:
            if _is_switch(node):
                return True
            inputs = node.inputs
            if node.operation == "select" and inputs[0].mask & mask and branches_meet(node, mask):
                inputs = (*inputs[0].inputs, *inputs[1:])
            shown.update(filter(is_node, inputs))
    return False


def _divisor(node: Node) -> int:
    """The variables that can make it infinite."""
    return mask_of(node.inputs[1 if node.operation == "div" else 0])


def _is_switch(node: Node) -> bool:
    return node.is_logical or node.operation in _SWITCHES


def _reading(mask: int, values: Any) -> list[Node]:
    return [node for node in ancestors(values) if node.mask & mask]


def _graph(forward: Map, size: int) -> Traced:
    """The map as symbolic scalars. Its inputs are the time, then the state."""
    with float64():
        return graph_of(vector_trace(lambda at: forward(at[0], at[1:]), 1 + size))


def _holds(primitives: set[str], forward: Map, size: int) -> bool:
    """A quick first look, which spares most maps their graph. Truncation counts as a switch."""
    return any(
        equation.primitive.name in primitives
        or (equation.primitive.name == "convert_element_type" and _truncates(equation))
        for equation in _equations(jax.make_jaxpr(forward)(np.zeros(()), np.zeros(size)).jaxpr)
    )


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                yield from _equations(getattr(inner, "jaxpr", inner))


def _truncates(equation: Any) -> bool:
    before, after = (atoms[0].aval.dtype for atoms in (equation.invars, equation.outvars))
    return jnp.issubdtype(before, jnp.floating) and not jnp.issubdtype(after, jnp.floating)
