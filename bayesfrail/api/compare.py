"""Rank fits of the same data by how well they predict it."""

from collections.abc import Mapping

from bayesfrail.api.fit import Fit, fitted_of
from bayesfrail.diagnostics.loo import SUBSAMPLE, rank
from bayesfrail.errors import DataError
from bayesfrail.results.summary import Summary


def compare(
    fits: Mapping[str, Fit], *, subsample: int | None = SUBSAMPLE, seed: int = 0
) -> Summary:
    """Rank fits of the same data by leave-one-out cross-validation.

    Differences are taken point by point, on the same subsample for every fit.

    Parameters
    ----------
    fits : dict
        Two or more fits, by name.
    subsample, seed
        As in `Fit.loo`.

    Returns
    -------
    DataFrame
        The best first, under ArviZ's names: ``rank``; ``elpd``, its ``se`` and the effective
        number of parameters ``p``; ``elpd_diff`` from the best, its standard error ``dse``, and
        ``p_worse``, which is Φ(−elpd_diff/dse). With a subsample, ``subsampling_dse`` is the error
        that it adds, which ``p_worse`` allows for.

    Raises
    ------
    DataError
        If the fits differ in their rows, ages, weights or what they are conditioned on.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise DataError('Give two or more fits by name, as in bf.compare({"a": one, "b": other}).')
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise DataError(
                f"{name!r} is a {type(fit).__name__}, not a fit. Give the result of model.fit(); "
                "results of mle() are compared by their aic."
            )
    return rank({name: fitted_of(fit) for name, fit in fits.items()}, subsample, seed)
