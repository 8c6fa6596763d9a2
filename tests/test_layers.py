"""Imports point down the layers of docs/architecture.md, and use public JAX only."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxsde"
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__", "plots", "models"},
    {"sampling", "exits", "tubes", "transforms", "expectations", "descriptions", "splines"},
    {"dispatch"},
    {"walk", "girsanov", "multilevel"},
    {"tes"},
    {"intervals"},
    {"runtime"},
    {"symbolic"},
    {"events"},
    {"method", "arguments"},
    {"sde", "status"},
    {"_launch"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
KNOWS_NO_SDE = {"intervals", "runtime", "symbolic"}


def imported_modules(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def violations(part, source):
    for module in imported_modules(source):
        top, inner, *_ = [*module.split("."), ""]
        if top == "jax" and inner.startswith("_") and not inner.startswith("__"):
            yield module
        target = inner if inner in DEPTH else "__init__"
        if top == "jaxsde" and target != part:
            is_below = DEPTH[target] > DEPTH[part] or (part, target) == ("__init__", "models")
            if not is_below or (part in KNOWS_NO_SDE and target not in KNOWS_NO_SDE):
                yield module


def test_imports_point_down():
    found = {
        str(path): list(violations(Path(path.relative_to(PACKAGE).parts[0]).stem, path.read_text()))
        for path in PACKAGE.rglob("*.py")
    }
    assert len(found) > 20
    assert not {path: modules for path, modules in found.items() if modules}


@pytest.mark.parametrize(
    ("part", "source"),
    [
        ("tes", "from jaxsde.walk import Walk"),
        ("multilevel", "from jaxsde import walk"),
        ("walk", "import jaxsde"),
        ("intervals", "from jaxsde.sde import SDE"),
        ("sde", "from jax import _private"),
    ],
)
def test_the_check_notices_a_bad_import(part, source):
    assert list(violations(part, source))
