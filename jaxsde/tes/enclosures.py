"""Interval bounds on a system's tensors over the box round each path, on the device."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.intervals.enclosure import ends_of
from jaxsde.runtime.machine import Machine
from jaxsde.runtime.program import Program
from jaxsde.symbolic.arrays import as_array
from jaxsde.tes.compiling import kernel
from jaxsde.tes.equation import System
from jaxsde.tes.norms import tensor_norm

Wanted = Sequence[tuple[Any, Sequence[int]]]  # arrays of scalars, and orders of their derivatives


class Layout:
    """The program for the `whole` tensors' ends and the `normed` ones' norms.

    It is interpreted, because it is long and runs only a few times per level.
    """

    def __init__(self, system: System, variables: Any, whole: Wanted, normed: Wanted) -> None:
        lower, upper = (system.clock.graph.variables(len(variables)) for _ in range(2))
        entries: dict[Any, int] = {(0.0, 0.0): 0}  # each distinct pair of ends, numbered

        def numbered(wanted: Wanted) -> list[np.ndarray]:
            tensors = []
            for values, orders in wanted:
                ends, shapes = ends_of(variables, as_array(values), lower, upper, max(orders))
                pairs = zip(ends[0::2], ends[1::2], strict=True)
                numbers = np.array([entries.setdefault(pair, len(entries)) for pair in pairs])
                parts = np.split(numbers, np.cumsum([np.prod(shape) for shape in shapes]))
                tensors += [parts[order].reshape(len(values), -1) for order in orders]
            return tensors

        self.whole = numbered(whole)
        # Zero columns are left out and equal ones merged, which changes no Gram matrix.
        wide = (x if x.shape[0] <= x.shape[1] else x.T for x in numbered(normed))
        counts = [collections.Counter(map(tuple, x.T[x.any(0)].tolist())) for x in wide]
        height = max((len(column) for count in counts for column in count), default=1)
        self.normed = np.zeros((len(counts), height, max([1, *map(len, counts)])), int)
        self.weights = np.ones(self.normed.shape)
        for k, count in enumerate(counts):
            for j, (column, repeats) in enumerate(count.items()):
                self.normed[k, : len(column), j], self.weights[k, :, j] = column, np.sqrt(repeats)
        outputs = [end for pair in entries for end in pair]
        self.program = Program(system.parameters, [*lower, *upper], outputs)
        self.machine = Machine(self.program.hoisted, self.program.inputs, outputs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Enclosures:
    """A layout with one call's numbers. The first `free` coordinates of a box are widened."""

    layout: Layout = dataclasses.field(metadata={"static": True})
    free: int = dataclasses.field(metadata={"static": True})
    constants: jax.Array

    @classmethod
    def of(cls, layout: Layout, free: int, numbers: np.ndarray) -> "Enclosures":
        return cls(layout, free, jax.device_put(layout.program.constants(numbers)))

    @kernel()
    def __call__(self, lowest: jax.Array, highest: jax.Array, margins: jax.Array) -> Any:
        """The whole tensors' ends `(2, a, b, rows)`, and the norms `(tensors, rows)`.

        A variable beyond those of the corners `(d, rows)` is the clock, which spans [0, 1].
        """
        layout, clocks = self.layout, len(self.layout.program.inputs) // 2 - len(lowest)
        widening = jnp.where(np.arange(len(lowest))[:, None] < self.free, margins[None], 0.0)
        zero = jnp.zeros((clocks, len(margins)))
        rows = jnp.vstack([lowest - widening, zero, highest + widening, zero + 1])
        lower, upper = (
            layout.machine(self.constants, rows).reshape(-1, 2, len(margins)).swapaxes(0, 1)
        )
        bounded = lower <= upper
        ends = jnp.stack([jnp.where(bounded, lower, -np.inf), jnp.where(bounded, upper, np.inf)])

        def norm(tensor: Any) -> jax.Array:
            return tensor_norm(*(ends[:, tensor[0]] * tensor[1][None, ..., None]))

        norms = jax.lax.map(norm, (layout.normed, layout.weights)) if layout.normed.size else None
        return [ends[:, tensor] for tensor in layout.whole], norms
