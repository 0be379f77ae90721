"""The package's layers, and what each may know of the others."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "bayesfrail"
# A module may import from its own layer and those before it.
LAYERS = [
    "errors",
    "numerics",
    "hazards",
    "readers",
    "data",
    "formulas",
    "model",
    "likelihood",
    "inference",
    "plots",
    "results",
    "prediction",
    "lifetables",
    "diagnostics",
    "saving",
    "api",
    "studies",
    "cli",
]
PUBLIC_MODULES = {
    "__init__",
    "datasets",
    "earnings",
    "heterogeneity",
    "quantities",
    "selection",
    "subjective",
}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
}


def layer_of(module):
    return module.split(".")[0]


def imported(tree):
    """Return what a module imports anywhere: on top, in a function, or only for its types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def own_imports(module):
    """Return the package's modules that a module imports."""
    names = [name for name in imported(TREES[module]) if name.startswith("bayesfrail.")]
    for name in (name.removeprefix("bayesfrail.") for name in names):
        parent = name.rpartition(".")[0]
        yield next(own for own in (name, parent, f"{parent}.__init__") if own in TREES)


def test_the_top_of_the_package_and_of_the_tests_shows_the_layers():
    assert {layer_of(module) for module in TREES} == {*LAYERS, *PUBLIC_MODULES}
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders == {*LAYERS, "released"} - {"errors"}


def test_imports_point_one_way():
    backwards = [
        f"{module} imports {target}"
        for module in TREES
        if layer_of(module) in LAYERS
        for target in own_imports(module)
        if layer_of(target) not in LAYERS[: LAYERS.index(layer_of(module)) + 1]
    ]
    assert backwards == []


def test_no_module_imports_itself_by_way_of_others():
    order = graphlib.TopologicalSorter({module: set(own_imports(module)) for module in TREES})
    assert len(list(order.static_order())) == len(TREES)  # it raises at a cycle


def is_private(name):
    # The others are the public names of named tuples and of Jupyter.
    conventions = ("_replace", "_fields", "_asdict", "_repr_html_")
    return name.startswith("_") and not name.endswith("__") and name not in conventions


def defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield from [node.attr] * (ast.unparse(node.value) == "self")
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            yield node.target.id


def test_no_module_reads_the_private_names_of_another():
    found = []
    for module, tree in TREES.items():
        own = set(defined_in(tree))
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in own:
                inherited = ast.unparse(node.value) in ("self", "cls", "super()")
                found += [] if inherited else [f"{module}: {ast.unparse(node)}"]
        names = [name for name in imported(tree) if name.startswith("bayesfrail.")]
        found += [f"{module}: {name}" for name in names if is_private(name.split(".")[-1])]
    assert found == []


def test_the_studies_leave_the_likelihood_and_the_sampler_to_the_package():
    engine = (
        "likelihood.",
        "numerics.kernel",
        "inference.coordinates",
        "inference.nuts",
        "saving.",
    )
    studies = [module for module in TREES if layer_of(module) == "studies"]
    found = {target for module in studies for target in own_imports(module)}
    assert "api.model" in found
    assert [target for target in found if target.startswith(engine)] == []


def literals(tree):
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and id(node) not in docstrings:
            yield str(node.value)


@pytest.mark.parametrize(
    ("names", "owners"),
    [
        (("steps_slope", "steps_sd", "steps_z", "steps["), {"hazards.baselines.piecewise"}),
        (
            ("_by_", "_sd_scaled", "_corr", "_z_"),
            {"model.effects.grouped", "model.effects.curves", "model.effects.random_walks"},
        ),
    ],
)
def test_only_an_effect_knows_its_names(names, owners):
    def knows(tree):
        words = [text for text in literals(tree) if " " not in text]
        return any(word.startswith(names) for word in words)

    assert {module for module, tree in TREES.items() if knows(tree)} == owners


ENGINE = ("numerics", "hazards", "formulas", "model", "likelihood", "inference", "prediction")
# The names by which code knows of a feature, and the only modules of the engine that may use them.
# Any other sees transitions, components, terms and effects. A list may shrink, but not grow.
FEATURES = {
    "causes": (
        r"causes?|CAUSE|cause_\w+|\w+_causes?",
        """
        hazards.components hazards.hazard hazards.known_rates hazards.parameter
        likelihood.cells.observations likelihood.lives.outcome likelihood.lives.terms
        likelihood.observations model.assemble model.request prediction.hazard_ratios
        """,
    ),
    "random walks": (
        r"(?!walk$)\w*[Ww]alk\w*",  # the exception is ast.walk
        """
        hazards.terms model.calendar model.dynamics model.effects.cohorts
        model.effects.random_walks model.effects.surface
        """,
    ),
    "known rates": (
        r"(Known|Scaled)Rates|RateLookup|known_rates\w*|background\w*|POPULATION|\.known",
        """
        hazards.components hazards.curves hazards.hazard hazards.known_rates hazards.survival
        likelihood.lives.terms likelihood.terms model.assemble model.known_rates
        prediction.conditions prediction.data_support prediction.hazard_ratios
        """,
    ),
}


def names_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield from (node.attr, f".{node.attr}")
        elif isinstance(node, ast.Name | ast.ClassDef):
            yield node.id if isinstance(node, ast.Name) else node.name


@pytest.mark.parametrize("feature", FEATURES)
def test_only_the_listed_modules_know_of_a_feature(feature):
    pattern, allowed = FEATURES[feature]
    knowing = {
        module
        for module, tree in TREES.items()
        if layer_of(module) in ENGINE and any(re.fullmatch(pattern, x) for x in names_in(tree))
    }
    assert knowing == set(allowed.split())


@pytest.mark.parametrize(
    ("layer", "strangers"),
    [
        ("numerics", {"pandas", "xarray", "pymc"}),
        ("hazards", {"pandas", "xarray", "pymc", "pytensor"}),
    ],
)
def test_the_maths_knows_nothing_of_tables_or_pymc(layer, strangers):
    trees = [tree for module, tree in TREES.items() if layer_of(module) == layer]
    packages = {name.split(".")[0] for tree in trees for name in imported(tree)}
    assert "numpy" in packages
    assert not packages & strangers


def test_one_module_of_the_numerics_knows_pytensor():
    modules = [module for module in TREES if layer_of(module) == "numerics"]
    knowing = {m for m in modules if any(n.startswith("pytensor") for n in imported(TREES[m]))}
    assert knowing == {"numerics.symbolic"}


def test_formulas_know_nothing_of_hazards():
    modules = [module for module in TREES if layer_of(module) == "formulas"]
    layers = {layer_of(target) for module in modules for target in own_imports(module)}
    assert layers <= {"errors", "numerics", "readers", "data", "formulas"}


def test_importing_the_package_leaves_the_heavy_libraries_alone():
    code = "import sys; from bayesfrail import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"pymc", "pytensor", "nutpie", "arviz", "matplotlib", "statsmodels", "dask"}
    assert "bayesfrail.api.model" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())
