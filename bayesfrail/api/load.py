"""Open a saved fit."""

from bayesfrail.api.fit import Fit
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.readers.source import PathLike
from bayesfrail.saving.loading import load_fitted


def load(
    path: PathLike,
    *,
    baseline: Baseline | type[Baseline] | None = None,
    frailty: Frailty | type[Frailty] | None = None,
) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is run or imported.

    Parameters
    ----------
    path : str or path
        A local file.
    baseline, frailty : object or class, optional
        Your own `Baseline` or `Frailty`, if the fit has one. By default it is found by name among
        the classes that are already defined.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the file is cut short, was edited, is not a saved fit, or is from a newer release.
    """
    return Fit(load_fitted(path, baseline, frailty))
