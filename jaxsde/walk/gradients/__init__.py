"""Draws together with their derivatives. docs/proofs/gradients.md has the estimator.

Numbers are counted along the model's leaves and then x0. `moving` lists those to differentiate in.
"""

from typing import Any, Protocol

from jaxsde.method import Outcome, Request
from jaxsde.walk import Walk
from jaxsde.walk.gradients.linear import LinearDerivatives
from jaxsde.walk.gradients.run import WalkDerivatives
from jaxsde.walk.steps.linear.paths import find_linear_model


class Derivatives(Protocol):
    def draw(self, request: Request) -> Outcome:
        """As a method's."""

    def along(self, request: Request, outcome: Outcome, change: Any) -> tuple[Any, Any]:
        """The tangents of the draws, (draws, legs, d), and of their log weights, (draws,).

        They are linear in the `change` of the moving numbers, and in the user's precision.
        """


def find_derivatives(walk: Walk, request: Request, moving: tuple[int, ...]) -> Derivatives:
    """The model must have no events, and close over nothing traced. Call it with x64 on."""
    found = find_linear_model(request.model) if walk.shortcuts else None
    if found and len(request.ts) <= walk.max_steps:
        model, (_, captured) = found
        if not any(captured):
            return LinearDerivatives(model, moving, request)
    return WalkDerivatives(walk, request, moving)
