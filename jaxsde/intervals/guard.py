"""A last check that a graph, as traced and as simplified, has its function's value at a point."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.intervals.rules import outward
from jaxsde.symbolic.algebra import Simplifier
from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.evaluation import COMPILE_QUICKLY, Schedule, bind
from jaxsde.symbolic.graph import Scalar, ancestors
from jaxsde.symbolic.opaque import flatten
from jaxsde.symbolic.precision import float64
from jaxsde.symbolic.rounding import unsteadiness
from jaxsde.symbolic.traces import Trace
from jaxsde.symbolic.tracing import Tracer, real_parts

_CLOSE = 2.0**-30  # a relative difference that needs no excuse
_MISMATCH = (
    "jaxsde misread {name}: at {point}, your function gives {theirs:.17g} and jaxsde's form of it "
    "gives {ours:.17g}, so no draws were made. If a value on the way is beyond 1e-150 or 1e150, "
    "rescale the model or write that step another way. If it multiplies integers or takes their "
    "powers, write them as floats. Otherwise this is a fault in jaxsde: please report the model."
)


class Part(NamedTuple):
    """A function of the user's, and what the tracer made of it."""

    name: str
    trace: Trace
    values: np.ndarray


class Guard:
    """Compares graphs with JAX. It is built once per graph, and compiles once, when first used.

    `inputs` are the arrays of variables that every part was traced on.
    """

    def __init__(self, tracer: Tracer, inputs: Sequence[Any], parts: Sequence[Part]) -> None:
        self.tracer, self.parts = tracer, parts
        self.variables = [x for array in inputs for x in as_array(array).flat]
        self.stated = [x for part in parts for x in as_array(part.values).flat]
        self._places: list[Any] = [tracer.place_of(part.trace) for part in parts]
        self._passed: bytes | None = None

    def check(self, parameters: Any, traces: Sequence[Trace], *point: Any) -> None:
        """Raise a ValueError if a finite value of the graph is not that of JAX, up to rounding.

        `parameters` and `traces` are as for `Tracer.numbers`. Under `jit` or `vmap`, fixed numbers
        stand in for traced ones. That still finds a misread formula, but not a lost scale.
        """
        given = jax.tree.leaves(parameters), [trace.captured for trace in traces], point
        is_known = not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(given[:2]))
        if not is_known and not self._takes_any_numbers:
            return
        with float64(), jax.core.eval_context():
            leaves, captured, point = jax.tree.map(_concrete, given)
            numbers = flatten(real_parts(jax.tree.leaves((leaves, captured))))
            place = np.concatenate([np.ravel(x) for x in point], dtype=np.float64)
            if (bits := numbers.tobytes() + place.tobytes()) == self._passed:
                return
            theirs = [captured[index] for index in self._places]
            known = bind(self.tracer.parameters, numbers) | bind(self.variables, place)
            self._compare(known, place, (leaves, theirs, [np.float64(x) for x in point]))
            self._passed = bits

    def _compare(self, known: Any, place: np.ndarray, inputs: Any) -> None:
        theirs = np.asarray(self._in_jax(*inputs))
        with np.errstate(all="ignore"):
            ours = np.array(self._ours.in_numpy(known), np.float64).reshape(2, -1)
            excess = abs(ours - theirs) - _CLOSE * abs(theirs) - 2.0**-1000
            excess[~np.isfinite(excess)] = 0.0  # what is not finite gets a status instead
            if np.any(excess > 0):
                widths = np.array(self._widths.in_numpy(known), np.float64)
                excess -= np.where(np.isfinite(widths), widths, 0.0)
            if np.any(excess > 0):
                excess -= 16 * np.asarray(self._unsteadiness(*inputs))
        for form, index in np.argwhere(excess > 0)[:1]:
            entries = [(part.name, i) for part in self.parts for i in np.ndindex(part.values.shape)]
            name, entry = entries[index]
            raise ValueError(
                _MISMATCH.format(
                    name=f"{name}{list(entry) or ''}",
                    point=np.array2string(place, separator=", ", threshold=8),
                    theirs=theirs[index],
                    ours=ours[form, index],
                )
            )

    @functools.cached_property
    def _takes_any_numbers(self) -> bool:
        """What we cannot read, such as a loop or a callback, must not see numbers made up here."""
        is_plain = all(node.operation != "call" for node in ancestors(self.stated))
        return is_plain and not any(part.trace.jaxpr.effects for part in self.parts)

    def _schedule(self, values: Sequence[Scalar]) -> Schedule:
        return Schedule(values, {*self.tracer.parameters, *self.variables})

    @functools.cached_property
    def _ours(self) -> Schedule:
        return self._schedule([*self.stated, *map(Simplifier(), self.stated)])

    @functools.cached_property
    def _widths(self) -> Schedule:
        """Our own rounding, which matters where we have replaced a library function."""
        box = Box([(x, *outward(x, x)) for x in self.variables])
        return self._schedule([upper - lower for lower, upper in map(box, self.stated)])

    def _compiled(self, function: Any) -> Any:
        def joined(leaves: Any, captured: Any, point: Any) -> jax.Array:
            pairs = zip(self.parts, captured, strict=True)
            results = [function(part.trace, leaves, values, *point) for part, values in pairs]
            return jnp.concatenate([jnp.ravel(x).astype(jnp.float64) for x in results])

        return jax.jit(joined, compiler_options=COMPILE_QUICKLY)

    @functools.cached_property
    def _in_jax(self) -> Any:
        return self._compiled(Trace.evaluate)

    @functools.cached_property
    def _unsteadiness(self) -> Any:
        return self._compiled(unsteadiness)


def _concrete(value: Any) -> Any:
    """The value in NumPy. A traced one is replaced by rising numbers, which suit knots too."""
    if not isinstance(value, jax.core.Tracer):
        return (
            value
            if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
            else np.asarray(value)
        )
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0, dtype=value.dtype), value.shape)
    rising = np.linspace(0.37, 0.91, value.size).reshape(value.shape)
    return (rising if jnp.issubdtype(value.dtype, jnp.inexact) else np.ceil(rising)).astype(
        value.dtype
    )
