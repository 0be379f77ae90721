"""How much a result owes to the priors, by power-scaling (Kallioinen et al. 2024)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.errors import DataError, counted, listed
from bayesfrail.inference.refinement import accurate_approximation
from bayesfrail.inference.results import element_draws
from bayesfrail.inference.samplers import POOLED
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import batches_of_draws
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.results.estimate import Estimate, sources_of
from bayesfrail.results.summary import Summary

THRESHOLD = 0.05  # ArviZ's
_POWERS = (0.99, 1.01)


def log_likelihoods(design: Design, posterior: Posterior) -> np.ndarray:
    """Return the log-likelihood by chain and draw, from a verified approximation."""
    assert posterior.parametrisation is not None
    approximation = accurate_approximation(
        design, posterior.parametrisation, posterior.coefficients
    )
    batches = batches_of_draws(
        posterior.coefficients, max(len(part.row) for part in approximation.parts)
    )
    values = [approximation.log_likelihood(batch) for batch in batches]
    return np.concatenate(values).reshape(posterior.shape)


def prior_sensitivity(fitted: Fitted, estimate: Estimate | None) -> Summary:
    """Tabulate the sensitivity of a fit's parameters, or of one of its estimates."""
    posterior, design = fitted.posterior, fitted.design
    if estimate is None:
        variables = fitted.variables(groups=False, central=False)
        logged = [effect for effect in fitted.spec.fixed if effect.parameter.link != "identity"]
        twice = [effect.name for effect in logged if effect.parameter.name in variables]
        names, values = element_draws(variables.drop_vars(twice, errors="ignore"))
        index = pd.Index(names)
        title = "the parameters"
    elif isinstance(estimate, Estimate) and sources_of(estimate) == {posterior.draw_set}:
        values = estimate.draws.values.reshape(*posterior.shape, -1)
        index = estimate.summary().index
        title = estimate.title[0].lower() + estimate.title[1:]
    else:
        raise DataError(
            "Give an Estimate of this fit alone, such as fit.life_expectancy(65), or nothing "
            "for the parameters. Another fit's draws cannot be reweighted by these priors."
        )
    if fitted.provenance == POOLED:  # whose draws are not one prior times one likelihood
        raise DataError(f"Sensitivity {fitted.provenance.without_rows}")
    likelihood = None
    notes = []
    if fitted.provenance.changed_graph:
        notes.append(
            "Only the model's own priors are tested. The graph was changed, so its other priors "
            "and its likelihood are not known here."
        )
    elif design is None:
        notes.append("The likelihood's side needs the rows: save the fit with rows=True.")
    elif design.data.survey is not None:
        notes.append(
            "The draws are design-corrected, so the priors' side is approximate and the "
            "likelihood's is not defined."
        )
    else:
        likelihood = log_likelihoods(design, posterior)
    log_prior = fitted.idata["log_prior"].to_dataset()
    return sensitivity(values, index, f"Prior sensitivity of {title}", log_prior, likelihood, notes)


def _distance(values: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Return ArviZ's sensitivity of each column to a power of the density, by chain and draw."""
    from arviz_stats.base import array_stats

    finite = np.isfinite(values).all(axis=(0, 1))
    distances = np.where(finite, 0.0, np.nan)
    moves = finite & (values != values[:1, :1]).any(axis=(0, 1))
    if np.ptp(log_density) > 1e-12 and moves.any():  # a power of a flat prior is the same prior
        chosen = np.moveaxis(values[..., moves], -1, 0)
        weights = (
            np.exp(array_stats.power_scale_lw(log_density, alpha=power, axis=(0, 1)))
            for power in _POWERS
        )
        lower, upper = (np.broadcast_to(weight, chosen.shape) for weight in weights)
        distances[moves] = array_stats.power_scale_sense(chosen, lower, upper, *_POWERS)
    return distances


def sensitivity(
    values: np.ndarray,
    index: pd.Index,
    title: str,
    log_prior: xr.Dataset,
    log_likelihood: np.ndarray | None,
    notes: list[str],
) -> Summary:
    """Tabulate the sensitivity of numbers that are given by chain, draw and number."""
    priors = {str(name): variable.values for name, variable in log_prior.data_vars.items()}
    whole = np.sum(list(priors.values()), axis=0)
    table = pd.DataFrame({"prior": _distance(values, whole)}, index)
    if log_likelihood is not None:
        table["likelihood"] = _distance(values, log_likelihood)
    flat = values.reshape(whole.size, -1)

    def shift(log_density: np.ndarray) -> np.ndarray:
        """Return d mean / d power, which is a covariance."""
        with np.errstate(invalid="ignore"):
            return (log_density - log_density.mean()).ravel() @ (flat - flat[0]) / whole.size

    table["shift"] = np.where(table["prior"].isna(), np.nan, shift(whole))
    table["finding"] = _findings(table)
    table["main_prior"] = _main_priors(values, priors, (table["prior"] >= THRESHOLD).to_numpy())
    if constant := [name for name, density in priors.items() if np.ptp(density) <= 1e-12]:
        notes = [*notes, f"The bounds of a flat prior, as of {listed(constant)}, are not tested."]
    return Summary.of(table, title, [_verdict(table), *_legend(table), *notes])


def _findings(table: pd.DataFrame) -> np.ndarray:
    conditions = {
        "not finite": table["prior"].isna(),
        "robust": table["prior"] < THRESHOLD,
        "prior dominates": table.get("likelihood", table["prior"]) < THRESHOLD,
    }
    return np.select(list(conditions.values()), list(conditions), "prior matters")


def _main_priors(
    values: np.ndarray, priors: Mapping[str, np.ndarray], sensitive: np.ndarray
) -> np.ndarray:
    """Name the prior to which each sensitive result is most sensitive."""
    names = np.full(len(sensitive), "", dtype=object)
    if sensitive.any():
        by_prior = [_distance(values[..., sensitive], density) for density in priors.values()]
        names[sensitive] = np.array(list(priors), dtype=object)[np.argmax(by_prior, axis=0)]
    return names


def _verdict(table: pd.DataFrame) -> str:
    sensitive = table[table["prior"] >= THRESHOLD]
    if not len(sensitive):
        if table["prior"].isna().all():
            return "Nothing here could be tested."
        return "Making the priors a little stronger or weaker hardly changes these results."
    return (
        f"The priors move {len(sensitive):,} of {counted(len(table), 'result')}, mainly through "
        f"{listed(sensitive['main_prior'].value_counts().index)}. Report that, or refit with "
        "other priors to see by how much."
    )


def _legend(table: pd.DataFrame) -> list[str]:
    notes = [
        f"A sensitivity counts from {THRESHOLD}. shift is about how far the mean would move, in "
        "its own units, if the priors counted double."
    ]
    words = {
        "prior dominates": "Where the prior dominates, the data say next to nothing.",
        "not finite": "A result with infinite draws cannot be tested; restrict it with max_age=.",
    }
    return notes + [text for finding, text in words.items() if (table["finding"] == finding).any()]
