"""What a jaxpr computes, as a value that can be hashed and compared."""

import hashlib
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsde.symbolic.origins import body_of, library_name

# Only the body of a function with custom rules is read. Its rules are new in each trace.
_CUSTOM = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")

# JAX reuses the jaxprs of its own functions, so most are described once.
_described: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class _Same:
    """Stands for an object that cannot be hashed. It equals nothing else."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class Content:
    """Equal for two jaxprs, with their constants, only if they compute the same."""

    def __init__(self, jaxpr: Any, constants: Any = ()) -> None:
        self.holds_arrays = False  # which the user may yet overwrite
        places: dict[Any, int] = {}

        def define(variable: Any) -> Any:
            places[variable] = len(places)
            return _type_of(variable.aval)

        def read(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return _type_of(atom.aval), self._describe(atom.val)
            return places[atom]

        parts = [self._describe(constants), *map(define, [*jaxpr.constvars, *jaxpr.invars])]
        for equation in jaxpr.eqns:
            options = equation.params
            if equation.primitive.name in _CUSTOM:
                options = {"body": body_of(equation)}
            parts += [equation.primitive, library_name(equation), self._describe(options)]
            parts += [tuple(map(read, equation.invars)), tuple(map(define, equation.outvars))]
        self._parts = (*parts, tuple(map(read, jaxpr.outvars)))
        self._hash = hash(self._parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Content) and self._parts == other._parts

    def _describe(self, value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return self._inner(value)
        if isinstance(value, tuple | list):
            return type(value), *map(self._describe, value)
        if isinstance(value, dict):
            return tuple((name, self._describe(entry)) for name, entry in value.items())
        if isinstance(value, jax.core.Tracer):
            return _Same(value)
        if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
            self.holds_arrays |= isinstance(value, np.ndarray) and bool(value.ndim)
            return _digest(value)
        try:
            hash(value)
        except TypeError:
            return _Same(value)
        return type(value), value

    def _inner(self, body: Any) -> "Content":
        content = _described.get(body)
        if content is None:
            content = Content(getattr(body, "jaxpr", body), getattr(body, "consts", ()))
            self.holds_arrays |= content.holds_arrays
            if not content.holds_arrays:
                _described[body] = content
        return content


def _type_of(aval: Any) -> Any:
    return (aval.shape, aval.dtype) if isinstance(aval, jax.core.ShapedArray) else aval


def _digest(value: Any) -> Any:
    """Numbers are compared by their bits: 0.0 is not -0.0, and NaN is NaN."""
    if not isinstance(value, jax.Array):
        value = np.asarray(value)
    elif not isinstance(jax.typeof(value), jax.core.ShapedArray):
        return _Same(value)
    elif jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return value.dtype, _digest(jax.random.key_data(value))
    bits = np.asarray(value).tobytes()
    return value.shape, value.dtype, bits if len(bits) <= 64 else hashlib.sha256(bits).digest()
