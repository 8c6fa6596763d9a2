"""Partitions of the state space, for `localize`."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.arguments import as_count, as_positive, as_reals
from jaxsde.intervals import enclose
from jaxsde.sde import call_user
from jaxsde.symbolic import float64


class Partition(abc.ABC):
    """Disjoint cells with numeric labels. Subclass it for cells of your own.

    `localize` ends with probability one only if X(t1) has no mass on the cells' boundaries.

    Example:
        >>> import numpy as np, jaxsde
        >>> class AboveDiagonal(jaxsde.Partition):
        ...     def classify(self, centres, radii):
        ...         distance = (centres[:, 1] - centres[:, 0]) / np.sqrt(2)
        ...         return distance > 0, np.abs(distance) > radii
    """

    @abc.abstractmethod
    def classify(self, centres: np.ndarray, radii: np.ndarray) -> tuple[Any, Any]:
        """For NumPy `(n, d)` centres and `(n,)` Euclidean radii, which may be infinite, return
        the label of each centre's cell, `(n, ...)`, and whether the whole closed ball is in it.

        False is always safe: the path is refined and the question is asked again.
        """


def _per_coordinate(name: str, value: np.ndarray, centres: np.ndarray) -> np.ndarray:
    if value.shape not in ((), centres.shape[1:]):
        raise ValueError(
            f"The partition's {name} has {value.size} entries, but the state has "
            f"{centres.shape[1]}. Give one per coordinate, or a scalar."
        )
    return value


@dataclasses.dataclass(frozen=True, eq=False)
class Grid(Partition):
    """Boxes with sides `width` and a corner at `offset`. The label is floor((x - offset) / width).

    Example:
        >>> import numpy as np, jaxsde
        >>> jaxsde.Grid(0.5, offset=0.25).classify(np.array([[1.0, 0.0]]), np.array([0.1]))
        (array([[ 1., -1.]]), array([ True]))
    """

    width: Any = 1.0
    offset: Any = 0.0

    def __post_init__(self) -> None:
        width, offset = as_reals("width", self.width, 1), as_reals("offset", self.offset, 1)
        as_positive("width", width.min())
        vars(self).update(width=width, offset=offset)

    def classify(self, centres: np.ndarray, radii: np.ndarray) -> tuple[Any, Any]:
        width = _per_coordinate("width", self.width, centres)
        position = (centres - _per_coordinate("offset", self.offset, centres)) / width
        cells = np.floor(position)
        clearance = np.minimum(position - cells, cells + 1 - position) * width
        return cells, clearance.min(1) > radii


@dataclasses.dataclass(frozen=True, eq=False)
class Bins(Partition):
    """Intervals of one coordinate. The label is the number of `edges` at or below it.

    Example:
        >>> import numpy as np, jaxsde
        >>> jaxsde.Bins([-1.0, 0.0, 2.0]).classify(np.array([[0.5], [1.95]]), np.array([0.1, 0.1]))
        (array([2, 2]), array([ True, False]))
    """

    edges: Any
    coordinate: int = 0

    def __post_init__(self) -> None:
        edges = np.atleast_1d(as_reals("edges", self.edges, 1))
        if (np.diff(edges) <= 0).any():
            raise ValueError(f"edges must be strictly increasing, not {edges}.")
        vars(self).update(edges=edges, coordinate=as_count("coordinate", self.coordinate, 0))

    def classify(self, centres: np.ndarray, radii: np.ndarray) -> tuple[Any, Any]:
        as_count("coordinate", self.coordinate, 0, centres.shape[1] - 1)
        values = centres[:, self.coordinate]
        cells = np.searchsorted(self.edges, values, side="right")
        ends = np.concatenate([[-np.inf], self.edges, [np.inf]])
        return cells, np.minimum(values - ends[cells], ends[cells + 1] - values) > radii


@dataclasses.dataclass(frozen=True, eq=False)
class Box(Partition):
    """The indicator of lower < x < upper: 1 inside, 0 outside. Ends may be infinite.

    Example:
        >>> import numpy as np, jaxsde
        >>> jaxsde.Box(0.0, [1.0, np.inf]).classify(np.array([[0.5, 7.0]]), np.array([0.1]))
        (array([ True]), array([ True]))
    """

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        lower = as_reals("lower", self.lower, 1, infinite=True)
        upper = as_reals("upper", self.upper, 1, infinite=True)
        if lower.shape and upper.shape and lower.shape != upper.shape or (lower >= upper).any():
            raise ValueError(f"lower must be below upper in each coordinate: {lower}, {upper}.")
        vars(self).update(lower=lower, upper=upper)

    def classify(self, centres: np.ndarray, radii: np.ndarray) -> tuple[Any, Any]:
        excess = np.maximum(
            _per_coordinate("lower", self.lower, centres) - centres,
            centres - _per_coordinate("upper", self.upper, centres),
        )
        depth, distance = -excess.max(1), np.linalg.norm(np.maximum(excess, 0), axis=1)
        return depth > 0, np.maximum(depth, distance) > radii


@dataclasses.dataclass(frozen=True, eq=False)
class Ball(Partition):
    """The indicator of |x - centre| < radius, in the Euclidean norm.

    Example:
        >>> import numpy as np, jaxsde
        >>> jaxsde.Ball([0.0, 0.0], 1.0).classify(np.array([[3.0, 4.0]]), np.array([0.1]))
        (array([False]), array([ True]))
    """

    centre: Any
    radius: Any

    def __post_init__(self) -> None:
        centre, radius = as_reals("centre", self.centre, 1), as_positive("radius", self.radius)
        vars(self).update(centre=centre, radius=radius)

    def classify(self, centres: np.ndarray, radii: np.ndarray) -> tuple[Any, Any]:
        offsets = centres - _per_coordinate("centre", self.centre, centres)
        depth = self.radius - np.linalg.norm(offsets, axis=1)
        return depth > 0, np.abs(depth) > radii


@dataclasses.dataclass(frozen=True, eq=False)
class Region(Partition):
    """The indicator of inside(x) > 0, for a JAX function of the state as a vector.

    It is decided by interval arithmetic, so no distance to the boundary is needed.

    Example:
        >>> import numpy as np, jaxsde
        >>> parabola = jaxsde.Region(lambda x: x[1] - x[0] ** 2)
        >>> parabola.classify(np.array([[1.0, 2.0], [1.0, 1.1]]), np.array([0.1, 0.1]))
        (array([ True, False]), array([ True, False]))
    """

    inside: Callable[[jax.Array], Any]
    _scalar: Callable[[jax.Array], jax.Array] = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.inside):
            raise TypeError(f"inside must be a function inside(x), not {self.inside!r}.")

        def scalar(x: jax.Array) -> jax.Array:
            value = call_user("inside", lambda t, x, args: self.inside(x), None, x, None)
            if value.size != 1:
                raise ValueError(f"inside must return one number, not shape {value.shape}.")
            return jnp.reshape(value, ())

        vars(self).update(_scalar=scalar)

    def classify(self, centres: np.ndarray, radii: np.ndarray) -> tuple[Any, Any]:
        with float64():
            (value,) = enclose(self._scalar, centres - radii[:, None], centres + radii[:, None])
        return value.lower > 0, (value.lower > 0) | (value.upper <= 0)
