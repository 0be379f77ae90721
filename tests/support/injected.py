"""Fits whose draws are put there by hand, so that checks can be tested without sampling."""

import numpy as np

import bayesfrail as bf


def injected(case, spread=1e-9, draws=100, values=None, **options):
    """A fit of the case's model, with independent draws around the true values."""
    priors = {}
    for name, value in (case.law.values | (values or {})).items():
        reach = spread * (1e-4 if "period" in name else 0.1 if "slope" in name else 1)
        positive = name in ("makeham", "overdispersion", "omega")
        reach *= min(value, 1) if positive else 1
        priors[name] = bf.Prior("Uniform", lower=value - reach, upper=value + reach)
    model = case.model(priors=priors, **options)
    prior = model.prior_predictive(seed=0, draws=draws)
    return bf.Fit(model._parametrisation, prior.idata, prior._mix, (), model._design)


def values_by_draw(fit):
    """Each draw's parameters, under the names that the oracle knows."""
    from bayesfrail.inference.diagnostics import element_draws

    names, draws = element_draws(fit.idata["posterior"].to_dataset())
    return [dict(zip(names, row, strict=True)) for row in np.reshape(draws, (-1, len(names)))]


def without_rows(fit):
    return bf.Fit(fit._parametrisation, fit.idata, fit._mix, fit._notes, None)
