"""Branches become selects, and loops are unrolled."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsde.symbolic import primitives
from jaxsde.symbolic.graph import is_node, joint_mask
from jaxsde.symbolic.origins import equations_within
from jaxsde.symbolic.primitives import kind_of

Run = Callable[[Any, Sequence[np.ndarray]], list[np.ndarray]]  # interprets a jaxpr


def cond(run: Run, equation: Any, inputs: list[np.ndarray]) -> list[Any]:
    bodies, which = equation.params["branches"], inputs[0][()]
    if not is_node(which):
        return run(bodies[int(np.clip(which, 0, len(bodies) - 1))], inputs[1:])
    if not any(joint_mask(x.flat) for x in inputs) and any(map(_calls_back, bodies)):
        raise NotImplementedError  # a check on args raises in one branch, so JAX must choose
    branches = [run(body, inputs[1:]) for body in bodies]
    return [
        primitives.choose(inputs[0], cases, kind_of(variable) == "b")
        for variable, *cases in zip(equation.outvars, *branches, strict=True)
    ]


def _calls_back(body: Any) -> bool:
    return any("callback" in equation.params for equation in equations_within(body))


def scan(run: Run, equation: Any, inputs: list[np.ndarray]) -> list[Any]:
    body = equation.params["jaxpr"]
    # Sliced inputs and stacked outputs are the ones that lose an axis inside the body.
    whole = _same_rank(equation.invars, body.jaxpr.invars)
    carried = _same_rank(equation.outvars, body.jaxpr.outvars)
    fixed, carry = inputs[: whole - carried], inputs[whole - carried : whole]
    stacks = [np.empty(variable.aval.shape, object) for variable in equation.outvars[carried:]]
    for step in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
        outputs = run(body, [*fixed, *carry, *(x[step, ...] for x in inputs[whole:])])
        carry = outputs[:carried]
        for stack, output in zip(stacks, outputs[carried:], strict=True):
            stack[step, ...] = output
    return [*carry, *stacks]


def _same_rank(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


RULES = {"cond": cond, "scan": scan}
