"""Carry out a parsed command: check everything, draw, write, report, plot."""

import contextlib
import importlib
import io
import os
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxsde.cli import catalogue, files
from jaxsde.cli.chunks import Run, in_background
from jaxsde.cli.errors import CommandError
from jaxsde.cli.expectations import ExpectTask
from jaxsde.cli.formats import Layout
from jaxsde.cli.loading import load_model
from jaxsde.cli.methods import make_method, settings_of
from jaxsde.cli.output import Output
from jaxsde.cli.summary import Summary, count_unfinished
from jaxsde.cli.task import Task
from jaxsde.cli.tasks import ExitTask, SampleTask, TubeTask
from jaxsde.descriptions import describe

_TASKS: dict[str, Any] = {
    "sample": SampleTask,
    "expect": ExpectTask,
    "exit": ExitTask,
    "tube": TubeTask,
}
_PICTURES = (".png", ".pdf", ".svg")


def run(options: Namespace) -> None:
    """Run one command. Call it with x64 turned on."""
    if options.command == "models":
        print(catalogue.listing())
        return
    if options.command == "describe":
        model = load_model(options.model, dict(options.parameter), options.start)
        method = make_method(options.method, settings_of(options))
        print(describe(model.sde, model.start, method=method))
        return
    if options.restart and options.out is None:
        raise CommandError("--restart discards the work saved for --out, so it needs --out too.")
    task = _TASKS[options.command](options)
    picture = _picture_name(options, task.model.name)
    summary = Summary(task.layout.columns, keep_rows=picture is not None)
    with contextlib.ExitStack() as stack:
        output = None
        if options.out is not None:
            output = stack.enter_context(Output(options.out, task.arguments, task.budget))
            if not options.restart:
                output.resume(options.keep_unfinished)
        draw = _one_path if options.num_samples is None else _many_draws
        lines = draw(task, output, summary)
    try:
        print(*lines, sep="\n", flush=True)
    finally:  # even if nobody is reading
        if picture is not None:
            _plot(task, summary, picture)
    if picture is not None:
        print(f"Wrote {picture}.")


def _many_draws(task: Task, output: Output | None, summary: Summary) -> list[str]:
    if output:
        output.check_space(task.layout)
    chunks, began = Run(task, output, summary), time.perf_counter()
    chunks()
    draws = f"{task.count:,} draw{'s' * (task.count > 1)}"
    earlier = f", {chunks.resumed:,} of them from before" if chunks.resumed else ""
    heading = f"{task.heading}: {draws} in {time.perf_counter() - began:.1f} s{earlier}"
    return [heading, *summary.report(), chunks.speed(), *_written(output, task.layout)]


def _one_path(task: TubeTask, output: Output | None, summary: Summary) -> list[str]:
    began = time.perf_counter()
    tube, points = in_background(task.path)
    seconds = time.perf_counter() - began
    summary.add(task.rows_of(tube))
    summary.unfinished.update(count_unfinished(np.ravel(tube.status)))
    layout = Layout(points.shape, ["time", *task.model.coordinates])
    if output:
        output.write_whole(layout, points)
    heading = f"{task.heading}: {len(points):,} points in {seconds:.1f} s, compile time included"
    return [heading, *summary.report(), *_written(output, layout)]


def _written(output: Output | None, layout: Layout) -> list[str]:
    if output is None:
        return []
    if output.name.lower().endswith(".csv"):
        return [f"Wrote {output.name}: {layout.shape[0]:,} rows."]
    return [f"Wrote {output.name}: float64, shape {layout.shape}."]


def _picture_name(options: Namespace, model: str) -> str | None:
    """Where the plot goes, once it is known that it can be made."""
    if options.plot is None:
        return None
    name = options.plot or f"{os.path.splitext(options.out or model)[0]}.png"
    files.check_target("--plot", name, _PICTURES)
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError:
        raise CommandError(
            "--plot needs matplotlib, which comes with jaxsde's `plot` extra. In jaxsde's folder "
            'run pip install ".[plot]", or anywhere pip install matplotlib.'
        ) from None
    return name


def _plot(task: Task, summary: Summary, name: str) -> None:
    rows = summary.leading
    finished = rows[~np.isnan(rows).any(axis=1)]
    if not len(finished):
        raise CommandError("No draw finished, so there is nothing to plot. Raise the budget.")
    which = f"{len(rows):,} draws"
    if len(rows) < summary.count:
        which = f"the first {len(rows):,} of {summary.count:,} draws"
    if len(finished) < len(rows):
        which += f", without {len(rows) - len(finished):,} unfinished"
    figure = in_background(lambda: task.figure(finished, f"{task.heading}: {which}"))
    content, path = io.BytesIO(), files.check_target("--plot", name, _PICTURES)
    figure.savefig(content, format=Path(name).suffix[1:].lower(), dpi=130)
    files.replace(path, content.getvalue(), path.with_name(f".{path.name}.{os.getpid()}"))
