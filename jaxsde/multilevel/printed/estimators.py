"""The paper's density estimators: Lambda_n of Lemma 2, and Lambda_n^+ of Algorithm 4."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde.arguments import as_count, as_positive
from jaxsde.multilevel.budget import Budget
from jaxsde.multilevel.coins import Source, check_generator
from jaxsde.multilevel.factories import linear_factory


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The radii and bounds of Lemma 2, for Euclidean balls.

    The radii are r_n = r_1 / n^3, with r_1 = min(margin, 3 delta / (2 pi^2 C)). The paper takes
    C and delta on the cell widened by r_1, which is circular; a fixed margin breaks the circle.

    Attributes:
        lipschitz: C, on the cell widened by `margin`.
        lower_bound: delta, on the same set.
        dimension: the number of coordinates.
        margin: the largest radius allowed.

    Example:
        >>> from jaxsde.multilevel import printed
        >>> schedule = printed.Schedule(lipschitz=0.242, lower_bound=0.2, dimension=1, margin=0.15)
        >>> round(schedule.radius(1), 3), round(schedule.bound(1), 1)
        (0.126, 39.8)
    """

    lipschitz: float
    lower_bound: float
    dimension: int
    margin: float

    def __post_init__(self) -> None:
        for name in ("lipschitz", "lower_bound", "margin"):
            as_positive(name, getattr(self, name))
        as_count("dimension", self.dimension, 1)

    def radius(self, level: Any) -> Any:
        """r_n, for n >= 1."""
        first = min(self.margin, 3 * self.lower_bound / (2 * math.pi**2 * self.lipschitz))
        return first / (1.0 * level) ** 3

    def volume(self, level: Any) -> Any:
        """V(r_n), the volume of the ball."""
        half = self.dimension / 2
        return math.pi**half / math.gamma(half + 1) * self.radius(level) ** self.dimension

    def bound(self, level: int) -> float:
        """m_n, which bounds |Lambda_n|."""
        inner = np.arange(1, as_count("level", level, 0) + 1)
        steps = inner / self.volume(inner + 1) + inner / self.volume(inner)
        return float(1 / self.volume(1) + steps.sum())

    @property
    def least_mean(self) -> float:
        """delta / 2, which is at most E Lambda_n."""
        return self.lower_bound / 2

    @property
    def greatest_mean(self) -> float:
        """1 / V(r_1) + delta / 2, which is at least E Lambda_n."""
        return 1 / self.volume(1) + self.lower_bound / 2


def signed_estimate(copy: Any, point: Any, level: int, schedule: Schedule) -> Any:
    """Lambda_n(x) = sum over k <= n of (phat_{k+1} - phat_k) / P(N >= k), from section 3.1.

    Here phat_k is 1 / V(r_k) if the copy is within r_k of x and zero otherwise, phat_0 = 0, and
    P(N >= k) = 1 / max(k, 1). Then p(x) is the sum over n of P(N = n) E Lambda_n(x).

    Args:
        copy: a copy of X(1), shape `(d,)`, or several with leading axes.
        point: x, shape `(d,)`.
        level: n.
        schedule: the radii.

    Example:
        >>> from jaxsde.multilevel import printed
        >>> schedule = printed.Schedule(0.1, 0.4, dimension=1, margin=0.5)
        >>> printed.signed_estimate([[0.01], [0.05], [0.9]], [0.0], 2, schedule).round(6)
        array([46., -8.,  0.])
    """
    copy, point = np.asarray(copy, np.float64), np.asarray(point, np.float64)
    if not copy.shape[-1:] == point.shape == (schedule.dimension,):
        raise ValueError(
            f"copy and point must end in an axis of length {schedule.dimension}, but have "
            f"shapes {copy.shape} and {point.shape}."
        )
    balls = np.arange(1, as_count("level", level, 0) + 2)
    distance = np.linalg.norm(copy - point, axis=-1, keepdims=True)
    averages = (distance < schedule.radius(balls)) / schedule.volume(balls)
    return np.diff(averages, prepend=0.0) @ np.maximum(balls - 1, 1)


def positive_estimate(
    generator: Source,
    estimate: Callable[[], float],
    bound: float,
    least_mean: float,
    budget: Budget,
    factory: Callable[..., bool] = linear_factory,
) -> float:
    """Algorithm 4: Lambda^+ in [0, bound], with the mean of a signed estimate Lambda.

    Sum copies of Lambda until the sum S is not negative, at step tau. By Wald's identity
    E Lambda = E S / E tau, so S is returned with probability 1 / E tau and zero otherwise.
    That coin costs pi^2 (bound / least_mean)^3 / E tau proposals on average.

    Args:
        generator: the source of the algorithm's own randomness.
        estimate: returns an independent copy of Lambda.
        bound: m_n, at least |Lambda|.
        least_mean: delta / 2, positive and at most E Lambda.
        budget: charged one unit for each proposal and each copy of Lambda.
        factory: a linear Bernoulli factory, called like `linear_factory`.

    Raises:
        jaxsde.SamplingError: the budget ran out.

    Example:
        >>> import numpy as np
        >>> from jaxsde.multilevel import printed
        >>> generator = np.random.default_rng(0)
        >>> estimate = lambda: 1.0 if generator.random() < 0.8 else -1.0
        >>> printed.positive_estimate(generator, estimate, 1.0, 0.6, printed.Budget(10**6)) >= 0
        True
    """
    check_generator(generator)
    if not 0 < least_mean <= bound < math.inf:
        raise ValueError(f"Need 0 < least_mean <= bound, but they are {least_mean} and {bound}.")
    inverse_moment = (least_mean / bound) ** 3 / 3  # 1 / m_tau, where E tau^2 <= m_tau

    def walk(steps: float) -> float:
        """The sum at tau, or the negative sum after `steps` copies if tau is later."""
        total, taken = 0.0, 0
        while taken < steps and (taken == 0 or total < 0):
            budget.spend()
            value = float(estimate())
            if not abs(value) <= bound:
                raise ValueError(f"estimate returned {value}, but bound is {bound}.")
            total, taken = total + value, taken + 1
        return total

    def survives(length: int) -> bool:
        """I(tau >= length)."""
        return length == 1 or walk(length - 1) < 0

    while True:
        budget.spend()
        length = int(generator.zipf(2.0))
        flip = functools.partial(survives, length)
        if factory(generator, flip, length**2 * inverse_moment / 2, 0.5):
            return walk(math.inf) if length == 1 else 0.0
