"""The user's model as symbolic scalars, in the coordinates that they wrote it in."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde.intervals.guard import Guard, Part
from jaxsde.sde import NormalForm
from jaxsde.symbolic.arrays import as_array, contract
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.graph import Scalar, Substitution, joint_mask
from jaxsde.symbolic.tracing import Tracer
from jaxsde.walk.structure.equation import Coefficients, Facts, substitute
from jaxsde.walk.structure.sources import Sources


class Settings(NamedTuple):
    """The numbers of one run, beside the model's own and x0."""

    start_time: Any  # as the coefficients see it
    horizon: Any
    max_steps: Any
    accuracy: Any


class Stated:
    """Every traced function, on one graph. The equation is Itô's."""

    def __init__(
        self, sources: Sources, form: NormalForm, x0: Any = None, wide: bool = True
    ) -> None:
        self.tracer, self.names = Tracer.of(*sources.symbolic, wide=wide), list(sources.names)
        self.graph, self.calculus = self.tracer.graph, Calculus()
        self.x0 = as_array([self.graph.parameter() for _ in range(form.dimension)])
        self.settings = Settings(*(self.graph.parameter() for _ in Settings._fields))
        self.time, self.position = self.graph.variable(), self.graph.variables(form.dimension)

        parts: list[Part] = []

        def symbolic(name: str, source: Any) -> np.ndarray:
            parts.append(Part(name, source, self.tracer(source, self.time, self.position)))
            return parts[-1].values

        drift, noise = symbolic("drift", sources.drift), symbolic("diffusion", sources.noise)
        if noise.ndim == 1:
            noise = np.where(np.eye(len(noise), dtype=bool), noise, 0.0)
        if not sources.is_ito and joint_mask(noise.flat) & self.space:
            slope = self.calculus.derivatives(noise, self.position, 1)[1]
            drift = drift + contract("ijk,kj->i", slope, noise) / 2
        self.equation = Coefficients(self.time, self.position, drift, noise)
        self.inside = None if sources.inside is None else symbolic("inside", sources.inside)
        self.rates = {kind: symbolic("rate", rate)[()] for kind, rate in sources.rates}
        self.margins = {kind: symbolic("inside", margins) for kind, margins in sources.margins}
        self.holds = {kind: symbolic("hold", hold)[()] for kind, hold in sources.holds}
        self.guard = Guard(self.tracer, (self.time, self.position), parts)
        self.facts = self.facts_of(form, x0)

    @property
    def space(self) -> int:
        return joint_mask(self.position)

    @property
    def parameters(self) -> list[Scalar]:
        return [*self.tracer.parameters, *self.x0, *self.settings]

    def facts_of(self, form: NormalForm, x0: Any) -> Facts:
        """What is known of one call's numbers."""
        parts = [np.zeros(0), *map(_if_known, jax.tree.leaves(form))]
        parts.append(np.full(len(self.tracer.parameters) - sum(map(len, parts)), np.nan))
        parts.append(np.full(len(self.x0), np.nan) if x0 is None else _if_known(x0))
        parts.append(np.full(len(self.settings), np.nan))
        return Facts(self.parameters, np.concatenate(parts))

    def at(self, time: Scalar, state: np.ndarray, values: Any) -> Any:
        """Evaluate functions of the time and the user's state at a symbolic point."""
        pairs = [(self.time, time), *zip(self.position, state, strict=True)]
        return substitute(Substitution(pairs), values)

    def at_start(self, values: Any) -> Any:
        return self.at(self.settings.start_time, self.x0, values)


def _if_known(array: Any) -> np.ndarray:
    if isinstance(array, jax.core.Tracer):
        return np.full(array.size, np.nan)
    return np.asarray(array, np.float64).ravel()
