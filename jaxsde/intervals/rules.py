"""One interval rule per scalar operation, rounded outwards.

Ends are symbolic scalars. A NaN end means "no bound on that side". A value that may be undefined
has two.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

from jaxsde.symbolic.arrays import floor, largest, maximum, minimum, negation, smallest, where
from jaxsde.symbolic.graph import Scalar, apply, is_node, non_negative

# Four to eight units in the last place also cover fused and reordered operations.
ARITHMETIC = 2.0**-50
# Library functions are not correctly rounded. The tests measure them against these allowances.
LIBRARY = 2.0**-42
ERF_INV = 2.0**-28  # JAX 0.10 forms 1 - x^2, and loses 20 bits near 1
TINY = 2.0**-1000  # compiled code flushes subnormal results to zero


class Range(NamedTuple):
    """The ends of a number. For a condition: whether it is certain, and whether it is possible."""

    lower: Scalar
    upper: Scalar

    @property
    def is_point(self) -> bool:
        return self.lower is self.upper

    @property
    def magnitude(self) -> Scalar:
        if self.is_point:
            return abs(self.lower)
        return self.upper if non_negative(self.lower) else maximum(-self.lower, self.upper)

    @property
    def mignitude(self) -> Scalar:
        if non_negative(self.lower):
            return self.lower
        return maximum(maximum(self.lower, -self.upper), 0.0)


Rule = Callable[..., Range]
Product = Callable[[Scalar, Scalar], Scalar]


def outward(lower: Scalar, upper: Scalar, error: float = ARITHMETIC) -> Range:
    """Widen computed ends by a relative error. A lower end known not to be negative stays so."""
    if non_negative(lower):
        return Range(lower * (1 - error), upper * (1 + error) + TINY)
    return Range(lower - (abs(lower) * error + TINY), upper + (abs(upper) * error + TINY))


def _outward_at_any_size(lower: Scalar, upper: Scalar, error: float) -> Range:
    """The same for ends that may have overflowed, or been rounded up to a subnormal number."""
    lower = minimum(lower, sys.float_info.max)
    if not non_negative(lower):
        return outward(lower, maximum(upper, -sys.float_info.max), error)
    lower, upper = outward(lower, upper, error)
    return Range(maximum(lower - TINY, 0.0), upper)


def only_if(condition: Scalar, x: Range) -> Range:
    return Range(*(where(condition, end, math.nan) for end in x))


def _hull(values: list[Scalar]) -> Range:
    return Range(smallest(values), largest(values))


def _negate(x: Range) -> Range:
    if x.is_point:
        value = -x.lower
        return Range(value, value)
    return Range(-x.upper, -x.lower)


def _multiply(times: Product, x: Range, y: Range) -> Range:
    if non_negative(x.lower) and non_negative(y.lower):
        return Range(times(x.lower, y.lower), times(x.upper, y.upper))
    for scale, other in ((x, y), (y, x)):
        if scale.is_point and (non_negative(scale.lower) or not is_node(scale.lower)):
            ends = [times(end, scale.lower) for end in other]
            return Range(*(ends if non_negative(scale.lower) else ends[::-1]))
        if non_negative(scale.lower):
            lowest = smallest([times(end, other.lower) for end in scale])
            return Range(lowest, largest([times(end, other.upper) for end in scale]))
    return _hull([times(left, right) for left in x for right in y])


def _times_with_infinity(x: Scalar, y: Scalar) -> Scalar:
    """A product of ends in which zero times infinity is zero, as it is for the reals inside."""
    product = x * y
    if any(not is_node(end) and 0 < abs(end) < math.inf for end in (x, y)):
        return product
    vanishes = apply("eq", minimum(abs(x), abs(y)), 0.0)
    return where(vanishes, 0.0, product)


def excludes_zero(x: Range) -> Scalar:
    return x.lower > 0 if non_negative(x.lower) else (x.lower > 0) | (x.upper < 0)


def _reciprocal(x: Range) -> Range:
    return only_if(excludes_zero(x), Range(*(apply("div", 1.0, end) for end in x[::-1])))


def _monotone(name: str, rising: bool = True) -> Rule:
    def rule(x: Range) -> Range:
        ends = Range(*(apply(name, end) for end in (x if rising else x[::-1])))
        if name not in DOMAINS:
            return ends
        least, most = DOMAINS[name]  # one end outside the domain spoils both
        return only_if((x.lower >= least) & (most == math.inf or x.upper <= most), ends)

    return rule


def _even(name: str) -> Rule:
    return lambda x: Range(apply(name, x.mignitude), apply(name, x.magnitude))


def _turns(x: Range, offset: float, period: float) -> tuple[Scalar, Scalar]:
    """(a, b) such that x can hold offset + k period, for an integer k, only if a <= b."""
    turns = Range((x.lower - offset) * (1 / period), (x.upper - offset) * (1 / period))
    slack = LIBRARY * (1 + turns.magnitude)
    return turns.lower - slack, floor(turns.upper + slack)


def _wave(name: str, peak: float) -> Rule:
    def rule(x: Range) -> Range:
        lower, upper = outward(*_hull([apply(name, end) for end in x]), LIBRARY)
        trough, crest = (apply("le", *_turns(x, at, 2 * math.pi)) for at in (peak - math.pi, peak))
        return Range(
            where(trough, -1.0, maximum(lower, -1.0)), where(crest, 1.0, minimum(upper, 1.0))
        )

    return rule


def _tangent(x: Range) -> Range:
    start, last_pole = _turns(x, math.pi / 2, math.pi)
    return only_if(last_pole < start, _monotone("tan")(x))


def is_whole(value: Scalar) -> Scalar:
    return apply("eq", floor(value), value)


def _power(x: Range, y: Range) -> Range:
    """x^y is monotone in each argument for x >= 0, and in |x| on each side for whole y."""
    corners = [apply("pow", base, exponent) for base in x for exponent in y]
    allowed = (x.lower > 0) | ((x.lower >= 0) & (y.lower >= 0))
    if y.is_point and not non_negative(x.lower):
        allowed = allowed | (is_whole(y.lower) & ((y.lower >= 0) | (x.upper < 0)))
        nearest_zero = minimum(maximum(x.lower, 0.0), x.upper)
        corners.append(apply("pow", nearest_zero, y.lower))
    return only_if(allowed, _hull(corners))


def _angle(y: Range, x: Range) -> Range:
    corners = [apply("atan2", height, width) for height in y for width in x]
    return only_if((x.lower > 0) | excludes_zero(y), _hull(corners))


def _remainder(x: Range, y: Range) -> Range:
    """Exact for two points. Otherwise it has the sign of x, and is smaller than y."""
    exact, are_points = apply("rem", x.lower, y.lower), (x.upper <= x.lower) & (y.upper <= y.lower)
    hull = Range(
        maximum(minimum(x.lower, 0.0), -y.magnitude), minimum(maximum(x.upper, 0.0), y.magnitude)
    )
    return only_if(excludes_zero(y), Range(*(where(are_points, exact, end) for end in hull)))


def _select(condition: Range, yes: Range, no: Range) -> Range:
    certain, possible = condition
    return Range(
        where(certain, yes.lower, where(possible, minimum(yes.lower, no.lower), no.lower)),
        where(certain, yes.upper, where(possible, maximum(yes.upper, no.upper), no.upper)),
    )


def _less(x: Range, y: Range) -> Range:
    return Range(x.upper < y.lower, negation(y.upper <= x.lower))


def _not(x: Range) -> Range:
    return Range(negation(x.upper), negation(x.lower))


def _equal(x: Range, y: Range) -> Range:
    return Range(
        (x.upper <= y.lower) & (y.upper <= x.lower),
        negation((x.upper < y.lower) | (y.upper < x.lower)),
    )


def _endwise(name: str) -> Rule:
    return lambda *inputs: Range(*(apply(name, *ends) for ends in zip(*inputs, strict=True)))


# The open interval on which each function with a restricted domain is smooth.
DOMAINS = {
    **dict.fromkeys(("sqrt", "log"), (0.0, math.inf)),
    **dict.fromkeys(("asin", "acos", "atanh", "erf_inv"), (-1.0, 1.0)),
    "log1p": (-1.0, math.inf),
    "acosh": (1.0, math.inf),
}
_RISING = (
    *("cbrt", "exp", "expm1", "log", "log1p", "logistic", "softplus", "erf"),
    *("asin", "atan", "sinh", "tanh", "asinh", "acosh", "atanh"),
)

# Rules whose ends are rounded to nearest, each with its relative error.
_ROUNDED: dict[str, tuple[Rule, float]] = {
    "add": (_endwise("add"), ARITHMETIC),
    "sub": (lambda x, y: Range(x.lower - y.upper, x.upper - y.lower), ARITHMETIC),
    "square": (_even("square"), ARITHMETIC),
    "sqrt": (_monotone("sqrt"), ARITHMETIC),
    **{name: (_monotone(name), LIBRARY) for name in _RISING},
    **{name: (_monotone(name, rising=False), LIBRARY) for name in ("acos", "erfc")},
    "erf_inv": (_monotone("erf_inv"), ERF_INV),
    "cosh": (_even("cosh"), LIBRARY),
    "tan": (_tangent, LIBRARY),
    "pow": (_power, LIBRARY),
    "atan2": (_angle, LIBRARY),
}
# Rules whose ends are bounds as they stand.
_FINISHED: dict[str, Rule] = {
    "neg": _negate,
    "abs": lambda x: Range(x.mignitude, x.magnitude),
    "sin": _wave("sin", math.pi / 2),
    "cos": _wave("cos", 0.0),
    **{name: _endwise(name) for name in ("max", "min", "floor", "sign", "and", "or")},
    **{name: _endwise(name) for name in ("search_left", "search_right")},
    "rem": _remainder,
    "select": _select,
    "lt": _less,
    "le": lambda x, y: _not(_less(y, x)),
    "eq": _equal,
    "not": _not,
    "shift": lambda x: Range(x.upper, x.upper),
}


@functools.cache
def rules(infinite_ends: bool) -> dict[str, Rule]:
    """Every rule. Those without `infinite_ends` are cheaper, and differ at float64's extremes.

    There zero times infinity has no bound, and a lower end that is known not to be negative
    overflows, or is rounded to a subnormal number, just as the function's own value would.
    """
    widen = _outward_at_any_size if infinite_ends else outward
    times = _times_with_infinity if infinite_ends else functools.partial(apply, "mul")

    def rounded(rule: Rule, error: float) -> Rule:
        return lambda *inputs: widen(*rule(*inputs), error)

    multiply = rounded(functools.partial(_multiply, times), ARITHMETIC)
    reciprocal = rounded(_reciprocal, ARITHMETIC)

    def divide(x: Range, y: Range) -> Range:
        is_one = x.is_point and x.lower == 1
        return reciprocal(y) if is_one else multiply(x, reciprocal(y))

    table = {name: rounded(*entry) for name, entry in _ROUNDED.items()}
    return table | _FINISHED | {"mul": multiply, "div": divide}
