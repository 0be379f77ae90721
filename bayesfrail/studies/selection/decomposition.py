"""The part of a widening gap in life expectancy that a change in frailty's variance explains."""

from collections.abc import Mapping
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.api.fit import Fit, fitted_of
from bayesfrail.api.law import Law, with_variance
from bayesfrail.data.table import one_number
from bayesfrail.errors import DataError, ModelWarning, listed, warn
from bayesfrail.numerics.namespace import Array
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.profiles import covariate_name, given_cell
from bayesfrail.results.estimate import Estimate
from bayesfrail.results.summary import Printed, Summary
from bayesfrail.studies.scope import require_one_hazard
from bayesfrail.studies.selection.microsimulation import check_single
from bayesfrail.studies.selection.proxy import ProxyVariances

type Relative = Mapping[Any, float] | ProxyVariances


class Levels(NamedTuple):
    """A covariate and two of its values."""

    name: str
    first: Any
    second: Any

    @classmethod
    def read(cls, argument: str, given: Any) -> "Levels":
        """Check ``gap=`` or ``trend=``."""
        three = isinstance(given, tuple | list) and len(given) == 3
        if not (three and isinstance(given[0], str) and given[1] != given[2]):
            raise DataError(
                f"{argument}= takes a covariate and two different values, as in "
                'gap=("education", "college", "school") and trend=("cohort", 1950, 1960), '
                f"not {given!r}."
            )
        return cls(*given)

    @property
    def levels(self) -> list:
        """The two values."""
        return [self.first, self.second]


def _life_expectancy(law: Law, age: float, max_age: float | None, variance: Array) -> np.ndarray:
    """Return a law's life expectancy in each of its draws, if it had another variance."""
    changed = with_variance(law, variance)
    life = changed.life_expectancy(one_number("age", age), max_age=max_age)  # type: ignore[arg-type]
    return np.ravel(life.draws if isinstance(life, Estimate) else life)


class Counterfactual(Printed):
    """The result of `counterfactual`. Each number is a float, or from a fit an `Estimate`.

    Attributes
    ----------
    life_expectancy : DataFrame
        Of each group, and their ``gap``, by scenario and cohort; from a fit, posterior medians.
    share : float or Estimate
        Selection's share of the widening: (present − absent) / present.
    years : float or Estimate or None
        The share times the observed widening, where that is known.
    """

    def __init__(
        self,
        expectancies: Mapping[str, np.ndarray],
        pairs: tuple[Levels, Levels],
        observed: float | None,
        posterior: Posterior | None,
        notes: list[str],
    ) -> None:
        """``expectancies`` holds an array by cohort, group and draw for each scenario."""
        gap, trend = pairs
        self._notes = notes
        self._posterior = posterior
        gaps = {name: life[:, 0] - life[:, 1] for name, life in expectancies.items()}
        widening = {name: later - earlier for name, (earlier, later) in gaps.items()}
        present = widening["present"]
        if np.all(np.abs(present) < 1e-6):
            raise DataError("The gap is the same in both cohorts, so there is no trend to explain.")
        if (wrong := min(np.mean(present > 0), np.mean(present < 0))) > 0.025:
            text = (
                f"The gap's trend has the other sign in {wrong:.0%} of the draws, so a share of it "
                "has no useful interval. Read 'present − absent', in years."
            )
            self._notes.append(warn("unstable_share", text, ModelWarning))
        observed_widening = widening.pop("observed", None)
        observed_widening = (
            observed_widening if observed is None else np.full_like(present, observed)
        )
        self._rows = {f"widening, selection {name}": value for name, value in widening.items()}
        self._rows["present − absent"] = present - widening["absent"]
        share = self._rows["selection's share"] = self._rows["present − absent"] / present
        self.share = self._result(share, "selection's share of the widening", "")
        self.years = None
        if observed_widening is not None:
            self._rows["observed widening"] = observed_widening
            self._rows["of which selection"] = share * observed_widening
            self._rows["without selection"] = (1 - share) * observed_widening
            self.years = self._result(
                share * observed_widening, "widening due to selection", "years"
            )
        table = [
            np.concatenate([life, gaps[k][:, None]], axis=1) for k, life in expectancies.items()
        ]
        self.life_expectancy = pd.DataFrame(
            np.median(np.concatenate(table), axis=-1),
            pd.MultiIndex.from_product(
                [list(expectancies), trend.levels], names=["scenario", trend.name]
            ),
            [*gap.levels, "gap"],
        )

    def _result(self, values: np.ndarray, name: str, unit: str) -> Any:
        if self._posterior is None:
            return float(values.item())
        return self._posterior.estimate(
            values, name, {}, unit=unit, subject="population", notes=self._notes, null=0.0
        )

    def summary(self, *, ci_prob: float | None = None) -> Summary:
        """Tabulate the widening in years, and selection's part in it.

        Parameters
        ----------
        ci_prob : float, default 0.95
            The probability of a fit's intervals.

        Returns
        -------
        DataFrame
            ``estimate``; or from a fit ``median``, ``lower``, ``upper`` and ``prob_positive``.
            A ratio's mean is unstable, so none is given.
        """
        title = "Selection and the trend of a gap in life expectancy"
        if self._posterior is None:
            if ci_prob is not None:
                raise DataError("Fixed laws give no interval. Leave out ci_prob=, or pass a fit.")
            return Summary.of(pd.DataFrame(self._rows, ["estimate"]).T, title, self._notes)
        parts = [self._result(v, k, "").summary(ci_prob=ci_prob) for k, v in self._rows.items()]
        table = pd.concat(parts).set_axis(list(self._rows)).drop(columns=["mean", "sd"])
        return Summary.of(table, title, parts[0].notes)


def counterfactual(
    source: Fit | Mapping[tuple[Any, Any], Law],
    *,
    gap: tuple[str, Any, Any],
    trend: tuple[str, Any, Any],
    age: float,
    max_age: float | None = None,
    relative: Relative | None = None,
    observed: float | None = None,
    at: Mapping[str, Any] | None = None,
) -> Counterfactual:
    """Ask how a gap would have changed if each group had kept its earlier frailty variance.

    These are steps 3 to 7 of Zheng (2020). With Δ the later cohort's gap minus the earlier one's::

        share = (Δ with the later variances − Δ with the earlier variances) / Δ with the later

    Parameters
    ----------
    source : Fit or dict
        A fit, which gives intervals, or a `Law` for each ``(group, cohort)``.
    gap : (str, value, value)
        A covariate and two groups. The gap is the first's life expectancy minus the second's.
    trend : (str, value, value)
        A covariate, the earlier cohort and the later one.
    age, max_age : float
        Life is counted from `age`, and if given only up to `max_age`.
    relative : dict or result of `proxy_variances`, optional
        Each group's later variance as a multiple of its earlier one. It replaces the later
        variances of `source`. With a fit, the proxy's own uncertainty enters the interval.
    observed : float, optional
        The widening in years to apply the share to. A fit's default is its own.
    at : dict, optional
        A value for each of a fit's other covariates.

    Returns
    -------
    Counterfactual
        With ``share``, ``years``, ``life_expectancy`` and ``summary()``.
    """
    groups, cohorts = Levels.read("gap", gap), Levels.read("trend", trend)
    if observed is not None and not (isinstance(observed, Real) and np.isfinite(observed)):
        raise DataError(f"observed= is the widening of the gap in years, not {observed!r}.")
    posterior = None
    notes = []
    if isinstance(source, Fit):
        fitted = fitted_of(source)
        require_one_hazard(fitted.spec, "counterfactual()")
        laws = _fitted_laws(source, groups, cohorts, at)
        posterior = fitted.posterior
        notes = fitted.remarks()
    elif at is not None:
        raise DataError("Laws have no covariates. Leave out at=.")
    else:
        laws = checked_laws(source, groups, cohorts)
    expectancies = scenarios(laws, groups, cohorts, relative, age, max_age)
    if posterior is None:
        del expectancies["observed"]
    notes.insert(0, describe_gap(groups, cohorts, age, max_age))
    return Counterfactual(expectancies, (groups, cohorts), observed, posterior, notes)


def describe_gap(groups: Levels, cohorts: Levels, age: float, max_age: float | None) -> str:
    """Return the note that says which gap and which cohorts are compared."""
    return (
        f"The gap is {groups.name} {groups.first} − {groups.second}, in years from age {age:g}"
        f"{'' if max_age is None else f' to {max_age:g}'}; the widening is {cohorts.name} "
        f"{cohorts.second} − {cohorts.first}."
    )


def scenarios(
    laws: Mapping[tuple[Any, Any], Law],
    groups: Levels,
    cohorts: Levels,
    relative: Relative | None,
    age: float,
    max_age: float | None,
) -> dict[str, np.ndarray]:
    """Return life expectancy by cohort, group and draw: as given, with selection and without."""
    expectancies: dict[str, list] = {"observed": [], "present": [], "absent": []}
    changes = False
    for group in groups.levels:
        earlier, later = (laws[group, cohort] for cohort in cohorts.levels)
        old = earlier.parameters["variance"]
        new = later.parameters["variance"]
        variances = {"observed": new, "present": new, "absent": old}
        if relative is not None:
            variances["present"] = old * variance_ratio(relative, group, cohorts, np.shape(old))
        changes |= bool(np.any(variances["present"] != old))
        first = _life_expectancy(earlier, age, max_age, old)
        for name, variance in variances.items():
            expectancies[name].append([first, _life_expectancy(later, age, max_age, variance)])
    if not changes and relative is None:
        raise DataError(
            "Both cohorts have the same frailty variances, so selection's share is 0 by "
            f"construction. Pass relative=, or let the variance depend on {cohorts.name!r}."
        )
    if not np.isfinite(list(expectancies.values())).all():
        raise DataError("Life expectancy is infinite for some of these parameters. Pass max_age=.")
    return {name: np.swapaxes(value, 0, 1) for name, value in expectancies.items()}


def variance_ratio(
    relative: Relative, group: Any, cohorts: Levels, shape: tuple[int, ...]
) -> Array:
    """Return a group's later variance over its earlier one: a number, or draws of this shape."""
    if isinstance(relative, ProxyVariances):
        keys = [(group, cohort) for cohort in cohorts.levels]
        if absent := [key for key in keys if key not in relative.table.index]:
            raise DataError(
                f"The proxy variances lack {listed(absent)}. They have "
                f"{listed(relative.table.index)}; use the same labels in both."
            )
        rows = [relative.table.index.get_loc(key) for key in keys]
        draws = relative.relative.draws
        values = draws.values.reshape(draws.sizes["draw"], -1)
        old, new = (values if shape else relative.table["relative"].to_numpy()[None])[:, rows].T
        # The proxy is from another sample, so any pairing of the two sets of draws is right.
        ratio = np.resize(new / old, shape)
    elif isinstance(relative, Mapping) and isinstance(relative.get(group), Real):
        ratio = np.array(relative[group])
    else:
        raise DataError(
            f"relative= needs a number for {group!r}, as in {{{group!r}: 0.9, ...}}, or the result "
            "of proxy_variances."
        )
    if not np.all((ratio >= 0) & (ratio < np.inf)):
        raise DataError(f"relative= for {group!r} must be finite and 0 or more, in every draw.")
    return ratio


def checked_laws(laws: Any, groups: Levels, cohorts: Levels) -> dict[tuple[Any, Any], Law]:
    """Return a law for each group and cohort, all with the same frailty family and origin."""
    keys = list(product(groups.levels, cohorts.levels))
    if not (isinstance(laws, Mapping) and all(key in laws for key in keys)):
        raise DataError(
            f"Pass a fit, or a dict with a bf.Law for each of {listed(keys)}. "
            "To start from data, use calibrated_counterfactual."
        )
    for key in keys:
        check_single(laws[key], f"The law of {key}")
    kinds = {(laws[key].frailty, laws[key].origin) for key in keys}
    if len(kinds) > 1 or laws[keys[0]].frailty is None:
        raise DataError(
            "A variance can only move between laws with the same frailty and origin. "
            "Give all four the same, such as bf.Gamma()."
        )
    return {key: laws[key] for key in keys}


def _fitted_laws(
    fit: Fit, groups: Levels, cohorts: Levels, at: Mapping[str, Any] | None
) -> dict[tuple[Any, Any], Law]:
    spec = fitted_of(fit).spec
    laws = {}
    if spec.hazard.frailty is None:
        raise DataError("This fit has no frailty, and so no selection. Fit with bf.Gamma().")
    names = [covariate_name(spec, name) for name in (groups.name, cohorts.name, *(at or {}))]
    if len(set(names)) < len(names):
        raise DataError(f"gap=, trend= and at= name a covariate twice, in {listed(names)}.")
    for key in product(groups.levels, cohorts.levels):
        profile = dict(zip(names, (*key, *(at or {}).values()), strict=True))
        values = given_cell(spec, profile).values
        if any(values[0, factor.encoded_column] < 0 for factor in spec.factors if factor.grouping):
            raise DataError(f"A group in {profile} is not in the data. Choose one that is.")
        laws[key] = fit.law(profile)
    return laws
