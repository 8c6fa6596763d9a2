"""Whether a model is walked in blocks. The answer depends on its traces, never on its numbers."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde.sde import NormalForm
from jaxsde.symbolic import Trace, reused
from jaxsde.symbolic.graph import joint_mask
from jaxsde.walk.blocks.families import find_families
from jaxsde.walk.blocks.partition import Block, WholeModel
from jaxsde.walk.plan import Options
from jaxsde.walk.steps.linear import find_linear_leap
from jaxsde.walk.steps.root import find_root_leap
from jaxsde.walk.structure.model import Model
from jaxsde.walk.structure.sources import MAX_DIMENSION, trace_sources
from jaxsde.walk.structure.stated import Stated

# Beyond these a leap of the whole compiles for longer than a usual run could save.
_WIDEST_LINEAR, _WIDEST_ROOT = 64, 16


class Values(NamedTuple):
    """One call's numbers, as the families' places index them."""

    actual: Any
    known: np.ndarray  # NaN where JAX is tracing


class Split:
    def __init__(self, whole: WholeModel, blocks: list[Block]) -> None:
        self.whole = whole
        self.families, self._numbers = find_families(whole, blocks)
        self._leaps: dict[bool, bool] = {}

    def is_one_leap(self, form: NormalForm, options: Options) -> bool:
        """Whether the whole takes linear or square-root leaps, whatever its numbers are."""
        if not options.shortcuts or form.dimension > _WIDEST_LINEAR:
            return False
        if options.flatten not in self._leaps:
            self._leaps[options.flatten] = _leaps(form, options.flatten)
        return self._leaps[options.flatten]

    def read(self, form: NormalForm, traces: tuple[Trace, Trace]) -> Values:
        parameters = self.whole.tracer.numbers(form, traces)
        if isinstance(parameters, np.ndarray):
            return Values(*[self._numbers(parameters)] * 2)
        known = np.concatenate([np.zeros(0), *map(if_known, jax.tree.leaves(form))])
        known = np.append(known, np.full(len(parameters) - len(known), np.nan))
        return Values(self._numbers(parameters), self._numbers.known(known))


def if_known(array: Any) -> np.ndarray:
    is_traced = isinstance(array, jax.core.Tracer)
    return np.full(array.size, np.nan) if is_traced else np.array(array, np.float64).ravel()


def _leaps(form: NormalForm, flatten: bool) -> bool:
    hidden = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), form)
    try:
        with np.errstate(all="ignore"):
            model = Model(Stated(trace_sources(form), hidden), flatten)
            is_narrow = form.dimension <= _WIDEST_ROOT
            return bool(
                find_linear_leap(model) or (is_narrow and find_root_leap(model, in_boxes=False))
            )
    except ValueError:
        return False


@reused
def find_split(traces: tuple[Trace, Trace], calculus: str) -> Split | None:
    """The calculus is an argument because what a `Split` remembers depends on it."""
    whole = WholeModel(*traces)
    blocks = whole.blocks()
    moving = sum(bool(np.any(x.drift != 0) or np.any(x.noise != 0)) for x in blocks)
    if len(blocks) < 2 or (moving < 2 and len(whole.position) <= MAX_DIMENSION):
        return None
    if (largest := max(len(block.coordinates) for block in blocks)) > MAX_DIMENSION:
        raise ValueError(
            f"The model falls into {len(blocks):,} independent blocks, but the largest has "
            f"{largest:,} coordinates; the walk's limit is {MAX_DIMENSION}."
        )
    split = Split(whole, blocks)
    # Two equal coordinates with additive noise share the cost of a ball better than they halve it.
    is_pair = len(whole.position) == 2 and len(split.families) == 1
    return None if is_pair and not joint_mask(whole.noise.flat) & whole.space else split
