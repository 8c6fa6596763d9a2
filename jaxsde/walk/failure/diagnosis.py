"""After a failure, look at the model where the draw stopped and name the cause."""

from typing import Any

import numpy as np

from jaxsde.intervals.box import Box
from jaxsde.method import Outcome, Request
from jaxsde.status import Status
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import joint_mask
from jaxsde.walk.plan import Plan
from jaxsde.walk.structure.model import name_silent

_NEARBY = 1e-7
_POLE = "a coefficient grows without bound towards that time, or `inside` is NaN there."


class _Probe:
    """The stated coefficients, in NumPy."""

    def __init__(self, plan: Plan, numbers: np.ndarray) -> None:
        self.stated = plan.model.stated
        self.parameters = bind(plan.job.step.parameters, numbers)
        mask = joint_mask([*self.stated.drift, *self.stated.noise.flat])
        self.reads_time = bool(mask & self.stated.time.mask)

    def at(self, values: np.ndarray, t: float, x: np.ndarray) -> np.ndarray:
        known = self.parameters | bind(self.stated.position, x) | {self.stated.time: t}
        return np.array(in_numpy(values.flat, known), float).reshape(values.shape)

    def is_smooth(
        self, name: str, t: float, x: np.ndarray, in_time: float, in_space: float
    ) -> bool:
        stated, reach = self.stated, in_space * (1 + abs(x))
        sides = [*zip(stated.position, (x - reach).tolist(), (x + reach).tolist(), strict=True)]
        box = Box([*sides, (stated.time, t - in_time * (1 + abs(t)), t + in_time * (1 + abs(t)))])
        if name == "drift":
            smooth = box.is_smooth(stated.drift)
        else:
            smooth = box.is_smooth(stated.noise.flat, joint_mask(stated.position))
        return bool(in_numpy([smooth], self.parameters)[0])


def explain(plan: Plan, numbers: np.ndarray, request: Request, outcome: Outcome) -> str:
    """A sentence on the first draw of each status that depends on the model."""
    probe, causes = _Probe(plan, numbers), []
    for status in (Status.STALLED, Status.SINGULAR, Status.NOT_FINITE):
        for index in np.flatnonzero(outcome.status == status)[:1]:
            t, x = float(outcome.stop_times[index]), outcome.stop_states[index]
            causes.append(_cause(probe, status, t, x, request))
    return "\n".join(f"Cause: {cause}" for cause in causes if cause)


def _cause(probe: _Probe, status: Status, t: float, x: np.ndarray, request: Request) -> Any:
    drift, noise = (probe.at(part, t, x) for part in (probe.stated.drift, probe.stated.noise))
    if not np.isfinite(x).all():
        return "the solution explodes: the state overflowed."
    for name, value in (("drift", drift), ("diffusion", noise)):
        if not np.isfinite(value).all():
            return f"{name} returned NaN or infinity there."
    if status == Status.NOT_FINITE:
        return _POLE if probe.reads_time else "`inside`, if you gave one, is NaN there."
    sizes = np.linalg.norm(noise, axis=1)
    if status == Status.SINGULAR:
        silent = np.flatnonzero(sizes == 0).tolist()
        return f"{name_silent(silent)}." if silent else "the diffusion's rows are dependent."
    travelled = x - request.x0
    pace = abs(drift @ travelled) * (t - float(request.t0))  # against the average so far
    if abs(x).max() > 30 * (1 + abs(request.x0).max()) or pace > 1e4 * (1 + travelled @ travelled):
        return f"the solution appears to explode near t = {t:.6g}. Sample at earlier times."
    at_start = np.linalg.norm(probe.at(probe.stated.noise, float(request.t0), request.x0), axis=1)
    for i in np.flatnonzero(sizes < 1e-2 * at_start):
        return (
            f"the diffusion degenerates near x[{i}] = {round(float(x[i]), 6) + 0.0:g}: its "
            "variance reaches zero. For CIR or Heston, Feller's condition 2 kappa theta > xi^2 "
            "keeps it away; jaxsde.first_exit can absorb the path there."
        )
    for name in ("drift", "diffusion"):
        if probe.is_smooth(name, t, x, _NEARBY, _NEARBY):
            continue
        if any(
            probe.is_smooth(name, t + side * _NEARBY * (1 + abs(t)), x, 0, _NEARBY)
            for side in (-1, 1)
        ):
            return (
                f"{name} has a jump in time near t = {t:.9g}. Add the time of the break to ts, "
                "or to `breaks` for an exit or a tube."
            )
        fault = "a jump" if name == "drift" else "a jump or a kink"
        return (
            f"{name} has {fault} there, or stops being defined. Replace where, sign or floor by a "
            "smooth switch such as tanh; abs, maximum and clip may be crossed only in the drift."
        )
    return "a derivative of the drift or the diffusion has no useful bound there."
