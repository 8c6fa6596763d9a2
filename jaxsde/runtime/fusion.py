"""Choose which values a compiled program stores, so that XLA does not recompute the rest.

XLA makes one kernel per stored value and copies into it every cheap operation upstream. On a
graph with many shared terms that multiplies the work by ten. It never copies a division, so
dividing a value by a run-time 1 pins it in memory, exactly and on any device.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsde.runtime.elementary import ELEMENTARY
from jaxsde.symbolic.evaluation import in_jax
from jaxsde.symbolic.graph import LOGICAL, Node, Scalar, is_node

# XLA would copy these too, but each is a library call or a long chain.
_DEAR = {"log", "log1p", "softplus", "sin", "cos", "tan", "rem"}
_DEAR |= {"search_left", "search_right", "lookup"}
_CHEAP = LOGICAL | {"add", "sub", "mul", "neg", "square", "abs", "max", "min", "select", "floor"}
_LARGEST_PACKED = 4096
KERNEL_COST = 20  # in cheap operations


def as_one_function(loop: Callable[[], Any]) -> Any:
    """Run `loop`, asking XLA's CPU compiler for one function in place of a task per kernel.

    Dispatching each kernel to the thread pool costs more than running it. Other devices ignore
    the hint. jaxlib 0.10 aborts if such a function is left with an unused argument, so all
    that `loop` reads goes in as two packs of float64, hidden from constant folding. Only a
    table, which would be dear to copy, goes in by itself.
    """
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()
    places = [_place(value) for value in closed.consts]
    if "traced" not in places:
        places = [place or "traced" for place in places]
    pairs = list(zip(places, closed.consts, strict=True))
    kinds = sorted(filter(None, set(places)))
    packs = {kind: _pack([x for k, x in pairs if k == kind]) for kind in kinds}

    def unpacked(packs: dict[str, jax.Array], tables: list[jax.Array]) -> Any:
        for table in tables:  # a use that changes nothing, and that XLA cannot remove
            packs = packs | {"traced": jnp.where(table[0] < -jnp.inf, 0.0, packs["traced"])}
        values, used, left = [], dict.fromkeys(packs, 0), iter(tables)
        for kind, like in pairs:
            if kind:
                part = packs[kind][used[kind] : used[kind] + like.size]
                values.append(part.reshape(like.shape).astype(like.dtype))
                used[kind] += like.size
            else:
                values.append(next(left))
        return jax.core.eval_jaxpr(closed.jaxpr, values)

    results = jax.jit(unpacked)(packs, [x for kind, x in pairs if not kind])
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _pack(values: list[Any]) -> jax.Array:
    """Written part by part, as XLA does not vectorise a concatenation or a pad that it fuses."""
    pack, start = lax.optimization_barrier(jnp.zeros(sum(x.size for x in values), jnp.float64)), 0
    for value in values:
        part = jnp.ravel(value).astype(jnp.float64)
        pack = lax.dynamic_update_slice(pack, part, [np.int32(start)], allow_negative_indices=False)
        start += part.size
    return lax.optimization_barrier(pack)


def _place(value: Any) -> str | None:
    """Under vmap a pack is batched as a whole, so constants travel apart from traced values."""
    if not isinstance(value, jax.core.Tracer):
        return "constant"
    is_table = value.ndim == 1 and value.dtype == jnp.float64 and value.size > _LARGEST_PACKED
    return None if is_table else "traced"


def pin(value: jax.Array, one: jax.Array) -> jax.Array:
    if value.dtype == bool:
        return value.astype(jnp.float64) / one > 0.5
    return value / one


def fused(
    nodes: Sequence[Node], outputs: Sequence[Scalar], known: dict[Node, Any], one: Any
) -> list[Any]:
    """The values of `outputs`, by these operations on `known` lane vectors."""
    pins = () if one is None else choose_pins(nodes, outputs)
    for node in nodes:
        (value,) = in_jax([node], {x: known[x] for x in node.inputs if is_node(x)}, **ELEMENTARY)
        known[node] = pin(value, one) if node in pins else value
    return in_jax(outputs, known)


def choose_pins(nodes: Sequence[Node], outputs: Sequence[Scalar]) -> set[Node]:
    """The nodes worth pinning. `nodes` are the program's operations, inputs first.

    Sets of nodes are held as the bits of an integer.
    """
    bit = {node: 1 << index for index, node in enumerate(nodes)}
    inputs = {node: [x for x in node.inputs if is_node(x) and x in bit] for node in nodes}
    results = set(filter(is_node, outputs))

    def count_copies(pins: set[Node], upstream: dict[Node, int]) -> dict[Node, int]:
        """From the outputs back: the extra kernels that need each node. Adds pins on the way."""
        kernels = {node: bit[node] if node in results else 0 for node in nodes}
        copies = {}
        for node in reversed(nodes):
            copies[node] = kernels[node].bit_count() - 1
            if node in pins or _is_stored(node, copies[node], upstream.get(node, 0)):
                pins.add(node)
                kernels[node] = bit[node]
            for source in inputs[node]:
                kernels[source] |= kernels[node]
        return copies

    def prune(pins: set[Node], copies: dict[Node, int]) -> dict[Node, int]:
        """From the inputs on: what a copy of each node brings along. Drops needless pins."""
        upstream: dict[Node, int] = {}
        for node in nodes:
            upstream[node] = bit[node]
            for source in inputs[node]:
                upstream[node] |= 0 if source in pins else upstream[source]
            if not _is_stored(node, copies[node], upstream[node]):
                pins.discard(node)
        return upstream

    pins: set[Node] = set()
    upstream: dict[Node, int] = {}
    for _ in range(4):
        upstream = prune(pins, count_copies(pins, upstream))
    return {node for node in pins if node.operation in _CHEAP | _DEAR}


def _is_stored(node: Node, copies: int, upstream: int) -> bool:
    return copies > 0 and (
        node.operation not in _CHEAP or copies * upstream.bit_count() > KERNEL_COST
    )
