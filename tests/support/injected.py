"""Fits whose draws are put there by hand, so that checks can be tested without sampling."""

from dataclasses import replace

import numpy as np

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.inference.samplers import POSTERIOR


def injected(case, spread=1e-9, draws=100, values=None, **options):
    """A fit of the case's model, with independent draws around the true values."""
    model = pinned(case, spread, values, **options)
    return as_fit(model, model.prior_predictive(seed=0, draws=draws))


def pinned(case, spread=1e-9, values=None, **options):
    """The case's model, with priors that hold it at the true values."""
    priors = {}
    for name, value in (case.law.values | (values or {})).items():
        reach = spread * (1e-4 if "period" in name else 0.1 if "slope" in name else 1)
        positive = name in ("makeham", "overdispersion", "omega")
        reach *= min(value, 1) if positive else 1
        priors[name] = bf.Prior("Uniform", lower=value - reach, upper=value + reach)
    return case.model(priors=priors, **options)


def as_fit(model, prior):
    """Pass off draws from a model's priors as its posterior."""
    return bf.Fit(replace(fitted_of(prior), design=model._routes.design, provenance=POSTERIOR))


def values_by_draw(fit):
    """Each draw's parameters, under the names that the oracle knows."""
    from bayesfrail.inference.results import element_draws

    names, draws = element_draws(fit.idata["posterior"].to_dataset())
    return [dict(zip(names, row, strict=True)) for row in np.reshape(draws, (-1, len(names)))]


def without_rows(fit):
    return bf.Fit(replace(fitted_of(fit), design=None))
