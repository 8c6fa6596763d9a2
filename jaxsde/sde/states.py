"""Between a state as the user shapes it and the flat vector that the methods see."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.sde.calls import as_floats, describe


@dataclasses.dataclass(frozen=True)
class StateLayout:
    """A pytree of arrays. Its coordinates run leaf by leaf, each leaf in row-major order."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, state: Any) -> "StateLayout":
        leaves, structure = jax.tree.flatten(state)
        return cls(structure, tuple(map(np.shape, leaves)))

    @classmethod
    def of_array(cls, shape: tuple[int, ...]) -> "StateLayout":
        return cls(jax.tree.structure(0), (tuple(shape),))

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure)

    @property
    def is_row(self) -> bool:
        """Whether it is a tuple of scalars, for which a vector can stand."""
        outline = self.outline()
        is_flat = self.structure.num_nodes == len(self.shapes) + 1
        return isinstance(outline, tuple) and is_flat and not any(self.shapes)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def outline(self) -> Any:
        """The state, with a `ShapeDtypeStruct` for each leaf."""
        return self.structure.unflatten([jax.ShapeDtypeStruct(s, np.float64) for s in self.shapes])

    def __str__(self) -> str:
        return (
            f"has {describe(self.outline())}" if self.is_array else f"is {describe(self.outline())}"
        )

    def paths(self) -> list[str]:
        """How the user reaches each leaf, such as `x['v']`."""
        pairs = jax.tree.leaves_with_path(self.outline())
        return [f"x{jax.tree_util.keystr(path)}" for path, _ in pairs]

    def name(self, coordinate: int) -> str:
        """How the user reaches one coordinate, such as `x[1]` or `x['v'][0, 2]`."""
        for path, shape in zip(self.paths(), self.shapes, strict=True):
            if coordinate < math.prod(shape):
                index = ", ".join(map(str, np.unravel_index(coordinate, shape)))
                return f"{path}[{index}]" if shape else path
            coordinate -= math.prod(shape)
        raise IndexError("The state has fewer coordinates.")

    def unflatten(self, flat: Any) -> Any:
        """The state whose coordinates run along the last axis. Other axes lead in each leaf."""
        if self.is_array:
            return flat.reshape(flat.shape[:-1] + self.shapes[0])
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        leaves = [
            flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            for (start, stop), shape in zip(edges, self.shapes, strict=True)
        ]
        return self.structure.unflatten(leaves)

    def split(self, value: Any) -> list[Any] | None:
        """What stands in each leaf's place in a value, or None if it is built another way."""
        if isinstance(self.outline(), list | tuple) and type(value) in (list, tuple):
            children = self.structure.children()
            if len(value) != len(children):
                return None
            pairs = list(zip(children, value, strict=True))
        else:
            pairs = [(self.structure, value)]
        try:
            return [part for structure, tree in pairs for part in structure.flatten_up_to(tree)]
        except (ValueError, TypeError):
            return None

    def flatten(self, name: str, value: Any, spread: bool = False) -> jax.Array:
        """The coordinates of what `name` returned. With `spread`, a scalar fills its place."""
        parts = self.split(value)
        if parts is None and is_array(value):
            if (spread and not np.ndim(value)) or (self.is_row and np.shape(value) == (self.size,)):
                return jnp.broadcast_to(as_floats(name, value), (self.size,))
        elif parts is not None:
            arrays = [as_floats(name, part) for part in parts]
            pairs = list(zip(arrays, self.shapes, strict=True))
            if all(fits(array, shape) or (spread and not array.ndim) for array, shape in pairs):
                return join([filled(array, shape) for array, shape in pairs])
            value = self.structure.unflatten(arrays)
        raise ValueError(
            f"{name} returned {describe(value)}, but x0 {self}. It must return one number per "
            "coordinate, arranged as the state is."
        )


def is_array(value: Any) -> bool:
    return isinstance(
        value, jax.Array | np.ndarray | np.generic | int | float | complex
    ) or hasattr(value, "__array__")


def fits(array: jax.Array, shape: tuple[int, ...]) -> bool:
    """Whether the array has this shape. A scalar and a vector of one entry stand for each other."""
    return array.shape == shape or {array.shape, shape} == {(), (1,)}


def filled(array: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """A vector with one entry per coordinate of a leaf, from a scalar or an array that fits."""
    return array.reshape(-1) if array.ndim else jnp.broadcast_to(array, (math.prod(shape),))


def join(parts: list[jax.Array]) -> jax.Array:
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)
