"""The examples in the manual and in the docstrings run, and the manual's links lead somewhere."""

import doctest
import inspect
import re
import sys

import pytest
from support import ROOT

import sparse_perceptron
from sparse_perceptron import deep, memory, sklearn, theory
from sparse_perceptron.deep import huggingface, lightning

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


MODULES = [sparse_perceptron, deep, huggingface, lightning, memory, sklearn, theory]
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_every_public_name_has_an_example_that_runs_and_a_place_on_the_api_page(public):
    home = next(
        module
        for name, module in list(sys.modules.items())
        if name.startswith("sparse_perceptron.") and not hasattr(module, "__path__") and defines(module, public)
    )
    example = doctest.DocTestParser().get_doctest(public.__doc__, dict(vars(home)), public.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0
    assert f"`{public.__name__}" in (ROOT / "docs" / "api.md").read_text()


def defines(module, public):
    is_there = vars(module).get(public.__name__) is public
    return is_there and re.search(rf"^(class|def) {public.__name__}\b", inspect.getsource(module), re.MULTILINE)
