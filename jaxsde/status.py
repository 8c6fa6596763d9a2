"""How a draw ended, and the error for draws that did not finish."""

import enum


class Status(enum.IntEnum):
    """Why a draw stopped. Anything but `OK` is unfinished, and its values are NaN.

    Example:
        >>> import jaxsde
        >>> jaxsde.Status(1)
        <Status.MAX_STEPS: 1>
        >>> "max_steps" in jaxsde.Status.MAX_STEPS.advice
        True
    """

    OK = 0
    MAX_STEPS = 1
    STALLED = 2
    SINGULAR = 3
    NOT_FINITE = 4
    BOUND_VIOLATED = 5
    MAX_LEVEL = 6
    MAX_PROPOSALS = 7
    MAX_CALLS = 8
    PRECISION = 9
    BAD_TIMES = 10
    OVERFLOW = 11
    BAD_RATE = 12
    BAD_LANDING = 13
    GRADIENT_KINK = 14
    GRADIENT_VARIANCE = 15
    GRADIENT_ABSORBED = 16
    GRADIENT_UNDEFINED = 17

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "The draw finished.",
    Status.MAX_STEPS: (
        "The walk used its budget of steps, or at its pace would use ten times as many. Raise it "
        "with Walk(max_steps=...); finished draws stay the same."
    ),
    Status.STALLED: (
        "The walk stalled: its steps shrank until it stopped advancing. jaxsde.first_exit can "
        "stop the path before that place."
    ),
    Status.SINGULAR: (
        "The diffusion is singular there: the noise does not reach some direction in which the "
        "state moves."
    ),
    Status.NOT_FINITE: (
        "The state, a coefficient or one of its derivatives is NaN or infinite there. Check x0 "
        "and args against the domain of every sqrt, log, power and division in the model."
    ),
    Status.BOUND_VIOLATED: (
        "A quantity left its proved range, so the draw cannot be trusted. Rescale a model whose "
        "noise is near rounding level. Otherwise this is a bug in jaxsde: please report it "
        "with the model."
    ),
    Status.MAX_LEVEL: (
        "The path was refined to the level budget and the question was still open. Raise "
        "max_level (finished draws stay the same), shorten the horizon, or use the walk."
    ),
    Status.MAX_PROPOSALS: (
        "No proposal was accepted within the budget. Raise max_proposals (finished draws stay "
        "the same), shorten the horizon, or use the walk."
    ),
    Status.MAX_CALLS: (
        "The draw used its budget of oracle calls. Raise max_calls (finished draws stay the "
        "same), or use the walk."
    ),
    Status.PRECISION: (
        "The draw needs a distance too small for float64. Rescale the model or loosen the request."
        " For a gradient in a variance whose noise is tiny, use Walk(shortcuts=False)."
    ),
    Status.BAD_TIMES: (
        "The times must be finite, and all rise from t0 or all fall from it. From t0 = 0, traced "
        "times must rise: pass t0 as a traced value to reverse them."
    ),
    Status.OVERFLOW: (
        "The draw is too large for float32. Turn on float64 with "
        'jax.config.update("jax_enable_x64", True), or model the logarithm.'
    ),
    Status.BAD_RATE: (
        "The rate of a jump is negative or NaN there. If it should be zero, write "
        "jnp.maximum(rate, 0)."
    ),
    Status.BAD_LANDING: (
        "An event could not land from there. A landing must be finite, and a reset must land "
        "strictly inside its own domain, or it would happen for ever."
    ),
    Status.GRADIENT_KINK: (
        "There is no unbiased gradient: the path met a kink or a jump in the coefficients, or a "
        "place where the noise is singular. Smooth the model there, as jax.nn.softplus smooths "
        "a maximum. The value alone is still available."
    ),
    Status.GRADIENT_VARIANCE: (
        "The gradient would have huge or infinite variance: a square-root noise has a Feller "
        "ratio, 2 kappa theta / xi^2, below 0.6 (in balls, up to 1.25), or a drift c / x has c at "
        "most 3/4 of the noise's variance. A square-root model still has gradients in the numbers "
        "that its variance does not depend on; pass x0 as a list, to move just one entry."
    ),
    Status.GRADIENT_ABSORBED: (
        "There is no unbiased gradient: the path was absorbed where its noise vanishes. The value "
        "alone is still available."
    ),
    Status.GRADIENT_UNDEFINED: (
        "A derivative is NaN or infinite there, or the gradient is in a start at which the noise "
        "vanishes. Move x0 and args off the edge of the model's domain, or hold them with "
        "jax.lax.stop_gradient."
    ),
}


class SamplingError(RuntimeError):
    """Some draws could not be finished exactly. The message says where, why and what to do."""
