"""The commands write what the library draws, and report it truthfully."""

import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsde
from jaxsde import models
from jaxsde.cli.catalogue import CATALOGUE
from jaxsde.cli.parser import parse

OU = "ornstein_uhlenbeck"


def table_row(out, name):
    (line,) = (line for line in out.splitlines() if line.startswith(f"  {name} "))
    return [float(cell) for cell in line.split()[1:]]


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_sample_writes_the_librarys_draws_in_float64(run):
    result = run(f"sample {OU} -n 5e3 -p rate=2 --start -3e0 --t0 -1 --times 0.5 --seed 7 -o a.npy")
    with jax.enable_x64(True):
        sde = models.ornstein_uhlenbeck(rate=2)
        expected = jaxsde.sample(jax.random.key(7), sde, -3, 0.5, t0=-1, num_samples=5000).values
    draws = np.load("a.npy")
    assert draws.dtype == np.float64 and os.listdir() == ["a.npy"]
    np.testing.assert_allclose(draws, expected, rtol=0, atol=1e-11)
    mean, error, deviation = table_row(result.out, "x")
    assert mean == pytest.approx(draws.mean(), rel=1e-6)
    assert deviation == pytest.approx(draws.std(ddof=1), rel=1e-4)
    assert error == pytest.approx(deviation / 5000**0.5, rel=1e-2)
    assert "draws per second, compile time excluded" in result.out
    assert not result.err  # no progress bar off a terminal
    assert not jax.config.jax_enable_x64


def test_csv_and_npy_hold_the_same_skeleton(run):
    line = f"sample {OU} -n 100 --start -1,2 --times 0:1:3"
    assert "compile time included" in run(f"{line} -o a.npy --plot").out
    run(f"{line} -o a.csv --devices all")
    draws = np.load("a.npy")
    assert draws.shape == (100, 3, 2) and (draws[:, 0] == [-1, 2]).all()
    assert Path("a.csv").read_text().startswith("x[0]@0,x[1]@0,x[0]@0.5,x[1]@0.5,x[0]@1,x[1]@1\n")
    assert (np.loadtxt("a.csv", delimiter=",", skiprows=1) == draws.reshape(100, 6)).all()
    assert sorted(os.listdir()) == ["a.csv", "a.npy", "a.png"] and is_png("a.png")


def test_a_model_file_takes_parameters_and_keeps_float64_constants(run):
    Path("model.py").write_text(
        "import jax.numpy as jnp, jaxsde\n"
        "def make(rate=1.0):\n"
        "    return jaxsde.models.ornstein_uhlenbeck(rate=rate, mean=jnp.array(0.1))\n"
        "sde = make()\n"
    )
    run("sample model.py:make -p rate=3 --start 1 -n 100 -o function.npy --plot f.svg")
    run("sample model.py:sde -p rate=3.0 --start 1 -n 100 -o object.npy")
    run(f"sample {OU} -p rate=3 -p mean=0.1 -n 100 -o named.npy")
    assert (np.load("function.npy") == np.load("named.npy")).all()
    assert (np.load("object.npy") == np.load("named.npy")).all()
    assert "<svg" in Path("f.svg").read_text()


def test_unfinished_draws_stop_the_run_or_stay_as_nan(run, refused):
    line = f"sample {OU} --no-shortcuts -n 3000 -o a.npy"
    run(line)
    whole = np.load("a.npy")
    message = refused(f"{line} --option max_steps=3")
    assert "--option max_steps=N" in message and "--keep-unfinished" in message
    assert os.listdir() == ["a.npy"] and (np.load("a.npy") == whole).all()

    out = run(f"{line} --option max_steps=3 --keep-unfinished").out
    draws = np.load("a.npy")
    missing = np.isnan(draws)
    assert 0 < missing.sum() < 3000
    np.testing.assert_allclose(draws[~missing], whole[~missing], rtol=0, atol=1e-11)
    assert f"{missing.sum():,} of 3,000 draws" in out and f"MAX_STEPS {missing.sum():,}" in out
    assert f"only the {(~missing).sum():,} finished draws" in out and "mean if finished" in out
    assert table_row(out, "x")[0] == pytest.approx(np.nanmean(draws), rel=1e-6)


def test_no_table_is_printed_when_no_draw_finishes(run):
    out = run(
        f"sample {OU} -n 100 --times 50 --no-shortcuts --option max_steps=1 --keep-unfinished"
    ).out
    assert "100 of 100 draws (100%)" in out and "mean" not in out


def test_the_method_and_its_options_reach_the_library(refused):
    assert "constant diffusion" in refused("sample cir --method girsanov")
    assert "eta is a probability" in refused("sample cir --method multilevel --option eta=2")


def test_exit_stops_at_the_first_of_all_its_boundaries(run):
    Path("domain.py").write_text("def inside(t, x, args):\n    return 0.4 + x[0] + x[1]\n")
    domain = "--lower -inf,-0.5 --upper 0.6,inf --radius 1 --centre 0.1,0 --inside domain.py:inside"
    line = f"exit {OU} --start 0,0 --t1 0.2 -n 500 {domain}"
    out = run(f"{line} -o a.csv --plot").out
    assert Path("a.csv").read_text().startswith("exited,time,x[0],x[1]\n") and is_png("a.png")
    exited, time, x, y = np.loadtxt("a.csv", delimiter=",", skiprows=1).T
    gaps = np.array([y + 0.5, 0.6 - x, 1 - np.hypot(x - 0.1, y), 0.4 + x + y])
    assert gaps.min() > -1e-12 and (gaps.min(axis=1) < 1e-9).all()
    assert ((gaps.min(axis=0) < 1e-9) == exited).all() and ((time < 0.2) == exited).all()
    assert table_row(out, "exited")[0] == pytest.approx(exited.mean()) and exited.mean() < 1


def test_exit_marks_a_whole_unfinished_row_and_notes_a_start_outside(run):
    line = f"exit {OU} --lower 0 -n 100"
    run(f"{line} --option max_steps=30 --keep-unfinished -o a.npy")
    missing = np.isnan(np.load("a.npy"))
    assert missing.any() and (missing.any(axis=1) == missing.all(axis=1)).all()
    assert "starts outside the domain" in run(f"{line} --start -1").out


def test_an_exit_may_have_no_horizon(run):
    out = run(f"exit {OU} --lower 0 --t1 inf -n 100 -o a.npy").out
    assert "or else" not in out and np.load("a.npy")[:, 0].all()


def test_a_model_file_may_have_events_and_they_can_be_counted(run):
    Path("kicks.py").write_text(
        "import jaxsde\n"
        "kick = jaxsde.Jump(lambda t, x, a: 3.0, lambda key, t, x, a: x + 100)\n"
        "sde = jaxsde.SDE(lambda t, x, a: 0.0, lambda t, x, a: 1.0, events=[kick])"
    )
    out = run("sample kicks.py:sde --start 0 -n 1000 --count-events -o a.npy").out
    ends, counts = np.load("a.npy").T
    np.testing.assert_array_equal(np.round(ends / 100), counts)
    mean, error, _ = table_row(out, "events[0]")
    assert abs(mean - 3) < 4 * error < 1


def test_tube_writes_a_path_or_bounds_that_agree_with_it(run):
    line = f"tube {OU} --start 0,1 --tolerance 0.3"
    run(f"{line} -o path.npy --plot")
    out = run(f"{line} -n 100 -o bounds.npy").out
    path, bounds = np.load("path.npy"), np.load("bounds.npy")
    assert path[0].tolist() == [0, 0, 1] and path[-1, 0] == 1 and is_png("path.png")
    assert bounds.shape == (100, 2, 7) and (bounds[..., 1::2] <= bounds[..., 2::2]).all()
    end, maximum, _, _, minimum, *_ = bounds[0].T
    states = path[:, 1:]
    np.testing.assert_allclose([end, maximum, minimum], [states[-1], states.max(0), states.min(0)])
    assert table_row(out, "x[1].maximum.upper")[0] == pytest.approx(bounds[:, 1, 2].mean())


def test_models_lists_options_that_the_command_accepts(run):
    assert sorted(CATALOGUE) == sorted(models.__all__)
    listed = re.findall(r"^(\w+)\n    d.*\n    (-p .*)$", run("models").out, re.MULTILINE)
    assert [name for name, _ in listed] == list(CATALOGUE)
    for name, words in listed:
        options, make = parse(["sample", name, *words.split()]), getattr(models, name)
        np.testing.assert_equal(make(**dict(options.parameter)).args, make().args)
        assert options.start == CATALOGUE[name].start_for(make())


@pytest.mark.parametrize(
    ("words", "name", "expected"),
    [
        ("-n 100,000", "num_samples", 100_000),
        ("--times 1/12", "times", 1 / 12),
        ("--times 1/4,1/2", "times", [0.25, 0.5]),
        ("--t0 -1/2", "t0", -0.5),
        ("--t0 1,500", "t0", 1500),
        ("--start 100,000", "start", 100_000),
        ("--start 100,200", "start", [100, 200]),
        ("--start 100,0.04", "start", [100, 0.04]),
        ("--start [[1,0],[0,1/2]]", "start", [[1, 0], [0, 0.5]]),
        ("-p a=-1/4,1 -p b=2,000", "parameter", [("a", (-0.25, 1)), ("b", 2000)]),
        ("--option max_steps=2,500", "option", [("max_steps", 2500)]),
    ],
)
def test_numbers_may_be_written_as_people_write_them(words, name, expected):
    assert getattr(parse(["sample", OU, *words.split()]), name) == expected


def test_names_may_have_any_letter_case(run):
    run(f"sample {OU} -p rate=2 -n 100 -o a.npy")
    run("sample Ornstein-Uhlenbeck -p RATE=2 --method Walk --option MAX_STEPS=999 -n 100 -o b.npy")
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes()


def test_a_dict_state_is_written_flat_and_time_may_run_backwards(run):
    Path("m.py").write_text(
        "import jaxsde\nsde = jaxsde.SDE(lambda t, x, a: {'a': 0.0, 'b': 100.0}, lambda *_: 1.0)"
    )
    start = """--start '{"b": 0, "a": [[5]]}' --t0 1"""
    run(f"sample m.py:sde {start} --times 0 -n 8 -o a.csv")
    assert Path("a.csv").read_text().startswith("x[a][0][0],x[b]\n")
    assert (abs(np.loadtxt("a.csv", delimiter=",", skiprows=1) - [5, -100]) < 5).all()


def test_describe_prints_the_librarys_account(run):
    sde, general = models.cir(xi=1), jaxsde.Walk(shortcuts=False)
    accounts = [jaxsde.describe(sde, 2.0), jaxsde.describe(sde, 2.0, method=general)]
    assert accounts[0] != accounts[1]
    for flag, account in zip(["", "--no-shortcuts"], accounts, strict=True):
        assert run(f"describe CIR -p xi=1 --start 2 {flag}").out == f"{account}\n"


def test_version_and_help(run):
    assert run("--version").out == f"jaxsde {jaxsde.__version__}\n"
    assert "sample" in run("").out
    assert all("--out" in run(f"{command} --help").out for command in ("sample", "exit", "tube"))
