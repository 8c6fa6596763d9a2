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


class Inputs(NamedTuple):
    key: Any  # two uint32 words
    stages: Any  # (stages, columns)
    start: Any
    step: Any
    report: Any
    interludes: Any  # for each, the constants of `ask` and of `settle`
    extra: Any  # a pytree of arrays, for the interludes
    one: Any  # an argument, so that the compiler cannot know it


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
    compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def stepping(self) -> Update:
        return Update(self.step)

    @functools.cached_property
    def settling(self) -> list[Update]:
        return [Update(interlude.settle) for interlude in self.interludes]

    def prepare(self, numbers: Any, key: Any, stages: Any, extra: Any = ()) -> Inputs:
        start = self.start.constants(numbers)
        if isinstance(start, np.ndarray):
            start = self.start.in_numpy(start, np.zeros((1, 1)))[:, 0]
        else:
            start = self.start.stacked(start, jnp.zeros((1, 1), jnp.float64))[:, 0]
        step, report = self.stepping.program.constants(numbers), self.report.constants(numbers)
        interludes = [
            (interlude.ask.constants(numbers), settle.program.constants(numbers))
            for interlude, settle in zip(self.interludes, self.settling, strict=True)
        ]
        return Inputs(key, stages, start, step, report, interludes, extra, np.float64(1))


def signature(inputs: Inputs) -> Any:
    """What a compiled run depends on, of its inputs."""
    leaves, structure = jax.tree.flatten(inputs.extra)
    return len(inputs.stages), structure, tuple(map(jax.typeof, leaves))
