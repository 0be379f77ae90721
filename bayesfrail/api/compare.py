"""Rank fits of the same data by how well they predict it."""

from collections.abc import Mapping
from typing import Any

from bayesfrail.api.fit import Fit, fitted_of
from bayesfrail.api.mle import MaximumLikelihood, mle_result_of
from bayesfrail.diagnostics.loo import SUBSAMPLE, rank
from bayesfrail.diagnostics.maxima import rank_maxima
from bayesfrail.errors import DataError
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.results.summary import Summary


def compare(
    fits: Mapping[str, Fit] | Mapping[str, MaximumLikelihood],
    *,
    subsample: int | None = SUBSAMPLE,
    seed: int = 0,
) -> Summary:
    """Rank fits of the same data by leave-one-out cross-validation, or maxima by AIC.

    Fits' differences are taken point by point, on the same subsample for every fit. A maximum is
    also tested against the largest other one that is nested in it, by the likelihood ratio. Where
    the smaller model lacks a frailty or a Makeham term, whose null value is a boundary::

        p = (P(χ²(df − 1) > statistic) + P(χ²(df) > statistic)) / 2

    Parameters
    ----------
    fits : dict
        Two or more results of `Model.fit`, or of `Model.mle`, by name.
    subsample, seed
        As in `Fit.loo`.

    Returns
    -------
    DataFrame
        The best first. Fits have ArviZ's names: ``rank``; ``elpd``, its ``se`` and the effective
        number of parameters ``p``; ``elpd_diff`` from the best, its standard error ``dse``, and
        ``p_worse``, which is Φ(−elpd_diff/dse). With a subsample, ``subsampling_dse`` is the error
        that it adds, which ``p_worse`` allows for. Maxima have ``rank``, ``log_likelihood``,
        ``parameters``, ``aic`` and ``aic_diff``; and for a test, the model that it is ``against``,
        its ``statistic``, ``df`` and ``p_value``.

    Raises
    ------
    DataError
        If the fits differ in their rows, ages, weights or what they are conditioned on.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise DataError('Give two or more fits by name, as in bf.compare({"a": one, "b": other}).')
    maxima = {k: mle_result_of(x) for k, x in fits.items() if isinstance(x, MaximumLikelihood)}
    if len(maxima) < len(fits):
        return rank(all_fitted(fits, ", or else only results of model.mle()"), subsample, seed)
    if (subsample, seed) != (SUBSAMPLE, 0):
        raise DataError("subsample= and seed= are for cross-validation. Leave them out for maxima.")
    return rank_maxima(maxima)


def all_fitted(fits: Mapping[str, Any], alternative: str = "") -> dict[str, Fitted]:
    """Return the contents of some fits, and refuse anything else."""
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise DataError(
                f"{name!r} is a {type(fit).__name__}, not a fit. Give results of "
                f"model.fit(){alternative}."
            )
    return {name: fitted_of(fit) for name, fit in fits.items()}
