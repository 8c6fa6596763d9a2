"""What each arithmetic JAX primitive means on arrays of symbolic scalars.

A rule takes the equation and its inputs as object arrays. Integers are held as floats.
"""

import functools
import math
import string
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxsde.symbolic import arrays
from jaxsde.symbolic.arrays import as_array, each, elementwise, where
from jaxsde.symbolic.graph import Scalar, Substitution, apply, is_node, mask_of

Rule = Callable[..., Any]

_SAME_NAME = (
    *("add", "mul", "neg", "square", "pow", "abs", "max", "min", "sign", "floor"),
    *("sqrt", "cbrt", "exp", "expm1", "log", "log1p", "logistic", "erf", "erfc", "erf_inv"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "and", "or", "not"),
)
_ON_BOOLEANS = {"add": "or", "max": "or", "mul": "and", "min": "and"}
_LONGEST_SORT = 32
less, at_most = elementwise("lt"), elementwise("le")
both, either = elementwise("and"), elementwise("or")


def kind_of(variable: Any) -> str:
    """NumPy's letter for a jaxpr variable's type: f, i, u or b."""
    return "f" if "float" in variable.aval.dtype.name else variable.aval.dtype.kind


def is_logical(equation: Any) -> bool:
    return kind_of(equation.outvars[0]) == "b"


def _numbers(equation: Any, *inputs: Any) -> list[Any]:
    pairs = zip(equation.invars, inputs, strict=True)
    return [where(x, 1.0, 0.0) if kind_of(variable) == "b" else x for variable, x in pairs]


def _equal(left: Scalar, right: Scalar) -> Scalar:
    # JAX tests for NaN by x != x. Intervals can decide this form of the question.
    return apply("le", left, math.inf) if left is right else apply("eq", left, right)


def _subtract(left: Scalar, right: Scalar) -> Scalar:
    # A masked softmax shifts its entries of -inf, which rounding outwards would turn into NaN.
    return left if left == -math.inf and mask_of(right) else apply("sub", left, right)


def _truncate(x: Any) -> Any:
    # Branching at -1, where it jumps anyway, leaves a box around zero decided.
    return where(at_most(x, -1.0), -arrays.floor(-x), arrays.floor(arrays.maximum(x, 0.0)))


def whole_number(value: Scalar) -> Scalar:
    """Undo the outward rounding of integer arithmetic, so that `i - 1 < 0` can be decided."""
    rounds = mask_of(value) and value.operation in ("add", "sub", "mul", "square")
    return apply("floor", value + 0.5) if rounds else value


def for_type(operation: str, equation: Any) -> str:
    """The operation itself, or what it means if the equation's result is boolean."""
    return _ON_BOOLEANS.get(operation, operation) if is_logical(equation) else operation


def _divide(equation: Any, x: Any, y: Any) -> Any:
    if kind_of(equation.outvars[0]) == "f":
        return arrays.divide(x, y)
    # Half a unit keeps an exact quotient away from the edge of its integer, and changes nothing.
    return _truncate(arrays.divide(x + 0.5 * elementwise("sign")(x), y))


def _remainder(equation: Any, x: Any, y: Any) -> Any:
    if kind_of(equation.outvars[0]) == "f" and not any(
        is_node(z) and z.sloped for z in (*x.flat, *y.flat)
    ):
        return elementwise("rem")(x, y)
    quotient = _divide(equation, x, y)
    return x - y * (_truncate(quotient) if kind_of(equation.outvars[0]) == "f" else quotient)


def _round(equation: Any, x: Any) -> Any:
    """Right on ties too, where a step function may sit for whole stretches."""
    if equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        up, down = x * 0.5 + 0.25, 0.25 - x * 0.5
    else:
        up, down = arrays.maximum(x, 0.0) + 0.5, 0.5 - arrays.minimum(x, 0.0)
    return each(whole_number, arrays.floor(up) - arrays.floor(down))


def _convert(equation: Any, x: Any) -> Any:
    source, target = kind_of(equation.invars[0]), kind_of(equation.outvars[0])
    if target == "b":
        return x if source == "b" else arrays.negation(each(_equal, x, 0.0))
    return _truncate(x) if source == "f" and target != "f" else _numbers(equation, x)[0]


def choose(which: Any, cases: Any, logical: bool) -> Any:
    """`cases[which]` for a numeric `which`, which is clamped to the range of cases."""
    result = cases[-1]
    for index in reversed(range(len(cases) - 1)):
        result = _where(less(which, index + 0.5), cases[index], result, logical)
    return result


def _where(condition: Any, yes: Any, no: Any, logical: bool) -> Any:
    if logical:
        return either(both(condition, yes), both(arrays.negation(condition), no))
    return each(_choice, condition, yes, no)


class _Assuming(Substitution):
    """Rebuilds an expression for where a condition has one value. Only younger nodes hold it."""

    def __init__(self, condition: Scalar, holds: bool) -> None:
        if condition.operation == "not":
            condition, holds = condition.inputs[0], not holds
        super().__init__([(condition, holds)])
        self.oldest = condition.serial

    def enters(self, value: Scalar) -> bool:
        return (
            bool(mask_of(value))
            and value.serial >= self.oldest
            and value.operation not in ("item", "refusal")
        )


def _choice(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    """`where(v > 0, sqrt(where(v > 0, v, 1)), 0)` loses its inner `where`, which hides the root."""
    if mask_of(condition) and mask_of(yes) | mask_of(no):
        yes, no = _Assuming(condition, True)(yes), _Assuming(condition, False)(no)
    return apply("select", condition, yes, no)


def _select(equation: Any, which: Any, *cases: Any) -> Any:
    if kind_of(equation.invars[0]) == "b":
        return _where(which, cases[-1], cases[0], is_logical(equation))
    return choose(which, cases, is_logical(equation))


def _reduce(operation: str, empty: Scalar) -> Rule:
    def rule(equation: Any, x: np.ndarray) -> np.ndarray:
        axes = equation.params["axes"]
        rows = np.moveaxis(x, axes, range(-len(axes), 0))
        result = arrays.zeros(equation.outvars[0].aval.shape)
        for index in np.ndindex(result.shape):
            entries = as_array(rows[index]).flat
            result[index] = arrays.combine(for_type(operation, equation), entries, empty)
        return result

    return rule


def _position_of_best(beats: Callable[[Scalar, Scalar], Scalar], operation: str) -> Rule:
    def rule(equation: Any, x: np.ndarray) -> Any:
        best, *rest = np.moveaxis(_numbers(equation, x)[0], equation.params["axes"][0], 0)
        position = 0.0
        for index, row in enumerate(rest, 1):
            position = where(beats(row, best), float(index), position)
            best = elementwise(operation)(best, row)
        return position

    return rule


def _sort(equation: Any, x: np.ndarray, *companions: np.ndarray) -> list[np.ndarray]:
    """By exchanging neighbours, so that a tie is a kink and not a jump."""
    axis = equation.params["dimension"]
    if companions or is_logical(equation) or x.shape[axis] > _LONGEST_SORT:
        raise NotImplementedError
    rows = np.moveaxis(x, axis, 0).copy()
    for sweep in range(len(rows)):
        low, high = rows[sweep % 2 : -1 : 2], rows[sweep % 2 + 1 :: 2]
        low[...], high[...] = arrays.minimum(low, high), arrays.maximum(low, high)
    return [np.moveaxis(rows, 0, axis)]


def _accumulate(operation: str) -> Rule:
    def rule(equation: Any, x: np.ndarray) -> np.ndarray:
        axis = equation.params["axis"]
        turn = functools.partial(np.flip, axis=axis) if equation.params["reverse"] else as_array
        step: Any = np.frompyfunc(functools.partial(apply, for_type(operation, equation)), 2, 1)
        return turn(step.accumulate(turn(x), axis=axis))

    return rule


def _dot_general(equation: Any, left: np.ndarray, right: np.ndarray) -> Any:
    (left_sum, right_sum), (left_batch, right_batch) = equation.params["dimension_numbers"]
    first = list(string.ascii_lowercase[: left.ndim])
    second = list(string.ascii_uppercase[: right.ndim])
    for axis, partner in zip((*left_sum, *left_batch), (*right_sum, *right_batch), strict=True):
        second[partner] = first[axis]
    output = [first[axis] for axis in left_batch]
    output += [letter for letter in first + second if (letter in first) != (letter in second)]
    subscripts = "{},{}->{}".format(*map("".join, (first, second, output)))
    result = arrays.contract(subscripts, *_numbers(equation, left, right))
    return less(0.5, result) if is_logical(equation) else result


def _same(operation: str) -> Rule:
    return lambda equation, *inputs: elementwise(for_type(operation, equation))(*inputs)


def _compare(test: Callable[..., Any]) -> Rule:
    return lambda equation, *inputs: test(*_numbers(equation, *inputs))


def _plain(function: Callable[..., Any]) -> Rule:
    return lambda equation, *inputs: function(*inputs)


RULES: dict[str, Rule] = {
    **{name: _same(name) for name in _SAME_NAME},
    "add_any": _same("add"),
    "sub": _plain(functools.partial(each, _subtract)),
    "div": _divide,
    "rem": _remainder,
    "integer_pow": lambda equation, x: elementwise("pow")(x, float(equation.params["y"])),
    "rsqrt": _plain(lambda x: elementwise("pow")(x, -0.5)),
    "exp2": _plain(lambda x: arrays.exp(math.log(2) * x)),
    "log2": _plain(lambda x: arrays.log(x) / math.log(2)),
    "one_minus_square": _plain(lambda x: 1.0 - x * x),
    "polynomial": _plain(lambda x, *rising: functools.reduce(lambda y, c: y * x + c, rising[::-1])),
    "ceil": _plain(lambda x: -arrays.floor(-x)),
    "round": _round,
    "clamp": _plain(lambda low, x, high: arrays.minimum(arrays.maximum(x, low), high)),
    "is_finite": _plain(lambda x: each(arrays.is_finite, x)),
    "xor": _plain(lambda x, y: _where(x, arrays.negation(y), y, logical=True)),
    "eq": _compare(lambda x, y: each(_equal, x, y)),
    "ne": _compare(lambda x, y: arrays.negation(each(_equal, x, y))),
    "lt": _compare(less),
    "le": _compare(at_most),
    "lt_to": _compare(less),
    "le_to": _compare(at_most),
    "gt": _compare(lambda x, y: less(y, x)),
    "ge": _compare(lambda x, y: at_most(y, x)),
    "select_n": _select,
    "convert_element_type": _convert,
    "reduce_sum": _reduce("add", 0.0),
    "reduce_prod": _reduce("mul", 1.0),
    "reduce_max": _reduce("max", -np.inf),
    "reduce_min": _reduce("min", np.inf),
    "reduce_and": _reduce("and", True),
    "reduce_or": _reduce("or", False),
    "cumsum": _accumulate("add"),
    "cumprod": _accumulate("mul"),
    "cummax": _accumulate("max"),
    "cummin": _accumulate("min"),
    "dot_general": _dot_general,
    "argmax": _position_of_best(lambda x, best: less(best, x), "max"),
    "argmin": _position_of_best(less, "min"),
    "sort": _sort,
}

# These may differ from JAX on a tie or a NaN. A path never stays on one, but a parameter can.
EXACT_OFF_TIES = frozenset(("round", "rem", "sort", "argmax", "argmin"))
LOGICAL_ONLY = frozenset(("and", "or", "not", "xor", "reduce_and", "reduce_or"))
