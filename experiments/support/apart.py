"""Run a measurement in a fresh process, and cut it off when its time is up."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from typing import Any

Findings = dict[str, Any]


def within(seconds: float, measure: Callable[..., Iterator[Findings]], *given: Any) -> Findings:
    """All that `measure(*given)` yields in this time, joined. "lost" says why there is no more.

    The process is forked from one that has imported `measure`'s module, and compiled nothing.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([measure.__module__])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(theirs, measure, given), daemon=True)
    process.start()
    theirs.close()
    found: Findings = {}
    deadline = time.monotonic() + seconds
    try:
        while ours.poll(max(0.0, deadline - time.monotonic())):
            if (more := ours.recv()) is None:
                process.join(1.0)  # so that it frees its locks
                return found
            found |= more
        return found | {"lost": f"cut off at {seconds:g} s"}
    except EOFError:
        return found | {"lost": "its process died"}
    finally:
        process.kill()
        process.join()


def _send(pipe: Any, measure: Callable[..., Iterator[Findings]], given: Any) -> None:
    for findings in measure(*given):
        pipe.send(findings)
    pipe.send(None)
