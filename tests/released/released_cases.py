"""Models of simulated people: every baseline, frailty, kind of data and kind of term.

Each saved format has a folder with a fit of each, and the answers that the release gave. They
are written once, by the first release of that format, and never again: if a test of them fails,
mend the package. This file uses the public API only, so that it runs on any release.

    PYTHONPATH=tests/support python tests/released/released_cases.py tests/released/format-N
"""

import json
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import by_year
import competing
import kinds
import numpy as np
import pandas as pd

import bayesfrail as bf


@dataclass(frozen=True)
class Plateau(bf.Baseline):
    """A user's own baseline, with a field and an extra parameter."""

    spread: float = 0.7
    extras = ("plateau",)

    def priors(self, span):
        return {"plateau": bf.Prior("LogNormal", mu=-0.3, sigma=self.spread)}

    def log_hazard(self, xp, x, p):
        gompertz = p["level"] + p["slope"] * x
        return gompertz - xp.log1p(xp.exp(gompertz) / p["plateau"])

    def cumulative_hazard(self, xp, x, p):
        share = 1 / (1 + p["plateau"] * xp.exp(-p["level"]))
        return p["plateau"] * xp.log1p(share * xp.expm1(p["slope"] * x)) / p["slope"]

    def log_rise(self, xp, x, p):
        return p["slope"] * x


def of_kind(kind, baseline="gompertz", frailty="gamma", n=400, **options):
    return lambda: kinds.case(kind, baseline, frailty, n=n).model(**options)


def labelled_people():
    df = kinds.case("stock", n=500).df.reset_index(drop=True)
    number = np.arange(len(df))
    return df.assign(
        sex=np.where(df["male"] == 1, "male", "female"),
        income=np.exp(10 + df["x"] / 2),
        school=np.array(["low", "middle", "high"])[number % 3],
        region=np.array(list("abcde"))[number % 5],
        town=number % 2,
    )


def with_terms(**options):
    return lambda: bf.Model(kinds.lifetimes(labelled_people()), origin=50, **options)


def from_dates():
    df = labelled_people()
    birth = pd.Timestamp("1900-01-01") + pd.to_timedelta((df["born"] - 1900) * 365.25, "D")
    dates = {
        name: (birth + pd.to_timedelta(df[name] * 365.25, "D")).dt.ceil("D")
        for name in ("entry", "exit")
    }
    df = df.assign(birth=birth.dt.floor("D"), died=np.where(df["died"], "dead", "alive"), **dates)
    people = kinds.lifetimes(df.query("exit > entry"), birth="birth", event_label="dead")
    return bf.Model(people, level="sex * period", origin=50)


def from_months():
    df = labelled_people()
    df = df.assign(entry=12 * df["entry"], days=365.25 * (df["exit"] - df["entry"]))
    df.loc[:4, "x"] = np.nan
    units = {"unit": "months", "follow_up_unit": "days"}
    people = bf.Lifetimes(
        df, entry="entry", follow_up="days", event="died", missing="drop", **units
    )
    return bf.Model(people, level="sex + x", origin=50)


def from_partitions():
    path = Path(tempfile.mkdtemp()) / "people.parquet"
    labelled_people().to_parquet(path)
    people = bf.Lifetimes(path, entry="entry", exit="exit", event="died")
    return bf.Model(people, level="sex + x", origin=50)


OWN_PRIORS = {
    "level[sex=male]": bf.Prior("StudentT", nu=3, mu=0.4, sigma=0.2),
    "slope[Intercept]": bf.Prior("Gamma", alpha=20, beta=200),
    "log_variance[Intercept]": bf.Prior("Normal", mu=-1, sigma=0.5),
}
# Each model, and whether it is saved with its rows.
SINCE_FORMAT_1 = {
    "gompertz-gamma": (of_kind("stock"), True),
    "demoivre-lognormal": (of_kind("stock", "demoivre", "lognormal"), False),
    "omega-makeham": (of_kind("makeham", "omega", "none"), True),
    "vaupel-inverse-gaussian": (of_kind("stock", "vaupel", "invgauss"), False),
    "weibull-weibull": (of_kind("stock", "weibull", "weibull"), False),
    "piecewise-period": (of_kind("period", "piecewise"), True),
    "one-cut": (with_terms(level="sex", baseline=bf.Piecewise([75]), frailty=None), False),
    "own-baseline": (with_terms(level="sex", baseline=Plateau(0.5), frailty=None), False),
    "spells-intervals": (of_kind("spells-intervals"), True),
    "families-makeham": (of_kind("families-makeham"), True),
    "records": (of_kind("records", frailty="none"), True),
    "copies": (of_kind("copies", "weibull", "none"), True),
    "survey": (of_kind("survey"), True),
    "dates": (from_dates, True),
    "months": (from_months, True),
    "partitions": (from_partitions, False),
    "cells-grouped": (of_kind("cells-makeham", n=4000), False),
    "cells-overdispersed": (of_kind("cells-overdispersed"), True),
    "cells-period": (of_kind("cells-period", "demoivre", n=4000), False),
    "interactions": (
        with_terms(
            level="sex * C(school, reference='middle') + log(income) + I(x > 0)",
            slope="sex",
            variance="sex",
        ),
        False,
    ),
    "splines": (
        with_terms(level="sex + bs(x, df=4) + cr(born, df=3)", slope="scale(x) + center(born)"),
        False,
    ),
    "own-priors": (with_terms(level="sex + x", priors=OWN_PRIORS), False),
    "groups": (
        with_terms(
            level="sex + x + (1 + x | region)", slope="(1 | region)", variance="(1 | school)"
        ),
        True,
    ),
    "nested-groups": (
        with_terms(
            level="sex + (1 + x || school) + (1 | region/town)",
            baseline=bf.Piecewise([62, 70, 78]),
            frailty=None,
        ),
        False,
    ),
}


def simulated_rates(years=(), scale=1.0):
    """Return a Gompertz population's rates by single age, sex and any years."""
    keys = {"age": range(111), "sex": ["female", "male"]} | ({"year": years} if years else {})
    table = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    log_rate = -10.8 + 0.092 * table["age"] + 0.4 * (table["sex"] == "male")
    table["rate"] = scale * np.exp(log_rate - 0.01 * (table.get("year", 1930) - 1930))
    return bf.Rates(table, by="sex", year="year" if years else None)


def with_sex(df):
    return df.assign(sex=np.where(df.pop("male") == 1, "male", "female"))


def in_calendar_time(kind, **options):
    def model():
        laws = by_year.truth(8, variance=0.2)
        if kind == "cells":
            data = by_year.counts(with_sex(by_year.cells(laws, 2000, ages=range(60, 96))))
        else:
            df = with_sex(by_year.people(laws, 900))
            causes = {"cause": "cause"} if kind == "causes" else {}
            df["cause"] = np.where(df["died"], np.where(df["x"] > 0, "heart", "other"), None)
            data = by_year.lives(df, **causes)
        return bf.Model(data, origin=60, **options)

    return model


def by_cause(kind, **options):
    def model():
        if kind == "cells":
            data = bf.Counts(with_sex(competing.cells(people=2e4)), **competing.CELLS)
        else:
            df = with_sex(competing.lives(900))
            df["region"] = np.array(list("abcde"))[np.arange(len(df)) % 5]
            data = bf.Lifetimes(df, **competing.ROLES)
        return bf.Model(data, origin=50, **options)

    return model


def patients(years=(), **options):
    def model():
        df = labelled_people().assign(age_at_entry=lambda df: df["entry"])
        data = kinds.lifetimes(df, cohort="born" if years else None)
        return bf.Model(data, background=simulated_rates(years, 0.5), **options)

    return model


YEARS = range(1890, 2040, 10)
SINCE_FORMAT_2 = {
    "shape": (with_terms(level="sex", shape="sex"), True),
    "shape-pooled": (
        with_terms(level="sex + (1 | region)", shape="1 + (1 | region)", frailty=None),
        False,
    ),
    "spline": (with_terms(level="sex", baseline=bf.Spline([52, 70, 80, 95])), False),
    "standard": (with_terms(level="sex", baseline=bf.Standard(simulated_rates(scale=3))), True),
    "walks-cells": (
        in_calendar_time("cells", level="sex + walk(period, by=sex)", slope="walk(period)"),
        True,
    ),
    "walks-shape": (
        in_calendar_time("cells", level="sex + walk(period)", shape="1", frailty=None),
        False,
    ),
    "walks-lives": (in_calendar_time("lives", level="sex + period + walk(period)"), False),
    "walks-causes": (in_calendar_time("causes", level="sex + walk(period)"), False),
    "causes": (by_cause("lives", level="sex", slope="sex"), True),
    "causes-pooled": (by_cause("lives", level="sex + (1 | region)", frailty=None), False),
    "causes-cells": (by_cause("cells", level="sex", shape="1"), True),
    "background": (patients(level="sex", origin=50), True),
    "background-trend": (patients(YEARS, level="sex + period", origin=50), False),
    "background-since-entry": (
        patients(YEARS, level="sex + age_at_entry", baseline=bf.Weibull(), time="since_entry"),
        True,
    ),
    "since-entry": (
        lambda: bf.Model(
            kinds.lifetimes(labelled_people()),
            level="sex + entry",
            baseline=bf.Piecewise([2, 6]),
            time="since_entry",
        ),
        True,
    ),
}
CASES = SINCE_FORMAT_1 | SINCE_FORMAT_2


def _questions(fit):
    """Return calls of a fit. Those that it refuses are part of its answers too."""
    sex, first, second = ("sex", "female", "male")
    if "male" in fit.idata["posterior"]["level_term"].values:
        sex, first, second = ("male", 0, 1)
    closing = bf.Rates(pd.DataFrame({"age": range(80, 111), "rate": np.geomspace(0.07, 0.8, 31)}))
    return {
        "summary": lambda: fit.summary(groups=True),
        "life expectancy": lambda: fit.life_expectancy([60, 75], by=sex, max_age=100),
        "within": lambda: fit.life_expectancy(65, by=sex, over="within", max_age=100),
        "gap": lambda: fit.gap(sex, first, second, age=65, max_age=100),
        "mechanisms": lambda: fit.gap_by_mechanism(sex, first, second, age=65, max_age=100),
        "individual": lambda: fit.hazard(80, frailty_quantile=0.9),
        "survivors": lambda: fit.frailty_quantile(80, 0.5),
        "period": lambda: fit.survival(60, 80, at={"period": 2005}, current="conditions"),
        "cohort": lambda: fit.survival(60, 80, at={"cohort": 1935}),
        "new group": lambda: fit.hazard(70, at={"region": ["a", "new"], "school": "low"}),
        "group effects": lambda: fit.group_effects("region"),
        "accelerated": fit.accelerated_failure_time,
        "rates": lambda: fit.check_rates(ages=[50, 70, 80, 90]),
        "survival": lambda: fit.check_survival().summary().iloc[::15],
        "loo": lambda: pd.DataFrame({"elpd": [fit.loo().elpd]}),
        "sensitivity": fit.prior_sensitivity,
        "ratios": fit.hazard_ratios,
        "closed": lambda: fit.life_expectancy(65, close_with=closing, close_at=85, by=sex),
        "table": lambda: fit.life_table([60, 70, 85], at={sex: second}, max_age=100),
        "incidence": lambda: fit.cumulative_incidence(60, 80, by=sex),
        "by cause": lambda: fit.gap_by_cause(sex, first, second, age=65, max_age=100),
        "without": lambda: fit.life_expectancy(65, without="heart", max_age=100),
        "relative": lambda: fit.relative_survival(65, 75, by=sex),
        "loss": lambda: fit.loss_of_life(65, max_age=100),
        "later": lambda: fit.survival(70, 75, mix_age=65),
        "period forecast": lambda: fit.life_expectancy(65, by=sex, at={"period": 2030}),
        "cohort forecast": lambda: fit.life_expectancy(65, by=sex, at={"cohort": 1960}),
        "forecast without": lambda: fit.survival(65, 85, at={"period": 2030}, without="heart"),
        "law": lambda: fit.law({sex: second}).life_expectancy(65, max_age=100),
        "period law": lambda: fit.law({sex: second, "period": 2020}).survival(65, 85),
        "cohort law": lambda: fit.law({sex: second, "cohort": 1950}).survival(65, 85),
    }


def _answer(question):
    try:
        with warnings.catch_warnings(record=True, action="always") as heard:
            result = question()
    except bf.DataError:
        return None
    table = result if isinstance(result, pd.DataFrame) else result.summary()
    numbers = table.select_dtypes("number").drop(columns=["median", "lower"], errors="ignore")
    return {
        "rows": [str(label) for label in table.index],
        "columns": {name: [float(f"{x:.10g}") for x in numbers[name]] for name in numbers},
        "warnings": sorted({warning.category.__name__ for warning in heard}),
    }


def answers(fit, names=None):
    """Return the answers to all questions, or to those of some names."""
    questions = _questions(fit)
    return {name: _answer(questions[name]) for name in names or questions}


def kept_warnings(fit):
    return [type(warning).__name__ for warning in fit.warnings]


def maximum(model):
    """Return what mle() finds, or None where it refuses the model."""
    with warnings.catch_warnings(action="ignore", category=bf.FitWarning):
        try:
            result = model.mle()
        except bf.DataError:
            return None
    return {
        "log_likelihood": result.log_likelihood,
        "aic": result.aic,
        "estimates": result.estimates.to_dict(),
        "standard_errors": result.standard_errors.to_dict(),
    }


def write(folder):
    folder.mkdir()
    for name, (make, rows) in CASES.items():
        model = make()
        with warnings.catch_warnings(action="ignore", category=bf.FitWarning):
            fit = model.fit(seed=1, draws=50, chains=2, progress=False)
            fit.save(folder / f"{name}.nc", rows=rows)
        recorded = {
            "priors": {key: repr(prior) for key, prior in model.priors.items()},
            "maximum": maximum(model),
            "answers": answers(bf.load(folder / f"{name}.nc")),
            "warnings": kept_warnings(fit),
        }
        (folder / f"{name}.json").write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
