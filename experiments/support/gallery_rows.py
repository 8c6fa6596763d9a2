"""Measure one row of the gallery. Findings are yielded as they come, in case it is cut off."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxsde
from experiments.report import cores
from experiments.support import gallery_models, peers
from experiments.support.apart import Findings
from experiments.support.gallery_models import Row

FIRST = 64  # draws of the first call
LANES, LANES_IF_LARGE = 256, 100  # draws for each core, at least
REFILLS, PATIENCE = 8, 2.0  # so many times those, if they take no more seconds than that


def measure(group: str, name: str, seconds: float) -> Iterator[Findings]:
    jax.config.update("jax_enable_x64", True)
    row: Row = getattr(gallery_models, group)()[name]
    walk, statuses = jaxsde.Walk(shortcuts=row.shortcuts), []

    def sampler(seed: int, count: int, throw: bool = False) -> Any:
        given = jax.random.key(seed), row.sde, row.x0, row.t1
        draws = jaxsde.sample(*given, num_samples=count, method=walk, throw=throw)
        statuses.append(np.asarray(draws.status))
        return draws.work

    began = time.perf_counter()
    try:
        first = peers.timed(functools.partial(sampler, throw=True), 0, FIRST)
    except (jaxsde.SamplingError, ValueError, NotImplementedError) as error:
        yield {"first": time.perf_counter() - began, "error": f"{type(error).__name__}: {error}"}
        return
    yield {"first": first.seconds, "attempts": float(first.rows.mean()), **_counted(statuses)}

    least = cores() * (LANES_IF_LARGE if row.is_large else LANES)
    count = least
    while count:
        run = peers.timed(sampler, len(statuses), count)
        yield {"rate": run.rate, "attempts": float(run.rows.mean()), **_counted(statuses)}
        wanted = max(run.rate * seconds, min(REFILLS * least, run.rate * PATIENCE))
        count = int(wanted) if wanted > 2 * count else 0
    yield {"peer": _peer(row, seconds).rate}


def _counted(statuses: list[np.ndarray]) -> Findings:
    codes, counts = np.unique(np.concatenate(statuses), return_counts=True)
    return {"statuses": {jaxsde.Status(c).name: int(n) for c, n in zip(codes, counts, strict=True)}}


def _peer(row: Row, seconds: float) -> peers.Timing:
    (sde, start), args = peers.on_unit_time(row.sde, row.x0, row.t1), row.sde.args
    make: Any = functools.partial(peers.diffrax_euler, sde, start)
    if sde.events and isinstance(sde.events[0], jaxsde.Jump):
        law = args["intensity"] * row.t1, args["jump_mean"], args["jump_std"]
        make = functools.partial(peers.scan_with_jumps, sde, start, law)
    elif sde.events:
        rule = args["threshold"], args["reset"], sde.events[0].hold / row.t1
        make = functools.partial(peers.scan_with_reset, sde, start, rule)
    batch = peers.BATCH if start.size <= 5 else 2048
    if row.is_large:
        batch = 32 if start.size > 200 else 256 if start.size > 10 else 1024
    return peers.run_peer(make, seconds, batch)
