"""A standard normal target with closed forms, and oracles for it that cost next to nothing."""

import dataclasses
import functools

import jax
import numpy as np
from scipy import special, stats

from jaxsde.multilevel.levels import Levels
from jaxsde.multilevel.sampler import Sampler
from jaxsde.status import Status

SIGNIFICANCE = 1e-3  # a right sampler is above this
REJECTION = 1e-5  # and a wrong one must be below this


def z_score(values, mean):
    values = np.asarray(values, float)
    return abs(values.mean() - mean) / stats.sem(values)


def _mix(words):
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


@dataclasses.dataclass(frozen=True)
class NormalOracle:
    """Copies hashed from (draw, copy), shown through off-centre enclosures of these radii."""

    dimension: int
    radii: tuple = (0.0,)

    def values(self, draws, copies):
        step = np.uint64(0x9E3779B97F4A7C15)
        counters = copies[:, None] * self.dimension + np.arange(self.dimension)
        words = _mix(
            _mix((draws.astype(np.uint64)[:, None] + 1) * step) + counters.astype(np.uint64) * step
        )
        return special.ndtri(((words >> np.uint64(12)) + 0.5) / 2**52)

    def __call__(self, draws, copies, question):
        values, rows = self.values(draws, copies), np.arange(len(draws))
        for radius in self.radii:
            centres = values[rows] + min(radius, 10.0) * np.sin(1e6 * values[rows])
            rows = rows[~question(rows, centres, np.full(centres.shape, radius))]
        status = np.zeros(len(draws), np.int32)
        status[rows] = Status.MAX_LEVEL
        return status


def cube_mean(point, half_side):
    """The mean of the density over a cube; by its series where the difference would cancel."""
    x = np.abs(point)
    if half_side > 1e-2:
        return np.prod(
            (special.ndtr(half_side - x) - special.ndtr(-half_side - x)) / (2 * half_side), -1
        )
    series = 1 + half_side**2 * (x**2 - 1) / 6 + half_side**4 * (x**4 - 6 * x**2 + 3) / 120
    return np.prod(np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) * series, -1)


def signed_part(point, levels, level):
    """y_n, which the contract keeps within 1/2."""
    inner, outer = (cube_mean(point, levels.half_side(n)) for n in (level, level - 1))
    return levels.gain(level) * (inner / outer - 1)


def level_mean(point, levels, level):
    """E Lambda_n."""
    if level == 0:
        return cube_mean(point, levels.radius)
    return cube_mean(point, levels.half_side(level - 1)) * (1 + signed_part(point, levels, level))


def cell_grid(corner, count):
    axes = [np.linspace(low, low + 1, count) for low in corner]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(corner))


@functools.cache
def stress_levels(cell):
    """eta = 1 and the largest cubes that meet the contract, so the deep levels do all the work."""
    points = cell_grid(cell, 5)
    for radius in 4 * 0.9 ** np.arange(100):
        levels = Levels(radius, 1.0, 2, len(cell))
        parts = (np.abs(signed_part(points, levels, n)).max() for n in range(1, 12))
        if all(part <= 0.5 for part in parts):
            return levels
    raise AssertionError(cell)


@dataclasses.dataclass(frozen=True)
class CountingSampler(Sampler):
    """Draws the deep levels' counts from closed-form probabilities, so no draw is cut off."""

    generator: np.random.Generator = dataclasses.field(
        default_factory=lambda: np.random.default_rng(0)
    )

    def coin(self, index, budget, point, outer, inner):
        mean = cube_mean(point, inner) / cube_mean(point, outer) * (inner / outer) ** len(point)
        return functools.partial(self.generator.binomial, p=min(mean, 1.0))


def run(count, dimension, levels, *, counting=False, max_calls=2**62, radii=(0.0,), first=0):
    kind = CountingSampler if counting else Sampler
    with jax.enable_x64(True):
        oracle = NormalOracle(dimension, radii)
        sampler = kind(np.zeros((1, 2), int), oracle, dimension, 1.0, levels, max_calls)
        return sampler.sample(first + np.arange(count))


def normal_p_value(points):
    """Chi-square on the |x_i|, in bins finer than the cells, whose masses are right anyway."""
    dimension = points.shape[1]
    edges = np.append(np.arange(0, 3.1, 0.25) if dimension == 1 else np.arange(0, 2.1, 0.5), 99)
    counts, _ = np.histogramdd(np.abs(points), [edges] * dimension)
    masses = functools.reduce(np.multiply.outer, [2 * np.diff(special.ndtr(edges))] * dimension)
    return stats.chisquare(counts.ravel(), len(points) * masses.ravel()).pvalue


def tilt_p_value(points):
    """A z-test of the mean place within the cell, which is what a broken level gets wrong."""
    edges = np.arange(10)
    mean = np.sqrt(2 / np.pi) - np.sum(edges[:-1] * 2 * np.diff(special.ndtr(edges)))
    return 2 * special.ndtr(-z_score(np.abs(points).ravel() % 1, mean))
