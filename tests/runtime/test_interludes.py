import jax
import numpy as np
import pytest

from jaxsde.runtime import host
from jaxsde.runtime.job import WAITING
from tests.runtime.jobs import by_hand, on_host, prepared, toy


@pytest.mark.parametrize("count", [5, 1500])
@pytest.mark.parametrize("chance", [0.0, 0.02, 0.5, 1.0])
def test_interludes_serve_each_item_as_if_it_ran_alone(chance, count):
    numbers, lengths = (chance, 0, 1), (3, 20)
    expected = by_hand(numbers, lengths, np.arange(count))
    np.testing.assert_allclose(on_host(toy(), numbers, lengths, count), expected, rtol=1e-12)


def test_a_step_may_need_no_variates():
    expected = by_hand((1, 0, 1), (4,), np.arange(5), steps_draw=False)
    np.testing.assert_allclose(on_host(toy(2, False), (1, 0, 1), (4,), 5), expected, rtol=1e-12)


def test_following_reports_the_state_after_each_interlude():
    numbers, lengths = (0.5, 0, 1), (900,)
    with jax.enable_x64(True):
        reports = np.concatenate(list(host.follow(toy(), prepared(toy(), numbers, lengths), 0, 8)))
    expected = by_hand(numbers, lengths, np.arange(8))[:, 0]
    np.testing.assert_allclose(reports[-1], expected, rtol=1e-12)
    for halt in (WAITING, WAITING + 1):
        entered = np.diff((reports[:, :, 0] == halt).astype(int), axis=0, prepend=0) > 0
        np.testing.assert_array_equal(entered.sum(axis=0), expected[:, 4])
