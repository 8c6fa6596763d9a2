"""JAX library functions that are smooth, but are written with branches for numerical safety."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.symbolic import arrays, lookups, matrices
from jaxsde.symbolic.arrays import each, elementwise
from jaxsde.symbolic.graph import Scalar, apply, is_node, is_operation
from jaxsde.symbolic.origins import source_of, written_in

_ROOT_HALF, _LOG_TWO = math.sqrt(0.5), math.log(2)
# Each subtracts a maximum that cancels out of its result.
_SHIFTED = (
    *("logsumexp", "_logsumexp", "_logsumexp_impl"),
    *("softmax", "_softmax", "_softmax_deprecated", "log_softmax"),
)


@jax.custom_jvp
def cancelling_shift(x: jax.Array) -> jax.Array:
    """The operation "shift" in JAX, in a form that can be traced back."""
    return x


cancelling_shift.defjvp(lambda xs, slopes: (cancelling_shift(xs[0]), jnp.zeros_like(slopes[0])))


def is_cancelling_shift(equation: Any) -> bool:
    is_custom = equation.primitive.name == "custom_jvp_call"
    return is_custom and source_of(equation).startswith(f"cancelling_shift at {__file__}")


def _normal_cdf(x: Scalar) -> Scalar:
    return 0.5 * apply("erfc", x * -_ROOT_HALF)


def _log_add_exp(x: Scalar, y: Scalar) -> Scalar:
    if not is_node(x):
        x, y = y, x
    if y == -math.inf:
        return x
    if not is_node(y) and abs(y) < 16:  # a larger y would swamp the digits of x
        return y + apply("softplus", x - y)
    shift = apply("shift", apply("max", x, y))
    return shift + apply("log", apply("exp", x - shift) + apply("exp", y - shift))


def _hypot(x: Scalar, y: Scalar) -> Scalar:
    return apply("sqrt", x * x + y * y)


def _hypot_with_slopes(x: Scalar, y: Scalar) -> tuple[Scalar, ...]:
    return _hypot(x, y), apply("div", x, _hypot(x, y)), apply("div", y, _hypot(x, y))


def _determinants(x: np.ndarray) -> Any:
    return matrices.per_matrix(matrices.determinant, x.shape[:-2], x)


def _sign_and_log_determinant(x: np.ndarray) -> list[Any]:
    value = _determinants(x)
    return [elementwise("sign")(value), arrays.log(elementwise("abs")(value))]


# Functions of single entries, by name and numbers of inputs and outputs.
ENTRYWISE: dict[tuple[str | None, int, int], Callable[..., Any]] = {
    ("logaddexp", 2, 1): _log_add_exp,
    ("logaddexp2", 2, 1): lambda x, y: _log_add_exp(x * _LOG_TWO, y * _LOG_TWO) / _LOG_TWO,
    ("_logit", 1, 1): lambda x: apply("log", x) - apply("log1p", -x),
    ("hypot", 2, 1): _hypot,
    ("hypot", 2, 3): _hypot_with_slopes,
    ("_ndtr", 1, 1): _normal_cdf,
    ("log_ndtr", 1, 1): lambda x: apply("log", _normal_cdf(x)),
    ("_log_ndtr", 1, 1): lambda x: apply("log", _normal_cdf(x)),
    ("exp_neg_sq", 1, 1): lambda x: apply("exp", -(x * x)),
    ("exp_neg_half_sq", 1, 1): lambda x: apply("exp", -0.5 * (x * x)),
}


class Whole(NamedTuple):
    """A formula for a call whose trace equals that of a public function."""

    original: Callable[..., Any]
    formula: Callable[..., Any]
    mapped: int = 0  # an input whose leading axes the formula treats as a batch


_DETERMINANT = Whole(jnp.linalg.det, lambda x: [_determinants(x)])
# By name and number of inputs.
WHOLE: dict[tuple[str | None, int], list[Whole]] = {
    ("_interp", 3): [Whole(jnp.interp, lambda *inputs: [lookups.interpolate(*inputs)])],
    **{(name, 1): [_DETERMINANT] for name in ("_det", "_det_2x2", "_det_3x3")},
    ("_slogdet_lu", 1): [Whole(jnp.linalg.slogdet, _sign_and_log_determinant)],
    ("searchsorted", 2): [
        Whole(
            functools.partial(jnp.searchsorted, side=side),
            lambda knots, x, side=side: [lookups.searchsorted(side, knots, x)],
            mapped=1,
        )
        for side in ("left", "right")
    ],
}


def without_branches(equation: Any, inputs: list[np.ndarray], result: Any) -> Any:
    """The result of one primitive, amended if it is a step of a function that JAX inlines.

    The tracer keeps an amendment only if `amended_functions` show that it suits this JAX.
    """
    name = equation.primitive.name
    if name == "reduce_max" and written_in(equation, *_SHIFTED):
        return elementwise("shift")(result)
    # JAX 0.10 takes 2 ndtr from 1 + erf(w) if |w| is small, and otherwise from two equal forms.
    if name == "lt" and np.all(inputs[1] == _ROOT_HALF) and written_in(equation, "_ndtr"):
        return True
    if name == "add" and np.all(inputs[0] == 1) and written_in(equation, "_ndtr"):
        return each(_one_plus, inputs[1])
    return result


def amended_functions(x: Any) -> Any:
    """Every function that `without_branches` amends, at a vector of three."""
    mask, weights = np.array([True, False, True]), np.array([2.0, -0.1, 1.5])
    shifted: Any = [jax.nn.softmax, jax.nn.log_softmax, jax.nn.logsumexp]
    results = [f(x, where=where) for f in shifted for where in (None, mask)]
    results += [jax.nn.logsumexp(x, b=weights, return_sign=True)[0], jax.scipy.special.ndtr(x)]
    return jnp.concatenate([jnp.ravel(result) for result in results])


def _one_plus(value: Scalar) -> Scalar:
    return apply("erfc", -value.inputs[0]) if is_operation(value, "erf") else 1 + value
