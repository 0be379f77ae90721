"""Hazard ratios that change with age, as selection makes them do."""

from typing import Literal

import numpy as np
import pandas as pd

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import numbers
from bayesfrail.errors import DataError
from bayesfrail.prediction.conditions import Ages
from bayesfrail.studies.cox import Cox, cox, cox_design

_AGE_GROUP = "age_group"


def cox_by_age(
    lifetimes: Lifetimes, formula: str, cuts: Ages, *, ties: Literal["efron", "breslow"] = "efron"
) -> Cox:
    """Fit a Cox regression in which each log hazard ratio is linear in the age group.

    Lives are split at the cuts into groups k = 1, 2, …, and the hazard is::

        h₀(age)·exp(x'β + k·x'δ)

    So the ratio in the first group is e^(β + δ), and each later group multiplies it by e^δ.

    Parameters
    ----------
    lifetimes : Lifetimes
    formula : str
        The covariates, as in `cox`.
    cuts : list of float
        The inner boundaries of the age groups, in years. A death at a cut is in the group below.
    ties : {"efron", "breslow"}, default "efron"

    Returns
    -------
    Cox
        With β as ``"level[x]"`` and δ as ``"level[x:age_group]"``.
    """
    design = cox_design(lifetimes, formula)
    inner = np.atleast_1d(numbers("cuts", cuts))
    data = design.data
    entry = data.entries(0)
    deaths = data.exit[data.died]
    if (np.diff(inner) <= 0).any() or not deaths.min() <= inner[0] <= inner[-1] < deaths.max():
        raise DataError(
            f"cuts= must rise, and lie among the ages at death, {deaths.min():.4g} to "
            f"{deaths.max():.4g}. Give only the boundaries between groups."
        )
    first = np.searchsorted(inner, entry, "right")
    count = np.maximum(np.searchsorted(inner, data.exit) - first, 0) + 1
    person = np.repeat(np.arange(len(data)), count)
    group = first[person] + np.arange(len(person)) - (np.cumsum(count) - count)[person]
    edges = np.array([0, *inner, np.inf])
    # Temporary column names, since a user's labels may hold anything.
    names = [f"x{j}" for j in range(len(design.names))]
    spells = pd.DataFrame(design.x[person], columns=names).assign(
        entry=np.maximum(entry[person], edges[group]),
        exit=np.minimum(data.exit[person], edges[group + 1]),
        died=data.died[person] & (data.exit[person] <= edges[group + 1]),
        weight=data.weight[person],
        age_group=group + 1.0,
    )
    split = Lifetimes(spells, entry="entry", exit="exit", event="died", weights="weight")
    changes = [f"{name}:{_AGE_GROUP}" for name in names]
    result = cox(split, " + ".join(names + changes), ties=ties)
    labels = [f"level[{name}{end}]" for end in ("", f":{_AGE_GROUP}") for name in design.names]
    about = (
        f"{data.describe()}, split into {len(inner) + 1} age groups that are numbered from 1. "
        f"Ties by {ties.capitalize()}'s rule."
    )
    estimates = result.estimates.set_axis(labels)
    return Cox(estimates, result.covariance.to_numpy(), result.log_likelihood, about)
