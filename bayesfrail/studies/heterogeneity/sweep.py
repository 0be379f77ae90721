"""How a DeMoivre model's estimates and fit depend on omega, the age that nobody reaches."""

import numpy as np
import pandas as pd

from bayesfrail.api.mle import MaximumLikelihood, estimates_of, maximise_likelihood
from bayesfrail.api.model import Model, design_of
from bayesfrail.cautions.checks import OF_ESTIMATES
from bayesfrail.data.counts import Counts
from bayesfrail.errors import DataError, DataWarning, counted, warn
from bayesfrail.hazards.baselines.demoivre import DeMoivre
from bayesfrail.quantities.conditions import Ages, numbers
from bayesfrail.quantities.summary import Summary
from bayesfrail.structure.assemble import with_baseline
from bayesfrail.structure.design import Design
from bayesfrail.studies.scope import require_one_hazard


def goodness_of_fit(result: MaximumLikelihood) -> float:
    """Give the share of the variation in log death rates that a model of counts explains.

    With m the observed and m̂ the fitted rate of each cell::

        1 − RSS/SST = 1 − Σ (log m − log m̂)² / Σ (log m − mean of log m)²

    Cells of the same ages and covariates are merged first. Each then counts equally, so the
    oldest and smallest cells weigh more than they do in the likelihood.

    Parameters
    ----------
    result : MaximumLikelihood
        Of a model of `Counts`.

    Returns
    -------
    float

    Warns
    -----
    FitWarning
        If cells without deaths, which have no log rate, are left out.
    """
    if not isinstance(result, MaximumLikelihood):
        raise DataError(f"goodness_of_fit() takes what mle() gives, not {type(result).__name__}.")
    if not isinstance(estimates_of(result).design.data, Counts):
        raise DataError(
            "Goodness of fit compares death rates, so it needs a model of bf.Counts. Tabulate "
            "deaths and years lived by age, and fit those."
        )
    share, empty = _explained(result)
    if empty:
        warn(
            f"{_left_out(empty)} Merge them with their neighbours, or leave out those ages.",
            DataWarning,
        )
    return share


def omega_sweep(model: Model, omegas: Ages = tuple(range(105, 151, 5))) -> Summary:
    """Refit a DeMoivre model at each omega, by maximum likelihood.

    A lower omega bends a person's hazard up more, and so needs more frailty to give the same
    rates. The sweep shows which conclusions survive that choice.

    Parameters
    ----------
    model : Model
        With a `DeMoivre` baseline, whose own omega is set aside.
    omegas : list of float, default 105 to 150 in steps of 5
        Each after the oldest age in the data.

    Returns
    -------
    DataFrame
        By omega: the estimates, ``log_likelihood`` and, for `Counts`, `goodness_of_fit`.
    """
    design = design_of(model, "omega_sweep()")
    require_one_hazard(design.spec, "omega_sweep()")
    omegas = np.unique(numbers("omegas", omegas))
    if not isinstance(design.spec.hazard.baseline, DeMoivre):
        raise DataError("Only DeMoivre has an omega. Give a model with baseline=bf.DeMoivre().")
    design.data.span(design.spec.origin, omegas[0])
    rows = []
    empty = 0
    for omega in omegas:
        result = maximise_likelihood(_with_omega(design, float(omega)), OF_ESTIMATES)
        rows.append({**result.estimates, "log_likelihood": result.log_likelihood})
        if isinstance(design.data, Counts):
            rows[-1]["goodness_of_fit"], empty = _explained(result)
    notes = [f"Data: {design.data.describe()}."]
    if isinstance(design.data, Counts):
        notes.append("Goodness of fit is 1 − RSS/SST on the log rates.")
    if empty:
        notes.append(_left_out(empty))
    table = pd.DataFrame(rows, pd.Index(omegas, name="omega"))
    return Summary.of(table, "Maximum likelihood at each omega", notes)


def _with_omega(design: Design, omega: float) -> Design:
    return design.under(with_baseline(design.spec, DeMoivre(omega)))


def _left_out(empty: int) -> str:
    return f"Goodness of fit leaves out {counted(empty, 'cell')} without deaths."


def _explained(result: MaximumLikelihood) -> tuple[float, int]:
    """Give 1 − RSS/SST, and the number of cells that have no log rate."""
    found = estimates_of(result)
    design = found.design
    data = found.design.data
    assert isinstance(data, Counts)
    expected = found.expected_deaths()
    table = pd.DataFrame({"deaths": data.deaths, "expected": expected, "exposure": data.exposure})
    table = table.groupby([data.age, data.width, *design.values.T]).sum().query("exposure > 0")
    used = table[table["deaths"] > 0]
    observed = np.log(used["deaths"] / used["exposure"])
    if np.ptp(observed) == 0:
        raise DataError("All cells with deaths have one rate, so there is no variation to explain.")
    residuals = np.log(used["deaths"] / used["expected"])
    return float(1 - np.mean(residuals**2) / np.var(observed)), len(table) - len(used)
