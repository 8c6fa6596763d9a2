"""Which payoffs are proved to have no jump."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde.expectations.payoff import Payoff
from jaxsde.sde import StateLayout

CALL = SimpleNamespace(
    layout=StateLayout.of_array(()),
    times_shape=(3,),
    dtype=np.dtype(np.float32),
    request=SimpleNamespace(ts=np.arange(3.0)),
)


def check(payoff, in_draw=True, in_strike=False):
    """The payoff gets three times of a scalar state, and a traced strike."""

    def traced(strike):
        made = Payoff(payoff, strike, CALL)
        made.require_continuous(in_draw, [in_strike] * len(made.captured))

    jax.eval_shape(traced, 1.0)


CONTINUOUS = {
    "call": lambda x, k: jnp.maximum(x[-1] - k, 0.0),
    "call by where": lambda x, k: jnp.where(x[-1] > k, 0.9 * (x[-1] - k), 0.0),
    "put by a product": lambda x, k: (k - x[-1]) * (x[-1] <= k),
    "call spread by where": lambda x, k: jnp.where(x < 1, 0.0, jnp.where(x < 2, x - 1, 1.0))[0] * k,
    "relu of a return": lambda x, k: jax.nn.relu(x[2] / x[0] - k),
    "lookback": lambda x, k: x.max() - x[-1],
    "median": lambda x, k: jnp.sort(x)[1],
    "huber": lambda x, k: jnp.where(abs(x) <= 1, x**2 / 2, abs(x) - 0.5),
    "softplus": lambda x, k: jax.nn.softplus(x - k),
    "logsumexp": lambda x, k: jax.nn.logsumexp(x),
    "smoothed digital": lambda x, k: jax.nn.sigmoid((x - k) / 0.01),
    "table": lambda x, k: jnp.interp(x, jnp.arange(3.0), jnp.array([0.0, 2.0, 1.0])),
    "normal cdf": lambda x, k: jax.scipy.stats.norm.cdf(x),
    "no interval rule": lambda x, k: jax.scipy.special.gammaln(x),
    "a switch on constants": lambda x, k: jnp.where(jnp.arange(3) > 0, x, 2.0),
    "nan_to_num": lambda x, k: jnp.where(jnp.isnan(x), 0.0, x),
    "drawdown": lambda x, k: (x.max() - x[-1]) / x.max(),
    "relative error": lambda x, k: abs(x - k) / abs(x),
    "capped return": lambda x, k: jnp.clip(x[1] - x[0], 0.0, k) / x[0],
    "a floor under a denominator": lambda x, k: (x - k) / jnp.maximum(x, k),
    "digital by an arctangent": lambda x, k: jnp.arctan((x - 1) / k),
    "eigenvalues": lambda x, k: jnp.linalg.eigh(jnp.diag(x) + k)[0],
    "spectral norm": lambda x, k: jnp.linalg.norm(jnp.diag(x) + k, 2),
    "order parameter": lambda x, k: abs(jnp.exp(1j * x).mean()),
}
JUMPING = {
    "digital": lambda x, k: x[-1] > k,
    "asset or nothing": lambda x, k: jnp.where(x[-1] > k, x[-1], 0.0),
    "gap": lambda x, k: jnp.where(x[-1] > k, x[-1] - 0.9 * k, 0.0),
    "barrier": lambda x, k: jnp.maximum(x[-1] - k, 0.0) * jnp.all(x > 0.5),
    "one of two": lambda x, k: {"call": jnp.maximum(x - k, 0.0), "digital": 1.0 * (x > k)},
    "worthless": lambda x, k: jnp.maximum(x - k, 0.0) == 0,
    "heaviside": lambda x, k: jnp.heaviside(x - k, 0.5),
    "sign": lambda x, k: jnp.sign(x),
    "sign by a quotient": lambda x, k: (x - k) / jnp.abs(x - k),
    "two tests on one tie": lambda x, k: jnp.where(x <= k, 0.0, 1.0 * (x > k)),
    "a scaled quotient": lambda x, k: 0.5 + 0.5 * (x - k) / jnp.abs(x - k),
    "a reversed quotient": lambda x, k: jnp.abs(x - k) / (k - x),
    "a ramp over its size": lambda x, k: jnp.maximum(x - k, 0.0) / jnp.abs(k - x),
    "a call over its moneyness": lambda x, k: (jnp.maximum(x, k) - k) / (x - k),
    "a step by a sum": lambda x, k: (x + jnp.abs(x)) / (2 * x),
    "a quotient by a root": lambda x, k: x / jnp.sqrt(x**2),
    "the edge of a domain": lambda x, k: jnp.nan_to_num(jnp.sqrt(x) + 1),
    "sorted by keys": lambda x, k: jax.lax.sort_key_val(x, jnp.arange(3.0))[1],
    "round": lambda x, k: jnp.round(x),
    "integer": lambda x, k: x.astype(int),
    "remainder": lambda x, k: x % 1.0,
    "best": lambda x, k: jnp.argmax(x),
    "angle": lambda x, k: jnp.arctan2(x[0], x[1]),
    "angle by a ratio": lambda x, k: jnp.arctan(x[1] / x[0]),
    "wrapped phase": lambda x, k: 2 * jnp.arctan(jnp.tan(x / 2)),
    "complex logarithm": lambda x, k: jnp.log(jnp.exp(1j * x)).imag,
    "eigenvector": lambda x, k: jnp.linalg.eigh(jnp.diag(x))[1][0, 0] ** 2,
    "triangular factor": lambda x, k: jnp.linalg.qr(x[:, None])[1],
    "cond": lambda x, k: jax.lax.cond(x[0] > k, lambda: x[1], lambda: x[2]),
    "histogram": lambda x, k: jnp.searchsorted(jnp.arange(20.0), x),
    "a loop": lambda x, k: jax.lax.while_loop(lambda y: y < k, lambda y: y + 1, x[0]),
    "straight through": lambda x, k: x + jax.lax.stop_gradient(jnp.round(x) - x),
    "behind gammaln": lambda x, k: jax.scipy.special.gammaln(x) > k,
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_payoff_passes(name):
    check(CONTINUOUS[name])
    check(CONTINUOUS[name], in_strike=True)


@pytest.mark.parametrize("name", JUMPING)
def test_a_payoff_that_jumps_is_refused(name):
    with pytest.raises(TypeError, match="no gradient for this payoff"):
        check(JUMPING[name])


def test_only_a_jump_that_moves_matters():
    check(lambda x, k: k * (x > 1), in_draw=False, in_strike=True)
    check(lambda x, k: x * (k > 1), in_draw=True, in_strike=False)
    with pytest.raises(TypeError, match="comparison"):
        check(JUMPING["digital"], in_draw=False, in_strike=True)
