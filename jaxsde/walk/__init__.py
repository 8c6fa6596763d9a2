"""The heat-ball walk: exact draws in finite expected time. docs/walk.md describes it."""

import dataclasses
from typing import Any, ClassVar

from jaxsde.arguments import as_count
from jaxsde.method import Method, Outcome, Request
from jaxsde.walk.blocks import draw_apart
from jaxsde.walk.driver import Run
from jaxsde.walk.goals import Exit, ExitFrom, Goal
from jaxsde.walk.plan import Options, make_plan
from jaxsde.walk.steps.linear import draw_linear
from jaxsde.walk.structure.sources import trace_sources

__all__ = ["Walk"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Walk(Method):
    """The default method: a walk on heat balls, each step corrected by rejection. It is ours.

    It needs a Lipschitz drift and a twice differentiable diffusion whose noise reaches every
    coordinate that moves. A draw's `work` is its number of attempted steps.

    Args:
        max_steps: the most attempts that one draw may use.
        flatten: walk in coordinates, such as log x, that remove a vanishing factor from the
            noise. The square-root step needs them. Otherwise it changes the cost and the draws,
            but not their law.
        shortcuts: take one linear or square-root step wherever the model is proved to allow
            it. Without them a variance cannot be reflected at zero; otherwise only the cost
            changes.

    Example:
        >>> import jaxsde
        >>> jaxsde.Walk(max_steps=10_000)
        Walk(max_steps=10000, flatten=True, shortcuts=True)
    """

    max_steps: int = 100_000_000
    flatten: bool = True
    shortcuts: bool = True

    traceable: ClassVar[bool] = True
    takes_events: ClassVar[bool] = True

    def __post_init__(self) -> None:
        as_count("max_steps", self.max_steps, 1, 2**31 - 1)

    def draw(self, request: Request) -> Outcome:
        is_short = self.shortcuts and len(request.ts) <= self.max_steps
        outcome = (is_short and draw_linear(request)) or draw_apart(self, request)
        return outcome or start_run(self, request).outcome()


def start_run(
    walk: Walk, request: Request, goal: type[Goal] | ExitFrom = Goal, accuracy: Any = 0.0
) -> Run:
    """Trace the model as it is now, and bind the request to the plan for those traces."""
    kind, inside = (Exit, goal.inside) if isinstance(goal, ExitFrom) else (goal, None)
    sources = trace_sources(request.model, inside)
    options = Options(kind, bool(walk.flatten), bool(walk.shortcuts), request.max_events)
    plan = make_plan(sources, request.model, request.x0, options)
    return Run(plan, sources, request, walk.max_steps, accuracy)
