"""Lower a traced run with x64 on, even inside a `jit` that has it off.

JAX lowers the user's program after our call has returned. Some of its rules trace again then,
such as those of `argmax` and of random bits, and would narrow our 64-bit types.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import mlir

from jaxsde.symbolic.precision import float64


class _Body:
    def __init__(self, closed: Any) -> None:
        self.call, self.types = core.jaxpr_as_fun(closed), (closed.out_avals, closed.effects)


def _lower(context: Any, *inputs: Any, body: _Body) -> Any:
    with float64():
        return mlir.lower_fun(body.call, multiple_results=True)(context, *inputs)


_in_float64 = core.Primitive("jaxsde_in_float64")
_in_float64.multiple_results = True
_in_float64.def_impl(lambda *inputs, body: body.call(*inputs))
_in_float64.def_effectful_abstract_eval(lambda *_, body: body.types)
mlir.register_lowering(_in_float64, _lower)


def lowered_in_float64(function: Callable[[Any], jax.Array], tree: Any) -> jax.Array:
    """`function(tree)`. It closes over nothing traced, and has no rule for vmap or grad."""
    closed = jax.make_jaxpr(jax.jit(function))(tree)
    (result,) = _in_float64.bind(*jax.tree.leaves(tree), body=_Body(closed))
    return result
