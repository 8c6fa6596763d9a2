"""How does a draw advance? Each kind of step stands behind one of these interfaces.

All of it is symbolic and for one draw, in the coordinates that the walk moves in.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Protocol

import jax
import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.graph import Scalar


class Here(NamedTuple):
    """Where a step starts."""

    time: Scalar  # as the coefficients see it
    pace: Scalar  # the coefficients' time per unit of the walk's, within rounding of 1
    position: np.ndarray


class Trial(NamedTuple):
    """What is known of a ball before any variate is seen."""

    box: Box  # over time and position; the true path stays in it during the step
    valid: Scalar
    wanted: Scalar  # the trial scale to try next; it affects only the cost
    bound: Any  # the ball's own


class Move(NamedTuple):
    """One proposal, and its fate."""

    s: Scalar
    target: np.ndarray
    is_end: Scalar  # s is all the time that was offered
    in_range: Scalar  # its weight kept to the proved bound
    is_accepted: Scalar


class Opening(Protocol):
    """The balls around one point."""

    position: np.ndarray
    health: Scalar  # a `Status`: whether any ball can start here
    reach: np.ndarray  # each coordinate's noise, per root of time
    excursion: tuple[np.ndarray, np.ndarray]  # a box reaches about c1 sqrt(H) + c2 H

    def trial(self, scale: Scalar, tau: Scalar) -> Trial:
        """Bound the ball of scale H, cut at the time left."""

    def move(self, trial: Trial, tau: Scalar, variates: np.ndarray) -> Move:
        """Propose. The chance of a move is the same for every tau up to the trial's."""


class Leap(Protocol):
    """A step of a chosen duration, drawn at once from a known law, outside the hot loop."""

    description: str
    steady: Sequence[Scalar]  # functions of time, which must not jump during a leap
    is_always_taken: bool  # `duration` is never 0 at a healthy point, so no ball is needed

    def duration(self, here: Here, available: Scalar, forced: Scalar = False) -> Scalar:
        """At most `available`. It is 0 where the law does not hold, or where a ball is better.

        `forced` says that no ball can start here.
        """

    def is_accurate(self, here: Here, duration: Scalar) -> Scalar:
        """Whether the law holds to rounding for so long. If not, a shorter leap is tried."""

    def box(self, here: Here, duration: Scalar) -> tuple[np.ndarray, np.ndarray] | None:
        """Lower and upper bounds on the position throughout, if this kind of leap has them."""

    def given(self, here: Here, duration: Scalar) -> list[Scalar]:
        """The numbers that `draw` needs. If none, it draws normals, as the hot loop can."""

    def draw(self, keys: Any, given: list[jax.Array], active: jax.Array) -> list[jax.Array]:
        """The random part, in JAX on lanes. `keys` is a fresh pair of Threefry words per lane.

        Lanes that are not active hold any numbers, and must cost nothing.
        """

    @property
    def drawn(self) -> int:
        """How many rows `draw` returns."""

    def target(self, here: Here, duration: Scalar, drawn: np.ndarray) -> np.ndarray:
        """The position at the end."""


class Taken(NamedTuple):
    """A step that a draw has made."""

    here: Here
    s: Scalar
    target: np.ndarray
    box: Any  # that the path stayed in; None for a leap, unless the goal confines it
    kind: Literal["ball", "leap", "sliver", "rest"]
    parts: tuple[Any, ...] = ()  # a ball's (opening, trial, tau, variates); a leap's (leap, drawn)
