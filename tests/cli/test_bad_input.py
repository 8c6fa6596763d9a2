"""Each mistake gets one paragraph that names it, and leaves nothing behind."""

import os
import sys
from pathlib import Path

import pytest

from jaxsde.cli.tasks import SampleTask

MODEL = """import jaxsde, numpy
one = lambda t, x, args: 1.0
typo = jaxsde.SDE(lambda t, x, args: y, one)
branch = jaxsde.SDE(lambda t, x, args: 1 if x > 0 else 0, one)
outside = jaxsde.SDE(lambda t, x, args: numpy.sin(x), one)
number = 3
def make(rate): return 1 / rate
"""


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simple heston", "invalid choice"),
        ("sample heston -n -5", "whole number"),
        ("sample heston -n 2.5", "whole number"),
        ("sample heston -n nan", "whole number"),
        ("sample heston --seed 1e30", "whole number"),
        ("sample heston --start 1,,2", "not a number"),
        ("sample heston --start 1,inf", "not finite"),
        ("sample heston --start 1 2", "commas"),
        ("sample heston --times 0:1", "FIRST:LAST:COUNT"),
        ("sample heston -p rho", "NAME=VALUE"),
        ("sample heston -p rho=1..2", "malformed"),
        ("sample heston --devices 0", "number of devices"),
        ("sample heston --see 1", "unknown arguments"),
        ("tube heston", "--tolerance"),
        ("tube heston --tolerance 1 --t1 inf", "not finite"),
        ("sample heston --times 1/0", "not a number"),
        ("sample heston -p rho=1/0", "malformed"),
        ("sample heston -n 1,00", "whole number"),
        ("sample cir --start 1,000,2,000", "inside one"),
        ("sample cir -p theta=1,000,2,000", "inside one"),
        ("sample heston --start {1", "not a state"),
    ],
)
def test_malformed_options(refused, line, words):
    assert words in refused(line, code=2)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sample heston --t1 2", "takes --times"),
        ("sample heston -T=2", "takes --times"),
        ("exit heston --times 2", "takes --t1"),
        ("sample heston --x0 -1,2", "takes --start"),
        ("sample heston -p kappa=3 theta=0.1", "its own -p, as in -p theta=0.1"),
        ("sample heston --option flatten=true max_steps=9", "its own --option"),
        ("sample heston --kappa 3", "-p kappa=VALUE"),
        ("sample heston --upper 3", "belongs to `jaxsde exit`"),
        ("sample heston --dt 0.01", "no step size"),
        ("sample heston --max-steps 9", "--option max_steps=N"),
        ("sample heston --sead 1", "meant --seed"),
        ("sample heston 1000", "only the model stands alone"),
    ],
)
def test_a_stray_argument_is_told_its_own_mend(refused, line, words):
    message = refused(line, code=2)
    assert words in message and "commas" not in message


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sample hestn", "Did you mean heston?"),
        ("sample heston -p kapa=1", "Did you mean kappa?"),
        ("sample heston -p rho=-2", "between -1 and 1"),
        ("sample heston --start 1", "(S, v)"),
        ("sample gbm --start 1,2,3", "vols has 2"),
        ("sample cir -p xi=1,2 --start 1,2,3", "xi has 2 entries"),
        ("sample heston --times 1,-1", "--times must be increasing"),
        ("sample heston --option max_step=3", "Did you mean max_steps?"),
        ("sample heston --option max_steps=0", "max_steps must lie"),
        ("sample heston --option flatten=no", "true or false"),
        ("sample heston --devices 999", "--devices all"),
        ("sample heston -n 1e17", "GiB free"),
        ("sample heston --plot a.doc", "--plot must end in .png"),
        ("sample heston --plot missing/a.png", "no folder"),
        ("sample missing.py:sde", "no file missing.py"),
        ("sample model.py", "model.py:NAME"),
        ("sample model.py:tpyo", "Did you mean typo?"),
        ("sample model.py:typo", "--start"),
        ("sample model.py:number", "must be a jaxsde.SDE"),
        ("sample model.py:make", "-p NAME=VALUE"),
        ("sample model.py:make -p rate=0", "model.py, line 7: ZeroDivisionError"),
        ("sample model.py:typo --start 1", "model.py, line 3: NameError"),
        ("sample model.py:typo --start 1 -p rate=1", "Unknown parameter"),
        ("sample model.py:branch --start 1", "jnp.where"),
        ("sample model.py:outside --start 1", "line 5"),
        ("exit ring", "no domain"),
        ("exit ring --lower -1", "-inf where"),
        ("exit ring --lower 1,1 --upper 0,2", "below --upper"),
        ("exit ring --centre 0,0", "needs --radius"),
        ("exit ring --radius -1", "--radius must"),
        ("sample heston --times 1,2 --t0 3", "lower --t0"),
        ("sample heston --method girsanov --no-shortcuts", "option of --method walk"),
        ("sample heston --count-events", "needs a model with events"),
        ("exit ring --inside model.py:make", "three arguments"),
        ("tube ring --tolerance -1", "tolerance must be positive"),
    ],
)
def test_mistakes(refused, line, words):
    Path("model.py").write_text(MODEL)
    assert words in refused(f"{line} --out a.npy")
    assert os.listdir() == ["model.py"]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def f(:", "model.py, line 1: SyntaxError"),
        ("\nimport missing_module", "model.py, line 2: ModuleNotFoundError"),
        ("raise SystemExit", "__main__"),
    ],
)
def test_a_file_that_cannot_be_loaded(refused, source, words):
    Path("model.py").write_text(source)
    assert words in refused("sample model.py:sde --start 1")


def test_output_problems_are_found_before_sampling(refused, monkeypatch):
    monkeypatch.setattr(SampleTask, "draw", lambda *_: pytest.fail("sampled"))
    Path("folder.npy").mkdir()
    Path("blocked.npy.partial").touch()
    assert "end in .npy or .csv" in refused("sample heston -o a.txt")
    assert "no folder" in refused("sample heston -o missing/a.npy")
    assert "not a regular file" in refused("sample heston -o folder.npy")
    assert "in the way" in refused("sample heston -o blocked.npy")
    assert "needs --out" in refused("sample heston --restart")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert 'pip install ".[plot]"' in refused("sample heston --plot")
    monkeypatch.setattr(os, "access", lambda *_: False)  # chmod does not bind root
    assert "not writable" in refused("sample heston -o a.npy")
    assert sorted(os.listdir()) == ["blocked.npy.partial", "folder.npy"]
