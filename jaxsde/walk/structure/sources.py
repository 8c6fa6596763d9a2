"""What the user's functions compute at the time of one call."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.events import Jump
from jaxsde.sde import Coefficient, NormalForm
from jaxsde.symbolic import Trace, reals
from jaxsde.walk.structure.traced import trace_coefficients

MAX_DIMENSION = 200

ByEvent = tuple[tuple[int, Trace], ...]


class Sources(NamedTuple):
    """A model's traces. Equal ones make equal walks, whatever functions they came from."""

    names: tuple[str, ...]
    is_ito: bool
    drift: Trace
    noise: Trace
    inside: Trace | None
    rates: ByEvent
    margins: ByEvent
    holds: ByEvent
    landings: tuple[Trace, ...]  # these stay in JAX

    @property
    def symbolic(self) -> list[Trace]:
        """Those that become a graph."""
        by_event = [trace for _, trace in (*self.rates, *self.margins, *self.holds)]
        return [self.drift, self.noise, *filter(None, [self.inside]), *by_event]

    @property
    def has_captured(self) -> bool:
        return any(trace.captured for trace in (*self.symbolic, *self.landings))


def trace_sources(form: NormalForm, inside: Coefficient | None = None) -> Sources:
    if form.dimension > MAX_DIMENSION:
        raise ValueError(
            f"x0 has {form.dimension:,} coordinates; the walk's limit is {MAX_DIMENSION}. Only "
            "`sample` takes more, for models without events that are linear or made of "
            "independent blocks."
        )
    point = reals(), reals(form.dimension)
    drift, noise = trace_coefficients(form)
    kinds = range(len(form.events))
    jumps = [kind for kind in kinds if isinstance(form.events[kind], Jump)]
    resets = [kind for kind in kinds if kind not in jumps]

    def of_event(function: Any, kind: int, *key: Any) -> Trace:
        return Trace(lambda form, *inputs: function(form, kind, *inputs), form, *key, *point)

    def domain(form: NormalForm, t: Any, x: Any) -> Any:
        assert inside is not None
        return form.call("inside", inside, t, x)

    return Sources(
        names=tuple(map(form.coordinate, range(form.dimension))),
        is_ito=form.sde.calculus == "ito",
        drift=drift,
        noise=noise,
        inside=None if inside is None else Trace(domain, form, *point),
        rates=tuple((kind, of_event(NormalForm.rate, kind)) for kind in jumps),
        margins=tuple((kind, of_event(NormalForm.margins, kind)) for kind in resets),
        holds=tuple((kind, of_event(_hold, kind)) for kind in resets),
        landings=tuple(of_event(NormalForm.land, kind, _key_type()) for kind in kinds),
    )


def _hold(form: NormalForm, kind: int, t: Any, x: Any) -> jax.Array:
    return jnp.asarray(form.hold(kind), np.float64)


@functools.cache
def _key_type() -> jax.ShapeDtypeStruct:
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    return jax.ShapeDtypeStruct((), key.dtype)
