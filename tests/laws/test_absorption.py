"""Absorbed paths against closed forms and published prices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammaincc, hyp2f1
from scipy.stats import ncx2

import jaxsde
from jaxsde import SDE
from tests.laws.helpers import KEY, LIMIT, as_float64, assert_means, quick_and_long, scores
from tests.walk.lanes import Bench

pytestmark = pytest.mark.usefixtures("x64")


def cev_rows(values):
    return [values == 0, values, np.maximum(values - 0.6, 0)]


def cev_law(x0, rate, sigma, beta, t):
    """The absorbed mass, the mean and a call struck at 0.6, by Schroder's formula."""
    gap = 1 - beta
    k = rate / (sigma**2 * gap * np.expm1(2 * rate * gap * t))
    x, y = k * (x0 * np.exp(rate * t)) ** (2 * gap), k * 0.6 ** (2 * gap)
    call = x0 * np.exp(rate * t) * ncx2.sf(2 * y, 2 + 1 / gap, 2 * x) - 0.6 * ncx2.cdf(
        2 * x, 1 / gap, 2 * y
    )
    return [gammaincc(0.5 / gap, x), x0 * np.exp(rate * t), call]


@quick_and_long
@pytest.mark.parametrize("is_beta_in_args", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_cev_is_absorbed_with_the_right_mass(is_beta_in_args, effort):
    def noise(t, x, args):
        return args[0] * jnp.maximum(x, 0) ** args[1] if is_beta_in_args else args[0] * x**0.3

    def observe(count, factor):
        sde = SDE(lambda t, x, args: 0.4 * x, noise, (0.8 * factor, 0.3))
        return cev_rows(np.asarray(jaxsde.sample(KEY, sde, 0.5, 1.0, num_samples=count).values))

    assert_means(observe, cev_law(0.5, 0.4, 0.8, 0.3, 1.0), count=2000, effort=effort, error=0.3)


@quick_and_long
def test_wright_fisher_is_absorbed_at_both_ends(effort):
    x0, ts = 0.3, np.array([0.5, 2.0])
    # Kimura's series for the chance of fixation by time t.
    n = np.arange(1, 30)[:, None]

    def fixed(p):
        terms = (
            (2 * n + 1) * (-1.0) ** n * hyp2f1(1 - n, n + 2, 2, p) * np.exp(-n * (n + 1) * ts / 2)
        )
        return p + p * (1 - p) * terms.sum(axis=0)

    def observe(count, factor):
        sde = SDE(lambda t, x, size: 0.0, lambda t, x, size: jnp.sqrt(size * x * (1 - x)), factor)
        x = np.asarray(jaxsde.sample(KEY, sde, x0, ts, num_samples=count).values).T
        assert np.all((x[1] == x[0]) | (x[0] % 1 > 0))  # what is absorbed stays
        return [*(x == 1), *(x == 0), *(x * (1 - x))]

    expected = [*fixed(x0), *fixed(1 - x0), *(x0 * (1 - x0) * np.exp(-ts))]
    assert_means(observe, expected, count=3000, effort=effort, error=0.3)


@pytest.mark.slow
@quick_and_long
def test_sabr_prices_with_absorption(effort):
    """Cai, Song and Chen's values, which are given to four places."""
    strikes = np.array([0.02, 0.05, 0.1])

    def noise(t, x, nu):
        return jnp.array([x[1] * x[0] ** 0.3, nu * x[1]])

    def observe(count, factor):
        sde = SDE(lambda t, x, nu: jnp.zeros(2), noise, 0.6)
        draws = jaxsde.sample(KEY, sde, [0.05, 0.4 / factor], 1.0, num_samples=count)
        forward, volatility = np.asarray(draws.values).T
        # The forward is a martingale, so puts give the calls with far less noise.
        calls = np.maximum(strikes[:, None] - forward, 0) + 0.05 - strikes[:, None]
        return [*calls, volatility * factor, np.log(volatility * factor)]

    expected = [0.0456, 0.0394, 0.0306, 0.4, np.log(0.4) - 0.18]
    assert_means(observe, expected, count=3000, effort=effort, error=0.4, slack=5e-5)


def epidemic(t, x, rates):
    return jnp.array([rates[0] * x[0] * x[1] / jnp.sum(x), rates[1] * x[1]])


CHANGES = np.array([[-1.0, 0.0], [1.0, -1.0], [0.0, 1.0]])


@pytest.mark.slow
@quick_and_long
def test_a_small_outbreak_dies_as_a_branching_diffusion_does(effort):
    """Among 10^8 people S is all but constant, so I is Feller's branching diffusion."""

    def observe(count, factor):
        sde = SDE(
            lambda t, x, rates: CHANGES @ epidemic(t, x, rates),
            lambda t, x, rates: CHANGES * jnp.sqrt(epidemic(t, x, rates))[None],
            np.array([0.5, 0.25 * factor]),
        )
        draws = jaxsde.sample(KEY, sde, [1e8, 1.0, 1e3], [3.0, 4.0], num_samples=count)
        (early, late), total = np.moveaxis(draws.values, 1, 0), 1e8 + 1001
        np.testing.assert_allclose(late.sum(axis=1), total, rtol=1e-14)
        is_over = early[:, 1] == 0
        np.testing.assert_array_equal(early[is_over], late[is_over])  # S stops with I
        return [is_over, late[:, 1] == 0, late[:, 1]]

    extinct = np.exp(-2 * 0.25 / (0.75 * -np.expm1(-0.25 * np.array([3.0, 4.0]))))
    assert_means(observe, [*extinct, np.e], count=2000, effort=effort, error=0.6)


def test_a_path_that_will_be_carried_back_is_not_absorbed():
    """It falls below 2^-53 and returns to 1."""
    sde = SDE(lambda t, x, _: jnp.where(t < 1, -40, 40) * x, lambda t, x, _: 0.01 * x**0.9)
    low, back = as_float64(*jaxsde.sample(KEY, sde, 1.0, [1.0, 2.0], num_samples=16).values.T)
    assert np.all((low > 0) & (low < 2.0**-53))
    assert abs(scores([back], 1.0)) < LIMIT and back.std() < 0.3


@pytest.mark.slow
def test_a_power_from_traced_args_is_absorbed_only_below_one():
    def lowest(beta):
        sde = SDE(lambda t, x, beta: -45 * x, lambda t, x, beta: x**beta, beta)
        return jaxsde.sample(KEY, sde, 1.0, 1.0, num_samples=4).values

    root, line = map(jax.jit(lowest), (0.5, 1.0))
    assert np.all(root == 0) and np.all((line > 0) & (line < 2.0**-56))


def levels(drift, noise, x0, args=None):
    bench = Bench(SDE(drift, noise, args), x0, shortcuts=False)
    return sorted(
        (trap.coordinate, float(bench.values([trap.value])[0])) for trap in bench.model.traps
    )


@pytest.mark.parametrize(
    ("drift", "noise", "expected"),
    [
        (lambda t, x, a: x, lambda t, x, a: jnp.where(x > 0, x**0.7, 0), [0]),
        (lambda t, x, a: 0.0, lambda t, x, a: jnp.sqrt(x - x * x), [0, 1]),
        (
            lambda t, x, a: x * (1 - x),
            lambda t, x, a: jnp.sqrt(jnp.clip(x, 0, 1) * (1 - jnp.clip(x, 0, 1))),
            [0, 1],
        ),
        (lambda t, x, a: 0.0, lambda t, x, a: jnp.sqrt(jnp.maximum(1 - x**2, 0)), [-1, 1]),
        (lambda t, x, a: 1 - x, lambda t, x, a: jnp.sqrt(x * (1 - x)), [1]),
        (lambda t, x, a: 0.0, lambda t, x, a: (x + a) ** 0.6, [-7]),
        (lambda t, x, a: x * (1 - x / a), lambda t, x, a: jnp.sqrt(x * (1 - x / a)), [0, 7]),
        (lambda t, x, a: 0.0, lambda t, x, a: x, []),
        (lambda t, x, a: jnp.where(x > 0, 0.0, 1.0), lambda t, x, a: jnp.maximum(x, 0) ** 0.25, []),
        (lambda t, x, a: 0.0, lambda t, x, a: jnp.where(x > 0, abs(x) ** 0.25, 1.0), []),
        (lambda t, x, a: 0.0, lambda t, x, a: x**1.5, []),
        (lambda t, x, a: 1e-20, lambda t, x, a: jnp.sqrt(x), []),
        (lambda t, x, a: 0.0, lambda t, x, a: jnp.sqrt(x + 1e-20 * x**2 + 1 + x**2), []),
    ],
)
def test_levels_are_read_from_the_model(drift, noise, expected):
    assert sorted({value for _, value in levels(drift, noise, 0.5, 7.0)}) == expected


@pytest.mark.parametrize(("sign", "is_absorbed"), [(-1.0, True), (1.0, False)])
def test_absorption_needs_a_bound_on_the_drift_over_what_still_moves(sign, is_absorbed):
    sde = SDE(
        lambda t, x, a: a * x * x[::-1], lambda t, x, a: jnp.array([jnp.sqrt(x[0]), x[1]]), sign
    )
    bench = Bench(sde, [1.0, 1.0])
    (trap,), model = bench.model.traps, bench.model
    variables = [*model.position, *model.stops[0]]
    assert bench.values([trap.is_near], variables, [1e-30, 0.0, 0.0, 0.0])[0] == is_absorbed


@pytest.mark.parametrize(
    ("noise", "living", "dying"),
    [
        (lambda t, x, a: 10 * x**0.99, 1e-18, None),
        (lambda t, x, a: 0.01 * x**0.9, 1e-20, 1e-90),
        (lambda t, x, a: jnp.sqrt(a * x + x**2), 1e-200, None),  # with a = 0, GBM
    ],
)
def test_a_path_that_would_live_on_next_to_the_level_is_not_absorbed(noise, living, dying):
    bench = Bench(SDE(lambda t, x, a: -x, noise, 0.0), 1.0, shortcuts=False)
    model = bench.model

    def is_near(x):
        y = x ** (1 - model.coordinates.powers[0])
        conditions = [trap.is_near for trap in model.traps]
        return bench.values(conditions, [*model.position, *model.stops[0]], [y, 0.0, 0.0]).any()

    assert not is_near(living) and is_near(dying or 0.0)


def wright_fisher(x):
    return jnp.sqrt(x * (1 - x))


@pytest.mark.parametrize(
    ("noise", "read"),
    [
        (wright_fisher, lambda x, y: jnp.where((x > 0) & (x < 1), 1.0, 0.0) - 0.5),
        (lambda x: x**0.3, lambda x, y: 2 + jnp.sqrt(x) + jnp.sign(x)),
        (lambda x: jnp.sqrt(jnp.maximum(x, 0)), lambda x, y: 2 + jnp.maximum(x * y, 0)),
    ],
)
def test_the_others_read_an_absorbed_coordinate_on_its_level(noise, read):
    sde = SDE(
        lambda t, x, a: jnp.array([0, read(*x)]), lambda t, x, a: jnp.array([noise(x[0]), read(*x)])
    )
    bench = Bench(sde, [0.5, 0.3], shortcuts=False)
    model = bench.model
    is_smooth = model.is_smooth(model.box(0.0, 0.1, model.position - 0.1, model.position + 0.1))
    assert model.traps
    for trap in model.traps:
        level, place = bench.values([trap.value, trap.place])
        there = [*model.position, *model.stops[0]], [0.4, 0.3, 1.0, place]
        found = bench.values([is_smooth, model.drift[1], model.covariance[1, 1]], *there)
        np.testing.assert_allclose(found, [True, read(level, 0.3), read(level, 0.3) ** 2])


@pytest.mark.slow
def test_a_clock_that_runs_until_an_allele_is_lost_or_fixed():
    def drift(t, x, size):
        return jnp.array([0, jnp.where((x[0] > 0) & (x[0] < 1), 1.0, 0.0) - 0.5])

    def observe(count, factor):
        sde = SDE(drift, lambda t, x, size: jnp.array([size * wright_fisher(x[0]), 0.01]), factor)
        return [jaxsde.sample(KEY, sde, [0.5, 10.0], 20.0, num_samples=count).values[:, 1]]

    assert_means(observe, [2 * np.log(2)], count=1000, effort=1, error=0.2)


def test_an_unknown_sign_keeps_both_the_leap_and_the_levels():
    jump = jaxsde.Jump(lambda t, x, a: 1.0, lambda key, t, x, a: x / 2)
    sde = SDE(lambda t, x, a: 0.0, lambda t, x, a: jnp.sqrt(x * (1 - x)), events=[jump])
    assert {trap.value for trap in Bench(sde, 0.5).model.traps} == {0, 1}


@pytest.mark.slow
@pytest.mark.parametrize("events", [False, True])
def test_a_model_that_may_be_a_square_root_one_is_still_absorbed(events):
    """With a traced start, or with events, its sign is unknown, and so is a stray term."""
    halfway = jaxsde.Jump(lambda t, x, a: 1.0, lambda key, t, x, a: 0.5 * x + 0.25)
    sde = SDE(lambda t, x, a: 0.0, lambda t, x, a: jnp.sqrt(x * (1 - x)), events=[halfway] * events)
    draws = jax.jit(lambda x0: jaxsde.sample(KEY, sde, x0, 2.0, num_samples=300))(0.05)
    assert not draws.status.any() and np.mean(draws.values == 0) > 0.1
    assert abs(scores([draws.values], 0.5 - 0.45 / np.e if events else 0.05)) < LIMIT
