"""What happens at an event: the user's `land`, in JAX, and then a fresh start from there."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime.lanes import RUNNING
from jaxsde.status import Status
from jaxsde.symbolic import Trace
from jaxsde.symbolic.arrays import (
    as_array,
    elementwise,
    every,
    is_finite,
    negation,
    total,
    where,
    zeros,
)
from jaxsde.symbolic.graph import Scalar, apply
from jaxsde.walk.course import Course
from jaxsde.walk.failure.verdicts import state_health
from jaxsde.walk.goals.resets import RESET_DISTANCE
from jaxsde.walk.state import Leg, Walker, choose, time_scale


class Landing:
    """The interlude of an event."""

    def __init__(self, course: Course, traces: Sequence[Trace]) -> None:
        self.course, self.traces = course, traces
        self.answers = len(course.model.x0)

    def ask(self, leg: Leg, walker: Walker) -> list[Scalar]:
        # Numbering the calls by the events makes a landing's key depend on nothing else.
        return [total(walker.counts), walker.pending.kind, *self._arrival(leg, walker)]

    def _arrival(self, leg: Leg, walker: Walker) -> np.ndarray:
        """The time and the state that `land` is given."""
        course, here, state = self.course, leg.here(walker), self.course.state(walker)
        ending = walker.elapsed >= leg.length, course.closing_time(leg, walker)
        point = as_array([here.time, *state])
        for kind in course.resets.boundaries:
            own = course.resets.arrival(kind, here, *ending, state)
            point = where(apply("eq", walker.pending.kind, float(kind)), own, point)
        return point

    def run(self, keys: Any, given: list[jax.Array], active: jax.Array, extra: Any) -> Any:
        (leaves, captured), (kinds, times, *state) = extra, given
        keys = jax.random.wrap_key_data(jnp.stack(keys, axis=1), impl="threefry2x32")
        landed = states = jnp.stack(state, axis=1)
        for kind, (trace, own) in enumerate(zip(self.traces, captured, strict=True)):
            # A user's loop must not meet a state that its event never happens in.
            is_mine = active & (kinds == kind)
            like = jnp.where(is_mine, jnp.arange(len(kinds)), jnp.argmax(is_mine))

            def land(*inputs: Any, trace: Trace = trace, own: Any = own) -> jax.Array:
                return jax.vmap(lambda *one: trace.evaluate(leaves, own, *one))(*inputs)

            inputs = keys[like], times[like], states[like]
            if len(self.traces) == 1:
                landed = land(*inputs)
            else:
                result = jax.lax.cond(is_mine.any(), land, lambda *inputs: inputs[2], *inputs)
                landed = jnp.where(is_mine[:, None], result, landed)
        return list(landed.T)

    def write(self, leg: Leg, walker: Walker) -> list[Scalar]:
        """Slots of the draw's log, and their values. Those beyond its end are dropped."""
        slot = 2 * total(walker.counts)
        return [slot, leg.since_t0(walker), slot + 1, walker.pending.kind]

    def settle(self, leg: Leg, walker: Walker, state: np.ndarray) -> Walker:
        course, model, kind = self.course, self.course.model, walker.pending.kind
        time, arrival = leg.here(walker).time, self._arrival(leg, walker)
        if course.resets:  # a coordinate that was kept must not end a rounding outside the model
            is_kept = elementwise("eq")(state, arrival[1:])
            is_lost = state_health(model.stated, time, state) > 0.5
            state = where(is_kept & is_lost, course.state(walker), state)
        is_kind = as_array([apply("eq", kind, float(k)) for k in range(len(self.traces))])
        rest = total([where(is_kind[k], hold, 0.0) for k, hold in model.stated.holds.items()])
        landed = walker.counted(
            halt=RUNNING,
            trial=time_scale(model.settings),
            pending=walker.pending._replace(window=0.0, ceiling=0.0, rest=rest),
            position=as_array(model.stated.at(time, state, course.entry)),
            anchors=model.coordinates.anchors.read(time, state),
            stops=zeros(walker.stops.shape),
            tally=course.goal.tally_landing(walker.tally, state),
            counts=walker.counts + where(is_kind, 1.0, 0.0),
        )
        is_valid = every([is_finite(x) for x in state]) & (rest >= 0)
        for k in model.stated.margins:
            has_left = self._is_inside(k, leg, walker, arrival[0], state)
            is_valid = is_valid & (negation(is_kind[k]) | has_left)
        refused = walker.ended(Status.BAD_LANDING)
        landed = landed._replace(status=state_health(model.stated, time, state))
        return choose([(is_valid, landed)], refused)

    def _is_inside(
        self, kind: int, leg: Leg, walker: Walker, time: Scalar, landed: np.ndarray
    ) -> Scalar:
        """Whether a reset has left its boundary."""
        boundary, stated = self.course.resets.boundaries[kind], self.course.model.stated
        here = leg.here(walker)
        old = stated.at(here.time, self.course.state(walker), boundary.stated)
        new = stated.at(time, landed, boundary.stated)
        # The walk stopped just short, so a margin that stays as small as that is still zero.
        return every([
            (now > 0) & negation((now <= 2 * abs(then)) & (now <= 4 * RESET_DISTANCE * scale))
            for then, now, scale in zip(old, new, boundary.scales(here), strict=True)
        ])  # fmt: skip
