"""The symbolic model that a walk is built from: its coefficients and their derivatives."""

from typing import Any, NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.sde import NormalForm
from jaxsde.symbolic.arrays import as_array, contract
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.graph import Scalar, Substitution, ancestors, is_zero, joint_mask, mask_of
from jaxsde.symbolic.tracing import Tracer
from jaxsde.walk.structure.coordinates import Coordinates
from jaxsde.walk.structure.equation import Coefficients, substitute

MAX_DIMENSION = 200
MAX_CURVED_DIMENSION = 20  # with state-dependent noise the bounds hold tensors of rank four

TES_ADVICE = "The walk needs noise in every direction; jaxsde.tes allows degenerate noise."


class Local(NamedTuple):
    """The coefficients at one point. a is the covariance rate, sigma sigma^T."""

    drift: Any
    covariance: Any
    drift_divergence: Any
    covariance_divergence: Any  # sum_j d a_ij / d y_j
    covariance_double_divergence: Any


class Model:
    """Traces a normal form once. Everything here is a symbolic function of (time, position)."""

    def __init__(self, form: NormalForm, flatten: bool) -> None:
        self.dimension = size = form.dimension
        if size > MAX_DIMENSION:
            raise ValueError(f"x0 has {size:,} coordinates; the walk's limit is {MAX_DIMENSION}.")
        self.tracer = Tracer(form)
        self.graph = self.tracer.graph
        self.calculus = Calculus()
        self.x0 = as_array([self.graph.parameter() for _ in range(size)])
        self.stated = self._trace(form)
        self.coordinates = Coordinates(self.stated, self.x0, flatten)
        flat = self.coordinates.flat
        self.time, self.position = flat.time, flat.position
        self.space = joint_mask(self.position)

        noise = self.derivatives(flat.noise, 0)[0]
        (self.covariance,) = self.derivatives(contract("ik,jk->ij", noise, noise), 0)
        self.is_curved = bool(joint_mask(self.covariance.flat) & self.space)
        if self.is_curved and size > MAX_CURVED_DIMENSION:
            raise ValueError(
                f"x0 has {size} coordinates. With a diffusion that depends on the state, the "
                f"walk's limit is {MAX_CURVED_DIMENSION}; with additive noise, {MAX_DIMENSION}."
            )
        self.drift, self.drift_jacobian = self.derivatives(flat.drift, 1)
        divergence, double = np.zeros(size), 0.0
        if self.is_curved:
            _, self.gradient, self.hessian = self.derivatives(self.covariance, 2)
            divergence = np.trace(self.gradient, axis1=1, axis2=2)
            double = np.trace(np.trace(self.hessian, axis1=0, axis2=2))
        self._local = Local(
            self.drift, self.covariance, np.trace(self.drift_jacobian), divergence, double
        )

    def _trace(self, form: NormalForm) -> Coefficients:
        time, x = self.graph.variable(), self.graph.variables(self.dimension)
        drift = self.tracer(NormalForm.stated_drift, time, x)
        noise = self.tracer(NormalForm.diffusion, time, x)
        silent = [i for i, row in enumerate(noise) if all(map(is_zero, row))]
        if silent:
            raise ValueError(f"diffusion is singular: {name_silent(silent)}. {TES_ADVICE}")
        if noise.shape[1] < self.dimension:
            raise ValueError(
                f"diffusion is singular: it has {noise.shape[1]} noise column(s) for "
                f"{self.dimension} coordinates. {TES_ADVICE}"
            )
        if form.sde.calculus == "stratonovich" and joint_mask(noise.flat) & joint_mask(x):
            slope = self.calculus.derivatives(noise, x, 1)[1]
            drift = drift + contract("ijk,kj->i", slope, noise) / 2
        return Coefficients(time, x, drift, noise)

    def derivatives(self, values: Any, order: int) -> list[np.ndarray]:
        """The values and their derivatives in the position, up to `order`."""
        return self.calculus.derivatives(values, self.position, order)

    def time_derivative(self, values: Any) -> np.ndarray:
        return self.calculus.derivatives(values, [self.time], 1)[1][..., 0]

    def at(self, time: Scalar, position: np.ndarray, values: Any) -> Any:
        """Evaluate functions of (time, position) at a symbolic point."""
        pairs = [(self.time, time), *zip(self.position, position, strict=True)]
        return substitute(Substitution(pairs), values)

    def stated_at(self, time: Scalar, state: np.ndarray, values: Any) -> Any:
        """The same for functions of the user's own coordinates."""
        pairs = [(self.time, time), *zip(self.stated.position, state, strict=True)]
        return substitute(Substitution(pairs), values)

    def local(self, time: Scalar, position: np.ndarray) -> Local:
        return Local(*(self.at(time, position, as_array(part)) for part in self._local))

    def is_smooth(self, box: Box) -> Scalar:
        return self.coordinates.is_smooth(box, self.space)

    @property
    def switches_in_time(self) -> bool:
        """Whether a coefficient may break in time."""
        nodes = ancestors([*self.stated.drift, *self.stated.noise.flat])
        return any(
            mask_of(node) & self.time.mask and (node.is_logical or node.operation in _STEPS)
            for node in nodes
        )


_STEPS = ("floor", "sign")


def name_silent(coordinates: list[int]) -> str:
    names = ", ".join(f"x[{i}]" for i in coordinates)
    return f"coordinate {', '.join(map(str, coordinates))} ({names}) has no noise"
