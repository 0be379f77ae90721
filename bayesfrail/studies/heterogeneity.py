"""What ignoring frailty does: a paired bootstrap, crossovers, and a sweep over omega."""

import copy
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.api.average import Average
from bayesfrail.api.fit import Fit
from bayesfrail.api.from_draws import FromDraws, specs_of
from bayesfrail.api.mle import MaximumLikelihood, maximise_likelihood, mle_result_of
from bayesfrail.api.model import Model, design_of
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import numbers
from bayesfrail.diagnostics.checks import FIT_CHECKS, OF_ESTIMATES
from bayesfrail.errors import (
    DataError,
    DataWarning,
    IntervalWarning,
    ModelWarning,
    check_seed,
    check_whole,
    counted,
    warn,
)
from bayesfrail.hazards.baselines.demoivre import DeMoivre
from bayesfrail.inference.maximum import Refit
from bayesfrail.inference.samplers import Provenance
from bayesfrail.model.assemble import with_baseline
from bayesfrail.model.design import Design
from bayesfrail.prediction.conditions import Ages, Options
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.stack import Stack
from bayesfrail.results.estimate import Estimate, derived
from bayesfrail.results.summary import Printed, Summary, describe
from bayesfrail.studies.scope import require_one_hazard

MODELS = ("frailty", "no frailty")


class Attenuation(FromDraws[Estimate], Printed):
    """A model with frailty and without, refitted to the same reweighted people.

    It has a fit's quantities and comparisons, with one more dimension: ``model``.
    Their draws are the replicates, so ``.contrast("model", "frailty", "no frailty")`` is paired.
    ``frailty=`` and ``frailty_quantile=`` apply to the model that has one. Quantities of frailty
    itself, such as ``frailty_mean``, are refused, as the other model has none.

    Attributes
    ----------
    with_frailty, without_frailty : MaximumLikelihood
        Of the data as they are.
    """

    def __init__(self, results: list[MaximumLikelihood], replicates: Stack) -> None:
        self.with_frailty, self.without_frailty = results
        self._replicates = replicates

    def _stack(self) -> Stack:
        return self._replicates

    def summary(self, *, ci_prob: float = 0.95) -> Summary:
        """Tabulate how far each coefficient of the level and slope moves when frailty is allowed.

        Parameters
        ----------
        ci_prob : float, default 0.95
            The confidence level of the difference's percentile interval.

        Returns
        -------
        DataFrame
            The estimates under ``frailty`` and ``no frailty``; their ``difference`` with its
            ``se``, ``lower`` and ``upper``; and ``attenuation``, the difference as a share of the
            estimate with frailty.
        """
        (_, frail), (names, plain) = (
            member.by_term() for member in self._replicates.members.values()
        )
        differences = describe(frail[:, : len(names)] - plain, ci_prob, "eti")
        with_frailty = self.with_frailty.estimates[names]
        without_frailty = self.without_frailty.estimates[names]
        table = pd.DataFrame(
            dict(zip(MODELS, (with_frailty, without_frailty), strict=True))
        ).assign(
            difference=with_frailty - without_frailty,
            se=differences["sd"],
            lower=differences["lower"],
            upper=differences["upper"],
            attenuation=1 - without_frailty / with_frailty,
        )
        notes = [
            f"{self._replicates.first.provenance.notes[0]} "
            f"{100 * ci_prob:g}% percentile intervals of the difference.",
            "With frailty a coefficient describes a person; without, the survivors at each age.",
        ]
        return Summary.of(table, "Attenuation from ignoring frailty", notes)


def attenuation(model: Model, *, replicates: int = 400, seed: int | None = None) -> Attenuation:
    """Measure what ignoring frailty does to a model's coefficients and quantities.

    The two models see the same people, so their errors are alike and mostly cancel in a
    difference. Treating them as independent overstates its uncertainty. Here each replicate gives
    every person, or cluster, one Exponential(1) weight, and maximises both likelihoods under it.
    A survey's sampling units are redrawn within their strata instead (Rao and Wu's rescaling).

    Parameters
    ----------
    model : Model
        Of `Lifetimes`, with frailty. As in `Model.mle`, priors play no part. Each replicate
        passes over every row, and follows the highest mode of the original likelihood.
    replicates : int, default 400
    seed : int, optional
        The same seed gives the same replicates.

    Returns
    -------
    Attenuation
        With ``summary()`` for the coefficients, and a fit's quantities for both models.
    """
    check_whole("replicates", replicates, 20)
    check_seed(seed)
    design = design_of(model, "attenuation()")
    require_one_hazard(design.spec, "attenuation()")
    data = _lifetimes_with_frailty(design)
    designs = [design, design.under(design.spec.without_frailty())]
    results = [
        maximise_likelihood(version, checks)
        for version, checks in zip(designs, (FIT_CHECKS, OF_ESTIMATES), strict=True)
    ]
    searches = [Refit(mle_result_of(result)) for result in results]
    rng = np.random.default_rng(seed)

    points = []
    for _ in range(replicates):
        weighted = copy.copy(data)
        weighted.weight = _weights(data, rng)
        pair = [search.maximum(weighted) for search in searches]
        if all(point is not None for point in pair):
            points.append(pair)
    if failed := replicates - len(points):
        problem = f"No maximum was found in {counted(failed, 'replicate')} of {replicates:,}"
        if failed > replicates / 2:
            raise DataError(f"{problem}: the data do not identify this model. Simplify it.")
        warn(
            "failed_replicates",
            f"{problem}. They are left out, so intervals may be too narrow. Simplify the model.",
            IntervalWarning,
        )

    note = f"From {len(points):,} paired replicates of a weighted bootstrap."
    provenance = Provenance("a bootstrap", (note,))
    distribution = design.distribution()
    members = {
        label: Posterior.of(
            mle_result_of(result).parametrisation,
            search.free(np.array([maxima])),
            distribution,
            provenance,
        ).resting_on(design)
        for label, result, search, maxima in zip(
            MODELS, results, searches, zip(*points, strict=True), strict=True
        )
    }
    return Attenuation(results, Stack.along("model", members))


def _lifetimes_with_frailty(design: Design) -> Lifetimes:
    if design.spec.hazard.frailty is None:
        raise DataError("Give the model that has frailty; the one without is made from it.")
    if not isinstance(design.data, Lifetimes):
        raise DataError(
            f"The bootstrap reweights people, so it needs bf.Lifetimes, not "
            f"{type(design.data).__name__}. Compare the two models' mle() instead."
        )
    return design.data


def _weights(data: Lifetimes, rng: np.random.Generator) -> np.ndarray:
    """Return one replicate's row weights: Bayesian bootstrap, or Rao and Wu's for a survey."""
    if data.survey is None:
        # The weights of w copies of a unit sum to a Gamma(w).
        copies = np.zeros(data.units.max() + 1)
        copies[data.units] = data.weight
        return rng.gamma(copies)[data.units]
    factors = np.empty(len(data.survey.stratum))
    for stratum in np.unique(data.survey.stratum):
        inside = data.survey.stratum == stratum
        n = inside.sum()
        factors[inside] = rng.multinomial(n - 1, np.full(n, 1 / n)) * n / (n - 1)
    return data.weight * factors[data.survey.unit]


PARTS = ("population", "individual", "selection", "selection's share")


def convergence(
    fit: Fit | Average, name: str, first: Any, second: Any, ages: Ages, **options: Unpack[Options]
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
        Of a model with frailty; or an average of several, from `bayesfrail.average`.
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
    if not isinstance(fit, Fit | Average):
        raise DataError(f"convergence() takes the result of fit(), not {type(fit).__name__}.")
    specs = specs_of(fit)
    for spec in specs:
        require_one_hazard(spec, "convergence()")
    if not any(spec.hazard.frailty for spec in specs):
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
        population_fall = _fall_in_log_ratio(survivors)
        individual_fall = _fall_in_log_ratio(individuals)
    if not np.isfinite([population_fall, individual_fall]).all():
        raise DataError(f"The hazard is 0 or infinite at age {pair[0]:g}. Start at a later age.")
    notes = list(survivors.notes)
    positive = (population_fall > 0).mean(["chain", "draw"])
    if (np.minimum(positive, 1 - positive) > 0.025).any():
        text = (
            "The rates converge in some draws and diverge in others, so a share of that change "
            "means little. Report the part 'selection' instead."
        )
        notes.append(warn("unstable_share", text, ModelWarning))
    parts = xr.concat(
        [
            population_fall,
            individual_fall,
            population_fall - individual_fall,
            1 - individual_fall / population_fall,
        ],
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


def _fall_in_log_ratio(ratio: Estimate) -> xr.DataArray:
    """Return the log of a ratio at the younger age, less that at the older."""
    log = ratio.draws.copy(data=np.log(ratio.draws.values))
    return log.isel(age=0, drop=True) - log.isel(age=1, drop=True)


def goodness_of_fit(result: MaximumLikelihood) -> float:
    """Return the share of the variation in log death rates that a model of counts explains.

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
    if not isinstance(mle_result_of(result).design.data, Counts):
        raise DataError(
            "Goodness of fit compares death rates, so it needs a model of bf.Counts. Tabulate "
            "deaths and years lived by age, and fit those."
        )
    share, empty = _explained_variation(result)
    if empty:
        warn(
            "empty_cells",
            f"{_about_empty(empty)} Merge them with their neighbours, or leave out those ages.",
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
            rows[-1]["goodness_of_fit"], empty = _explained_variation(result)
    notes = [f"Data: {design.data.describe()}."]
    if isinstance(design.data, Counts):
        notes.append("Goodness of fit is 1 − RSS/SST on the log rates.")
    if empty:
        notes.append(_about_empty(empty))
    table = pd.DataFrame(rows, pd.Index(omegas, name="omega"))
    return Summary.of(table, "Maximum likelihood at each omega", notes)


def _with_omega(design: Design, omega: float) -> Design:
    return design.under(with_baseline(design.spec, DeMoivre(omega)))


def _about_empty(empty: int) -> str:
    return f"Goodness of fit leaves out {counted(empty, 'cell')} without deaths."


def _explained_variation(result: MaximumLikelihood) -> tuple[float, int]:
    """Return 1 − RSS/SST, and the number of cells that have no log rate."""
    mle = mle_result_of(result)
    design = mle.design
    data = design.data
    assert isinstance(data, Counts)
    data.require_all_counts("Goodness of fit")
    expected = mle.expected_deaths()
    table = pd.DataFrame({"deaths": data.deaths, "expected": expected, "exposure": data.exposure})
    table = table.groupby([data.age, data.width, *design.values.T]).sum().query("exposure > 0")
    used = table[table["deaths"] > 0]
    observed = np.log(used["deaths"] / used["exposure"])
    if np.ptp(observed) == 0:
        raise DataError("All cells with deaths have one rate, so there is no variation to explain.")
    residuals = np.log(used["deaths"] / used["expected"])
    return float(1 - np.mean(residuals**2) / np.var(observed)), len(table) - len(used)
