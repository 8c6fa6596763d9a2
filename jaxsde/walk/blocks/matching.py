"""See that a tape is a case of another, in which a constant folded away.

Among blocks with rates from `linspace(1, 2, n)`, the first has `x` where the others have
`rate * x`. Without this it would be a family of its own, and compile by itself.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxsde.symbolic.graph import Scalar
from jaxsde.walk.blocks.tapes import Leaf, Tape

LONGEST = 150  # instructions; the search recurses
_SLOTS = (Leaf("slot"), Leaf("condition"))
_COMMUTATIVE = ("add", "mul", "max", "min")
_EXACT_RECIPROCALS = (0.5, 0.25, 0.125, -0.5, -0.25, -0.125)


class _From(NamedTuple):
    """A slot of the special tape."""

    slot: int
    is_inverted: bool = False


Filling = dict[int, _From | float]  # by the general tape's slots


def refilled(
    general: Tape, special: Tape, size: int, rows: Sequence[Sequence[Scalar]]
) -> list[list[Scalar]] | None:
    """For each row of `special`'s slots, slots that make `general` compute exactly the same."""
    numbering = [_slot_numbers(tape) for tape in (general, special)]

    @functools.cache
    def match(ours: int, theirs: int, in_drift: bool) -> Filling | None:
        return next((way for way in ways(ours, theirs, in_drift) if way is not None), None)

    def ways(ours: int, theirs: int, in_drift: bool) -> Iterator[Filling | None]:
        (name, *inputs), (other, *others) = general.instructions[ours], special.instructions[theirs]

        def given(slot: int, value: Any, rest: int, their_rest: int) -> Filling | None:
            if slot not in numbering[0]:
                return None
            return _joined([{numbering[0][slot]: value}, match(rest, their_rest, in_drift)])

        if name == other and name in _SLOTS:
            yield {numbering[0][ours]: _From(numbering[1][theirs])}
        elif name == other and len(inputs) == len(others):
            for order in [others, others[::-1]][: 1 + (name in _COMMUTATIVE)]:
                yield _joined([match(*pair, in_drift) for pair in zip(inputs, order, strict=True)])
        if name in ("mul", "div"):
            yield given(inputs[1], 1.0, inputs[0], theirs)
            if other == "neg":
                yield given(inputs[1], -1.0, inputs[0], others[0])
        if (name, other) == ("div", "mul") and (slot := numbering[1].get(others[1])) is not None:
            is_exact = all(row[slot] in _EXACT_RECIPROCALS for row in rows)
            yield given(inputs[1], _From(slot, True), inputs[0], others[0]) if is_exact else None
        # In a noise a missing term is structure: sqrt(x) has a step that sqrt(x + c) has not.
        if in_drift and name in ("add", "sub"):
            yield given(inputs[1], 0.0, inputs[0], theirs)
            if (name, other) == ("sub", "neg"):
                yield given(inputs[0], 0.0, inputs[1], others[0])

    pairs = enumerate(zip(general.outputs, special.outputs, strict=True))
    filling = _joined([match(*pair, index < size) for index, pair in pairs])
    if filling is None:
        return None
    return [[_value(filling[slot], row) for slot in range(len(numbering[0]))] for row in rows]


def _slot_numbers(tape: Tape) -> dict[int, int]:
    places = [place for place, (name, *_) in enumerate(tape.instructions) if name in _SLOTS]
    return {place: number for number, place in enumerate(places)}


def _joined(fillings: Sequence[Filling | None]) -> Filling | None:
    """All of them together, unless one failed or two disagree."""
    whole: Filling = {}
    for filling in fillings:
        if filling is None or any(whole.setdefault(slot, x) != x for slot, x in filling.items()):
            return None
    return whole


def _value(source: _From | float, row: Sequence[Scalar]) -> Scalar:
    if not isinstance(source, _From):
        return source
    return 1 / row[source.slot] if source.is_inverted else row[source.slot]
