"""Reading a jaxpr: which equations matter, and whether the user or JAX's library wrote one."""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import source_info_util

CALLS = (
    *("jit", "closed_call", "eval_jaxpr", "remat2"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
)
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_NUMERICAL_FOLDERS = {"lax", "nn", "numpy", "ops", "scipy"}


def body_of(equation: Any) -> Any:
    """The jaxpr that an equation calls, if there is just one."""
    return next(filter(None, map(equation.params.get, ("jaxpr", "call_jaxpr", "call"))), None)


def source_of(equation: Any) -> str:
    """The function that an equation calls, as "name at file:line", or else an empty string."""
    body = body_of(equation)
    return (getattr(body, "jaxpr", body).debug_info.func_src_info or "") if body else ""


def library_name(equation: Any) -> str | None:
    """The name of the JAX function that an equation calls. Transformed copies keep it."""
    name, _, place = source_of(equation).partition(" at ")
    # Lineax casts every operator's entries by a function whose custom derivative is the true one.
    is_a_cast = name == "_asarray" and f"{os.sep}lineax{os.sep}" in place
    return name if place.startswith(_JAX_FOLDER) or is_a_cast else None


def _library_frames(equation: Any) -> list[Any]:
    """The calls that made an equation, innermost first, up to the user's code."""
    traceback = equation.source_info.traceback
    frames = traceback.frames if traceback else ()
    return list(itertools.takewhile(lambda frame: frame.file_name.startswith(_JAX_FOLDER), frames))


def written_in(equation: Any, *names: str) -> bool:
    """Whether the equation comes from inside one of the named JAX functions."""
    return any(frame.function_name in names for frame in _library_frames(equation))


def is_users_stop_gradient(equation: Any) -> bool:
    """JAX's numerical functions stop only gradients that cancel. A user's may not."""
    callers = _library_frames(equation)[::-1]
    names = [frame.function_name for frame in callers]
    if "stop_gradient" not in names:  # it came with an inlined library function
        return False
    place = names.index("stop_gradient")
    path = callers[place - 1].file_name.removeprefix(_JAX_FOLDER) if place else ""
    return _NUMERICAL_FOLDERS.isdisjoint(path.split(os.sep))


def users_line(nested: Sequence[Any]) -> str:
    """Where the user wrote the last of some equations, each of which encloses the next."""
    lines = (source_info_util.summarize(equation.source_info) for equation in reversed(nested))
    return next(filter(None, lines), "an unknown line")  # library code has no line of the user's


def needed(jaxpr: Any) -> list[Any]:
    """The equations that reach an output. The rest, debug prints included, need no rule."""
    live = {id(atom) for atom in jaxpr.outvars}
    equations = []
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in live for variable in equation.outvars):
            live.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def equations_within(body: Any) -> list[Any]:
    equations = getattr(body, "jaxpr", body).eqns
    inner = filter(None, map(body_of, equations))
    return [*equations, *(equation for part in inner for equation in equations_within(part))]
