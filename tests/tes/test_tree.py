"""The tree is the same however it is reached, and events are counted as they are defined."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from jaxsde.arguments import draw_key
from jaxsde.tes import checks, events, tails
from jaxsde.tes.certificate import start
from jaxsde.tes.checks import count_bad, force
from jaxsde.tes.events import Family, Rules, radius
from jaxsde.tes.streams import extend, key_at, uniforms
from jaxsde.tes.tree import plant
from tests.tes.support import addresses, directions_from, increments, joined, normals, refined

pytestmark = pytest.mark.usefixtures("x64")

AREAS = (Family.CELL, Family.LEVEL, Family.PREFIX, Family.SCALE)
WAVES = directions_from(lambda x: np.cos(100 * x))


def test_keys_come_from_fold_in_along_the_address():
    key, path = jax.random.key(2**40 + 5), (2**33 + 7, 0, 3)
    address = extend(np.array([[2**8, 5]]), *path)
    for index in path:
        key = draw_key(key, index)
    assert key_at(address) == key
    paths = plant(address, 2)
    paths.candidates[0, 9] = 64
    expected = jax.random.key_data(jax.random.fold_in(jax.random.fold_in(key, 9), 64))
    np.testing.assert_array_equal(np.asarray(paths._keys)[:, 9, 0], expected)


def test_uniforms_depend_on_the_address_alone():
    many = uniforms(addresses(5000))
    np.testing.assert_array_equal(uniforms(addresses(5000)[[4999, 3]]), many[[4999, 3]])
    assert np.unique(many).size == many.size
    assert stats.kstest(many.ravel(), "uniform").pvalue > 1e-3
    assert stats.kstest(many.ravel() ** 1.1, "uniform").pvalue < 1e-3


def test_noted_fresh_and_batched_paths_agree_bitwise():
    rules = Rules(2, AREAS, rate=12.0)  # so that breakers and second attempts are common
    batch = refined(rules, start(rules, addresses(12)), 15)
    assert (batch.offsets >= 0).any() and (batch.candidates >= 32).any()
    whole = increments(batch)
    for row in range(0, len(batch), 3):
        alone = refined(rules, start(rules, addresses(12)[[row]]), 15)
        assert alone.take([0], 14).noted("z")
        np.testing.assert_array_equal(increments(alone)[:, 0], whole[:, row])
        alone.notes[0].clear()
        np.testing.assert_array_equal(increments(alone)[:, 0], whole[:, row])


@pytest.mark.parametrize("level", [7, 15])
def test_small_blocks_hold_the_same_cells(level):
    paths = plant(addresses(3), 2).take(slice(None), level)
    small = joined(paths, [x for _, x in paths.blocks(16)])
    np.testing.assert_allclose(small, increments(paths), atol=1e-15)


def test_refining_keeps_the_coarse_path_and_adds_fresh_normals():
    rules = Rules(2, AREAS)
    coarse = refined(rules, start(rules, addresses(2)), 15)
    before, fine = increments(coarse), refined(rules, coarse, 16)
    np.testing.assert_allclose(increments(fine).reshape(2, 2, -1, 2).sum(-1), before, atol=1e-16)
    np.testing.assert_allclose(before.sum(-1).T, coarse.ends(), atol=1e-12)
    fresh = normals(fine.take(slice(None), 15))
    assert stats.kstest(fresh.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(1.03 * fresh.ravel(), "norm").pvalue < 1e-3
    # No two components, rows or blocks share normals, nor this level with the one above.
    above = normals(fine.take(slice(None), 14))
    chunks = np.vstack([fresh.reshape(-1, 2**14), above.reshape(-1, 2**14)])
    assert np.abs(np.corrcoef(chunks) - np.eye(len(chunks))).max() < 4.5 / 2**7


def test_the_first_level_is_a_brownian_motion():
    steps = 8 * increments(plant(addresses(4000), 2)).reshape(8000, 64)
    assert np.abs(np.cov(steps.T) - np.eye(64)).max() < 5 * np.sqrt(2 / 8000)
    assert stats.kstest(steps.sum(1) / 8, "norm").pvalue > 1e-3
    assert stats.kstest(steps.sum(1) / 7, "norm").pvalue < 1e-3


def count_by_definition(rules, family, x, z, w):
    level = x.shape[1].bit_length() - 1
    limit = lambda scale=0: events.radius(rules, family, level, scale)
    if family is Family.CELL:
        return (np.linalg.norm(z, axis=0) > limit()).sum()
    if family is Family.LEVEL:
        return int(np.linalg.norm(z) > limit())
    if family is Family.FLUX:
        return int(abs(np.vdot(w, z)) > limit() * np.linalg.norm(w))
    count = 0
    for i, j in zip(*np.triu_indices(len(x), 1), strict=True):
        a, s = z[i] * x[j] - z[j] * x[i], x[i] ** 2 + x[j] ** 2
        if family is Family.PREFIX:
            count += (a.cumsum() ** 2 > limit() ** 2 * s.cumsum()).sum()
            continue
        for scale in range(level + 1):
            sums, variances = a.reshape(2**scale, -1).sum(1), s.reshape(2**scale, -1).sum(1)
            count += (sums**2 / variances).sum() > limit(scale) ** 2
    return count


@pytest.mark.parametrize("family", Family)
@pytest.mark.parametrize("level", [6, 9, 15])
def test_streamed_counts_match_the_definitions(family, level, monkeypatch):
    def median(rules, kind, level, scale=0):  # so that half of this family's events happen
        dimension = rules.event(kind, level, scale)[0]
        return events.chi_radius(dimension, 0.5) if kind is family else np.inf

    monkeypatch.setattr(events, "radius", median)
    monkeypatch.setattr(checks, "_limits", checks._limits.__wrapped__)
    rules, paths = Rules(3, tuple(Family)), plant(addresses(8), 3).take(slice(None), level)
    counts, x, z = count_bad(rules, paths, WAVES), increments(paths), normals(paths)
    expected = [
        count_by_definition(rules, family, x[:, row], z[:, row], np.cos(100 * x[:, row]))
        for row in range(8)
    ]
    assert counts.any()
    np.testing.assert_array_equal(counts, expected)


@pytest.mark.parametrize("place", range(len(Family)))
def test_a_forced_event_happens(place):
    rules, paths = Rules(3, tuple(Family)), plant(addresses(20), 3).take(slice(None), 8)
    coins = uniforms(addresses(20, 1))[:, :4].copy()
    coins[:, 0] = (place + 0.5) / len(Family)
    forced, valid = force(rules, paths, coins, WAVES, 3)
    x, z = increments(forced), normals(forced)
    assert valid.all() and (x == increments(paths)).all()
    for row in range(20):
        given = x[:, row], z[:, row], np.cos(100 * x[:, row])
        assert count_by_definition(rules, rules.families[place], *given) >= 1


@pytest.mark.parametrize("level", [6, 14, 22, 30, 40, 41, 60])
def test_radii_have_the_tail_that_they_claim(level):
    rules = Rules(2, AREAS)
    for family, scale in [(Family.CELL, 0), (Family.PREFIX, 0), (Family.SCALE, min(level, 14))]:
        dimension, probability = rules.event(family, level, scale)
        half_square = radius(rules, family, level, scale) ** 2 / 2
        ratio = float(mpmath.gammainc(dimension / 2, half_square, regularized=True)) / probability
        assert ratio == pytest.approx(1, rel=1e-6) if level <= 40 else ratio < 1


@pytest.mark.parametrize("level", [18, 24, 30])
def test_radii_of_huge_dimension_match_wilson_and_hilferty(level):
    rules = Rules(2, AREAS)
    dimension, probability = rules.event(Family.LEVEL, level)
    root = np.cbrt(radius(rules, Family.LEVEL, level) ** 2 / dimension)
    score = (root - 1 + 2 / (9 * dimension)) / np.sqrt(2 / (9 * dimension))
    assert score == pytest.approx(stats.norm.isf(probability), abs=1e-4)


def test_the_levels_left_out_of_the_tail_are_covered_by_the_padding(monkeypatch):
    def totals():
        tail = jax.device_get(tails.tail_of.__wrapped__(Rules(3, AREAS), 6))
        shrink = tail.width / tail.width[0, 0]
        areas = np.sqrt(tail.width * (tail.energy + 3 * shrink)) @ tail.area_weights
        prefix, total, _ = np.split(areas[0], np.array([1, 2]) * shrink.size)
        slowest = (total * (tail.largest + shrink / 2)).sum()
        return [tail.gap[0, 0], tail.mean_gap[0, 0], prefix[0], total[0], slowest]

    monkeypatch.setattr(tails, "DEPTH", 2 * tails.DEPTH)
    deeper = totals()
    monkeypatch.undo()
    np.testing.assert_allclose(totals(), deeper, rtol=1e-8)
