"""`Girsanov()` and `tes` beside release 0.1.0, whose trees and bounds are NumPy's."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from experiments.report import Report

ROOT = Path(__file__).parents[2]
BASELINE = "1d0a620"


def measured(package: Path, *sizes: int) -> dict[str, float]:
    """Run the cases in a new process, with no compilation cache, on the package in that folder."""
    environment = os.environ | {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, Path(__file__).parent / "support/speed_cases.py", *map(str, sizes)]
    return json.loads(subprocess.check_output(command, env=environment))


def baseline(folder: str) -> Path | None:
    """The old package, from JAXSDE_BASELINE or from git's history. None if neither has it."""
    if "JAXSDE_BASELINE" in os.environ:
        return Path(os.environ["JAXSDE_BASELINE"]).resolve(strict=True)
    try:
        command = ["git", "archive", BASELINE, "jaxsde"]
        archive = subprocess.check_output(command, cwd=ROOT, stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return Path(folder)


def main() -> None:
    report = Report("paper_speed", __doc__)
    draws, budget, level = (10, 12, 12) if report.quick else (600, 22, 20)
    with tempfile.TemporaryDirectory() as folder:
        old = baseline(folder)
        if old is None and not report.quick:
            sys.exit(f"Git has no commit {BASELINE} here. Set JAXSDE_BASELINE to a checkout of it.")
        packages = {"now": ROOT} | ({"0.1.0": old} if old else {})
        found = {name: measured(path, draws, budget, level) for name, path in packages.items()}
    report.text(
        f"Release 0.1.0 is commit {BASELINE}. `Girsanov(max_level={budget})` makes {draws} draws "
        "of X(1) for drift 0.5 (-y, x) and unit noise, from (1, 0). A key gives the two releases "
        "different paths, and a few deep ones take most of the time, so the rate of deciding cells "
        f"(`work`) is the steadier measure. `tes` goes through every level up to {level}, for that "
        "model and for the general one of [tes_errors](tes_errors.md); its time is the least of "
        "three. A first call includes compiling all that it needs. The targets are twice the "
        "finished draws a second, `tes` no slower, and first calls within 15 s."
    )
    rows = [[name, *(column[name] for column in found.values())] for name in found["now"]]
    report.table(["", *found], rows)
    warm = [name for name in found["now"] if name.startswith("`tes`") and "first" not in name]
    report.bars(
        warm, {k: [column[name] for name in warm] for k, column in found.items()}, "seconds"
    )


if __name__ == "__main__":
    main()
