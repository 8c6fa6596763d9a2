"""What a function computes now, and the reuse of work that was built from an equal trace."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsde.symbolic.content import Content
from jaxsde.symbolic.nodes import building
from jaxsde.symbolic.precision import float64

Built = TypeVar("Built")


class Trace:
    """The jaxpr of `function(parameters, *inputs)` with x64 on. Inputs give shapes and types.

    Traces are equal if they compute the same from the leaves of `parameters`, from `captured` and
    from the inputs. Concrete values that the function closes over are part of what it computes.
    """

    def __init__(self, function: Callable[..., Any], parameters: Any, *inputs: Any) -> None:
        leaves, structure = jax.tree.flatten(parameters)

        # JAX caches traces by function and by tree structure. It gets a new one, and no tree.
        def afresh(leaves: list[Any], *inputs: Any) -> Any:
            return function(jax.tree.unflatten(structure, leaves), *inputs)

        with float64():
            self.leaf_types = [type_of(leaf) for leaf in leaves]
            closed, self.shapes = jax.make_jaxpr(afresh, return_shape=True)(
                self.leaf_types, *inputs
            )
        self.jaxpr = _without_constants(closed.jaxpr)
        # The traced values that the function closes over. Each has None in `constants`.
        self.captured = [value for value in closed.consts if _is_traced(value)]
        self.captured_types = [type_of(value) for value in self.captured]
        self.constants = [_snapshot(value) for value in closed.consts]
        content = Content(self.jaxpr, self.constants)
        self._key = (content, len(leaves), jax.tree.structure(self.shapes))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self._key == other._key

    def detached(self) -> "Trace":
        """An equal trace without the captured values, which must not outlive their call."""
        twin = copy.copy(self)
        twin.captured = []
        return twin

    def closure(self, captured: Sequence[Any]) -> list[Any]:
        """The jaxpr's constants, with these in place of the traced ones."""
        if len(captured) != len(self.captured_types):
            raise TypeError(f"The trace needs {len(self.captured_types)} captured values.")
        supply = iter(captured)
        return [next(supply) if value is None else value for value in self.constants]

    def evaluate(self, leaves: Sequence[Any], captured: Sequence[Any], *inputs: Any) -> Any:
        """The function's result in JAX, from any equal trace's values. Use it with x64 on."""
        constants = self.closure(captured)
        results = jax.core.eval_jaxpr(self.jaxpr, constants, *leaves, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)


def type_of(value: Any) -> jax.ShapeDtypeStruct:
    is_type = isinstance(value, jax.ShapeDtypeStruct | jax.core.ShapedArray)
    aval = value if is_type else jax.typeof(value)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def reals(*shape: int) -> jax.ShapeDtypeStruct:
    """The type of a float64 input."""
    return jax.ShapeDtypeStruct(shape, np.float64)


def _without_constants(jaxpr: Any) -> Any:
    """In newer JAX a jaxpr holds its constants, traced ones too."""
    return jaxpr.replace(consts=[None] * len(jaxpr.consts)) if hasattr(jaxpr, "consts") else jaxpr


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _snapshot(value: Any) -> Any:
    if isinstance(value, np.ndarray):  # it may be a view of an array that the user overwrites
        return np.array(value)
    return None if _is_traced(value) else value


def reused(build: Callable[..., Built]) -> Callable[..., Built]:
    """Keep the last 64 results of `build`, by its hashable arguments.

    Traces among them, or in tuples among them, arrive detached.
    """
    cached = functools.lru_cache(64)(build)

    def detach(value: Any) -> Any:
        if isinstance(value, tuple):
            return getattr(type(value), "_make", tuple)(map(detach, value))
        return value.detached() if isinstance(value, Trace) else value

    @functools.wraps(build)
    def call(*arguments: Any) -> Built:
        # NumPy would report the NaN and inf that constants fold to.
        with np.errstate(all="ignore"), building():
            return cached(*map(detach, arguments))

    call.cache_clear = cached.cache_clear  # type: ignore[attr-defined]
    return call
