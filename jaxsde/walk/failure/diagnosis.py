"""After a failure, look at the model where the draw stopped and name the cause."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsde.method import Outcome, Request
from jaxsde.status import Status
from jaxsde.symbolic.evaluation import bind
from jaxsde.symbolic.pieces import has_table_kinks
from jaxsde.walk.failure.probe import Probe
from jaxsde.walk.plan import Plan
from jaxsde.walk.steps.ball import BallStep
from jaxsde.walk.steps.ball.causes import find_cause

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
                probe = Probe(plan.model.stated, numbers, start, point)
                causes.append(_Scene(plan, probe, request, counts).cause(status))
    return "\n".join(f"Cause: {cause}" for cause in dict.fromkeys(causes) if cause)


class _Scene:
    """Each method gives a cause, or None if that is not what happened."""

    def __init__(self, plan: Plan, probe: Probe, request: Request, counts: np.ndarray) -> None:
        self.plan, self.probe, self.request, self.counts = plan, probe, request, counts
        self.stated = stated = probe.stated
        self.drift, self.noise = stated.equation.drift, stated.equation.noise
        self.domains = {f"inside of events[{k}]": x for k, x in stated.margins.items()}
        if stated.inside is not None:
            self.domains["inside"] = stated.inside

    def cause(self, status: Status) -> str | None:
        suspects: dict[Status, list[Callable[[], str | None]]] = {
            Status.BAD_RATE: [self.bad_rate],
            Status.BAD_LANDING: [self.bad_landing],
            Status.MAX_STEPS: [
                self.no_exit,
                self.many_events,
                self.vanishing_noise,
                self.lost_rank,
            ],
            Status.NOT_FINITE: [self.exploding_rate, self.undefined, self.explosion, self.pole],
            Status.SINGULAR: [self.undefined, self.no_noise],
            Status.STALLED: [
                *(self.exploding_rate, self.many_events, self.undefined, self.explosion),
                *(
                    self.unbounded,
                    self.vanishing_noise,
                    self.lost_rank,
                    self.roughness,
                    self.unknown,
                ),
            ],
        }
        return next(filter(None, (suspect() for suspect in suspects[status])), None)

    def place(self, axis: int) -> str:
        value = self.probe.point[axis]
        if axis == len(self.stated.names):
            return f"t = {self.request.direction * value + 0.0:.9g}"
        shown = value if abs(value) > 200 * self.probe.steps[axis] else 0.0
        return f"{self.stated.names[axis]} = {shown:.4g}"

    def named(self, is_meant: np.ndarray) -> str:
        names = [self.stated.names[i] for i in np.flatnonzero(is_meant)]
        return ", ".join(names[:6]) + ", ..." * (len(names) > 6)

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
                    f"{self.place(len(self.stated.names))}, so the jumps have no end. Bound it, or "
                    "sample at earlier times."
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
        if not np.isfinite(self.probe.point).all():
            return (
                f"the solution explodes: {self.named(~np.isfinite(self.probe.point))} overflowed."
            )
        for name, values in (("drift", self.drift[:, None]), ("diffusion", self.noise)):
            if (is_bad := ~np.isfinite(self.probe(values)).all(axis=1)).any():
                return f"{name} returned NaN or infinity there, for {self.named(is_bad)}."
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
        if not (is_exploding := is_far & is_fast).any():
            return None
        return (
            f"the solution appears to explode, in {self.named(is_exploding)}, near "
            f"{self.place(len(x))}. Sample at earlier times."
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
                    return f"{name} has a pole near {self.place(axis)}, which the path reaches."
        return None

    def no_noise(self) -> str:
        if cause := self.lost_rank():
            return cause
        is_silent = ~self.probe(self.noise).any(axis=1) & np.any(self.noise != 0, axis=1)
        cause = "the diffusion's rows are dependent there."
        if is_silent.any():
            cause = f"{self.named(is_silent)} has no noise there, and does not leave that place."
        return f"{cause} {self.plan.model.coordinates.reduction.caveat}".strip()

    def lost_rank(self) -> str | None:
        """Whether a coordinate without noise has lost its driver."""
        course, stated = self.plan.course, self.stated
        if not isinstance(course.ball, BallStep) or not course.ball.coefficients.quiet:
            return None
        coordinates = course.model.coordinates
        anchors = coordinates.anchors.variables
        known = self.probe.parameters | bind(list(anchors.values()), self.probe(list(anchors)))
        known |= {variable: 0.0 for stop in course.model.stops.values() for variable in stop}
        points = (self.probe.point, self.probe.start)
        places = [
            self.probe([stated.time, *coordinates.forward], point).tolist() for point in points
        ]
        cause = find_cause(course.model, known, *places)
        return cause.message if cause and cause.layer else None

    def vanishing_noise(self) -> str | None:
        """The noise vanishes along the axis on which a small move revives it most."""
        probe, count = self.probe, len(self.probe.point)
        moves = [(axis, side) for axis in range(count) for side in (-1e3, 1e3)]
        nearby = np.nan_to_num([probe(self.noise, probe.moved(*move)) for move in moves])
        here = probe(self.noise)
        sizes = np.linalg.norm([here, *nearby], axis=2).max(axis=0)
        scaled = np.array([here, *nearby]) / np.where(sizes > 0, sizes, 1.0)[:, None]
        strengths = np.linalg.svd(scaled, compute_uv=False)
        rank = np.count_nonzero(strengths.max(axis=0) > 1e-9)
        weakest, *revived = strengths[:, rank - 1]
        if not rank or max(revived) < 5 * weakest:
            return None
        axis, side = moves[int(np.argmax(revived))]
        fades = np.linalg.norm(here, axis=1) < sizes / 5
        whose = (
            f"the noise of {self.named(fades)} vanishes" if fades.any() else "the noise loses rank"
        )
        cause = f"the diffusion degenerates near {self.place(axis)}: {whose} there."
        return f"{cause} {self._fate(axis, side, fades)}".strip()

    def _fate(self, axis: int, side: float, fades: np.ndarray) -> str:
        if axis == len(fades):
            return "A noise may be zero at an instant, but not over a stretch of time."
        if not fades[axis]:
            return (
                f"{self.stated.names[axis]} keeps a noise of its own, so it crosses that level "
                "endlessly, which the walk cannot follow."
            )
        away = self.probe.moved(axis, side)
        drift, further = (np.sign(side) * self.probe(self.drift, x)[axis] for x in (None, away))
        if abs(drift) < abs(further) / 5 or not drift:
            return self._why_not_absorbed()
        if drift < 0:
            return "The drift pushes the path through that level, beyond which it has no noise."
        ratio = (
            2
            * drift
            * abs(away - self.probe.point)[axis]
            / np.sum(self.probe(self.noise, away)[axis] ** 2)
        )
        feller = f" Feller's ratio, 2 drift / (variance per distance), is {ratio:.2g} there; "
        feller += "at 1 or more it would stay away."
        return (
            "The path reaches that level and is reflected. That needs the square-root step, "
            "which serves only CIR factors with affine companions, as in Heston. It needs a "
            "power of 1/2 that is not traced, parameters that are piecewise constant in time, and "
            f"Walk's flatten and shortcuts on.{feller * bool(ratio < 1)}"
        )

    def _why_not_absorbed(self) -> str:
        ball, names = self.plan.course.ball, self.plan.model.names
        if isinstance(ball, BallStep) and ball.coefficients.quiet:
            followers = ", ".join(names[i] for i in ball.coefficients.quiet)
            return f"That noise is also all that reaches {followers}, which the walk then loses."
        return (
            "The path could be absorbed there. That needs a power clearly below 1, and a bound on "
            "the drift away from the level over all values of the other coordinates."
        )

    def roughness(self) -> str | None:
        parts: list[Any] = [("drift", self.drift, False), ("diffusion", self.noise.flat, True)]
        parts += [(name, values, False) for name, values in self.domains.items()]
        for name, values, kinks_matter in parts:
            axis = self.probe.rough_axis(values, kinks_matter)
            if axis == len(self.stated.names):
                return (
                    f"{name} has a jump in time near {self.place(axis)} that cannot be stepped "
                    "over, as the jumps are too many or t is large beside the horizon. Add the "
                    "time of the break to ts, or to `breaks` for an exit or a tube."
                )
            if (
                axis is not None
                and kinks_matter
                and has_table_kinks(self.noise.flat, self.stated.position[axis].mask)
            ):
                return (
                    "diffusion looks the state up in a table, or interpolates it linearly, and the "
                    f"path met a knot near {self.place(axis)}. The noise must be twice "
                    "differentiable in the state: use jaxsde.spline(knots, values)."
                )
            if axis is not None and name in self.domains:
                return (
                    f"{name} jumps, or stops being defined, near {self.place(axis)}. Write it so "
                    "that it passes through zero: 1 - x, not sqrt(1 - x)."
                )
            if axis is not None:
                fault = "a jump or a kink" if kinks_matter else "a jump"
                return (
                    f"{name} has {fault} near {self.place(axis)}, or stops being defined there. "
                    "Replace where, sign or floor by a smooth switch such as tanh; abs, maximum "
                    "and clip may be crossed only in the drift."
                )
        return None

    def unknown(self) -> str:
        return "a derivative of the drift or the diffusion has no useful bound there."
