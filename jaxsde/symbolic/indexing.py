"""JAX primitives that move entries about, on arrays of symbolic scalars."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsde.symbolic import lookups
from jaxsde.symbolic.arrays import as_array, elementwise
from jaxsde.symbolic.graph import Scalar, is_node
from jaxsde.symbolic.primitives import Rule, choose, for_type, is_logical

_MOST_CASES = 4096
_Mode = jax.lax.GatherScatterMode


def _broadcast(equation: Any, x: np.ndarray) -> np.ndarray:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    sizes = dict(zip(axes, x.shape, strict=True))
    x = x.transpose(np.argsort(axes)) if axes else x
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(equation: Any, x: np.ndarray) -> np.ndarray:
    order = equation.params["dimensions"]
    return (x if order is None else x.transpose(order)).reshape(equation.params["new_sizes"])


def _slice(equation: Any, x: np.ndarray) -> np.ndarray:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    return x[tuple(map(slice, starts, limits, equation.params["strides"] or [1] * x.ndim))]


def _iota(equation: Any) -> np.ndarray:
    return np.indices(equation.params["shape"], float)[equation.params["dimension"]].astype(object)


def _pad(equation: Any, x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    result = np.full(equation.outvars[0].aval.shape, fill[()], dtype=object)
    for index, value in np.ndenumerate(x):
        layout = zip(index, equation.params["padding_config"], strict=True)
        target = tuple(low + i * (gap + 1) for i, (low, _, gap) in layout)
        if all(0 <= i < size for i, size in zip(target, result.shape, strict=True)):
            result[target] = value
    return result


def _by_cases(
    equation: Any, starts: Sequence[Scalar], shape: Sequence[int], function: Callable[..., Any]
) -> Any:
    """`function(starts)`, branching on each unknown one. -1 and the size stand for any beyond."""
    unknown = [axis for axis, start in enumerate(starts) if is_node(start)]
    if not unknown:
        return function([int(start) for start in starts])
    if math.prod(shape[axis] for axis in unknown) > _MOST_CASES:
        raise NotImplementedError
    axis = unknown[0]
    cases = [
        _by_cases(equation, [*starts[:axis], case, *starts[axis + 1 :]], shape, function)
        for case in range(-1, shape[axis] + 1)
    ]
    return choose(starts[axis] + 1, cases, is_logical(equation))


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[int]) -> tuple[Any, ...]:
    """The index of a block, moved if need be to lie inside the array."""
    clamped = np.clip(starts, 0, np.subtract(shape, sizes))
    return (*map(slice, clamped, clamped + sizes), ...)


def _fits(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[int]) -> bool:
    return all(0 <= i <= n - size for n, size, i in zip(shape, sizes, starts, strict=True))


def _block(equation: Any, x: np.ndarray, starts: Sequence[Scalar], fill: Scalar = None) -> Any:
    """The block at `starts`. One that sticks out is moved inside, unless there is a `fill`."""
    sizes = equation.params["slice_sizes"]
    if lookups.is_table_for(x, starts):
        return lookups.block(x, sizes, starts, fill, is_logical(equation))

    def block(at: list[int]) -> np.ndarray:
        if fill is not None and not _fits(x.shape, sizes, at):
            return np.full(sizes, fill, object)
        return x[_window(x.shape, sizes, at)]

    return _by_cases(equation, starts, x.shape, block)


def _dynamic_update(equation: Any, x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> Any:
    def updated(at: list[int]) -> np.ndarray:
        result = x.copy()
        result[_window(x.shape, update.shape, at)] = update
        return result

    return _by_cases(equation, [start[()] for start in starts], x.shape, updated)


def _blocks(
    indices: np.ndarray, rank: int, axes: Sequence[int], batch_axes: Iterable[tuple[int, int]]
) -> Iterator[tuple[tuple[Any, ...], list[Scalar]]]:
    """For each row of a gather's or scatter's indices: its place, and where its block starts."""
    pairs = list(batch_axes)
    for row in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(axes, indices[row], strict=True)) | {to: row[of] for to, of in pairs}
        yield (*row, ...), [starts.get(axis, 0) for axis in range(rank)]


def _gather(equation: Any, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    numbers, fill = equation.params["dimension_numbers"], equation.params["fill_value"]
    fill = bool(fill) if is_logical(equation) else math.nan if fill is None else float(fill)
    fill = fill if equation.params["mode"] == _Mode.FILL_OR_DROP else None
    result = np.empty(equation.outvars[0].aval.shape, object)
    rows = np.moveaxis(result, numbers.offset_dims, range(-len(numbers.offset_dims), 0))
    batch = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for row, starts in _blocks(indices, x.ndim, numbers.start_index_map, batch):
        rows[row] = as_array(_block(equation, x, starts, fill)).reshape(rows[row].shape)
    return result


def _scatter(operation: str | None) -> Rule:
    def rule(equation: Any, x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> Any:
        if operation is None and equation.params["update_jaxpr"] is not None:
            raise NotImplementedError
        numbers = equation.params["dimension_numbers"]
        inner, batched = numbers.update_window_dims, numbers.operand_batching_dims
        rows = np.moveaxis(updates, inner, range(-len(inner), 0))

        def merged(old: np.ndarray, update: np.ndarray, at: list[int]) -> np.ndarray:
            new = old.copy()
            if equation.params["mode"] == _Mode.CLIP or _fits(old.shape, update.shape, at):
                block = new[_window(old.shape, update.shape, at)]
                merge = operation and elementwise(for_type(operation, equation))
                block[...] = merge(block, update) if merge else update
            return new

        batch = zip(batched, numbers.scatter_indices_batching_dims, strict=True)
        for row, starts in _blocks(indices, x.ndim, numbers.scatter_dims_to_operand_dims, batch):
            update = np.expand_dims(rows[row], (*numbers.inserted_window_dims, *batched))
            x = as_array(_by_cases(equation, starts, x.shape, functools.partial(merged, x, update)))
        return x

    return rule


def _split(equation: Any, x: np.ndarray) -> list[np.ndarray]:
    cuts = list(itertools.accumulate(equation.params["sizes"]))[:-1]
    return np.split(x, cuts, axis=equation.params["axis"])


_UNCHANGED = (
    *("copy", "copy_p", "stop_gradient", "name", "reduce_precision"),
    *("sharding_constraint", "reshard"),
)

RULES: dict[str, Rule] = {
    **dict.fromkeys(_UNCHANGED, lambda equation, x: x),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda equation, *xs: xs),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "iota": _iota,
    "pad": _pad,
    "split": _split,
    "squeeze": lambda equation, x: x.squeeze(tuple(equation.params["dimensions"])),
    "transpose": lambda equation, x: x.transpose(equation.params["permutation"]),
    "rev": lambda equation, x: np.flip(x, equation.params["dimensions"]),
    "tile": lambda equation, x: np.tile(x, equation.params["reps"]),
    "concatenate": lambda equation, *xs: np.concatenate(xs, equation.params["dimension"]),
    "stack": lambda equation, *xs: np.stack(xs, equation.params["axis"]),
    "unstack": lambda equation, x: list(np.moveaxis(x, equation.params["axis"], 0)),
    "dynamic_slice": lambda equation, x, *starts: _block(equation, x, [i[()] for i in starts]),
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(None),
    **{
        f"scatter{joint}{name}": _scatter(name)
        for name in ("add", "sub", "mul", "min", "max")
        for joint in "-_"
    },
}
