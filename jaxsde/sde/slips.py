"""The usual slips: data that would be misread, and why a model fails on its own start."""

import contextlib
import sys
import traceback
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsde.sde.calls import result_of
from jaxsde.sde.equation import SDE
from jaxsde.sde.form import NormalForm, normal_form
from jaxsde.sde.states import StateLayout

_SLIPS = (TypeError, ValueError, LookupError, AttributeError)
_TO_DICT = "series.to_dict(), or {name: frame[name].to_numpy() for name in frame}"


def check_data(sde: SDE) -> None:
    """Look for tables that the model would read without an error, but not as they were meant."""
    for leaf in filter(_is_pandas, jax.tree.leaves(sde.args)):
        labels = np.asarray(getattr(leaf, "axes", [()])[-1])
        is_moved = labels.dtype.kind in "iu" and np.any(labels != np.arange(len(labels)))
        if is_moved:
            warnings.warn(
                f"args holds a pandas {type(leaf).__name__} with integer labels. It reaches the "
                "model as a bare array, so an index is a position there, and not a label. For "
                f"labels pass {_TO_DICT}; for positions pass to_numpy().",
                stacklevel=1,
            )
    for path in _diffrax_paths((sde.args, sde.drift, sde.diffusion)):
        if not isinstance(path.ts, jax.core.Tracer):
            rows = np.reshape(np.asarray(path.ts), (-1, np.shape(path.ts)[-1]))  # from vmap
            for row, index in np.argwhere(~(rows[:, :-1] <= rows[:, 1:]))[:1]:  # a repeat is a jump
                knots = rows[row]
                raise ValueError(
                    f"The ts of a {type(path).__name__} must rise, in reverse time too, but "
                    f"{knots[index]:g} at index {index} is followed by {knots[index + 1]:g}. Sort "
                    "them, and the values with them."
                )


def _diffrax_paths(tree: Any) -> list[Any]:
    diffrax = sys.modules.get("diffrax")  # whoever made one has imported it
    kinds = (diffrax.LinearInterpolation, diffrax.CubicInterpolation) if diffrax else ()
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kinds))
    return [part for part in parts if isinstance(part, kinds)]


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
        is_accepted, cause = accepts(normal_form(sde, layout)), str(error).rstrip(".")
        if is_accepted and not _is_from_the_model(error):
            raise
        if mend := _lost_labels("args", sde.args) or _lost_labels("x0", x0):
            raise TypeError(f"{cause}. {mend}") from error
        if not is_accepted and (mend := _batch_of_starts(sde, layout) or _float32(sde, layout)):
            raise ValueError(f"{cause}. {mend}") from error
        raise


def _is_from_the_model(error: BaseException) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code is result_of.__code__ for frame, _ in frames)


def _is_pandas(leaf: Any) -> bool:
    return type(leaf).__module__.partition(".")[0] == "pandas"


def _lost_labels(name: str, tree: Any) -> str | None:
    for leaf in filter(_is_pandas, jax.tree.leaves(tree)):
        return (
            f"{name} holds a pandas {type(leaf).__name__}, which reaches the model as a bare "
            f"array, without its labels. To use them, pass a dict: {_TO_DICT}."
        )
    return None


def _batch_of_starts(sde: SDE, layout: StateLayout) -> str | None:
    mend = (
        f"All of x0 is one state, and it {layout}. If you meant a batch of starts, use "
        "jax.vmap(lambda key, x0: jaxsde.sample(key, sde, x0, ts))(jax.random.split(key, "
        "count), starts)"
    )
    leading = {shape[:1] for shape in layout.shapes}
    single = StateLayout(layout.structure, tuple(shape[1:] for shape in layout.shapes))
    if len(leading) == 1 and () not in leading and accepts(normal_form(sde, single)):
        return f"{mend}."
    outline = layout.outline()
    listed = set(map(StateLayout.of, outline)) if type(outline) in (list, tuple) else set()
    if len(listed) == 1 and accepts(normal_form(sde, listed.pop())):
        return f"{mend}, with starts = jax.tree.map(lambda *x: jnp.stack(x), *x0)."
    return None


def _float32(sde: SDE, layout: StateLayout) -> str | None:
    """Lineax's sums and products, `cond` and `scan` all refuse to mix precisions."""
    form = normal_form(sde, layout)
    with jax.enable_x64(False):
        if not accepts(form):
            return None
    return (
        "The model is traced in float64, but arrays that it closes over stay float32. Pass them "
        "in args, or cast them inside the function with .astype(float)."
    )
