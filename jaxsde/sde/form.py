"""The normal form: the model on a flat float64 state, in a time that rises."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.sde.calls import Coefficient, as_floats, result_of
from jaxsde.sde.equation import SDE, check_sde
from jaxsde.sde.noises import read_noise
from jaxsde.sde.numerals import widened, with_floats
from jaxsde.sde.states import StateLayout, join


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class NormalForm:
    """An SDE on flat float64 states. Use it with x64 turned on.

    Every `t` here is `direction` times the user's time. In reverse time dt is negative, so the
    drift changes sign; the noise, the rates and the holds do not.
    """

    sde: SDE
    layout: StateLayout = dataclasses.field(metadata={"static": True})
    direction: int = dataclasses.field(default=1, metadata={"static": True})
    traced_direction: Any = None  # 1.0 or -1.0, in place of `direction` when the times are traced

    def turned(self, value: Any) -> Any:
        """A time or a drift, from the user's time to the model's, or back."""
        if self.traced_direction is not None:
            return self.traced_direction * value
        return value if self.direction > 0 else -value

    @property
    def dimension(self) -> int:
        return self.layout.size

    def coordinate(self, index: int) -> str:
        """The user's name for a coordinate, such as `x[1]` or `x['v'][0]`."""
        is_scalar = self.layout.is_array and not self.layout.shapes[0]
        return "x[0]" if is_scalar else self.layout.name(index)

    def _result(
        self, name: str, function: Callable[..., Any], t: Any, x: jax.Array, *key: Any
    ) -> Any:
        def result(args: Any) -> Any:
            return result_of(name, function, *key, self.turned(t), self.layout.unflatten(x), args)

        for args in with_floats(self.sde.args):
            with contextlib.suppress(Exception):  # it needs an integer, as an index does
                return result(args)
        return result(self.sde.args)

    def call(self, name: str, function: Coefficient, t: Any, x: jax.Array) -> jax.Array:
        """All the numbers that a function of the user's returns, as a vector."""
        leaves = jax.tree.leaves(self._result(name, function, t, x))
        return join([as_floats(name, leaf).reshape(-1) for leaf in leaves] or [jnp.zeros(0)])

    def state(self, name: str, function: Coefficient, t: Any, x: jax.Array) -> jax.Array:
        """The state that a function of the user's returns, shape `(d,)`."""
        return self.layout.flatten(name, self._result(name, function, t, x))

    def stated_drift(self, t: Any, x: jax.Array) -> jax.Array:
        """The drift in the model's own calculus, shape `(d,)`."""
        value = self._result("drift", facing(self.sde.drift, self.turned(1.0)), t, x)
        return self.turned(self.layout.flatten("drift", value, spread=True))

    def drift(self, t: Any, x: jax.Array) -> jax.Array:
        """The Itô drift, shape `(d,)`."""
        value = self.stated_drift(t, x)
        if self.sde.calculus == "ito":
            return value
        slope = jax.jacfwd(self.diffusion, argnums=1)(t, x)
        return value + jnp.einsum("ijk,kj->i", slope, self.diffusion(t, x)) / 2

    def noise(self, t: Any, x: jax.Array) -> jax.Array:
        """The diffusion as the user gave it: a `(d,)` diagonal or a `(d, noises)` matrix."""
        return read_noise(lambda: self._result("diffusion", self.sde.diffusion, t, x), self.layout)

    def diffusion(self, t: Any, x: jax.Array) -> jax.Array:
        """The diffusion matrix, shape `(d, noises)`."""
        value = self.noise(t, x)
        return jnp.diag(value) if value.ndim == 1 else value

    def check_span(self, x0: Any, t0: Any, t1: Any) -> None:
        """Let a model that holds only at some times, as one from `transform` may, refuse these."""
        if check := getattr(self.sde.drift, "check_span", None):
            check(self, x0, self.turned(t0), self.turned(t1))

    @property
    def events(self) -> tuple[Any, ...]:
        """Each `Jump` and `Reset`, in the user's order."""
        return tuple(self.sde.events)

    def rate(self, index: int, t: Any, x: jax.Array) -> jax.Array:
        """A jump's intensity, a scalar."""
        name = f"rate of events[{index}]"
        value = self.call(name, self.events[index].rate, t, x)
        if value.size != 1:
            raise ValueError(
                f"{name} returned {value.size} numbers, but a Jump has one rate. Give each rate "
                "its own Jump, or return their sum and let land choose."
            )
        return value[0]

    def margins(self, index: int, t: Any, x: jax.Array) -> jax.Array:
        """A vector that is positive until a reset is due."""
        name = f"inside of events[{index}]"

        def inside(*inputs: Any) -> Any:
            value = self.events[index].inside(*inputs)
            leaves = jax.tree.leaves(value)
            if not sum(map(np.size, leaves)) or any(jnp.result_type(x).kind == "b" for x in leaves):
                raise TypeError(
                    f"{name} must return one or more numbers that are positive until the reset "
                    "and fall to zero there, not True or False. For x < 1, return 1 - x."
                )
            return value

        return self.call(name, inside, t, x)

    def land(self, index: int, key: jax.Array, t: Any, x: jax.Array) -> jax.Array:
        """The state just after an event, shape `(d,)`."""
        name = f"land of events[{index}]"
        return self.layout.flatten(name, self._result(name, self.events[index].land, t, x, key))

    def hold(self, index: int) -> Any:
        """How long the state rests after an event, a scalar."""
        return getattr(self.events[index], "hold", 0.0)


def facing(drift: Coefficient, direction: Any) -> Coefficient:
    """The drift for this direction of time. One from `transform` depends on that."""
    return drift.facing_time(direction) if hasattr(drift, "facing_time") else drift


def normal_form(sde: Any, state: StateLayout | tuple[int, ...], direction: Any = 1) -> NormalForm:
    """Check `sde` and widen its numbers to 64 bits. Call it with x64 turned on."""
    check_sde(sde)
    layout = state if isinstance(state, StateLayout) else StateLayout.of_array(state)
    directions = (1, direction) if isinstance(direction, jax.core.Tracer) else (int(direction),)
    return NormalForm(jax.tree.map(widened, sde), layout, *directions)
