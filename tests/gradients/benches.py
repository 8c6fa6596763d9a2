"""A gradient's plan, run in NumPy, so that nothing is compiled."""

import jax
import numpy as np

from jaxsde.runtime.lanes import RUNNING, WAITING
from jaxsde.sde import normal_form
from jaxsde.walk.gradients.course import InNumbers
from jaxsde.walk.gradients.run import hidden
from jaxsde.walk.plan import Options, make_plan
from jaxsde.walk.state import Leg
from jaxsde.walk.structure.sources import trace_sources
from jaxsde.walk.structure.stated import Settings


class Bench:
    """By default every number moves: those of args, then x0."""

    def __init__(self, sde, x0, moving=None, horizon=1.0, **options):
        with jax.enable_x64(True):
            form, x0 = normal_form(sde, np.shape(x0)), np.ravel(x0).astype(float)
            sources = trace_sources(form)
            own = [*(x for leaf in jax.tree.leaves(form) for x in np.ravel(leaf)), *x0]
            moving = tuple(range(len(own)) if moving is None else moving)
            options = Options(course=InNumbers(moving), **options)
            self.plan = make_plan(sources, *hidden(form, x0, moving), options)
        self.course, self.horizon = self.plan.course, horizon
        self.numbers = np.array([*own, *Settings(0.0, horizon, 1e6, 0.0)])

    def run(self, program, rows):
        with jax.enable_x64(True):
            return program.in_numpy(program.constants(self.numbers), rows)

    def draws(self, count, seed=0):
        """Each draw's status, its state, its sum over weights (P,) and its slopes (d, P)."""
        job, rng = self.plan.job, np.random.default_rng(seed)
        state = np.repeat(self.run(job.start, np.zeros((1, 1))), count, axis=1)
        leg = np.array(Leg(0.0, self.horizon, 0.0, 1.0, 0.0))[:, None] + np.zeros(count)
        kinds = list(zip((rng.normal, rng.exponential, rng.uniform), job.needs, strict=True))
        while (busy := (state[0] == RUNNING) | (state[0] >= WAITING)).any():
            given = np.vstack([state[:, busy], leg[:, busy]])
            random = [draw(size=(rows, busy.sum())) for draw, rows in kinds]
            state[:, busy] = self.run(job.step, np.vstack([given, *random]))
            if (waiting := state[0] == WAITING).any():  # for a sliver, which draws normals
                given, settle = np.vstack([state, leg])[:, waiting], job.interludes[0].settle
                normals = rng.normal(size=(len(settle.inputs) - len(given), waiting.sum()))
                state[:, waiting] = self.run(settle, np.vstack([given, normals]))
        record = self.plan.split(self.run(job.report, np.vstack([state, leg])).T)
        matrix = record.tally[:, 1:].reshape(count, 1 + record.state.shape[1], -1)
        status = np.where(record.tally[:, 0] > 0, record.tally[:, 0], record.status)
        return status, record.state, matrix[:, 0], matrix[:, 1:]
