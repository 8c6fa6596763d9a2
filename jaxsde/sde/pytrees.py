"""Pytrees that hold the user's functions, such that `jit` never takes one model for another."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

_PLAIN = (str, bytes, bool, int, float, complex, np.generic)


@jax.tree_util.register_static
class Fixed:
    """A leaf that cannot be traced, so it travels with the structure.

    Equality decides whether `jit` reuses a trace. A function's own `==` says too little: two
    bound methods are equal whatever has happened to their object in between. So plain values
    compare by content, and all else by identity and the plain values of its attributes.
    """

    def __init__(self, value: Any) -> None:
        self.value, self.mark = value, _mark(value)
        attributes = getattr(getattr(value, "__self__", value), "__dict__", {})
        self.attributes = {
            name: _mark(held) for name, held in attributes.items() if _has_content(held)
        }

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fixed) or self.mark != other.mark:
            return False
        # An attribute that only one has is a cache that tracing filled.
        return all(
            other.attributes.get(name, mark) == mark for name, mark in self.attributes.items()
        )

    def __hash__(self) -> int:
        return hash(self.mark)

    def __reduce__(self) -> Any:
        return Fixed, (self.value,)  # a copy has another identity

    def __repr__(self) -> str:
        return repr(self.value)


def _has_content(value: Any) -> bool:
    if isinstance(value, jax.Array):
        return not isinstance(value, jax.core.Tracer) and not _is_key(value)
    return isinstance(value, (*_PLAIN, np.ndarray))


def _mark(value: Any) -> Any:
    if not _has_content(value):
        return id(value)
    if isinstance(value, _PLAIN):
        return type(value), repr(value)
    return value.dtype, value.shape, np.asarray(value).tobytes()


def _is_key(array: jax.Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _is_weight(leaf: Any) -> bool:
    """Whether a leaf of a function, such as an Equinox module, is a parameter like those in args.

    Python and NumPy numbers are not: the function may use them as sizes, or branch on them.
    """
    if isinstance(leaf, jax.core.Tracer):
        return not _is_key(leaf)
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _is_parameter(leaf: Any) -> bool:
    return not (isinstance(leaf, str | bytes) or callable(leaf))


def _wrap(tree: Any, is_number: Callable[[Any], bool]) -> Any:
    return jax.tree.map(lambda leaf: leaf if is_number(leaf) else Fixed(leaf), tree)


def _unwrap(tree: Any) -> Any:
    def is_fixed(node: Any) -> bool:
        return isinstance(node, Fixed)

    return jax.tree.map(lambda leaf: leaf.value if is_fixed(leaf) else leaf, tree, is_leaf=is_fixed)


@dataclasses.dataclass(frozen=True, eq=False)
class Holder:
    """A frozen dataclass that is a pytree of its parameters, its functions' weights and parts."""

    _parameters: ClassVar[tuple[str, ...]] = ()
    _functions: ClassVar[tuple[str, ...]] = ()
    _parts: ClassVar[tuple[str, ...]] = ()  # fields that hold other holders

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        parameters, functions, parts = (
            tuple(getattr(self, name) for name in names)
            for names in (self._parameters, self._functions, self._parts)
        )
        # JAX may put anything in a leaf's place, so a rebuilt holder remembers which were weights.
        functions = vars(self).get("_wrapped") or _wrap(functions, _is_weight)
        return (_wrap(parameters, _is_parameter), functions, parts), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        parameters, functions, parts = children
        holder = object.__new__(cls)  # skips the checks: they passed when it was made
        names = cls._parameters + cls._functions + cls._parts
        values = (*_unwrap(parameters), *_unwrap(functions), *parts)
        vars(holder).update(zip(names, values, strict=True), _wrapped=functions)
        return holder
