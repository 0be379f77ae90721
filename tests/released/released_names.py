"""The public names, arguments and flags of the installed package, as JSON values.

At a release, record them:

    python tests/released/released_names.py > tests/released/names.json
"""

import importlib
import inspect
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd

import bayesfrail as bf

MODULES = ["", ".datasets", ".earnings", ".heterogeneity", ".readers", ".selection", ".subjective"]
# The classes of data hold the package's own workings too, which the manual does not list.
DOCUMENTED = {"Lifetimes": ["describe", "dropped"], "Counts": ["describe", "dropped"]}
# The reference lists these classes of results under the paths of their modules.
PATHS = {"quantities.summary": "Summary", "quantities.ratios.table": "HazardRatios"}
# The package makes these, from its own parts.
MADE_FOR_USERS = ("Fit", "MaximumLikelihood")


def arguments(function):
    """Return the name, kind and default of each argument."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if one.name != "self"
    ]


def members(kind, instance=None):
    """Return the public members of a class, with the arguments of those that are methods."""
    names = DOCUMENTED.get(kind.__name__) or dir(kind if instance is None else instance)
    if issubclass(kind, pd.DataFrame):  # whose own members change with pandas
        names = [name for name in names if not hasattr(pd.DataFrame, name)]
    found = {name: getattr(kind, name, None) for name in names if not name.startswith("_")}
    return {name: arguments(m) if inspect.isfunction(m) else None for name, m in found.items()}


def results():
    """Return an object of each kind that public calls return."""
    df = bf.datasets.nhefs()
    people = bf.Lifetimes(df, entry="entry", exit="exit", event="died")
    causes = bf.Lifetimes(bf.datasets.flchain(), entry="entry", exit="exit", cause="cause")
    model = bf.Model(people, level="sex", origin=35)
    fit = model.fit(seed=1, progress=False)
    strata = bf.stratify(bf.Model(people, frailty=None, origin=35), "sex")
    law = bf.Law(bf.Gompertz(), bf.Gamma(), origin=50, level=-5, slope=0.1, variance=0.3)
    rng = np.random.default_rng(0)
    curves = bf.Law(bf.Gompertz(), level=rng.normal(-9, 0.3, 99), slope=rng.normal(0.08, 0.01, 99))
    asked = pd.DataFrame({"age": rng.uniform(50, 60, 99)})
    how = {"age": "age", "targets": (75, 85), "scale": 100}
    asked[["a", "b"]] = bf.subjective.simulate_answers(curves, asked, **how)
    stated = bf.subjective.Answers(asked, chances=("a", "b"), **how).curves(ties="drop")
    beliefs = bf.subjective.Regression(stated)
    ages = np.arange(50, 90)
    laws = {
        (group, cohort): bf.Law(law.baseline, law.frailty, **law.parameters | {"level": level})
        for (group, cohort), level in {(0, 0): -9, (0, 1): -9.5, (1, 0): -8, (1, 1): -8.1}.items()
    }
    return {
        "fit": fit,
        "estimate": fit.life_expectancy(65),
        "law": law,
        "summary": fit.summary(),
        "hazard_ratios": fit.hazard_ratios(),
        "observed": bf.observed(people, seed=1, draws=4),
        "cumulative_incidence": bf.observed(causes, seed=1, draws=4).cumulative_incidence(60, 80),
        "mle": model.mle(),
        "prior_predictive": model.prior_predictive(seed=1, draws=4),
        "frailty_test": model.frailty_test(),
        "check_rates": fit.check_rates(),
        "check_survival": fit.check_survival(),
        "log_log_check": bf.log_log_check(people, origin=37),
        "cox": bf.cox(people, "sex"),
        "stratify": strata,
        "stratify.separate": strata.separate(seed=1, draws=4),
        "attenuation": bf.heterogeneity.attenuation(model, replicates=20, seed=1),
        "curves": stated,
        "regression.mle": beliefs.mle(),
        "regression.fit": beliefs.fit(seed=1),
        "microsimulate": bf.selection.microsimulate(law, 10, max_age=60, seed=1),
        "calibrate": bf.selection.calibrate(
            pd.DataFrame({"age": ages, "rate": law.hazard(ages)}), baseline=law.baseline
        ),
        "proxy_variances": bf.selection.proxy_variances(
            df, index="cigarettes", group="sex", cohort="education", draws=4
        ),
        "counterfactual": bf.selection.counterfactual(
            laws, gap=("g", 0, 1), trend=("c", 0, 1), age=60, relative={0: 0.5, 1: 2}
        ),
    }


def names():
    """Give each public callable's arguments, and None for each other public name."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"bayesfrail{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"bf{suffix}.{name}"
            found[path] = arguments(value) if inspect.isfunction(value) else None
            if inspect.isclass(value) and not issubclass(value, Exception):
                found[path] = None if name in MADE_FOR_USERS else arguments(value.__init__)
                found |= {f"{path}.{key}": one for key, one in members(value).items()}
    for module, name in PATHS.items():
        if hasattr(importlib.import_module(f"bayesfrail.{module}"), name):
            found[f"bf.{module}.{name}"] = None
    for call, result in results().items():
        found |= {f"{call}().{key}": one for key, one in members(type(result), result).items()}
    return found


def flags():
    """Return the command's flags, and the words that those with a choice take."""
    command = [sys.executable, "-m", "bayesfrail.cli", "fit", "--help"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    unwrapped = " ".join(text.split()).replace("- ", "-")
    choices = re.findall(r": ([\w-]+) \(default\), ([\w, -]+)\.", unwrapped)
    words = {word for first, rest in choices for word in [first, *rest.split(", ")]}
    return sorted({*re.findall(r"^ +(?:-h, )?(--[\w-]+)", text, re.MULTILINE), *words})


if __name__ == "__main__":
    lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in names().items()]
    print(f'{{"flags": {json.dumps(flags())}, "names": {{', ",\n".join(lines), "}}", sep="\n")
