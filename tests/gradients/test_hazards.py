"""Which steps a gradient takes, and which draws it gives up on. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, Status, models, spline
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.walk.gradients.root import MovingRootLeap
from jaxsde.walk.steps.root import RootLeap
from tests.gradients.benches import Bench
from tests.laws.helpers import LIMIT, scores


def unit(t, x, a):
    return 1.0


def causes(sde, x0, count=40, **options):
    return {Status(int(code)) for code in Bench(sde, x0, **options).draws(count)[0]}


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, a: -a * jnp.abs(x),
        lambda t, x, a: -a * jnp.sqrt(x * x),
        lambda t, x, a: -a * jnp.sign(x),
        lambda t, x, a: jnp.where(x > a - 1, -1.0, 0.5),
        lambda t, x, a: a * jnp.interp(x, jnp.array([-9.0, 0.0, 9.0]), jnp.array([1.0, 0.0, 4.0])),
    ],
)
def test_a_kink_fails_the_draws_that_meet_it_and_no_others(drift):
    status, states, _, _ = Bench(SDE(drift, unit, 1.0), 1.2).draws(12)
    assert set(status) == {Status.OK, Status.GRADIENT_KINK}
    assert np.all(abs(states[status > 0]) < 0.01) and np.all(states[status == 0] > 0)


def test_a_kink_that_the_divergence_lacks_is_harmless():
    """x[1] is Brownian, and E x[0] at time 1 is the integral of a E |x[1]|."""
    sde = SDE(lambda t, x, a: jnp.array([a * jnp.abs(x[1]), 0.0]), unit, 1.5)
    status, states, sums, slopes = Bench(sde, [0.0, 0.0], moving=[0]).draws(3000)
    terms = slopes[:, 0, 0] + (states[:, 0] - states[:, 0].mean()) * sums[:, 0]
    assert not status.any() and abs(scores([terms], np.sqrt(2 / np.pi) * 2 / 3)) < LIMIT


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, a: -a * x * jnp.abs(x),
        lambda t, x, a: (3 * x - 0.75) * jnp.abs(x - 0.25) * -a + jnp.sqrt(1 + x * x),
        lambda t, x, a: -(jnp.maximum(x - a / 8, 0) ** 2) - jnp.minimum(x, 0) ** 3,
        lambda t, x, a: jnp.where(x > 0, -a * x * x, x * x),
    ],
)
def test_a_switch_at_which_the_slope_is_continuous_is_harmless(drift):
    status, states, _, _ = Bench(SDE(drift, unit, 1.0), 0.3, horizon=0.3).draws(12)
    assert not status.any() and np.any(states < 0)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, a: -x * jnp.abs(x) - a * jnp.maximum(x, 0),
        lambda t, x, a: -(x - a / 8) * jnp.abs(x),
        lambda t, x, a: -x * jnp.abs(x) + jnp.sqrt(x * x),
        lambda t, x, a: -x * jnp.abs(x) ** 0.5,
    ],
)
def test_a_harmless_switch_hides_no_harmful_one(drift):
    assert Status.GRADIENT_KINK in causes(SDE(drift, unit, 1.0), 0.1, 4, horizon=0.3)


def _repelling(t, x, a):
    return a * jnp.array([1 / (x[0] - x[1]), 1 / (x[1] - x[0])])


@pytest.mark.parametrize(
    ("drift", "x0", "critical"),
    [
        (lambda t, x, a: a / x - x, 1.0, 3.0),
        (lambda t, x, a: a / x, -1.0, 3.0),
        (lambda t, x, a: -a * x / (4 - 2 * x), 0.5, 3.0),
        (lambda t, x, a: -a * x / (1 - x**2), 0.5, 6.0),
        (_repelling, [1.0, 0.0], 3.0),
    ],
)
def test_a_weak_pole_has_infinite_variance(drift, x0, critical):
    for c, cause in ((critical, Status.GRADIENT_VARIANCE), (1.02 * critical, Status.OK)):
        assert causes(SDE(drift, lambda t, x, a: 2.0, c), x0, 2, horizon=1e-3) == {cause}


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, a: a * x / (1 + x**2),
        lambda t, x, a: a / jnp.maximum(x, 0.1),
        lambda t, x, a: a / x + 1 / x**3,
        lambda t, x, a: a * jnp.sin(x) / x,
        lambda t, x, a: jnp.where(x > 0.5, a / x, 2 * a),
        lambda t, x, a: -2 * a * x / (4 - x**2) - 0.5 / (2 - x) + 0.5 / (2 + x),
    ],
)
def test_what_is_no_weak_pole_passes(drift):
    assert causes(SDE(drift, unit, 0.6), 1.0, 2, horizon=1e-3) == {Status.OK}


@pytest.mark.parametrize("is_early", [lambda t: t < 0.5, lambda t: jnp.sin(2 * np.pi * t) >= 0])
def test_a_jump_at_a_fixed_time_is_harmless(is_early):
    sde = SDE(lambda t, x, a: jnp.where(is_early(t), a, 3 * a), unit, 1.0)
    status, _, sums, slopes = Bench(sde, 0.0, horizon=0.75, shortcuts=False).draws(4)
    assert not status.any() and np.allclose(sums, 0) and np.allclose(slopes, [1.25, 1.0])


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, a: jnp.where(t < a, -x, x),
        lambda t, x, a: jnp.floor(t / a),
        lambda t, x, a: jnp.arange(13.0)[jnp.searchsorted(a * jnp.arange(12.0), t)],
    ],
)
def test_a_jump_at_a_time_that_moves_is_refused(drift):
    with pytest.raises(TypeError, match="time at which a coefficient jumps"):
        Bench(SDE(drift, unit, 0.5), 0.0)
    Bench(SDE(drift, unit, 0.5), 0.0, moving=[1])


@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_bend_at_a_time_that_moves_is_harmless(shortcuts):
    sde = SDE(lambda t, x, a: jnp.where(t > a, t - a, 0.0), unit, 0.25)
    status, states, sums, slopes = Bench(sde, 0.0, [0], shortcuts=shortcuts).draws(50)
    terms = slopes[:, 0, 0] + (states[:, 0] - states[:, 0].mean()) * sums[:, 0]
    assert not status.any() and np.allclose(terms, -0.75)


@pytest.mark.parametrize("moving", [[1], range(12)])
def test_a_table_of_steps_has_a_derivative_in_each_entry(moving):
    sde = SDE(lambda t, x, a: a[jnp.searchsorted(np.arange(1, 12) * 0.4, t)], unit, np.ones(12))
    bench = Bench(sde, 0.0, moving)
    assert np.allclose(bench.draws(1)[3], np.array([0.4, 0.4, 0.2, *[0] * 9])[list(moving)])


def test_knots_that_move_are_refused():
    sde = SDE(lambda t, x, a: jnp.interp(t, a, jnp.arange(3.0)), unit, np.arange(3.0))
    with pytest.raises(TypeError, match="no gradient in the knots"):
        Bench(sde, 0.0)


@pytest.mark.parametrize("flatten", [True, False])
@pytest.mark.parametrize(("ratio", "cause"), [(0.5, 15), (1.25, 15), (1.3, 0)])
def test_fellers_ratio_decides_from_the_start(ratio, cause, flatten):
    sde = models.cir(kappa=2.0, theta=0.09, xi=np.sqrt(0.36 / ratio))
    assert causes(sde, 0.09, 4, horizon=0.02, flatten=flatten, shortcuts=False) == {
        cause and Status.GRADIENT_VARIANCE
    }


def test_fellers_ratio_is_watched_at_every_level_and_time():
    def noise(t, x, a):
        return jnp.sqrt(x * (1 - x))

    low_at_one = SDE(lambda t, x, a: 3 * (a - x), noise, 0.9)
    assert causes(low_at_one, 0.5, 4) == {Status.GRADIENT_VARIANCE}
    falling = SDE(lambda t, x, a: a * (1 - 30 * t) - x, lambda t, x, a: jnp.sqrt(x), 2.0)
    assert causes(falling, 1.0, 4, horizon=0.02) == {Status.OK}
    assert causes(falling, 1.0, 4, horizon=0.03) == {Status.GRADIENT_VARIANCE}


@pytest.mark.parametrize(
    "noise",
    [
        lambda t, x, a: a * jnp.sqrt(x),
        pytest.param(lambda t, x, a: x ** (a / 2), marks=pytest.mark.slow),
    ],
)
def test_absorption_fails_the_draws_that_meet_it(noise):
    sde = SDE(lambda t, x, a: 0.0, noise, 1.0)
    assert causes(sde, 0.5, 12) == {Status.OK, Status.GRADIENT_ABSORBED}
    assert causes(sde, 50.0, 12) == {Status.OK}


def test_a_kink_in_the_noise_fails():
    sde = SDE(lambda t, x, a: 0.0, lambda t, x, a: a + jnp.abs(x - 1), 1.0)
    assert causes(sde, 1.0, 2) == {Status.GRADIENT_KINK}


def test_a_front_in_both_time_and_the_state_is_no_fixed_time():
    def drift(t, x, a):
        return jnp.array([0.01 * x[1], jnp.where(t < x[0], 1.0, 0.0)])

    sde = SDE(drift, lambda t, x, a: jnp.arange(2.0))
    assert causes(sde, [0.05, 0.0], 2, horizon=0.1) == {Status.GRADIENT_KINK}


def test_the_slope_of_a_spline_has_no_kink():
    force = jax.grad(spline(np.linspace(-2, 2, 9), np.linspace(-2, 2, 9) ** 2 / 2))
    assert causes(SDE(lambda t, x, a: -a * force(x), unit, 1.0), 0.0, 4) == {Status.OK}


def test_a_start_cannot_move_off_the_edge_of_a_chart():
    sde = models.gbm(vols=0.2)
    assert causes(sde, [0.0], 4) == {Status.GRADIENT_UNDEFINED}
    assert causes(sde, [0.0], 4, moving=[0, 1]) == {Status.OK}


def test_a_zero_that_moves_is_not_taken_for_structure():
    """At a = 0 the second coordinate is frozen. Near it, it is not."""
    sde = SDE(
        lambda t, x, a: jnp.array([0.0, a * jnp.sin(x[0])]), lambda t, x, a: jnp.eye(2)[0], 0.0
    )
    assert causes(sde, [0.5, 0.0], 4, moving=[1, 2]) == {Status.OK}
    assert causes(sde, [0.5, 0.0], 4, moving=[0]) == {Status.SINGULAR}


def test_a_conserved_total_moves_with_the_start():
    def drift(t, x, a):
        return jnp.array([-1.0, 1.0]) * jnp.tanh(x[0] - x[1])

    sde = SDE(drift, lambda t, x, a: jnp.array([[1.0], [-1.0]]))
    status, _, _, slopes = Bench(sde, [0.3, 0.9]).draws(4)
    assert not status.any() and np.allclose(slopes.sum(axis=1), 1) and np.all(slopes > 0)


def test_the_square_root_step_serves_numbers_outside_the_variance():
    sde, x0 = models.heston(xi=1.0), [100.0, 0.09]
    names = [*sorted(sde.args), "spot", "v0"]
    for i, name in enumerate(names):
        kind = RootLeap if name in ("rate", "rho", "spot") else MovingRootLeap
        assert type(Bench(sde, x0, [i]).course.leap) is kind


@pytest.mark.parametrize(
    ("xi", "cause"),
    [(0.78, Status.GRADIENT_VARIANCE), (0.6**0.5, Status.OK), (1e-5, Status.PRECISION)],
)
def test_the_square_root_step_moves_a_variance_that_is_not_too_wild_or_too_quiet(xi, cause):
    bench = Bench(models.heston(xi=xi), [100.0, 0.09])
    known = bind(bench.plan.model.stated.parameters, bench.numbers)
    assert in_numpy([bench.course.goal.first_status], known)[0] == cause


@pytest.mark.parametrize(
    ("drift", "noise"),
    [
        (lambda t, x, a: a * x, lambda t, x, a: a * jnp.sqrt(x)),
        (lambda t, x, a: 1 - x, lambda t, x, a: jnp.sqrt(jnp.maximum(x, a))),
        (lambda t, x, a: x * (1 - x), lambda t, x, a: a * x**1.5),
    ],
)
def test_balls_serve_no_inflow_a_floor_and_a_reciprocal(drift, noise):
    assert Bench(SDE(drift, noise, 0.1), 1.0).course.ball


def test_the_square_root_step_is_not_taken_on_a_zero_that_moves():
    def drift(t, x, a):
        return jnp.array([a * jnp.sqrt(x[1]), 1 - x[1]])

    sde = SDE(drift, lambda t, x, a: jnp.sqrt(x[1]) * jnp.ones(2), 0.0)
    assert Bench(sde, [0.0, 1.0], [1]).course.leap and not Bench(sde, [0.0, 1.0], [0]).course.leap
