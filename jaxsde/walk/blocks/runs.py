"""Bind a family of blocks to the ordinary walk: one plan, and a group of items for each block."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsde.arguments import is_traced
from jaxsde.method import Outcome, Request
from jaxsde.runtime.variates import threefry
from jaxsde.symbolic.evaluation import Schedule, bind
from jaxsde.symbolic.graph import Node, ancestors
from jaxsde.walk.blocks.families import Family
from jaxsde.walk.blocks.split import Values, if_known
from jaxsde.walk.driver import Run
from jaxsde.walk.failure.gradients import not_differentiable
from jaxsde.walk.plan import Options, Plan, make_plan
from jaxsde.walk.structure.sources import Sources
from jaxsde.walk.structure.stated import Settings

# The first word of a block's counter. Items use 2^31 and above; `split` and `fold_in` use 0.
_BLOCKS = np.uint32(2**30)


class FamilyRun:
    """`task` draws every block of a family. `run` is that of the first, and reads the records."""

    def __init__(
        self, family: Family, values: Values, request: Request, options: Options, max_steps: int
    ) -> None:
        self.family, self.coordinates = family, family.coordinates
        self._options, self._max_steps, self._model = options, max_steps, request.model
        traced = request.traced or is_traced(values.actual)
        self._request = dataclasses.replace(request, traced=traced)
        x0 = request.x0[self.coordinates]
        self._parts = [values.actual[family.shared], values.actual[family.own], x0]
        known = values.known[family.own], if_known(request.x0)[self.coordinates]
        self.run = self._of_block(0, self._plan_for_all(values.known[family.shared], *known))

        task, numpy = self.run.task, jnp if traced else np
        parts = [not_differentiable(x) for x in self._parts]
        names = self.coordinates[:, 0].astype(np.uint32)
        key = threefry((task.key[:1], task.key[1:]), np.full_like(names, _BLOCKS), names)
        self.task = task._replace(
            numbers=[*parts, *task.numbers[-len(Settings._fields) :]],
            key=numpy.stack(key, axis=1),
            groups=len(names),
        )

    def _sources(self, block: int) -> Sources:
        names = tuple(map(self._model.coordinate, self.coordinates[block].tolist()))
        return self.family.sources(self._model.sde.calculus)._replace(names=names)

    def _plan(self, block: int, shared: Any, own: Any, x0: Any) -> Plan:
        form = self.family.form(shared, own, self._model.sde.calculus)
        return make_plan(self._sources(block), form, x0, self._options)

    def _plan_for_all(self, shared: np.ndarray, own: np.ndarray, x0: np.ndarray) -> Plan:
        """A plan assumes facts about its numbers. Hide those on which the blocks disagree."""
        table, width = np.hstack([own, x0]), own.shape[1]
        while True:
            plan = self._plan(0, shared, table[0, :width], table[0, width:])
            disputed = _disputed(plan, shared, table)
            if not disputed:
                return plan
            table[:, disputed] = np.nan

    def _of_block(self, block: int, plan: Plan) -> Run:
        shared, own, x0 = self._parts
        form = self.family.form(shared, own[block], self._model.sde.calculus, self._model.direction)
        request = dataclasses.replace(self._request, model=form, x0=x0[block])
        return Run(plan, self._sources(block), request, self._max_steps, 0.0)

    def explain(self, block: int, outcome: Outcome) -> str:
        """The note on one block's failed draw, in the names of its own coordinates."""
        shared, own, x0 = self._parts
        run = self._of_block(block, self._plan(block, shared, own[block], x0[block]))
        return run.explained(outcome, len(outcome.status)).note


def _disputed(plan: Plan, shared: np.ndarray, table: np.ndarray) -> list[int]:
    """Columns of the blocks' own numbers that make some fact of the plan false for some block."""
    parameters, disputed = plan.model.stated.parameters, set[int]()
    columns = {node: i for i, node in enumerate(parameters[len(shared) :][: table.shape[1]])}
    differs = np.any(table != table[:1], axis=0) & ~np.isnan(table).all(axis=0)
    for condition, answer in plan.model.stated.facts.answers.items():
        nodes = ancestors([condition])
        read = [columns[node] for node in nodes if node in columns]
        if answer is None or not differs[read].any():
            continue
        mine = [parameters[len(shared) + column] for column in read]
        known = bind(parameters[: len(shared)], shared)
        if not _holds_for_all(condition, answer, nodes, known, mine, table[:, read]):
            disputed.update(column for column in read if differs[column])
    return sorted(disputed)


def _holds_for_all(
    condition: Node, answer: bool, nodes: list[Node], known: Any, own: list[Node], rows: np.ndarray
) -> bool:
    schedule = Schedule([condition], {*known, *own})
    is_opaque = any(node.operation in ("call", "table") for node in nodes)  # one block at a time
    return all(
        np.all(np.asarray(schedule.in_numpy(known | bind(own, row))[0]).astype(bool) == answer)
        for row in (np.unique(rows, axis=0) if is_opaque else [rows.T])
    )
