"""Real data sets that ship with the package. Sources and licences are in ``data/README.md``."""

from pathlib import Path

import pandas as pd

__all__ = [
    "channing",
    "denmark",
    "diabetes",
    "diabetes_prevalence",
    "flchain",
    "nhefs",
    "us_life_table",
]


def _load(name: str) -> pd.DataFrame:
    package = Path(__file__).parent
    # A wheel holds the files inside the package; a checkout holds them at its top.
    folder = package / "shipped" if (package / "shipped").is_dir() else package.parent / "data"
    return pd.read_csv(folder / f"{name}.csv")


def nhefs() -> pd.DataFrame:
    """1,629 US smokers followed from 1983 to 1992 (NHANES I Epidemiologic Follow-up Study).

    Collected by the US National Center for Health Statistics; public domain.

    Returns
    -------
    DataFrame
        ``id``; ``entry`` and ``exit``, ages in years; ``died``; ``sex``; ``education``, an
        ordered category; ``cigarettes`` a day in 1971; and the years of ``follow_up``. The age at
        entry is in completed years, so give `Lifetimes` the follow-up, with
        ``completed_years=True``.
    """
    levels = ["less than high school", "high school", "college"]
    people = _load("nhefs").astype({"education": pd.CategoricalDtype(levels, ordered=True)})
    return people.assign(follow_up=people["exit"] - people["entry"])


def channing() -> pd.DataFrame:
    """457 residents of the Channing House retirement centre, 1964 to 1975.

    From Hyde (1980) through the R package boot, which allows unlimited use. Five of the
    source's rows, whose exit is not after their entry, are left out.

    Returns
    -------
    DataFrame
        ``id``; ``entry`` and ``exit``, ages in years; ``died``; and ``sex``.
    """
    return _load("channing")


def denmark() -> pd.DataFrame:
    """Deaths and years lived in Denmark from 1974 to 2012, by sex and single ages from 50.

    From Statistics Denmark, through the R package Epi (GPL-2).

    Returns
    -------
    DataFrame
        ``year``, ``sex``, ``age``, ``width`` (infinite for 99 and over), ``deaths`` and
        ``exposure``.
    """
    return _load("denmark")


def flchain() -> pd.DataFrame:
    """7,871 residents of Olmsted County aged 50 and over, with the causes of their 2,166 deaths.

    From Dispenzieri and others (2012), through the R package survival (LGPL-2 or later).

    Returns
    -------
    DataFrame
        ``entry`` and ``exit``, ages in years; ``cause``, which is empty for a survivor; ``sex``;
        and ``flc_top``, which is 1 in the top tenth of serum free light chain.
    """
    return _load("flchain")


def diabetes() -> pd.DataFrame:
    """A sample of Danes who were diagnosed with diabetes from age 50, in 1995 to 2009.

    From the Danish National Diabetes Register, through the R package Epi (GPL-2), which moved
    each date by a few days. `denmark` has the population's deaths.

    Returns
    -------
    DataFrame
        ``birth``, a decimal year; ``entry``, the age at diagnosis; ``exit``; ``died``; ``sex``.
    """
    return _load("diabetes")


def diabetes_prevalence() -> pd.DataFrame:
    """The share of Danes with diabetes on 1 January 2010, by sex and single ages from 50.

    From the Danish National Diabetes Register, through the R package Epi (GPL-2).

    Returns
    -------
    DataFrame
        ``sex``, ``age``, ``prevalence``, and ``surveyed``, which is the whole population.
    """
    return _load("diabetes_prevalence")


def us_life_table() -> pd.DataFrame:
    """The US period life table of 2015, by sex, for ages 0 to 119.

    From the Social Security Administration; public domain. It holds probabilities, and no counts.

    Returns
    -------
    DataFrame
        ``sex``; ``age`` in years; and ``qx``, the probability of dying within a year.
    """
    return _load("us_life_table")
