"""The mean of a payoff of exact draws, and its unbiased gradient."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsde import arguments
from jaxsde.dispatch import Call
from jaxsde.expectations.estimate import Estimate, value_and_grad
from jaxsde.expectations.estimator import estimate
from jaxsde.expectations.numbers import held
from jaxsde.expectations.payoff import Payoff
from jaxsde.method import Method
from jaxsde.sde import SDE
from jaxsde.walk import Walk

__all__ = ["Estimate", "expectation", "value_and_grad"]


def expectation(
    key: jax.Array,
    sde: SDE,
    x0: Any,
    ts: Any,
    payoff: Callable[[Any, Any], Any],
    *,
    num_samples: int,
    t0: Any = 0.0,
    method: Method = Walk(),
    first: Any = 0,
    throw: bool = True,
    progress: bool = False,
    devices: Any = None,
) -> Estimate:
    """Estimate E payoff(X(ts), args) from the draws that `sample` makes with these arguments.

    The `mean` has an unbiased first derivative in `x0`, in `args`, and in whatever the model or
    the payoff closes over. For a payoff f and the weights w of a draw's steps, it is the mean of

        f'(X) X' + (f(X) - the mean of the other draws) * sum(w' / w).

    The estimator is ours. docs/gradients.md lists what it refuses.

    Args:
        payoff: `payoff(values, args)` gives a number, an array or a pytree of them. `values` is
            one draw, built like `x0`, with an axis in front for `ts` unless that is a scalar.
        num_samples: how many draws.
        throw: whether to raise if a draw is unfinished. Otherwise, and always inside `jit` or
            `vmap`, such a draw makes the estimate and its gradient NaN, and `status` says why.

    The other arguments are those of `sample`.

    Raises:
        SamplingError: some draws could not be finished, or have no unbiased derivative.
        TypeError: the gradient that was asked for would be wrong, as for a payoff that jumps.

    Example:
        >>> import jax, jax.numpy as jnp, jaxsde
        >>> key = jax.random.key(0)
        >>> def price(spot):
        ...     sde = jaxsde.models.gbm(rate=0.0, vols=0.2)
        ...     call = lambda s, args: jnp.maximum(s - 100.0, 0.0)
        ...     return jaxsde.expectation(key, sde, spot, 1.0, call, num_samples=10**5)
        >>> delta = jax.grad(lambda spot: price(spot).mean)(100.0)
        >>> round(float(delta), 1)
        0.5
    """
    count = arguments.as_count("num_samples", num_samples, 1)
    options = (count, method, first, throw, progress, devices)
    call = Call(key, held(sde), held(x0), held(t0), held(ts), "ts", *options)
    return estimate(call, Payoff(payoff, sde.args, call), sde, x0, (t0, ts))
