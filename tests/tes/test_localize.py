"""Algorithm 1: the partitions, the law of the cell, and the budget."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsde import SamplingError, Status
from jaxsde.tes import Ball, Bins, Box, Grid, Partition, Region, localize, tes
from jaxsde.tes.blocks import TILE, TILES
from jaxsde.tes.oracle import locate
from tests.tes.support import (
    HEISENBERG,
    TWISTED,
    addresses,
    geometric,
    linear,
    misfit,
    rotation,
    scheme,
)

KEY = jax.random.key(0)
X0 = [1.0, 0.0]
LIMIT = 4  # standard errors


@pytest.mark.parametrize(
    ("partition", "label"),
    [
        (Grid([0.7, 1.1], [0.2, -0.4]), lambda x: np.floor((x - [0.2, -0.4]) / [0.7, 1.1])),
        (Bins([-1.0, 0.5], 1), lambda x: np.digitize(x[:, 1], [-1.0, 0.5])),
        (Box([-1, -np.inf], 0.5), lambda x: (x[:, 0] > -1) & (x < 0.5).all(1)),
        (Ball([0.5, 0.0], 1.0), lambda x: np.hypot(x[:, 0] - 0.5, x[:, 1]) < 1),
        (Region(lambda x: x[1] - x[0] ** 2), lambda x: x[:, 1] > x[:, 0] ** 2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_partition_is_certain_only_of_balls_within_one_cell(partition, label):
    generator = np.random.default_rng(0)
    centres, radii = generator.standard_normal((2000, 2)), generator.uniform(0, 0.3, 2000)
    cells, certain = partition.classify(centres, radii)
    whole = np.ones(2000, bool)
    for angle in np.linspace(0, 2 * np.pi, 73):
        rim = centres + radii[:, None] * [np.cos(angle), np.sin(angle)]
        whole &= (label(rim) == label(centres)).reshape(2000, -1).all(1)
    np.testing.assert_array_equal(cells[certain], label(centres)[certain])
    assert whole[certain].all() and 0.9 * whole.sum() < certain.sum() < 2000
    assert not partition.classify(centres, np.full(2000, np.inf))[1].any()


def cumulative_misfit(found, probabilities):
    cells, unfinished = np.asarray(found.cells), np.asarray(found.status) != Status.OK
    return misfit(cells[:, None] <= np.arange(len(probabilities)), unfinished, probabilities)


def test_cells_of_a_damped_rotation_have_the_exact_law():
    sde, edges = linear([[-0.3, -0.4], [0.4, -0.3]]), np.array([-0.5, 0.3, 1.2])
    found = localize(KEY, sde, X0, 1.0, Bins(edges, 1), num_samples=4000, max_level=14, throw=False)
    mean, spread = np.exp(-0.3) * np.sin(0.4), np.sqrt(-np.expm1(-0.6) / 0.6)
    assert cumulative_misfit(found, stats.norm.cdf(edges, mean, spread)) < LIMIT
    assert cumulative_misfit(found, stats.norm.cdf(edges, 0.4, 1.0)) > LIMIT  # one Euler step


def test_cells_of_geometric_brownian_motion_have_the_exact_law():
    edges = np.array([0.8, 1.25])
    found = localize(
        KEY,
        geometric(0.0, 0.3),
        1.0,
        1.0,
        Bins(edges),
        num_samples=4000,
        pieces=1,
        max_level=13,
        throw=False,
    )
    assert cumulative_misfit(found, stats.norm.cdf(np.log(edges), -0.045, 0.3)) < LIMIT
    assert cumulative_misfit(found, stats.norm.cdf(np.log(edges), 0.045, 0.3)) > LIMIT


@pytest.mark.slow
def test_the_levy_area_has_the_hyperbolic_secant_law():
    edges = np.array([0.5])
    found = localize(
        KEY,
        HEISENBERG,
        np.zeros(3),
        1.0,
        Bins(edges, 2),
        num_samples=300,
        max_level=16,
        throw=False,
    )
    assert cumulative_misfit(found, stats.hypsecant.cdf(np.pi * edges)) < LIMIT
    assert cumulative_misfit(found, stats.hypsecant.cdf(8 * np.pi * edges)) > LIMIT


@pytest.mark.parametrize("sde", [rotation(1.0), TWISTED])
def test_draws_depend_on_neither_the_batch_nor_the_budget(sde):
    def run(**options):
        return localize(KEY, sde, X0, 1.0, Grid(0.8, 0.1), throw=False, **options)

    whole, small = run(num_samples=24, max_level=13), run(num_samples=24, max_level=10)
    part = run(num_samples=5, first=17, max_level=13)
    np.testing.assert_array_equal(part.cells, whole.cells[17:22])
    np.testing.assert_array_equal(part.level, whole.level[17:22])
    finished = np.asarray(small.status) == Status.OK
    assert 0 < finished.sum() < (np.asarray(whole.status) == Status.OK).sum()
    np.testing.assert_array_equal(small.cells[finished], whole.cells[finished])
    assert np.isnan(small.cells[~finished]).all()
    assert (np.asarray(small.status)[~finished] == Status.MAX_LEVEL).all()
    for index in np.flatnonzero(finished)[:2]:
        end = np.asarray(tes(KEY, sde, X0, 1.0, 0.03, endpoint=True, index=index).end)
        np.testing.assert_array_equal(np.floor((end - 0.1) / 0.8), whole.cells[index])


def test_the_oracle_answers_each_address_alike_in_any_batch(x64):
    def run(chosen):
        ends = np.zeros((len(chosen), 2))

        def decide(rows, estimate):
            ends[rows] = estimate.end
            return np.abs(estimate.end[:, 0]) > 8 * estimate.end_error

        return ends, *locate(chosen, scheme(rotation(0.2), np.array(X0)), decide, 10)

    whole = run(addresses(5000))
    some = np.append(np.flatnonzero(whole[2] == 10)[-3:], [4999, 0])
    assert whole[1].any() and not whole[1].all()
    for found, expected in zip(run(addresses(5000)[some]), whole, strict=True):
        np.testing.assert_array_equal(found, expected[some])


def test_a_deep_path_that_has_ended_leaves_nothing_on_the_device(x64, monkeypatch):
    monkeypatch.setitem(locate.__globals__, "MOST_NOTED", 2**14)  # so that they go one by one
    blocks = []

    def decide(rows, estimate):
        blocks.append(sum(array.shape == (2, TILE, TILES) for array in jax.live_arrays()))
        return np.zeros(len(rows), bool)

    locate(addresses(8), scheme(rotation(0.2), np.array(X0)), decide, 16)
    assert 4 <= max(blocks) - blocks[0] <= 8  # one path's last two levels


class Quadrants(Partition):
    def classify(self, centres, radii):
        return (centres > 0) @ np.array([1, 2]), np.abs(centres).min(1) > radii


def test_a_partition_of_the_users_own():
    own = localize(KEY, rotation(0.2), X0, 1.0, Quadrants(), num_samples=10)
    grid = localize(KEY, rotation(0.2), X0, 1.0, Grid(100.0), num_samples=10)
    np.testing.assert_array_equal(own.cells, (np.asarray(grid.cells) + 1) @ [1, 2])


def test_shapes():
    assert localize(KEY, rotation(0.2), X0, 1.0, Grid(9.0)).cells.shape == (2,)
    scalar = localize(KEY, geometric(0.0, 0.3), 1.0, 1.0, Grid(9.0), num_samples=3)
    assert scalar.cells.shape == scalar.status.shape == scalar.level.shape == (3,)


def test_a_point_on_the_boundary_raises_at_once():
    still = linear(noise=[[1, 0], [0, 0]])
    with pytest.raises(SamplingError, match="after draw 1,.*too near a boundary.*max_level"):
        localize(KEY, still, X0, 1.0, Bins([0.0], 1), num_samples=10**6, max_level=8)


class Misshapen(Partition):
    def classify(self, centres, radii):
        return centres[:, 0], radii


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Grid(0.0), ValueError, "width must be positive"),
        (lambda: Grid([1.0, 1.0, 1.0]), ValueError, "width has 3 entries"),
        (lambda: Grid(9.0, 1e12), ValueError, "too large to be exact"),
        (lambda: Bins([1.0, 0.0]), ValueError, "strictly increasing"),
        (lambda: Bins([0.0], 2), ValueError, "coordinate must lie"),
        (lambda: Box(1.0, 0.0), ValueError, "lower must be below upper"),
        (lambda: Box(np.nan, 0.0), ValueError, "lower must be finite"),
        (lambda: Box("a", 0.0), TypeError, "lower must be real"),
        (lambda: Ball(0.0, -1.0), ValueError, "radius must be positive"),
        (lambda: Region(1.0), TypeError, "inside must be a function"),
        (lambda: Region(lambda x: x), ValueError, "inside must return one number"),
        (lambda: [0.0, 1.0], TypeError, "partition must be"),
        (Misshapen, ValueError, "classify must return"),
    ],
)
def test_bad_partitions(make, error, message):
    with pytest.raises(error, match=message):
        localize(KEY, rotation(0.2), X0, 1.0, make())
