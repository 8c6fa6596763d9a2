"""Levels that a path can reach and never leaves. docs/proofs/vanishing.md bounds the error."""

import math
from typing import NamedTuple

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.symbolic.arrays import (
    as_array,
    every,
    exp,
    maximum,
    minimum,
    negation,
    norm,
    sqrt,
    where,
)
from jaxsde.symbolic.graph import Scalar, Substitution, apply, is_node, is_zero
from jaxsde.walk.structure.coordinates import Coordinates
from jaxsde.walk.structure.levels import Level, find_levels

NEGLIGIBLE = 2.0**-53  # about the chance that an absorbed path would have come back
# A level other than zero cannot be approached beyond its own rounding.
ROUNDING, TOLERATED = 2.0**-40, 2.0**-30
BRIEF, BRIEF_ELSEWHERE = 2.0**-32, 2.0**-24  # of the horizon, at zero and at other levels


class Trap(NamedTuple):
    """One side of an absorbing level. Expressions are in the walk's coordinates."""

    coordinate: int
    value: Scalar  # of the user's coordinate
    place: Scalar  # of the walk's; infinite if the chart does not reach the level
    edge: Scalar  # the same where it does, in a form that is more often a constant
    is_absorbing: Scalar
    is_near: Scalar
    held: list[int]  # the coordinates that stop for good there, itself among them


def find_traps(coordinates: Coordinates) -> list[Trap]:
    traps = [_trap(coordinates, level) for level in find_levels(coordinates.reduced)]
    return [trap for trap in traps if trap]


def _trap(coordinates: Coordinates, level: Level) -> Trap | None:
    equation, stated, i = coordinates.reduced, coordinates.stated, level.coordinate
    x, held = equation.position[i], _held(coordinates, level)
    start = coordinates.hold(abs(x - level.value))
    span = minimum(maximum(start, abs(level.value)) / 16, level.extent)
    box = _everywhere(coordinates, level, held, span)
    slope = box(stated.calculus.partial(level.drift, level.distance))
    is_absorbing = _stays(coordinates, level, box, slope.magnitude)
    is_absorbing = is_absorbing & (level.power > 0) & (level.power < 1)
    least, most = (chart := coordinates.charts[i]).span
    # A chart folds the line at its edge, so a level beyond it would share a place with another.
    is_on_the_way = level.value < most if level.side > 0 else level.value > least
    is_on_the_way = chart.y is x or is_on_the_way & (least <= level.value) & (level.value <= most)
    is_absorbing = is_absorbing & is_on_the_way
    if stated.facts.holds(is_absorbing) is False:
        return None

    # From a distance u the path gets as far as `reach` with probability at most e u / reach.
    growth, gap = maximum(slope.upper, 0.0), 1 - level.power
    by_time = span * exp(-growth * stated.settings.horizon)
    by_noise = apply("div", box(level.strength).lower * gap, growth) ** apply("div", 0.5, gap)
    reach = maximum(by_time, where(by_noise > 0, minimum(by_noise, span), 0.0))
    near = maximum(NEGLIGIBLE * reach, minimum(ROUNDING * abs(level.value), TOLERATED * reach))
    distance = coordinates.flatten(level.side * (x - level.value))
    edge = Substitution([(x, level.value)])(chart.forward(0.0))
    place = where(is_on_the_way, edge, math.inf)
    is_near = (distance <= coordinates.flatten(near)) & _is_dying(coordinates, level, place)
    is_absorbing = coordinates.flatten(is_absorbing)
    is_near = is_absorbing & (distance >= 0) & (is_near | (distance <= 0))
    return Trap(i, level.value, place, edge, is_absorbing, is_near, held)


def _stays(coordinates: Coordinates, level: Level, box: Box, slope: Scalar) -> Scalar:
    """Whether the drift tends to zero at the level, and the model as written is still there."""
    equation, i = coordinates.reduced, level.coordinate
    rounding = 2.0**-900 + 2.0**-48 * abs(level.value) * minimum(slope, 1e6)
    stays = box(Substitution([(level.distance, 0.0)])(level.drift)).magnitude <= rounding
    on_level = Substitution([(equation.position[i], level.value)])
    moves = [box(on_level(equation.drift[i])).magnitude > rounding]
    if not is_node(level.value) and float(level.value).is_integer():  # a root magnifies rounding
        moves += [box(on_level(entry)).magnitude > 2.0**-400 for entry in equation.noise[i]]
    return every([stays, *negation(as_array(moves))])


def _is_dying(coordinates: Coordinates, level: Level, place: Scalar) -> Scalar:
    """Whether the noise would cover the distance that is left in next to no time.

    A tiny distance is not enough: under a power near 1 the path lives on there for long.
    """
    flat, horizon = coordinates.flat, coordinates.stated.settings.horizon
    y, noise = flat.position[level.coordinate], flat.noise[level.coordinate]
    brief = BRIEF if is_zero(level.value) else BRIEF_ELSEWHERE
    return abs(y - place) < norm(noise) * sqrt(brief * where(horizon < 2.0**190, horizon, 1.0))


def _held(coordinates: Coordinates, level: Level) -> list[int]:
    """The coordinates whose drift and noise vanish once this one is on the level."""
    equation = coordinates.reduced
    on_level = Substitution([(equation.position[level.coordinate], level.value)])
    rows = np.column_stack([equation.drift, equation.noise])
    return [
        j
        for j, row in enumerate(rows)
        if j == level.coordinate or all(is_zero(on_level(entry)) for entry in row)
    ]


def _everywhere(coordinates: Coordinates, level: Level, held: list[int], span: Scalar) -> Box:
    """All times, distances up to `span`, and every value of what will still move."""
    equation, settings = coordinates.reduced, coordinates.stated.settings
    times = settings.start_time, settings.start_time + settings.horizon
    sides = [(equation.time, *times), (level.distance, 0.0, span)]
    for j, (x, chart) in enumerate(zip(equation.position, coordinates.charts, strict=True)):
        if j not in held:
            sides.append((x, *chart.span))
    return Box(sides, infinite_ends=True)
