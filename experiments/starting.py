"""How long the command takes to give its first draws, with an empty cache and with a full one."""

import compileall
import importlib.metadata
import os
import subprocess
import sys
import tempfile
import time

import jaxsde
from experiments.report import Report

MODELS = ["ring", "heston", "lotka_volterra", "fitzhugh_nagumo", "bates", "lorenz96"]


def seconds(cache: str, *arguments: str) -> float:
    began, environment = time.perf_counter(), os.environ | {"JAXSDE_CACHE": cache}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    report = Report("starting", __doc__)
    names, repeats = (MODELS[:1], 1) if report.quick else (MODELS, 3)
    compileall.compile_dir(jaxsde.__path__[0], quiet=2)  # as pip does, and a checkout may not
    rows = []
    for name in names:
        command = "-m", "jaxsde", "sample", name, "-n", "100"
        with tempfile.TemporaryDirectory() as cache:
            first = seconds(cache, *command)
            again = min(seconds(cache, *command) for _ in range(repeats))
            bare = min(seconds(cache, "-c", "import jax") for _ in range(repeats))
        rows.append([f"`{name}`", first, again, bare, again - bare])
    report.text(
        "Seconds for a whole process that runs `jaxsde sample MODEL -n 100`, beside one that only "
        "imports JAX. The package has its bytecode, as after `pip install`. Each but the first run "
        f"is the least of {repeats}. The target is 2 s for a second run. This is with ml_dtypes "
        f"{importlib.metadata.version('ml_dtypes')}, which JAX imports; its release 0.7.0 takes "
        "about a second longer to load than 0.6.0."
    )
    report.table(["model", "first run", "second run", "`import jax`", "difference"], rows)
    series = {"first run": [x[1] for x in rows], "second run": [x[2] for x in rows]}
    report.bars(names, series | {"import jax": [x[3] for x in rows]}, "seconds")


if __name__ == "__main__":
    main()
