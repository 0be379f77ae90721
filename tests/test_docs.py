"""The README's and the docstrings' examples run, and links lead somewhere.

`make docs` runs the manual's examples.
"""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayesfrail as bf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_exist(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    unlisted = [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme]
    assert unlisted == ["guides.md", "index.md"]  # the site's own tables of contents


def test_the_readme_shows_its_examples_real_output(capsys):
    exec(examples(PAGES[0])[0], {})
    shown = re.search(r"^```text\n(.*?)^```", PAGES[0].read_text(), re.DOTALL | re.MULTILINE)[1]
    number = r"\d+\.\d+"
    printed = capsys.readouterr().out
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    # Another processor rounds differently, and so takes other draws from the same posterior.
    ours, theirs = ([float(x) for x in re.findall(number, text)] for text in (printed, shown))
    assert ours == pytest.approx(theirs, abs=0.25)


def test_docstring_examples_give_what_they_show():
    names = [module.name for module in pkgutil.walk_packages(bf.__path__, "bayesfrail.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 0


def test_the_demo_prints_its_tables_and_writes_its_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo.py", str(tmp_path / "demo.png")])
    runpy.run_path(str(ROOT / "scripts" / "demo.py"), run_name="__main__")
    plt.close("all")
    printed = capsys.readouterr().out
    assert "Life expectancy at age 65" in printed
    assert "Gap in life expectancy" in printed
    assert plt.imread(tmp_path / "demo.png").shape[1] > 1000


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"~bayesfrail\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(bf.__all__)


def test_every_method_of_a_public_class_has_a_docstring_or_inherits_one():
    classes = [x for x in map(vars(bf).get, bf.__all__) if inspect.isclass(x)]
    bare = [
        f"{kind.__name__}.{name}"
        for kind in classes
        for name, member in inspect.getmembers(kind)
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
        if not inspect.getdoc(member)
    ]
    assert bf.Fit in classes and bare == []
