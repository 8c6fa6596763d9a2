"""Prove on the jaxpr, with arrays kept whole, that a function is affine in x.

Each value is constant, affine in x, affine in the time, or anything else. For one that is affine
in x we know which coordinate each entry reads, if only one, and so whether A is diagonal.

A *switch* compares or rounds a value that is affine in the time. It is monotone, so it is constant
over any span at whose two ends it is the same, and here it counts as a constant.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from jaxsde.symbolic.origins import body_of, equations_within
from jaxsde.symbolic.refusals import unreal_kind

CONSTANT, CLOCK, OTHER = "constant", "affine in the time", "other"
Kind = Any  # one of those, or if affine in x, an integer array of its shape:
_NONE, _MANY = -1, -2  # an entry is one of these, or the coordinate that it reads

_CALLS = ("jit", "closed_call", "eval_jaxpr", "remat2")
_SWITCHES = ("lt", "le", "gt", "ge", "floor", "ceil")
_KEEP_CLOCKS = (
    "add",
    "sub",
    "mul",
    "div",
    "neg",
    "pvary",
    "broadcast_in_dim",
    "convert_element_type",
)
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
_ENTRYWISE = (
    *("add", "add_any", "sub", "neg", "mul", "div", "select_n", "integer_pow", "copy"),
    *("convert_element_type", "real", "imag", "conj", "complex", "pvary"),
)
_MOVES: dict[str, Any] = {
    "concatenate": lambda options, *parts: [np.concatenate(parts, options["dimension"])],
    "slice": lambda options, x: [x[_slices(options)]],
    "split": lambda options, x: np.split(x, np.cumsum(options["sizes"])[:-1], options["axis"]),
    "transpose": lambda options, x: [x.transpose(options["permutation"])],
}
_ALL = slice(None)
# The operands in which each primitive is affine, jointly, when the others are constant.
_AFFINE_IN: dict[str, slice] = {
    **dict.fromkeys((*_ENTRYWISE, *_MOVES, *_PRODUCTS), _ALL),
    **dict.fromkeys(("reshape", "squeeze", "broadcast_in_dim", "rev", "pad", "tile"), _ALL),
    **dict.fromkeys(("stack", "unstack", "reduce_sum", "cumsum", "reduce_window_sum", "fft"), _ALL),
    **dict.fromkeys(("div", "gather", "dynamic_slice"), slice(1)),
    **dict.fromkeys(("select_n", "triangular_solve"), slice(1, None)),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
}


class Affinity(NamedTuple):
    is_constant: bool
    is_diagonal: bool  # entry i reads no coordinate but the ith
    largest: int  # the size of the largest value that depends on x
    switches: list[Any]  # variables of the jaxpr


def prove_affine(jaxpr: Any) -> Affinity | None:
    """For a jaxpr from (*parameters, t, x) to one array."""
    if any(map(_needs_the_graph, equations_within(jaxpr))):
        return None
    coordinates, reading = np.arange(jaxpr.invars[-1].aval.size), _Reading(jaxpr)
    (kind,) = reading.run(jaxpr, [*[CONSTANT] * (len(jaxpr.invars) - 2), CLOCK, coordinates])
    if kind is OTHER or kind is CLOCK:
        return None
    is_diagonal = kind is CONSTANT or (
        kind.shape == coordinates.shape and bool(np.all((kind == coordinates) | (kind == _NONE)))
    )
    largest = max(reading.largest, len(coordinates))
    return Affinity(kind is CONSTANT, is_diagonal, largest, reading.switches)


def _needs_the_graph(equation: Any) -> bool:
    """Under x64 a key gives other numbers than the user sees, and a Python integer may wrap."""
    avals = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if "random keys" in map(unreal_kind, avals):
        return True
    is_product = equation.primitive.name in ("mul", "square", "integer_pow")
    return is_product and avals[-1].dtype == np.int64 and not avals[-1].shape


class _Reading:
    def __init__(self, jaxpr: Any) -> None:
        self.outermost, self.largest = jaxpr, 0
        self.switches: list[Any] = []

    def run(self, closed: Any, inputs: Sequence[Kind]) -> list[Kind]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Kind:
            return CONSTANT if isinstance(atom, core.Literal) else known.get(atom, CONSTANT)

        for equation in jaxpr.eqns:
            kinds = list(map(read, equation.invars))
            if any(kind is CLOCK for kind in kinds) and equation.primitive.name not in _CALLS:
                results = self._of_time(equation, kinds, jaxpr is self.outermost)
            else:
                results = self._equation(equation, kinds)
            for place, variable in enumerate(equation.outvars):
                kind = results if isinstance(results, str) else results[place]
                if not isinstance(kind, str):
                    self.largest = max(self.largest, variable.aval.size)
                    is_exact = variable.aval.dtype in (np.float64, np.complex128)
                    kind = np.broadcast_to(kind, variable.aval.shape) if is_exact else OTHER
                known[variable] = kind
        return list(map(read, jaxpr.outvars))

    def _of_time(self, equation: Any, kinds: list[Kind], is_visible: bool) -> Any:
        name = equation.primitive.name
        if sum(kind is not CONSTANT for kind in kinds) > 1:
            return OTHER
        if name in _SWITCHES and is_visible:
            self.switches += equation.outvars
            return CONSTANT
        if name not in _KEEP_CLOCKS or (name == "div" and kinds[1] is CLOCK):
            return OTHER
        return CLOCK if equation.outvars[0].aval.dtype == np.float64 else OTHER

    def _equation(self, equation: Any, kinds: list[Kind]) -> Any:
        """A kind per result, or one word for all."""
        name, options = equation.primitive.name, equation.params
        varying = [i for i, kind in enumerate(kinds) if kind is not CONSTANT]
        if not varying and not equation.effects:  # a mutable array may have been given x
            return CONSTANT
        if name in _CALLS:
            return self.run(body_of(equation), kinds)
        if name == "cond" and kinds[0] is CONSTANT:
            branches = [self.run(branch, kinds[1:]) for branch in options["branches"]]
            return [_joined(results) for results in zip(*branches, strict=True)]
        if any(kind is OTHER for kind in kinds):
            return OTHER
        if name == "custom_linear_solve":
            return self._solve(options, kinds)
        allowed = range(len(kinds))[_AFFINE_IN.get(name, slice(0))]
        if not varying or any(i not in allowed for i in varying):
            return OTHER
        if (name in _PRODUCTS and len(varying) > 1) or options.get("y", 1) != 1:
            return OTHER
        if name == "scatter" and options["update_jaxpr"] is not None:  # x.at[i].apply(f)
            return OTHER
        if name == "mul" and any(map(_is_literal_zero, equation.invars)):
            return CONSTANT
        return _reads(equation, kinds)

    def _solve(self, options: Any, kinds: list[Kind]) -> Any:
        lengths = options["const_lengths"]
        start, fixed = lengths.matvec + lengths.vecmat, sum(lengths)
        if any(kind is not CONSTANT for kind in kinds[:fixed]):
            return OTHER
        factors = kinds[start : start + lengths.solve]
        return self.run(options["jaxprs"].solve, [*factors, *kinds[fixed:]])


def _reads(equation: Any, kinds: list[Kind]) -> list[Any]:
    """Which coordinate each entry of each result reads."""
    name, options = equation.primitive.name, equation.params
    if name in _ENTRYWISE:
        return [_joined(kinds)]
    if name in _MOVES:
        shapes = (atom.aval.shape for atom in equation.invars)
        parts = [
            np.full(s, _NONE) if k is CONSTANT else k for k, s in zip(kinds, shapes, strict=True)
        ]
        return _MOVES[name](options, *parts)
    result = equation.outvars[0].aval
    keeps_order = name in ("squeeze", "broadcast_in_dim") or (
        name == "reshape" and options["dimensions"] is None
    )
    if keeps_order and kinds[0].size == result.size:
        return [kinds[0].reshape(result.shape)]
    return [np.array(_MANY)] * len(equation.outvars)


def _joined(kinds: Sequence[Kind]) -> Kind:
    """The kind of an entrywise combination."""
    if any(kind is OTHER or kind is CLOCK for kind in kinds):
        return OTHER

    def join(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.where(
            left == _NONE, right, np.where((right == _NONE) | (left == right), left, _MANY)
        )

    affine = [kind for kind in kinds if kind is not CONSTANT]
    return functools.reduce(join, affine) if affine else CONSTANT


def _slices(options: Any) -> tuple[slice, ...]:
    starts = options["start_indices"]
    return tuple(
        map(slice, starts, options["limit_indices"], options["strides"] or [1] * len(starts))
    )


def _is_literal_zero(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and not np.any(atom.val)
