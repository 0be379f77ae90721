import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "bayesfrail"
# A module may import from its own layer and those before it. Any other module is a front.
LAYERS = [
    "errors",
    "threads",
    "laws",
    "kernel",
    "readers",
    "data",
    "design",
    "likelihood",
    "inference",
    "quantities",
    "checks",
    "plots",
]


def rank(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    backwards = []
    for path in PACKAGE.rglob("*.py"):
        layer, tree = (
            path.relative_to(PACKAGE).parts[0].removesuffix(".py"),
            ast.parse(path.read_text()),
        )
        on_top = set(imported(tree.body))
        for name in imported(ast.walk(tree)):
            package, target = [*name.split("."), ""][:2]
            # A result's plot() method loads its drawing code when it is called.
            drawing = target == "plots" and name not in on_top
            if package == "bayesfrail" and rank(target) > rank(layer) and not drawing:
                backwards.append(f"{path.name} imports {name}")
    assert backwards == []


@pytest.mark.parametrize("layer", ["laws", "kernel"])
def test_the_maths_knows_nothing_of_tables_or_pymc(layer):
    trees = [ast.parse(path.read_text()) for path in (PACKAGE / layer).glob("*.py")]
    packages = {name.split(".")[0] for tree in trees for name in imported(ast.walk(tree))}
    assert "numpy" in packages
    assert not packages & {"pandas", "xarray", "pymc", "pytensor"}


def test_importing_the_package_leaves_the_heavy_libraries_alone():
    code = "import sys; from bayesfrail import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"pymc", "pytensor", "nutpie", "arviz", "matplotlib", "statsmodels", "dask"}
    assert "bayesfrail.api.model" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())
