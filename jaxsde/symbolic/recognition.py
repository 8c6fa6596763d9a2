"""Whether a call is a library function for which we have a formula.

JAX's private names only suggest that. If the checks here fail, the call's own body is used.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsde.symbolic import library
from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.evaluation import COMPILE_QUICKLY, Schedule, bind
from jaxsde.symbolic.graph import NUMPY_OPERATIONS, Graph, Scalar, ancestors
from jaxsde.symbolic.origins import body_of, equations_within, library_name
from jaxsde.symbolic.precision import float64
from jaxsde.symbolic.primitives import kind_of
from jaxsde.symbolic.traces import type_of

# Interprets a jaxpr on arrays of a graph's scalars.
Run = Callable[[Graph, Any, list[np.ndarray]], list[np.ndarray]]

_PROBES = np.array([0.03, 0.41, 0.77, 0.98, 1.6, 4.3, 9.1, 27.0, -0.2, -0.9, -2.7, -11.0, -24.0])
_probed: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def smooth_formula(equation: Any, inputs: list[np.ndarray], run: Run) -> list[Any] | None:
    """The results of a call to one of those functions, or None for any other call."""
    name = library_name(equation)
    if formula := library.ENTRYWISE.get((name, len(inputs), len(equation.outvars))):
        return _by_entries(formula, equation, inputs, run)
    for whole in library.WHOLE.get((name, len(inputs)), ()):
        for function, formula in _versions(whole, inputs):
            if _is_trace_of(function, equation):
                try:
                    return formula(*inputs)
                except NotImplementedError:
                    return None
    return None


def _versions(whole: library.Whole, inputs: list[np.ndarray]) -> Iterator[tuple[Any, Any]]:
    """The function and its formula, then the ways in which `vmap` may have changed them."""
    function = whole.original
    axes: Any = [0 if place == whole.mapped else None for place in range(len(inputs))]
    for _ in range(inputs[whole.mapped].ndim + 1):
        yield function, whole.formula
        function = jax.vmap(function, axes)
    choices = [
        [None, *range(x.ndim)] if place == whole.mapped else [0, 1] if x.ndim == 2 else [None]
        for place, x in enumerate(inputs)
    ]
    if any(choice == [0, 1] for choice in choices):  # there are several tables
        for axes in itertools.product(*choices):
            yield jax.vmap(whole.original, axes), functools.partial(_by_rows, whole.formula, axes)


def _by_rows(formula: Callable[..., Any], axes: Any, *inputs: np.ndarray) -> list[Any]:
    pairs = list(zip(inputs, axes, strict=True))
    count = next(x.shape[axis] for x, axis in pairs if axis is not None)
    rows = [
        formula(*(x if axis is None else np.moveaxis(x, axis, 0)[row, ...] for x, axis in pairs))
        for row in range(count)
    ]
    return [np.stack([as_array(row) for row in result]) for result in zip(*rows, strict=True)]


def _by_entries(
    formula: Callable[..., Any], equation: Any, inputs: list[np.ndarray], run: Run
) -> list[Any] | None:
    """`vmap` may have paired the entries in any way, so the body is asked which ones meet."""
    if any(kind_of(variable) != "f" for variable in (*equation.invars, *equation.outvars)):
        return None
    graph = Graph()
    stand_ins = [graph.variables(x.size).reshape(x.shape) for x in inputs]
    sources = {
        variable: (place, value)
        for place, pair in enumerate(zip(stand_ins, inputs, strict=True))
        for variable, value in zip(pair[0].flat, pair[1].flat, strict=True)
    }
    outputs, meetings = run(graph, body_of(equation), stand_ins), []
    for entry in (entry for output in outputs for entry in output.flat):
        read = sorted(filter(sources.get, ancestors([entry])), key=lambda x: sources[x][0])
        if [sources[variable][0] for variable in read] != list(range(len(inputs))):
            return None
        meetings.append(read)

    def results(value_of: Callable[[Scalar], Scalar]) -> list[np.ndarray]:
        supply = (_results(formula, list(map(value_of, read))) for read in meetings)
        entries = [[next(supply)[which] for _ in x.flat] for which, x in enumerate(outputs)]
        return [as_array(x).reshape(like.shape) for x, like in zip(entries, outputs, strict=True)]

    body, ours = body_of(equation), results(lambda variable: variable)
    if not agrees(getattr(body, "jaxpr", body), getattr(body, "consts", ()), stand_ins, ours):
        return None
    return results(lambda variable: sources[variable][1])


def _results(formula: Callable[..., Any], inputs: list[Scalar]) -> tuple[Scalar, ...]:
    results = formula(*inputs)
    return results if isinstance(results, tuple) else (results,)


def agrees(jaxpr: Any, constants: Any, inputs: Any, outputs: Any) -> bool:
    """Whether symbolic outputs have the values that JAX gives a jaxpr, at a few points.

    Each shift is moved, which must make no difference. JAX's `log_ndtr` sets the tolerance.
    """
    ours = [entry for output in outputs for entry in output.flat]
    if any(node.operation in ("refusal", "call") for node in ancestors(ours)):
        return False
    if jaxpr not in _probed:
        _probed[jaxpr] = _at_probes(jaxpr, constants)
    points, theirs = _probed[jaxpr]
    known = bind([entry for x in inputs for entry in x.flat], points)
    operations = NUMPY_OPERATIONS | {"shift": lambda x: x + 0.75}
    with np.errstate(all="ignore"):
        rows = Schedule(ours, known).run(known, operations, lambda x: x)
    actual = np.array([np.broadcast_to(row, len(_PROBES)) for row in rows], np.float64)
    tolerance = max(1e-8, 1e3 * max(jax.numpy.finfo(x.aval.dtype).eps for x in jaxpr.outvars))
    return np.allclose(actual.reshape(theirs.shape), theirs, tolerance, tolerance**1.75, True)


def _at_probes(jaxpr: Any, constants: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each entry of the inputs takes the probes in an order of its own. A row holds one entry."""
    random, avals = np.random.default_rng(0), [variable.aval for variable in jaxpr.invars]
    inputs = [
        random.permuted(np.tile(_PROBES, (*aval.shape, 1)), axis=-1).astype(aval.dtype)
        for aval in avals
    ]
    function = jax.vmap(functools.partial(jax.core.eval_jaxpr, jaxpr, constants), -1, -1)
    with float64(), jax.core.eval_context():
        outputs = jax.jit(function, compiler_options=COMPILE_QUICKLY)(*inputs)

    def rows(arrays: Any) -> np.ndarray:
        return np.concatenate([np.asarray(x, np.float64).reshape(-1, len(_PROBES)) for x in arrays])

    return rows(inputs), rows(outputs)


def _is_trace_of(function: Callable[..., Any], equation: Any) -> bool:
    """Whether the function, on inputs like these, makes this very call and keeps its axes."""
    shapes = [type_of(variable.aval) for variable in equation.invars]
    try:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            fresh = jax.make_jaxpr(function)(*shapes)
    except (TypeError, ValueError):  # a transformed copy may take other shapes
        return False
    if any(step.primitive.name == "transpose" for step in fresh.jaxpr.eqns):
        return False
    name, text = library_name(equation), str(body_of(equation))
    calls = equations_within(fresh)
    return any(library_name(call) == name and str(body_of(call)) == text for call in calls)
