"""The command line and the output files that every experiment shares."""

import argparse
import os
import platform
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

plt.switch_backend("Agg")


class Report:
    """Collects an experiment's tables in NAME.md and its plot in NAME.png."""

    def __init__(self, name: str, description: str | None, **options: dict[str, Any]) -> None:
        """`options` are further flags, as `add_argument` takes them."""
        command = f"python -m {getattr(sys.modules['__main__'].__spec__, 'name', name)}"
        parser = argparse.ArgumentParser(command, description=description)
        parser.add_argument("--quick", action="store_true", help="a small run, to check it works")
        for flag, settings in options.items():
            parser.add_argument(f"--{flag}", **settings)
        self.options = parser.parse_args()
        self.quick: bool = self.options.quick
        # Other runs go to an ignored folder, so they never replace the published figures.
        is_standard = self.options == parser.parse_args([])
        self.folder = Path(__file__).parent / ("results" if is_standard else "quick")
        self.folder.mkdir(exist_ok=True)
        self.name = name
        self.parts = [
            f"# {name}",
            f"From `{command}` on {_hardware()}, JAX {jax.__version__}.",
        ]

    def text(self, paragraph: str) -> None:
        print(paragraph, end="\n\n", flush=True)
        self.parts.append(paragraph)
        (self.folder / f"{self.name}.md").write_text("\n\n".join(self.parts) + "\n")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self.text("\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines))

    def bars(self, labels: Sequence[str], series: dict[str, Sequence[float]], unit: str) -> None:
        """Plot a group of horizontal bars per label. An infinite value gets no bar."""
        figure, panel = plt.subplots(figsize=(6, 1 + 0.3 * len(labels) * (1 + len(series) / 3)))
        height, places = 0.8 / len(series), np.arange(len(labels))
        for index, (name, values) in enumerate(series.items()):
            finite = np.isfinite(values)
            bars = panel.barh(
                places + index * height, np.where(finite, values, 0), height, label=name
            )
            texts = [_cell(value) if np.isfinite(value) else "none" for value in values]
            panel.bar_label(bars, texts, padding=3, fontsize="small")
        panel.set_yticks(places + 0.4 - height / 2, labels)
        panel.set(xlabel=unit)
        panel.margins(x=0.15)
        panel.invert_yaxis()
        if len(series) > 1:
            panel.legend()
        self.plot(figure)

    def plot(self, figure: Any) -> None:
        figure.savefig(self.folder / f"{self.name}.png", dpi=110, bbox_inches="tight")
        self.text(f"![{self.name.replace('_', ' ')}]({self.name}.png)")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e10 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _hardware() -> str:
    processor = platform.processor() or platform.machine()
    listing = Path("/proc/cpuinfo")
    if listing.exists():
        names = [line for line in listing.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(":")[1].strip() if names else processor
    count = cores()
    return f"{count} core{'s' * (count != 1)} of an {processor} processor"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
