"""Which chart each model gets, and that Itô's formula takes it back to the model as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE, Jump, models
from jaxsde.sde import normal_form
from jaxsde.symbolic.arrays import as_array
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.walk.goals import Exit, Goal
from jaxsde.walk.steps.choice import find_steps
from jaxsde.walk.steps.linear import find_linear_leap
from jaxsde.walk.steps.root import find_root_leap
from jaxsde.walk.structure.model import Model
from jaxsde.walk.structure.sources import trace_sources
from jaxsde.walk.structure.stated import Settings, Stated
from tests.walk.lanes import Bench

pytestmark = pytest.mark.usefixtures("x64")

TIME = 0.3


class Charted:
    """A model in its charts. If it is traced, they were chosen without its numbers."""

    def __init__(self, sde, x0, is_traced=False):
        self.sde, self.x0 = sde, np.ravel(x0).astype(float)
        form = normal_form(sde, self.x0.shape)
        sources, seen = trace_sources(form), (form, self.x0)
        if is_traced:
            seen = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), seen)
        self.model = model = Model(Stated(sources, *seen), True).decorrelated()
        numbers = [*model.tracer.numbers(form, sources.symbolic), *self.x0, *Settings(0, 1, 1, 0)]
        self.known = bind(model.stated.parameters, np.array(numbers)) | {model.time: TIME}
        anchors = model.coordinates.anchors
        self.known |= bind(list(anchors.variables.values()), self(anchors.read(0.0, model.x0)))
        self.start = self(model.coordinates.start)
        self.names = [chart.name.format(x="x") for chart in model.coordinates.charts]

    def __call__(self, values, y=()):
        values, known = as_array(values), self.known | dict(zip(self.model.position, y))  # noqa: B905
        return np.reshape(in_numpy(values.flat, known), values.shape).astype(float)

    def assert_follows_ito(self):
        model = self.model
        np.testing.assert_allclose(self(model.state, self.start), self.x0, rtol=1e-12, atol=1e-15)
        for y in (self.start, self.start * 0.98 + 0.004):
            x, slopes, bends = (self(part, y) for part in model.derivatives(model.state, 2))
            drift, noise, covariance = (
                self(part, y) for part in (model.drift, model.noise, model.covariance)
            )
            parts = (self.model.stated.equation.drift, self.model.stated.equation.noise)
            mu, sigma = (self(model.stated.at(TIME, x, part)) for part in parts)
            ito = slopes @ drift + np.einsum("ijk,jk->i", bends, covariance) / 2
            size = abs(slopes) @ abs(drift)
            np.testing.assert_allclose(ito, mu, rtol=1e-10, atol=1e-12 * size.max())
            np.testing.assert_allclose(slopes @ noise, sigma, rtol=1e-10, atol=1e-14)
            np.testing.assert_allclose(noise @ noise.T, covariance, rtol=1e-12, atol=1e-14)


def scalar(drift, noise, a=None, **options):
    return SDE(lambda t, x, a: drift(x, a), lambda t, x, a: noise(x, a), a, **options)


def still(x, a):
    return 0.0


def clipped(x, a):
    x = jnp.clip(x, 0, 1)
    return jnp.sqrt(x * (1 - x) / a)


LOGIT, ARCSINE = "log(|x| / |x - 1|)", "atan(sqrt(|x| / |x - 1|))"
BOUNDED = scalar(lambda x, a: -(1 + 0.64 * x) * (1 - x**2), lambda x, a: 0.8 * (1 - x**2))
JACOBI = scalar(lambda x, a: 2 * (a - x), lambda x, a: 0.5 * jnp.sqrt(x * (1 - x)), 0.3)
INVERSE = scalar(lambda x, a: a * x * (0.2 - x), lambda x, a: 3 * x**1.5, 20.0)
SCALARS = {
    "3/2": (INVERSE, 0.06, "|x|^-0.5"),
    "a square, from below": (scalar(still, lambda x, a: x * x), -2.0, "|x|^-1"),
    "CKLS": (scalar(lambda x, a: a - x, lambda x, a: x**a, 1.3), 0.5, "|x|^-0.3"),
    "a steep noise that is crossed": (scalar(lambda x, a: -1.0, lambda x, a: x * x), 1.0, "x"),
    **{
        f"CEV {beta}": (models.cev(beta=beta), 2.0, name)
        for beta, name in {
            -1.0: "x", 0.0: "x", 0.3: "|x|^0.7", 0.5: "|x|^0.5", 0.9995: "log|x|",
            1.0: "log|x|", 1.0005: "log|x|", 2.2: "|x|^-1.2",
        }.items()
    },
    "displaced": (scalar(still, lambda x, a: 0.3 * (x + a), 0.03), 0.0, "log|x + 0.03|"),
    "a blend, from below": (scalar(still, lambda x, a: a * x + 1 - a, 0.5), -3.0, "log|x + 1|"),
    "a blend without x": (scalar(still, lambda x, a: a * x + 1 - a, 0.0), 1.0, "x"),
    "a zero too far to count from": (scalar(still, lambda x, a: 1 + 1e-12 * x), 1.0, "x"),
    "displaced and crossed": (scalar(lambda x, a: a * x, lambda x, a: x + 1, 0.1), 1.0, "x"),
    "a shifted root": (scalar(lambda x, a: -x, lambda x, a: (2 - x) ** 0.5), 1.0, "|x - 2|^0.5"),
    "bounded": (BOUNDED, 0.1, "log(|x + 1| / |x - 1|)"),
    "bounded, from outside": (BOUNDED, 1.5, "log|x - 1|"),
    "multiplied out": (scalar(lambda x, a: x - x**3, lambda x, a: x - x * x), 0.4, LOGIT),
    "pushed inwards": (scalar(lambda x, a: a - x, lambda x, a: x * (1 - x), 0.5), 0.4, LOGIT),
    "pushed out": (scalar(lambda x, a: a - x, lambda x, a: x * (1 - x), 1.5), 0.4, "log|x|"),
    "a capacity below zero": (
        scalar(lambda x, a: x * (1 - x / a), lambda x, a: x * (a - x), -7.0),
        -2.0,
        "log(|x| / |x + 7|)",
    ),
    "three zeros": (scalar(still, lambda x, a: x * (1 - x**2)), -0.5, "log(|x| / |x + 1|)"),
    "a zero between the roots": (scalar(still, lambda x, a: x * (1 - x**2) ** 0.5), 0.5, "log|x|"),
    "a sine between the zeros": (scalar(still, lambda x, a: jnp.sin(x) * (1 - x**2)), 0.5, "x"),
    "a sign is no polynomial": (scalar(still, lambda x, a: x * (2 + abs(x) / x) + 1), -0.5, "x"),
    "no real zero": (scalar(still, lambda x, a: a + x * x, 1.0), 0.5, "x"),
    "unequal powers": (scalar(still, lambda x, a: x * jnp.sqrt(1 - x)), 0.5, "log|x|"),
    "Jacobi": (JACOBI, 0.9, ARCSINE),
    "Jacobi between parameters": (
        scalar(lambda x, a: 0.2 - x, lambda x, a: jnp.sqrt((a[1] - x) * (x - a[0])), (-0.1, 0.7)),
        0.3,
        "atan(sqrt(|x + 0.1| / |x - 0.7|))",
    ),
    "clipped, with selection and mutation": (
        scalar(lambda x, a: x * (1 - x) * (1 + x) + 0.1 * (1 - x) - 0.2 * x, clipped, 9.0),
        0.2,
        ARCSINE,
    ),
    "a root outside its zeros": (
        scalar(lambda x, a: x, lambda x, a: jnp.sqrt(abs(x * (1 - x)))),
        2.0,
        "|x|^0.5",
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", SCALARS)
def test_a_scalar_gets_its_chart(name):
    sde, x0, chart = SCALARS[name]
    plain, traced = Charted(sde, x0), Charted(sde, x0, is_traced=True)
    assert plain.names == [chart]
    plain.assert_follows_ito()
    traced.assert_follows_ito()


@pytest.mark.parametrize("name", ["CEV 0.3", "CEV 1.0", "CEV 2.2", "CEV 0.0", "bounded", "Jacobi"])
def test_a_traced_call_picks_the_same_chart_by_itself(name):
    plain, traced = (Charted(*SCALARS[name][:2], is_traced) for is_traced in (False, True))
    assert " or " in traced.names[0]
    np.testing.assert_allclose(traced.start, plain.start)


def test_after_an_event_the_chart_is_picked_again():
    jump = Jump(lambda t, x, a: 1.0, lambda key, t, x, a: x + 1)
    sde = scalar(still, lambda x, a: 1 - x * x, events=[jump])
    inside, outside = Charted(sde, 0.5), Charted(sde, 1.5)
    assert inside.names == outside.names
    np.testing.assert_allclose([inside.start[0], outside.start[0]], np.log([3.0, 0.5]))
    outside.assert_follows_ito()


@pytest.mark.parametrize("events", [[], [Jump(lambda t, x, a: 1.0, lambda key, t, x, a: 1.0)]])
def test_a_start_or_a_landing_may_be_on_the_far_edge_of_an_arcsine(events):
    sde = scalar(lambda x, a: 1 - 2 * x, lambda x, a: jnp.sqrt(x * (1 - x)), events=events)
    np.testing.assert_allclose(Charted(sde, 1.0, is_traced=not events).start, np.pi / 2)


@pytest.mark.parametrize("is_traced", [False, True])
def test_nothing_cancels_far_out_in_a_logit(is_traced):
    def noise(t, x, a):
        return jnp.array([x[0] - x[0] ** 3, jnp.sqrt(1 - x[0])])

    sde = SDE(lambda t, x, a: jnp.array([x[0] - x[0] * x[0], 0.0]), noise)
    charted = Charted(sde, [0.5, 0.0], is_traced)
    model, far = charted.model, [80.0, 0.0]
    np.testing.assert_allclose(charted(model.drift, far), [3.0, 0.0])
    np.testing.assert_allclose(np.diag(charted(model.covariance, far)), [4.0, np.exp(-80)])
    assert charted(model.coordinates.original.noise, far)[0, 0] > 0


def test_rounding_never_leaves_the_interval():
    sde = scalar(still, lambda x, a: (x - a[0]) * (a[1] - x), (-0.1, 0.3))
    charted = Charted(sde, 0.0)
    assert -0.1 + (0.3 - -0.1) > 0.3
    assert sorted(charted(charted.model.state, [y])[0] for y in (-99.0, 99.0)) == [-0.1, 0.3]


@pytest.mark.parametrize(("sde", "x0"), [(BOUNDED, 1.0), (BOUNDED, -1.0), (INVERSE, 0.0)])
def test_a_start_on_a_zero_of_both_coefficients_stays(sde, x0):
    charted = Charted(sde, x0)
    assert charted.names == ["x stays where it starts"]
    assert charted(charted.model.state, [3.0])[0] == x0
    assert np.isfinite(charted(charted.model.drift, [3.0])).all()


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("ends", [(0.0, 3.0), (3.0, 0.0)])
def test_an_edge_that_is_given_as_zero_keeps_the_digits_next_to_it(ends, is_traced):
    charted = Charted(scalar(still, lambda x, a: (x - a[0]) * (a[1] - x), ends), 1e-30, is_traced)
    assert abs(charted.start[0]) > 60
    np.testing.assert_allclose(charted(charted.model.state, charted.start), 1e-30, rtol=1e-12)


def test_what_cancels_does_not_hide_a_chart_or_a_linear_step():
    def noise(t, x, a):
        return jnp.array([x[0] + x[1] - x[1], x[1]])

    sde = SDE(lambda t, x, a: jnp.array([(x[0] + x[1]) / 2 - x[1] / 2, 0.0]), noise)
    charted = Charted(sde, [1.0, 2.0])
    charted.assert_follows_ito()
    assert charted.names == ["log|x|"] * 2 and find_linear_leap(charted.model)


def test_a_far_zero_is_judged_at_the_start_time():
    sde = SDE(lambda t, x, a: 0.0, lambda t, x, a: (1 + 1e-15 * x) / t)
    bench = Bench(sde, 1.0, start=1.0)
    assert bench.values(bench.model.coordinates.start)[0] == 1.0


@pytest.mark.parametrize("x0", [0.8, -0.8])
def test_a_level_is_not_taken_for_its_mirror_image(x0):
    charted = Charted(scalar(still, lambda x, a: x * (1 - x * x) ** 0.3), x0)
    model = charted.model.absorbing()
    charted.known |= dict(zip(model.stops[0], (1.0, 0.0), strict=True))  # stopped at log|x| = 0
    assert charted(model.state, [5.0])[0] == np.sign(x0)


def test_an_arcsine_keeps_a_box_off_both_edges():
    charted = Charted(JACOBI, 0.5)
    boxes = [charted.model.box(0.0, 1.0, [a], [b]) for a, b in [(0.1, 1.5), (0, 1), (1, 1.58)]]
    assert [charted.model.is_in_chart(box) for box in boxes] == [True, False, False]


@pytest.mark.parametrize(("pull", "leaps"), [(20.0, True), (-4.4, True), (-4.6, False)])
def test_a_reciprocal_is_a_square_root_factor_unless_it_would_explode(pull, leaps):
    model = Charted(SDE(INVERSE.drift, INVERSE.diffusion, pull), 0.06).model
    assert bool(find_root_leap(model)) == leaps
    assert not find_root_leap(model, in_boxes=True)


def volatility(shape, own, rho=-0.9, xi=0.5):
    def noise(t, x, a):
        row = shape(x[1]) * x[0] * jnp.array([a[0], jnp.sqrt(1 - a[0] ** 2)])
        return jnp.array([row, [a[1] * own(x[1]), 0.0]])

    return SDE(lambda t, x, a: x * jnp.array([t, 0.2 - x[1]]), noise, (rho, xi))


PAIRS = {
    "3/2": (volatility(jnp.sqrt, lambda v: v**1.5), True),
    "SABR": (volatility(lambda v: v, lambda v: v), True),
    "lognormal variance": (volatility(jnp.sqrt, lambda v: v), True),
    "Scott": (volatility(jnp.exp, lambda v: 1.0), True),
    "Heston": (models.heston(), True),
    "a volatility that hardly moves": (volatility(jnp.exp, lambda v: 1.0, xi=1e-9), False),
    "a jump": (volatility(lambda v: jnp.exp(v) * (1 + (v > 1)), lambda v: 1.0), False),
    "no antiderivative at hand": (volatility(jnp.tanh, lambda v: 1.0), False),
}


@pytest.mark.parametrize("name", PAIRS)
def test_the_second_chart_removes_the_correlation(name):
    sde, has_chart = PAIRS[name]
    for is_traced in (False, True):
        charted = Charted(sde, [100.0, 0.3], is_traced)
        charted.assert_follows_ito()
        noise = charted(charted.model.noise, charted.start)
        is_uncorrelated = abs(noise[0] @ noise[1]) < 1e-14 * np.prod(np.linalg.norm(noise, axis=1))
        assert is_uncorrelated == has_chart


def test_a_perfect_correlation_leaves_no_noise_of_rounding():
    charted = Charted(volatility(jnp.exp, lambda v: 1.0, rho=1.0, xi=0.7), [1.0, 0.3], True)
    assert charted(charted.model.covariance, charted.start)[0, 0] == 0


@pytest.mark.parametrize(
    ("sde", "goal", "has_chart"),
    [
        (models.sabr(), Goal, True),
        (models.sabr(), Exit, False),
        (models.sabr(beta=0.7), Goal, False),
    ],
)
def test_the_second_chart_is_not_for_boxes_or_levels(sde, goal, has_chart):
    form = normal_form(sde, (2,))
    model = Model(Stated(trace_sources(form), form, np.ones(2)), True)
    assert bool(find_steps(model, True, goal).model.coordinates.offsets) == has_chart
