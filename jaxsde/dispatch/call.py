"""One call of an entry point, from the user's arguments to the user's results."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxsde import arguments
from jaxsde.dispatch.failures import describe_failures, mark_overflow
from jaxsde.dispatch.times import read_times
from jaxsde.events import EventLog
from jaxsde.method import Method, Outcome, Request
from jaxsde.runtime.devices import share_out
from jaxsde.sde import SDE, normal_form
from jaxsde.sde.slips import naming_slips
from jaxsde.status import SamplingError
from jaxsde.symbolic import float64
from jaxsde.walk import Walk


@dataclasses.dataclass
class Call:
    """One call's checked arguments. Make it with JAX's precision as the user has it."""

    key: Any
    sde: SDE
    x0: Any
    t0: Any
    ts: Any
    times_name: str
    num_samples: int | None
    method: Method
    first: Any
    throw: bool
    progress: bool
    devices: Any
    breaks: Any = ()  # earlier times at which coefficients may jump
    max_events: int = 0
    endless: bool = False  # whether the last time may be infinite

    def __post_init__(self) -> None:
        self.dtype = jax.dtypes.canonicalize_dtype(np.float64)
        self.integers = jax.dtypes.canonicalize_dtype(np.int64)
        if not isinstance(self.method, Method):
            raise TypeError(
                "method must be jaxsde.Walk(), jaxsde.Girsanov() or jaxsde.Multilevel(), "
                f"not {self.method!r}."
            )
        if not self.method.takes_events:
            arguments.refuse_events(f"{type(self.method).__name__}()", self.sde)
        with float64():
            self.request = self._checked()

    def _checked(self) -> Request:
        x0, self.layout = arguments.as_state(self.x0, self.sde)
        times = read_times(self.times_name, self.t0, self.ts, self.breaks, self.endless)
        t0, ts, self.times_shape = times.t0, times.ts, times.shape
        count = 1 if self.num_samples is None else self.num_samples
        count = arguments.as_count("num_samples", count, 1)
        first = self.first
        if not arguments.is_traced(first):
            first = arguments.as_count("first", first, 0)
        elif first.shape or not jnp.issubdtype(first.dtype, jnp.integer):
            raise TypeError(f"first must be one integer, not {jax.typeof(first)}.")
        max_events = arguments.as_count("max_events", self.max_events, 0) * bool(self.sde.events)
        arguments.check_output_size(
            count * (ts.size * x0.size + 1 + 2 * max_events),
            "Lower num_samples and draw in batches with `first`, or use the command line.",
        )
        key, model = arguments.as_key(self.key), normal_form(self.sde, self.layout, times.direction)
        model.check_span(x0, t0, ts[-1])
        # Under jit even a constant comes back traced.
        traced = arguments.is_traced((key, model, x0, t0, ts, first, jax.random.key_data(key)))
        traced = traced or arguments.is_traced(jax.device_put(0))
        if traced and (not self.method.traceable or self.devices is not None):
            what = "devices" if self.method.traceable else f"{type(self.method).__name__}()"
            raise TypeError(
                f"{what} needs a host loop, so it cannot be used inside jit, vmap, scan or grad. "
                "Call it outside them."
            )
        return Request(
            key=key,
            model=model,
            x0=x0,
            t0=t0,
            ts=ts,
            first=first,
            count=count,
            throw=self.throw,
            advance=lambda ended: None,
            dtype=self.dtype,
            traced=traced,
            time_precision=times.precision,
            max_events=max_events,
        )

    def run(
        self,
        draw: Callable[[Request], Outcome],
        results: Callable[[Outcome], Any] = lambda outcome: outcome.values,
    ) -> Outcome:
        """Run the draws, and raise if any failed. `results` are the numbers that the user gets."""
        with float64():
            with naming_slips(self.sde, self.layout, self.x0):
                outcome = self._shared_out(draw)
            outcome = mark_overflow(outcome, results(outcome), self.request)
        if self.throw and not arguments.is_traced(outcome.status) and np.any(outcome.status):
            raise SamplingError(describe_failures(outcome, self.request))
        return outcome

    def _shared_out(self, draw: Callable[[Request], Outcome]) -> Outcome:
        """Run this process's share of the draws, and gather the rest."""
        request = self.request
        share = share_out(self.devices, request.count)
        shown = bool(self.progress) and not request.traced
        with tqdm(total=share.count, unit="draw", disable=not shown) as bar:
            mine = dataclasses.replace(
                request,
                first=request.first + share.offset,
                count=max(share.count, 1),
                advance=bar.update,
                devices=share.devices,
            )
            outcome = draw(mine)
        chex.assert_shape(outcome.values, (mine.count, len(mine.ts), len(mine.x0)))
        if len(share.counts) == 1:
            return outcome
        has_ended = np.arange(mine.count) < (mine.count if outcome.ended is None else outcome.ended)
        outcome, has_ended = jax.tree.map(share.gather, (outcome, has_ended))
        return dataclasses.replace(outcome, ended=int(has_ended.sum()))

    def states(self, values: Any, status: Any, shape: tuple[int, ...] = ()) -> Any:
        """Per-draw flat states, `shape` of them in each draw, in the structure of x0."""
        states = self.layout.unflatten(values.reshape(len(values), *shape, self.layout.size))
        return jax.tree.map(lambda leaf: self.reals(leaf, status), states)

    def reals(self, values: Any, status: Any) -> jax.Array:
        """Per-draw values as the user gets them: NaN where the draw is unfinished."""
        return self.rows(_where_finished(status, values, np.nan), self.dtype)

    def rows(self, values: Any, dtype: Any) -> jax.Array:
        """Cast per-draw values, and drop the draw axis if one draw was asked for."""
        shape = values.shape[1:] if self.num_samples is None else values.shape
        with float64():
            if arguments.is_traced(values):
                return values.astype(dtype).reshape(shape)
            return jax.device_put(np.asarray(values, dtype).reshape(shape), may_alias=True)

    def users_times(self, times: Any) -> Any:
        """The model's times as the user counts them. Call it with x64 turned on."""
        return self.request.model.turned(times) + 0.0  # never -0.0

    def event_log(self, outcome: Outcome) -> EventLog | None:
        if outcome.events is None:
            return None
        status, (counts, since_start, kinds) = outcome.status, outcome.events
        with float64():
            times = self.users_times(self.request.t0 + since_start)
            overflowed = (counts.sum(axis=1) > self.request.max_events) & (status == 0)
            counts, kinds = (
                _where_finished(status, x.astype(np.int32), -1) for x in (counts, kinds)
            )
        return EventLog(
            count=self.rows(counts, np.int32),
            times=self.reals(times, status),
            kinds=self.rows(kinds, np.int32),
            overflowed=self.rows(overflowed, bool),
        )

    def status_and_work(self, outcome: Outcome) -> tuple[jax.Array, jax.Array]:
        work = outcome.work
        if work.dtype != np.int32:  # the paper's methods can count past 32 bits
            work = np.minimum(work, np.iinfo(self.integers).max).astype(self.integers)
        return self.rows(outcome.status, np.int32), self.rows(work, work.dtype)


def _where_finished(status: Any, values: Any, otherwise: Any) -> Any:
    traced = arguments.is_traced((values, status))
    if not traced and not np.any(status):
        return values
    with float64():
        finished = (status == 0).reshape((-1,) + (1,) * (values.ndim - 1))
        return (jnp if traced else np).where(finished, values, otherwise)


def only_the_walk(name: str, method: Any) -> Walk:
    if not isinstance(method, Walk):
        raise TypeError(
            f"{name} needs method=jaxsde.Walk(...), the one method that knows where its path is "
            f"between points, not {method!r}."
        )
    return method
