"""The argument checks that `tes` and `localize` share. Call them with x64 turned on."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsde.arguments import as_count, as_key, as_reals, as_state, is_traced, refuse_events
from jaxsde.sde import StateLayout, normal_form
from jaxsde.sde.slips import naming_slips
from jaxsde.tes.additive import Additive
from jaxsde.tes.blocks import DEEPEST_LEVEL, ROWS
from jaxsde.tes.equation import Equation
from jaxsde.tes.events import FIRST_LEVEL
from jaxsde.tes.general import General
from jaxsde.tes.oracle import scheme_for
from jaxsde.tes.streams import address_of

MAX_LEVEL = 22
PIECES = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Checked arguments: all that is needed to make a path again, at any level."""

    address: np.ndarray  # one row: of the key, or of one of its paths
    scheme: Additive | General
    layout: StateLayout
    t0: float  # the user's, like t1, which is earlier in reverse time
    t1: float
    max_level: int


def as_problem(
    name: str, key: Any, sde: Any, x0: Any, t0: Any, t1: Any, pieces: Any, max_level: Any
) -> Problem:
    # Under jit even a new constant is traced, whatever the arguments are.
    if is_traced((key, sde, x0, t0, t1, jax.device_put(0.0))):
        raise TypeError(
            f"{name} cannot run inside jit, vmap, grad or scan, because the depth of each path "
            "depends on its values. Call it outside, or use jaxsde.sample with the walk."
        )
    refuse_events(name, sde)
    key, (x0, layout) = as_key(key), as_state(x0, sde)
    t0, t1 = float(as_reals("t0", t0, 0)), float(as_reals("t1", t1, 0))
    pieces = as_count("pieces", pieces, 1, ROWS)
    if pieces & (pieces - 1):
        raise ValueError(f"pieces must be a power of two, not {pieces}.")
    model = normal_form(sde, layout, -1 if t1 < t0 else 1)
    times = model.direction * t0, model.direction * t1
    with naming_slips(sde, layout):
        model.check_span(x0, *times)
        scheme = scheme_for(Equation.of(model), x0, *times, pieces)
    return Problem(address_of(key), scheme, layout, t0, t1, as_max_level(max_level, scheme.pieces))


def as_max_level(max_level: Any, pieces: int = 1) -> int:
    """A level budget. Each piece starts at the rules' first level."""
    least = FIRST_LEVEL + pieces.bit_length() - 1
    return as_count("max_level", max_level, least, DEEPEST_LEVEL)
