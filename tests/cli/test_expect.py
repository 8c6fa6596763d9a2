"""`jaxsde expect` estimates payoffs and their derivatives."""

from pathlib import Path

import numpy as np
import pytest
import scipy.stats

OU = "ornstein_uhlenbeck"


def columns(name):
    header = Path(name).read_text().partition("\n")[0].split(",")
    return dict(zip(header, np.loadtxt(name, delimiter=",", skiprows=1, ndmin=2).T, strict=True))


def assert_mean(samples, expected, not_this):
    error = samples.std() / len(samples) ** 0.5
    assert abs(samples.mean() - expected) < 4 * error < abs(samples.mean() - not_this)


def test_a_call_has_the_greeks_of_black_and_scholes(run):
    call = "--payoff 'exp(-rate * T) * max(S - 100, 0)'"
    out = run(f"expect gbm -p vols=0.2 {call} --wrt s,RATE --wrt vols -n 4000 -o a.csv").out
    found, normal = columns("a.csv"), scipy.stats.norm
    price = 100 * (normal.cdf(0.35) - np.exp(-0.05) * normal.cdf(0.15))
    rho = 100 * np.exp(-0.05) * normal.cdf(0.15)
    assert_mean(found["payoff"], price, not_this=100 * (2 * normal.cdf(0.1) - 1))
    assert_mean(found["d payoff / d S"], normal.cdf(0.35), not_this=normal.cdf(0.15))
    assert_mean(found["d payoff / d rate"], rho, not_this=rho + price)  # a fixed discount
    assert_mean(found["d payoff / d vols"], 100 * normal.pdf(0.35), not_this=0)
    assert all(name in out for name in found)


def test_several_payoffs_of_several_times_see_the_draws_of_sample(run):
    Path("f.py").write_text(
        "def f(values, args):\n    return {'last': values[-1, 1] + args['rate']}"
    )
    line = f"{OU} -p rate=2 --start -1,2 --times 0:1:3 -n 100"
    run(f"sample {line} -o draws.npy")
    run(f"expect {line} --payoff -x[0].mean() --payoff f.py:f -o a.npy")
    draws = np.load("draws.npy")
    expected = np.column_stack([-draws[:, :, 0].mean(axis=1), draws[:, -1, 1] + 2])
    np.testing.assert_allclose(np.load("a.npy"), expected)


def test_each_derivative_is_in_the_column_that_bears_its_name(run):
    payoffs = "--payoff 'x[0] + 2 * x[1]' --payoff '3 * x[1]'"
    run(f"expect {OU} -p mean=0,0 --start 1,1 {payoffs} --wrt mean,start -n 8 -o a.csv")
    found = columns("a.csv")
    for (payoff, i), weight in {(0, 0): 1, (0, 1): 2, (1, 0): 0, (1, 1): 3}.items():
        np.testing.assert_allclose(found[f"d payoff[{payoff}] / d x[{i}]"], weight / np.e)
        slope = found[f"d payoff[{payoff}] / d mean[{i}]"]
        np.testing.assert_allclose(slope, weight * (1 - 1 / np.e))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--payoff 'max(S - 100'", "not an expression"),
        ("--payoff 'max(S - K, 0)'", "Unknown name in --payoff 'K'"),
        ("--payoff 'S ^ 2'", "power as **"),
        ("--payoff 'S if S > 1 else 0'", "jnp.where"),
        ("--payoff S --wrt kapa", "Did you mean kappa?"),
        ("--payoff missing.py:f", "no file missing.py"),
        ("--payoff 'S > 100' --wrt S", "jump"),
    ],
)
def test_mistakes(refused, options, words):
    assert words in refused(f"expect heston {options} -n 8")
