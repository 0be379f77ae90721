"""The life table that assumes no law."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesfrail.api.from_draws import Predictions
from bayesfrail.data.base import check_data
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import Table, column_names
from bayesfrail.diagnostics.expected_deaths import given_edges
from bayesfrail.errors import check_seed, check_whole
from bayesfrail.formulas.factors import encode
from bayesfrail.lifetables.build import Tables, build_tables
from bayesfrail.lifetables.counting import groups_of
from bayesfrail.prediction.conditions import Ages
from bayesfrail.prediction.stack import Stack
from bayesfrail.results.summary import Printed, Summary


class Observed(Predictions, Printed):
    """Draws of observed death rates, as `observed` gives them, with a fit's quantities and gaps."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables

    def _stack(self) -> Stack:
        return Stack({(): self._tables.posterior})

    def summary(self) -> Summary:
        """Tabulate what was observed.

        Returns
        -------
        DataFrame
            By group and ``age``: the band's ``width``, its ``deaths`` and ``exposure``, and the
            ``rate`` that is used, which merged bands share. `life_table` gives intervals.
        """
        counted, posterior, data = self._tables
        keys = (
            posterior.distribution.frame.drop_duplicates()
            if posterior.spec.factors
            else pd.DataFrame(index=[0])
        )
        keys = keys.iloc[np.argsort(groups_of(encode(posterior.spec.factors, Table(keys))))]
        age = "age_band" if "age" in keys else "age"
        rows = keys.merge(pd.DataFrame({age: counted.edges[:-1]}), how="cross")
        columns = {
            "width": np.broadcast_to(np.diff(counted.edges), counted.rates.shape),
            "deaths": counted.deaths,
            "exposure": counted.exposure,
            "rate": counted.rates,
        }
        causes = zip(posterior.spec.hazard.causes, counted.by_cause, strict=True)
        columns |= {f"deaths[{label}]": deaths for label, deaths in causes}
        index = rows.set_index(list(rows)).index
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
        notes = [f"Data: {data}.", *posterior.provenance.notes]
        return Summary.of(table, "Observed death rates, per year", notes)


def observed(
    data: Lifetimes | Counts,
    *,
    by: str | Sequence[str] | None = None,
    ages: Ages | None = None,
    draws: int = 2000,
    seed: int | None = None,
) -> Observed:
    """Return the life table of the data as they are, with intervals and no law.

    Each group's rate in each band of age is drawn from its own D deaths in E years at risk::

        rate ~ Gamma(D, E)        with mean D/E and variance D/E²

    For a survey or clusters, the variances are those between the sampling units. The oldest bands
    are merged until they hold five deaths, and their rate goes on for ever. Within a wide band the
    hazard follows its neighbours, and in infancy it falls as infants' does. Where the data have
    causes of death, each has its share of the band's deaths throughout the band.

    Parameters
    ----------
    data : Lifetimes or Counts
    by : str or list of str, optional
        Columns whose combinations each get a table. Quantities take them as covariates.
    ages : list of float, optional
        The edges of the bands; the last may be ``np.inf``. By default they are the cells' own,
        or for people single years of age.
    draws : int, default 2000
    seed : int, optional
        The same seed gives the same draws.

    Returns
    -------
    Observed
        With ``summary()``, and every quantity and comparison of a fit.

    Warns
    -----
    FitWarning
        If a group has too few deaths for a table; and from a quantity, if much of it lies past
        the age at which the data end.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> people = bf.Lifetimes(bf.datasets.nhefs(), entry="entry", exit="exit", event="died")
    >>> table = bf.observed(people, by="sex", seed=1)
    >>> gap = table.gap("sex", "female", "male", age=50, max_age=85)
    >>> round(gap.summary().loc["gap", "mean"])
    3
    """
    check_data(data, "observed()")
    check_whole("draws", draws, 4)
    check_seed(seed)
    edges = None if ages is None else given_edges(ages)
    return Observed(build_tables(data, column_names("by", by), edges, draws, seed))


def tables_of(result: Observed) -> Tables:
    """Return the private contents of an observed life table."""
    return result._tables
