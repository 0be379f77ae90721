"""How much of the convergence of two groups' death rates is selection."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.api.fit import Fit, fitted_of
from bayesfrail.errors import DataError, ModelWarning, warn
from bayesfrail.quantities.conditions import Ages, Options, numbers
from bayesfrail.quantities.estimate import Estimate, derived
from bayesfrail.studies.scope import require_one_hazard

PARTS = ("population", "individual", "selection", "selection's share")


def convergence(
    fit: Fit, name: str, first: Any, second: Any, ages: Ages, **options: Unpack[Options]
) -> Estimate:
    """Split the narrowing of two groups' death rates with age into ageing and selection.

    With R(x) the first group's hazard over the second's, convergence is::

        C = log R(young) − log R(old)        selection's share = 1 − C(individual)/C(population)

    The individual has frailty 1. Where the groups have the same slope, individuals do not converge
    and the share is 1 by assumption, so let the slope differ to estimate it. It is above 1 where
    individuals diverge.

    Parameters
    ----------
    fit : Fit
        Of a model with frailty.
    name : str
        The covariate, such as ``"sex"``.
    first, second
        Two of its values.
    ages : (float, float)
        The younger and the older age.
    **options
        ``at``, ``by``, ``over``, ``ci_prob`` and ``ci_kind``, as in `Fit.life_expectancy`.

    Returns
    -------
    Estimate
        By ``part``: C for the ``population`` and the ``individual``, their difference as
        ``selection``, and ``selection's share``.

    Warns
    -----
    FitWarning
        If the population's rates neither clearly converge nor diverge, so that a share of that
        change means little.
    """
    if not isinstance(fit, Fit):
        raise DataError(f"convergence() takes the result of fit(), not {type(fit).__name__}.")
    require_one_hazard(fitted_of(fit).spec, "convergence()")
    if fitted_of(fit).spec.hazard.frailty is None:
        raise DataError("Without frailty there is no selection. Fit a model that has frailty.")
    pair = numbers("ages", ages)
    if pair.shape != (2,) or pair[0] >= pair[1]:
        raise DataError(f"ages= takes two rising ages, such as (40, 90), not {ages!r}.")
    for option in {"frailty", "frailty_quantile", "max_age"} & set(options):
        raise DataError(
            f"convergence() compares the population with frailty 1: leave out {option}=."
        )
    survivors = fit.hazard_ratio(name, first, second, age=pair, **options)
    options["frailty"] = 1.0
    individuals = fit.hazard_ratio(name, first, second, age=pair, **options)
    with np.errstate(all="ignore"):
        whole = _fall(survivors)
        individual_fall = _fall(individuals)
    if not np.isfinite([whole, individual_fall]).all():
        raise DataError(f"The hazard is 0 or infinite at age {pair[0]:g}. Start at a later age.")
    notes = list(survivors.notes)
    positive = (whole > 0).mean(["chain", "draw"])
    if (np.minimum(positive, 1 - positive) > 0.025).any():
        notes.append(
            "The rates converge in some draws and diverge in others, so a share of that change "
            "means little. Report the part 'selection' instead."
        )
        warn(notes[-1], ModelWarning)
    parts = xr.concat(
        [whole, individual_fall, whole - individual_fall, 1 - individual_fall / whole],
        pd.Index(PARTS, name="part"),
    )
    title = f"fall in log hazard ratio ({name} {first} / {second}), age {pair[0]:g} to {pair[1]:g}"
    return derived(
        survivors,
        draws=parts.transpose("chain", "draw", ..., "part").rename(title),
        unit="",
        subject="population, and an individual of frailty 1",
        notes=notes,
        null=0,
    )


def _fall(ratio: Estimate) -> xr.DataArray:
    """Give the log of a ratio at the younger age, less that at the older."""
    log = ratio.draws.copy(data=np.log(ratio.draws.values))
    return log.isel(age=0, drop=True) - log.isel(age=1, drop=True)
