"""Items in groups, where each group has its own values of some of a job's parameters.

A program hoists what depends on parameters alone. Whatever of that depends on a group's own
parameters is tabulated once per group, and reaches the lanes as further columns of their stage.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.job import Groups, Inputs, Interlude, Job
from jaxsde.runtime.program import Program
from jaxsde.symbolic.graph import NUMPY_OPERATIONS, Node, Scalar, ancestors, apply, is_node
from jaxsde.symbolic.tables import is_table

_AT_ONCE = 1024  # groups tabulated together, which bounds the memory for intermediate values


def _variable_for(node: Node) -> Scalar:
    # Programs ask only whether a mask is zero. Bits of their own would take quadratic memory.
    return Node(node.graph, "variable", (), 1, node.non_negative)


def _rebuilt(nodes: Sequence[Node], replaced: dict[Node, Scalar], outputs: Any) -> list[Scalar]:
    """`outputs`, computed by `nodes`, with some of the nodes' inputs replaced."""
    new = dict(replaced)
    for node in nodes:
        if node not in new and any(is_node(x) and x in new for x in node.inputs):
            inputs = (new.get(x, x) if is_node(x) else x for x in node.inputs)
            new[node] = apply(node.operation, *inputs)
    return [new.get(x, x) if is_node(x) else x for x in outputs]


class Grouped:
    """`job`, rewritten for groups that differ in the flagged parameters and leaves of `extra`."""

    def __init__(self, job: Job, is_own: np.ndarray, is_own_extra: Sequence[bool]) -> None:
        self._parameters, self._is_own_extra = job.step.parameters, tuple(is_own_extra)
        own = [node for node, flag in zip(self._parameters, is_own, strict=True) if flag]
        programs = [job.step, job.report]
        programs += [p for x in job.interludes for p in (x.ask, x.settle, x.write) if p]
        hoisted = list(dict.fromkeys(node for program in programs for node in program.hoisted))
        differing = dict.fromkeys(own)
        for node in ancestors([*hoisted, *job.start.outputs]):
            if any(is_node(x) and x in differing for x in node.inputs):
                differing[node] = None
        self.columns = [node for node in hoisted if node in differing]
        self.can_pool = not any(map(is_table, self.columns))  # a table fits no column
        if not self.can_pool:
            return
        self._start_rows = len(job.start.outputs)
        tabulated = [*job.start.outputs, *self.columns]

        # An opaque call takes one group's numbers, so then the values cannot be found on lanes.
        self._on_lanes = all(x.operation in NUMPY_OPERATIONS for x in differing if x.inputs)
        if self._on_lanes:
            variables = {node: _variable_for(node) for node in own}
            tabulated = _rebuilt(list(differing), variables, tabulated)
            self._table = Program(self._parameters, list(variables.values()), tabulated)
        else:
            self._table = Program(self._parameters, [], tabulated)
        self._has_table = bool(own)
        self.job = self._rewritten(job) if own or any(is_own_extra) else job

    def _rewritten(self, job: Job) -> Job:
        group, *variables = map(_variable_for, [job.step.inputs[0], *self.columns])
        pairs = zip(self.columns, variables, strict=True)
        replaced = {node: x > 0.5 if node.is_logical else x for node, x in pairs}
        added, place = [*variables, *[group] * any(self._is_own_extra)], len(job.report.inputs)

        def rewrite(program: Program, *more: Node) -> Program:
            inputs = [*program.inputs[:place], *added, *program.inputs[place:]]
            outputs = _rebuilt(program.operations, replaced, program.outputs)
            return Program(self._parameters, inputs, [*outputs, *more])

        def interlude(old: Interlude) -> Interlude:
            new = old._replace(settle=rewrite(old.settle), write=old.write and rewrite(old.write))
            if any(self._is_own_extra):
                return new._replace(ask=rewrite(old.ask, group), run=self._by_lane(old.run))
            return new._replace(ask=rewrite(old.ask))

        zeros = Program(self._parameters, [], [0.0] * self._start_rows)
        return dataclasses.replace(
            job,
            start=zeros if self._has_table else job.start,
            step=rewrite(job.step),
            report=rewrite(job.report),
            interludes=tuple(map(interlude, job.interludes)),
            compiled={},
        )

    def _by_lane(self, run: Callable[..., Any]) -> Callable[..., Any]:
        """`run`, with each lane given the `extra` of its group, whose number is given last."""

        def mapped(keys: Any, given: Any, active: jax.Array, extra: Any) -> Any:
            leaves, structure = jax.tree.flatten(extra)
            group = given[-1].astype(jnp.int32)

            def alone(group: jax.Array, *lane: Any) -> Any:
                pairs = zip(leaves, self._is_own_extra, strict=True)
                mine = jax.tree.unflatten(structure, [x[group] if flag else x for x, flag in pairs])
                answers = run(*jax.tree.map(lambda x: x[None], lane), mine)
                return [jnp.reshape(answer, ()) for answer in answers]

            if not _reads_own(run, keys, given[:-1], active, extra, self._is_own_extra):
                return run(keys, given[:-1], active, _first(extra, self._is_own_extra))
            return jax.vmap(alone)(group, keys, given[:-1], active)

        return mapped

    def prepare(
        self, numbers: Sequence[Any], key: Any, stages: Any, first: Any, extra: Any, count: int
    ) -> Inputs:
        """Inputs for `count` groups. What is their own has a leading axis for them."""
        numpy: Any = np if isinstance(numbers[0], np.ndarray) else jnp
        shared = numpy.concatenate([part[0] if part.ndim == 2 else part for part in numbers])
        inputs = self.job.prepare(shared, key, stages, extra)
        columns = numpy.zeros((count, 0))
        if self._has_table:
            table = (self._in_numpy if numpy is np else self._in_jax)(shared, numbers, count)
            start, columns = table[:, : self._start_rows], table[:, self._start_rows :]
            inputs = inputs._replace(start=start)
        if any(self._is_own_extra):
            columns = numpy.column_stack([columns, np.arange(count, dtype=np.float64)])
        return inputs._replace(groups=Groups(numpy.broadcast_to(first, (count, 2)), columns))

    def _in_numpy(self, shared: np.ndarray, numbers: Sequence[Any], count: int) -> np.ndarray:
        program, table = self._table, np.empty((count, len(self._table.outputs)))
        if not self._on_lanes:
            for group in range(count):
                mine = np.concatenate([x[group] if x.ndim == 2 else x for x in numbers])
                table[group] = program.in_numpy(program.constants(mine), np.zeros((1, 1)))[:, 0]
            return table
        constants = program.constants(shared)
        own = np.concatenate([part.T for part in numbers if part.ndim == 2])
        for start in range(0, count, 8 * _AT_ONCE):
            chunk = slice(start, start + 8 * _AT_ONCE)
            table[chunk] = program.in_numpy(constants, own[:, chunk]).T
        return table

    def _in_jax(self, shared: jax.Array, numbers: Sequence[Any], count: int) -> jax.Array:
        program = self._table
        constants = program.constants(shared) if self._on_lanes else None

        def alone(own: list[jax.Array]) -> jax.Array:
            supply = iter(own)
            mine = jnp.concatenate([next(supply) if x.ndim == 2 else x for x in numbers])
            return program.stacked(program.constants(mine), jnp.zeros((1, 1)))[:, 0]

        def tabulate(groups: jax.Array) -> jax.Array:
            own = [part[groups] for part in numbers if part.ndim == 2]
            if not self._on_lanes:
                return jax.vmap(alone)(own)
            return program.stacked(constants, jnp.concatenate(own, axis=1).T).T

        return in_chunks(tabulate, count, _AT_ONCE)


def in_chunks(function: Callable[[jax.Array], jax.Array], count: int, most: int) -> jax.Array:
    """`function(arange(count))`, row by row, from calls of one width so that it compiles once."""
    chunks = -(-count // most)
    places = np.minimum(np.arange(chunks * -(-count // chunks)), count - 1).astype(np.int32)
    rows = lax.map(function, places.reshape(chunks, -1))
    return rows.reshape(len(places), *rows.shape[2:])[:count]


def _first(extra: Any, flags: Sequence[bool]) -> Any:
    leaves, structure = jax.tree.flatten(extra)
    pairs = zip(leaves, flags, strict=True)
    return jax.tree.unflatten(structure, [x[0] if flag else x for x, flag in pairs])


def _reads_own(
    run: Callable[..., Any], keys: Any, given: Any, active: Any, extra: Any, flags: Sequence[bool]
) -> bool:
    """Whether `run` touches a flagged leaf of `extra`. If not, it can serve many groups at once."""
    one = _first(extra, flags)
    jaxpr = jax.make_jaxpr(lambda extra: run(keys, given, active, extra))(one).jaxpr
    read = {id(atom) for equation in jaxpr.eqns for atom in equation.invars}
    read.update(map(id, jaxpr.outvars))
    return any(flag and id(x) in read for x, flag in zip(jaxpr.invars, flags, strict=True))
