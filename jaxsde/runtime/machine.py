"""A vector machine for programs too long to compile one operation at a time.

Values are rows of one table, a lane per column. An instruction applies one operation to a block
of rows, so compile time does not grow with the program.
"""

import collections
import heapq
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.symbolic.evaluation import JAX_OPERATIONS
from jaxsde.symbolic.graph import Node, Scalar, in_simple_terms, is_node
from jaxsde.symbolic.memory import Stored
from jaxsde.symbolic.tables import is_table, size_of

BLOCK = 4

# Conditions are stored as 0 and 1.
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "and": lax.mul,
    "or": lax.max,
    "not": lambda x: 1 - x,
    "select": lambda which, yes, no: lax.select(which > 0.5, yes, no),
}


def _kind(node: Node) -> tuple[str, int, int]:
    """What one instruction can do to a block: an operation, its arity, and its table's size."""
    first = node.inputs[0]
    return node.operation, len(node.inputs), size_of(first) if is_table(first) else 0


def _schedule(nodes: list[Node]) -> list[list[Node]]:
    """Blocks of one operation each, inputs first. The oldest ready node picks the operation."""
    members = set(nodes)
    users = collections.defaultdict(list)
    waiting = {}
    ready: dict[Any, list[tuple[int, Node]]] = collections.defaultdict(list)
    for node in nodes:
        needs = {value for value in node.inputs if is_node(value) and value in members}
        waiting[node] = len(needs)
        for value in needs:
            users[value].append(node)
        if not needs:
            heapq.heappush(ready[_kind(node)], (node.serial, node))
    blocks = []
    while queues := [queue for queue in ready.values() if queue]:
        # Full blocks first, so that little is padding; old nodes first, so that rows are freed.
        queue = min(queues, key=lambda queue: (-min(len(queue), BLOCK), queue[0][0]))
        blocks.append([heapq.heappop(queue)[1] for _ in range(min(len(queue), BLOCK))])
        for user in (user for node in blocks[-1] for user in users[node]):
            waiting[user] -= 1
            if not waiting[user]:
                heapq.heappush(ready[_kind(user)], (user.serial, user))
    return blocks


class Machine:
    """Computes `outputs` from `shared` values, equal on every lane, and per-lane `inputs`.

    The vector of shared values is laid out as `Program.constants` does it.
    """

    def __init__(
        self, shared: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Scalar]
    ) -> None:
        outputs, nodes = in_simple_terms(outputs, {*shared, *inputs})
        self.shared = len(shared)
        blocks = _schedule(nodes)
        used = [*outputs, *(value for node in nodes for value in node.inputs)]
        self.literals = list(dict.fromkeys(value for value in used if not is_node(value)))
        row = {value: index for index, value in enumerate([*self.literals, *shared, *inputs])}
        self.size = self.given = len(row)
        self.kinds = list(dict.fromkeys(map(_kind, nodes)))
        last_use = {x: step for step, block in enumerate(blocks) for n in block for x in n.inputs}
        last_use.update(dict.fromkeys(outputs, len(blocks)))
        self.kind, self.target = np.zeros((2, len(blocks)), np.int32)
        self.sources = np.zeros((len(blocks), 3, BLOCK), np.int32)
        free: list[int] = []
        freed_at: dict[int, list[int]] = collections.defaultdict(list)
        for step, block in enumerate(blocks):
            self.kind[step] = self.kinds.index(_kind(block[0]))
            free += freed_at.pop(step, [])
            if not free:
                free.append(self.size)
                self.size += BLOCK
            self.target[step] = start = free.pop()
            freed_at[max(last_use[node] for node in block)].append(start)
            for offset, node in enumerate(block):
                self.sources[step, : len(node.inputs), offset] = [row[x] for x in node.inputs]
                row[node] = start + offset
        self.results = np.array([row[value] for value in outputs], np.int32)

    def __call__(self, shared: Any, inputs: jax.Array) -> jax.Array:
        def branch(name: str, arity: int, size: int) -> Callable[..., jax.Array]:
            function = _ON_NUMBERS.get(name) or JAX_OPERATIONS[name]

            def run(table: jax.Array, sources: jax.Array) -> jax.Array:
                rows: list[Any] = [_rows(table, sources[index]) for index in range(arity)]
                if size:
                    rows[0] = Stored(shared, rows[0], size)
                return function(*rows).astype(jnp.float64)

            return run

        branches = [branch(*kind) for kind in self.kinds]

        def step(table: jax.Array, instruction: Any) -> tuple[jax.Array, None]:
            kind, sources, target = instruction
            block = lax.switch(kind, branches, table, sources)
            return lax.dynamic_update_slice_in_dim(table, block, target, 0), None

        fixed = jnp.concatenate([np.array(self.literals, np.float64), shared[: self.shared]])
        lanes = inputs.shape[1]
        spare = jnp.zeros((self.size - self.given, lanes), jnp.float64)
        table = jnp.concatenate([jnp.tile(fixed[:, None], (1, lanes)), inputs, spare])
        if branches:
            table, _ = lax.scan(step, table, (self.kind, self.sources, self.target))
        return _rows(table, self.results)


def _rows(table: jax.Array, indices: Any) -> jax.Array:
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
