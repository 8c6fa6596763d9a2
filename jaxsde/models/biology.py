"""Populations, epidemics and neurons."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde import arguments
from jaxsde.events import Reset
from jaxsde.models.parameters import parts, positive, reals
from jaxsde.sde import SDE

_STOICHIOMETRY = np.array([[-1.0, 0.0], [1.0, -1.0], [0.0, 1.0]])  # what each flow does to S, I, R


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
    args = reals(0, growth=growth, predation=predation, death=death, feeding=feeding)
    return SDE(_predation_drift, _proportional_noise, args | positive(1, sigma=sigma))


def sir(*, infection: Any = 0.5, recovery: Any = 0.25) -> SDE:
    """dS = -dA, dI = dA - dB, dR = dB, at rates infection S I / (S + I + R) and recovery I.

    The state is (S, I, R). Each of the flows A and B has the root of its rate as its noise.

    >>> model = sir()
    >>> model.drift(0.0, np.array([75.0, 16.0, 9.0]), model.args).tolist()
    [-6.0, 2.0, 4.0]
    """
    return SDE(_sir_drift, _sir_noise, positive(0, infection=infection, recovery=recovery))


def fitzhugh_nagumo(
    *,
    epsilon: Any = 0.1,
    stimulus: Any = 0.0,
    gamma: Any = 1.5,
    beta: Any = 0.8,
    sigma: Any = 0.3,
) -> SDE:
    """dX = (X - W - X^3 + stimulus) dt / epsilon, dW = (gamma X - W + beta) dt + sigma dB.

    The state is (voltage X, recovery W). Only the recovery has noise.

    >>> model = fitzhugh_nagumo(epsilon=0.5, beta=1.0)
    >>> model.drift(0.0, np.array([2.0, 1.0]), model.args).tolist()
    [-14.0, 3.0]
    """
    args = reals(0, stimulus=stimulus, gamma=gamma, beta=beta)
    return SDE(_nagumo_drift, _nagumo_noise, args | positive(0, epsilon=epsilon, sigma=sigma))


def integrate_and_fire(
    *,
    rate: Any = 50.0,
    drive: Any = 1.1,
    sigma: Any = 0.15,
    threshold: Any = 1.0,
    reset: Any = 0.0,
    hold: Any = 0.005,
) -> SDE:
    """dX = rate (drive - X) dt + sigma dW; at threshold, X is set to reset and rests for hold.

    Its one event is the spike.

    >>> model = integrate_and_fire()
    >>> float(model.events[0].inside(0.0, 0.25, model.args))
    0.75
    """
    args = reals(0, rate=rate, drive=drive, threshold=threshold, reset=reset)
    levels = args["reset"], args["threshold"]
    if not arguments.is_traced(levels) and levels[0] >= levels[1]:
        raise ValueError(f"reset must be below threshold, but they are {reset} and {threshold}.")
    spike = Reset(_below_threshold, _after_spike, hold)
    return SDE(_leaky_drift, _neuron_noise, args | positive(0, sigma=sigma), events=[spike])


def _predation_drift(t: Any, x: Any, args: Any) -> Any:
    prey, predators = parts(x, "(prey, predators)")
    births = args["growth"] - args["predation"] * predators
    return jnp.array([prey * births, predators * (args["feeding"] * prey - args["death"])])


def _proportional_noise(t: Any, x: Any, args: Any) -> Any:
    return args["sigma"] * x


def _flows(x: Any, args: Any) -> Any:
    susceptible, infected, removed = parts(x, "(S, I, R)", 3)
    share = susceptible / (susceptible + infected + removed)
    return jnp.array([args["infection"] * share * infected, args["recovery"] * infected])


def _sir_drift(t: Any, x: Any, args: Any) -> Any:
    return _STOICHIOMETRY @ _flows(x, args)


def _sir_noise(t: Any, x: Any, args: Any) -> Any:
    return _STOICHIOMETRY * jnp.sqrt(_flows(x, args))[None]


def _nagumo_drift(t: Any, x: Any, args: Any) -> Any:
    voltage, recovery = parts(x, "(X, W)")
    current = voltage - recovery - voltage**3 + args["stimulus"]
    return jnp.array([current / args["epsilon"], args["gamma"] * voltage - recovery + args["beta"]])


def _nagumo_noise(t: Any, x: Any, args: Any) -> Any:
    return jnp.array([0.0, args["sigma"]])


def _leaky_drift(t: Any, x: Any, args: Any) -> Any:
    (voltage,) = parts(x, "one voltage", 1)
    return args["rate"] * (args["drive"] - voltage)


def _neuron_noise(t: Any, x: Any, args: Any) -> Any:
    return args["sigma"]


def _below_threshold(t: Any, x: Any, args: Any) -> Any:
    return args["threshold"] - x


def _after_spike(key: jax.Array, t: Any, x: Any, args: Any) -> Any:
    return args["reset"]
