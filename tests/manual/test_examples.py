"""The examples in the manual and in docstrings."""

import doctest
import importlib
import re
import shutil

import pytest

import jaxpricer as jp
from tests.support import EXAMPLES, ROOT, examples, run_examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if any(examples(page.read_text()))]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    assert run_examples(page.read_text()) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[#)]", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_docstring_examples():
    public = [*(getattr(jp, name) for name in jp.__all__), *vars(jp.pieces).values()]
    modules = {module for value in public if (module := getattr(value, "__module__", "")).startswith("jaxpricer.")}
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.attempted for result in results) > 10 and not sum(result.failed for result in results)
