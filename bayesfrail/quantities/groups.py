"""The effects of partially pooled groups."""

from typing import Literal

import numpy as np
import xarray as xr

from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.formulas.columns import INTERCEPT
from bayesfrail.hazards.baselines.weibull import Weibull
from bayesfrail.quantities.draws import Draws
from bayesfrail.quantities.estimate import Estimate


def group_effects(
    draws: Draws,
    name: str,
    of: str | None,
    term: str | None,
    ci_prob: float,
    ci_kind: Literal["eti", "hdi"],
) -> Estimate:
    """Give each group's effect on one term of one formula, from the lowest median up."""
    spec = draws.spec
    formulas = {
        predictor.name.removeprefix("log_"): group
        for predictor in spec.predictors
        for group in predictor.groups
        if group.factor.name == name
    }
    if not formulas:
        known = list(dict.fromkeys(group.factor.name for group in spec.groups))
        fix = f"Use one of {listed(known)}, or add" if known else "Add"
        raise DataError(
            f"The model has no group term for {name!r}.{suggestion(name, known)} "
            f"{fix} (1 | {name}) to a formula."
        )
    of = _chosen("of", of, list(formulas), f"formulas that vary by {name}")
    group = formulas[of]
    terms = [column.name for column in group.columns]
    term = _chosen("term", term, terms, f"terms of the {of} that vary by {name}")
    values = draws.coefficients[group.name][terms.index(term)]
    order = np.argsort(np.median(values, axis=0), kind="stable")
    chains, count = draws.shape
    coords = {"chain": np.arange(chains), "draw": np.arange(count)}
    coords[group.dimension] = np.array(group.factor.levels)[order]
    target = f"the {of}" if term == INTERCEPT else f"the {of}'s coefficient of {term}"
    array = xr.DataArray(
        values[:, order].reshape(chains, count, -1), coords, name=f"effect of {name} on {target}"
    )
    array[group.dimension].attrs["categorical"] = 1
    shape = isinstance(spec.hazard.baseline, Weibull)
    unit = {"level": "log hazard ratio", "slope": "" if shape else "per year"}.get(of, "log ratio")
    notes = [f"Differences from a typical {name}, partially pooled, and sorted by their medians."]
    if of == "level" and "slope" in formulas:
        notes.append(
            "Holds for log a alone: the slope varies too, so the hazard ratio changes with age."
        )
    if term == INTERCEPT and len(terms) > 1:
        notes.append(f"Holds where {listed([t for t in terms if t != term])} is 0.")
    individual = spec.hazard.frailty is not None and of != "variance"
    return Estimate(
        array,
        unit=unit,
        subject="individuals of equal frailty" if individual else "population",
        notes=notes,
        ci_prob=ci_prob,
        ci_kind=ci_kind,
        null=0.0,
        sources=frozenset([draws.source]),
    )


def _chosen(argument: str, value: str | None, known: list[str], what: str) -> str:
    if value is not None and value not in known:
        raise DataError(
            f"{argument}={value!r} is not among the {what}.{suggestion(value, known)} "
            f"Use one of {listed(known)}."
        )
    return known[0] if value is None else value
