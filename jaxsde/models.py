"""Well-known diffusions. Each is a plain `SDE`, with no special path through the samplers.

Parameters travel in `args` and the coefficients are module-level functions, so new values never
recompile. Parameters may be traced; concrete ones are checked.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsde import arguments
from jaxsde.sde import SDE

__all__ = [
    "cev",
    "cir",
    "double_well",
    "gbm",
    "heston",
    "lorenz96",
    "lotka_volterra",
    "ornstein_uhlenbeck",
    "ring",
    "sabr",
]


def ornstein_uhlenbeck(*, rate: Any = 1.0, mean: Any = 0.0, sigma: Any = 1.0) -> SDE:
    """dX = rate (mean - X) dt + sigma dW, in any dimension.

    Each parameter is one number, or one per coordinate.

    >>> ou = ornstein_uhlenbeck(rate=2.0)
    >>> float(ou.drift(0.0, 1.5, ou.args))
    -3.0
    """
    args = _reals(1, rate=rate, mean=mean) | _positive(1, sigma=sigma)
    return SDE(_reverting_drift, _additive_noise, args)


def gbm(*, rate: Any = 0.05, vols: Any = (0.2, 0.4), correlation: Any = 0.5) -> SDE:
    """dS_i = rate_i S_i dt + vols_i S_i dW_i, with d<W_i, W_j> = correlation_ij dt.

    There is one coordinate per entry of `vols`. `rate` is one number or one per coordinate, and
    `correlation` is one number for every pair, or a matrix.

    >>> gbm(vols=[0.2, 0.3, 0.4]).args["loadings"].shape
    (3, 3)
    """
    args = _reals(1, rate=rate) | _positive(1, vols=vols) | _reals(2, correlation=correlation)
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

    X reaches zero if 2 kappa theta < xi^2, and a draw that does so cannot be finished.

    >>> model = cir(xi=0.5)
    >>> float(model.diffusion(0.0, 4.0, model.args))
    1.0
    """
    return SDE(_cir_drift, _cir_noise, _positive(1, kappa=kappa, theta=theta, xi=xi))


def cev(*, rate: Any = 0.05, sigma: Any = 2.0, beta: Any = 0.5) -> SDE:
    """dS = rate S dt + sigma S^beta dW, constant elasticity of variance.

    S can reach zero if beta < 1. Use `first_exit` to absorb it there.

    >>> model = cev()
    >>> float(model.diffusion(0.0, 100.0, model.args))
    20.0
    """
    return SDE(
        _growth_drift, _cev_noise, _reals(0, rate=rate, beta=beta) | _positive(0, sigma=sigma)
    )


def heston(
    *, rate: Any = 0.05, kappa: Any = 2.0, theta: Any = 0.09, xi: Any = 0.3, rho: Any = -0.7
) -> SDE:
    """dS = rate S dt + sqrt(v) S dW, dv = kappa (theta - v) dt + xi sqrt(v) dB, d<W, B> = rho dt.

    The state is (S, v). The variance reaches zero if 2 kappa theta < xi^2, and a draw that does
    so cannot be finished.

    >>> model = heston(rate=0.25)
    >>> model.drift(0.0, np.array([100.0, 0.09]), model.args).tolist()
    [25.0, 0.0]
    """
    args = _reals(0, rate=rate) | _positive(0, kappa=kappa, theta=theta, xi=xi) | _rho(rho)
    return SDE(_heston_drift, _heston_noise, args)


def sabr(*, beta: Any = 1.0, nu: Any = 0.4, rho: Any = -0.3) -> SDE:
    """dF = alpha F^beta dW, d alpha = nu alpha dB, d<W, B> = rho dt.

    The state is (F, alpha). F can reach zero if beta < 1. Use `first_exit` to absorb it there.

    >>> model = sabr(nu=0.5, rho=0.0)
    >>> model.diffusion(0.0, np.array([100.0, 0.25]), model.args).tolist()
    [[25.0, 0.0], [0.0, 0.125]]
    """
    return SDE(_no_drift, _sabr_noise, _reals(0, beta=beta) | _positive(0, nu=nu) | _rho(rho))


def ring(*, rotation: Any = 1.0, sigma: Any = 0.7) -> SDE:
    """dX = (X (1 - |X|^2) + rotation (-X_2, X_1)) dt + sigma dW, in the plane.

    The drift is not a gradient unless `rotation` is zero.

    >>> model = ring(rotation=2.0)
    >>> model.drift(0.0, np.array([1.0, 0.0]), model.args).tolist()
    [0.0, 2.0]
    """
    args = _reals(0, rotation=rotation) | _positive(0, sigma=sigma)
    return SDE(_ring_drift, _additive_noise, args)


def double_well(*, height: Any = 0.25, sigma: Any = 0.7) -> SDE:
    """dX = -V'(X) dt + sigma dW, for V(x) = height (x^2 - 1)^2, in each coordinate.

    >>> model = double_well(height=1.0)
    >>> float(model.drift(0.0, 0.5, model.args))
    1.5
    """
    return SDE(_well_drift, _additive_noise, _positive(1, height=height, sigma=sigma))


def lotka_volterra(
    *,
    growth: Any = 1.0,
    predation: Any = 1.0,
    death: Any = 1.0,
    feeding: Any = 1.0,
    sigma: Any = 0.2,
) -> SDE:
    """dX = X (growth - predation Y) dt + sigma X dW, dY = Y (feeding X - death) dt + sigma Y dB.

    The state is (prey X, predators Y). W and B are independent; `sigma` is one number or two.

    >>> model = lotka_volterra()
    >>> model.drift(0.0, np.array([2.0, 1.0]), model.args).tolist()
    [0.0, 1.0]
    """
    args = _reals(0, growth=growth, predation=predation, death=death, feeding=feeding)
    return SDE(_predation_drift, _proportional_noise, args | _positive(1, sigma=sigma))


def lorenz96(*, forcing: Any = 8.0, sigma: Any = 1.0) -> SDE:
    """dX_i = ((X_{i+1} - X_{i-2}) X_{i-1} - X_i + forcing) dt + sigma dW_i, with cyclic indices.

    The start sets the dimension, which is at least 4.

    >>> model = lorenz96()
    >>> model.drift(0.0, np.full(4, 8.0), model.args).tolist()
    [0.0, 0.0, 0.0, 0.0]
    """
    args = _reals(1, forcing=forcing) | _positive(1, sigma=sigma)
    return SDE(_lorenz_drift, _additive_noise, args)


def _no_drift(t: Any, x: Any, args: Any) -> Any:
    return jnp.zeros_like(x)


def _growth_drift(t: Any, x: Any, args: Any) -> Any:
    return args["rate"] * x


def _reverting_drift(t: Any, x: Any, args: Any) -> Any:
    return args["rate"] * (args["mean"] - x)


def _additive_noise(t: Any, x: Any, args: Any) -> Any:
    return args["sigma"]


def _proportional_noise(t: Any, x: Any, args: Any) -> Any:
    return args["sigma"] * x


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
    price, variance = _pair(x, "(S, v)")
    return jnp.array([args["rate"] * price, _cir_drift(t, variance, args)])


def _heston_noise(t: Any, x: Any, args: Any) -> Any:
    price, variance = _pair(x, "(S, v)")
    return _correlated(jnp.sqrt(variance) * price, _cir_noise(t, variance, args), args["rho"])


def _sabr_noise(t: Any, x: Any, args: Any) -> Any:
    forward, alpha = _pair(x, "(F, alpha)")
    return _correlated(alpha * forward ** args["beta"], args["nu"] * alpha, args["rho"])


def _ring_drift(t: Any, x: Any, args: Any) -> Any:
    across, up = _pair(x, "a point in the plane")
    return x * (1 - across**2 - up**2) + args["rotation"] * jnp.array([-up, across])


def _well_drift(t: Any, x: Any, args: Any) -> Any:
    return 4 * args["height"] * x * (1 - x**2)


def _predation_drift(t: Any, x: Any, args: Any) -> Any:
    prey, predators = _pair(x, "(prey, predators)")
    births = args["growth"] - args["predation"] * predators
    return jnp.array([prey * births, predators * (args["feeding"] * prey - args["death"])])


def _lorenz_drift(t: Any, x: Any, args: Any) -> Any:
    if jnp.size(x) < 4:
        raise ValueError(f"x0 has {jnp.size(x)} coordinates, but Lorenz-96 needs at least 4.")
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + args["forcing"]


def _correlated(first: Any, second: Any, rho: Any) -> Any:
    """The diffusion matrix of two noises with these sizes and this correlation."""
    return jnp.array([[first * jnp.sqrt(1 - rho**2), first * rho], [0.0, second]])


def _pair(x: Any, state: str) -> tuple[Any, Any]:
    if jnp.shape(x) != (2,):
        raise ValueError(f"x0 has shape {jnp.shape(x)}, but this model's state is {state}.")
    return x[0], x[1]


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


def _reals(
    rank: int, test: Callable[[Any], Any] = np.isfinite, need: str = "finite", /, **given: Any
) -> dict[str, Any]:
    """Parameters as arrays of at most this rank, tested where they are concrete."""
    args = {}
    for name, value in given.items():
        traced = arguments.is_traced(value)
        array = jnp.asarray(value, float) if traced else arguments.as_numpy(name, value)
        if array.ndim > rank or not array.size:
            kinds = ("one number", "a number or a vector", "a number or a matrix")
            raise ValueError(f"{name} must be {kinds[rank]}, but its shape is {array.shape}.")
        if not traced and not np.all(np.isfinite(array) & test(array)):
            raise ValueError(f"{name} must be {need}, not {array.tolist()}.")
        args[name] = array
    return args


def _positive(rank: int, /, **given: Any) -> dict[str, Any]:
    return _reals(rank, lambda value: value > 0, "positive and finite", **given)


def _rho(rho: Any) -> dict[str, Any]:
    return _reals(0, lambda value: abs(value) < 1, "strictly between -1 and 1", rho=rho)
