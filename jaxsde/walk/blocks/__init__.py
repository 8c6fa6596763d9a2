"""Walk independent blocks of coordinates apart. docs/proofs/blocks.md has the proof."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxsde.method import Outcome, Request
from jaxsde.walk.blocks.drawing import draw_families
from jaxsde.walk.blocks.runs import FamilyRun
from jaxsde.walk.blocks.split import find_split
from jaxsde.walk.goals import Goal
from jaxsde.walk.plan import Options
from jaxsde.walk.structure.traced import trace_coefficients

if TYPE_CHECKING:
    from jaxsde.walk import Walk

__all__ = ["describe_blocks", "draw_apart", "runs_apart"]

MOST_COORDINATES = 100_000
_SECOND_OPINION = 20  # coordinates; up to here a model with a refused block is tried whole


def runs_apart(walk: "Walk", request: Request) -> list[FamilyRun] | None:
    """A run for each family of equal blocks, or None if the model is better walked whole."""
    form = request.model
    if form.events or form.dimension < 2:
        return None
    if form.dimension > MOST_COORDINATES:
        raise ValueError(
            f"x0 has {form.dimension:,} coordinates; even in independent blocks, the limit is "
            f"{MOST_COORDINATES:,}. If they are copies of one model, use num_samples or jax.vmap."
        )
    traces = trace_coefficients(form)
    options = Options(Goal, bool(walk.flatten), bool(walk.shortcuts))
    split = find_split(traces, form.sde.calculus)
    if split is None or split.is_one_leap(form, options):
        return None
    split.whole.guard.check(form, traces, request.t0, request.x0)
    values = split.read(form, traces)
    runs = []
    for family in split.families:
        try:
            runs.append(FamilyRun(family, values, request, options, walk.max_steps))
        except ValueError as refusal:
            # In the whole no number is hidden in a slot, so a relation between them may be seen.
            if form.dimension <= _SECOND_OPINION:
                return None
            block = _listed(list(map(form.coordinate, family.coordinates[0].tolist())))
            raise ValueError(f"In the independent block of {block}: {refusal}") from refusal
    return runs


def draw_apart(walk: "Walk", request: Request) -> Outcome | None:
    """The draws of `sample`, if the model falls into independent blocks."""
    runs = runs_apart(walk, request)
    return draw_families(runs, request) if runs else None


def describe_blocks(runs: list[FamilyRun]) -> list[str]:
    """A heading, and then a line for each run, whose plan is `run.run.plan`."""
    blocks = sum(len(run.coordinates) for run in runs)
    kinds = f"{len(runs):,} kinds" if len(runs) > 1 else "one kind"
    lines = [f"{blocks:,} independent blocks of {kinds}, which `sample` walks apart"]
    for run in runs:
        count, first = len(run.coordinates), _listed(run.run.sources.names)
        lines.append(
            f"{count:,} blocks like that of {first}" if count > 1 else f"the block of {first}"
        )
    return lines


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + ", ..." * (len(names) > 4)
