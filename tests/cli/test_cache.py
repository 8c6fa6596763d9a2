"""Compiled code is kept between runs of the command, and nowhere else."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import pytest

import jaxsde
from jaxsde.cli import cache

FOLDER = "jax_compilation_cache_dir"


@pytest.fixture
def changes(folder, monkeypatch):
    """What `keep_compiled_code` would set, given these settings of the user's."""
    for name in ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(folder))
    monkeypatch.delenv(cache.VARIABLE)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)

    def changes(**settings):
        made, values = {}, jax.config.values | {FOLDER: None} | settings
        config = type("Config", (), {"values": values, "update": made.__setitem__})
        monkeypatch.setattr(cache, "jax", type("Jax", (), {"config": config}))
        cache.keep_compiled_code()
        return made

    return changes


def test_it_lies_in_the_users_cache_folder_unless_it_is_moved(changes, folder, monkeypatch):
    usual = Path(changes()[FOLDER])
    assert usual.is_relative_to(folder.resolve()) and usual.parts[-2:] == ("jaxsde", "compiled")
    monkeypatch.setenv(cache.VARIABLE, "elsewhere")
    assert Path(changes()[FOLDER]) == folder.resolve() / "elsewhere" / "compiled"


def test_the_users_own_settings_win(changes, monkeypatch):
    assert not changes(jax_compilation_cache_dir="mine")
    assert not changes(jax_enable_compilation_cache=False)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "5")
    assert list(changes()) == [FOLDER]


@pytest.mark.parametrize("place", ["OFF", "file/below", "open"])
def test_there_is_none_if_it_is_off_unwritable_or_open_to_others(changes, monkeypatch, place):
    Path("file").touch()
    Path("open/compiled").mkdir(parents=True)
    Path("open/compiled").chmod(0o777)
    monkeypatch.setenv(cache.VARIABLE, place)
    assert not changes()


def test_the_oldest_entries_go_first_and_other_files_stay(folder):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes"]):
        Path(name).write_bytes(bytes(100))
        os.utime(name, (1000 - age, 1000 - age))
    cache.trim(folder, 250)
    assert sorted(os.listdir()) == ["middle-cache", "new-cache", "notes"]


def test_a_call_from_python_changes_no_setting(run):
    before = dict(jax.config.values)
    run("describe ornstein_uhlenbeck")
    assert jax.config.values == before


def test_a_second_run_compiles_nothing_and_a_damaged_entry_is_replaced():
    def command():
        words = ["-m", "jaxsde", "sample", "ornstein_uhlenbeck", "-n", "100", "-o", "a.npy"]
        more = {"PYTHONPATH": str(Path(jaxsde.__file__).parents[1]), cache.VARIABLE: "own"}
        ended = subprocess.run([sys.executable, *words], env=os.environ | more, capture_output=True)
        assert (ended.returncode, ended.stderr) == (0, b"")
        return Path("a.npy").read_bytes(), {
            x: x.stat().st_mtime_ns for x in Path("own").glob("*/*")
        }

    draws, before = command()
    damaged = min(before, key=lambda path: ("threefry_seed" not in path.name, path.name))
    damaged.write_bytes(b"torn")
    Path("a.npy").unlink()
    again, after = command()
    assert again == draws and after.keys() == before.keys() and len(after) > 1
    assert [path for path in after if after[path] != before[path]] == [damaged]
    assert damaged.read_bytes() != b"torn"
