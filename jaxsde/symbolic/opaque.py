"""Operations that have no rule, and that JAX computes from parameters alone."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(eq=False)
class OpaqueCall:
    """A primitive without a rule, applied to parameters alone. JAX computes it before a run."""

    equation: Any

    def __call__(self, *numbers: Any) -> Any:
        traced = any(isinstance(number, jax.core.Tracer) for number in numbers)
        flat, inputs = flatten(numbers), []
        for aval in (variable.aval for variable in self.equation.invars):
            inputs.append(flat[: aval.size].reshape(aval.shape).astype(aval.dtype))
            flat = flat[aval.size :]
        # Concrete numbers must give concrete results, even inside the caller's jit.
        with contextlib.nullcontext() if traced else jax.core.eval_context():
            return flatten(bind_equation(self.equation, *inputs))


def bind_equation(equation: Any, *inputs: Any) -> list[Any]:
    result = equation.primitive.bind(*inputs, **equation.params)
    return list(result) if equation.primitive.multiple_results else [result]


def flatten(leaves: Sequence[Any]) -> Any:
    numpy: Any = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np
    parts = [numpy.asarray(leaf).astype(np.float64).ravel() for leaf in leaves]
    return numpy.concatenate([np.zeros(0), *parts])
