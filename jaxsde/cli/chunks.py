"""Make a task's draws in chunks, saving each, so that memory is flat and a kill loses little."""

import concurrent.futures
import functools
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

import jaxsde
from jaxsde._launch import collect_as_usual
from jaxsde.cli.output import Output
from jaxsde.cli.summary import Summary, count_unfinished
from jaxsde.cli.task import Task
from jaxsde.status import SamplingError
from jaxsde.symbolic import float64

SMALLEST_CHUNK = 2**10
_CHUNK_NUMBERS = 2**22
# A failed run is not worth keeping if it sampled for less than this after its first chunk, and
# that chunk took no longer than compiling might.
_TRIFLING_SECONDS = 3.0
_COMPILING_SECONDS = 60.0


def spans(done: int, total: int, largest: int) -> Iterator[tuple[int, int]]:
    """Each chunk's first draw and size. Chunks grow with the work that is already safe.

    They depend on no clock, so a resumed run makes the same calls, and rounds the same way, as
    one that was never stopped.
    """
    smallest = min(SMALLEST_CHUNK, largest)
    while done < total:
        size = min(max(done // 2, smallest), largest)
        if total - done - size < smallest:  # a tiny last chunk would be compiled afresh
            size = total - done
        yield done, size
        done += size


def in_background(function: Callable[[], Any], tick: Callable[[], Any] = lambda: None) -> Any:
    """Call a function in another thread, since only an idle main thread hears Ctrl-C at once."""
    future: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def work() -> None:
        try:
            with float64():
                future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not concurrent.futures.wait([future], 0.25).done:
        tick()
    return future.result()


class Run:
    """One process's share of a task: all of it, or what an earlier one left."""

    def __init__(self, task: Task, output: Output | None, summary: Summary) -> None:
        self.task, self.output, self.summary = task, output, summary
        self.largest = min(task.largest_chunk, max(_CHUNK_NUMBERS // len(task.layout.columns), 1))
        self.resumed = output.state.rows if output else 0
        self.timings: list[tuple[int, float]] = []  # each chunk's draws and seconds

    def __call__(self) -> None:
        try:
            if self.output and self.resumed:
                self._take_up(self.output)
            self._draw_the_rest()
            if self.output:
                self.output.finish()
        except BaseException as error:
            if isinstance(error, SamplingError) and "throw=False" not in str(error):
                error.add_note("With --keep-unfinished the run goes on, and such draws are NaN.")
            if self.output and self.output.state.rows:
                self._account_for(self.output, error)
            raise

    def _draw(self, first: int, count: int, tick: Callable[[], Any] = lambda: None) -> Any:
        began = time.perf_counter()
        try:
            result = in_background(functools.partial(self.task.draw, first, count), tick)
        except SamplingError as error:
            if count == self.task.count:
                raise
            raise SamplingError(f"In draws {first:,} to {first + count - 1:,}: {error}") from None
        self.timings.append((count, time.perf_counter() - began))
        collect_as_usual()
        return result

    def _draw_the_rest(self) -> None:
        total = self.task.count
        with tqdm(
            total=total, initial=self.resumed, unit=" draws", unit_scale=True, leave=False,
            disable=not sys.stderr.isatty(), dynamic_ncols=True,
        ) as bar:  # fmt: skip
            for first, count in spans(self.resumed, total, self.largest):
                rows, status = self._draw(first, count, bar.refresh)
                unfinished = count_unfinished(status)
                if self.output:
                    self.output.append(self.task.layout, rows, unfinished)
                self.summary.add(rows)
                self.summary.unfinished.update(unfinished)
                bar.update(count)

    def _take_up(self, output: Output) -> None:
        """Go on from the saved rows, and read them back for the summary."""
        saved, total = output.state, self.task.count
        notice = f"Resuming {output.name} after {self.resumed:,} of {total:,} draws."
        is_inherited = saved.release != jaxsde.__version__
        if is_inherited:
            output.take_over()
            age = "a newer" if _order(saved.release) < _order(jaxsde.__version__) else "another"
            notice += (
                f" jaxsde {saved.release} saved them, and they are kept. The rest come from {age} "
                f"release, {jaxsde.__version__}, and are independent of them. It cannot draw the "
                "saved rows again, so it cannot tell if data that the model reads has changed."
            )
        self.task.stream = len(output.state.earlier)
        if not is_inherited:
            self._check_first_chunk(output)
        if saved.budget != self.task.budget:
            notice += " They finished under another budget, which does not affect their values."
        for rows in output.saved_rows(self.task.layout, 0, self.resumed):
            self.summary.add(rows)
        self.summary.unfinished.update(saved.unfinished)
        print(notice, file=sys.stderr)

    def _check_first_chunk(self, output: Output) -> None:
        """Draw this release's first chunk again, which shows a changed data file or JAX."""
        first, count = next(spans(output.state.inherited, self.task.count, self.largest))
        count = min(count, self.resumed - first)
        saved = np.concatenate(list(output.saved_rows(self.task.layout, first, first + count)))
        again, _ = self._draw(first, count)
        rounding = 1e-9 * np.fmax.reduce(abs(saved), axis=0, initial=0.0)
        if not np.allclose(again, saved, rtol=0, atol=rounding, equal_nan=True):
            reason = "its first draws now come out differently, so the model, its data or JAX"
            raise output.refusal(f"{reason} has changed", "Undo the change,")

    def _account_for(self, output: Output, error: BaseException) -> None:
        """Drop a moment's work after a failure, and otherwise say where the work is."""
        first, *later = [seconds for _, seconds in self.timings] or [0.0]
        is_trifling = first < _COMPILING_SECONDS and sum(later) < _TRIFLING_SECONDS
        if isinstance(error, SamplingError) and is_trifling and not self.resumed:
            output.forget()
        elif isinstance(error, SamplingError | KeyboardInterrupt | OSError):
            how = "The same command"
            if isinstance(error, SamplingError):
                how += ", with a larger budget or --keep-unfinished,"
            error.add_note(
                f"{output.state.rows:,} of {self.task.count:,} draws are saved in {output.folder}. "
                f"{how} resumes from there."
            )

    def speed(self) -> str:
        """Draws per second, leaving out the chunk that was compiled if there are others."""
        if not self.timings:
            return "Nothing was left to draw."
        (first, compiling), *later = self.timings
        if not later:
            return f"{_rate(first / compiling)} draws per second, compile time included."
        count, seconds = map(sum, zip(*later, strict=True))
        return (
            f"{_rate(count / seconds)} draws per second, compile time excluded "
            f"(compiling and the first {first:,} draws took {compiling:.1f} s)."
        )


def _order(release: Any) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", str(release))]


def _rate(rate: float) -> str:
    return f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}"
