"""The linear step against closed forms and against the balls, and models with conserved totals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats

import jaxsde
from jaxsde import SDE, Jump, Walk
from tests.laws.helpers import KEY, LIMIT, assert_means, normal_rows, quick_and_long, uniform_rows
from tests.walk.linear.reference import exact_law, mean_and_covariance

pytestmark = pytest.mark.usefixtures("x64")

START, OFFSET, LAST = np.array([1.0, -1.0, 0.5]), np.array([0.3, 0.0, -0.2]), np.diag([0.0, 0, 1])
CHAIN = np.array([[0.0, 1, 0], [-2, -0.5, 1], [0, 0, -1]])
SYSTEMS = {
    "one noise through a chain": (CHAIN, LAST),
    "stiff": (np.array([[-1.0, 1, 0], [0, -1e6, 1], [1e12, 0, -1e12]]), np.diag([1.0, 1e3, 1e6])),
    "stiff and mixed": (np.array([[-1e12, 1e12, 0], [1e12, -1e12, 1], [0, -1, -1]]), np.eye(3)),
}


def affine(t, x, args):
    return args[0] @ x + args[1]


def constant(t, x, args):
    return args[2]


def draw(sde, x0, ts, count, **options):
    return np.asarray(jaxsde.sample(KEY, sde, x0, ts, num_samples=count, **options).values)


def whitened(values, matrix, offset, noise, starts, duration):
    """Standard normal rows, if the values are right. The factor is found in decimals."""
    flow, shift, rest = exact_law(matrix, offset, noise, duration)
    factor = np.zeros(rest.shape)
    for j in range(len(rest)):
        factor[j:, j] = rest[j:, j] / rest[j, j].sqrt()
        rest = rest - np.outer(rest[j], rest[j]) / rest[j, j]
    centred = values - starts @ flow.astype(float).T - shift.astype(float)
    return scipy.linalg.solve_triangular(factor, centred.T, lower=True).T


def standard(*parts):
    values = np.hstack(parts)
    return normal_rows(values, 0.0, np.eye(values.shape[1]))


@quick_and_long
@pytest.mark.parametrize("name", SYSTEMS)
def test_two_legs_have_their_joint_law(name, effort):
    matrix, noise = SYSTEMS[name]

    def observe(count, factor):
        x = draw(SDE(affine, constant, (matrix, OFFSET, factor * noise)), START, [0.5, 2.0], count)
        first = whitened(x[:, 0], matrix, OFFSET, noise, START, 0.5)
        return standard(first, whitened(x[:, 1], matrix, OFFSET, noise, x[:, 0], 1.5))

    assert_means(observe, 0.0, count=50_000, effort=effort, error=0.03)


def test_singular_noise_keeps_a_total_to_rounding():
    matrix = np.array([[-1.0, 2, 0], [1, -2.5, 3], [0, 0.5, -3]])
    noise = np.array([[0.3, 0, 0], [-0.3, 0.7, 0], [0, -0.7, 0]])
    x = draw(SDE(affine, constant, (matrix, 0 * OFFSET, noise)), START, [0.5, 20.0], 1000)
    np.testing.assert_allclose(x.sum(2), START.sum(), atol=1e-13)
    assert x.std(0).min() > 0.1


@quick_and_long
def test_the_stiff_gaussian_langevin_model(effort):
    pull = np.linspace(-1e4, 1e4, 100)

    def observe(count, factor):
        sde = SDE(lambda t, x, a: a[0] - a[1] * x, lambda *_: np.sqrt(2), (pull, 1e4 * factor))
        z = 100 * (draw(sde, np.zeros(100), 0.1, count) - pull / 1e4 / factor)
        return [*z.T, *(z * z - 1).T, *(z * np.roll(z, 1, 1)).T, *(z * np.roll(z, 50, 1)).T]

    assert_means(observe, 0.0, count=20_000, effort=effort, error=0.05)


def _exponential(matrix, noise):
    """The SDE of exp(y), for a linear y."""

    def drift(t, x, args):
        return x * (args[0] @ jnp.log(x) + args[1] + (args[2] ** 2).sum(1) / 2)

    return SDE(
        drift, lambda t, x, args: x[:, None] * args[2], (matrix, OFFSET[: len(matrix)], noise)
    )


@pytest.mark.parametrize("rate", [1e3, 1e12])
def test_a_stiff_leap_in_closed_form_keeps_its_mean_and_its_noise(rate):
    def observe(count, factor):
        sde = SDE(
            lambda t, x, a: a[0] * x * (1 - jnp.log(x)),
            lambda t, x, a: a[1] * x,
            (rate, factor * np.sqrt(rate)),
        )
        logs = np.log(jaxsde.sample(KEY, sde, 1.0, 1.0, num_samples=count).values)
        return normal_rows(logs[:, None], [0.5], [[0.5]])

    assert_means(observe, 0.0, count=5000, effort=1, error=0.1)


@quick_and_long
@pytest.mark.parametrize("stiffness", [1.0, 1e12])
def test_the_walk_leaps_where_the_logarithms_are_linear(stiffness, effort):
    matrix = np.array([[-1.0, 0.5], [stiffness, -stiffness]])
    noise = np.array([[0.5, 0], [0.2, 0.4 * np.sqrt(stiffness)]])
    offset = OFFSET[:2]

    def observe(count, factor):
        sde = _exponential(matrix, factor * noise)
        result = jaxsde.sample(KEY, sde, np.exp(START[:2]), 1.0, num_samples=count)
        assert result.work.max() <= 2
        return standard(whitened(np.log(result.values), matrix, offset, noise, START[:2], 1.0))

    assert_means(observe, 0.0, count=20_000, effort=effort, error=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 8])
def test_leaps_from_jump_to_jump_add_up_to_one_leg(size):
    """Jumps that change nothing cut each draw's time differently."""
    matrix, noise = np.eye(size, k=1) - np.eye(size, k=-1) - np.eye(size) / 2, np.eye(size)[:, 1:]
    tick, zero = Jump(lambda *_: 3.0, lambda key, t, x, args: x), np.zeros(size)

    def observe(count, factor):
        sde = SDE(affine, constant, (matrix * factor, zero, noise), events=[tick])
        x = draw(sde, zero + 1, 1.0, count)
        return standard(whitened(x, matrix, zero, noise, zero + 1, 1.0))

    assert_means(observe, 0.0, count=10_000, effort=1, error=0.1)


@pytest.mark.slow
def test_a_coefficient_that_steps_in_time():
    def drift(t, x, rate):
        return jnp.where(t < 0.4, -rate * x, 1 - 3 * x)

    early = mean_and_covariance([[-1.0]], [0.0], [[1.0]], [2.0], 0.4)
    mean, late = mean_and_covariance([[-3.0]], [1.0], [[1.0]], early[0], 0.6)

    def observe(count, factor):
        x = draw(SDE(drift, lambda *_: 1.0, factor), [2.0], 1.0, count)
        return normal_rows(x, mean, late + np.exp(-3.6) * early[1])

    assert_means(observe, 0.0, count=40_000, effort=4, error=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [np.array([[1.0, 0], [0.5, 0.7]]), np.array([[1.0, 2], [2, 4]])])
def test_the_linear_step_agrees_with_the_balls(noise):
    def features(factor, shortcuts):
        sde = SDE(affine, constant, (factor * CHAIN[:2, :2], OFFSET[:2], noise))
        x = draw(sde, START[:2], [0.5, 1.0], 40_000, method=Walk(shortcuts=shortcuts))
        x = x.reshape(len(x), 4).T
        return np.vstack([x, x * np.roll(x, 1, 0), x * x, np.cos(x)])

    def gap(first, second):
        spread = np.sqrt((first.var(1) + second.var(1)) / first.shape[1])
        return abs((first.mean(1) - second.mean(1)) / spread).max()

    balls = features(1.0, False)
    assert gap(features(1.0, True), balls) < LIMIT < gap(features(1.1, True), balls)


@pytest.mark.slow
def test_a_model_that_is_linear_in_its_root_is_not_gaussian_there():
    """y = sqrt x is a Brownian motion with drift -1 only until it reaches 0."""
    sde = SDE(lambda t, x, _: 1 - 2 * jnp.sqrt(x), lambda t, x, _: 2 * jnp.sqrt(x))
    result = jaxsde.sample(KEY, sde, 1.0, 1.0, num_samples=400, throw=False)
    reached = np.asarray(result.status) != 0
    if reached.any():  # reported, with the chance that the motion has reached 0
        chance = 0.5 + np.exp(2) * scipy.stats.norm.cdf(-2)
        assert abs(reached.mean() - chance) < LIMIT * np.sqrt(chance * (1 - chance) / 400)
    else:  # reflected, which is not the square of N(0, 1)
        assert np.mean(result.values) < 1 - LIMIT * np.sqrt(2 / 400)


@pytest.mark.slow
@pytest.mark.parametrize("size", [250, 1000])
def test_a_large_dense_model(size):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(size, size)) / np.sqrt(size) - 2 * np.eye(size)
    noise = rng.normal(size=(size, size // 2)) / np.sqrt(size)
    flow = scipy.linalg.expm(matrix)
    settled = scipy.linalg.solve_continuous_lyapunov(matrix, -noise @ noise.T)
    factor = np.linalg.cholesky(settled - flow @ settled @ flow.T)

    def observe(count, scale):
        sde = SDE(affine, constant, (matrix, np.zeros(size), scale * noise))
        x = draw(sde, np.ones(size), 1.0, count) - flow.sum(1)
        z = scipy.linalg.solve_triangular(factor, x.T, lower=True)
        return [*z[::50], *uniform_rows(scipy.stats.chi2.cdf((z * z).sum(0), size))]

    assert_means(observe, 0.0, count=2000, effort=1, error=0.01)


@pytest.mark.slow
def test_a_large_model_may_step_at_requested_times():
    def drift(t, x, rate):
        return jnp.where(t < 0.3, rate, -1.0) * (x - x.mean()) + (t >= 0.3)

    def sample(rate, ts, count=20):
        sde = SDE(drift, lambda *_: 1.0, rate)
        return jaxsde.sample(KEY, sde, np.zeros(201), ts, num_samples=count, throw=False)

    def observe(count, factor):
        x = np.asarray(sample(factor, [0.3, 1.0], count).values)[:, 1]
        variance = np.expm1(0.6) / 2 * np.exp(-1.4) - np.expm1(-1.4) / 2
        parts = np.stack([x.mean(1) - 0.7, x[:, 0] - x[:, 1]], 1)
        whole = x.var(1, ddof=1) - variance
        return [*normal_rows(parts, 0.0, np.diag([1 / 201, 2 * variance])), whole]

    assert_means(observe, 0.0, count=4000, effort=1, error=0.2)
    traced = jax.jit(sample)
    np.testing.assert_allclose(
        traced(1.0, np.array([0.3, 1.0])).values, sample(1.0, [0.3, 1.0]).values, atol=1e-10
    )
    for call in (sample, traced):
        assert set(call(1.0, np.array([0.2, 1.0])).status.tolist()) == {jaxsde.Status.STALLED}


def _network(matrix, rates, constants):
    return SDE(
        lambda t, x, a: a[0] @ rates(x, a[1]),
        lambda t, x, a: a[0] * jnp.sqrt(rates(x, a[1])),
        (np.array(matrix, float), np.array(constants)),
    )


@pytest.mark.slow
def test_sir_keeps_its_population():
    def rates(x, k):
        return jnp.array([k[0] * x[0] * x[1] / x.sum(), k[1] * x[1]])

    sde = _network([[-1, 0], [1, -1], [0, 1]], rates, [0.5, 0.25])
    x = draw(sde, [900.0, 100.0, 0.0], [1.0, 3.0], 200)
    np.testing.assert_allclose(x.sum(2), 1000, rtol=1e-14)
    assert x.std(0).min() > 1


@pytest.mark.slow
def test_a_network_keeps_its_totals_and_has_its_moments():
    """First-order reactions: the mean and the covariance obey closed linear equations."""
    matrix = np.array([[-1.0, 1, 0, 0], [1, -1, -1, 0], [0, 0, 1, 0], [0, 0, 0, -1], [0, 0, 0, 1]])
    source, k = np.array([0, 1, 1, 3]), np.array([1.0, 0.5, 0.3, 0.2])
    start = np.array([400.0, 300, 0, 500, 0])
    slope = matrix @ (k[:, None] * np.eye(5)[source])

    def change(t, y):
        mean, covariance = y[:5], y[5:].reshape(5, 5)
        spread = slope @ covariance + covariance @ slope.T + matrix * (k * mean[source]) @ matrix.T
        return np.append(slope @ mean, spread)

    end = scipy.integrate.solve_ivp(change, (0, 1), np.append(start, np.zeros(25)), rtol=1e-10).y
    mean, covariance = end[:5, -1], end[5:, -1].reshape(5, 5)

    def observe(count, factor):
        x = draw(_network(matrix, lambda x, k: k * x[source], factor * k), start, 1.0, count)
        np.testing.assert_allclose([x[:, :3].sum(1) / 700, x[:, 3:].sum(1) / 500], 1, rtol=1e-14)
        z = (x - mean).T
        return [*z, *(z[i] * z[j] - covariance[i, j] for i in range(5) for j in range(i + 1))]

    assert_means(observe, 0.0, count=4000, effort=1, error=0.02)


@pytest.mark.slow
def test_a_hawkes_intensity_is_bounded_by_its_own_flow():
    """The rate has no noise, so no ball can bound it."""

    def observe(count, factor):
        excite = Jump(lambda t, x, k: x[0], lambda key, t, x, k: x + jnp.array([k, 1.0]))
        sde = SDE(
            lambda t, x, k: jnp.array([2 * (1 - x[0]), 0]),
            lambda t, x, k: jnp.array([0, 0.1]),
            factor,
            events=[excite],
        )
        return draw(sde, [0.2, 0.0], 2.0, count).T

    expected = [2 - 1.8 * np.exp(-2), 4 + 1.8 * np.expm1(-2)]
    assert_means(observe, expected, count=20_000, effort=4, error=0.1)
