"""Prove that a payoff has no jump in its moving inputs. What cannot be proved counts as one."""

import functools
import itertools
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
    joint_mask,
    mask_of,
    non_negative,
)
from jaxsde.symbolic.traces import type_of
from jaxsde.symbolic.tracing import Tracer
from jaxsde.walk.gradients.ties import COMPARISONS, sides_meet, vanishing_with

_STEPPED = frozenset((
    *("floor", "ceil", "round", "sign", "rem", "atan2", "nextafter", "reduce_precision"),
    *("stop_gradient", "pure_callback", "io_callback"),
    *("qr", "geqrf", "eig", "schur", "hessenberg", "tridiagonal"),
))  # fmt: skip
_SPECTRAL = {"eigh": 1, "svd": 0}  # which result holds the values
_DIVIDING = frozenset(("div", "integer_pow", "pow", "rsqrt"))
_BENDING = frozenset(("abs", "max", "min", "sqrt", "rsqrt", "pow"))
_PARTIAL = ("log", "log1p", "sqrt", "pow", "asin", "acos", "acosh", "atanh", "erf_inv")
_CUT = frozenset((*_PARTIAL, "rsqrt", "atan", "asinh"))  # in the complex plane


@reused
def find_jump(trace: Trace, is_moving: tuple[bool, ...]) -> str | None:
    """Why the trace may jump. `is_moving` has a flag for each captured value, then its input."""
    suspect = next(_suspects(trace.jaxpr), None)
    names = {equation.primitive.name for equation in equations(trace.jaxpr)}
    if suspect is None and "atan" not in names and not (names & _DIVIDING and names & _BENDING):
        return None
    try:
        outputs, draw = _as_graph(trace, is_moving)
    except (NotImplementedError, ValueError):  # it has an operation without a rule, or is huge
        return suspect and f"it may jump at the JAX primitive '{suspect}'"
    nodes = [node for node in ancestors(outputs) if node.mask]
    if any(_wraps(node, draw) for node in nodes):
        return "an angle jumps where it wraps round"
    if _holds_a_sign(nodes):
        return "it divides a number by its own size, which is a step"
    return next(filter(None, (_jump_at(node, nodes, outputs) for node in nodes)), None)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those that reach an output, at any depth."""
    for equation in origins.needed(jaxpr):
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def _suspects(jaxpr: Any) -> Iterator[str]:
    """The primitives that round, choose a branch, or make a decision from a real number."""
    needed = origins.needed(jaxpr)
    live = set(map(id, [*jaxpr.outvars, *(x for equation in needed for x in equation.invars)]))
    for equation in needed:
        is_used = [id(variable) in live for variable in equation.outvars]
        bodies = list(core.jaxprs_in_params(equation.params))
        if equation.primitive.name == "jit":
            (body,) = bodies
            bodies = [body.replace(outvars=list(itertools.compress(body.outvars, is_used)))]
        if _is_suspect(equation, is_used, bool(bodies)):
            yield equation.primitive.name
        for body in bodies:
            yield from _suspects(body)


def _is_suspect(equation: Any, is_used: list[bool], has_a_body: bool) -> bool:
    def is_a(kind: Any, atoms: Any) -> list[bool]:
        return [jnp.issubdtype(getattr(x.aval, "dtype", np.int32), kind) for x in atoms]

    name, inputs = equation.primitive.name, equation.invars
    if name in _SPECTRAL:  # the values are continuous, but a vector's sign is a convention
        return any(used for i, used in enumerate(is_used) if i != _SPECTRAL[name])
    is_cut = name in _CUT and any(is_a(jnp.complexfloating, inputs))
    decides = any(is_a(jnp.inexact, inputs)) and not all(is_a(jnp.inexact, equation.outvars))
    decides |= name == "sort" and len(inputs) > 1  # by keys
    return name in _STEPPED or is_cut or (decides and not has_a_body)


def _as_graph(trace: Trace, is_moving: tuple[bool, ...]) -> tuple[list[Scalar], int]:
    """The outputs, with a variable for each moving number, and the mask of the draw's."""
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
        outputs = [value for array in tracer(again, *inputs) for value in array.flat]
    return outputs, joint_mask(inputs[-1].flat) if is_moving[-1] else 0


def _jump_at(node: Node, nodes: list[Node], outputs: list[Scalar]) -> str | None:
    if node.operation in COMPARISONS:
        users = [other for other in nodes if any(x is node for x in other.inputs)]
        is_local = all(user.operation == "select" for user in users)
        if not (is_local and _sides_meet(node, users)) and not _sides_meet(node, outputs):
            return "it jumps, or may jump, where a comparison turns"
    elif node.operation in FLAT and not node.is_logical:
        return "it rounds, or takes a sign or an index"
    return None


def _sides_meet(comparison: Any, values: list[Any]) -> bool:
    if any(not mask_of(x) and x in (math.inf, -math.inf) for x in comparison.inputs):
        # A test for NaN or infinity turns at the edge of a domain.
        beneath = [x for x in ancestors([comparison]) if x.mask and x.operation in _PARTIAL]
        return all(non_negative(x.inputs[0]) and x.operation in ("sqrt", "pow") for x in beneath)
    return sides_meet(comparison, values)


def _factors(node: Scalar) -> tuple[list[Node], list[Node]]:
    """The moving factors of a product: those above the line, and those below it."""
    factors: dict[tuple[Node, bool], None] = {}
    stack = [(node, True)]
    while stack:
        value, is_above = pair = stack.pop()
        if mask_of(value) and pair not in factors:
            factors[pair] = None
            if is_operation(value, "mul", "neg", "div"):
                sides = is_above, is_above != (value.operation == "div")
                stack += zip(value.inputs, sides, strict=False)
    plain = [pair for pair in factors if not is_operation(pair[0], "mul", "neg", "div")]
    return [x for x, is_above in plain if is_above], [x for x, is_above in plain if not is_above]


def _holds_a_sign(nodes: list[Node]) -> bool:
    """Whether some product is 0 / 0 at a kink, as u / |u| and max(u, 0) / u are."""
    kinked: set[Node] = set()
    for node in nodes:
        is_a_kink = node.operation in ("max", "min") or _bent(node) is not node
        if is_a_kink or any(x in kinked for x in node.inputs if mask_of(x)):
            kinked.add(node)
    test_for = functools.cache(vanishing_with)
    return any(
        test_for(_bent(below))(above)
        for node in nodes
        if node in kinked and node.operation in ("mul", "div")
        for above, below in itertools.product(*_factors(node))
        if above in kinked or below in kinked
    )


def _bent(value: Node) -> Node:
    """u, if the value is |u|, max(u, 0), min(u, 0) or the root of u^2. Otherwise the value."""
    if value.operation == "sqrt" and is_operation(value.inputs[0], "square"):
        return value.inputs[0].inputs[0]
    is_ramp = value.operation in ("max", "min") and is_zero(value.inputs[1])
    return value.inputs[0] if is_ramp or value.operation == "abs" else value


def _wraps(node: Node, draw: int) -> bool:
    """Whether it is an angle: atan2, or the arctangent of a tangent or of a ratio of the draw's."""
    if node.operation != "atan":
        return node.operation == "atan2"
    above, below = _factors(node.inputs[0])
    is_a_ratio = any(x.mask & draw and not x.non_negative for x in below)
    return is_a_ratio or any(x.operation == "tan" for x in above)
