"""The functions of a transformed model. Each is a pytree, so the old ones' weights stay in view."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.sde import SDE, Coefficient, NormalForm, SharedNoise, StateLayout
from jaxsde.sde.form import facing
from jaxsde.transforms import continuity, structure

_LARGEST_DENSE = 200  # above this, it pays to find out whether a diagonal diffusion stays one
_TRACE = 1e-300  # far below the rounding of any drift


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Change:
    """The old coefficients, and the maps between the old state x and the new state y."""

    drift: Coefficient
    diffusion: Coefficient
    forward: Coefficient
    inverse: Coefficient
    is_ito: bool = dataclasses.field(metadata={"static": True})

    def at(self, t: Any, y: Any, args: Any) -> "Point":
        if type(y) in (list, tuple) and all(map(np.isscalar, y)):
            y = jnp.asarray(y, float)
        form = NormalForm(SDE(self.drift, self.diffusion, args), StateLayout.of(y))
        t, y = jnp.asarray(t, float), form.layout.flatten("x0", y)
        return Point(self, form, t, form.state("inverse", self.inverse, t, y))


@dataclasses.dataclass(frozen=True)
class Point:
    """A time and a flat state of the old model."""

    change: Change
    form: NormalForm
    t: jax.Array
    x: jax.Array

    def forward(self, t: jax.Array, x: jax.Array) -> jax.Array:
        return self.form.state("forward", self.change.forward, t, x)

    def along(self, direction: jax.Array, x: jax.Array, pace: float = 0.0) -> jax.Array:
        """The derivative of the map."""
        return jax.jvp(self.forward, (self.t, x), (jnp.full_like(self.t, pace), direction))[1]

    def curvature(self, column: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: self.along(column, x), (self.x,), (column,))[1]

    def noise(self) -> jax.Array:
        """The old diffusion: a matrix, or a diagonal that the map keeps diagonal."""
        noise, size = self.form.noise(self.t, self.x), len(self.x)
        if noise.ndim == 2:
            return noise
        is_kept = size > _LARGEST_DENSE and structure.is_coordinatewise(self.forward, size)
        return noise if is_kept else jnp.diag(noise)

    def state(self) -> Any:
        return self.form.layout.unflatten(self.x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Drift:
    change: Change

    def facing_time(self, direction: Any) -> Coefficient:
        """Itô's term grows with elapsed time, so where dt is negative it has the other sign."""
        change = dataclasses.replace(self.change, drift=facing(self.change.drift, direction))
        return functools.partial(Drift(change), direction=direction)

    def __call__(self, t: Any, y: Any, args: Any, direction: Any = 1.0) -> Any:
        point = self.change.at(t, y, args)
        drift = point.along(point.form.stated_drift(point.t, point.x), point.x, pace=1.0)
        if self.change.is_ito:
            noise = point.noise()
            columns = noise if noise.ndim == 2 else noise[:, None]
            drift = drift + jax.vmap(point.curvature, 1)(columns).sum(axis=0) * (direction / 2)
        switches = structure.switches_on_state(point.forward, len(drift))
        if switches.any():
            # Derivatives hide a jump. With the map itself in the drift, no method crosses one.
            drift = jnp.where(switches, drift + _TRACE * point.forward(point.t, point.x), drift)
        return point.form.layout.unflatten(drift)

    def check_span(self, form: NormalForm, y0: Any, t0: Any, t1: Any) -> None:
        """Refuse a span of the user's time in which this map, or one beneath it, jumps."""
        change = self.change
        maps = NormalForm(SDE(change.forward, change.inverse, form.sde.args), form.layout)
        forward = functools.partial(maps.state, "forward", change.forward)
        has_switch, has_pole = structure.faults_in_time(forward, form.dimension)
        if has_switch or has_pole or isinstance(change.drift, Drift):
            x0 = continuity.old_start(maps, y0, t0)
        if has_switch or has_pole:
            continuity.check_in_time(maps, x0, t0, t1, must=has_switch)
        if isinstance(change.drift, Drift):
            change.drift.check_span(form, x0, t0, t1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diffusion:
    change: Change

    def __call__(self, t: Any, y: Any, args: Any) -> Any:
        point = self.change.at(t, y, args)
        noise, layout = point.noise(), point.form.layout
        if noise.ndim == 1:
            return layout.unflatten(point.along(noise, point.x))
        columns = jax.vmap(point.along, (1, None))(noise, point.x)
        if layout.is_array and len(layout.shapes[0]) < 2:
            return columns.T
        return SharedNoise(
            jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), layout.unflatten(columns))
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PulledBack:
    """A jump's rate or a reset's domain, as a function of the new state."""

    change: Change
    function: Coefficient

    def __call__(self, t: Any, y: Any, args: Any) -> Any:
        return self.function(t, self.change.at(t, y, args).state(), args)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Landing:
    change: Change
    land: Any

    def __call__(self, key: jax.Array, t: Any, y: Any, args: Any) -> Any:
        point = self.change.at(t, y, args)
        landed = point.form.state("land", lambda *rest: self.land(key, *rest), point.t, point.x)
        return point.form.layout.unflatten(point.forward(point.t, landed))
