"""The payoffs of `jaxsde expect`: expressions in the model's own names, or functions in a file."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.cli.errors import CommandError, spelled, unknown
from jaxsde.cli.loading import Model, load_object
from jaxsde.sde.calls import as_floats, check_signature, users_code


def _extreme(of_two: Callable[..., Any], of_array: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(of_two, values) if values[1:] else of_array(*values)


_FUNCTIONS = {
    **{name: getattr(jnp, name) for name in ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh")},
    **{name: getattr(jnp, name) for name in ("sum", "where", "maximum", "minimum", "pi")},
    "max": _extreme(jnp.maximum, jnp.max),
    "min": _extreme(jnp.minimum, jnp.min),
    "jnp": jnp,
}


def _as_array(value: Any) -> Any:
    is_numbers = isinstance(value, list | tuple) and all(map(np.isscalar, jax.tree.leaves(value)))
    return jnp.asarray(value) if is_numbers else value


class Payoff:
    """One `--payoff`."""

    def __init__(self, text: str, model: Model, times: Any) -> None:
        self.text, self.model, self.times = text, model, times
        self.function, self.identity = None, text
        if re.fullmatch(r".*\.py(:\w*)?", text):
            self.function, self.identity = load_object(text)
            check_signature("payoff", self.function, ("values", "args"))
            return
        try:
            self.code = compile(text.strip(), "--payoff", "eval")
        except SyntaxError as error:
            raise CommandError(
                f"--payoff {text!r} is not an expression ({error.msg}). Write one in Python, like "
                "'max(S - 100, 0)', or FILE.py:NAME."
            ) from None

    def __call__(self, values: Any, args: Any, parameters: dict[str, Any]) -> jax.Array:
        """Its numbers for one draw, as a vector."""
        with users_code("payoff"):
            if self.function is None:
                result = self._evaluate(values, parameters)
            else:
                result = self.function(values, args)
        parts = [as_floats("payoff", leaf).ravel() for leaf in jax.tree.leaves(result) or [None]]
        return jnp.concatenate(parts)

    def _evaluate(self, values: Any, parameters: dict[str, Any]) -> Any:
        model, times = self.model, jnp.asarray(self.times, float)
        # Times run along the last axis, so that S[0] is the coordinate that is printed so.
        state = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1) if times.ndim else leaf, values)
        names = {**_FUNCTIONS, "t": times, **parameters, "x": state}
        if all(map(str.isidentifier, model.coordinates)) and model.layout.shapes[0]:
            names |= dict(zip(model.coordinates, state, strict=True))
        else:
            names[re.split(r"\W", model.coordinates[0])[0]] = state
        used = {name: names.get(spelled(name, names)) for name in self.code.co_names}
        scope = {name: _as_array(value) for name, value in used.items() if value is not None}
        try:
            return eval(self.code, scope)
        except NameError as error:
            raise unknown("name in --payoff", str(error.name), names) from None
        except jax.errors.JAXTypeError:
            raise
        except Exception as error:
            advice = " Write a power as **." * ("^" in self.text)
            raise CommandError(
                f"--payoff {self.text!r} failed: {str(error).rstrip('.')}.{advice}"
            ) from None
