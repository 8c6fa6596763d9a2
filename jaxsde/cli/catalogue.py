"""The named models, with the starts and coordinate names that the command gives them."""

import inspect
import textwrap
from typing import Any, NamedTuple

import numpy as np

from jaxsde import models
from jaxsde.sde import SDE


class Entry(NamedTuple):
    """A scalar start is repeated for each coordinate that the parameters call for."""

    start: Any
    letters: tuple[str, ...]  # one per coordinate, or one to be indexed

    def start_for(self, sde: SDE) -> Any:
        sizes = [len(value) for value in sde.args.values() if np.ndim(value)]
        return [self.start] * max(sizes) if sizes and not np.ndim(self.start) else self.start


CATALOGUE = {
    "ornstein_uhlenbeck": Entry(1.0, ("x",)),
    "gbm": Entry(100.0, ("S",)),
    "cir": Entry(0.09, ("x",)),
    "cev": Entry(100.0, ("S",)),
    "heston": Entry([100.0, 0.09], ("S", "v")),
    "sabr": Entry([100.0, 0.2], ("F", "alpha")),
    "merton": Entry(100.0, ("S",)),
    "bates": Entry([100.0, 0.09], ("S", "v")),
    "asian": Entry([2.0, 0.0], ("S", "A")),
    "ring": Entry([1.0, 0.0], ("x", "y")),
    "double_well": Entry(1.0, ("x",)),
    "lotka_volterra": Entry([2.0, 1.0], ("prey", "predators")),
    "lorenz96": Entry([8.01] + [8.0] * 19, ("x",)),
    "underdamped_langevin": Entry([0.0, 0.0], ("x", "v")),
    "sir": Entry([990.0, 10.0, 0.0], ("S", "I", "R")),
    "fitzhugh_nagumo": Entry([-0.5, -0.6], ("x", "w")),
    "integrate_and_fire": Entry(0.0, ("x",)),
}


def listing() -> str:
    """Each model's equation, parameters and start, written as the options that would set them."""
    blocks = []
    for name, entry in CATALOGUE.items():
        make = getattr(models, name)
        defaults = inspect.signature(make).parameters.values()
        numbers = [default for default in defaults if default.default is not None]
        options = [f"-p {default.name}={_commas(default.default)}" for default in numbers]
        options.append(f"--start {_commas(entry.start_for(make()))}")
        equation = (inspect.getdoc(make) or "").partition("\n")[0]
        details = "\n".join([equation, " ".join(options)])
        blocks.append(f"{name}\n{textwrap.indent(details, '    ')}")
    return "\n".join([*blocks, "", "For a model of your own, give FILE.py:NAME and --start."])


def _commas(value: Any) -> str:
    return ",".join(f"{entry:g}" for entry in np.ravel(value))
