"""An expectation as one JAX function, with its own rule for the first derivative.

The rule may run long after the call, when a `jit` is differentiated. So it closes over no traced
value. Its linear part may run with x64 off, so that is in the user's precision.
"""

import contextlib
import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxsde.arguments import is_traced
from jaxsde.dispatch import Call
from jaxsde.expectations.estimate import Estimate, summary, tangent_of
from jaxsde.expectations.numbers import Numbers, Template, find_numbers, held, may_move
from jaxsde.expectations.payoff import Payoff
from jaxsde.expectations.refusals import COMPLEX, SECOND, TIMES, refuse_own_rules, why_no_gradient
from jaxsde.method import Outcome, Request
from jaxsde.sde import SDE
from jaxsde.sde.calls import users_code
from jaxsde.sde.slips import naming_slips
from jaxsde.symbolic import float64
from jaxsde.walk.failure.gradients import refusing
from jaxsde.walk.gradients import find_derivatives

_TRACEABLE = ("key", "model", "x0", "t0", "ts", "first")  # fields of a request


class Inputs(NamedTuple):
    """Lists of arrays. Of `numbers` and `times` only the tangents are read."""

    data: list[Any]  # without derivatives: the request's traced values, or finished draws
    numbers: list[Any]
    times: list[Any]
    captured: list[Any]  # by the payoff


class Draws(NamedTuple):
    values: Any  # (draws, legs, d)
    status: Any
    work: Any


def estimate(call: Call, payoff: Payoff, sde: SDE, x0: Any, times: Any) -> Estimate:
    """`call` is made from held copies of the last three."""
    with float64(), naming_slips(call.sde, call.layout):
        numbers = find_numbers(call.request.model, sde, x0)
    data: Any = [
        numbers.form if name == "model" else getattr(call.request, name) for name in _TRACEABLE
    ]
    if refusal := why_no_gradient(sde, call.method):
        refusing(refusal, (), numbers.arrays)  # now, before the work of drawing
        if call.method.traceable and any(trace.captured_types for trace in numbers.traces):
            call.request = dataclasses.replace(call.request, traced=True)
        data = _drawn(call, call.method.draw)[0]
    moving_times = list(filter(may_move, jax.tree.leaves(times)))
    inputs = Inputs(Template.traced(data), numbers.arrays, moving_times, payoff.captured)
    estimator = _Estimator(call, payoff, Template(data), numbers._replace(arrays=[]), refusal)
    if not is_traced(inputs):
        return estimator.value(inputs)
    function = jax.custom_jvp(estimator.value)
    function.defjvp(estimator.with_tangent, symbolic_zeros=True)
    return function(inputs)


def _drawn(call: Call, draw: Callable[[Request], Outcome]) -> tuple[Draws, Outcome]:
    # Under a plain `grad` the numbers are known, and the host loop must not see JAX's trace.
    with contextlib.nullcontext() if call.request.traced else jax.core.eval_context():
        outcome = call.run(draw)
    return Draws(
        call.reals(outcome.values, outcome.status), *call.status_and_work(outcome)
    ), outcome


def _as_array(value: Any) -> Any:
    return jnp.asarray(value) if isinstance(value, float | complex) else value


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


@dataclasses.dataclass(eq=False)
class _Estimator:
    call: Call
    payoff: Payoff
    template: Template
    numbers: Numbers
    refusal: str | None  # why the draws have no derivative

    def _call(self, inputs: Inputs) -> Call:
        """The call, with the values that JAX has now in place of those that it traced."""
        call, fields = copy.copy(self.call), self.template.filled(inputs.data)
        traced = call.request.traced or is_traced((fields, jax.device_put(0)))
        changes = dict(zip(_TRACEABLE, fields, strict=True))
        call.request = dataclasses.replace(call.request, traced=traced, **changes)
        return call

    def _draws(self, inputs: Inputs) -> Draws:
        if self.refusal:
            return self.template.filled(inputs.data)
        return _drawn(self._call(inputs), self.call.method.draw)[0]

    def value(self, inputs: Inputs) -> Estimate:
        draws = self._draws(inputs)
        return summary(self.payoff.of_draws(draws.values, inputs.captured), *draws[1:])

    def with_tangent(self, primals: tuple[Inputs], tangents: tuple[Inputs]) -> Any:
        # jax.jvp passes on the user's Python numbers as they are.
        inputs, changes = jax.tree.map(_as_array, (*primals, *tangents))
        moving = [i for i, change in enumerate(changes.numbers) if _moves(change)]
        captured = [i for i, change in enumerate(changes.captured) if _moves(change)]
        if any(map(_moves, changes.times)):
            raise TypeError(TIMES)
        if moving and self.refusal:
            raise TypeError(self.refusal)
        if any(jnp.iscomplexobj(inputs.numbers[i]) for i in moving):
            raise TypeError(COMPLEX)
        if moving:
            refuse_own_rules(self.numbers.traces)
        self.payoff.require_continuous(bool(moving), list(map(_moves, changes.captured)))
        with jax.enable_x64(self.payoff.is_wide):
            # Every result is multiplied by this, so that no compiler pass can drop the refusal.
            one = refusing(SECOND, jnp.ones((), self.call.dtype), inputs[1:])
            return self._differentiated(held(inputs), changes, moving, captured, one)

    def _differentiated(
        self, inputs: Inputs, changes: Inputs, moving: list[int], captured: list[int], one: Any
    ) -> tuple[Estimate, Estimate]:
        """`moving` and `captured` say which of `numbers` and `captured` have a tangent."""
        point: dict[int, Any] = {i: inputs.captured[i] for i in captured}
        direction: dict[int, Any] = {i: changes.captured[i] for i in captured}
        if moving:
            draws, moved, scores = self._moved(inputs, changes, moving)
        else:
            draws = self._draws(inputs)
            moved, scores = None, jnp.zeros(len(draws.values), one.dtype)

        def payoffs(values: Any, own: dict[int, Any]) -> Any:
            given = [own.get(i, value) for i, value in enumerate(inputs.captured)]
            results = self.payoff.of_draws(values if moving else draws.values, given)
            return jax.tree.map(lambda x: x * one, results)

        with users_code("payoff"):
            start = draws.values if moving else None
            values, slopes = jax.jvp(payoffs, (start, point), (moved, direction))
        result = summary(values, draws.status, draws.work)
        return result, tangent_of(result, slopes, scores)

    def _moved(self, inputs: Inputs, changes: Inputs, moving: list[int]) -> tuple[Draws, Any, Any]:
        call = self._call(inputs)
        places = tuple(int(place) for i in moving for place in self.numbers.places[i])
        with float64():
            derivatives = find_derivatives(call.method, call.request, places)  # type: ignore[arg-type]
        draws, outcome = _drawn(call, derivatives.draw)
        change = jnp.concatenate([changes.numbers[i].ravel().astype(call.dtype) for i in moving])
        outcome = dataclasses.replace(outcome, values=draws.values)
        return draws, *derivatives.along(call.request, outcome, change)
