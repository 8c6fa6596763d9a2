"""Find draws that do not fit the user's precision, and word the error for unfinished draws."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.arguments import is_traced
from jaxsde.method import Outcome, Request
from jaxsde.runtime.backends import in_numpy_or_jax
from jaxsde.status import Status


def mark_overflow(outcome: Outcome, results: Any, request: Request) -> Outcome:
    """Fail each finished draw with a number in `results` that its dtype cannot hold."""
    largest, arrays = float(jnp.finfo(request.dtype).max), jax.tree.leaves(results)
    traced = is_traced((outcome.status, arrays))
    if not traced and all(-largest <= x.min() and x.max() <= largest for x in arrays):
        return outcome  # the usual case, which copies nothing
    return dataclasses.replace(outcome, status=_marked(traced, largest, arrays, outcome.status))


@in_numpy_or_jax
def _marked(numpy: Any, largest: float, arrays: list[Any], status: Any) -> Any:
    beyond = [(abs(x) > largest).reshape(len(x), -1).any(axis=1) for x in arrays]
    overflowed = numpy.stack(beyond).any(axis=0) & (status == 0)
    return numpy.where(overflowed, np.int32(Status.OVERFLOW), status.astype(np.int32))


def describe_failures(outcome: Outcome, request: Request) -> str:
    """How many draws failed, then a paragraph per cause."""
    status = np.asarray(outcome.status)
    failed, total = int(np.count_nonzero(status)), status.size
    ended = total if outcome.ended is None else outcome.ended
    lines = [f"{failed:,} of {total:,} draws did not finish."]
    if ended < total:
        lines = [
            f"{failed:,} draw{'s' * (failed > 1)} did not finish, and the run was stopped once "
            f"{ended:,} of {total:,} draws had ended. Any of the other {total - ended:,} may fail "
            "too. With throw=False every draw runs, and gets a status."
        ]
    for code in np.unique(status[status != Status.OK]):
        (indices,) = np.nonzero(status == code)
        cause, index = Status(code), indices[0]
        place = "" if cause == Status.OVERFLOW else _place(outcome, index, request)
        lines.append(
            f"{cause.name}: {indices.size:,}, first draw {request.first + index}{place}. "
            f"{cause.advice}"
        )
    return "\n".join([*lines, outcome.note]).strip()


def _place(outcome: Outcome, index: int, request: Request) -> str:
    def shown(numbers: np.ndarray) -> str:
        return np.array2string(numbers, precision=6, threshold=12)

    layout, state = request.model.layout, np.asarray(outcome.stop_states[index])
    parts = [f"x = {shown(state)}"]
    if not layout.is_array:
        pairs = zip(layout.paths(), jax.tree.leaves(layout.unflatten(state)), strict=True)
        parts = [f"{path} = {shown(leaf)}" for path, leaf in pairs]
    time = request.direction * float(outcome.stop_times[index]) + 0.0
    return f" at t = {time:.9g}, {', '.join(parts[:8])}{', ...' * (len(parts) > 8)}"
