import ast
import graphlib
import inspect
import re
from dataclasses import dataclass

import pytest

import jaxpricer as jp
from jaxpricer.models import MODELS
from tests.support import ROOT

pytestmark = pytest.mark.quick

SOURCES = sorted((ROOT / "jaxpricer").rglob("*.py"))
TYPE_ALIASES = ("ArrayLike", "Number", "OptionalNumber")


@dataclass
class Undocumented:
    value: float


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
            if other == own:
                continue
            depth = next(at for at in range(len(own) + 1) if own[:at] != other[:at])
            order.add(own[:depth], other[:depth])
    order.prepare()


def test_the_package_imports_no_peer_or_test_tool():
    assert not {name[0] for path in SOURCES for name in imported(path)} & {
        "QuantLib",
        "pyfeng",
        "tests",
        "experiments",
    }


def has_a_docstring_in_its_source(value):
    """Dataclasses and named tuples make one up, and a class inherits one, so `__doc__` shows nothing."""
    node = ast.parse(inspect.getsource(value))
    return bool(ast.get_docstring(node if inspect.ismodule(value) else node.body[0]))


def test_a_generated_docstring_does_not_count():
    assert Undocumented.__doc__ and not has_a_docstring_in_its_source(Undocumented)


@pytest.mark.parametrize("name", jp.__all__)
def test_every_public_name_has_a_docstring_and_is_in_the_manual(name):
    assert name in TYPE_ALIASES or has_a_docstring_in_its_source(getattr(jp, name))
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()


def test_only_the_models_own_files_ask_for_a_model_by_name():
    """The engines do not even import one. Elsewhere a model may be built, but never tested for."""
    models = {kind.__name__ for kind in MODELS.values()}
    asks = re.compile(
        rf"(isinstance|issubclass|\.has)\(.*\b({'|'.join(models)})\b|is (not )?({'|'.join(models)})\b[^ ']"
    )
    for path in (path for path in SOURCES if "models" not in path.parts):
        assert not asks.search(text := path.read_text()) and ".stochastic_variance" not in text, path
        assert "engines" not in path.parts or not models & {name[-1] for name in imported(path)}, path
