"""Each kind of data: simulated from a known law, and handed to a model."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import simulated
from oracle import Oracle

import bayesfrail as bf

SINGLE_YEARS = range(50, 101)
GROUPED = [50, 51, 55, 60, 68, 73, 78, 85, np.inf]
ARGUMENTS = {"id": "id", "family": "cluster", "within": "death_within", "until": "deaths_until"}


def lifetimes(df, **options):
    """Wrap a table whose columns have the oracle's names."""
    named = {argument: column for column, argument in ARGUMENTS.items() if column in df}
    return bf.Lifetimes(
        df, **{"entry": "entry", "exit": "exit", "event": "died", **named, **options}
    )


def counts(df, **options):
    return bf.Counts(df, age="age", deaths="deaths", exposure="exposure", width="width", **options)


def split(df, rng):
    """Cut each row in two at a random age."""
    df = df if "id" in df else df.assign(id=np.arange(len(df)))
    cut = df["entry"] + rng.uniform(0.05, 0.95, len(df)) * (df["exit"] - df["entry"])
    whole = df["exit"] == df["entry"]  # a death in the first interval
    halves = [df.assign(exit=cut, died=False)[~whole], df.assign(entry=cut)]
    return pd.concat(halves).sort_values(["id", "entry"]).reset_index(drop=True)


def _copies(law, n, rng):
    df = simulated.stock(law, n, rng)
    return df.assign(w=rng.integers(0, 4, len(df)))


def _survey(law, n, rng):
    df = simulated.stock(law, n, rng)
    design = rng.integers(0, [5, 20], (len(df), 2))
    return df.assign(w=rng.uniform(0.5, 1.5, len(df)), stratum=design[:, 0], psu=design[:, 1])


def _overdispersed(law, n, rng):
    df = simulated.cells(law, n, rng, SINGLE_YEARS).query("exposure > 0")
    areas = [df.assign(exposure=20 * df["exposure"], area=area) for area in ("north", "south")]
    df = pd.concat(areas, ignore_index=True)
    spread = law.values["overdispersion"] ** 2
    noise = rng.gamma(1 / spread, spread, len(df))
    return df.assign(deaths=rng.poisson(df["exposure"] * law.rates(df, at_middle=True) * noise))


def _vague(make):
    return lambda law, n, rng: simulated.whole_years(make(law, n, rng), rng)


def _cells(edges, years=None):
    return lambda law, n, rng: simulated.cells(law, n, rng, edges, years)


TREND, MAKEHAM = {"trend": -0.02}, {"makeham": 0.01}
# How each kind is simulated, and what its law has beyond the usual.
KINDS = {
    "stock": (simulated.stock, {}),
    "makeham": (simulated.stock, MAKEHAM),
    "period": (simulated.stock, TREND),
    "spells": (simulated.spells, {}),
    "spells-period": (simulated.spells, TREND),
    "spells-intervals": (_vague(simulated.spells), MAKEHAM),
    "families": (simulated.families, {}),
    "families-makeham": (lambda law, n, rng: simulated.families(law, n, rng, 3), MAKEHAM),
    "families-period": (simulated.families, TREND),
    "intervals": (_vague(simulated.stock), {}),
    "records": (simulated.records, {}),
    "records-intervals": (_vague(simulated.records), {}),
    "copies": (_copies, {}),
    "survey": (_survey, {}),
    "cells": (_cells(SINGLE_YEARS), {}),
    "cells-grouped": (_cells(GROUPED), {}),
    "cells-makeham": (_cells(GROUPED), MAKEHAM),
    "cells-overdispersed": (_overdispersed, {"overdispersion": 0.2}),
    "cells-period": (_cells(SINGLE_YEARS, [1910, 1925, 1940]), TREND),
}


class Case(NamedTuple):
    kind: str
    law: Oracle
    df: pd.DataFrame

    def model(self, **options):
        df, law, period = self.df, self.law, "level[period]" in self.law.values
        if "deaths" in df:
            data = counts(df, year="year" if period else None)
        else:
            weights = {
                "copies": {"weights": "w"},
                "survey": {"survey_weights": "w", "strata": "stratum", "psu": "psu"},
            }
            named = {"cohort": "born" if period else None} | weights.get(self.kind, {})
            data = lifetimes(df, **named | options.pop("data", {}))
        usual = {
            "level": "male + x" + " + period" * period,
            "baseline": law.baseline,
            "frailty": law.frailty,
            "origin": law.origin,
            "makeham": "makeham" in law.values,
            "overdispersion": "overdispersion" in law.values,
        }
        return bf.Model(data, **usual | options)

    def log_likelihood(self, values):
        """The oracle's, at these values."""
        law, df = self.law.at(values), self.df
        with np.errstate(all="ignore"):
            if "deaths" in df:
                return law.cell_terms(df).sum()
            weights = df.get("w", 1.0) / (df["w"].mean() if self.kind == "survey" else 1)
            return np.sum(weights * law.terms(df))


def case(kind, baseline="gompertz", frailty="gamma", n=1500, seed=0, **values):
    make, extra = KINDS[kind]
    law = simulated.truth(baseline, frailty, **extra | values)
    return Case(kind, law, make(law, n, np.random.default_rng(seed)))
