"""Prices and their volatilities."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsde import arguments
from jaxsde.models.parameters import correlation_of, parts, positive, reals
from jaxsde.sde import SDE


def gbm(*, rate: Any = 0.05, vols: Any = (0.2, 0.4), correlation: Any = 0.5) -> SDE:
    """dS_i = rate_i S_i dt + vols_i S_i dW_i, with d<W_i, W_j> = correlation_ij dt.

    There is one coordinate per entry of `vols`. `rate` is one number or one per coordinate, and
    `correlation` is one number for every pair, or a matrix.

    >>> gbm(vols=[0.2, 0.3, 0.4]).args["loadings"].shape
    (3, 3)
    """
    args = reals(1, rate=rate) | positive(1, vols=vols) | reals(2, correlation=correlation)
    rate, vols, correlation = args["rate"], args["vols"].reshape(-1, 1), args["correlation"]
    size = len(vols)
    if rate.shape not in ((), (size,)):
        raise ValueError(f"rate has {rate.size} entries, but vols has {size}.")
    if correlation.shape not in ((), (size, size)):
        raise ValueError(
            f"correlation must be one number or a {size} by {size} matrix, as vols has {size} "
            f"entries, but its shape is {correlation.shape}."
        )
    return SDE(
        _growth_drift, _gbm_noise, {"rate": rate, "loadings": vols * _root(correlation, size)}
    )


def cir(*, kappa: Any = 2.0, theta: Any = 0.09, xi: Any = 0.3) -> SDE:
    """dX = kappa (theta - X) dt + xi sqrt(X) dW, the Cox-Ingersoll-Ross process.

    X touches zero if 2 kappa theta < xi^2, and leaves it again at once.

    >>> model = cir(xi=0.5)
    >>> float(model.diffusion(0.0, 4.0, model.args))
    1.0
    """
    return SDE(_cir_drift, _cir_noise, positive(1, kappa=kappa, theta=theta, xi=xi))


def cev(*, rate: Any = 0.05, sigma: Any = 2.0, beta: Any = 0.5) -> SDE:
    """dS = rate S dt + sigma S^beta dW, constant elasticity of variance.

    S can reach zero if beta < 1, and then stays there.

    >>> model = cev()
    >>> float(model.diffusion(0.0, 100.0, model.args))
    20.0
    """
    return SDE(_growth_drift, _cev_noise, reals(0, rate=rate, beta=beta) | positive(0, sigma=sigma))


def heston(
    *, rate: Any = 0.05, kappa: Any = 2.0, theta: Any = 0.09, xi: Any = 0.3, rho: Any = -0.7
) -> SDE:
    """dS = rate S dt + sqrt(v) S dW, dv = kappa (theta - v) dt + xi sqrt(v) dB, d<W, B> = rho dt.

    The state is (S, v). Feller's condition, 2 kappa theta >= xi^2, need not hold.

    >>> model = heston(rate=0.25)
    >>> model.drift(0.0, np.array([100.0, 0.09]), model.args).tolist()
    [25.0, 0.0]
    """
    args = reals(0, rate=rate) | positive(0, kappa=kappa, theta=theta, xi=xi) | correlation_of(rho)
    return SDE(_heston_drift, _heston_noise, args)


def sabr(*, beta: Any = 1.0, nu: Any = 0.4, rho: Any = -0.3) -> SDE:
    """dF = alpha F^beta dW, d alpha = nu alpha dB, d<W, B> = rho dt.

    The state is (F, alpha). F can reach zero if beta < 1, and then stays there.

    >>> model = sabr(nu=0.5, rho=0.0)
    >>> model.diffusion(0.0, np.array([100.0, 0.25]), model.args).tolist()
    [[25.0, 0.0], [0.0, 0.125]]
    """
    return SDE(
        _no_drift, _sabr_noise, reals(0, beta=beta) | positive(0, nu=nu) | correlation_of(rho)
    )


def asian(*, rate: Any = 0.05, vol: Any = 0.5) -> SDE:
    """dS = rate S dt + vol S dW, dA = S dt.

    The state is (S, A). From A = 0, A(T) / T is the continuous arithmetic average of the price.

    >>> model = asian(rate=0.25)
    >>> model.drift(0.0, np.array([2.0, 0.0]), model.args).tolist()
    [0.5, 2.0]
    """
    return SDE(_asian_drift, _asian_noise, reals(0, rate=rate) | positive(0, vol=vol))


def _no_drift(t: Any, x: Any, args: Any) -> Any:
    return jnp.zeros_like(x)


def _growth_drift(t: Any, x: Any, args: Any) -> Any:
    return args["rate"] * x


def _gbm_noise(t: Any, x: Any, args: Any) -> Any:
    size = len(args["loadings"])
    if jnp.size(x) != size:
        raise ValueError(f"x0 has {jnp.size(x)} coordinates, but vols has {size} entries.")
    return jnp.reshape(x, (size, 1)) * jnp.tril(args["loadings"])  # tril shows the walk the zeros


def _cir_drift(t: Any, x: Any, args: Any) -> Any:
    return args["kappa"] * (args["theta"] - x)


def _cir_noise(t: Any, x: Any, args: Any) -> Any:
    return args["xi"] * jnp.sqrt(x)


def _cev_noise(t: Any, x: Any, args: Any) -> Any:
    return args["sigma"] * x ** args["beta"]


def _heston_drift(t: Any, x: Any, args: Any) -> Any:
    price, variance = parts(x, "(S, v)")
    return jnp.array([args["rate"] * price, _cir_drift(t, variance, args)])


def _heston_noise(t: Any, x: Any, args: Any) -> Any:
    price, variance = parts(x, "(S, v)")
    return _correlated(jnp.sqrt(variance) * price, _cir_noise(t, variance, args), args["rho"])


def _sabr_noise(t: Any, x: Any, args: Any) -> Any:
    forward, alpha = parts(x, "(F, alpha)")
    return _correlated(alpha * forward ** args["beta"], args["nu"] * alpha, args["rho"])


def _asian_drift(t: Any, x: Any, args: Any) -> Any:
    price, _ = parts(x, "(S, A)")
    return jnp.array([args["rate"] * price, price])


def _asian_noise(t: Any, x: Any, args: Any) -> Any:
    price, _ = parts(x, "(S, A)")
    return jnp.array([args["vol"] * price, 0.0])


def _correlated(first: Any, second: Any, rho: Any) -> Any:
    """The diffusion matrix of two noises with these sizes and this correlation."""
    return jnp.array([[first * jnp.sqrt(1 - rho**2), first * rho], [0.0, second]])


def _root(correlation: Any, size: int) -> Any:
    """The Cholesky factor of a correlation matrix, or of one correlation between all pairs."""
    numpy: Any = jnp if arguments.is_traced(correlation) else np
    if not correlation.shape:
        correlation = numpy.where(np.eye(size, dtype=bool), 1.0, correlation)
    if numpy is jnp:
        return jnp.linalg.cholesky(correlation)
    if not (np.allclose(correlation, correlation.T) and np.allclose(correlation.diagonal(), 1)):
        raise ValueError("correlation must be symmetric, with ones on its diagonal.")
    try:
        return np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(
            "correlation must be positive definite. One number for all pairs must lie strictly "
            f"between {-1 / (size - 1):.3g} and 1."
        ) from None
