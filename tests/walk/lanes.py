"""A plan's programs, run in NumPy."""

import jax
import numpy as np

from jaxsde.sde import normal_form
from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.walk.plan import Options, make_plan
from jaxsde.walk.structure.sources import trace_sources
from jaxsde.walk.structure.stated import Settings


class Bench:
    """A model's plan, with the numbers of one call."""

    def __init__(self, sde, x0, inside=None, *, start=0.0, horizon=1.0, accuracy=0.0, **options):
        with jax.enable_x64(True):
            form = normal_form(sde, np.shape(x0))
            sources, x0 = trace_sources(form, inside), np.ravel(x0).astype(float)
            self.plan = make_plan(sources, form, x0, Options(**options))
            self.course, self.model = self.plan.course, self.plan.model
            own = self.model.tracer.numbers(form, sources.symbolic)
        self.numbers = np.array([*own, *x0, *Settings(start, horizon, 1e6, accuracy)])

    def values(self, outputs, variables=(), numbers=()):
        """A symbolic array in NumPy, with the batch's axes last."""
        known = bind(self.model.stated.parameters, self.numbers) | bind(list(variables), numbers)
        outputs = as_array(outputs)
        results = np.broadcast_arrays(*in_numpy(outputs.flat, known), *numbers)[: outputs.size]
        return np.reshape(results, outputs.shape + np.shape(results)[1:])
