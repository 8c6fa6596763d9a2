"""The linear step as a leap of the walk, whose coefficients and duration may differ by lane."""

import types
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.symbolic import arrays
from jaxsde.symbolic.graph import Scalar, is_node, is_zero, joint_mask, mask_of
from jaxsde.walk.steps import Here, Leap
from jaxsde.walk.steps.linear.mapping import batched_in_float64, each_distinct
from jaxsde.walk.steps.linear.paths import normals
from jaxsde.walk.steps.linear.transition import (
    Transition,
    transition,
    transitions_on_lanes,
    uncoupled,
)
from jaxsde.walk.steps.linear.varying import find_varying_leap
from jaxsde.walk.structure.linear import System, find_system, varies_in_time, without_noise
from jaxsde.walk.structure.model import Model

_MOST_ON_LANES = 6  # larger matrices go one lane at a time, to the linear algebra library
_ROUNDING = 2.0**-48

_SYMBOLIC = types.SimpleNamespace(
    where=arrays.where, exp=arrays.exp, expm1=arrays.elementwise("expm1"), sqrt=arrays.sqrt
)


def find_linear_leap(model: Model) -> Leap | None:
    """The leap of a model whose law is Gaussian in the walk's coordinates, if it is."""
    system = find_system(model)
    if system is None:
        return None
    if varies_in_time(system, model.time):
        return find_varying_leap(model, system)
    rates = np.diagonal(system.matrix)
    is_diagonal = np.count_nonzero(system.matrix != 0) == np.count_nonzero(rates != 0)
    if is_diagonal and all(len(set(rates[column != 0])) == 1 for column in system.noise.T):
        return UncoupledLeap(model, system)
    return CoupledLeap(model, system)


class _LinearLeap:
    is_always_taken = True

    def __init__(self, model: Model, system: System) -> None:
        self.model, self.system = model, system
        self.entries = list(dict.fromkeys(x for part in system for x in part.flat if is_node(x)))
        self.steady: Sequence[Scalar] = [
            entry for entry in self.entries if mask_of(entry) & model.time.mask
        ]

    def duration(self, here: Here, available: Scalar, forced: Scalar = False) -> Scalar:
        return available

    def is_accurate(self, here: Here, duration: Scalar) -> Scalar:
        return True

    def box(self, here: Here, duration: Scalar) -> tuple[np.ndarray, np.ndarray] | None:
        """Coordinates that noise never reaches have bounds. It is a box if those are enough."""
        model, calm = self.model, without_noise(self.system)
        stated, size = model.stated, len(model.position)
        watched = [*stated.rates.values(), *stated.margins.values(), stated.inside]
        entries = [x for part in watched if part is not None for x in arrays.as_array(part).flat]
        read = joint_mask(model.rewritten(entries)) & model.space
        if len(calm) < size and (not read or read & ~joint_mask(model.position[calm])):
            return None
        matrix = self._at(here, self.system.matrix[np.ix_(calm, calm)])
        offset = self._at(here, self.system.offset[calm])
        lower, upper = np.full(size, -np.inf, object), np.full(size, np.inf, object)
        lower[calm], upper[calm] = _range_of_flow(matrix, offset, here.position[calm], duration)
        return lower, upper

    def _at(self, here: Here, values: Any) -> Any:
        return self.model.at(here.time, here.position, arrays.as_array(values))


class UncoupledLeap(_LinearLeap):
    """A is diagonal, and coordinates that share a noise share a rate. All is in closed form."""

    description = "Gaussian steps of any length, in closed form"

    @property
    def drawn(self) -> int:
        return self.system.noise.shape[1]

    def given(self, here: Here, duration: Scalar) -> list[Scalar]:
        return []

    def draw(self, keys: Any, given: list[jax.Array], active: jax.Array) -> list[jax.Array]:
        return list(normals(keys, 0, self.drawn))

    def target(self, here: Here, duration: Scalar, drawn: np.ndarray) -> np.ndarray:
        matrix, offset, noise = (self._at(here, part) for part in self.system)
        kicks, result = arrays.matmul(noise, drawn), here.position.copy()
        for i, rate in enumerate(np.diagonal(matrix)):
            flow, gain, spread = _closed_form(rate, duration)
            result[i] = flow * result[i] + (gain * offset[i] + spread * kicks[i])
        return result


class CoupledLeap(_LinearLeap):
    """Any other A, by scaling and doubling."""

    description = "Gaussian steps of any length, from a matrix exponential"

    @property
    def drawn(self) -> int:
        return len(self.system.offset)

    def given(self, here: Here, duration: Scalar) -> list[Scalar]:
        return [*here.position, duration, *self._at(here, self.entries)]

    def draw(self, keys: Any, given: list[jax.Array], active: jax.Array) -> list[jax.Array]:
        size = self.drawn
        position, z = jnp.stack(given[:size]), normals(keys, 0, size)
        numbers = jnp.where(active[None], jnp.stack(given[size:]), 0.0)
        if size <= _MOST_ON_LANES:
            return list(_apply(transitions_on_lanes(*self._unpack(numbers)), position, z))

        def find_law(lane: jax.Array) -> Transition:
            return transition(*self._unpack(lane))

        in_turn = batched_in_float64(
            lambda rows, *more: each_distinct(find_law, rows, _apply, *more)
        )
        return list(in_turn(numbers.T, position.T, z.T).T)

    def _unpack(self, numbers: jax.Array) -> tuple[System, jax.Array]:
        """The system and the duration, from what `given` listed after the position."""
        places = {entry: 1 + i for i, entry in enumerate(self.entries)}

        def filled(part: np.ndarray) -> jax.Array:
            place = arrays.each(lambda x: places[x] if is_node(x) else 0, part).astype(np.int32)
            shape = part.shape + (1,) * (numbers.ndim - 1)
            fixed = np.where(place == 0, part, 0.0).astype(float).reshape(shape)
            return jnp.where(place.reshape(shape) == 0, fixed, numbers[place])

        return System(*map(filled, self.system)), numbers[0]

    def target(self, here: Here, duration: Scalar, drawn: np.ndarray) -> np.ndarray:
        return drawn


def _closed_form(rate: Scalar, duration: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    if is_zero(rate):
        return 1.0, duration, arrays.sqrt(duration)
    return uncoupled(rate, duration, _SYMBOLIC)


def _range_of_flow(matrix: Any, offset: Any, start: Any, duration: Scalar) -> tuple[Any, Any]:
    """Bounds on the solution of y' = A y + b throughout the duration."""
    rates = np.diagonal(matrix)
    others = abs(np.where(np.eye(len(rates), dtype=bool), 0.0, matrix)).sum(1)
    velocity = arrays.matmul(matrix, start) + offset
    unsure = _ROUNDING * (arrays.matmul(abs(matrix), abs(start)) + abs(offset))
    growth = _closed_form(arrays.largest(rates + others), duration)[1]
    farthest = arrays.largest(abs(velocity) + unsure) * growth
    gains = arrays.as_array([_closed_form(rate, duration)[1] for rate in rates])
    slack = gains * (others * farthest * (1 + 2.0**-40) + unsure) + _ROUNDING * abs(start)
    move = gains * velocity
    return start + (arrays.minimum(move, 0.0) - slack), start + (arrays.maximum(move, 0.0) + slack)


def _apply(law: Transition, position: jax.Array, z: jax.Array) -> jax.Array:
    moved = (law.flow * position[None] + law.factor * z[None]).sum(1) + law.shift
    return jnp.where(law.is_resolved[None], moved, np.nan)
