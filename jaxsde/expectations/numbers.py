"""The traced numbers of a call: where each lies in the model, and how to pass it explicitly."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.sde import SDE, NormalForm, StateLayout
from jaxsde.symbolic import Trace, origins
from jaxsde.walk.structure.sources import trace_sources
from jaxsde.walk.structure.traced import trace_coefficients


def may_move(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def held(tree: Any) -> Any:
    """The same numbers without their derivatives."""
    if not any(map(may_move, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda x: _without_derivative(x) if may_move(x) else x, tree)


def _without_derivative(number: Any) -> jax.Array:
    """Forward mode hands back the user's own float or NumPy array, whose type x64 would change."""
    dtype = number.dtype
    bare = jax.lax.stop_gradient(number)
    return bare if isinstance(bare, jax.Array) else jnp.asarray(bare, dtype)


class Numbers(NamedTuple):
    """The user's own arrays that a draw depends on, and that may carry a derivative."""

    form: NormalForm  # without events, it has every traced value among its leaves
    arrays: list[Any]
    places: list[range]  # of each, along the form's leaves and then x0
    traces: list[Trace]  # of the model as the user gave it


def find_numbers(form: NormalForm, sde: SDE, x0: Any) -> Numbers:
    """`form` is made from a held copy of `sde`. Call it with x64 turned on."""
    if form.events:
        sources = trace_sources(form)
        traces = [*sources.symbolic, *sources.landings]
    else:
        traces = list(trace_coefficients(form))
    captured = list({id(x): x for trace in traces for x in trace.captured}.values())
    leaves, own = jax.tree.leaves(form), jax.tree.leaves(sde)
    # A number that only the payoff reads, such as a strike in args, does not move the draws.
    read = set().union(*map(_read_inputs, traces))
    arrays = [own[i] if i < len(own) and i in read else None for i in range(len(leaves))]
    arrays += [*captured, *jax.tree.leaves(x0)]
    sizes = list(map(np.size, [*leaves, *captured, *jax.tree.leaves(x0)]))
    places = [range(end - size, end) for end, size in zip(np.cumsum(sizes), sizes, strict=True)]
    kept = [i for i, array in enumerate(arrays) if may_move(array)]
    if captured and not form.events:
        form = _opened(form, traces, captured)
    detached = [trace.detached() for trace in traces]
    return Numbers(form, [arrays[i] for i in kept], [places[i] for i in kept], detached)


def _read_inputs(trace: Trace) -> set[int]:
    jaxpr = trace.jaxpr
    atoms = [*jaxpr.outvars, *(x for equation in origins.needed(jaxpr) for x in equation.invars)]
    used = set(map(id, atoms))
    return {i for i, variable in enumerate(jaxpr.invars) if id(variable) in used}


def _opened(form: NormalForm, traces: Sequence[Trace], captured: list[Any]) -> NormalForm:
    """The same model on a flat state, with what its functions close over moved into args."""
    place_of = {id(value): place for place, value in enumerate(captured)}
    drift, noise = (
        functools.partial(
            _replay,
            trace.detached(),
            [place_of[id(x)] for x in trace.captured],
            form.direction,
            sign,
        )
        for trace, sign in zip(traces, (form.direction, 1), strict=True)
    )
    sde = SDE(drift, noise, (jax.tree.leaves(form), held(captured)), form.sde.calculus)
    layout = StateLayout.of_array((form.dimension,))
    return dataclasses.replace(form, sde=sde, layout=layout, traced_direction=None)


def _replay(
    trace: Trace, places: list[int], direction: int, sign: int, t: Any, x: Any, args: Any
) -> Any:
    """A trace is in the model's time, which this turns back into the user's."""
    leaves, captured = args
    value = trace.evaluate(leaves, [captured[i] for i in places], t if direction > 0 else -t, x)
    return value if sign > 0 else -value


class Template:
    """A pytree with its traced leaves taken out. Concrete ones stay, and so keep their digits."""

    def __init__(self, tree: Any) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.leaves = [None if isinstance(x, jax.core.Tracer) else x for x in leaves]

    @staticmethod
    def traced(tree: Any) -> list[Any]:
        return [x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)]

    def filled(self, traced: Sequence[Any]) -> Any:
        supply = iter(traced)
        leaves = [next(supply) if x is None else x for x in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)
