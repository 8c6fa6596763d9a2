"""Real models: whether each finishes, its attempts, its first call and its speed beside Euler."""

import collections
import re
import time
from typing import Any

import numpy as np

from experiments.report import Report
from experiments.support import apart, gallery_models, gallery_rows, peers
from experiments.support.apart import Findings

TITLES = {
    "borrowed": "From other libraries' examples",
    "harder": "Chosen to be dear",
    "other_named": "The other named models, with their defaults, to T = 1",
}
QUICK = "stiff|drift that jumps"
HEADER = ["model", "finished", "attempts", "first call, s", "draws/s", "Euler's", "ratio", "target"]


def measured(report: Report, group: str) -> dict[str, Findings]:
    pattern = report.options.only or (QUICK if report.quick else "")
    seconds, results = 0.05 if report.quick else 0.4, {}
    for name, row in getattr(gallery_models, group)().items():
        label = f"{name} (`{row.named}`)" if row.named and group != "other_named" else name
        if not re.search(pattern, label, re.IGNORECASE):
            continue
        began, given = time.perf_counter(), (group, name, seconds)
        if report.options.budget:
            found = apart.within(report.options.budget, gallery_rows.measure, *given)
        else:
            found = {key: x for more in gallery_rows.measure(*given) for key, x in more.items()}
        if "peer" in found:
            found["ratio"] = found["rate"] / found["peer"]
        results[label] = found | {"target": row.target}
        print(f"{name}, in {time.perf_counter() - began:.0f} s: {found}", flush=True)
    return results


def cells(found: Findings) -> list[Any]:
    counts = collections.Counter(found.get("statuses"))
    finished = [f"{counts['OK']:,} of {counts.total():,}"] if counts else []
    finished += ["an error"] if "error" in found else [found["lost"]] if "lost" in found else []
    keys = ("attempts", "first", "rate", "peer", "ratio", "target")
    return [", then ".join(finished), *(found.get(key, "") for key in keys)]


def trouble(found: Findings) -> str | None:
    if "error" in found:
        return f"After {found['first']:.1f} s, " + " ".join(found["error"].split())
    failed = [f"{n:,} {name}" for name, n in found.get("statuses", {}).items() if name != "OK"]
    causes = [f"unfinished draws: {', '.join(failed)}"] * bool(failed)
    causes += [found["lost"]] if "lost" in found else []
    return "; ".join(causes) + "." if causes else None


def summary(which: str, results: dict[str, Findings]) -> str:
    """A row without a ratio counts as the slowest, so that failing never lifts the median."""
    ratios = {name: found["ratio"] for name, found in results.items() if "ratio" in found}
    missing = len(results) - len(ratios)
    if not ratios:
        return f"Of {which}, none has a ratio."
    worst, best = min(ratios, key=ratios.__getitem__), max(ratios, key=ratios.__getitem__)
    return (
        f"Over {which}, {len(results)} in all, the median ratio is "
        f"{np.median([*ratios.values(), *[0.0] * missing]):.2g}. The best is {ratios[best]:.3g}, "
        f"for {best}, and the worst {ratios[worst]:.2g}, for {worst}."
    ) + f" The median counts the {missing} without a ratio as zero." * bool(missing)


def main() -> None:
    report = Report(
        "gallery",
        __doc__,
        only={"metavar": "PATTERN", "help": "run the rows whose names match, in any letter case"},
        budget={
            "type": float,
            "default": 60.0,
            "metavar": "SECONDS",
            "help": "for each row (default: 60); 0 runs it to its end in this process, to profile",
        },
    )
    groups = {group: measured(report, group) for group in TITLES}
    results = {name: found for group in groups.values() for name, found in group.items()}
    beyond = measured(report, "out_of_reach")
    report.text(
        "Draws per second in float64, after compiling, to each model's own horizon. The ratio is "
        "over Diffrax's Euler with 256 steps and `UnsafeBrownianPath`; for a model with events, "
        "over a 256-step `lax.scan` that tosses a coin for a jump, or looks for a reset, at each "
        "step. A peer is timed whatever it returns: on the stiff and long rows its paths are far "
        f"off, or NaN. {peers.BATCH_METHOD} A bare target is a ratio."
    )
    report.text(
        f"Each row has a fresh process. Its first call makes {gallery_rows.FIRST} draws, and "
        "includes tracing and compiling; the target is 5 s up to three coordinates, and 20 s "
        f"beyond. A timed call has at least {gallery_rows.LANES} draws for each core, or "
        f"{gallery_rows.LANES_IF_LARGE} for a large model. The models are in "
        "`experiments/support/gallery_models.py`, and `--only PATTERN` runs some of them."
    )
    for group, title in TITLES.items():
        if groups[group]:
            report.text(f"## {title}")
            report.table(HEADER, [[name, *cells(found)] for name, found in groups[group].items()])
    if results:
        report.text("## Summary")
        report.text(summary("the models of other libraries", groups["borrowed"]))
        report.text(summary("every row", results))
        logs = [np.log10(found.get("ratio", np.inf)) for found in results.values()]
        labels = [re.sub(r" \(`.*|`", "", name) for name in results]
        report.bars(labels, {"ratio": logs}, "decimal logarithm of the ratio to Euler")
    lines = [f"- **{name}**: {trouble(found)}" for name, found in results.items() if trouble(found)]
    lines += [f"- **{name}**: {trouble(x) or 'every draw finished.'}" for name, x in beyond.items()]
    if lines:
        report.text("## What still fails")
        report.text("\n".join(lines))


if __name__ == "__main__":
    main()
