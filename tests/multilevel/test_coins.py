import jax
import numpy as np
import pytest
from scipy import stats

from jaxsde.multilevel import Coins, linear_factory, printed
from tests.multilevel.doubles import REJECTION, SIGNIFICANCE, z_score


def test_a_source_made_in_a_batch_goes_on_like_one_made_alone(x64):
    batch = Coins.at(np.array([[0, 4], [0, 5]]))
    alone = Coins(jax.random.key(5)).random(5000)
    np.testing.assert_array_equal(batch[1].random(5000), alone)
    assert np.unique([*alone, *batch[0].random(5000)]).size == 10_000


@pytest.mark.parametrize(
    ("name", "right", "wrong"), [("geometric", 0.3, 0.33), ("zipf", 2.0, 2.2), ("zipf", 3.0, 2.7)]
)
def test_counts_have_their_laws(name, right, wrong):
    coins, law = Coins(jax.random.key(0)), {"geometric": stats.geom, "zipf": stats.zipf}[name]
    counts = np.bincount(np.minimum([getattr(coins, name)(right) for _ in range(10_000)], 6))[1:]

    def p_value(parameter):
        masses = np.diff([*law.cdf(np.arange(6), parameter), 1])
        return stats.chisquare(counts, 10_000 * masses).pvalue

    assert p_value(right) > SIGNIFICANCE and p_value(wrong) < REJECTION


def test_the_factories_and_the_printed_algorithms_run_on_a_key():
    coins = Coins(jax.random.key(0))
    made = [linear_factory(coins, lambda: coins.random() < 0.1, 3.0, 0.5) for _ in range(2000)]
    assert z_score(made, 0.3) < 4 < z_score(made, 0.2)
    flat = printed.Cell([2.0], lambda level, x: 1.0, lambda level: 1.0, 1.0)
    assert np.floor(printed.draw(coins, lambda: flat, printed.Budget(1000))[1]) == 2
