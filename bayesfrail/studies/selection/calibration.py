"""Choose a law's slope and frailty variance so that its population has given death rates."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import optimize

from bayesfrail.api.law import Law
from bayesfrail.data.table import Table, one_number, plain
from bayesfrail.errors import DataError, ModelWarning, SamplingWarning, counted, warn
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.baselines.vaupel_yashin import VaupelYashin
from bayesfrail.hazards.components import check_origin, simple_hazard
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.frailties.gamma import Gamma
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.results.summary import Portable, Summary

VAUPEL_YASHIN = VaupelYashin()
GAMMA = Gamma()
_STARTING_VARIANCES = (0.1, 1.0, 3.0)
_EVERYONE = "all"


@dataclass(frozen=True, repr=False)
class Calibration(Portable):
    """The result of `calibrate`.

    Attributes
    ----------
    laws : dict
        A `Law` for each group; without ``by=``, under ``"all"``.
    fitted : Series
        The law's population hazard for each row of the rates.
    mean_squared_error : float
        On the scale that was asked for.
    """

    laws: dict[Any, Law]
    fitted: pd.Series
    mean_squared_error: float

    def summary(self) -> Summary:
        """Tabulate the ``level``, ``slope`` and ``variance`` of each group."""
        rows = [{k: float(v) for k, v in law.parameters.items()} for law in self.laws.values()]
        error = f"Mean squared error {self.mean_squared_error:.3g}. A calibration has no interval."
        return Summary.of(pd.DataFrame(rows, list(self.laws)), "Calibrated laws", [error])

    def __repr__(self) -> str:
        return repr(self.summary())


def calibrate(
    rates: pd.DataFrame,
    *,
    age: str = "age",
    rate: str = "rate",
    by: str | None = None,
    baseline: Baseline = VAUPEL_YASHIN,
    frailty: Frailty = GAMMA,
    origin: float | None = None,
    level: Literal["first", "free"] = "first",
    slope: float | None = None,
    scale: Literal["rate", "log"] = "rate",
) -> Calibration:
    """Find the b and v whose population hazard is closest to observed rates.

    It minimises the mean of ``(rate − h(x)·E[Z | alive at x])²`` over the analytic curve, which
    is the limit of a microsimulation. Where you have deaths and exposures, `Model` is more
    precise and gives intervals.

    Parameters
    ----------
    rates : DataFrame
        One row an age, or an age and group.
    age, rate : str
        The columns of the exact age, which for an age group is its middle, and of deaths a year.
    by : str, optional
        A column of groups. Each has its own level and variance, and all share the slope.
    baseline : Baseline, default VaupelYashin()
    frailty : Frailty, default Gamma()
    origin : float, optional
        By default the youngest age.
    level : {"first", "free"}, default "first"
        ``"first"`` sets a to the group's rate at the origin. ``"free"`` calibrates it too.
    slope : float, optional
        Hold b at this value.
    scale : {"rate", "log"}, default "rate"
        Errors in rates are ruled by the oldest ages; errors in log rates count all ages alike.

    Returns
    -------
    Calibration
        With ``laws``, ``fitted``, ``mean_squared_error`` and ``summary()``.
    """
    hazard = simple_hazard(baseline, frailty)
    table = Table(rates)
    _check_choices(hazard, level, scale)
    ages, observed = table.amounts(age), table.amounts(rate)
    origin = float(ages.min()) if origin is None else origin
    check_origin(origin)
    x = ages - origin
    outside = (x < 0) | (x >= baseline.limit({"origin": origin}))
    table.refuse(outside, "The age is outside the law's range", "Change origin= or omega.", [age])
    if scale == "log":
        table.refuse(observed == 0, "The rate is zero", 'Merge ages, or use scale="rate".', [age])
    group = np.zeros(len(table), dtype=int)
    names = [_EVERYONE]
    if by is not None:
        group, labels = pd.factorize(table.column(by), sort=True)
        names = [plain(label) for label in labels]  # type: ignore[misc]
    table.refuse(
        pd.DataFrame({"group": group, "age": ages}).duplicated().to_numpy(),
        "An age comes a second time",
        "Give one rate for each age, and name a column of groups with by=.",
        [age, by],
    )
    start = _start(x, observed, group, names, hazard, origin, level)
    if slope is not None:
        start["slope"] = np.array([one_number("slope", slope)])
    is_free = {"level": level == "free", "slope": slope is None, "variance": True}
    free = [name for name in is_free if is_free[name]]
    cuts = np.cumsum([len(start[name]) for name in free])[:-1]

    def parameters(point: np.ndarray, groups: Any) -> dict[str, Any]:
        p = start | dict(zip(free, np.split(point, cuts), strict=True))
        return {k: v[0] if k == "slope" else v[groups] for k, v in p.items()}

    def log_fitted(point: np.ndarray) -> np.ndarray:
        return Mortality.of(
            NUMPY, hazard, {"origin": origin, **parameters(point, group)}
        ).log_hazard(x)

    def errors(point: np.ndarray) -> np.ndarray:
        fitted = np.clip(np.nan_to_num(log_fitted(point), nan=20), -50, 20)
        if scale == "log":
            return fitted - np.log(observed)
        return (np.exp(fitted) - observed) / observed.mean()

    floor = np.concatenate(
        [np.full(len(start[k]), 0 if k == "variance" else -np.inf) for k in free]
    )
    with np.errstate(all="ignore"):
        searches = [
            optimize.least_squares(
                errors,
                np.concatenate([start[k] * (v if k == "variance" else 1) for k in free]),
                bounds=(floor, np.inf),
                x_scale="jac",
                **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12),
            )
            for v in _STARTING_VARIANCES
        ]
    best = min(searches, key=lambda search: search.cost)
    if not best.success:
        warn(
            "maximum",
            "The calibration did not converge. Hold slope=, or give rates at older ages.",
            SamplingWarning,
        )
    elif best.x[-len(names) :].min() < 1e-6:
        warn(
            "calibrated_to_zero",
            "A calibrated variance is 0, at its boundary: these rates rise faster than any frailty "
            "allows. Try a steeper baseline or slope.",
            ModelWarning,
        )
    laws = {
        name: Law(baseline, frailty, origin=origin, **parameters(best.x, j))
        for j, name in enumerate(names)
    }
    error = np.mean(best.fun**2) * (1 if scale == "log" else observed.mean() ** 2)
    fitted = pd.Series(np.exp(log_fitted(best.x)), table.frame.index, name="fitted")
    return Calibration(laws, fitted, float(error))


def _check_choices(hazard: Hazard, level: str, scale: str) -> None:
    if hazard.frailty is None:
        raise DataError("Calibration finds a frailty's variance. Pass one, such as bf.Gamma().")
    if hazard.baseline.extras or not hazard.baseline.has_slope:
        raise DataError(
            f"Calibration needs a baseline with a level and a slope alone, not {hazard.baseline}"
            ". Fit counts with bf.Model."
        )
    if level not in ("first", "free"):
        raise DataError(f'level= must be "first" or "free", not {level!r}.')
    if scale not in ("rate", "log"):
        raise DataError(f'scale= must be "rate" or "log", not {scale!r}.')


def _start(
    x: np.ndarray,
    observed: np.ndarray,
    group: np.ndarray,
    names: list,
    hazard: Hazard,
    origin: float,
    level: str,
) -> dict[str, np.ndarray]:
    """Return starting values for the search: each group's level and variance, and the slope."""
    baseline = hazard.baseline
    levels = []
    p = {"origin": origin, "slope": 0.09}
    if level == "first" and baseline.log_rise(NUMPY, np.zeros(1), p) != 0:
        raise DataError(
            f"In {baseline}, a is not the hazard at the origin. Use a baseline in which it is, "
            'such as Gompertz(), or call calibrate() with level="free".'
        )
    rise = baseline.log_rise(NUMPY, x, p)
    for j, name in enumerate(names):
        usable = (group == j) & (observed > 0) & np.isfinite(rise)
        if usable.sum() < 3:
            raise DataError(
                f"Group {name!r} has {counted(usable.sum(), 'positive rate')}. "
                "Calibration needs at least 3."
            )
        if level == "first" and not (usable := usable & (x == 0)).any():
            raise DataError(
                f"Group {name!r} has no positive rate at the origin, {origin:g}, to take its "
                'level from. Add one, or use level="free".'
            )
        levels.append(np.mean(np.log(observed[usable]) - rise[usable]))
    return {"level": np.array(levels), "slope": np.array([0.09]), "variance": np.ones(len(names))}
