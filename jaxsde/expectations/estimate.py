"""A mean with its standard error, and the same for its derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class Estimate:
    """The result of `expectation`. One unfinished draw makes `mean` and `standard_error` NaN.

    Attributes:
        mean: built like the payoff's result. Its derivative is unbiased.
        standard_error: of the mean, built the same way.
        values: each draw's payoff, with the axis of draws first. It has no derivative, since
            that of a function of it would be biased: put the function in the payoff.
        status: a `Status` code per draw; 0 is `OK`.
        work: the cost of each draw, in the method's own unit.
    """

    mean: Any
    standard_error: Any
    values: Any
    status: jax.Array
    work: jax.Array
    # `values` with a derivative. `dataclasses.replace` drops it, as it may no longer fit the rest.
    _terms: Any = dataclasses.field(default=None, init=False, repr=False)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = [field.name for field in dataclasses.fields(self)]
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, fields: Sequence[Any]) -> "Estimate":
        *public, terms = fields
        estimate = cls(*public)
        object.__setattr__(estimate, "_terms", terms)
        return estimate


def value_and_grad(
    function: Callable[..., Estimate], argnums: int | Sequence[int] = 0
) -> Callable[..., tuple[Estimate, Estimate]]:
    """Like `jax.value_and_grad`, for a function that returns an `Estimate`, with standard errors.

    The new function returns two estimates from the same draws: of the mean, and of its derivative
    in the arguments `argnums`. The second is built as `jax.jacfwd` builds its result.

    Example:
        >>> import jax, jaxsde
        >>> key = jax.random.key(0)
        >>> def variance(sigma):
        ...     sde = jaxsde.SDE(lambda t, x, args: 0.0, lambda t, x, args: sigma)
        ...     square = lambda x, args: x**2
        ...     return jaxsde.expectation(key, sde, 0.0, 1.0, square, num_samples=10**4)
        >>> value, slope = jaxsde.value_and_grad(variance)(3.0)
        >>> bool(abs(slope.mean - 6.0) < 4 * slope.standard_error)
        True
    """

    @functools.wraps(function)
    def both(*args: Any, **kwargs: Any) -> tuple[Estimate, Estimate]:
        def terms(*args: Any) -> tuple[Any, Estimate]:
            result = function(*args, **kwargs)
            if not isinstance(result, Estimate) or result._terms is None:
                raise TypeError(
                    "jaxsde.value_and_grad needs a function that returns the Estimate of "
                    "jaxsde.expectation unchanged. Put a factor such as a discount in the payoff. "
                    "For any other function of the mean, use jax.value_and_grad."
                )
            return result._terms, result

        slopes, value = jax.jacfwd(terms, argnums, has_aux=True)(*args)
        return value, summary(slopes, value.status, value.work)

    return both


def summary(values: Any, status: jax.Array, work: jax.Array) -> Estimate:
    """The axis of draws is the last of `status`, so batches of estimates work too."""
    leaves, structure = jax.tree.flatten(values)
    moments = [_moments(leaf, status) for leaf in leaves]
    mean, error, values = (jax.tree.unflatten(structure, x) for x in zip(*moments, strict=True))
    return Estimate.tree_unflatten(None, (mean, error, values, status, work, values))


@jax.jit
def _moments(values: jax.Array, status: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    axis, count = status.ndim - 1, status.shape[-1]
    is_finished = (status == 0).reshape(status.shape + (1,) * (values.ndim - status.ndim))
    values = jnp.where(is_finished, values, np.nan)
    # Scaled by a power of two, neither the sum nor a square can leave float32's range.
    exponent = jnp.frexp(abs(values).max(axis, keepdims=True))[1].clip(-100, 100)
    scale = jnp.ldexp(jnp.ones((), values.dtype).reshape((1,) * values.ndim), exponent)
    scaled, scale = values / scale, scale.squeeze(axis)
    return scaled.mean(axis) * scale, scaled.std(axis, ddof=1) * count**-0.5 * scale, values


def tangent_of(estimate: Estimate, slopes: Any, scores: jax.Array) -> Estimate:
    """From each draw's pathwise derivative of its payoff, and its sum of w' / w."""
    leaves, structure = jax.tree.flatten(estimate.values)
    rest = map(jax.tree.leaves, (estimate.mean, estimate.standard_error, slopes))
    parts = [_tangents(*each, scores) for each in zip(leaves, *rest, strict=True)]
    mean, error, terms = (jax.tree.unflatten(structure, x) for x in zip(*parts, strict=True))
    none = np.zeros(estimate.status.shape, jax.dtypes.float0)
    values = jax.tree.map(_refused.bind, terms)
    return Estimate.tree_unflatten(None, (mean, error, values, none, none, terms))


@jax.jit
def _tangents(values: Any, mean: Any, error: Any, slopes: Any, scores: Any) -> tuple[Any, Any, Any]:
    count, deviations = len(values), values - mean[None]
    scores = scores.reshape((count,) + (1,) * mean.ndim)
    # This is the payoff less the mean of the other draws. A single draw has no others.
    excess = deviations * (count / (count - 1)) if count > 1 else values
    # NaN for a NaN mean, even if the payoff's slope is a constant.
    terms = slopes * jnp.where(jnp.isnan(mean), mean, 1.0)[None] + excess * scores
    spread = jnp.where(error == 0, 1.0, error * count**0.5)[None]
    standard = deviations / spread
    widening = standard * slopes + (standard**2 - (count - 1) / count) * (spread / 2) * scores
    return terms.mean(0), widening.sum(0) * (count**-0.5 / max(count - 1, 1)), terms


def _refuse_values(cotangent: Any, operand: Any) -> Any:
    raise TypeError(
        "An Estimate's `values` have no gradient, since that of a function of them would be "
        "biased. Differentiate its `mean`, and put any function of one draw in the payoff. "
        "jaxsde.value_and_grad gives each draw's share of the gradient."
    )


def _lost(tangent: jax.Array) -> jax.Array:
    return tangent * np.nan


# The tangent of `values`. Forward mode finds it even if nothing uses it, so there it is NaN.
_refused = Primitive("no_derivative_of_values")
_refused.def_impl(_lost)
_refused.def_abstract_eval(lambda tangent: tangent)
ad.deflinear2(_refused, _refuse_values)
batching.defvectorized(_refused)
mlir.register_lowering(_refused, mlir.lower_fun(_lost, multiple_results=False))
