"""Gather blocks that are equal up to their numbers, and present each family as a small model."""

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsde.runtime.program import Program
from jaxsde.sde import SDE, NormalForm
from jaxsde.sde.states import StateLayout
from jaxsde.symbolic.graph import Graph, Node, Scalar, is_node, non_negative
from jaxsde.walk.blocks import matching
from jaxsde.walk.blocks.partition import Block, WholeModel
from jaxsde.walk.blocks.primitive import Coefficient
from jaxsde.walk.blocks.tapes import Leaf, Recorder, Tape, play
from jaxsde.walk.structure.sources import Sources, trace_sources

_MOST_BY_POWERS = 8  # families, beyond which exponents become numbers like any other
_MOST_MATCHED = 16  # families that another is compared with

Members = list[tuple[Block, list[Scalar]]]  # each with what its slots hold


class Numbers:
    """One vector for all that any slot holds: parameters, then literals, then expressions."""

    def __init__(self, parameters: Sequence[Node], values: Sequence[Scalar]) -> None:
        given, values = set(parameters), list(dict.fromkeys(values))
        literals = [x for x in values if not is_node(x)]
        computed = [x for x in values if is_node(x) and x not in given]
        self._literals, self._program = np.array(literals), Program(parameters, [], computed)
        self._places = {x: i for i, x in enumerate([*parameters, *literals, *computed])}

    def places(self, values: Sequence[Scalar]) -> list[int]:
        return [self._places[value] for value in values]

    def __call__(self, parameters: Any) -> Any:
        numpy: Any = np if isinstance(parameters, np.ndarray) else jnp
        computed = self._program.constants(parameters) if self._program.outputs else np.zeros(0)
        return numpy.concatenate(
            [parameters, self._literals, computed[: len(self._program.outputs)]]
        )

    def known(self, parameters: np.ndarray) -> np.ndarray:
        """The same, when some parameters are NaN because JAX is tracing them."""
        if not np.isnan(parameters).any():
            return self(parameters)
        unknown = np.full(len(self._program.outputs), np.nan)
        return np.concatenate([parameters, self._literals, unknown])


class _Source(NamedTuple):
    """Where a slot's number comes from."""

    part: int | None  # 0 for the numbers that the family shares, 1 for a block's own
    which: Any  # a place in that part, or the literal itself
    is_non_negative: bool = False


class Family:
    """Blocks with one tape. Its model's args are the shared numbers and one block's own."""

    def __init__(self, tape: Tape, members: Members, recorder: Recorder) -> None:
        self.coordinates = np.array([block.coordinates for block, _ in members])  # (blocks, size)
        self._tape, self._noise_shape = tape, members[0][0].noise.shape
        self._traced: Sources | None = None
        names = (name for name, *_ in tape.instructions if isinstance(name, Leaf))
        self._common = [name for name in names if name.kind == "common"]
        self._common_tape, slots = recorder.common([name.which for name in self._common])
        # Each number is known by its values over the blocks, so equal ones stay one parameter.
        self.columns: tuple[dict[tuple[Scalar, ...], int], ...] = ({}, {})
        self._common_sources = [self._source((value,)) for value in slots]
        columns = zip(*(slots for _, slots in members), strict=True)
        self._sources = [self._source(column) for column in columns]

    def _source(self, column: tuple[Scalar, ...]) -> _Source:
        is_own = len(set(column)) > 1
        if not is_own and not is_node(column[0]):
            return _Source(None, column[0])
        column, places = column if is_own else column[:1], self.columns[is_own]
        place = places.setdefault(column, len(places))
        return _Source(int(is_own), place, all(map(non_negative, column)))

    def locate(self, numbers: Numbers) -> None:
        """Find the places in `numbers` of what is shared, (n,), and each block's, (blocks, n)."""
        shared, own = ([numbers.places(column) for column in part] for part in self.columns)
        self.shared = np.array(shared, np.int32).reshape(-1)
        self.own = np.array(own, np.int32).reshape(-1, len(self.coordinates)).T

    def form(self, shared: Any, own: Any, calculus: str, direction: int = 1) -> NormalForm:
        drift, noise = self._coefficients
        layout = StateLayout.of_array(self.coordinates.shape[1:])
        return NormalForm(SDE(drift, noise, (shared, own), calculus), layout, direction)

    def sources(self, calculus: str) -> Sources:
        """The traces of its model, which never change."""
        form = self.form(np.zeros(len(self.shared)), np.zeros(self.own.shape[1]), calculus)
        self._traced = self._traced or trace_sources(form)
        return self._traced._replace(is_ito=calculus == "ito")

    @functools.cached_property
    def _coefficients(self) -> list[Coefficient]:
        size = self.coordinates.shape[1]
        parts = [(slice(size), (size,)), (slice(size, None), self._noise_shape)]
        return [Coefficient(self.on_graph, *part) for part in parts]

    def on_graph(self, graph: Graph, time: Scalar, position: Any, *parts: Any) -> list[Scalar]:
        """The drift and then the noise, from symbolic inputs."""

        def value(source: _Source) -> Scalar:
            number = source.which if source.part is None else parts[source.part][source.which]
            return abs(number) if source.is_non_negative else number

        leaves = {Leaf("coordinate", i): x for i, x in enumerate(position)} | {Leaf("time"): time}
        common = play(self._common_tape, graph, leaves, map(value, self._common_sources))
        leaves.update(zip(self._common, common, strict=True))
        return play(self._tape, graph, leaves, map(value, self._sources))


def find_families(whole: WholeModel, blocks: Sequence[Block]) -> tuple[list[Family], Numbers]:
    recorder = Recorder(whole, blocks)
    for fixes_powers in (True, False):
        members: dict[tuple[Tape, Any], Members] = collections.defaultdict(list)
        for block in blocks:
            tape, slots = recorder.block(block, fixes_powers)
            members[tape, block.noise.shape].append((block, slots))
        members = _merged(members)
        if len(members) <= _MOST_BY_POWERS:
            break
    families = [Family(tape, alike, recorder) for (tape, _), alike in members.items()]
    columns = (column for family in families for part in family.columns for column in part)
    numbers = Numbers(whole.tracer.parameters, [x for column in columns for x in column])
    for family in families:
        family.locate(numbers)
    return sorted(families, key=lambda family: family.coordinates[0, 0]), numbers


def _merged(members: dict[tuple[Tape, Any], Members]) -> dict[tuple[Tape, Any], Members]:
    """Move each family that is a special case of another into it."""

    def generality(item: tuple[tuple[Tape, Any], Members]) -> tuple[int, int, int]:
        (tape, _), alike = item
        divisions = sum(name == "div" for name, *_ in tape.instructions)
        return len(tape.instructions), divisions, len(alike)

    kept: dict[tuple[Tape, Any], Members] = {}
    for (tape, shape), alike in sorted(members.items(), key=generality, reverse=True):
        blocks, rows = zip(*alike, strict=True)
        hosts = (x for x, like in kept if like == shape and len(x.instructions) <= matching.LONGEST)
        for host in itertools.islice(hosts, _MOST_MATCHED):
            if slots := matching.refilled(host, tape, shape[0], rows):
                kept[host, shape] += zip(blocks, slots, strict=True)
                break
        else:
            kept[tape, shape] = alike
    return {name: sorted(alike, key=lambda x: x[0].coordinates[0]) for name, alike in kept.items()}
