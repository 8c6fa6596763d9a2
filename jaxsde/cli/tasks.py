"""What each command draws, as rows of float64 with one row per draw."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxsde import plots
from jaxsde.arguments import as_state
from jaxsde.cli.domains import make_domain
from jaxsde.cli.errors import CommandError
from jaxsde.cli.task import Task
from jaxsde.dispatch.times import read_times
from jaxsde.exits import first_exit
from jaxsde.sampling import sample
from jaxsde.sde import normal_form
from jaxsde.tubes import Tube, tube


class SampleTask(Task):
    """The state at each time."""

    def __init__(self, options: Namespace) -> None:
        super().__init__(options)
        read_times("ts", options.t0, options.times)
        self.arguments["times"] = options.times
        self.times, columns = np.ravel(options.times), self.model.coordinates
        self.heading = f"{self.model.name} at t = {self.times[-1]:.12g}"
        if np.ndim(options.times):
            columns = [f"{name}@{time:.12g}" for time in self.times for name in columns]
        if len(self.times) > 1:
            self.heading = f"{self.model.name} at {len(self.times):,} times"
        self.lay_out((*np.shape(options.times), *self.state_shape), columns)
        if options.method != "walk":
            self.largest_chunk = 2**10

    def draw(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        draws = self.call(sample, self.options.times, num_samples=count, first=first)
        return self.rows_and_status(self.flat(draws.values).reshape(count, -1), draws)

    def figure(self, rows: np.ndarray, title: str) -> Any:
        values = rows[:, : self.width].reshape(
            len(rows), len(self.times), len(self.model.coordinates)
        )
        return plots.draws(self.times, values, self.model.coordinates, title)


class PathTask(Task):
    """A task that follows paths until --t1."""

    def __init__(self, options: Namespace) -> None:
        super().__init__(options)
        t1 = options.t1 if np.isfinite(options.t1) else repr(options.t1)  # JSON has no infinity
        self.arguments |= {"t1": t1, "breaks": options.breaks}

    def call(self, function: Any, *positional: Any, **keywords: Any) -> Any:
        options = self.options
        return super().call(function, options.t1, *positional, breaks=options.breaks, **keywords)


class ExitTask(PathTask):
    """Whether, when and where."""

    def __init__(self, options: Namespace) -> None:
        super().__init__(options)
        self.domain = domain = make_domain(options, self.model.coordinates)
        self.arguments |= {
            "distance": options.distance,
            # JSON has no infinity.
            "lower": [edge if np.isfinite(edge) else None for edge in domain.lower],
            "upper": [edge if np.isfinite(edge) else None for edge in domain.upper],
            "radius": domain.radius,
            "centre": list(domain.centre),
            "inside": domain.source,
        }
        columns = ["exited", "time", *self.model.coordinates]
        self.lay_out((len(columns),), columns)
        self.heading = f"{self.model.name} at its exit"
        if np.isfinite(options.t1):
            self.heading += f", or else at t = {options.t1:.12g}"
        start, layout = as_state(self.model.start, self.model.sde)
        form = normal_form(self.model.sde, layout)
        if np.any(form.call("inside", domain, options.t0, jax.device_put(start)) <= 0):
            self.heading = f"{self.model.name} starts outside the domain, so it exits at once"

    def draw(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        distance = self.options.distance
        exits = self.call(
            first_exit, self.domain, distance=distance, num_samples=count, first=first
        )
        rows = np.column_stack([exits.exited, exits.times, self.flat(exits.values)])
        return self.rows_and_status(rows, exits)

    def figure(self, rows: np.ndarray, title: str) -> Any:
        span, names = (self.options.t0, self.options.t1), self.model.coordinates
        return plots.exits(rows[:, 0] == 1, rows[:, 1], rows[:, 2 : self.width], span, names, title)


class TubeTask(PathTask):
    """The end of each path, and bounds on its maximum, minimum and integral."""

    largest_chunk = 2**13

    def __init__(self, options: Namespace) -> None:
        super().__init__(options)
        self.arguments["tolerance"] = options.tolerance
        sides = [
            f"{quantity}.{side}"
            for quantity in ("maximum", "minimum", "integral")
            for side in ("lower", "upper")
        ]
        columns = [f"{name}.{part}" for name in self.model.coordinates for part in ("end", *sides)]
        self.lay_out((*self.state_shape, 7), columns)
        self.heading = f"{self.model.name} within {options.tolerance:g}, to t = {options.t1:.12g}"
        self._path: Tube | None = None

    def draw(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        tubes = self.call(tube, self.options.tolerance, num_samples=count, first=first)
        return self.rows_and_status(self.rows_of(tubes), tubes)

    def rows_of(self, tubes: Tube) -> np.ndarray:
        parts = (tubes.end, *tubes.maximum, *tubes.minimum, *tubes.integral)
        return np.stack(list(map(self.flat, parts)), axis=-1).reshape(-1, self.width)

    def path(self) -> tuple[Tube, np.ndarray]:
        """The first draw, and its path as rows of (time, state)."""
        if self._path is None:
            self._path = self.call(tube, self.options.tolerance, devices=None)
        times, values = np.asarray(self._path.times), self.flat(self._path.values)
        return self._path, np.column_stack([times, values])

    def figure(self, rows: np.ndarray, title: str) -> Any:
        (_, path), tolerance = self.path(), self.options.tolerance
        if np.isnan(path).any():
            raise CommandError("The first draw is unfinished, so there is no path to plot.")
        title = self.heading + (": one draw" if self.count > 1 else "")
        return plots.tube(path[:, 0], path[:, 1:], tolerance, self.model.coordinates, title)
