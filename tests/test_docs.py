"""The documentation stays true: its examples run, its links lead somewhere, its lists are whole."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shlex
from pathlib import Path

import jax
import pytest

import jaxsde
from jaxsde.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
RESULTS = sorted(ROOT.glob("experiments/results/*.md"))
MODULES = [found.name for found in pkgutil.walk_packages(jaxsde.__path__, "jaxsde.")]


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.examples
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, as_a_user):
    namespace = {"__name__": "example"}
    for language, code in blocks(page):
        if saved := re.match(r"# file: (\S+)", code):
            Path(saved[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            for line in re.findall(r"^jaxsde (.*)", code, re.MULTILINE):
                assert main(shlex.split(line)) == 0, line


@pytest.mark.examples
def test_the_docstring_examples_run(as_a_user):
    names = [name for name in MODULES if not name.endswith("__main__")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 50
    assert not sum(result.failed for result in results)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*PAGES, *RESULTS], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"`[^`\n]*`", "code", prose(page))
    for path, anchor in re.findall(r"\]\((?!https?:)([\w./-]+|(?=#))(?:#([^)]+))?\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_pages_and_code_name_only_files_that_exist():
    scripts = [
        x for folder in ("jaxsde", "tests", "experiments") for x in ROOT.glob(f"{folder}/**/*.py")
    ]
    known = "".join(f"{path.as_posix()}\n" for path in [*scripts, *PAGES])
    named = {name for page in PAGES for name in re.findall(r"`([a-z_/]+\.py)`", prose(page))}
    named |= {name for x in scripts for name in re.findall(r"docs/[\w/-]+\.md", x.read_text())}
    assert len(named) > 50
    assert not [name for name in named if f"/{name}\n" not in known]


def test_the_api_page_names_every_argument():
    text = (ROOT / "docs/api.md").read_text()
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", text))))
    results = {"DyadicPath", "EventLog", "Partition", "SamplingError", "Status"}  # never called
    for name in set(jaxsde.__all__) - results - {"models", "multilevel"}:
        assert set(inspect.signature(getattr(jaxsde, name)).parameters) <= words, name
    assert set(jaxsde.multilevel.__all__) <= words


def test_lists_are_complete():
    def missing(page, names, pattern):
        text = (ROOT / page).read_text()
        return [name for name in names if not re.search(pattern.format(name), text)]

    scripts = [*ROOT.glob("experiments/*.py"), *ROOT.glob("experiments/paper/*.py")]
    experiments = {path.stem for path in scripts} - {"__init__", "report"}
    assert not missing("docs/api.md", jaxsde.__all__, r"`{}\b")
    assert not missing("docs/statuses.md", [f"{s.value} . `{s.name}`" for s in jaxsde.Status], "{}")
    assert not missing("docs/performance.md", experiments, "results/{}.md")
    assert not missing("README.md", [page.relative_to(ROOT) for page in PAGES[1:]], "{}")
