"""One fit from fits to imputed copies of the data."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pandas.api.types import is_list_like

from bayesfrail.api.fit import Fit, fitted_of
from bayesfrail.data.covariate_distribution import CovariateDistribution, join_distributions
from bayesfrail.errors import DataError, Diagnostic, IntervalWarning, warn_of
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.priors import Prior
from bayesfrail.inference.results import IMPUTATION, SAMPLE
from bayesfrail.inference.rubin import combine_copies, most_missing, spread_apart
from bayesfrail.inference.samplers import CHANGED_DATA, POOLED, PRIORS, Sampled
from bayesfrail.model.effects.curves import Curves
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.model.spec import Spec
from bayesfrail.model.submodel import Predictor
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.saving.covariates import SavedDistribution, join_summaries
from bayesfrail.saving.writing import saved_distribution

_FEWEST_DEGREES = 26  # of freedom; with fewer, a t interval is over 5% wider than a normal one


def pool(fits: Iterable[Fit] | Mapping[Any, Fit]) -> Fit:
    """Combine fits of one model to multiply imputed copies of the same data.

    The result has all of their draws. With m copies, W the mean posterior variance within a copy
    and B the variance between the copies' means, they are spread to Rubin's total variance::

        T = W + (1 + 1/m)·B

    Parameters
    ----------
    fits : list or dict of Fit
        Two or more, with the same formulas, priors, chains and draws, such as `fit_all` gives.

    Returns
    -------
    Fit
        Its quantities average over all copies' covariates, and its R-hat compares chains within
        a copy. Checks against the rows are made on each copy's own fit.

    Raises
    ------
    DataError
        If the fits are of different models or numbers of rows, or one is given twice.

    Warns
    -----
    FitWarning
        If there are too few copies for how much is missing, or a fit's draws are not sound.
    """
    copies = _checked(fits)
    # An estimated omega is bounded by the oldest age, so take the copy that allows the most.
    first = min(copies, key=lambda fitted: fitted.spec.span.oldest)
    m = len(copies)
    parametrisation = _for_all_copies(first.parametrisation, copies)
    chains, draws = first.posterior.shape
    adopted = [
        parametrisation.adopt(fitted.parametrisation, fitted.posterior.free) for fitted in copies
    ]
    _check_bounds(parametrisation, adopted)
    combined = combine_copies(parametrisation, adopted)
    free = {name: value.reshape(m * chains, draws, -1) for name, value in combined.items()}
    missing = most_missing(parametrisation, adopted)

    added = _joined(
        [fitted.idata["posterior"].to_dataset()[fitted.added_variables()] for fitted in copies]
    )
    statistics = _joined([fitted.idata["sample_stats"].to_dataset() for fitted in copies])
    by_draw = {str(name): array.to_numpy() for name, array in statistics.data_vars.items()}
    by_draw[IMPUTATION] = np.arange(m).repeat(chains * draws).reshape(m * chains, draws)
    record = {str(key): value for key, value in first.idata.attrs.items()}

    notes = list(dict.fromkeys(note for fitted in copies for note in fitted.notes))
    notes.append(
        f"Pooled over {m} imputed copies, by Rubin's rules. The imputations make up to "
        f"{missing.share:.0%} of a parameter's variance, for {missing.label}."
    )
    problems = []
    if missing.degrees_of_freedom < _FEWEST_DEGREES:
        enough = max(int(100 * missing.share), m + 1)  # White, Royston and Wood (2011)
        text = (
            f"{m} imputations are too few where they make {missing.share:.0%} of the variance, as "
            f"for {missing.label}: its interval is too narrow. Use about {enough}."
        )
        problems.append(Diagnostic("few_imputations", text, IntervalWarning))
    added = added.map(lambda array: array.copy(data=spread_apart(array.to_numpy(), m)))
    sampled = Sampled(free, by_draw, record, problems, added, POOLED, notes=tuple(notes))
    fitted = Fitted.of(parametrisation, sampled, _distribution(copies), None)
    warn_of(fitted.problems() + problems)
    fitted.diagnostics = (*_diagnostics(copies), *problems)
    fitted.data_support = first.data_support
    return Fit(fitted)


def _for_all_copies(first: Parametrisation, copies: list[Fitted]) -> Parametrisation:
    """Return a parametrisation that holds every copy's shape, if its covariates were imputed."""
    of_shape = [
        design_name(predictor.fixed.name)
        for design_name, predictor in first.spec.named_predictors
        if isinstance(predictor.fixed, Curves)
    ]
    others = (fitted.parametrisation.r_factors for fitted in copies)
    if all(
        np.allclose(x[name], first.r_factors[name], rtol=1e-9) for x in others for name in of_shape
    ):
        return first

    def spanning(predictor: Predictor) -> Predictor:
        fixed = predictor.fixed
        return (
            replace(predictor, fixed=fixed.spanning()) if isinstance(fixed, Curves) else predictor
        )

    spec = first.spec.map_submodels(
        lambda x: replace(x, predictors=tuple(map(spanning, x.predictors)))
    )
    return Parametrisation(spec, first.r_factors, first.priors, first.constants)


def _diagnostics(copies: list[Fitted]) -> list[Diagnostic]:
    """Return each kind of finding from the first copy that has it, as they differ only in size."""
    kept: list[Diagnostic] = []
    for fitted in copies:
        seen = {(diagnostic.code, diagnostic.category) for diagnostic in kept}
        kept += [x for x in fitted.diagnostics if (x.code, x.category) not in seen]
    return kept


def _checked(fits: Any) -> list[Fitted]:
    given = list(fits.values() if isinstance(fits, Mapping) else fits) if is_list_like(fits) else []
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise DataError(
            "pool() takes a list of two or more results of fit(), one for each imputed copy."
        )
    copies = [fitted_of(fit) for fit in given]
    for number, fitted in enumerate(copies, 1):
        if fitted.provenance in (PRIORS, POOLED, CHANGED_DATA):
            raise DataError(
                f"Fit {number} holds draws from {fitted.provenance.name}. Give each imputed copy a "
                "bf.Model of its own, and pool those fits."
            )
        if reason := _difference(copies[0], fitted):
            raise DataError(f"Fits 1 and {number} cannot be pooled: {reason}")
    if len({fitted.posterior.draw_set for fitted in copies}) < len(copies):
        raise DataError("Two of these fits have the same draws. Give each imputed copy once.")
    return copies


def _difference(first: Fitted, other: Fitted) -> str | None:
    """Return why two fits cannot be pooled, or None."""
    spec_1 = first.spec
    spec_2 = other.spec
    for factor, other_factor in zip(spec_1.factors, spec_2.factors, strict=False):
        if factor.name == other_factor.name and factor.levels != other_factor.levels:
            return f"they have other levels of {factor.name!r}. Merge its rare levels."
        if factor.name == other_factor.name and factor.learnt != other_factor.learnt:
            return (
                f"{factor.name} takes its knots or moments from each copy's own values. Write "
                "them out, as in I(x - 50) or bs(x, knots=[...], lower_bound=..., upper_bound=...)."
            )
    formulas = [[predictor.formula for predictor in spec.predictors] for spec in (spec_1, spec_2)]
    curves = [of_kind(Curves, spec.fixed) for spec in (spec_1, spec_2)]
    if formulas[0] == formulas[1] and curves[0] != curves[1]:
        return (
            "the knots of shape= follow the ages and deaths, which differ between them. Impute "
            "only covariates, or use baseline=bf.Spline(knots)."
        )
    if spec_1.hazard.causes != spec_2.hazard.causes:
        return "they have other causes of death. Merge the rare ones."
    if _structure(spec_1) != _structure(spec_2):
        return "their baselines, frailties, formulas or origins differ. Fit one model to each copy."
    same_priors = _chosen_priors(first) == _chosen_priors(other)
    if not same_priors or first.added_variables() != other.added_variables():
        return "their priors or added variables differ. Fit one model to each copy."
    if first.posterior.shape != other.posterior.shape:
        return "they have other numbers of chains or draws, so one would count for more."
    rows = [fitted.idata.attrs.get("rows") for fitted in (first, other)]
    if None not in rows and rows[0] != rows[1]:
        return (
            f"they have {rows[0]:,} and {rows[1]:,} rows, so they are not copies of the same data. "
            "To compare two samples, use gap()."
        )
    return None


def _structure(spec: Spec) -> tuple:
    """Return all of a model but what it has learnt from the data's ages and dates."""
    regressions = [(x.predictors, [y.name for y in x.declared]) for x in spec.submodels]
    return spec.hazard, regressions, spec.factors, spec.derived, spec.origin


def _chosen_priors(fitted: Fitted) -> dict[str, Prior]:
    """Return the priors that are not defaults, as those may follow imputed ages."""
    defaults = fitted.spec.default_priors()
    priors = fitted.parametrisation.priors
    return {key: prior for key, prior in priors.items() if prior != defaults.get(key)}


def _check_bounds(parametrisation: Parametrisation, copies: list[dict[str, np.ndarray]]) -> None:
    for parameter in parametrisation.free_parameters:
        low, high = parameter.prior.support
        if any(
            np.any((free[parameter.name] < low) | (free[parameter.name] > high)) for free in copies
        ):
            raise DataError(
                f"The bounds of the prior on {parameter.key or parameter.name} follow each copy's "
                "own data, and some draws lie outside another copy's. Give it a prior with wider "
                "bounds."
            )


def _joined(groups: list[xr.Dataset]) -> xr.Dataset:
    """Lay the chains of the variables that all groups have end to end."""
    names = [name for name in groups[0] if all(name in group for group in groups)]
    plain = [group[names].drop_vars(SAMPLE, errors="ignore") for group in groups]
    return xr.concat(plain, "chain", join="override") if names else xr.Dataset()


def _distribution(copies: list[Fitted]) -> CovariateDistribution:
    """Return every copy's covariates, with the same weight for each copy."""
    distributions = [fitted.distribution for fitted in copies]
    if any(isinstance(x, SavedDistribution) for x in distributions):  # loaded without their rows
        return join_summaries([saved_distribution(fitted) for fitted in copies])
    return join_distributions(distributions)
