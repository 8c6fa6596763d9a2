"""`expectation` as a user meets it. Linear models keep the compiling short."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from jaxsde import SDE, Status, models
from tests.laws.helpers import KEY, LIMIT

COUNT = 4000
POINT = {"x0": 0.5, "rate": 1.0, "sigma": 0.8, "strike": 0.1}


def call(x, args):
    return jnp.maximum(x - args["strike"], 0.0)


def price(p, payoff=call, ts=1.0, **options):
    """The rate and the strike are in args, and sigma is closed over."""
    args = {"rate": p["rate"], "strike": p["strike"]}
    sde = SDE(lambda t, x, a: -a["rate"] * x, lambda t, x, a: p["sigma"], args)
    sde = dataclasses.replace(sde, events=options.pop("events", ()))
    return jaxsde.expectation(KEY, sde, p["x0"], ts, payoff, **{"num_samples": COUNT} | options)


def mean(p, **options):
    return price(p, **options).mean


def bachelier(p):
    gap = p["x0"] * jnp.exp(-p["rate"]) - p["strike"]
    spread = p["sigma"] * jnp.sqrt(-jnp.expm1(-2 * p["rate"]) / (2 * p["rate"]))
    normal = jax.scipy.stats.norm
    return gap * normal.cdf(gap / spread) + spread * normal.pdf(gap / spread)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def test_the_estimate_is_of_samples_own_draws():
    def payoff(x, args):
        return {"up": x["a"][-1] > 0, "both": (x["a"] * x["b"][:, 1], args)}

    sde = SDE(lambda t, x, a: jax.tree.map(jnp.negative, x), lambda t, x, a: a, 0.5)
    given = KEY, sde, {"a": 0.0, "b": np.ones(2)}, [1.5, 2.0]
    options = {"num_samples": 50, "t0": 1.0, "first": 7}
    found, draws = jaxsde.expectation(*given, payoff, **options), jaxsde.sample(*given, **options)
    values = jax.tree.map(np.float64, jax.vmap(lambda x: payoff(x, 0.5))(draws.values))
    errors = jax.tree.map(lambda x: x.std(0, ddof=1) / np.sqrt(50), values)
    assert jax.tree.structure(found.mean) == jax.tree.structure(values)
    np.testing.assert_allclose(flat(found.values), flat(values), 1e-6)
    np.testing.assert_allclose(
        flat(found.mean), flat(jax.tree.map(lambda x: x.mean(0), values)), 1e-5
    )
    np.testing.assert_allclose(flat(found.standard_error), flat(errors), 1e-5)
    assert np.array_equal(found.work, draws.work) and not found.status.any()


def test_a_gradient_comes_with_its_standard_errors():
    value, slope = jaxsde.value_and_grad(price)(POINT)
    assert value.mean == mean(POINT) and slope.values["rate"].shape == (COUNT,)
    errors = flat(slope.standard_error)
    assert np.all(abs(flat(slope.mean) - flat(jax.grad(bachelier)(POINT))) < LIMIT * errors)
    assert np.all(errors < 0.04 * abs(flat(slope.mean)))
    np.testing.assert_allclose(flat(jax.grad(mean)(POINT)), flat(slope.mean), 1e-4)


@pytest.mark.parametrize("kind", [float, np.array])
def test_forward_mode_takes_numbers_that_are_not_jaxs(kind):
    """With x64 off. The model computes with one that it closes over."""

    def function(width):
        return with_noise(lambda a: width / 2)(1.0)

    found = jax.jvp(function, (kind(0.5),), (kind(1.0),))[1]
    np.testing.assert_allclose(found, jax.grad(function)(0.5), 1e-5)


def test_a_linear_model_flags_a_derivative_that_is_not_finite():
    with pytest.raises(jaxsde.SamplingError, match="GRADIENT_UNDEFINED"):
        jax.grad(with_noise(jnp.sqrt))(0.0)


def batched(function):
    return lambda p: jax.vmap(function)(jax.tree.map(lambda x: jnp.stack([x, 2 * x]), p))


def scanned(p):
    return jax.lax.scan(lambda _, q: (None, price(q)), None, batched(lambda q: q)(p))[1].mean[0]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "transformed",
    [
        jax.grad(jax.jit(mean)),
        slow(lambda p: jax.tree.map(lambda x: x[0], batched(jax.jit(jax.grad(mean)))(p))),
        slow(jax.jit(jax.jacfwd(mean))),
        slow(jax.grad(lambda p: batched(mean)(p)[0])),
        slow(lambda p: jax.tree.map(lambda x: x[0], batched(jax.grad(mean))(p))),
        slow(jax.grad(scanned)),
        slow(jax.grad(jax.checkpoint(mean))),
        slow(
            lambda p: jax.tree.map(lambda x: x[0], jaxsde.value_and_grad(batched(price))(p)[1].mean)
        ),
    ],
)
def test_transformations_give_the_same_gradient(transformed):
    np.testing.assert_allclose(flat(transformed(POINT)), flat(jax.grad(mean)(POINT)), 1e-4)


@pytest.mark.slow
def test_the_standard_error_has_its_own_derivative():
    found = jax.grad(lambda s: price(POINT | {"sigma": s}, lambda x, a: x).standard_error)(0.8)
    np.testing.assert_allclose(found, price(POINT, lambda x, a: x).standard_error / 0.8, 1e-4)


def test_values_have_no_derivative():
    with pytest.raises(TypeError, match="`values` have no gradient"):
        jax.grad(lambda p: price(p).values.var())(POINT)
    assert np.isnan(flat(jax.jacfwd(lambda p: price(p).values.var())(POINT))).all()


JUMP = jaxsde.Jump(lambda t, x, a: 1.0, lambda key, t, x, a: x + 1)


def in_one(name, **options):
    return lambda value: mean(POINT | {name: value}, **options)


def with_noise(noise):
    def function(sigma):
        sde = SDE(lambda t, x, a: -x, lambda t, x, a: noise(a), sigma)
        return jaxsde.expectation(KEY, sde, 0.0, 1.0, lambda x, a: x * x, num_samples=4).mean

    return function


def with_complex_noise(number):
    return with_noise(lambda a: jnp.real(number))(1.0)


@jax.custom_jvp
def rounded(x):
    return jnp.round(x, 3)


rounded.defjvp(lambda primals, tangents: (rounded(*primals), *tangents))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (in_one("x0", payoff=lambda x, a: x > 0), "this payoff"),
        (in_one("strike", payoff=lambda x, a: x > a["strike"]), "this payoff"),
        (jax.grad(in_one("x0")), "first derivatives only"),
        (jax.grad(in_one("strike")), "first derivatives only"),
        (jax.jit(jax.grad(in_one("sigma"))), "first derivatives only"),
        (lambda k: jax.grad(lambda x: mean(POINT | {"x0": x, "strike": k}))(0.5), "first deriv"),
        (lambda x: jax.value_and_grad(in_one("x0"))(x)[0], "first derivatives only"),
        (lambda t: mean(POINT, ts=t), "t0 or ts"),
        (jax.jit(lambda t: mean(POINT, t0=t)), "t0 or ts"),
        (in_one("rate", events=[JUMP]), "events"),
        (in_one("sigma", events=[JUMP]), "events"),
        (jax.jit(in_one("x0", events=[JUMP])), "events"),
        (in_one("x0", method=jaxsde.Girsanov()), "Girsanov"),
        (lambda s: with_complex_noise(jax.lax.complex(s, s)), "complex"),
        (with_noise(rounded), "custom derivative at .*test_expectation"),
        (with_noise(jax.lax.stop_gradient), "stop_gradient at .*test_expectation"),
        (lambda x: jaxsde.sample(KEY, models.ring(), [x, x], 1.0).values[0], "jaxsde.expectation"),
    ],
)
def test_a_wrong_gradient_is_refused_by_name(function, cause):
    with pytest.raises(TypeError, match=cause):
        jax.grad(function)(0.5)


def test_a_low_feller_ratio_is_refused_at_once():
    def function(xi):
        sde = models.heston(xi=xi)
        return jaxsde.expectation(KEY, sde, [1.0, 0.09], 1.0, lambda x, a: x[0], num_samples=9).mean

    with pytest.raises(jaxsde.SamplingError, match="infinite variance.*Feller"):
        jax.grad(function)(0.8)


@pytest.mark.slow
def test_a_run_that_stops_early_blames_no_draw_that_it_never_ran():
    def function(rate):
        sde = SDE(lambda t, x, a: -a * jnp.abs(x), lambda t, x, a: 1.0, rate)
        return jaxsde.expectation(KEY, sde, 0.1, 1.0, lambda x, a: x, num_samples=10**6).mean

    with pytest.raises(jaxsde.SamplingError, match="(?s)was stopped.*GRADIENT_KINK") as error:
        jax.grad(function)(1.0)
    assert "GRADIENT_UNDEFINED" not in str(error.value)


@pytest.mark.parametrize("payoff", [call, lambda x, a: a["strike"]])
def test_unfinished_draws_never_drop_out(payoff):
    """The draws are near float32's largest number, and some are beyond it."""
    point = POINT | {"sigma": 3e38}
    with pytest.raises(jaxsde.SamplingError, match="OVERFLOW"):
        jax.grad(mean)(point, payoff=payoff)
    value, slope = jaxsde.value_and_grad(price)(point, payoff=payoff, throw=False)
    assert set(value.status.tolist()) == {Status.OK, Status.OVERFLOW}
    assert np.array_equal(np.isnan(value.values), value.status > 0)
    assert np.isnan(flat([value.mean, value.standard_error, slope.mean])).all()
    assert np.isnan(jax.grad(mean)(point, payoff=payoff, throw=False)["strike"])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"payoff": 1.0}, TypeError, "payoff must be a function"),
        ({"payoff": lambda x: x}, TypeError, r"two arguments, \(values, args\)"),
        ({"payoff": lambda x, a: None}, TypeError, "payoff returned None"),
        ({"payoff": lambda x, a: {}}, TypeError, "holds no number"),
        ({"payoff": lambda x, a: max(x, 0.0)}, TypeError, "jnp.maximum"),
        ({"payoff": lambda x, a: jnp.exp(1j * x)}, TypeError, "complex"),
        ({"num_samples": None}, TypeError, "num_samples"),
        ({"num_samples": 0}, ValueError, "num_samples"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        price(POINT, **options)


def test_value_and_grad_needs_an_estimate():
    with pytest.raises(TypeError, match="returns the Estimate"):
        jaxsde.value_and_grad(lambda x: 2 * x)(1.0)
    with pytest.raises(TypeError, match="unchanged"):
        jaxsde.value_and_grad(lambda x: dataclasses.replace(price(POINT), mean=x))(1.0)
