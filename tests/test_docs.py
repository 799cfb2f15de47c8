"""The examples in the manual and in docstrings."""

import doctest
import importlib
import re
import shlex
import shutil

import pytest

import jaxpricer as jp
from tests.support import EXAMPLES, ROOT, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    blocks = re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL)
    commands = [
        line for kind, text in blocks if kind == "sh" for line in text.splitlines() if line.startswith("jaxpricer ")
    ]
    return [text for kind, text in blocks if kind == "python"], commands


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    (scripts, commands), names = examples(page), {"__name__": __name__}
    for script in scripts:
        exec(script, names)
    for line in commands:
        done = command(*shlex.split(line, comments=True)[1:])
        # The example chain has far quotes with no bid, and so no vol.
        assert done.returncode == ("implied-vol" in line), done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[#)]", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_docstring_examples():
    results = [
        doctest.testmod(importlib.import_module(name)) for name in {getattr(jp, name).__module__ for name in jp.__all__}
    ]
    assert sum(result.attempted for result in results) > 10 and not sum(result.failed for result in results)
