"""How paths are shared out: in batches that grow, and in groups over the devices."""

import concurrent.futures
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsde.tes.blocks import ROWS
from jaxsde.tes.tree import Paths


def growing_batches(count: int, most: int, growing: bool) -> Iterator[np.ndarray]:
    """The indices below `count`, if `growing` a few at first, so that a failure comes quickly."""
    first, size = 0, 2 if growing else most
    while first < count:
        yield np.arange(first, min(first + size, count))
        first, size = first + size, min(4 * size, most)


def by_groups(
    function: Callable[[Paths], Any], paths: Paths, most: int = ROWS, pieces: int = 1
) -> Any:
    """Join `function(group)`, a pytree of host arrays with a row per path, over all the paths.

    A path is `pieces` rows, and a group at most `most`. The groups go to the devices in turn.
    """
    devices = paths.devices or (None,)
    size = min(most, pieces * -(-len(paths) // (pieces * len(devices))))
    groups = [paths.take(slice(first, first + size)) for first in range(0, len(paths), size)]

    def run(index: int) -> Any:
        with jax.enable_x64(True), jax.default_device(devices[index % len(devices)]):
            return function(groups[index])

    if paths.devices:
        executor = concurrent.futures.ThreadPoolExecutor(len(devices))
        try:
            parts = list(executor.map(run, range(len(groups))))
        finally:
            executor.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C is heard
    else:
        parts = [function(group) for group in groups]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
