"""What a lane runs: the programs of a job, and the numbers that one run gives them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime.program import Program
from jaxsde.runtime.variates import Needs
from jaxsde.symbolic.graph import is_node

RUNNING, STAGE_OVER, ITEM_OVER, IDLE = 0.0, 1.0, 2.0, 3.0
WAITING = 4.0  # plus k, for interlude k


class Interlude(NamedTuple):
    """Ordinary JAX, loops and all, that runs outside the hot loop for the lanes that ask.

    `run(keys, given, active, extra)` returns float64 lane vectors, and must treat each lane by
    itself: it gets any of the lanes, in any order. `keys` is a pair of Threefry words per lane,
    fixed by the item, the interlude and `counter`, which is a whole number below 2^32.
    """

    ask: Program  # (state, stage) -> [counter, *given]
    run: Callable[..., Any]
    settle: Program  # (state, stage, answers) -> state, with a new halt signal
    write: Program | None = None  # the same inputs -> [slot, value, slot, value, ...] for the log
    is_rare: bool = False  # most runs never ask, so the host compiles it only when one does


class Groups(NamedTuple):
    """Items with inputs of their own. Item n is number n // G of group n % G."""

    first: Any  # (G, 2) uint32 words
    columns: Any  # (G, columns), which the programs read after the stage's


class Inputs(NamedTuple):
    """With groups, each of the first three may have a leading axis for them."""

    key: Any  # two uint32 words
    stages: Any  # (stages, columns)
    start: Any
    step: Any
    report: Any
    interludes: Any  # for each, the constants of `ask`, `settle` and `write`
    extra: Any  # a pytree of arrays, for the interludes
    one: Any  # an argument, so that the compiler cannot know it
    groups: Groups | None = None

    @property
    def stage_count(self) -> int:
        return self.stages.shape[-2]


class Update:
    """A program from states to states, cut down to the rows that it reads and changes."""

    def __init__(self, whole: Program) -> None:
        inputs, outputs = whole.inputs, whole.outputs
        self.changes = [i for i, x in enumerate(outputs) if i == 0 or x is not inputs[i]]
        outputs = [outputs[i] for i in self.changes]
        sources = (x for node in whole.operations for x in node.inputs)
        used = set(filter(is_node, [*outputs, *sources]))
        self.reads = [i for i, x in enumerate(inputs) if i == 0 or x in used]
        self.program = Program(whole.parameters, [inputs[i] for i in self.reads], outputs)

    def __call__(self, constants: Any, rows: Any, one: Any) -> dict[int, jax.Array]:
        values = self.program(constants, [rows[i] for i in self.reads], one)
        return dict(zip(self.changes, values, strict=True))


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """The programs of one lane.

    A state starts with three rows: the halt signal, the count of steps, and a code that is not
    zero after a failure. A step must leave a halted or waiting state as it is.
    """

    start: Program  # () -> state
    step: Program  # (state, stage, variates) -> state
    report: Program  # (state, stage) -> record
    needs: Needs
    interludes: tuple[Interlude, ...] = ()
    log: int = 0  # slots per item, NaN until an interlude writes them; other slots are ignored
    compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def stepping(self) -> Update:
        return Update(self.step)

    @functools.cached_property
    def settling(self) -> list[Update]:
        return [Update(interlude.settle) for interlude in self.interludes]

    def record_shape(self, stages: int) -> tuple[int, int]:
        """An item's records: one row per stage, then as many as its log fills."""
        width = len(self.report.outputs)
        return stages + -(-self.log // width), width

    def split(self, records: Any) -> tuple[Any, Any]:
        """The stages' records, (items, stages, width), and the logs, (items, log)."""
        rows, width = self.record_shape(0)
        stages = records.shape[1] - rows
        log = records[:, stages:].reshape(len(records), rows * width)
        return records[:, :stages], log[:, : self.log]

    def prepare(self, numbers: Any, key: Any, stages: Any, extra: Any = ()) -> Inputs:
        start = self.start.constants(numbers)
        if isinstance(start, np.ndarray):
            start = self.start.in_numpy(start, np.zeros((1, 1)))[:, 0]
        else:
            start = self.start.stacked(start, jnp.zeros((1, 1), jnp.float64))[:, 0]
        step, report = self.stepping.program.constants(numbers), self.report.constants(numbers)
        interludes = [
            [x and x.constants(numbers) for x in (interlude.ask, settle.program, interlude.write)]
            for interlude, settle in zip(self.interludes, self.settling, strict=True)
        ]
        return Inputs(key, stages, start, step, report, interludes, extra, np.float64(1))


def signature(inputs: Inputs) -> Any:
    """What a compiled run depends on, of its inputs."""
    leaves, structure = jax.tree.flatten(inputs)
    return structure, tuple((x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves)
