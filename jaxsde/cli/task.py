"""What the drawing commands share: the model, the method, the key and the stored arguments."""

import abc
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxsde.cli.errors import CommandError
from jaxsde.cli.formats import Layout
from jaxsde.cli.loading import load_model
from jaxsde.cli.methods import choose_devices, is_budget, make_method, settings_of


class Task(abc.ABC):
    """A command's checked options. Use it with x64 turned on."""

    layout: Layout
    heading: str
    largest_chunk = 2**17
    stream = 0  # how many times a later release has taken the run over

    def __init__(self, options: Namespace) -> None:
        self.options, self.count = options, options.num_samples or 1
        settings = settings_of(options)
        self.method = make_method(options.method, settings)
        self.devices = choose_devices(options.devices)
        self.model = load_model(options.model, dict(options.parameter), options.start)
        layout = self.model.layout
        self.state_shape = layout.shapes[0] if layout.is_array else (layout.size,)
        self.budget = {name: getattr(self.method, name) for name in settings if is_budget(name)}
        # Everything that decides the draws. It is stored, so its keys and values must not change.
        self.arguments = {
            "command": options.command,
            "model": self.model.identity,
            "parameter": {name: repr(value) for name, value in self.model.parameters.items()},
            "start": self.model.start
            if _is_stored_as_is(self.model.start)
            else repr(self.model.start),
            "t0": options.t0,
            "num_samples": options.num_samples,
            "seed": options.seed,
            "method": options.method,
            "option": {name: repr(settings[name]) for name in settings if not is_budget(name)},
        }
        if options.count_events:
            if not self.model.sde.events or options.num_samples is None:
                raise CommandError("--count-events needs a model with events, and for a tube, -n.")
            self.arguments["count_events"] = True

    def lay_out(self, shape: tuple[int, ...], columns: list[str]) -> None:
        """Set the output's layout from that of one draw's own numbers."""
        self.width = len(columns)
        if self.options.count_events:
            columns = columns + [f"events[{i}]" for i in range(len(self.model.sde.events))]
            shape = (len(columns),)
        self.layout = Layout((self.count, *shape), columns)

    def flat(self, states: Any) -> np.ndarray:
        """States that are built like the start, with their coordinates along one last axis."""
        pairs = zip(map(np.asarray, jax.tree.leaves(states)), self.model.layout.shapes, strict=True)
        parts = [x.reshape(*x.shape[: x.ndim - len(shape)], -1) for x, shape in pairs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def rows_and_status(self, rows: np.ndarray, result: Any) -> tuple[np.ndarray, np.ndarray]:
        status = np.asarray(result.status)
        if self.options.count_events:
            rows = np.column_stack([rows, result.events.count])
        return np.where(status[:, None] == 0, rows, np.nan) if status.any() else rows, status

    def call(self, function: Any, *positional: Any, **keywords: Any) -> Any:
        """Call an entry point with the arguments that they share. `keywords` may replace some."""
        shared = {
            "t0": self.options.t0,
            "method": self.method,
            "throw": not self.options.keep_unfinished,
            "devices": self.devices,
        }
        key, model = jax.random.key(self.options.seed), self.model
        if self.stream:
            # Releases use a key's numbers differently, so only a new key is sure to be independent.
            key = jax.random.fold_in(key, 2**31 - self.stream)
        sde, x0 = keywords.pop("sde", model.sde), keywords.pop("x0", model.start)
        return function(key, sde, x0, *positional, **shared | keywords)

    @abc.abstractmethod
    def draw(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and statuses of these draws. An unfinished draw's row is NaN."""

    @abc.abstractmethod
    def figure(self, rows: np.ndarray, title: str) -> Any:
        """A plot of the leading rows."""


def _is_stored_as_is(start: Any) -> bool:
    """Whether it comes back from JSON unchanged."""
    return all(isinstance(x, int | float) for x in (start if isinstance(start, list) else [start]))
