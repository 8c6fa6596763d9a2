import shlex
import sys
from typing import NamedTuple

import pytest

from jaxsde.cli import main


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty current folder. Loading a model file extends sys.path, so that is restored."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    return tmp_path


@pytest.fixture(autouse=True)
def shared_cache(tmp_path_factory, monkeypatch):
    """Commands in other processes share compiled code, and keep it out of the home folder."""
    monkeypatch.setenv("JAXSDE_CACHE", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture
def run(capsys):
    """Run a command line in this process, and check its exit code."""

    def run(line, code=0):
        result = Result(main(shlex.split(line)), *capsys.readouterr())
        assert result.code == code, result.err
        return result

    return run


@pytest.fixture
def refused(run):
    """The one-paragraph error of a command line that must fail."""

    def refused(line, code=1):
        result = run(line, code)
        assert not result.out
        assert result.err.startswith("jaxsde: error: ") and result.err.count("\n") == 1
        return result.err

    return refused
