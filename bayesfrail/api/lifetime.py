"""The likelihood of lifetimes, for a PyMC model of the user's own."""

from collections.abc import Sequence
from typing import Any

from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.components import check_origin, hazard_with
from bayesfrail.hazards.frailties.base import Frailty


def lifetime(
    name: str,
    baseline: Baseline,
    frailty: Frailty | None = None,
    *,
    level: Any,
    slope: Any = None,
    variance: Any = None,
    origin: float = 0,
    entry: Any = None,
    exit: Any,
    event: Any,
    makeham: Any = None,
    trend: Any = None,
    follow_up_end: Any = None,
    dims: str | Sequence[str] | None = None,
    **extras: Any,
) -> Any:
    """Add people's lifetimes to the current PyMC model, as an observed variable.

    With frailty integrated out, and d = 1 for a death, each person's log-likelihood is::

        d·log μ(exit) + log S(exit) − log S(entry)

    The variable's value is the age at exit. In predictive sampling a person is alive at entry,
    and then dies or reaches the end of their follow-up. `Law` takes the same parameters, and
    turns their draws into life expectancies.

    Parameters
    ----------
    name : str
        Of the variable.
    baseline : Baseline
    frailty : Frailty or None
    level, slope, variance : PyMC variable, number or array
        log a, b and v, as in `Law`: one value for everyone, or one for each person.
    origin : float, default 0
        The age at which x is 0, and frailty has mean 1.
    entry, exit : array or pm.Data
        Ages in years. Without `entry`, everyone is observed from the origin.
    event : array or pm.Data
        1 or True for a death.
    makeham, trend, **extras : PyMC variable, number or array, optional
        As in `Law`. A vector such as ``shape`` is the same for everyone.
    follow_up_end : array or pm.Data, optional
        The age to which those who died would have been followed. Only predictive sampling uses
        it. By default it is drawn from the survivors' follow-up.
    dims : str, optional
        The model's dimension over the people.

    Returns
    -------
    TensorVariable

    Raises
    ------
    DataError
        For ages and events that `Lifetimes` refuses, and parameters that do not suit the law.

    Examples
    --------
    >>> import bayesfrail as bf, pymc as pm
    >>> df = bf.datasets.channing()
    >>> with pm.Model() as graph:
    ...     level, slope = pm.Normal("level", -4, 2), pm.Normal("slope", 0.1, 0.05)
    ...     lives = bf.lifetime(
    ...         "lives", bf.Gompertz(), level=level, slope=slope, origin=60,
    ...         entry=df["entry"], exit=df["exit"], event=df["died"],
    ...     )
    >>> graph.observed_RVs
    [lives]
    """
    from bayesfrail.likelihood.own_model import add_lifetimes

    named = dict(level=level, slope=slope, variance=variance, makeham=makeham, trend=trend)  # noqa: C408
    given = {key: value for key, value in (named | extras).items() if value is not None}
    if not isinstance(name, str):
        raise DataError(f'bf.lifetime takes a name first, such as "lives", not {name!r}.')
    hazard = hazard_with(baseline, frailty, given)
    check_origin(origin)
    entry = origin if entry is None else entry
    columns = {"entry": entry, "exit": exit, "event": event, "follow_up_end": follow_up_end}
    return add_lifetimes(name, hazard, float(origin), given, columns, dims)
