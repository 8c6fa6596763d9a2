"""Bernoulli factories: coins with a new mean, made from flips of a coin whose mean is unknown."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde.multilevel.coins import Source, check_generator


def linear_factory(
    generator: Source, flip: Callable[[], Any], constant: float, slack: float
) -> bool:
    """A coin with mean `constant * q`, from flips with mean q.

    This is Huber's factory, which the paper quotes as its Theorem 5. It keeps an exponent i such
    that the answer has mean (constant * q)^i, and each flip moves i while preserving that mean.
    It takes fewer than `10 * constant / slack` flips on average.

    Args:
        generator: the source of the factory's own randomness: `Coins`, or a NumPy generator.
        flip: returns one independent flip.
        constant: the multiplier, zero or more.
        slack: a number in (0, 1) with `constant * q <= 1 - slack`. No factory can check this
            promise; if it is broken the mean is neither `constant * q` nor `1 - slack`.

    Example:
        >>> import jax
        >>> from jaxsde.multilevel import Coins, linear_factory
        >>> generator = Coins(jax.random.key(0))
        >>> flip = lambda: generator.random() < 0.1
        >>> coins = [linear_factory(generator, flip, 3.0, 0.5) for _ in range(1000)]
        >>> round(sum(coins) / 1000, 1)
        0.3
    """
    check_generator(generator)
    if not 0 <= constant < math.inf:
        raise ValueError(f"constant must be finite and not negative, not {constant}.")
    if not 0 < slack < 1:
        raise ValueError(f"slack must lie strictly between 0 and 1, not {slack}.")
    if constant <= 1:
        return bool(generator.random() < constant and flip())
    # 0.644 and 4.6 are Huber's tuning. They affect the cost and not the mean.
    slack = min(slack, 0.644)
    ceiling, exponent = 4.6 / slack, 1
    while True:
        while 0 < exponent < ceiling:
            exponent += -1 if flip() else int(generator.geometric(1 - 1 / constant)) - 1
        if exponent == 0:
            return True
        growth = 1 + slack / 2
        if generator.random() >= growth**-exponent:
            return False
        constant, slack, ceiling = constant * growth, slack / 2, ceiling * 2


def signed_coin(generator: Source, successes: Callable[[int], int], gain: float) -> bool:
    """A coin with mean (1 + y)/2, where y = gain (2q - 1), from flips with mean q.

    It stands in for the paper's Algorithm 4: both turn a signed estimate into a bounded,
    non-negative one with the same mean. A clipped estimate of y is corrected, without bias, each
    time the number of flips doubles, until the corrections to come cannot change the answer.
    It takes at least `4 * gain**2` flips, and more than m with probability about `gain**2 / m`.

    Args:
        generator: the source of the coin's own randomness: `Coins`, or a NumPy generator.
        successes: given m, returns the number of successes in m new independent flips.
        gain: a positive number with |y| <= 1/2. The coin cannot check this promise.

    Example:
        >>> import numpy as np
        >>> from jaxsde.multilevel import signed_coin
        >>> generator = np.random.default_rng(0)
        >>> successes = lambda flips: generator.binomial(flips, 0.54)  # y = 0.4
        >>> round(sum(signed_coin(generator, successes, 5.0) for _ in range(1000)) / 1000, 1)
        0.7
    """
    check_generator(generator)
    if not 0 < gain < 2**30:
        raise ValueError(f"gain must be positive and below 2**30, not {gain}.")
    flips = first_flips(gain)
    threshold = 2 * generator.random() - 1
    total = int(successes(flips))
    estimate = float(soft_clip(gain * (2 * total - flips) / flips))
    while abs(threshold - estimate) <= gain**2 / (flips - 1):
        total += int(successes(flips))
        estimate += correction(gain, flips, total)
        flips *= 2
    return threshold < estimate


def first_flips(gain: float) -> int:
    """The fewest flips after which all the signed coin's corrections total at most 1/4."""
    return math.ceil(4 * gain**2) + 1


def soft_clip(value: Any) -> Any:
    """The identity on [-1/2, 1/2], bending to +-3/4 with second derivative at most 2."""
    size = np.minimum(np.abs(value), 1.0)
    return np.sign(value) * np.where(size <= 0.5, size, 0.75 - (1 - size) ** 2)


def correction(gain: float, half: int, total: int) -> float:
    """The estimate from 2 * half flips, less the mean, given their total, of that from half."""
    # By Hoeffding's inequality the counts left out weigh under 1e-21, far below rounding.
    reach = 5 * math.sqrt(half) + 1
    least = max(0, total - half, math.floor(total / 2 - reach))
    most = min(half, total, math.ceil(total / 2 + reach))
    counts = np.arange(least, most + 1, dtype=np.float64)
    below = counts[:-1]
    ratios = (half - below) * (total - below) / ((below + 1) * (half - total + below + 1))
    log_weights = np.concatenate([[0.0], np.cumsum(np.log(ratios))])
    weights = np.exp(log_weights - log_weights.max())
    coarse = np.sum(weights * soft_clip(gain * (2 * counts - half) / half)) / weights.sum()
    return float(soft_clip(gain * (total - half) / half) - coarse)
