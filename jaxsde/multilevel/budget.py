"""Work budgets, and what a share of unfinished draws says about the rest."""

from typing import Any

import numpy as np
import scipy

from jaxsde.arguments import as_count
from jaxsde.status import SamplingError, Status


class Unfinished(SamplingError):
    """One draw cannot go on. It must be reported as such: it is not a rejection."""

    def __init__(self, status: Status, message: str = "") -> None:
        super().__init__(message or status.advice)
        self.status = status


class Budget:
    """Counts the work of one draw, and raises `jaxsde.SamplingError` at the limit.

    Example:
        >>> from jaxsde.multilevel import printed
        >>> budget = printed.Budget(10)
        >>> budget.spend(4)
        >>> budget.used, budget.left
        (4, 6)
    """

    def __init__(self, limit: int) -> None:
        self.limit = as_count("limit", limit, 1)
        self.used = 0

    @property
    def left(self) -> int:
        """The work that may still be done."""
        return self.limit - self.used

    def require(self, amount: int) -> None:
        """Raise unless `amount` more work fits."""
        if amount > self.left:
            raise Unfinished(
                Status.MAX_CALLS,
                f"The draw is unfinished: it needs more than its budget of {self.limit:,}. Run it "
                "again from the same seed with a larger budget; a new seed would bias the law.",
            )

    def spend(self, amount: int = 1) -> None:
        """Record work, or raise if it does not fit."""
        self.require(amount)
        self.used += amount


def unfinished_share(status: Any, confidence: float = 0.95) -> tuple[float, float]:
    """The share of draws that did not finish, and an upper confidence limit for its mean.

    The limit is the exact binomial one: with k of n unfinished, the `confidence` quantile of
    Beta(k + 1, n - k). The law of the finished draws is within total variation P(unfinished)
    of the target, so the limit also bounds the error of using them alone.

    Example:
        >>> from jaxsde.multilevel import unfinished_share
        >>> share, limit = unfinished_share([0] * 95 + [8] * 5)
        >>> share, round(limit, 3)
        (0.05, 0.102)
    """
    codes = np.asarray(status)
    if not codes.size or codes.dtype.kind not in "iu":
        raise ValueError("status must be a non-empty array of codes, such as draws.status.")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie strictly between 0 and 1, not {confidence}.")
    failed = int(np.count_nonzero(codes))
    if failed == codes.size:
        return 1.0, 1.0
    limit = scipy.special.betaincinv(failed + 1, codes.size - failed, confidence)
    return failed / codes.size, float(limit)
