"""What `sample` asks of a method, and what it gets back."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax

from jaxsde.sde import NormalForm


@dataclasses.dataclass(frozen=True)
class Request:
    """Checked arguments. Arrays are float64, and are NumPy arrays unless JAX is tracing them.

    Times are the model's, which always rise: the user's, times `direction`.
    """

    key: jax.Array  # one typed threefry key
    model: NormalForm
    x0: Any  # (d,)
    t0: Any  # ()
    ts: Any  # (m,), never falling, none before t0; first_exit's last may be infinite
    first: Any  # draw i depends on the key and first + i alone
    count: int
    throw: bool  # a failure will raise, so a method may stop early
    advance: Callable[[int], Any]  # tells the progress bar how many more draws have ended
    dtype: Any = "float64"  # of the values that the user will get
    traced: bool = False  # inside jit, vmap or scan
    devices: tuple[Any, ...] = ()  # this process's devices to spread over; empty for the default
    time_precision: float = 2.0**-52  # relative rounding of the times as the user gave them
    max_events: int = 0  # how many events' times to record per draw

    @property
    def direction(self) -> int:
        """1, or -1 in reverse time. A message must multiply a time by it."""
        return self.model.direction


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outcome:
    """One row per draw. An unfinished draw has a non-zero status; `sample` makes it NaN."""

    values: Any  # (count, m, d)
    status: Any  # (count,)
    work: Any  # (count,), in the method's own unit
    stop_times: Any  # (count,), where an unfinished draw stopped
    stop_states: Any  # (count, d)
    details: Any = None  # a pytree of per-draw arrays, handed to the user as `details`
    note: str = dataclasses.field(default="", metadata={"static": True})  # for the error message
    # With events: counts (count, events), then times since t0 and kinds, each (count, max_events).
    events: Any = None
    # How many draws had ended, if a failure stopped the run. The others keep a status of zero.
    ended: int | None = dataclasses.field(default=None, metadata={"static": True})


class Method(abc.ABC):
    """A sampler with its options and budget. Subclasses are frozen dataclasses."""

    traceable: ClassVar[bool] = False  # whether it works inside jit, vmap and scan
    takes_events: ClassVar[bool] = False  # whether it draws jumps and resets

    @abc.abstractmethod
    def draw(self, request: Request) -> Outcome:
        """Sample the skeleton at `request.ts`. Called with x64 turned on."""
