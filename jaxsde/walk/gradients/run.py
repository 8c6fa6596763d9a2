"""Run the walk with tangents, and read them from its records."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.arguments import check_output_size
from jaxsde.method import Outcome, Request
from jaxsde.sde import NormalForm
from jaxsde.status import SamplingError, Status
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.walk import Walk
from jaxsde.walk.driver import Run
from jaxsde.walk.gradients.course import InNumbers
from jaxsde.walk.plan import Options, make_plan
from jaxsde.walk.structure.sources import trace_sources


class WalkDerivatives:
    def __init__(self, walk: Walk, request: Request, moving: tuple[int, ...]) -> None:
        options = Options(
            flatten=bool(walk.flatten), shortcuts=bool(walk.shortcuts), course=InNumbers(moving)
        )
        try:
            self.sources = trace_sources(request.model)
            self.plan = make_plan(self.sources, *hidden(request.model, request.x0, moving), options)
        except ValueError as refusal:
            raise TypeError(
                "jaxsde has no gradient for this model. A gradient walks all coordinates together, "
                f"and assumes nothing of the numbers that move, not even a zero. Then: {refusal}"
            ) from refusal
        self.walk = walk
        goal: Any = self.plan.course.goal
        self.numbers, self.first_status = np.array(goal.numbers, np.int32), goal.first_status
        check_output_size(
            request.count * len(request.ts) * (1 + len(request.x0)) * len(self.numbers),
            "A gradient keeps every draw's derivatives. Draw in batches with `first`.",
        )

    def draw(self, request: Request) -> Outcome:
        run = _Run(self.plan, self.sources, request, self.walk.max_steps, 0.0)
        if request.throw and not run.traced:  # what is wrong from the start needs no compiling
            known = bind(self.plan.model.stated.parameters, run.numbers)
            if status := Status(int(in_numpy([self.first_status], known)[0])):
                raise SamplingError(f"{status.name}, from the start. {status.advice}")
        return run.outcome()

    def along(self, request: Request, outcome: Outcome, change: Any) -> tuple[Any, Any]:
        return _contracted(*outcome.details, change, self.numbers)


@jax.jit
def _contracted(sums: Any, slopes: Any, change: Any, numbers: Any) -> tuple[Any, Any]:
    change = change[numbers]
    return jnp.dot(slopes, change, precision="highest"), jnp.dot(sums, change, precision="highest")


def hidden(form: NormalForm, x0: Any, moving: tuple[int, ...]) -> tuple[NormalForm, Any]:
    """With NaN for each moving number, so that nothing is proved from its present value."""
    leaves, structure = jax.tree.flatten((form, x0))
    places, start = np.array(moving), 0
    for index, leaf in enumerate(leaves):
        is_moving = np.isin(start + np.arange(np.size(leaf)), places).reshape(np.shape(leaf))
        if is_moving.any() and not isinstance(leaf, jax.core.Tracer):
            leaves[index] = np.where(is_moving, np.nan, leaf)
        start += np.size(leaf)
    return jax.tree.unflatten(structure, leaves)


class _Run(Run):
    def summarise(self, records: Any) -> Outcome:
        """Its details are the sums of w' / w, (draws, P), and the slopes, (draws, legs, d, P)."""
        outcome, numpy = super().summarise(records), self.numpy
        tallies = self.plan.split(self.plan.job.split(records)[0]).tally
        rows = 1 + len(self.request.x0)
        shape = *tallies.shape[:2], rows, (tallies.shape[2] - 1) // rows
        with np.errstate(over="ignore"):
            matrices = tallies[..., 1:].reshape(shape).astype(self.request.dtype)
        # A run that stops at a failure leaves the other draws' records NaN.
        is_finished = (outcome.status == 0) & ~numpy.isnan(outcome.stop_times)
        is_lost = is_finished & ~numpy.isfinite(matrices).all(axis=(1, 2, 3))
        status = numpy.where(is_lost, np.int32(Status.GRADIENT_UNDEFINED), outcome.status)
        hazard = outcome.details.tally[:, 0]
        status = numpy.where(hazard > 0, numpy.fmax(hazard, 0.0).astype(np.int32), status)
        details = matrices[:, -1, 0], matrices[:, :, 1:]
        return dataclasses.replace(outcome, status=status, details=details)
