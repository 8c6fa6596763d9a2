"""Compile a job's functions for the host to call, off the main thread."""

import concurrent.futures
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsde.runtime.job import Job
from jaxsde.runtime.pool import Pool

POLL_SECONDS = 0.1
SPREAD, SHARED = PartitionSpec("devices"), PartitionSpec()
_WANTED: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # XLA's default leaves half of AVX-512 idle
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in two thirds of the time
}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the wanted options that this jaxlib knows."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.int32(0)).compile({name: _WANTED[name]})
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    return {name: _WANTED[name] for name in filter(is_known, _WANTED)}


def in_threads(tasks: Sequence[Callable[[], Any]], poll: Callable[[], Any] = lambda: None) -> Any:
    """Run tasks off the main thread, which stays free to report progress and hear Ctrl-C."""
    executor = concurrent.futures.ThreadPoolExecutor(len(tasks))
    try:
        futures = [executor.submit(task) for task in tasks]
        while True:
            done, waiting = concurrent.futures.wait(futures, POLL_SECONDS, "FIRST_EXCEPTION")
            poll()
            results = [future.result() for future in done]
            if not waiting:
                return results
    finally:
        executor.shutdown(wait=False)


def compiled(job: Job, key: Any, lower: Callable[[], Any]) -> Any:
    """What `lower()` compiles to, made once for this job and key, whichever threads ask."""
    if key not in job.compiled:
        with job.compiled.setdefault(("lock", key), threading.Lock()):
            if key not in job.compiled:
                lowered = lower()
                (job.compiled[key],) = in_threads([lambda: lowered.compile(compiler_options())])
    return job.compiled[key]


def on_each_device(
    function: Callable[..., Pool], mesh: Mesh, inputs: Any, pools: Pool, *more: Any
) -> Any:
    """`function(inputs, pool, *more)`, lowered for a pool per device, which it overwrites."""

    def on_device(inputs: Any, pools: Pool, *more: Any) -> Pool:
        pool = function(inputs, jax.tree.map(lambda leaf: leaf[0], pools), *more)
        return jax.tree.map(lambda leaf: leaf[None], pool)

    specs = (SHARED, SPREAD, *[SHARED] * len(more))
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=SPREAD, check_vma=False)
    shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
    jitted = jax.jit(mapped, in_shardings=shardings, out_shardings=shardings[1], donate_argnums=1)
    with jax.core.eval_context(), jax.set_mesh(mesh):  # in place of the user's trace and mesh
        return jitted.lower(inputs, pools, *more)
