"""Checks shared by every entry point. Call them with x64 turned on."""

import contextlib
import dataclasses
import datetime
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.sde import SDE, StateLayout, check_sde, normal_form
from jaxsde.sde.calls import COMPLEX_ADVICE, users_code
from jaxsde.sde.numerals import unboxed
from jaxsde.sde.slips import accepts, check_data

MAX_OUTPUT_BYTES = 2**33


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a value that JAX is tracing."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_key(key: Any) -> jax.Array:
    """One typed threefry key, from any single JAX key, typed or raw."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), not {key!r}.")
    if shape != ():
        raise ValueError(f"key must be one key, not shape {shape}. Use num_samples, or jax.vmap.")
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return as_key(jax.random.bits(key, (2,), jnp.uint32))


def draw_key(key: jax.Array, index: Any) -> jax.Array:
    """The key of one draw. `fold_in` takes 32 bits, so the index goes in as two halves."""
    index = jnp.asarray(index, jnp.int64)
    high, low = (index >> 32).astype(jnp.uint32), (index & 0xFFFFFFFF).astype(jnp.uint32)
    return jax.random.fold_in(jax.random.fold_in(key, high), low)


def as_reals(name: str, value: Any, max_rank: int, infinite: bool = False) -> Any:
    """A finite float64 array. Concrete input stays in NumPy, so no digits are lost to float32."""
    array = _reals(name, value, infinite)
    if array.ndim > max_rank:
        allowed = "a scalar or a vector" if max_rank else "a scalar"
        raise ValueError(f"{name} must be {allowed}, not shape {array.shape}.")
    if not array.size:
        raise ValueError(f"{name} is empty.")
    return array


def _reals(name: str, value: Any, infinite: bool = False) -> Any:
    array: Any
    if is_traced(value):
        leaves, structure = jax.tree.flatten(value)
        parts = [leaf if is_traced(leaf) else as_numpy(name, leaf) for leaf in leaves]
        if any(map(jnp.iscomplexobj, parts)):
            raise TypeError(f"{name} must be real numbers, not complex ones. {COMPLEX_ADVICE}")
        array = jnp.asarray(jax.tree.unflatten(structure, [jnp.asarray(x, float) for x in parts]))
    else:
        array = as_numpy(name, value)
        if np.isnan(array).any() or (np.isinf(array).any() and not infinite):
            raise ValueError(f"{name} must be finite, but has a NaN or an infinity: {array}.")
    return array


def as_numpy(name: str, value: Any) -> np.ndarray:
    """Concrete real numbers in float64. A masked entry is NaN."""
    advice = ""
    with contextlib.suppress(TypeError, ValueError):
        array = unboxed(value)
        if array.dtype.kind in "mM" or (array.dtype == object and any(map(_is_date, array.flat))):
            advice = " Turn dates into the model's unit, as in (dates - start).days / 365."
        elif array.dtype.kind == "c":
            advice = f" {COMPLEX_ADVICE}"
        elif dataclasses.is_dataclass(value):
            advice = " Use a dict or a NamedTuple, or jax.tree_util.register_dataclass."
        elif array.dtype.kind not in "USO":
            numbers = array.astype(np.float64)
            return np.where(value.mask, np.nan, numbers) if np.ma.is_masked(value) else numbers
    raise TypeError(f"{name} must be real numbers, not {value!r:.200}.{advice}")


def _is_date(entry: Any) -> bool:
    return isinstance(entry, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)


def as_state(x0: Any, sde: Any) -> tuple[Any, StateLayout]:
    """The start as a float64 vector, and how the user arranged it."""
    check_sde(sde)
    check_data(sde)
    is_row = isinstance(x0, tuple) and all(map(_is_number, x0))
    if is_row and not _takes_fields(x0, sde):
        x0 = list(x0)
    pairs, structure = jax.tree.flatten_with_path(x0, is_leaf=_is_written_array)
    leaves = [_reals(f"x0{jax.tree_util.keystr(path)}", leaf) for path, leaf in pairs]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("x0 is empty.")
    numpy: Any = jnp if is_traced(leaves) else np
    flat = numpy.concatenate([leaf.reshape(-1) for leaf in leaves])
    return flat, StateLayout(structure, tuple(leaf.shape for leaf in leaves))


def _is_number(value: Any) -> bool:
    return jax.tree_util.all_leaves([value]) and not np.ndim(value)


def _is_written_array(value: Any, kinds: Any = list) -> bool:
    """Whether it is an array written as a list of numbers, or of such rows."""
    return isinstance(value, kinds) and all(
        _is_number(entry) or _is_written_array(entry, list | tuple) for entry in value
    )


def _takes_fields(numbers: tuple[Any, ...], sde: SDE) -> bool:
    """A tuple of numbers is a vector, unless it is a NamedTuple and the model treats it as one."""
    if not hasattr(numbers, "_fields"):
        return False
    form = normal_form(sde, StateLayout.of(numbers))
    with contextlib.suppress(Exception), users_code("drift"):  # the sampler reports what fails
        inputs = (np.float64(0), form.layout.outline())
        drift = jax.eval_shape(lambda sde, *at: sde.drift(*at, sde.args), form.sde, *inputs)
        if type(drift) is type(numbers):
            return True
    return not accepts(normal_form(sde, (len(numbers),)))


def as_positive(name: str, value: Any) -> Any:
    """A finite float64 scalar above zero."""
    number = as_reals(name, value, 0)
    if not is_traced(number) and number <= 0:
        raise ValueError(f"{name} must be positive, not {float(number)}.")
    return number


def as_count(name: str, value: Any, least: int, most: int = 2**62) -> int:
    """A Python integer in a range."""
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer known before tracing, not {value!r}.") from None
    if not least <= count <= most:
        raise ValueError(f"{name} must lie between {least} and {most:,}, not {count:,}.")
    return count


def check_times(name: str, t0: Any, ts: Any) -> None:
    """Refuse times that fall or precede the start. Traced times are left to the status."""
    if is_traced((t0, ts)):
        return
    times = np.append(t0, ts)
    (falls,) = np.nonzero(times[1:] < times[:-1])
    if falls.size:
        earlier, later = times[falls[0]], times[falls[0] + 1]
        before = f"t0 = {earlier}" if falls[0] == 0 else str(earlier)
        raise ValueError(
            f"{name} must be increasing and not before t0, but {later} comes after {before}."
        )


def refuse_events(name: str, sde: Any) -> None:
    """For a method that cannot draw jumps and resets."""
    if getattr(sde, "events", ()):
        raise TypeError(
            f"{name} cannot draw a model with events (Jump or Reset). Use jaxsde.sample, "
            "first_exit or tube with method=jaxsde.Walk(), the default."
        )


def check_output_size(numbers: int, remedy: str) -> None:
    """Refuse at once an output that would not fit."""
    if 8 * numbers > MAX_OUTPUT_BYTES:
        raise ValueError(
            f"The output would take {8 * numbers / 2**30:,.1f} GiB, above the limit of "
            f"{MAX_OUTPUT_BYTES // 2**30} GiB. {remedy}"
        )
