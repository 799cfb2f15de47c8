import ast
import graphlib
import typing

import pytest

import jaxpricer as jp
from tests.support import ROOT

SOURCES = sorted((ROOT / "jaxpricer").rglob("*.py"))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def module_of(name):
    """The longest start of an imported name that is a file or a folder."""
    while not (path := ROOT.joinpath(*name)).is_dir() and not path.with_suffix(".py").exists():
        name = name[:-1]
    return (*name, "__init__") if path.is_dir() else tuple(name)


def test_no_files_or_folders_import_each_other():
    """Within each folder, its files and its subfolders can be put in an order in which imports point one way."""
    order = graphlib.TopologicalSorter()
    for path in SOURCES:
        own = path.relative_to(ROOT).with_suffix("").parts
        for other in (module_of(name) for name in imported(path) if name[0] == "jaxpricer"):
            depth = next(at for at in range(len(own) + 1) if own[:at] != other[:at])
            order.add(own[:depth], other[:depth])
    order.prepare()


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
