import dataclasses

import jax
import numpy as np
import pytest

from jaxsde.runtime import running
from jaxsde.runtime.job import WAITING
from tests.runtime.jobs import by_hand, on_host, task, toy


@pytest.mark.parametrize("count", [5, 1500])
@pytest.mark.parametrize("chance", [0.0, 0.02, 0.5, 1.0])
def test_interludes_serve_each_item_as_if_it_ran_alone(chance, count):
    numbers, lengths = (chance, 0, 1), (3, 20)
    records, log, ended = on_host(task(toy(log=7), numbers, lengths, count))
    expected, expected_log = by_hand(numbers, lengths, np.arange(count), log=7)
    np.testing.assert_allclose(records, expected, rtol=1e-12)
    np.testing.assert_array_equal(log, expected_log)
    assert ended.all()


@pytest.mark.slow
def test_waiting_lanes_gather_until_calls_are_nearly_full():
    job, served = toy(log=7), []

    def counted(keys, given, active, extra):
        jax.debug.callback(lambda active: served.append(np.mean(active)), active)
        return job.interludes[0].run(keys, given, active, extra)

    interludes = (job.interludes[0]._replace(run=counted), job.interludes[1])
    watched = dataclasses.replace(job, interludes=interludes, compiled={})
    for chance in (0.02, 1.0):
        served.clear()
        on_host(task(watched, (chance, 0, 1), (100,), 4000))
        assert np.mean(served) > 0.7


def test_a_rare_interlude_compiles_only_when_asked_for():
    job, sizes = toy(log=7, is_rare=True), []
    for chance in (0.0, 0.02, 1.0):
        records, log, _ = on_host(task(job, (chance, 0, 1), (3, 20), 1500))
        expected, expected_log = by_hand((chance, 0, 1), (3, 20), np.arange(1500), log=7)
        np.testing.assert_allclose(records, expected, rtol=1e-12)
        np.testing.assert_array_equal(log, expected_log)
        sizes.append(len(job.compiled))
    assert sizes[0] < sizes[1] == sizes[2]


def test_a_step_may_need_no_variates():
    records, *_ = on_host(task(toy(steps_draw=False), (1, 0, 1), (4,), 5))
    expected, _ = by_hand((1, 0, 1), (4,), np.arange(5), steps_draw=False)
    np.testing.assert_allclose(records, expected, rtol=1e-12)


def test_following_reports_the_state_after_each_interlude(x64):
    numbers, lengths, log = (0.5, 0, 1), (5, 900), np.zeros((6, 7))
    blocks = running.step_by_step(task(toy(log=7), numbers, lengths, 9, first=1), 3, 6, log)
    reports = np.concatenate(list(blocks))
    expected, expected_log = by_hand(numbers, lengths, np.arange(4, 10), log=7)
    np.testing.assert_allclose(reports[-1], expected[:, -1], rtol=1e-12)
    np.testing.assert_array_equal(log, expected_log)
    for halt in (WAITING, WAITING + 1):
        entered = np.diff((reports[:, :, 0] == halt).astype(int), axis=0, prepend=0) > 0
        np.testing.assert_array_equal(entered.sum(axis=0), expected[:, -1, 4])
