"""The causes that lie in a noise which vanishes or loses rank."""

import itertools

import numpy as np

from jaxsde.symbolic.evaluation import bind
from jaxsde.symbolic.graph import ancestors, is_node, joint_mask, mask_of
from jaxsde.walk.course import Course
from jaxsde.walk.failure.probe import Probe
from jaxsde.walk.steps.ball import BallStep
from jaxsde.walk.steps.ball.causes import find_cause
from jaxsde.walk.structure.roots import find_roots

_FAR = 1e3  # of the probe's steps
_ROOTS = ("sqrt", "cbrt", "pow")


class Noise:
    """Each public method gives a cause, or None if that is not what happened."""

    def __init__(self, course: Course, probe: Probe) -> None:
        self.course, self.probe, self.names = course, probe, probe.stated.names
        self.drift, self.noise = probe.stated.equation.drift, probe.stated.equation.noise

    def _sizes(self, axis: int, steps: float) -> np.ndarray:
        """Of each entry, this far along an axis. Zero where it is undefined."""
        return abs(np.nan_to_num(self.probe(self.noise, self.probe.moved(axis, steps))))

    def _rows(self, axis: int, steps: float) -> np.ndarray:
        return np.linalg.norm(self._sizes(axis, steps), axis=1)

    def spent_root(self) -> str | None:
        """What is under a root runs out, along a coordinate that other noises keep moving."""
        roots = [x for x in ancestors(self.noise.flat) if x.operation in _ROOTS and x.mask]
        radicands = [x.inputs[0] for x in roots if not x.width]
        left = abs(self.probe(radicands))
        # Beyond a clipped root, slivers take the path some way before it is given up.
        for steps, (axis, side) in itertools.product((1, 100), self._moves()[:-2] * bool(roots)):
            is_spent = 100 * left < self.probe(radicands, self.probe.moved(axis, steps * side))
            if is_spent.any() and self._rows(axis, 0)[axis] > self._rows(axis, side)[axis] / 2:
                return (
                    f"a root in the diffusion reaches zero near {self.probe.place(axis)}, as in a "
                    "chemical Langevin equation whose concentration runs out. "
                    f"{self.names[axis]} keeps other noise there, which carries it across that "
                    "level endlessly. The walk cannot follow that, even if the root is clipped. "
                    "Start away from the level, and stop there with first_exit."
                )
        return None

    def floor(self) -> str | None:
        """A noise that would vanish, but for a floor or an epsilon that gives it a kink."""
        for axis in range(len(self.names)):
            here, *close = (self._rows(axis, steps)[axis] for steps in (0, -1e-6, 1e-6))
            far = max(self._rows(axis, side)[axis] for side in (-_FAR, _FAR))
            is_level = 0 < here < far / 5 and np.allclose(close, here, rtol=0.1, atol=0)
            if is_level and self.probe.is_rough(self.noise[axis], axis, True, 1e-6):
                return (
                    f"diffusion has a kink near {self.probe.place(axis)}, where a floor or an "
                    "epsilon keeps the noise from vanishing. Leave that out, as in sqrt(v) or "
                    "sqrt(maximum(v, 0)): the walk never steps below the zero."
                )
        return None

    def singular(self) -> str:
        is_noisy = np.any(self.noise != 0, axis=1)
        is_silent = ~self.probe(self.noise).any(axis=1) & is_noisy
        if not is_silent.any() and not joint_mask(self.noise.flat):
            cause = (
                "the rows of the constant diffusion are dependent, or so nearly that the walk "
                "cannot tell. If they are meant to be, give the matrix one column for each "
                "independent noise: a product in float32 hides its rank."
            )
        elif not is_silent.any():
            cause = (
                f"{self.probe.named(is_noisy)} have noise, but fewer independent noises than that, "
                "as for a spin on a sphere or at a correlation of 1. The walk needs the rows of "
                "the diffusion that are not zero to be independent, or their dependence to be "
                "constant. If the path keeps to a surface, use coordinates on it, such as angles."
            )
        elif any(self._sizes(axis, side)[is_silent].any() for axis, side in self._moves()[:-2]):
            cause = (
                f"{self.probe.named(is_silent)} has no noise there, and does not leave that place."
            )
        else:
            cause = (
                f"the noise of {self.probe.named(is_silent)} is off, there and nearby, which "
                "leaves an ordinary differential equation. A noise may be zero at an instant, but "
                "not over a stretch of time. Solve that stretch apart, or give it a little noise."
            )
        return f"{cause} {self.course.model.coordinates.reduction.caveat}".strip()

    def lost_driver(self) -> str | None:
        """Whether a coordinate without noise has lost its driver."""
        course, probe = self.course, self.probe
        if not self._followers():
            return None
        coordinates = course.model.coordinates
        anchors = coordinates.anchors.variables
        known = probe.parameters | bind(list(anchors.values()), probe(list(anchors)))
        known |= {variable: 0.0 for stop in course.model.stops.values() for variable in stop}
        places = [
            probe([probe.stated.time, *coordinates.forward], point).tolist()
            for point in (probe.point, probe.start)
        ]
        cause = find_cause(course.model, known, *places)
        return cause.message if cause and cause.layer else None

    def _followers(self) -> list[str]:
        ball, names = self.course.ball, self.course.model.names
        return [names[i] for i in ball.coefficients.quiet] if isinstance(ball, BallStep) else []

    def _moves(self) -> list[tuple[int, float]]:
        """Along each coordinate, and last in time."""
        return [(axis, side) for axis in range(len(self.probe.point)) for side in (-_FAR, _FAR)]

    def vanishing(self) -> str | None:
        """The noise vanishes along the axis on which a small move revives it most."""
        probe, moves = self.probe, self._moves()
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
            f"the noise of {probe.named(fades)} vanishes" if fades.any() else "the noise loses rank"
        )
        cause = f"the diffusion degenerates near {probe.place(axis)}: {whose} there."
        return f"{cause} {self._fate(axis, side, fades)}".strip()

    def _fate(self, axis: int, side: float, fades: np.ndarray) -> str:
        if axis == len(fades):
            return "A noise may be zero at an instant, but not over a stretch of time."
        if not fades[axis]:
            return (
                f"{self.names[axis]} keeps a noise of its own, so it crosses that level "
                "endlessly, which the walk cannot follow."
            )
        away = self.probe.moved(axis, side)
        drift, further = (np.sign(side) * self.probe(self.drift, x)[axis] for x in (None, away))
        if abs(drift) < abs(further) / 5 or not drift:
            return self._why_not_absorbed(axis, side)
        if drift < 0:
            return "The drift pushes the path through that level, beyond which it has no noise."
        ratio = 2 * drift * abs(away - self.probe.point)[axis] / self._rows(axis, side)[axis] ** 2
        feller = f" Feller's ratio, 2 drift / (variance per distance), is {ratio:.2g} there; "
        feller += "at 1 or more it would stay away."
        return (
            "The path reaches that level and is reflected. That needs the square-root step, "
            f"{self._why_no_leap()}.{feller * bool(ratio < 1)}"
        )

    def _why_no_leap(self) -> str:
        model, stated = self.course.model, self.probe.stated
        if not model.may_flatten or (not self.course.leap and find_roots(model)):
            return "which needs Walk's flatten and shortcuts on"
        parts = [*self.drift, *self.noise.flat]
        if any(is_node(x) and x.sloped & stated.time.mask for x in parts):
            return (
                "which needs coefficients that are piecewise constant in time, and these vary "
                "smoothly. Write them as steps"
            )
        return (
            "which serves only independent factors dv = (b - kappa v) dt + xi sqrt(v) dW, beside "
            "coordinates whose drift and covariance are affine in those and free of all else, "
            "as in Heston. A power of 1/2 must not be traced"
        )

    def _why_not_absorbed(self, axis: int, side: float) -> str:
        if followers := ", ".join(self._followers()):
            return f"That noise is also all that reaches {followers}, which the walk then loses."
        power = np.log10(self._rows(axis, side)[axis] / self._rows(axis, side / 10)[axis])
        if not power < 0.95:
            return (
                f"It vanishes like the power {power:.2g} of the distance, and only a power clearly "
                "below 1 is absorbed."
            )
        mask = mask_of(self.drift[axis])
        is_read = np.array([bool(mask & x.mask) for x in self.probe.stated.position])
        is_read[axis] = False
        over = f", over all values of {self.probe.named(is_read)}" * bool(is_read.any())
        return (
            "The path could be absorbed there, but the walk must first rule out its return. That "
            f"needs a bound on the drift divided by the distance from the level{over}."
        )
