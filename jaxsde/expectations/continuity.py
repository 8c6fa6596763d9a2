"""Prove that a payoff has no jump in its moving inputs. What cannot be proved counts as one."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsde.symbolic import Trace, float64, origins, reused
from jaxsde.symbolic.graph import (
    FLAT,
    Node,
    Scalar,
    ancestors,
    is_operation,
    is_zero,
    mask_of,
    non_negative,
)
from jaxsde.symbolic.traces import type_of
from jaxsde.symbolic.tracing import Tracer
from jaxsde.walk.gradients.ties import COMPARISONS, sides_meet

_STEPPED = frozenset((
    *("floor", "ceil", "round", "sign", "rem", "atan2", "nextafter", "reduce_precision"),
    *("stop_gradient", "pure_callback", "io_callback"),
))  # fmt: skip
_DIVIDING = frozenset(("div", "integer_pow", "pow", "rsqrt"))
_BENDING = frozenset(("abs", "max", "min", "sqrt", "rsqrt", "pow"))
_PARTIAL = ("log", "log1p", "sqrt", "pow", "asin", "acos", "acosh", "atanh", "erf_inv")


@reused
def find_jump(trace: Trace, is_moving: tuple[bool, ...]) -> str | None:
    """Why the trace may jump. `is_moving` has a flag for each captured value, then its input."""
    suspect = next(_suspects(trace.jaxpr), None)
    names = {equation.primitive.name for equation in equations(trace.jaxpr)}
    if suspect is None and not (names & _DIVIDING and names & _BENDING):
        return None
    try:
        outputs = _as_graph(trace, is_moving)
    except (NotImplementedError, ValueError):  # it has an operation without a rule, or is huge
        return suspect and f"it may jump at the JAX primitive '{suspect}'"
    nodes = [node for node in ancestors(outputs) if node.mask]
    return next(filter(None, (_jump_at(node, nodes, outputs) for node in nodes)), None)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those that reach an output, at any depth."""
    for equation in origins.needed(jaxpr):
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def _suspects(jaxpr: Any) -> Iterator[str]:
    """The primitives that round, or that make a decision from a real number."""

    def is_real(atom: Any) -> bool:
        return jnp.issubdtype(getattr(atom.aval, "dtype", np.int32), jnp.inexact)

    for equation in equations(jaxpr):
        decides = any(map(is_real, equation.invars)) and not all(map(is_real, equation.outvars))
        decides |= equation.primitive.name == "sort" and len(equation.invars) > 1  # by keys
        is_plain = not any(True for _ in core.jaxprs_in_params(equation.params))
        if equation.primitive.name in _STEPPED or (decides and is_plain):
            yield equation.primitive.name


def _as_graph(trace: Trace, is_moving: tuple[bool, ...]) -> list[Scalar]:
    """The outputs, with a variable for each moving number and a parameter for each other."""
    types = [*trace.captured_types, type_of(trace.jaxpr.invars[-1].aval)]
    pairs = list(zip(types, is_moving, strict=True))

    def replay(fixed: list[Any], *moving: Any) -> Any:
        supplies = iter(fixed), iter(moving)
        *captured, draw = (next(supplies[flag]) for flag in is_moving)
        return jax.tree.leaves(trace.evaluate([], captured, draw))

    # A library function is recognised only in the precision that it was traced in.
    with float64(), jax.enable_x64(types[-1].dtype == np.float64):
        moving = [kind for kind, flag in pairs if flag]
        again = Trace(replay, [kind for kind, flag in pairs if not flag], *moving)
        tracer = Tracer.of(again)
        inputs = [tracer.graph.variables(kind.size).reshape(kind.shape) for kind in moving]
        return [value for array in tracer(again, *inputs) for value in array.flat]


def _jump_at(node: Node, nodes: list[Node], outputs: list[Scalar]) -> str | None:
    if node.operation in COMPARISONS:
        users = [other for other in nodes if any(x is node for x in other.inputs)]
        is_local = all(user.operation == "select" for user in users)
        if not (is_local and _sides_meet(node, users)) and not _sides_meet(node, outputs):
            return "it jumps, or may jump, where a comparison turns"
    elif node.operation in FLAT and not node.is_logical:
        return "it rounds, or takes a sign or an index"
    elif node.operation == "atan2":
        return "an angle jumps where it wraps round"
    elif node.operation in ("mul", "div") and _is_a_sign(node):
        return "it divides a number by its own size, which is a step"
    return None


def _sides_meet(comparison: Any, values: list[Any]) -> bool:
    if any(not mask_of(x) and x in (math.inf, -math.inf) for x in comparison.inputs):
        # A test for NaN or infinity turns at the edge of a domain.
        beneath = [x for x in ancestors([comparison]) if x.mask and x.operation in _PARTIAL]
        return all(non_negative(x.inputs[0]) and x.operation in ("sqrt", "pow") for x in beneath)
    return sides_meet(comparison, values)


def _is_a_sign(node: Node) -> bool:
    """Whether a product has u / |u| or max(u, 0) / u in it, or the inverse."""
    factors, stack = set(), [(node, True)]
    while stack:
        value, is_above = pair = stack.pop()
        if mask_of(value) and pair not in factors:
            factors.add(pair)
            if is_operation(value, "mul", "neg", "div"):
                sides = is_above, is_above != (value.operation == "div")
                stack += zip(value.inputs, sides, strict=False)
    return any((_bent(value), not is_above) in factors for value, is_above in factors)


def _bent(value: Any) -> Scalar:
    """u, if the value is |u|, max(u, 0), min(u, 0) or the root of u^2."""
    if is_operation(value, "sqrt") and is_operation(value.inputs[0], "square"):
        return value.inputs[0].inputs[0]
    is_ramp = is_operation(value, "max", "min") and is_zero(value.inputs[1])
    return value.inputs[0] if is_ramp or is_operation(value, "abs") else None
