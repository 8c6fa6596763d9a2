"""The linear step with coefficients that vary in time: its bounds, and the law that it draws."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from numpy.polynomial import legendre

from jaxsde import SDE
from jaxsde.runtime.lanes import STAGE_OVER
from jaxsde.symbolic.evaluation import in_numpy
from jaxsde.symbolic.graph import Graph, apply
from jaxsde.walk.state import Leg, rows
from jaxsde.walk.steps.linear import varying
from jaxsde.walk.steps.linear.discs import Discs
from tests.walk.lanes import Bench


def test_the_constants_of_the_proof():
    count, reach = varying.NODES, varying.REACH
    nodes = legendre.leggauss(count)[0]
    top = np.prod(1 - nodes)  # of the monic Legendre polynomial on [-1, 1]
    assert 2 / (2 * count + 1) * top**2 / (reach - 1) ** (2 * count) < varying.RULE_ERROR
    interpolation = top * reach / (reach - 1) / np.sqrt(np.prod(reach**2 - nodes**2))
    assert 4 * varying.MOST_CHANGE * interpolation < 2.0**-55


FUNCTIONS = {
    **{
        name: (lambda t, name=name: apply(name, t), getattr(np, name))
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "square", "sin", "cos", "tan")
        + ("sinh", "cosh", "tanh")
    },
    "logistic": (lambda t: apply("logistic", t), lambda z: 1 / (1 + np.exp(-z))),
    **dict.fromkeys(["quotient"], (lambda t: (1 - t) * t / (t + 2),) * 2),
    **dict.fromkeys(["powers"], (lambda t: t**-0.3 + 5.0**t + t**t,) * 2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_disc_holds_the_function(name):
    symbolic, function = FUNCTIONS[name]
    time, *sides = Graph().variables(3)
    rng = np.random.default_rng(0)
    centres, radii = rng.uniform(0, 6, 400), 10 ** rng.uniform(-2, 1, 400)
    disc = Discs(time, *sides)(symbolic(time))
    value, radius = in_numpy(disc, dict(zip(sides, (centres, radii), strict=True)))
    circle = centres + radii * np.exp(2j * np.pi * np.linspace(0, 1, 200))[:, None]
    with np.errstate(all="ignore"):
        ratio = (abs(function(circle) - value).max(axis=0) / radius)[np.isfinite(radius)]
    assert len(ratio) > 100 and 0.5 < ratio.max() <= 1 + 1e-9


def law(sde, x0, t1, rounds=400):
    """The mean and the covariance of the walk's position, which is linear in the normals."""
    bench = Bench(sde, x0, horizon=t1)
    job, count = bench.plan.job, bench.course.leap.drawn
    assert isinstance(bench.course.leap, varying.VaryingLeap)
    lanes = 1 + rounds * count  # each but the first has one normal that is not zero
    inset = 2.0**-46 * t1
    parts = bench.values(job.start.outputs), Leg(0.0, t1, inset, 1 - 2.0**-45, 2 * inset, t1)
    state, leg = (np.outer(np.array(part, float), np.ones(lanes)) for part in parts)
    constants, units = job.step.constants(bench.numbers), np.eye(lanes)[1:]
    for normals in units.reshape(rounds, count, lanes):
        if state[0, 0] == 0:
            state = job.step.in_numpy(constants, np.vstack([state, leg, normals]))
    if state[0, 0] != STAGE_OVER:
        return None
    named = dict(zip(rows(bench.plan.walker), state, strict=True))
    ends = np.array([named[y] for y in bench.plan.walker.position])
    kicks = ends[:, 1:] - ends[:, :1]
    return ends[:, 0], kicks @ kicks.T, state[1, 0]


def zero(t, numpy):
    return 0.0


SCALARS = {  # the rate, the offset, the noise, and the most attempts
    "noise from zero": (lambda t, _: -1.0, zero, lambda t, _: 0.1 * t, 1),
    "a linear schedule": (lambda t, _: -0.05 - 3 * t, zero, lambda t, _: (0.1 + 6 * t) ** 0.5, 20),
    "seasons": (lambda t, n: n.sin(3 * t), lambda t, n: n.cos(20 * t), lambda t, n: n.exp(-t), 90),
    "a geometric schedule": (zero, zero, lambda t, _: 0.01 * 5.0**t, 5),
    "a root of the time": (lambda t, _: -(t**0.3), zero, lambda t, _: t**0.2, 300),
    "a jump": (lambda t, n: n.where(t < 1, -t, 0.5), zero, lambda t, _: 1.0, 20),
    "a root that ends": (
        zero,
        lambda t, n: n.where(t < 1, n.sqrt(1.5 - t), 0.0),
        lambda t, _: 1.0,
        30,
    ),
    "a hidden jump": (zero, lambda t, n: n.where(t * t < 1, t, 2.0), lambda t, _: 1.0, 300),
    "a narrow pulse": (zero, lambda t, n: n.exp(-(((t - 1) / 0.05) ** 2)), lambda t, _: 1.0, 200),
}


@pytest.mark.filterwarnings("ignore:invalid value encountered in sqrt")
@pytest.mark.parametrize("name", SCALARS)
def test_the_law_is_that_of_the_moment_equations(name):
    a, b, g, most = SCALARS[name]

    def slopes(t, moments):
        rate = a(t, np)
        return [rate * moments[0] + b(t, np), 2 * rate * moments[1] + g(t, np) ** 2]

    exact = [0.7, 0.0]
    for span in [(0, 1 - 1e-15), (1, 2.5)]:
        options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-16, "max_step": 0.02}
        exact = scipy.integrate.solve_ivp(slopes, span, exact, **options).y[:, -1]
    sde = SDE(lambda t, x, _: a(t, jnp) * x + b(t, jnp), lambda t, x, _: g(t, jnp))
    mean, variance, attempts = law(sde, 0.7, 2.5)
    np.testing.assert_allclose([mean[0], variance[0, 0]], exact, rtol=1e-10)
    assert attempts <= most


def test_a_very_narrow_pulse_costs_no_more_than_its_logarithm():
    sde = SDE(lambda t, x, a: jnp.exp(-(((t - 0.5) * 1e4) ** 2)) * 1e4, lambda t, x, a: 1.0)
    np.testing.assert_allclose(law(sde, 0.0, 1.0)[0], np.pi**0.5, rtol=1e-10)


def test_a_power_may_rest_on_its_branch_point():
    def drift(t, x, power):
        return jnp.where(t < 0.5, 0.0, t - 0.5) ** power

    mean, _, _ = law(SDE(drift, lambda t, x, a: 1.0, 1.7), 0.0, 1.0, 300)
    np.testing.assert_allclose(mean, 0.5**2.7 / 2.7, rtol=1e-10)


def test_a_whole_power_in_args_has_no_branch_point():
    mean, _, attempts = law(SDE(lambda t, x, p: (t - 0.5) ** p, lambda t, x, p: 1.0, 2.0), 0.0, 1.0)
    assert mean == pytest.approx(1 / 12, rel=1e-12) and attempts == 1


def test_balls_take_the_kinks_that_cannot_be_read():
    sde = SDE(lambda t, x, a: jnp.where(jnp.sin(t) > 0, jnp.sin(t), 0.0), lambda t, x, a: 1.0)
    assert not Bench(sde, 0.0).course.leap


@pytest.mark.parametrize("function", [jnp.sin, jnp.tanh])
@pytest.mark.parametrize(("terms", "leaps"), [(3, True), (4, False)])
def test_balls_take_a_formula_that_is_dear_to_compile(function, terms, leaps):
    speeds = np.arange(1.0, terms + 1)
    sde = SDE(lambda t, x, a: function(a * t).sum() - x, lambda t, x, a: 1.0, speeds)
    assert bool(Bench(sde, 0.0).course.leap) == leaps


def test_prices_may_share_a_volatility_that_varies():
    loadings = np.array([[0.2, 0.0], [0.1, -0.3]])
    sde = SDE(lambda t, x, a: t * x, lambda t, x, a: x[:, None] * a * (1 + t), loadings)
    mean, covariance, _ = law(sde, [1.0, 1.0], 1.0, 5)
    np.testing.assert_allclose(covariance, loadings @ loadings.T * 7 / 3, rtol=1e-12)
    np.testing.assert_allclose(mean, 0.5 - np.diag(covariance) / 2, rtol=1e-12)


@pytest.mark.parametrize(
    ("drift", "noise"),
    [
        (lambda t, x, a: x / (t - 0.3), lambda t, x, a: 1.0),
        (lambda t, x, a: -x, lambda t, x, a: jnp.sqrt(0.3 - t)),  # its square is defined
    ],
)
def test_a_pole_or_an_undefined_stretch_is_not_crossed(drift, noise):
    assert law(SDE(drift, noise), 1.0, 1.0, 600) is None
