"""Algorithm 2 through `sample`: its law, its budgets and its errors."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxsde
from jaxsde import SDE, SamplingError, Status
from jaxsde.girsanov import Girsanov
from tests.tes.support import geometric, linear, misfit, mutant, rotation

KEY = jax.random.key(0)
X0 = [1.0, 0.0]
LIMIT = 4  # standard errors
QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
method = importlib.import_module("jaxsde.girsanov.method")


def draw(sde, x0, ts, count, first=0, t0=0.0, **options):
    return jaxsde.sample(
        KEY,
        sde,
        x0,
        ts,
        num_samples=count,
        method=Girsanov(**options),
        first=first,
        t0=t0,
        throw=False,
    )


def normal_misfit(values, mean, covariance):
    """Against a normal law, by quantiles of each whitened coordinate and of the radius."""
    values = np.asarray(values, float).reshape(len(values), -1)
    white = (values - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    ranks = np.column_stack([stats.norm.cdf(white), stats.chi2.cdf((white**2).sum(1), len(mean))])
    hits = (ranks[..., None] < QUANTILES).reshape(len(values), -1)
    return misfit(hits, np.isnan(values).any(1), np.tile(QUANTILES, ranks.shape[1]))


def linear_law(matrix, noise, x0, horizon):
    """The mean and covariance of dX = matrix X dt + noise dW, by Van Loan's exponential."""
    blocks = linalg.expm(horizon * np.block([[-matrix, noise @ noise.T], [0 * matrix, matrix.T]]))
    flow = blocks[2:, 2:].T
    return flow @ x0, flow @ blocks[:2, 2:]


def shifted_misfit(count, **options):
    """A constant drift is decided at the first level, so this isolates the bins and proposals."""
    draws = draw(linear(shift=(0.6, -0.4)), X0, 1.0, count, max_proposals=1000, **options)
    return normal_misfit(draws.values, np.array([1.6, -0.4]), np.eye(2))


@pytest.mark.parametrize("bins", ["geometric", "unit"])
def test_both_kinds_of_bin_give_the_exact_law(bins):
    assert shifted_misfit(2000, bins=bins) < LIMIT


@pytest.mark.parametrize(
    ("old", "new", "bins"),
    [
        ("lower = np.maximum(lower, np.log(uniform) + upper)", "pass", "geometric"),
        ("starts, drifted=True", "starts, drifted=False", "unit"),
    ],
    ids=["no uniform", "bin drawn without the drift"],
)
def test_a_mistake_in_either_stage_is_detected(old, new, bins, monkeypatch):
    monkeypatch.setattr(method, "transition", mutant("jaxsde.girsanov.stages", old, new).transition)
    assert shifted_misfit(600, bins=bins) > LIMIT


@pytest.mark.parametrize(
    ("count", "max_level"), [(500, 14), pytest.param(4000, 18, marks=pytest.mark.slow)]
)
def test_a_rotating_model_with_correlated_noise_has_the_exact_law(count, max_level):
    matrix, noise = np.array([[-0.1, -0.4], [0.4, -0.1]]), np.array([[1.0, 0.3], [-0.2, 0.8]])
    x0 = np.array([3.0, 0.0])
    draws = draw(
        linear(matrix, noise=noise), x0, 0.5, count, max_level=max_level, max_proposals=500
    )
    assert normal_misfit(draws.values, *linear_law(matrix, noise, x0, 0.5)) < LIMIT
    # Keeping only the gradient part of the drift is what earlier exact methods would need.
    assert normal_misfit(draws.values, *linear_law(-0.1 * np.eye(2), noise, x0, 0.5)) > LIMIT


def test_a_skeleton_with_a_time_dependent_drift_has_the_joint_law():
    ts, trend = np.array([1.0, 1.3, 1.3, 1.5]), np.array([1.0, 0.0])
    draws = draw(linear(trend=trend), X0, ts, 600, t0=1.0, max_level=12, max_proposals=300)
    finished = np.asarray(draws.values)[np.asarray(draws.status) == Status.OK]
    assert (finished[:, 0] == X0).all() and (finished[:, 1] == finished[:, 2]).all()
    later, values = ts[[1, 3]], np.asarray(draws.values)[:, [1, 3]]
    mean = (X0 + np.outer(later**2 - 1, trend) / 2).ravel()
    covariance = np.kron(np.minimum.outer(later, later) - 1, np.eye(2))
    assert normal_misfit(values, mean, covariance) < LIMIT
    assert normal_misfit(values, mean, np.diag(np.diag(covariance))) > LIMIT
    from_zero = (X0 + np.outer((later - 1) ** 2, trend) / 2).ravel()
    assert normal_misfit(values, from_zero, covariance) > LIMIT


def test_a_scalar_state_with_two_noises():
    sde = SDE(lambda t, x, args: 0.5, lambda t, x, args: jnp.array([0.6, 0.8]))
    draws = draw(sde, 1.0, 1.0, 600)
    assert draws.values.shape == (600,)
    assert normal_misfit(draws.values, np.array([1.5]), np.eye(1)) < LIMIT
    assert normal_misfit(draws.values, np.array([1.5]), 0.36 * np.eye(1)) > LIMIT


@pytest.mark.parametrize(
    ("count", "max_level"), [(400, 14), pytest.param(2000, 18, marks=pytest.mark.slow)]
)
def test_a_nonlinear_rotation_agrees_with_the_walk(count, max_level):
    def drift(t, x, args):
        return args[0] * jnp.array([-jnp.sin(x[1]), jnp.sin(x[0])])

    def walked(speed):
        sde = SDE(drift, noise, (speed,))
        return np.asarray(jaxsde.sample(jax.random.key(1), sde, x0, 0.4, num_samples=many).values)

    noise, x0, many = lambda t, x, args: 0.5, [1.5, -1.5], 25 * count
    draws = draw(SDE(drift, noise, (0.6,)), x0, 0.4, count, max_level=max_level, max_proposals=500)
    values, unfinished = np.asarray(draws.values), np.asarray(draws.status) != Status.OK

    def against(reference):
        hits = (values[:, None] < np.quantile(reference, QUANTILES, axis=0)).reshape(count, -1)
        return misfit(hits, unfinished, np.repeat(QUANTILES, 2)) / np.sqrt(1 + count / many)

    assert against(walked(0.6)) < LIMIT < against(walked(1e-9))  # zero would compile anew


def test_draws_depend_on_neither_the_batch_nor_the_budgets():
    def run(count, first=0, max_level=14, max_proposals=200):
        options = {"max_level": max_level, "max_proposals": max_proposals}
        return draw(rotation(0.5), X0, [0.5, 1.0], count, first, **options)

    whole, part, small = run(40), run(7, first=20), run(40, max_level=11, max_proposals=5)
    for name in ("values", "status", "work"):
        np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[20:27])
    status = np.asarray(small.status)
    assert set(status.tolist()) == {Status.OK, Status.MAX_LEVEL, Status.MAX_PROPOSALS}
    finished = status == Status.OK
    np.testing.assert_array_equal(small.values[finished], whole.values[finished])
    np.testing.assert_array_equal(
        small.details["proposals"][finished], whole.details["proposals"][finished]
    )
    assert np.isnan(small.values[~finished, -1]).all()


def test_an_undecided_proposal_is_never_skipped():
    """Skipping would return a later proposal, which a larger budget would then contradict."""
    small, large = (
        draw(rotation(0.5), X0, 1.0, 100, max_level=level, max_proposals=40) for level in (8, 13)
    )
    stuck = (np.asarray(small.status) == Status.MAX_LEVEL) & (small.details["proposals"] > 0)
    accepted_there = small.details["proposals"] == large.details["proposals"]
    assert (stuck & accepted_there & (np.asarray(large.status) == Status.OK)).sum() > 5
    finished = np.asarray(small.status) == Status.OK
    np.testing.assert_array_equal(small.values[finished], large.values[finished])


def test_a_hopeless_model_raises_after_a_few_draws():
    sde = SDE(lambda t, x, args: -jnp.sign(x), lambda t, x, args: 1.0)
    with pytest.raises(
        SamplingError, match=r"(?s)2 of 100,000 draws had ended.*MAX_LEVEL.*two derivatives"
    ):
        jaxsde.sample(KEY, sde, 0.0, 1.0, num_samples=10**5, method=Girsanov(max_level=8))


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (geometric(0.1, 0.3), "constant diffusion.*Walk.*Multilevel"),
        (SDE(lambda t, x, args: 0.0, lambda t, x, args: 1 + t), "constant diffusion"),
        (linear(noise=[[1, 1], [2, 2]]), "full rank.*tes"),
        (linear(noise=[[1], [2]]), "full rank"),
        (linear(noise=[[1, 0], [0, 0]]), "full rank"),
        (linear(shift=(np.inf, 0)), "NaN or infinite"),
    ],
)
def test_models_that_it_cannot_sample(sde, message):
    with pytest.raises(ValueError, match=message):
        draw(sde, X0, 1.0, 1)


@pytest.mark.parametrize("options", [{"max_level": 3}, {"max_proposals": 0}, {"bins": "wide"}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Girsanov(**options)
