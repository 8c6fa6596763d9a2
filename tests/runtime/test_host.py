import _thread
import signal
import threading

import numpy as np
import pytest

from jaxsde.runtime import host
from jaxsde.runtime.job import ITEM_OVER
from tests.runtime.jobs import by_hand, on_host, task, toy

JOB = toy(log=7)


def test_items_do_not_depend_on_the_chunks():
    count, reports = 70_000, []
    records, *_ = on_host(task(JOB, (0.3, 0, 1), (1, 2), count, first=9), report=reports.append)
    np.testing.assert_allclose(
        records, by_hand((0.3, 0, 1), (1, 2), 9 + np.arange(count))[0], 1e-12
    )
    assert sum(reports) == count


def test_a_run_that_stops_at_a_failure_says_exactly_which_items_ended(monkeypatch):
    monkeypatch.setattr(host, "GRACE_SECONDS", 0.0)
    failing = task(JOB, (0, 0.002, 1), (10, 40), 1500)
    records, _, ended = on_host(failing, stop_at_failure=True)
    halts = records[:, :, 0]
    np.testing.assert_array_equal(ended, (halts == ITEM_OVER).any(axis=1) | ~np.isnan(halts[:, 1]))
    assert np.any(ended & (halts != ITEM_OVER).all(axis=1))
    assert np.any(~ended & ~np.isnan(halts[:, 0]))  # some were under way
    whole, _, all_ended = on_host(failing)
    assert all_ended.all()
    np.testing.assert_array_equal(records[ended], whole[ended])


@pytest.fixture
def interruptible():
    """A process started in the background ignores interrupts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("chance", [0.0, 1.0], ids=["in steps", "in interludes"])
def test_an_interrupt_stops_the_workers(chance, monkeypatch, interruptible):
    on_host(task(JOB, (0, 0, 1), (1, 2), 1500))
    before = set(threading.enumerate())
    monkeypatch.setattr(host.HostRun, "_poll", lambda run: _thread.interrupt_main())
    with pytest.raises(KeyboardInterrupt):  # the run would take minutes
        on_host(task(JOB, (chance, 0, 1), (1e8, 2e8), 1500))
    workers = [thread for thread in set(threading.enumerate()) - before if not thread.daemon]
    for worker in workers:
        worker.join(timeout=30)
    assert not any(worker.is_alive() for worker in workers)
