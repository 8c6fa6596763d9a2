"""Whether a call is a library function for which we have a formula.

JAX's private names only suggest that. If the checks here fail, the call's own body is used.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsde.symbolic import library
from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.evaluation import Schedule
from jaxsde.symbolic.graph import NUMPY_OPERATIONS, Graph, Scalar, ancestors
from jaxsde.symbolic.origins import body_of, library_name
from jaxsde.symbolic.traces import type_of

# Interprets a jaxpr on arrays of a graph's scalars.
Run = Callable[[Graph, Any, list[np.ndarray]], list[np.ndarray]]

_PROBES = np.array([
    [0.03, 0.41, 0.77, 0.98, 1.6, 4.3, 9.1, 27.0, -0.2, -0.9, -2.7, -11.0, -24.0],
    [0.5, -0.6, 3.0, 0.01, -1.9, 4.4, -20.0, 2.2, -0.1, 7.0, -2.5, 0.3, -30.0],
])  # fmt: skip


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
    graph = Graph()
    stand_ins = [graph.variables(x.size).reshape(x.shape) for x in inputs]
    sources = {
        variable: (place, value)
        for place, pair in enumerate(zip(stand_ins, inputs, strict=True))
        for variable, value in zip(pair[0].flat, pair[1].flat, strict=True)
    }
    results = []
    for which, output in enumerate(run(graph, body_of(equation), stand_ins)):
        entries: list[Scalar] = []
        for entry in output.flat:
            read = sorted(filter(sources.get, ancestors([entry])), key=lambda x: sources[x][0])
            if [sources[variable][0] for variable in read] != list(range(len(inputs))):
                return None
            # Batching treats all entries alike, so the first stands for them.
            if not entries and not _agree(entry, _results(formula, read)[which], read):
                return None
            entries.append(_results(formula, [sources[x][1] for x in read])[which])
        results.append(as_array(entries).reshape(output.shape))
    return results


def _results(formula: Callable[..., Any], inputs: list[Scalar]) -> tuple[Scalar, ...]:
    results = formula(*inputs)
    return results if isinstance(results, tuple) else (results,)


def at_probes(values: Any, variables: Any) -> np.ndarray:
    """Values at a few points. Each shift is moved, which must make no difference."""
    known = dict(zip(variables, [*_PROBES, _PROBES[0, ::-1]], strict=False))
    operations = NUMPY_OPERATIONS | {"shift": lambda x: x + 0.75}
    with np.errstate(all="ignore"):
        rows = Schedule(values, known).run(known, operations, lambda x: x)
    return np.array(np.broadcast_arrays(*rows), np.float64)


def _agree(theirs: Scalar, ours: Scalar, variables: list[Scalar]) -> bool:
    """Whether the name still means what it did. JAX's series for `log_ndtr` sets the tolerance."""
    if any(node.operation in ("refusal", "call") for node in ancestors([theirs])):
        return False
    first, second = at_probes([theirs, ours], variables)
    return np.allclose(first, second, rtol=1e-8, atol=1e-14, equal_nan=True)


def _equations_within(body: Any) -> list[Any]:
    equations = getattr(body, "jaxpr", body).eqns
    inner = filter(None, map(body_of, equations))
    return [*equations, *(equation for part in inner for equation in _equations_within(part))]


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
    calls = _equations_within(fresh)
    return any(library_name(call) == name and str(body_of(call)) == text for call in calls)
