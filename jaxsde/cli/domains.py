"""The domain of `jaxsde exit`: everything that its options allow at once."""

import dataclasses
import math
from argparse import Namespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.cli.errors import CommandError
from jaxsde.cli.loading import load_object
from jaxsde.sde import Coefficient, check_signature
from jaxsde.sde.calls import as_floats, result_of


@dataclasses.dataclass(frozen=True)
class Domain:
    """An `inside` function for `first_exit`."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    radius: float | None
    centre: tuple[float, ...]
    inside: Coefficient | None
    source: str | None  # changes with the file that holds `inside`

    def __call__(self, t: Any, x: Any, args: Any) -> Any:
        point = jnp.concatenate([jnp.reshape(leaf, -1) for leaf in jax.tree.leaves(x)])
        gaps = [point[i] - edge for i, edge in enumerate(self.lower) if edge > -math.inf]
        gaps += [edge - point[i] for i, edge in enumerate(self.upper) if edge < math.inf]
        if self.radius is not None:
            gaps.append(self.radius**2 - jnp.sum((point - np.array(self.centre)) ** 2))
        if self.inside is not None:
            gaps += jax.tree.leaves(result_of("inside", self.inside, t, x, args))
        return jnp.concatenate([as_floats("inside", gap).reshape(-1) for gap in gaps])


def make_domain(options: Namespace, coordinates: list[str]) -> Domain:
    """Check the options against the model's coordinates."""

    def per_coordinate(name: str, default: float) -> tuple[float, ...]:
        given = getattr(options, name)
        if given is None:
            return (default,) * len(coordinates)
        if np.size(given) != len(coordinates):
            none = f" Write {default} where there is no barrier." if default else ""
            raise CommandError(
                f"--{name} needs one number for each of {', '.join(coordinates)}, but has "
                f"{np.size(given)}.{none}"
            )
        return tuple(np.ravel(given).tolist())

    lower, upper = per_coordinate("lower", -math.inf), per_coordinate("upper", math.inf)
    for name, low, high in zip(coordinates, lower, upper, strict=True):
        if low >= high:
            raise CommandError(f"--lower must be below --upper, but {name} has {low} and {high}.")
    if options.radius is None and options.centre is not None:
        raise CommandError("--centre is the centre of a disc, so it needs --radius too.")
    if options.radius is not None and not 0 < options.radius < 1e150:
        raise CommandError(f"--radius must lie between 0 and 1e150, not {options.radius}.")
    inside = source = None
    if options.inside is not None:
        inside, source = load_object(options.inside)
        check_signature("inside", inside)
    elif options.radius is None and not np.isfinite(lower + upper).any():
        raise CommandError("There is no domain. Give --lower, --upper, --radius or --inside.")
    return Domain(lower, upper, options.radius, per_coordinate("centre", 0.0), inside, source)
