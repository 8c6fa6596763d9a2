"""Particles in potentials, oscillators and chaos."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsde.models.parameters import parts, positive, reals
from jaxsde.sde import SDE


def ornstein_uhlenbeck(*, rate: Any = 1.0, mean: Any = 0.0, sigma: Any = 1.0) -> SDE:
    """dX = rate (mean - X) dt + sigma dW, in any dimension.

    Each parameter is one number, or one per coordinate.

    >>> ou = ornstein_uhlenbeck(rate=2.0)
    >>> float(ou.drift(0.0, 1.5, ou.args))
    -3.0
    """
    args = reals(1, rate=rate, mean=mean) | positive(1, sigma=sigma)
    return SDE(_reverting_drift, _additive_noise, args)


def ring(*, rotation: Any = 1.0, sigma: Any = 0.7) -> SDE:
    """dX = (X (1 - |X|^2) + rotation (-X_2, X_1)) dt + sigma dW, in the plane.

    The drift is not a gradient unless `rotation` is zero.

    >>> model = ring(rotation=2.0)
    >>> model.drift(0.0, jnp.array([1.0, 0.0]), model.args).tolist()
    [0.0, 2.0]
    """
    args = reals(0, rotation=rotation) | positive(0, sigma=sigma)
    return SDE(_ring_drift, _additive_noise, args)


def double_well(*, height: Any = 0.25, sigma: Any = 0.7) -> SDE:
    """dX = -V'(X) dt + sigma dW, for V(x) = height (x^2 - 1)^2, in each coordinate.

    >>> model = double_well(height=1.0)
    >>> float(model.drift(0.0, 0.5, model.args))
    1.5
    """
    return SDE(_well_drift, _additive_noise, positive(1, height=height, sigma=sigma))


def lorenz96(*, forcing: Any = 8.0, sigma: Any = 1.0) -> SDE:
    """dX_i = ((X_{i+1} - X_{i-2}) X_{i-1} - X_i + forcing) dt + sigma dW_i, with cyclic indices.

    The start sets the dimension, which is at least 4.

    >>> model = lorenz96()
    >>> model.drift(0.0, jnp.full(4, 8.0), model.args).tolist()
    [0.0, 0.0, 0.0, 0.0]
    """
    args = reals(1, forcing=forcing) | positive(1, sigma=sigma)
    return SDE(_lorenz_drift, _additive_noise, args)


def underdamped_langevin(
    *,
    friction: Any = 1.0,
    mass: Any = 1.0,
    temperature: Any = 1.0,
    stiffness: Any = 1.0,
    potential: Callable[[Any], Any] | None = None,
) -> SDE:
    """dX = V dt, dV = -(friction V + U'(X) / mass) dt + sqrt(2 friction temperature / mass) dW.

    The state is (X, V): two numbers, or a tuple of two arrays, and then each parameter may be one
    per entry. U(X) is the sum of stiffness X^2 / 2, or else of `potential(X)`.

    >>> model = underdamped_langevin(potential=lambda x: x**4)
    >>> [float(rate) for rate in model.drift(0.0, (1.0, 2.0), model.args)]
    [2.0, -6.0]
    """
    if potential is not None and not callable(potential):
        raise TypeError(f"potential must be a function U(x) of the position, not {potential!r}.")
    args = positive(1, friction=friction, mass=mass, temperature=temperature)
    args |= reals(1, stiffness=stiffness) if potential is None else {"potential": potential}
    return SDE(_langevin_drift, _langevin_noise, args)


def _reverting_drift(t: Any, x: Any, args: Any) -> Any:
    return args["rate"] * (args["mean"] - x)


def _additive_noise(t: Any, x: Any, args: Any) -> Any:
    return args["sigma"]


def _ring_drift(t: Any, x: Any, args: Any) -> Any:
    across, up = parts(x, "a point in the plane")
    return x * (1 - across**2 - up**2) + args["rotation"] * jnp.array([-up, across])


def _well_drift(t: Any, x: Any, args: Any) -> Any:
    return 4 * args["height"] * x * (1 - x**2)


def _lorenz_drift(t: Any, x: Any, args: Any) -> Any:
    if jnp.ndim(x) > 1:
        raise ValueError(f"x0 has shape {jnp.shape(x)}, but Lorenz-96's state is a vector.")
    if jnp.size(x) < 4:
        raise ValueError(f"x0 has {jnp.size(x)} coordinates, but Lorenz-96 needs at least 4.")
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + args["forcing"]


def _phase(state: Any) -> tuple[Any, Any]:
    if isinstance(state, list | tuple):
        shapes = [jnp.shape(part) for part in state]
    else:
        shapes = [jnp.shape(state)[1:]] * (len(state) if jnp.ndim(state) else 1)
    if len(shapes) != 2 or shapes[0] != shapes[1]:
        raise ValueError(f"x0 has parts of shapes {shapes}, but this model's state is (X, V).")
    return state[0], state[1]


def _langevin_drift(t: Any, x: Any, args: Any) -> Any:
    position, velocity = _phase(x)
    if "potential" in args:
        slope = jax.grad(lambda at: jnp.sum(args["potential"](at)))(position)
    else:
        slope = args["stiffness"] * position
    return velocity, -args["friction"] * velocity - slope / args["mass"]


def _langevin_noise(t: Any, x: Any, args: Any) -> Any:
    size = jnp.sqrt(2 * args["friction"] * args["temperature"] / args["mass"])
    shape = jnp.shape(_phase(x)[1])
    return jnp.zeros(shape), jnp.broadcast_to(size, shape)
