"""Gradients that are refused whatever the numbers, each with its cause."""

from collections.abc import Iterator, Sequence
from typing import Any

from jaxsde.expectations.continuity import equations
from jaxsde.method import Method
from jaxsde.sde import SDE
from jaxsde.symbolic import Trace, cubic, origins
from jaxsde.walk import Walk

SECOND = (
    "jaxsde.expectation has first derivatives only: a second one would miss the kinks of the "
    "payoff, and be biased. Take a central difference of two gradients, with one key."
)
TIMES = (
    "jaxsde.expectation has no gradient in t0 or ts. Hold them with jax.lax.stop_gradient. For a "
    "derivative in a horizon T, run to time 1 with the drift times T and the diffusion times "
    "sqrt(T), both read at the time T t."
)
COMPLEX = (
    "jaxsde.expectation has no gradient in complex numbers that the model closes over. Take their "
    "real and imaginary parts before you build the model."
)
_EVENTS = (
    "jaxsde.expectation has no gradient for a model with events (Jump or Reset), except in "
    "numbers that only the payoff reads. The value alone is still available."
)
_OWN_RULE = (
    "jaxsde differentiates what the drift and the diffusion compute, so it would ignore the "
    "{name} at {line}. Apply that step before you build the model, and pass its result in args."
)


def why_no_gradient(sde: SDE, method: Method) -> str | None:
    if not isinstance(method, Walk):
        return f"{type(method).__name__}() has no gradient. Use method=jaxsde.Walk(), the default."
    return _EVENTS if sde.events else None


def refuse_own_rules(traces: Sequence[Trace]) -> None:
    """A solver's rule for its result, say, cannot be replaced by the derivative of its steps."""
    for trace in traces:
        for equation in _on_parameters(trace.jaxpr, trace.jaxpr.invars[-2:]):
            if name := _own_rule(equation):
                raise TypeError(_OWN_RULE.format(name=name, line=origins.users_line([equation])))


def _on_parameters(jaxpr: Any, varying: Sequence[Any]) -> Iterator[Any]:
    """The equations, at any depth, that depend on none of the `varying` inputs."""
    varies = set(map(id, varying))
    for equation in origins.needed(jaxpr):
        flags = [id(atom) in varies for atom in equation.invars]
        if not any(flags):
            yield from equations(jaxpr.replace(eqns=[equation], outvars=equation.outvars))
            continue
        varies.update(map(id, equation.outvars))
        if equation.primitive.name == "jit":
            body = origins.body_of(equation).jaxpr
            inner = [variable for variable, flag in zip(body.invars, flags, strict=True) if flag]
            yield from _on_parameters(body, inner)


def _own_rule(equation: Any) -> str | None:
    name = equation.primitive.name
    if name == "stop_gradient" and origins.is_users_stop_gradient(equation):
        return name
    if name not in ("custom_jvp_call", "custom_vjp_call") or cubic.is_ours(equation):
        return None
    return "custom derivative" if origins.library_name(equation) in (None, "_custom_root") else None
