"""The model as the ball sees it: its layers, and the derivatives that its steps need."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsde.symbolic.arrays import as_array, zeros
from jaxsde.symbolic.graph import Scalar, ancestors, is_operation, joint_mask, mask_of
from jaxsde.symbolic.pieces import Piecewise
from jaxsde.walk.steps.ball.separable import find_separation
from jaxsde.walk.steps.ball.series import Calculator
from jaxsde.walk.structure.layers import find_layers
from jaxsde.walk.structure.model import Model

MAX_CURVED_DIMENSION = 20  # with state-dependent noise the bounds hold tensors of rank four

# Wherever one of these has a finite slope, it has every derivative.
_ANALYTIC = frozenset((
    *("variable", "add", "sub", "neg", "mul", "square", "div", "exp", "expm1", "log", "log1p"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "logistic", "softplus", "erf", "erfc", "erf_inv"),
))  # fmt: skip


class Local(NamedTuple):
    """What the weight reads at its point. All but the second are of layer 0."""

    drift: Any
    drift_divergence: Any
    covariance_divergence: Any  # sum_j d a_ij / d y_j
    covariance_double_divergence: Any


class Coefficients:
    """Symbolic functions of (time, position). The covariance a is that of layer 0."""

    def __init__(self, model: Model, separates_from: int = 2) -> None:
        self.model = model
        self.layers = [list(layer) for layer in find_layers(model).members]
        self.noisy = noisy = self.layers[0]
        self.quiet = [i for layer in self.layers[1:] for i in layer]
        self.depth = {i: j for j, layer in enumerate(self.layers) for i in layer}
        self.calculator = Calculator(model)
        self.jacobian = model.derivatives(model.drift, 1)[1]
        self.may_kink = any(map(self._may_kink, ancestors(model.drift[noisy])))
        self.covariance = model.covariance[np.ix_(noisy, noisy)]
        self.is_curved = self.reads_noisy(self.covariance)
        divergence, double = zeros(len(noisy)), 0.0
        may_separate = self.is_curved and not self.quiet and len(noisy) >= separates_from
        self.separation = find_separation(model) if may_separate else None
        if self.separation:
            self.covariance = self.separation.covariance
            divergence, double = self.separation.divergences
        elif self.is_curved:
            if len(noisy) > MAX_CURVED_DIMENSION:
                raise ValueError(
                    f"The model has {len(noisy)} coupled coordinates with noise. With a diffusion "
                    f"that depends on them, the walk's limit is {MAX_CURVED_DIMENSION}, unless "
                    "each row i is a function of t and x[i] alone, times a constant row."
                )
            _, self.gradient, self.hessian = self.derivatives(self.covariance, noisy, 2)
            divergence = np.trace(self.gradient, axis1=1, axis2=2)
            double = np.trace(np.trace(self.hessian, axis1=0, axis2=2))
        self._local = Local(model.drift[noisy], np.trace(self.jacobian), divergence, double)

    def _may_kink(self, node: Scalar) -> bool:
        if not node.mask & self.calculator.moving or node.operation in _ANALYTIC:
            return False
        if node.operation == "select":
            return bool(mask_of(node.inputs[0]) & self.calculator.moving)
        base = node.inputs[0]  # a box never reaches the zero of a coordinate that must be positive
        is_positive = is_operation(base, "variable") and base.non_negative
        return not (node.operation in ("sqrt", "pow") and is_positive)

    def block(self, j: int) -> np.ndarray:
        """The Jacobian of layer j's drift in layer j - 1."""
        return self.jacobian[np.ix_(self.layers[j], self.layers[j - 1])]

    def reads_noisy(self, values: np.ndarray) -> bool:
        return bool(joint_mask(values.flat) & joint_mask(self.model.position[self.noisy]))

    @property
    def has_cubic_term(self) -> bool:
        """Whether layer 1's drift is not linear in the chart of layer 0."""
        return bool(self.quiet) and (self.is_curved or self.reads_noisy(self.block(1)))

    @functools.cached_property
    def _curves(self) -> tuple[list[Scalar], list[Scalar]]:
        """The drift's operations that bend, and those of them that are not products."""
        bends = list(filter(self._bends, ancestors(self.model.drift)))
        return bends, [node for node in bends if node.operation not in ("mul", "square")]

    @property
    def best_order(self) -> int:
        """Of the centre. A higher one serves small noise, and costs more for each operation."""
        size, (bends, functions) = self.model.dimension, self._curves
        if len(functions) > max(200, 8 * size):
            return 2
        is_cheap = all(x.operation in ("exp", "sin", "cos") and not x.width for x in functions)
        return 4 if 1 < size < 4 and len(bends) < 4 and is_cheap and not self.is_curved else 3

    @property
    def has_few_waves(self) -> bool:
        """Whether a few exponentials or waves bend the drift. Their bounds grow fast with a box."""
        return self.best_order == 4 and bool(self._curves[1])

    def _bends(self, node: Scalar) -> bool:
        """Whether the operation is not linear in what moves."""
        moving = sum(bool(mask_of(x) & self.calculator.moving) for x in node.inputs)
        return moving > {"add": 2, "sub": 2, "neg": 1, "mul": 1}.get(node.operation, 0)

    @property
    def highest_order(self) -> float:
        """Of a centre whose lag has a bound across the knots of splines, outside layer 0."""
        orders = [
            node.operation.degree - max(node.operation.orders) - self.depth[i]
            for i in self.quiet
            for node in ancestors([self.model.drift[i]])
            if isinstance(node.operation, Piecewise) and node.operation.degree > 1
        ]
        return max(min(orders, default=math.inf), 1)

    def derivatives(self, values: np.ndarray, coordinates: list[int], order: int) -> Any:
        return self.model.calculus.derivatives(values, self.model.position[coordinates], order)

    def local(self, time: Scalar, position: np.ndarray) -> Local:
        return Local(*(self.model.at(time, position, as_array(part)) for part in self._local))
