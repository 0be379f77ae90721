"""Earnings histories as covariates, and what unequal lifespans do to a pension's value."""

from collections.abc import Mapping, Sequence
from itertools import combinations, pairwise
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.data.table import Table, numbers
from bayesfrail.errors import DataError, DataWarning, counted, listed, warn
from bayesfrail.results.estimate import Estimate, derived

type ByKey = Mapping[Any, float] | pd.Series


def covariates(
    df: pd.DataFrame,
    *,
    id: str,
    age: str,
    earnings: str,
    ages: tuple[int, int],
    year: str | None = None,
    wage_index: ByKey | None = None,
    base_year: int | None = None,
    low: float | None = None,
    top_code: float | ByKey | None = None,
    absent: Literal["error", "zero"] = "error",
) -> pd.DataFrame:
    """Summarise each person's earnings history, as Wolfson and others (1990) do.

    A person retires in the last year with earnings. That year is usually a part of one, and may
    reflect a last illness, so the career is the years before it, zeros included. Each year's
    earnings are first multiplied by ``wage_index[base_year] / wage_index[year]``.

    Parameters
    ----------
    df : DataFrame
        One row for each person and year.
    id, age, earnings : str
        The person, the age reached in that year as a whole number, and earnings in current money.
    ages : (int, int)
        The first and last age to use. Whoever has earnings at the last age or later retires at it.
        End them before the follow-up starts, or the covariates will reveal who survived.
    year : str, optional
        The calendar year, for `wage_index` and a yearly `top_code`.
    wage_index : dict or Series, optional
        The average wage of each year. Without it, earnings are taken as they are.
    base_year : int, optional
        Whose wages the results are in; by default the index's last year.
    low : float, optional
        Indexed earnings below this are low.
    top_code : float, dict or Series, optional
        The ceiling on recorded earnings in current money: one number, or one for each year that
        has a ceiling.
    absent : {"error", "zero"}
        What a person's year without a row means. Registers often leave out years of no earnings.

    Returns
    -------
    DataFrame
        By person: ``retirement`` (the age), ``years`` (of the career), ``average``, ``trend``
        (Kendall's τ-b between age and indexed earnings), and where asked for ``low`` and ``top``,
        which are shares of the career. A value that is not defined is missing, as the trend of
        one year is.

    Warns
    -----
    FitWarning
        If some people have no career within `ages`. Their rows are kept.
    """
    table = Table(df)
    pair = tuple(ages) if isinstance(ages, Sequence | np.ndarray) else ()
    if not (len(pair) == 2 and all(isinstance(x, Integral) for x in pair) and pair[0] < pair[1]):
        raise DataError(f"ages= takes two rising whole ages, such as (52, 65), not {ages!r}.")
    if absent not in ("error", "zero"):
        raise DataError(f'absent= must be "error" or "zero", not {absent!r}.')
    if base_year is not None and wage_index is None:
        raise DataError("base_year= needs wage_index= too. Pass that, or leave base_year= out.")
    if low is not None and not (isinstance(low, Real) and 0 < low < np.inf):
        raise DataError(f"low= must be a positive amount, not {low!r}.")
    if (year is None) == (wage_index is not None or not isinstance(top_code, Real | None)):
        raise DataError(
            "year= goes with wage_index= or a yearly top_code=. Pass both, or leave both out."
        )

    person, people = pd.factorize(table.column(id))
    first = pair[0]
    width = pair[1] - pair[0] + 1
    step = table.amounts(age) - first
    nominal = table.amounts(earnings)
    table.refuse(
        step % 1 != 0,
        f"Column {age!r} is not a whole number",
        "Give the age reached in each year, which is the year less the year of birth.",
        [age],
    )
    inside = (step >= 0) & (step < width)
    place = (step[inside].astype(int), person[inside])

    def grid(values: np.ndarray) -> np.ndarray:
        result = np.zeros((width, len(people)), values.dtype)
        result[place] = values[inside]
        return result

    _check_rows(table, inside, place, people, pair, [id, age], absent)
    # The year of retirement is never averaged, so the last age needs no index.
    used = inside & (step < width - 1)
    indexed = grid(nominal * _indexing(table, year, wage_index, base_year, used))
    working = grid(nominal > 0)
    working[-1, person[(step >= width) & (nominal > 0)]] = True
    years = np.max(working * np.arange(width)[:, None], axis=0)
    career = np.arange(width)[:, None] < years

    def mean(values: np.ndarray) -> np.ndarray:
        return np.sum(values * career, axis=0) / np.where(years > 0, years, np.nan)

    retirement = np.where(working.any(axis=0), first + years, np.nan)
    result = {"retirement": retirement, "years": years, "average": mean(indexed)}
    result["trend"] = _kendall(indexed, career)
    if low is not None:
        result["low"] = mean(indexed < low)
    if top_code is not None:
        ceiling = _ceiling(table, year, top_code)
        table.refuse(
            inside & (nominal > ceiling),
            f"Column {earnings!r} is above top_code=",
            "Give the ceiling in the same money, and only for the years that had one.",
            [earnings, year],
        )
        result["top"] = mean(grid(nominal == ceiling))
    if idle := int(np.sum(years == 0)):
        warn(
            "no_earnings",
            f"For {idle:,} of {len(people):,} people there are no earnings after age {first}, so "
            "no year can be averaged and their covariates are missing. Start ages= earlier, or "
            "leave those people out.",
            DataWarning,
        )
    return pd.DataFrame(result, pd.Index(people, name=id))


def _check_rows(
    table: Table,
    inside: np.ndarray,
    place: tuple[np.ndarray, np.ndarray],
    people: pd.Index,
    ages: tuple[int, ...],
    columns: list[str],
    absent: str,
) -> None:
    if not inside.any():
        raise DataError(f"Column {columns[1]!r} has no age from {ages[0]} to {ages[1]}. Check it.")
    shape = (ages[1] - ages[0] + 1, len(people))
    rows = np.bincount(np.ravel_multi_index(place, shape), minlength=np.prod(shape)).reshape(shape)
    twice = inside.copy()
    twice[inside] = rows[place] > 1
    table.refuse(twice, "A person's age is repeated", "Add up each year's earnings.", columns)
    if absent == "error" and not rows.all():
        step, who = np.argwhere(rows == 0)[0]
        raise DataError(
            f"There is no row for {counted(int(np.sum(rows == 0)), 'year')} within ages=, such as "
            f"age {ages[0] + step} of {listed([people[who]])}. If they had no earnings then, pass "
            'absent="zero"; if those years were not recorded, narrow ages=.'
        )


def _positive(name: str, values: ByKey) -> pd.Series:
    series = pd.Series(values if isinstance(values, Mapping | pd.Series) else [])
    series = pd.to_numeric(series, errors="coerce")
    if series.empty or not series.index.is_unique or not series.between(0, np.inf, "neither").all():
        raise DataError(f"{name}= takes a dict or Series with one positive number for each key.")
    return series


def _indexing(
    table: Table, year: str | None, wage_index: ByKey | None, base: int | None, used: np.ndarray
) -> np.ndarray | float:
    if wage_index is None or year is None:
        return 1.0
    index = _positive("wage_index", wage_index)
    base = index.index.max() if base is None else base
    if base not in index.index:
        raise DataError(f"wage_index= has no value for base_year={base!r}. Add it.")
    wages = index.reindex(table.numbers(year)).to_numpy()
    table.refuse(
        used & np.isnan(wages),
        f"wage_index= has no value for {year!r}",
        "Add those years to the index, with numbers as its keys.",
        [year],
    )
    return np.where(used, index[base] / wages, 1)


def _ceiling(table: Table, year: str | None, top_code: float | ByKey) -> np.ndarray:
    if isinstance(top_code, Real):
        if not 0 < float(top_code) < np.inf:
            raise DataError(f"top_code= must be a positive amount, not {top_code!r}.")
        return np.array(top_code)
    assert year is not None
    ceiling = _positive("top_code", top_code).reindex(table.numbers(year))
    if ceiling.isna().all():
        raise DataError(f"top_code= has none of the years in {year!r}. Use numbers as its keys.")
    return ceiling.fillna(np.inf).to_numpy()


def _kendall(values: np.ndarray, career: np.ndarray) -> np.ndarray:
    """Return τ-b with the first axis, for all people at once; SciPy takes them one at a time."""
    score, untied, pairs = np.zeros((3, values.shape[1]))
    for early, late in combinations(range(len(values) - 1), 2):
        change = values[late] - values[early]
        # Earnings that follow the index exactly are ties, whatever the rounding.
        sign = np.sign(change) * (career[late] & (np.abs(change) > 1e-12 * values[late]))
        score = score + sign
        untied = untied + np.abs(sign)
        pairs = pairs + career[late]
    return score / np.sqrt(np.where(untied > 0, untied * pairs, np.nan))


def percentile_groups(
    values: pd.Series | np.ndarray,
    percentiles: Sequence[float] = (2, 5, 10, 20, 40, 60, 80, 90, 95, 98),
) -> pd.Series:
    """Divide people at percentiles of a value. Whoever is on a cut goes to the group below.

    Parameters
    ----------
    values : Series or array
        One a person. A missing value has no group.
    percentiles : list of float
        The inner cuts, between 0 and 100. The default makes 11 groups, finest in the tails.

    Returns
    -------
    Series
        Of ordered categories, such as ``"20-40"``.
    """
    cuts = np.atleast_1d(numbers("percentiles", percentiles))
    edges = np.concatenate([[0], cuts, [100]])
    if np.any(np.diff(edges) <= 0) or cuts.max() < 1:
        raise DataError(
            f"percentiles= must rise between 0 and 100, as (25, 50, 75) does, not {percentiles}."
        )
    series = pd.Series(values) if np.ndim(values) == 1 else pd.Series(dtype=object)
    if not pd.api.types.is_numeric_dtype(series) or series.isna().all() or np.isinf(series).any():
        raise DataError("The values must be a column of finite numbers. Convert or correct them.")
    labels = [f"{low:g}-{high:g}" for low, high in pairwise(edges)]
    amounts = series.to_numpy(dtype=float, na_value=np.nan)
    codes = np.where(np.isnan(amounts), -1, np.nanpercentile(amounts, cuts).searchsorted(amounts))
    groups = pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True), series.index)
    if empty := [label for label, count in groups.value_counts(sort=False).items() if not count]:
        raise DataError(
            f"Nobody is in {listed(empty)}, as there are too few values or many are the same. "
            "Use fewer percentiles."
        )
    return groups


def moneys_worth(annuity: Estimate, by: str, shares: ByKey) -> Estimate:
    """Return what each group gets back for 1 paid into a pension that has one price for all.

    With a the value of the annuity and s the share of pensions, the price balances the scheme::

        money's worth of group g = a_g / Σ s_k·a_k

    Above 1, a group gains from the others' shorter lives.

    Parameters
    ----------
    annuity : Estimate
        Such as ``fit.annuity(65, interest=0.03, by="group")``.
    by : str
        Its dimension of groups.
    shares : dict or Series
        Each group's total pension, on any scale: head counts for a flat pension, or total
        earnings for one that is proportional to them.

    Returns
    -------
    Estimate
    """
    if not isinstance(annuity, Estimate) or by not in annuity.dims:
        raise DataError(f"Give an Estimate that is spread over {by!r}, as fit.annuity(by=) gives.")
    weights = _positive("shares", shares)
    levels = annuity.draws[by].values.tolist()
    if set(weights.index) != set(levels):
        raise DataError(f"shares= needs a value for each of {listed(levels)}, and for no other.")
    if not np.isfinite(annuity.draws).all():
        raise DataError("The annuity is infinite in some draws. Restrict it with max_age=.")
    price = annuity.draws.weighted(xr.DataArray(weights.loc[levels].to_numpy(), dims=by)).mean(by)
    note = f"Value over the one price that balances the scheme across {by}."
    worth = (annuity.draws / price).rename("money's worth")
    return derived(annuity, draws=worth, unit="", notes=(*annuity.notes, note), null=1)
