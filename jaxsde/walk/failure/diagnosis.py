"""After a failure, look at the model where the draw stopped and name the cause."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde.method import Outcome, Request
from jaxsde.status import Status
from jaxsde.symbolic.pieces import has_table_kinks
from jaxsde.walk.failure.noise import Noise
from jaxsde.walk.failure.probe import Probe
from jaxsde.walk.plan import Plan
from jaxsde.walk.state import ENDLESS

_EXPLAINED = (
    *(Status.STALLED, Status.SINGULAR, Status.NOT_FINITE, Status.MAX_STEPS),
    *(Status.BAD_RATE, Status.BAD_LANDING),
)


def explain(plan: Plan, numbers: np.ndarray, request: Request, outcome: Outcome) -> str:
    """A sentence on the first draw of each status that depends on the model."""
    causes = []
    for status in _EXPLAINED:
        for index in np.flatnonzero(outcome.status == status)[:1]:
            start = np.append(request.x0, request.t0)
            point = np.append(outcome.stop_states[index], outcome.stop_times[index])
            counts = outcome.events[0][index] if outcome.events else np.zeros(0)
            with np.errstate(all="ignore"):
                probe = Probe(plan.model.stated, numbers, start, point, request.direction)
                causes.append(Scene(plan, probe, request, counts).cause(status))
    return "\n".join(f"Cause: {cause}" for cause in dict.fromkeys(causes) if cause)


class Scene:
    """Each method gives a cause, or None if that is not what happened."""

    def __init__(self, plan: Plan, probe: Probe, request: Request, counts: np.ndarray) -> None:
        self.plan, self.probe, self.request, self.counts = plan, probe, request, counts
        self.stated = stated = probe.stated
        self.drift, self.noise = stated.equation.drift, stated.equation.noise
        self.domains = {f"inside of events[{k}]": x for k, x in stated.margins.items()}
        if stated.inside is not None:
            self.domains["inside"] = stated.inside

    def cause(self, status: Status) -> str | None:
        noise = Noise(self.plan.course, self.probe)
        degenerate = [noise.spent_root, noise.floor, noise.vanishing, noise.lost_driver]
        suspects: dict[Status, list[Callable[[], str | None]]] = {
            Status.BAD_RATE: [self.bad_rate],
            Status.BAD_LANDING: [self.bad_landing],
            Status.MAX_STEPS: [self.no_exit, self.exploding_rate, self.many_events, *degenerate],
            Status.NOT_FINITE: [self.exploding_rate, self.undefined, self.explosion, self.pole],
            Status.SINGULAR: [self.undefined, noise.spent_root, noise.lost_driver, noise.singular],
            Status.STALLED: [
                *(self.exploding_rate, self.many_events, self.undefined, self.explosion),
                *(self.unbounded, *degenerate, self.edge, self.roughness, self.unknown),
            ],
        }
        return next(filter(None, (suspect() for suspect in suspects[status])), None)

    def bad_rate(self) -> str | None:
        for kind, rate in self.stated.rates.items():
            if not self.probe(rate) >= 0:
                return f"the rate of events[{kind}] is {self.probe(rate):.6g} there."
        return None

    def bad_landing(self) -> str:
        for kind, margins in self.stated.margins.items():
            if self.probe(self.stated.holds[kind]) < 0:
                return f"the hold of events[{kind}] is negative."
            if self.probe(margins).min() <= 1e-6 * abs(self.probe(margins, self.probe.start)).max():
                return (
                    f"land of events[{kind}] returned a state that is on or outside the boundary "
                    "of that reset, or is not finite."
                )
        return "the land of a jump returned NaN or infinity from that state."

    def exploding_rate(self) -> str | None:
        horizon = min(self.request.ts[-1] - self.request.t0, 1e3)
        for kind, rate in self.stated.rates.items():
            now, at_start = self.probe(rate), self.probe(rate, self.probe.start)
            if not now * horizon <= 1e6 * (1 + at_start * horizon):
                return (
                    f"the rate of events[{kind}] explodes: it is {now:.3g} near "
                    f"{self.probe.place(len(self.stated.names))}, so the jumps are too many to "
                    "follow. Bound it, or sample at earlier times."
                )
        return None

    def many_events(self) -> str | None:
        if self.counts.sum() < 5000:
            return None
        kind = int(np.argmax(self.counts))
        return f"events[{kind}] had happened {int(self.counts[kind]):,} times by then."

    def no_exit(self) -> str | None:
        if self.request.ts[-1] < np.inf:
            return None
        return "the path had not left the domain, and may never. Give a finite t1."

    def undefined(self) -> str | None:
        if self.probe.point[-1] > ENDLESS / 1024 and self.no_exit():  # it outgrew float64 meanwhile
            return self.no_exit()
        if (is_lost := ~np.isfinite(self.probe.point)).any():
            return f"the solution explodes: {self.probe.named(is_lost)} overflowed."
        for name, values in (("drift", self.drift[:, None]), ("diffusion", self.noise)):
            if (is_bad := ~np.isfinite(self.probe(values)).all(axis=1)).any():
                return f"{name} returned NaN or infinity there, for {self.probe.named(is_bad)}."
        for name, values in self.domains.items():
            if np.isnan(self.probe(values)).any():
                return f"{name} is NaN there."
        return None

    def explosion(self) -> str | None:
        (*x, t), (*x0, t0) = self.probe.point, self.probe.start
        size, speed = abs(np.array(x)), np.sign(x) * self.probe(self.drift)
        is_far = size > 30 * (
            np.abs(x0) + np.linalg.norm(self.probe(self.noise, self.probe.start), axis=1)
        )
        is_fast = speed * (t - t0) > 1e3 * size  # against its average pace so far
        has_grown = ~(speed <= 2 * abs(self.probe(self.drift, self.probe.start)))
        if not (is_exploding := is_far & is_fast & has_grown).any():
            return None
        return (
            f"the solution appears to explode, in {self.probe.named(is_exploding)}, near "
            f"{self.probe.place(len(x))}. Sample at earlier times."
        )

    def pole(self) -> str | None:
        if not self.plan.course.reads_time:
            return None
        return "a coefficient grows without bound towards that time."

    def unbounded(self) -> str | None:
        for name, values in (("drift", self.drift), ("diffusion", self.noise)):
            for axis in range(len(self.probe.point)):
                away = [
                    abs(self.probe(values, self.probe.moved(axis, side))).max()
                    for side in (-1e3, 1e3)
                ]
                if abs(self.probe(values)).max() > 20 * np.fmax(*away):
                    return (
                        f"{name} has a pole near {self.probe.place(axis)}, which the path reaches."
                    )
        return None

    def edge(self) -> str | None:
        rates = [(f"the rate of events[{k}]", rate) for k, rate in self.stated.rates.items()]
        for name, values in (("drift", self.drift), ("diffusion", self.noise), *rates):
            for axis in range(len(self.probe.point)):
                beside = [self.probe(values, self.probe.moved(axis, side)) for side in (-1, 1)]
                if np.isnan(beside).any():
                    return (
                        f"{name} is not defined beyond {self.probe.place(axis)}, which the path "
                        "reaches. Stop the path there, or define the model beyond it."
                    )
        return None

    def roughness(self) -> str | None:
        parts: list[Any] = [("drift", self.drift, False), ("diffusion", self.noise.ravel(), True)]
        parts += [(name, values, False) for name, values in self.domains.items()]
        for name, values, kinks_matter in parts:
            axis = self.probe.rough_axis(values, kinks_matter)
            if axis == len(self.stated.names):
                return (
                    f"{name} has a jump in time near {self.probe.place(axis)} that cannot be "
                    "stepped over, as the jumps are too many or t is large beside the horizon. Add "
                    "the time of the break to ts, or to `breaks` for an exit or a tube."
                )
            if (
                axis is not None
                and kinks_matter
                and has_table_kinks(self.noise.flat, self.stated.position[axis].mask)
            ):
                return (
                    "diffusion looks the state up in a table, or interpolates it linearly, and the "
                    f"path met a knot near {self.probe.place(axis)}. The noise must be twice "
                    "differentiable in the state: use jaxsde.spline(knots, values)."
                )
            if axis is not None and name in self.domains:
                return (
                    f"{name} jumps, or stops being defined, near {self.probe.place(axis)}. Write "
                    "it so that it passes through zero: 1 - x, not sqrt(1 - x)."
                )
            if axis is not None:
                return self._smooth_it(name, values, axis)
        return None

    def _smooth_it(self, name: str, values: Any, axis: int) -> str:
        place = self.probe.place(axis)
        if self.probe.is_rough(values, axis, False):
            return (
                f"{name} has a jump near {place}. Replace where, sign or floor by a smooth switch "
                "such as tanh."
            )
        return (
            f"{name} has a kink near {place}. Only the drift may have one, so smooth it: "
            "abs(x) as hypot(x, width), or maximum(x, 0) as a softplus."
        )

    def unknown(self) -> str:
        return "a derivative of the drift or the diffusion has no useful bound there."
