"""Every interval rule, with two derivatives, against mpmath: in NumPy and compiled by XLA."""

import functools
import itertools
import math
import sys

import jax
import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy.codegen.cfunctions import expm1, log1p

from jaxsde.intervals import rules
from jaxsde.intervals.box import Box
from jaxsde.runtime.program import Program
from jaxsde.symbolic.calculus import Calculus
from jaxsde.symbolic.evaluation import JAX_OPERATIONS, in_numpy
from jaxsde.symbolic.graph import NUMPY_OPERATIONS, Graph, ancestors, apply, joint_mask

X, Y = sympy.symbols("x y", real=True)
THIRD = sympy.Rational(1, 3)
LARGEST, SMALLEST_NORMAL = sys.float_info.max, sys.float_info.min


def either(condition, yes, no):
    return sympy.Piecewise((yes, condition), (no, True))


def named(name, arity=1):
    return lambda *inputs: apply(name, *inputs[:arity])


def choice(condition, yes=2.0, no=-1.0):
    return apply("select", condition, yes, no)


SAME_NAME = "sqrt exp log sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc"
CASES = {
    **{name: (named(name), getattr(sympy, name)(X)) for name in SAME_NAME.split()},
    "neg": (named("neg"), -X),
    "square": (named("square"), X**2),
    "cbrt": (named("cbrt"), either(X < 0, -((-X) ** THIRD), X**THIRD)),
    "expm1": (named("expm1"), expm1(X)),
    "log1p": (named("log1p"), log1p(X)),
    "logistic": (named("logistic"), 1 / (1 + sympy.exp(-X))),
    "softplus": (named("softplus"), log1p(sympy.exp(X))),
    "erf_inv": (named("erf_inv"), sympy.erfinv(X)),
    "abs": (named("abs"), either(X < 0, -X, X)),
    "sign": (named("sign"), either(X < 0, -1, either(X > 0, 1, 0))),
    "floor": (named("floor"), sympy.floor(X)),
    "reciprocal": (lambda x, y: 1 / x, 1 / X),
    "negative multiple": (lambda x, y: x * -3.0, -3 * X),
    "root": (lambda x, y: x**0.25, X ** sympy.Rational(1, 4)),
    "odd power": (lambda x, y: x**65, X**65),
    "even power": (lambda x, y: x**66, X**66),
    "negative power": (lambda x, y: x**-65, X**-65),
    "add": (named("add", 2), X + Y),
    "sub": (named("sub", 2), X - Y),
    "mul": (named("mul", 2), X * Y),
    "one factor positive": (lambda x, y: abs(x) * y, either(X < 0, -X, X) * Y),
    "both positive": (lambda x, y: abs(x) * abs(y), either(X < 0, -X, X) * either(Y < 0, -Y, Y)),
    "div": (named("div", 2), X / Y),
    "pow": (named("pow", 2), X**Y),
    "atan2": (named("atan2", 2), sympy.atan2(X, Y)),
    "max": (named("max", 2), either(X < Y, Y, X)),
    "min": (named("min", 2), either(X < Y, X, Y)),
    "lt": (lambda x, y: choice(x < y), either(X < Y, 2, -1)),
    "le": (lambda x, y: choice(x <= y), either(X <= Y, 2, -1)),
    "eq": (lambda x, y: choice(apply("eq", x, y)), either(sympy.Eq(X, Y), 2, -1)),
    "or": (lambda x, y: choice((x < 0) | (y < 1)), either((X < 0) | (Y < 1), 2, -1)),
    "and not": (
        lambda x, y: choice((x < 0) & apply("not", y < 1)),
        either((X < 0) & (Y >= 1), 2, -1),
    ),
    "select": (lambda x, y: choice(x < 0, y, 3.0), either(X < 0, Y, 3)),
}
CONDITIONS = ("lt", "le", "eq", "or", "and not", "select")
ORDERS = [(), (0,), (1,), (0, 0), (0, 1), (1, 1)]

EDGES = [0.0, 5e-324, 3e-310, 1e-300, 1e-160, 1e-17, 0.41417, 1 - 2**-27, 1 - 2**-53, 1.0]
EDGES += [1 + 2**-52, math.pi / 2, math.pi, 23.0, 710.2, 744.0, 2.0**53, 1e22, 1e160, LARGEST]
EDGES += [-edge for edge in EDGES[1:]]
NUMBERS = st.one_of(
    st.floats(-1, 1), st.floats(-9, 9), st.floats(-800, 800), st.sampled_from(EDGES),
    st.floats(allow_nan=False, allow_infinity=False),
)  # fmt: skip
SIDES = st.one_of(
    st.tuples(NUMBERS, NUMBERS).map(sorted),
    st.builds(lambda x, k: [x - min(abs(x), 1e300) * 2.0**-k, x], NUMBERS, st.integers(0, 60)),
)


@functools.cache
def boxes():
    """Rows of (x lower, x upper, y lower, y upper), collected so that they run as one batch."""
    rows = []

    @settings(max_examples=120)
    @given(SIDES, SIDES)
    def collect(x, y):
        rows.append([*x, *y])

    collect()
    open_sides = [
        side
        for end, far in itertools.product((-2.0, 0.0, 1.0), (math.inf, math.nan))
        for side in ([end, far], [-far, end])
    ]
    sides = [*open_sides, [-math.inf, math.inf], [math.nan] * 2, [-1, 1], [0, 1], [-1, 0], [0, 0]]
    sides += [[edge, edge] for edge in EDGES]
    random = np.random.default_rng(0)
    for shuffled in (random.permutation(sides), np.roll(sides, 1, 0), sides[:18]):
        rows += [[*x, *y] for x, y in zip(sides, shuffled, strict=False)]
    thin = [[x, x + 1e-9, y, y + 1e-9] for x, y in THIN]
    return np.array(thin + rows, float)


THIN = [(0.3, 0.7), (-0.6, 2.2), (1.4, -1.3), (2.7, 0.2)]


@functools.cache
def expressions():
    inputs = Graph().variables(2)
    return inputs, {name: build(*inputs) for name, (build, _) in CASES.items()}


@functools.cache
def enclosures(infinite_ends, compiled):
    """For each case, shape (orders, [lower, upper, is smooth enough], boxes)."""
    inputs, values = expressions()
    ends = inputs[0].graph.variables(4)
    box = Box(zip(inputs, ends[::2], ends[1::2], strict=True), infinite_ends)
    outputs = []
    for value in values.values():
        tensors = [np.array(value), *Calculus().derivatives(value, inputs, 2)[1:]]
        smooth = [True, box.is_smooth([value]), box.is_smooth([value], joint_mask(inputs))]
        for axes in ORDERS:
            outputs += [*box(tensors[len(axes)][axes]), smooth[len(axes)]]
    distinct = {id(output): output for output in outputs}
    program = Program([], ends, distinct.values())
    assert not program.is_interpreted
    with jax.enable_x64(True):
        run = jax.jit(program) if compiled else program.in_numpy
        rows = dict(zip(distinct, map(np.asarray, run(np.zeros(0), boxes().T)), strict=True))
    table = np.array([rows[id(output)] for output in outputs])
    return dict(zip(CASES, table.reshape(len(CASES), len(ORDERS), 3, -1), strict=True))


def probes(lower, upper, waves):
    """Points of a side, among them every place where a case can have an extreme."""
    lower = lower if lower > -math.inf else -LARGEST
    upper = upper if upper < math.inf else LARGEST
    inside = [0.0, lower / 2 + upper / 2]
    if waves:
        with mpmath.workprec(1200):
            first = mpmath.ceil(2 * mpmath.mpf(lower) / mpmath.pi)
            inside += [(first + k) * mpmath.pi / 2 for k in range(4)]
    return sorted({lower, upper, *(x for x in inside if lower < x < upper)})


def _power(x, y):
    """mpmath would take a huge exponent by repeated squaring."""
    if abs(y) < 1e6 or x == 0:
        return x**y
    sign = 1 if x > 0 else {0: 1, 1: -1}.get(y % 2, mpmath.nan)
    return sign * mpmath.exp(y * mpmath.log(abs(x)))


def _erfc(x):
    return mpmath.erfc(x) if abs(x) < 1e5 else mpmath.exp(-x * x) if x > 0 else 2


@functools.cache
def formula(name, axes):
    expression = CASES[name][1]
    for axis in axes:
        expression = 0 if name == "floor" else sympy.diff(expression, (X, Y)[axis])
    if name == "softplus":  # its second derivative would cancel
        expression = sympy.factor(expression)
    if name == "pow":
        expression = expression.replace(sympy.Pow, sympy.Function("raised"))
    if expression == 0:
        return lambda x, y: 0
    functions = {"raised": _power, "erfc": _erfc, "erfinv": functools.cache(mpmath.erfinv)}
    compiled = sympy.lambdify((X, Y), expression, [functions, "mpmath"])

    @functools.cache
    def exact(x, y):
        """The value, or None where there is no real one."""
        try:
            value = mpmath.mpmathify(compiled(mpmath.mpf(x), mpmath.mpf(y)))
        except (ZeroDivisionError, ValueError):
            return None
        return value if isinstance(value, mpmath.mpf) and not mpmath.isnan(value) else None

    return exact


@functools.cache
def points(name):
    """For each box, its probes, in an order that runs from corner to corner."""
    has_y, waves = CASES[name][1].has(Y), name in ("sin", "cos", "tan")
    return [
        list(itertools.product(probes(a, b, waves), probes(c, d, False) if has_y else [0.0]))
        for a, b, c, d in boxes().tolist()
    ]


@functools.cache
def truth(name, axes):
    """For each box, the least and greatest exact value at its probes, and whether one has none."""
    rows = []
    for probed in points(name):
        values = [formula(name, axes)(*point) for point in probed]
        real = [value for value in values if value is not None]
        rows.append((min(real, default=math.inf), max(real, default=-math.inf), None in values))
    return rows


def holds(lower, upper, least, most, infinite_ends):
    if not infinite_ends:  # these rules make no promise about overflow and underflow
        lower, upper = (-math.inf if lower == math.inf else lower - 1e-150), upper + 1e-150
    return not (lower > least or upper < most)  # a NaN end claims nothing


@pytest.fixture(autouse=True)
def precision():
    with mpmath.workprec(160):
        yield


def runs(name):
    """Each back end's results for each box that it can read: XLA takes subnormals for zero."""
    subnormal = ((boxes() != 0) & (abs(boxes()) < SMALLEST_NORMAL)).any(axis=1)
    for infinite_ends, compiled in itertools.product((False, True), repeat=2):
        table = enclosures(infinite_ends, compiled)[name].transpose(2, 0, 1).tolist()
        for index, results in enumerate(table):
            if not (compiled and subnormal[index]):
                where = f"{boxes()[index].tolist()} {infinite_ends=} {compiled=}"
                yield index, results, infinite_ends, where


def test_every_operation_has_a_case():
    tested = {node.operation for node in ancestors(expressions()[1].values())}
    tested = tested - {"variable"} | {"shift"}  # a shift encloses nothing: see test_smoothness.py
    tested |= {"rem", "search_left", "search_right"}  # these and "lookup" are in test_tables.py
    assert tested | {"lookup"} == set(NUMPY_OPERATIONS) == set(JAX_OPERATIONS)
    assert tested == set(rules.rules(False)) == set(rules.rules(True))


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_are_enclosed(name):
    for index, results, infinite_ends, where in runs(name):
        for axes, (lower, upper, smooth) in zip(ORDERS, results, strict=True):
            if smooth:
                least, most, undefined = truth(name, axes)[index]
                assert holds(lower, upper, least, most, infinite_ends), (axes, where)
                if undefined and not axes:
                    assert math.isnan(lower) and math.isnan(upper), where


@pytest.mark.parametrize("name", CASES)
def test_a_box_called_smooth_obeys_the_mean_value_theorem(name):
    """Along x, for the function and for its slope. A hidden jump, pole or kink would break it."""
    for index, results, infinite_ends, where in runs(name):
        (left, y), (right, _) = points(name)[index][0], points(name)[index][-1]
        # Just inside the ends: on a kink, the slope could be that of the other side.
        margin = (mpmath.mpf(right) - left) * 2.0**-30
        start, stop = left + margin, right - margin
        for axes in ((), (0,)):
            lower, upper, smooth = results[ORDERS.index((*axes, 0))]
            if not smooth or left == right:
                continue
            first, last = (formula(name, axes)(x, y) for x in (start, stop))
            if first is not None and last is not None:
                width = stop - start
                slope, noise = (last - first) / width, (abs(first) + abs(last) + 1) * 1e-40 / width
                assert holds(lower, upper, slope + noise, slope - noise, infinite_ends), where


@pytest.mark.parametrize("name", CASES)
def test_values_are_tight(name):
    checked = 0
    for index, results, _, where in runs(name):
        (lower, upper, _), (least, most, undefined) = results[0], truth(name, ())[index]
        box = boxes()[index]
        moderate = all((box == 0) | ((abs(box) > 1e-100) & (abs(box) < 1e3)))
        # Probes miss the poles of tan and the edge of a cut, and hit whole exponents by chance.
        if name in ("tan", "atan2", "pow", "eq") and not results[1][2]:
            continue
        if moderate and not undefined and max(-least, most) < 1e300:
            assert lower >= least - 1e-8 * abs(least) - 1e-100, where
            assert upper <= most + 1e-8 * abs(most) + 1e-100, where
            checked += 1
    assert checked >= 40


@pytest.mark.parametrize("name", CASES)
def test_derivatives_are_tight_on_thin_boxes(name):
    checked = 0
    for index, results, _, where in runs(name):
        if index < len(THIN) and not truth(name, (0,))[index][2] | truth(name, ())[index][2]:
            for lower, upper, smooth in results:
                assert smooth and upper - lower <= 1e-6 * (1 + abs(upper)), where
            checked += 1
    assert checked >= 8


@pytest.mark.parametrize("name", sorted(CASES.keys() - CONDITIONS))
def test_no_bound_in_gives_no_bound_out(name):
    unknown = np.isnan(boxes()[:, :2]).all(axis=1)
    assert unknown.any()
    for infinite_ends, compiled in itertools.product((False, True), repeat=2):
        ends = enclosures(infinite_ends, compiled)[name][0, :2, unknown]
        assert np.isnan(ends).all()


def test_xla_and_numpy_agree_within_half_the_allowance(x64):
    """A dense sweep, to find a lossy stretch of a library function that the boxes would miss."""
    uniform = functools.partial(np.random.default_rng(0).uniform, size=2000)
    spans = [uniform(0, 1), uniform(0, 40), uniform(690, 750), 10 ** uniform(-300, 308)]
    spans += [1 + sign * 10 ** uniform(-16, 0) for sign in (-1, 1)]
    x = np.concatenate([*spans, *(-span for span in spans)])
    names = [*SAME_NAME.split(), "cbrt", "expm1", "log1p", "logistic", "softplus", "erf_inv"]
    compiled = jax.jit(lambda x: {name: JAX_OPERATIONS[name](x) for name in names})(x)
    allowances = {"sqrt": rules.ARITHMETIC, "erf_inv": rules.ERF_INV}
    for name, actual in compiled.items():
        with np.errstate(all="ignore"):
            expected = NUMPY_OPERATIONS[name](x)
        error = allowances.get(name, rules.LIBRARY) / 2
        np.testing.assert_allclose(actual, expected, error, rules.TINY / 2, err_msg=name)


def test_a_box_between_the_floats_around_a_pole_or_a_peak_holds_it():
    turns = [*range(-150, 150), *(7**power for power in range(3, 17))]
    with mpmath.workprec(200):
        places = [mpmath.pi * (k + mpmath.mpf(1) / 2) for k in turns]
        below = np.array(
            [float(p) if float(p) < p else np.nextafter(float(p), -np.inf) for p in places]
        )
    x, lower, upper = Graph().variables(3)
    box = Box([(x, lower, upper)])
    outputs = [*box(apply("tan", x)), box(apply("sin", x)).magnitude]
    *tangent, sine = in_numpy(outputs, {lower: below, upper: np.nextafter(below, np.inf)})
    assert np.isnan(tangent).all()
    assert np.all(sine == 1)


def test_a_remainder_is_enclosed_for_every_divisor_in_its_range():
    random = np.random.default_rng(0)
    tops, bottoms = np.sort(random.uniform([[-9], [1]], [[9], [4]], (3, 2, 200)), axis=0).swapaxes(
        0, 1
    )
    x, y, *ends = Graph().variables(6)
    box = Box([(x, *ends[:2]), (y, *ends[2:])])
    known = dict(zip(ends, [*tops[::2], *bottoms[::2]], strict=True))
    lower, upper = in_numpy(list(box(apply("rem", x, y))), known)
    values = np.fmod(tops[:, None], bottoms[None])
    assert np.all((lower <= values) & (values <= upper))
