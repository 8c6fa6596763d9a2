"""Certified paths are Brownian motions, even when record breakers are made common."""

import functools
import importlib

import numpy as np
import pytest
from scipy import stats

from jaxsde.tes.blocks import ROWS
from jaxsde.tes.checks import count_bad
from jaxsde.tes.events import DECAY, Family, Rules, radius
from jaxsde.tes.tree import plant
from tests.tes.support import addresses, directions_from, increments, mutant, normals

pytestmark = pytest.mark.usefixtures("x64")

MODULE = "jaxsde.tes.certificate"
certificate = importlib.import_module(MODULE)
LIMIT = 4  # standard errors
COSINES = directions_from(lambda x: np.cos(24 * x))


def often(noises, *families):
    """Rules under which most paths start a trial."""
    return Rules(noises, families, rate=0.5 / len(families) / DECAY**6)


def certified_history(module, rules, directions, chosen, levels):
    """The paths at each level with the normals that split it, and whether those are bad."""
    paths = module.start(rules, chosen, directions)
    for level in range(6, 6 + levels):
        paths = module.refine(rules, paths, directions)
        parents = paths.take(slice(None), level)
        yield parents, count_bad(rules, parents, directions) > 0


@functools.cache
def plain_rate(rules, level):
    paths = plant(addresses(10_000, 1), rules.noises).take(slice(None), level)
    return (count_bad(rules, paths, COSINES) > 0).mean()


def frequent_breakers_misfit(module, noises, count, levels=3):
    rules, scores = often(noises, *Family), []
    for paths, bad in certified_history(module, rules, COSINES, addresses(count), levels):
        rate, z = plain_rate(rules, paths.level), normals(paths)
        scores.append((bad.mean() - rate) / np.sqrt(rate * (1 - rate) * (1 / count + 1e-4)))
        scores.append((np.square(z).mean() - 1) / np.sqrt(2 / z.size))
    return np.abs(scores).max()


@pytest.mark.parametrize(
    ("noises", "count"),
    [(2, 2000), *(pytest.param(d, 10_000, marks=pytest.mark.slow) for d in (2, 3))],
)
def test_frequent_breakers_leave_the_law_unchanged(noises, count):
    assert frequent_breakers_misfit(certificate, noises, count) < LIMIT


def test_ignoring_overlapping_events_is_detected():
    wrong = mutant(MODULE, "coins[rows, 6] * proposers < 1", "True")
    assert frequent_breakers_misfit(wrong, 2, 1500, levels=1) > LIMIT


def switched(paths):
    """Ones from level 7 on if level 6's first normal is positive, and otherwise no direction."""
    on = np.zeros(ROWS + 1)
    if paths.level > 6:
        roots = paths.take(slice(None), 6)
        on[:ROWS] = np.asarray(roots.normals(0, next(roots.places())))[0, 0] > 0
    for block, x in paths.blocks():
        yield block, x, np.ones(x.shape) * on[np.asarray(block.row)]


def past_dependent_misfit(module, count):
    rules = often(1, Family.FLUX)

    def history(chosen):
        views, bad = zip(*certified_history(module, rules, switched, chosen, 3), strict=True)
        return normals(views[0])[0, :, 0], *bad

    # In batches: each trial copies the batch's breakers, which these rules make very many.
    batches = map(history, np.array_split(addresses(count), -(-count // 6000)))
    first, bad_first, bad_second, bad_third = map(np.concatenate, zip(*batches, strict=True))
    assert not bad_first.any()
    observed = [first > 0, bad_second, bad_third, bad_second & bad_third]
    one, two = rules.mass(7), rules.mass(8)
    expected = np.array([1, one, two, one * two]) / 2
    gaps = np.array([event.mean() for event in observed]) - expected
    return np.abs(gaps / np.sqrt(expected * (1 - expected) / count)).max()


@pytest.mark.parametrize("count", [6000, pytest.param(40_000, marks=pytest.mark.slow)])
def test_events_that_depend_on_the_past_leave_the_law_unchanged(count):
    assert past_dependent_misfit(certificate, count) < LIMIT


@pytest.mark.parametrize(
    ("old", "new", "count"),
    [
        ("rejected[~rejected] = found", "pass", 3000),
        (
            "children.take(pending, level), directions) > 0",
            "children.take(pending, level), directions) < 0",
            3000,
        ),
        pytest.param(
            "if live.any():",
            "if False:",
            40_000,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["no trial in refine", "no check in refine", "no check in the trial"],
)
def test_each_omitted_check_is_detected(old, new, count):
    assert past_dependent_misfit(mutant(MODULE, old, new), count) > LIMIT


def test_a_breaker_has_the_conditional_tail_of_a_normal():
    rules = often(1, Family.FLUX)
    paths = certificate.start(rules, addresses(1500), directions_from(np.ones_like))
    tail = np.abs(normals(paths.take(paths.offsets[:, 6] >= 0))[0].sum(-1)) / 8
    limit = radius(rules, Family.FLUX, 6)
    assert stats.kstest(tail, stats.truncnorm(limit, np.inf).cdf).pvalue > 1e-3
    assert stats.kstest(tail, stats.truncnorm(0, np.inf, loc=limit).cdf).pvalue < 1e-3


def test_a_trial_too_deep_for_memory_leaves_the_path_uncertified(monkeypatch):
    rules = often(1, Family.FLUX)
    whole = certificate.refine(rules, certificate.start(rules, addresses(200), COSINES), COSINES)
    monkeypatch.setattr(certificate, "DEEPEST_TRIAL", 7)
    capped = certificate.refine(rules, certificate.start(rules, addresses(200), COSINES), COSINES)
    lost = capped.certified > 30
    assert lost.any() and not lost.all()
    np.testing.assert_array_equal(increments(capped)[:, ~lost], increments(whole)[:, ~lost])


def test_no_level_from_the_certified_one_on_is_bad():
    for paths, bad in certified_history(certificate, often(2, *Family), COSINES, addresses(300), 4):
        assert not bad[paths.certified <= paths.level].any()
        assert bad[paths.certified == paths.level + 1].all()
