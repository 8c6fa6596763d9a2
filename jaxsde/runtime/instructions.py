"""Cut a long program into instructions of a few kinds, each a small formula that recurs in it.

A large model repeats the same formulas for every coordinate. As in byte-pair encoding, the
commonest pairs of an instruction and one that feeds it are merged, again and again.
"""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from jaxsde.symbolic.graph import LOGICAL, Node, Scalar
from jaxsde.symbolic.tables import is_table, size_of

_MOST_SOURCES, _MOST_STEPS = 14, 40
_RAREST = 1 / 1000  # the share of a program that is worth compiling one more kind for
_LEAST_REPEATS = 4
_STORE = 4  # what storing a result costs, in loads and operations
# The others are library calls, which would keep a whole formula from using vector registers.
_VECTORISED = LOGICAL | {
    *("add", "sub", "mul", "div", "neg", "square", "sqrt", "abs", "max", "min", "select"),
    *("shift", "sign", "floor"),
}


class Kind(NamedTuple):
    """A formula. Its values are numbered: first its sources, then the results of its steps."""

    sources: int
    steps: tuple[tuple[str, tuple[int, ...]], ...]  # an operation, and the values that it reads
    table_size: int = 0  # if the first source is a table

    def fed_by(self, feeder: "Kind", place: int, places: tuple[int, ...]) -> "Kind":
        """This formula, with `feeder` for one source. `places` numbers the feeder's sources."""
        sources = max(self.sources - 1, max(places) + 1)
        fed = [*places, *range(sources, sources + len(feeder.steps))]
        own = [*range(place), fed[-1], *range(place, self.sources - 1)]
        own += range(fed[-1] + 1, fed[-1] + 1 + len(self.steps))
        first = [(name, tuple(fed[x] for x in reads)) for name, reads in feeder.steps]
        last = [(name, tuple(own[x] for x in reads)) for name, reads in self.steps]
        return Kind(sources, (*first, *last))


Instruction = tuple[int, tuple[int, ...]]  # a kind, and the different values that it reads


class Encoding:
    """Instructions by the value that each makes, inputs first.

    Values are numbered as `numbers` says, and `kinds` lists the formulas.
    """

    def __init__(
        self, nodes: Sequence[Node], outputs: Sequence[Scalar], numbers: dict[Scalar, int]
    ) -> None:
        self._kinds: dict[Kind, int] = {}
        self.instructions: dict[int, Instruction] = {}
        for node in nodes:
            first, reads = node.inputs[0], [numbers[x] for x in node.inputs]
            sources = tuple(dict.fromkeys(reads))
            steps = ((node.operation, tuple(map(sources.index, reads))),)
            kind = Kind(len(sources), steps, size_of(first) if is_table(first) else 0)
            self.instructions[numbers[node]] = self._number(kind), sources
        self._results = {numbers[x] for x in outputs}
        self._least = max(len(nodes) * _RAREST, _LEAST_REPEATS)
        for waste in (0, _STORE):
            while self._merge(self._pairs(waste)) > len(self.instructions) / 30:
                pass
        kinds, used = list(self._kinds), sorted({kind for kind, _ in self.instructions.values()})
        self.kinds, places = [kinds[kind] for kind in used], {x: i for i, x in enumerate(used)}
        self.instructions = {x: (places[kind], y) for x, (kind, y) in self.instructions.items()}

    def _number(self, kind: Kind) -> int:
        return self._kinds.setdefault(kind, len(self._kinds))

    def _uses(self) -> collections.Counter[int]:
        reads = (sources for _, sources in self.instructions.values())
        return collections.Counter(itertools.chain.from_iterable(reads))

    def _pairs(self, waste: int) -> dict[tuple[int, int, int], list[int]]:
        """Readers, by their kind, a feeder's kind and its place. A feeder may have other readers,
        if repeating it for each costs no more than `waste`."""
        may_merge = [kind.steps[0][0] in _VECTORISED for kind in self._kinds]
        costs = [kind.sources + len(kind.steps) - 1 for kind in self._kinds]
        uses, pairs = self._uses(), collections.defaultdict(list)
        feeders: dict[int, int] = {}
        for value, (kind, sources) in self.instructions.items():
            if may_merge[kind]:
                for place, source in enumerate(sources):
                    if source in feeders:
                        pairs[kind, feeders[source], place].append(value)
                if (uses[value] - 1) * costs[kind] <= waste and value not in self._results:
                    feeders[value] = kind
        return pairs

    def _merge(self, pairs: dict[tuple[int, int, int], list[int]]) -> int:
        """Merge the common pairs, commonest first, and count them. None is in two at once."""
        kinds, instructions = list(self._kinds), self.instructions
        changed, read = set[int](), set[int]()
        for (kind, feeder, place), readers in sorted(pairs.items(), key=lambda x: -len(x[1])):
            if len(readers) < self._least:
                break
            if len(kinds[kind].steps) + len(kinds[feeder].steps) > _MOST_STEPS:
                continue
            alike = collections.defaultdict(list)  # by which sources the two have in common
            for value in readers:
                own = instructions[value][1]
                if not (value in changed or value in read or own[place] in changed):
                    fed = instructions[own[place]][1]
                    sources = tuple(dict.fromkeys(own[:place] + own[place + 1 :] + fed))
                    if len(sources) <= _MOST_SOURCES:
                        alike[tuple(map(sources.index, fed))].append((value, own[place], sources))
            for places, found in alike.items():
                if len(found) >= self._least:
                    merged = self._number(kinds[kind].fed_by(kinds[feeder], place, places))
                    for value, source, sources in found:
                        if source not in changed and value not in read:
                            instructions[value] = merged, sources
                            changed.add(value)
                            read.add(source)
        for value in read - self._uses().keys():
            del instructions[value]
        return len(changed)
