"""The examples in the manual and in the docstrings run, and the manual's links lead somewhere."""

import doctest
import importlib
import re

import pytest
from support import ROOT

import sparse_perceptron

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|console)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, command):
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for line in re.findall(r"^\$ sparse-perceptron (.*)", code, re.MULTILINE):
                status, _, errors = command(line)
                assert status == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("module", ["constraints", "trainer", "theory._capacity"])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"sparse_perceptron.{module}"))
    assert attempted > failed == 0


def test_every_public_name_is_on_the_api_page():
    modules = [
        sparse_perceptron,
        *(importlib.import_module(f"sparse_perceptron.{name}") for name in ("theory", "deep", "sklearn")),
    ]
    page = (ROOT / "docs" / "api.md").read_text()
    for module in modules:
        for name in module.__all__:
            assert f"`{getattr(module, name).__name__}" in page
