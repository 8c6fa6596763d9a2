"""speed_cases.py DRAWS BUDGET LEVEL: time whichever jaxsde is on the path, and print JSON."""

import contextlib
import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde

X0 = [1.0, 0.0]


def twisted(t: Any, x: Any, args: Any) -> jax.Array:
    sine, cosine = 0.05 * jnp.sin(x), 0.05 * jnp.cos(x)
    return jnp.array([[0.3 + sine[1], cosine[0]], [sine[0], 0.3 + cosine[1]]])


ROTATION = jaxsde.SDE(lambda t, x, args: 0.5 * jnp.array([-x[1], x[0]]), lambda t, x, args: 1.0)
MODELS = {"additive": ROTATION, "general": jaxsde.SDE(lambda t, x, args: 0.0, twisted)}


def path_seconds(sde: jaxsde.SDE, level: int) -> float:
    began = time.perf_counter()
    with contextlib.suppress(jaxsde.SamplingError):
        jaxsde.tes(jax.random.key(0), sde, X0, 1.0, 1e-9, max_level=level)
    return time.perf_counter() - began


def girsanov(count: int, budget: int) -> tuple[float, int, float]:
    """Seconds, finished draws and deciding cells."""
    began = time.perf_counter()
    options = {"num_samples": count, "method": jaxsde.Girsanov(max_level=budget), "throw": False}
    draws = jax.device_get(jaxsde.sample(jax.random.key(0), ROTATION, X0, 1.0, **options))
    return time.perf_counter() - began, int(np.sum(draws.status == 0)), draws.work.sum(dtype=float)


def cases(count: int, budget: int, level: int) -> dict[str, float]:
    found = {"`Girsanov`, first call of 20 draws to level 15, s": girsanov(20, min(budget, 15))[0]}
    seconds, finished, cells = girsanov(count, budget)
    found["`Girsanov`, finished draws"] = finished
    found["`Girsanov`, finished draws a second"] = finished / seconds
    found["`Girsanov`, million deciding cells a second"] = cells / seconds / 1e6
    for name, sde in MODELS.items():
        jax.clear_caches()
        found[f"`tes`, {name}, first call, s"] = path_seconds(sde, level)
        found[f"`tes`, {name}, s"] = min(path_seconds(sde, level) for _ in range(3))
    return found


if __name__ == "__main__":
    print(json.dumps(cases(*map(int, sys.argv[1:]))))
