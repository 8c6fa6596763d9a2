"""`jaxsde expect`: each draw's payoffs and their sensitivities, whose means are the estimates."""

from argparse import Namespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde import plots
from jaxsde.arguments import as_numpy, as_state
from jaxsde.cli.errors import CommandError, spelled, unknown
from jaxsde.cli.payoffs import Payoff
from jaxsde.cli.task import Task
from jaxsde.dispatch.times import read_times
from jaxsde.expectations import expectation, value_and_grad


class ExpectTask(Task):
    """A row holds the payoffs, then their derivatives in each number that `--wrt` names."""

    def __init__(self, options: Namespace) -> None:
        super().__init__(options)
        if options.count_events:
            raise CommandError("--count-events is for `jaxsde sample`, `exit` and `tube`.")
        model, times = self.model, options.times
        read_times("ts", options.t0, times)
        self.payoffs = [Payoff(text, model, times) for text in options.payoff]
        self.start = as_state(model.start, model.sde)[0]
        self.moving = self._moving([name for names in options.wrt for name in names.split(",")])
        self.arguments |= {
            "times": times,
            "payoff": [payoff.identity for payoff in self.payoffs],
            "wrt": list(self.moving),
        }
        one = model.layout.unflatten(np.zeros((*np.shape(times), model.layout.size)))
        size = jax.eval_shape(lambda x: self._payoffs(x, model.sde.args, model.settings), one).size
        payoffs = _indexed("payoff", (size,) * (size > 1))
        numbers = [name for key, x in self.moving.items() for name in _indexed(key, x.shape)]
        columns = payoffs + [f"d {payoff} / d {number}" for number in numbers for payoff in payoffs]
        self.lay_out((len(columns),), columns)
        self.heading = f"{model.name} to t = {np.ravel(times)[-1]:.12g}"

    def _moving(self, names: list[str]) -> dict[str, np.ndarray]:
        """The present value of each coordinate of the start and parameter that is named."""
        model, moving = self.model, {}
        known = model.settings | dict(zip(model.coordinates, self.start, strict=True))
        for name in (spelled(name.strip(), [*known, "start"]) for name in names):
            if name not in known and name != "start":
                raise unknown("--wrt name", name, ["start", *known])
            for each in [name] if name in known else model.coordinates:
                moving[each] = as_numpy(f"--wrt {each}", known[each])
        return moving

    def _payoffs(self, values: Any, args: Any, settings: dict[str, Any]) -> jax.Array:
        return jnp.concatenate([payoff(values, args, settings) for payoff in self.payoffs])

    def _estimate(self, moved: dict[str, Any], first: int, count: int) -> Any:
        model = self.model
        parameters = {name: moved[name] for name in moved if name not in model.coordinates}
        start = model.start
        if len(parameters) < len(moved):
            entries = [
                moved.get(name, x) for name, x in zip(model.coordinates, self.start, strict=True)
            ]
            # In a list, the entries that do not move stay known.
            is_vector = model.layout.is_array and len(model.layout.shapes[0]) == 1
            start = entries if is_vector else model.layout.unflatten(jnp.stack(entries))
        sde = model.rebuilt(parameters) if parameters else model.sde

        def payoff(values: Any, args: Any) -> jax.Array:
            return self._payoffs(values, args, model.settings | parameters)

        options = {"sde": sde, "x0": start, "num_samples": count, "first": first}
        return self.call(expectation, self.options.times, payoff, **options)

    def draw(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        if not self.moving:
            value = self._estimate({}, first, count)
            return self.rows_and_status(np.asarray(value.values), value)
        value, slope = value_and_grad(self._estimate)(self.moving, first, count)
        parts = [np.moveaxis(slope.values[name], 1, -1).reshape(count, -1) for name in self.moving]
        return self.rows_and_status(np.column_stack([value.values, *parts]), slope)

    def figure(self, rows: np.ndarray, title: str) -> Any:
        return plots.draws(
            np.ravel(self.options.times)[-1:], rows[:, None], self.layout.columns, title
        )


def _indexed(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]
