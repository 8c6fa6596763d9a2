"""Turn x64 on for a while, without mixing our view of NumPy arrays with the user's.

JAX 0.10 remembers what it made of a NumPy array for as long as any jaxpr holds the result, and
hands that out again whether or not x64 is on. We would get the user's float32 copy, and they our
float64 one, which crashes them. The memo only saves copies, so it is emptied on the way in and out.
"""

import contextlib
import functools
import gc
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Like `jax.enable_x64(True)`. Use it wherever JAX may meet a NumPy array of the user's."""
    memo = _memo()
    _empty(memo)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _empty(memo)


def _as_jax_sees(array: np.ndarray, x64: bool) -> Any:
    with jax.enable_x64(x64):
        closed = jax.make_jaxpr(lambda: array)()
    return closed.consts[0] if closed.consts else closed.jaxpr.outvars[0].val


@functools.cache
def _memo() -> Any:
    """The object that holds the memo, or None if this JAX keeps the two precisions apart."""
    probe = np.ones(2)
    narrow = _as_jax_sees(probe, False)
    if _as_jax_sees(probe, True).dtype == np.float64:
        return None
    # JAX has no name for it, but it is what refers weakly to the copy.
    for holder in filter(callable, gc.get_referrers(*weakref.getweakrefs(narrow))):
        _empty(holder)
        if _as_jax_sees(probe, True).dtype == np.float64:
            return holder
    warnings.warn(
        f"JAX {jax.__version__} confuses the float32 and float64 copies of a NumPy array that "
        "both jaxsde and your own JAX code use. Turn on jax_enable_x64, or pass the array in args.",
        stacklevel=2,
    )
    return None


def _empty(memo: Any) -> None:
    """Tell the memo that each copy has died, as Python would."""
    for reference in gc.get_referents(memo):
        if isinstance(reference, weakref.ref) and callable(reference.__callback__):
            copy = reference()
            if isinstance(copy, np.ndarray) and type(copy) is not np.ndarray:
                reference.__callback__(reference)
