"""The model as it is at this call, in symbols, on a clock that makes each tree live on [0, 1]."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime.program import Program
from jaxsde.sde import NormalForm
from jaxsde.symbolic import Trace, reused
from jaxsde.symbolic.arrays import contract
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.dependence import graph_of, vector_trace
from jaxsde.symbolic.graph import Scalar, Substitution, joint_mask


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """An Itô equation on a clock s, where t = t0 + span * s. Equal traces share one.

    Derivatives are taken on its graph, so they are the true ones whatever custom rules JAX has.
    """

    parameters: list[Any]
    state: np.ndarray  # (d,) variables
    clock: Scalar
    drift: np.ndarray  # (d,)
    diffusion: np.ndarray  # (d, noises)

    @property
    def is_additive(self) -> bool:
        return not joint_mask(self.diffusion.flat)

    @property
    def is_timed(self) -> bool:
        return bool(joint_mask([*self.drift, *self.diffusion.flat]) & self.clock.mask)

    @functools.cached_property
    def cell(self) -> tuple[Scalar, np.ndarray, np.ndarray]:
        """Variables for a cell's width, its Brownian increment and the state at its end."""
        variables = self.clock.graph.variables
        return variables(1)[0], variables(self.diffusion.shape[1]), variables(len(self.state))

    def program(self, outputs: Any) -> Program:
        """A function of a cell, for `kernels.march` or `kernels.along`."""
        width, increment, end = self.cell
        return Program(self.parameters, [*self.state, *increment, self.clock, width, *end], outputs)

    @functools.cached_property
    def coefficients(self) -> Program:
        outputs = np.column_stack([self.drift, self.diffusion]).ravel()
        return Program(self.parameters, [*self.state, self.clock], [*outputs])


def substituted(values: Any, variables: Any, replacements: Any) -> Any:
    return np.frompyfunc(Substitution(zip(variables, replacements, strict=True)), 1, 1)(values)


def derivative_names(name: str, order: int) -> list[str]:
    """What a message calls a coefficient, and its derivatives up to an order."""
    return [
        name,
        *(f"the {nth} derivative of {name}" for nth in ("first", "second", "third")[:order]),
    ]


def _coefficients(point: jax.Array, model: NormalForm) -> jax.Array:
    t, x = point[-1], point[:-1]
    return jnp.column_stack([model.stated_drift(t, x), model.diffusion(t, x)])


@reused
def _system(trace: Trace, calculus: str) -> tuple[Any, System]:
    tracer, point, outputs = graph_of(trace)
    state, clock, t0, span = point[:-1], point[-1], *(tracer.graph.parameter() for _ in range(2))
    outputs = substituted(outputs, [clock], [t0 + span * clock])
    drift, diffusion = outputs[:, 0], outputs[:, 1:]
    if calculus == "stratonovich":
        slope = Calculus().derivatives(diffusion, state, 1)[1]
        drift = drift + contract("ijk,kj->i", slope, diffusion) / 2
    parameters = [*tracer.parameters, t0, span]
    return tracer, System(parameters, state, clock, drift * span, diffusion * span**0.5)


@dataclasses.dataclass(frozen=True)
class Equation:
    """A system and this call's numbers, which nothing that the user changes later can reach."""

    system: System
    numbers: np.ndarray
    trace: Trace  # of the drift and the diffusion side by side, at (x, t)
    model: NormalForm  # whose leaves are its arguments

    @classmethod
    def of(cls, model: NormalForm) -> "Equation":
        """Trace the model. The clock is t until `over` sets it."""
        trace = vector_trace(_coefficients, model.dimension + 1, model)
        tracer, system = _system(trace, model.sde.calculus)
        numbers = np.append(tracer.numbers((model,), [trace]), [0.0, 1.0])
        return cls(system, numbers, trace, model)

    def over(self, t0: Any, span: Any) -> "Equation":
        return dataclasses.replace(self, numbers=np.append(self.numbers[:-2], [t0, span]))

    def at_start(self, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The drift and the diffusion at `x0`, when the clock is 0."""
        values = self.at(self.system.coefficients, x0).reshape(len(x0), -1)
        if not np.isfinite(values).all():
            raise ValueError(
                f"The drift or the diffusion is NaN or infinite at x0 = {x0}. Check x0 and args "
                "against the domain of every sqrt, log, power and division in the model."
            )
        return values[:, 0], values[:, 1:]

    def at(self, program: Program, x0: np.ndarray) -> np.ndarray:
        return program.in_numpy(program.constants(self.numbers), np.append(x0, 0.0))
