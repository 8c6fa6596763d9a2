"""A stopped run resumes to the same file, and saved work is never mixed up or thrown away."""

import contextlib
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxsde
from jaxsde.cli import chunks
from jaxsde.cli.tasks import SampleTask

LINE = "sample ornstein_uhlenbeck -n 8000"
RECORD, DATA = Path("a.npy.partial/run.json"), Path("a.npy.partial/data")

# The command, with a third chunk that never ends, in a thread that Python would wait for at exit.
HANGING = """
import concurrent.futures, runpy, threading
from jaxsde.cli.tasks import SampleTask
def draw(task, first, count, real=SampleTask.draw):
    if first >= 2048:
        print("hanging", flush=True)
        concurrent.futures.ThreadPoolExecutor().submit(threading.Event().wait).result()
    return real(task, first, count)
SampleTask.draw = draw
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("jaxsde", run_name="__main__")
"""


@contextlib.contextmanager
def hanging(line):
    environment = os.environ | {"PYTHONPATH": str(Path(jaxsde.__file__).parents[1])}
    command, pipe = [sys.executable, "-c", HANGING, *line.split()], subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            assert process.stdout.readline() == "hanging\n", process.stderr.read()
            yield process
        finally:
            process.kill()


@pytest.fixture
def stop(run, monkeypatch):
    """Run a command line until `error` strikes in its third chunk."""

    def stop(line, error=KeyboardInterrupt, code=130):
        def draw(task, first, count, real=SampleTask.draw):
            if first >= 2048:
                raise error
            return real(task, first, count)

        with monkeypatch.context() as patch:
            patch.setattr(SampleTask, "draw", draw)
            return run(line, code).err

    return stop


def saved_work():
    return {path.name: path.read_bytes() for path in RECORD.parent.iterdir()}


def edit_record(**fields):
    RECORD.write_text(json.dumps(json.loads(RECORD.read_text()) | fields))


def assert_same_as_one_go(run, line, name="a.npy"):
    other = f"one_go{Path(name).suffix}"
    out = run(f"{line} -o {other}").out
    assert Path(name).read_bytes() == Path(other).read_bytes()
    assert not Path(f"{name}.partial").exists()
    return out


def test_a_killed_run_resumes_and_a_second_run_is_kept_out(run, refused):
    Path("a.npy").write_text("older")
    with hanging(f"{LINE} -o a.npy"):
        before = saved_work()
        assert "Another run is writing a.npy" in refused(f"{LINE} -o a.npy --restart")
        assert saved_work() == before
    assert Path("a.npy").read_text() == "older"
    assert "after 2,048 of 8,000 draws" in run(f"{LINE} -o a.npy").err
    assert_same_as_one_go(run, LINE)


def test_ctrl_c_ends_the_process_in_the_middle_of_a_chunk():
    with hanging(f"{LINE} -o a.npy") as process:
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=120)
    assert process.returncode == -signal.SIGINT and "Traceback" not in err
    assert "interrupted. 2,048 of 8,000 draws are saved" in err
    assert os.listdir() == ["a.npy.partial"]


@pytest.mark.parametrize("name", ["a.npy", "a.csv"])
def test_a_torn_chunk_is_cut_off_and_only_the_rest_is_drawn(run, stop, monkeypatch, name):
    stop(f"{LINE} -o {name}")
    with open(f"{name}.partial/data", "ab") as file:
        file.write(b"0.123")
    calls, real = [], SampleTask.draw
    monkeypatch.setattr(SampleTask, "draw", lambda *a: calls.append(a[1]) or real(*a))
    resumed = run(f"{LINE} -o {name}").out
    assert calls[:2] == [0, 2048]  # the first chunk is drawn again as a check
    assert resumed.splitlines()[1:3] == assert_same_as_one_go(run, LINE, name).splitlines()[1:3]


def test_a_version_1_folder_resumes(run):
    """These bytes are what version 1 looks like. Never change them."""
    Path("a.csv.partial").mkdir()
    Path("a.csv.partial/data").write_bytes(b"x\n1.5\n1.5\n1.")
    Path("a.csv.partial/run.json").write_text(
        '{"version": 1, "release": "0.1.0", "arguments": {"command": "sample", '
        '"model": "ornstein_uhlenbeck", "parameter": {"rate": "2"}, "start": 1.5, "t0": 0.0, '
        '"num_samples": 100, "seed": 3, "method": "walk", "option": {"flatten": "True"}, '
        '"times": 0.0}, "budget": {"max_steps": 1000}, "rows": 2, "size": 10, "unfinished": {}}\n'
    )
    # At time 0 every draw is the start, whatever a later release does to the sampler.
    result = run(
        "sample ornstein_uhlenbeck -p rate=2 --start 1.5 --times 0 -n 100 --seed 3 "
        "--option flatten=true --option max_steps=1e3 -o a.csv"
    )
    assert "after 2 of 100 draws" in result.err
    assert os.listdir() == ["a.csv"] and Path("a.csv").read_text() == "x\n" + "1.5\n" * 100


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("--seed 1", "--seed was 0, not 1"),
        ("-n 9000", "--num-samples was 8000, not 9000"),
        ("-p rate=2", "--parameter was unset, not rate=2"),
        ("--times 2", "--times was 1.0, not 2.0"),
        ("--start 1,", "--start was 1.0, not [1.0]"),
        ("--option flatten=false", "--option was unset"),
    ],
)
def test_other_arguments_are_refused(stop, refused, change, words):
    stop(f"{LINE} -o a.npy")
    before = saved_work()
    message = refused(f"{LINE} -o a.npy {change}")
    assert words in message and "--restart" in message and saved_work() == before


def test_restart_discards_work_only_once_it_has_drawn_something(run, stop, refused):
    stop(f"{LINE} -o a.npy")
    before = saved_work()
    refused(f"{LINE} -o a.npy --restart --no-shortcuts --option max_steps=1")
    assert saved_work() == before
    assert not run(f"{LINE} --seed 1 -o a.npy --restart").err
    assert_same_as_one_go(run, f"{LINE} --seed 1")


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("model.py", "model file"),
        ("neighbour.py", "a module beside it"),
        ("rate.txt", "come out differently"),
    ],
)
def test_a_changed_model_is_refused(stop, refused, request, file, words):
    request.addfinalizer(lambda: sys.modules.pop("neighbour"))
    Path("rate.txt").write_text("1")
    Path("neighbour.py").write_text("mean = 1")
    Path("model.py").write_text(
        "import jaxsde, numpy, neighbour\n"
        "rate = numpy.loadtxt('rate.txt')\n"
        "sde = jaxsde.models.ornstein_uhlenbeck(rate=rate, mean=neighbour.mean)\n# 1"
    )
    line = "sample model.py:sde --start 0 -n 8000 -o a.npy"
    stop(line)
    before = saved_work()
    Path(file).write_text(Path(file).read_text() + "0")
    assert words in refused(line) and saved_work() == before


def stored(kind, name):
    """Lay out a folder that release 0.1.0 (commit 1d0a620) left when it was interrupted."""
    shutil.copytree(Path(__file__).parent / "stored" / kind, f"{name}.partial")
    return Path(f"{name}.partial/data").read_bytes()


OLD_LINE = "sample ornstein_uhlenbeck -p rate=2 -n 8000 --seed 3"


def test_a_run_of_release_0_1_0_keeps_its_rows_and_gets_independent_ones(run):
    old = stored("npy", "a.npy")
    result = run(f"{OLD_LINE} -o a.npy")
    assert "0.1.0 saved them" in result.err and "newer release" in result.err
    assert Path("a.npy").read_bytes().startswith(old) and os.listdir() == ["a.npy"]
    run(f"{OLD_LINE} -o fresh.npy")
    draws, fresh = np.load("a.npy"), np.load("fresh.npy")
    assert f"{draws.mean():.7g}" in result.out
    # No new row comes from the seed's own key, which is the one that the old rows used.
    assert not np.isin(draws[1024:], fresh).any()
    assert abs(np.corrcoef(draws[:1024], draws[1024:2048])[0, 1]) < 4 / 32
    error = draws.std() / np.sqrt(len(draws) - 1024)
    assert abs(draws[1024:].mean() - np.exp(-2)) < 4 * error < np.exp(-1) - np.exp(-2)


def test_an_inherited_run_can_stop_again_and_still_checks_its_own_rows(run, stop, refused):
    stored("npy", "a.npy"), stored("npy", "b.npy")
    stop(f"{OLD_LINE} -o a.npy")
    assert json.loads(RECORD.read_text())["earlier"] == [{"release": "0.1.0", "rows": 1024}]
    data = DATA.read_bytes()
    DATA.write_bytes(data[:-8] + np.float64(9).tobytes())
    assert "come out differently" in refused(f"{OLD_LINE} -o a.npy")
    DATA.write_bytes(data)
    assert "after 2,048 of 8,000" in run(f"{OLD_LINE} -o a.npy").err
    run(f"{OLD_LINE} -o b.npy")
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes()


def test_exits_of_release_0_1_0_resume_only_with_their_own_arguments(run, refused):
    old, line = stored("csv", "e.csv"), "exit ornstein_uhlenbeck -n 2100 -o e.csv"
    assert "--lower was" in refused(f"{line} --lower -1")
    run(f"{line} --lower 0")
    assert Path("e.csv").read_bytes().startswith(old)
    assert np.loadtxt("e.csv", delimiter=",", skiprows=1).shape == (2100, 3)


def test_an_inherited_run_with_nothing_left_is_moved_into_place(run):
    old = stored("csv", "e.csv")
    record = Path("e.csv.partial/run.json")
    record.write_text(record.read_text().replace("2100", "1024"))
    run("exit ornstein_uhlenbeck -n 1024 --lower 0 -o e.csv")
    assert Path("e.csv").read_bytes() == old


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda: edit_record(version=3), "later release"),
        (lambda: edit_record(rows=-1), "damaged"),
        (lambda: edit_record(earlier=[{"rows": 9999}]), "damaged"),
        (lambda: RECORD.write_text("[1"), "damaged"),
        (lambda: DATA.write_bytes(DATA.read_bytes()[:-1]), "cut short"),
        (lambda: DATA.write_bytes(b"?" + DATA.read_bytes()), "damaged"),
    ],
)
def test_an_unreadable_state_is_left_alone(stop, refused, damage, words):
    stop(f"{LINE} -o a.npy")
    damage()
    before = saved_work()
    assert words in refused(f"{LINE} -o a.npy") and saved_work() == before


def test_saved_unfinished_draws_tie_the_run_to_its_budget(run, stop, refused):
    general = f"{LINE} --no-shortcuts"
    line = f"{general} --option max_steps=3 --keep-unfinished"
    stop(f"{line} -o a.npy")
    assert "--option was max_steps=3" in refused(f"{general} --keep-unfinished -o a.npy")
    assert "--keep-unfinished was given" in refused(f"{general} --option max_steps=3 -o a.npy")
    resumed = run(f"{line} -o a.npy").out
    assert resumed.splitlines()[1:5] == assert_same_as_one_go(run, line).splitlines()[1:5]


def test_a_failure_keeps_work_unless_it_is_trifling(run, stop, monkeypatch):
    line, failure = f"{LINE} -o a.npy --option max_steps=5000", jaxsde.SamplingError("No.")
    monkeypatch.setattr(chunks, "_COMPILING_SECONDS", np.inf)
    monkeypatch.setattr(chunks, "_TRIFLING_SECONDS", np.inf)
    stop(line, failure, 1)
    assert not os.listdir()
    monkeypatch.setattr(chunks, "_TRIFLING_SECONDS", 0)
    assert "2,048 of 8,000 draws are saved" in stop(line, failure, 1)
    assert "another budget" in run(f"{line}0").err
    assert_same_as_one_go(run, LINE)


def test_a_full_disk_loses_nothing(run, stop):
    message = stop(f"{LINE} -o a.npy", OSError(errno.ENOSPC, "No space left on device"), 1)
    assert "No space left" in message and "are saved" in message
    assert "Resuming" in run(f"{LINE} -o a.npy").err


def test_an_output_keeps_its_link_and_its_permissions(run):
    Path("real.npy").touch(0o600)
    Path("a.npy").symlink_to("real.npy")
    run(f"{LINE} -o a.npy")
    assert Path("a.npy").is_symlink() and np.load("real.npy").shape == (8000,)
    assert Path("real.npy").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("total", "largest"), [(1, 99), (2047, 2**17), (10**10, 2**17), (50, 3)])
def test_chunks_tile_the_run_are_bounded_and_do_not_depend_on_where_it_resumes(total, largest):
    spans = list(chunks.spans(0, total, largest))
    firsts, sizes = np.array(spans).T
    assert (firsts + sizes == [*firsts[1:], total]).all() and sizes.max() < 2 * largest
    middle = len(spans) // 2
    assert list(chunks.spans(spans[middle][0], total, largest)) == spans[middle:]
