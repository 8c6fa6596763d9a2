"""When the user's functions fail on their own start, look for the usual reasons."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsde.sde.equation import SDE
from jaxsde.sde.form import NormalForm, normal_form
from jaxsde.sde.states import StateLayout

_SLIPS = (TypeError, ValueError, LookupError, AttributeError)


def accepts(form: NormalForm) -> bool:
    """Whether the drift and the diffusion can be evaluated on states of this layout."""

    def both(form: NormalForm, point: jax.Array) -> Any:
        return form.stated_drift(point[0], point[1:]), form.noise(point[0], point[1:])

    try:
        jax.eval_shape(both, form, np.zeros(1 + form.dimension))
    except Exception:  # the user's code may raise anything
        return False
    return True


@contextlib.contextmanager
def naming_slips(sde: SDE, layout: StateLayout, x0: Any = None) -> Iterator[None]:
    """Add the mend to an error that a known slip explains. Use it with x64 turned on."""
    try:
        yield
    except _SLIPS as error:
        if accepts(normal_form(sde, layout)):
            raise
        cause = str(error).rstrip(".")
        if mend := _lost_labels("args", sde.args) or _lost_labels("x0", x0):
            raise TypeError(f"{cause}. {mend}") from error
        if mend := _batch_of_starts(sde, layout):
            raise ValueError(f"{cause}. {mend}") from error
        raise


def _lost_labels(name: str, tree: Any) -> str | None:
    for leaf in jax.tree.leaves(tree):
        if type(leaf).__module__.partition(".")[0] == "pandas":
            return (
                f"{name} holds a pandas {type(leaf).__name__}, which reaches the model as a bare "
                "array, without its labels. To use them, pass a dict: series.to_dict(), or "
                "{name: frame[name].to_numpy() for name in frame}."
            )
    return None


def _batch_of_starts(sde: SDE, layout: StateLayout) -> str | None:
    leading = {shape[:1] for shape in layout.shapes}
    single = StateLayout(layout.structure, tuple(shape[1:] for shape in layout.shapes))
    if len(leading) > 1 or () in leading or not accepts(normal_form(sde, single)):
        return None
    return (
        f"All of x0 is one state, and it {layout}. If you meant a batch of starts, use "
        "jax.vmap(lambda key, x0: jaxsde.sample(key, sde, x0, ts))(jax.random.split(key, "
        "count), starts)."
    )
