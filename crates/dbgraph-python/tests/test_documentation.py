"""The stubs match the module, and every example runs: those of the docstrings, the README and the manual."""

import doctest
import importlib
import pkgutil
import re
import shutil

import pytest
from support import REPOSITORY, python

import dbgraph

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

MODULES = [dbgraph.__name__, *(found.name for found in pkgutil.iter_modules(dbgraph.__path__, "dbgraph."))]
DOCSTRINGS = [
    it for name in MODULES for it in doctest.DocTestFinder().find(importlib.import_module(name)) if it.examples
]
PAGES = [*REPOSITORY.glob("README.md"), *sorted(REPOSITORY.glob("docs/**/*.md"))]


def run(examples, names):
    examples.globs = names
    assert doctest.DocTestRunner(optionflags=FLAGS).run(examples, clear_globs=False).failed == 0


def test_the_stubs_match_the_module():
    assert "Success" in python("-m", "mypy.stubtest", "dbgraph._native")


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda docstring: docstring.name)
def test_docstring(docstring, db, request):
    spark = request.getfixturevalue("spark") if docstring.name.startswith("dbgraph.spark") else None
    run(docstring, {"dbgraph": dbgraph, "db": db, "spark": spark})


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda it: it.name
)
def test_page(page, request):
    """The blocks of a page run in order and share their names, in a folder that has the repository's data sets."""
    shutil.copytree(REPOSITORY / "datasets", "datasets")
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        line = text.count("\n", 0, block.start(2))
        if "SparkSession" in code:
            request.getfixturevalue("spark")
        if language == "python":
            exec(compile("\n" * line + code, page, "exec"), names)  # noqa: S102
        else:
            run(doctest.DocTestParser().get_doctest(code, names, page.name, str(page), line), names)
