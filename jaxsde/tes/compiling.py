"""`jax.jit` for the paper's kernels, which are many and short, so compile time is what counts."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxsde.runtime.compiling import compiler_options


def kernel(*static: int) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function, with the arguments at these places static. Kernels do not nest."""

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.cache  # not at import, which must not start a backend
        def jitted() -> Any:
            return jax.jit(function, static_argnums=static, compiler_options=compiler_options())

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if not (jax.debug_nans.value or jax.debug_infs.value):
                return jitted()(*arguments)
            with jax.debug_nans(False), jax.debug_infs(False):  # here they mean "no bound"
                return jitted()(*arguments)

        vars(call).update(jitted=jitted)
        return call

    return decorate
