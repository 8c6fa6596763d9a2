"""Prices with lognormal jumps."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsde.events import Jump
from jaxsde.models.finance import heston
from jaxsde.models.parameters import not_negative, parts, positive, reals
from jaxsde.sde import SDE


def merton(
    *,
    rate: Any = 0.05,
    vol: Any = 0.2,
    intensity: Any = 68.2,
    jump_mean: Any = 0.0,
    jump_std: Any = 0.02,
) -> SDE:
    """dS = (rate - intensity k) S dt + vol S dW; at each jump, log S gains a normal.

    The normal has mean `jump_mean` and deviation `jump_std`. k is the mean relative jump,
    exp(jump_mean + jump_std^2 / 2) - 1, so the mean of S grows at `rate`.

    >>> model = merton(intensity=3.0)
    >>> float(model.events[0].rate(0.0, 100.0, model.args))
    3.0
    """
    args = reals(0, rate=rate) | positive(0, vol=vol) | _jumps(intensity, jump_mean, jump_std)
    return SDE(_merton_drift, _merton_noise, args, events=[_JUMP])


def bates(
    *,
    rate: Any = 0.05,
    kappa: Any = 2.0,
    theta: Any = 0.09,
    xi: Any = 0.3,
    rho: Any = -0.7,
    intensity: Any = 2.0,
    jump_mean: Any = -0.05,
    jump_std: Any = 0.1,
) -> SDE:
    """dS = (rate - intensity k) S dt + sqrt(v) S dW, with heston's v and merton's jumps in S.

    The state is (S, v).

    >>> model = bates(jump_mean=0.0, jump_std=0.0, rate=0.25)
    >>> model.drift(0.0, jnp.array([100.0, 0.09]), model.args).tolist()
    [25.0, 0.0]
    """
    args = heston(rate=rate, kappa=kappa, theta=theta, xi=xi, rho=rho).args
    args |= _jumps(intensity, jump_mean, jump_std)
    return SDE(_bates_drift, _HESTON.diffusion, args, events=[_JUMP])


def _jumps(intensity: Any, jump_mean: Any, jump_std: Any) -> dict[str, Any]:
    return not_negative(0, intensity=intensity, jump_std=jump_std) | reals(0, jump_mean=jump_mean)


def _compensated_rate(args: Any) -> Any:
    mean_jump = jnp.expm1(args["jump_mean"] + args["jump_std"] ** 2 / 2)
    return args["rate"] - args["intensity"] * mean_jump


def _merton_drift(t: Any, x: Any, args: Any) -> Any:
    (price,) = parts(x, "one price", 1)
    return _compensated_rate(args) * price


def _merton_noise(t: Any, x: Any, args: Any) -> Any:
    return args["vol"] * x


def _bates_drift(t: Any, x: Any, args: Any) -> Any:
    return _HESTON.drift(t, x, args | {"rate": _compensated_rate(args)})


def _intensity(t: Any, x: Any, args: Any) -> Any:
    return args["intensity"]


def _after_jump(key: jax.Array, t: Any, x: Any, args: Any) -> Any:
    factor = jnp.exp(args["jump_mean"] + args["jump_std"] * jax.random.normal(key))
    return jnp.asarray(x).at[0].multiply(factor) if jnp.ndim(x) else factor * x


_HESTON = heston()
_JUMP = Jump(_intensity, _after_jump)
