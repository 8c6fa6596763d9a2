"""The command's first moments."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsde


@pytest.mark.parametrize("how", ["module", "script"])
def test_ctrl_c_while_jax_loads_prints_no_traceback(how):
    # A stand-in for JAX interrupts its own import.
    Path("jax.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    # Python would ignore the signal if the tests were started in the background.
    Path("sitecustomize.py").write_text("import signal as s; s.signal(2, s.default_int_handler)")
    Path("bin").mkdir()
    Path("bin/jaxsde").write_text("from jaxsde.cli import main; main()")
    path = os.pathsep.join([os.getcwd(), str(Path(jaxsde.__file__).parents[1])])
    start = ["-m", "jaxsde"] if how == "module" else ["bin/jaxsde"]
    ended = subprocess.run(
        [sys.executable, *start, "sample", "heston"],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        timeout=120,
    )
    assert (ended.returncode, ended.stderr) == (-signal.SIGINT, b"")
