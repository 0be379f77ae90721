"""Sphinx's settings. The source is the whole checkout, so that links work there as on the site."""

import inspect
import os
import re
import sys
from importlib.metadata import version as installed
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature

project = "bayesfrail"
author = "The bayesfrail developers"
copyright = f"2026, {author}"
release = installed(project)

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*", "data/README.md"]
exclude_patterns = [".*", "out", "docs/templates"]
templates_path = [str(Path(__file__).parent / "templates")]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

# Pages run at each build. The notebooks show their stored outputs, and `make notebooks` runs those.
nb_execution_mode = "force"
nb_execution_excludepatterns = ["*.ipynb"]
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "error"
nb_merge_streams = True

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["static"]
html_css_files = ["tables.css"]
html_show_sourcelink = False
html_copy_source = False
html_theme_options = {"header_links_before_dropdown": 6}

_AS_NOTEBOOK = """\
---
file_format: mystnb
kernelspec: {name: python3, display_name: Python 3}
---

```{code-cell} python
:tags: [remove-cell]
from matplotlib.axes import Axes
get_ipython().display_formatter.ipython_display_formatter.for_type(Axes, lambda ax: None)
```

"""


# A bash block stays as it is, and is followed by a hidden cell that runs it.
_WITH_ITS_OUTPUT = """\\g<0>

```{code-cell} python
:tags: [remove-input]
%%bash
exec 2>&1
\\g<1>
```"""
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


def _run_examples(app: Sphinx, name: str, source: list[str]) -> None:
    """Run a page's python and bash blocks, and show their output, but for the text of an Axes."""
    text = re.sub(r"^```python$", "```{code-cell} python", source[0], flags=re.MULTILINE)
    text = re.sub(r"^```bash\n(.*?)\n```$", _WITH_ITS_OUTPUT, text, flags=re.MULTILINE | re.DOTALL)
    if text != source[0]:
        source[0] = _AS_NOTEBOOK + text


def _full_signature(app: Sphinx, kind: str, name: str, value: Any, *_: Any) -> tuple | None:
    """Show the arguments of ``Lifetimes.__init__``, where autodoc would show its ``__new__``."""
    if name != "bayesfrail.Lifetimes":
        return None
    _, *arguments = inspect.signature(value.__init__).parameters.values()
    return stringify_signature(inspect.Signature(arguments), show_annotation=False), ""


def _add_front_door(app: Sphinx, error: Exception | None) -> None:
    """Lead from the top of the site to the first page."""
    if error is None:
        page = f'<!DOCTYPE html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
        (Path(app.outdir) / "index.html").write_text(page, "utf-8")


def setup(app: Sphinx) -> None:
    """Connect those."""
    app.connect("source-read", _run_examples)
    app.connect("autodoc-process-signature", _full_signature)
    app.connect("build-finished", _add_front_door)
