import ast
import typing

import pytest

import jaxpricer as jp
from tests.support import ROOT

# A module may import from its own layer and from those before it.
LAYERS = [
    {"errors", "forking", "numerics"},
    {"arrays", "precision"},
    {"curves"},
    {"compiling", "declarations"},
    {"pieces", "market", "models"},
    {"engines"},
    {"batching"},
    {"contracts"},
    {"catalogue", "fields"},
    {"pricing", "sensitivities", "implied", "solution", "exercise"},
    {"io"},
    {"calibration"},
    {"portfolio", "extending"},
    {"report"},
    {"cli", "__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
SOURCES = sorted((ROOT / "jaxpricer").rglob("*.py"))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports_point_downward():
    for path in SOURCES:
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        assert not [name for name in imported(path) if name[0] == "jaxpricer" and RANK[name[1]] > RANK[own]], path


def test_the_package_imports_no_peer_or_test_tool():
    assert not {name[0] for path in SOURCES for name in imported(path)} & {
        "QuantLib",
        "scipy",
        "pyfeng",
        "tests",
        "experiments",
    }


@pytest.mark.parametrize("name", jp.__all__)
def test_every_public_name_loads_and_is_in_the_manual(name):
    assert getattr(jp, name).__doc__ or typing.get_origin(getattr(jp, name))
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()
