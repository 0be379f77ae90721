"""The likelihood of causes of death, and of an excess, against formulas that are written out."""

import competing
import numpy as np
import pandas as pd
import pytest
from competing import CELLS, LABELS, ORIGIN, ROLES, truth_of
from graphs import assert_kernel_equals_graph
from reference import line_of
from scipy import special, stats

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")


def maximum(data, **options):
    return bf.Model(data, **{"level": "male", "origin": ORIGIN} | options).mle()


@pytest.mark.parametrize("width", [0, 1, 5])
def test_people_whose_deaths_are_exact_or_within_an_interval(width):
    df = competing.lives(500, v=1)
    died = df["cause"].notna()
    if width:
        df.loc[died, "exit"] = df["entry"] + (df["exit"] - df["entry"]) // width * width
    mle = maximum(bf.Lifetimes(df, **ROLES, death_within=width or None))
    truths = [truth_of(mle, male) for male in (0, 1)]
    total = 0
    for row in df.itertuples():
        truth = truths[row.male]
        seen = truth.survival(row.exit)
        if row.cause in LABELS:
            each = (
                truth.deaths(row.exit, row.exit + width)
                if width
                else truth.hazards(row.exit) * seen
            )
            seen = each[LABELS.index(row.cause)]
        total += np.log(seen / truth.survival(row.entry))
    assert mle.log_likelihood == pytest.approx(total, abs=2e-4)


def test_relatives_share_one_frailty_across_causes():
    df = competing.lives(600, v=1)
    df["family"] = df.index // 2
    mle = maximum(bf.Lifetimes(df, **ROLES, cluster="family"))
    truths = [truth_of(mle, male) for male in (0, 1)]
    v = max(truths[0].v, 1e-9)
    total = 0
    for _, family in df.groupby("family"):
        rows = list(family.itertuples())
        A, B = (
            sum(truths[r.male].loads(getattr(r, end)).sum() for r in rows)
            for end in ("exit", "entry")
        )
        dead = [r for r in rows if r.cause in LABELS]
        for j, r in enumerate(dead):
            truth, k = truths[r.male], LABELS.index(r.cause)
            total += np.log(truth.a[k] * (1 + j * v)) + truth.b[k] * (r.exit - ORIGIN)
        total += (np.log1p(v * B) - np.log1p(v * A)) / v - len(dead) * np.log1p(v * A)
    assert mle.log_likelihood == pytest.approx(total, abs=1e-5)


def test_wide_cells_with_an_open_group():
    df = competing.cells()
    mle = maximum(bf.Counts(df, **CELLS))
    total = 0
    for (male, age), cell in df.groupby(["male", "age"]):
        truth = truth_of(mle, male)
        last = min(age + cell["width"].iloc[0], 130)
        rates = truth.deaths(age, last) / truth.years(age, last)
        total += stats.poisson.logpmf(cell["deaths"], rates * cell["exposure"]).sum()
    assert mle.log_likelihood == pytest.approx(total, abs=1e-4)
    slopes = [f"slope[{label}, Intercept]" for label in LABELS]
    errors = (mle.estimates[slopes] - competing.SLOPE) / mle.standard_errors[slopes]
    assert errors.abs().max() < 3.5


def test_a_cause_that_is_infinite_at_birth_has_its_share_of_the_first_cell():
    shapes, scales, edges = (
        np.array([0.3, 2.0]),
        np.array([2e-3, 1e-5]),
        np.array([0, 1, 5, 10, 20]),
    )
    fine = np.unique(np.r_[np.geomspace(1e-30, 20, 200_000), edges])
    H = scales[:, None] * fine ** shapes[:, None]
    alive = np.exp(-H.sum(axis=0))
    middle = (alive[1:] + alive[:-1]) / 2
    band = np.searchsorted(edges, fine[:-1], "right") - 1
    years = np.bincount(band, middle * np.diff(fine))
    cells = pd.DataFrame({"age": edges[:-1], "width": np.diff(edges), "exposure": 1e9 * years})
    rows = pd.concat(
        cells.assign(cause=label, deaths=(1e9 * np.bincount(band, middle * np.diff(its))).round())
        for label, its in zip("ab", H, strict=True)
    )
    mle = bf.Model(bf.Counts(rows, **CELLS), baseline=bf.Weibull(), frailty=None).mle()
    assert mle.estimates[["slope[a, Intercept]", "slope[b, Intercept]"]].tolist() == pytest.approx(
        shapes, rel=2e-3
    )


def test_without_frailty_each_cause_is_a_model_of_its_own():
    df = competing.lives(1500)
    together = maximum(bf.Lifetimes(df, **ROLES), frailty=None, slope="male")
    apart = [
        maximum(
            bf.Lifetimes(
                df.assign(died=df["cause"] == label), entry="entry", exit="exit", event="died"
            ),
            frailty=None,
            slope="male",
        )
        for label in LABELS
    ]
    assert together.log_likelihood == pytest.approx(
        sum(mle.log_likelihood for mle in apart), abs=1e-5
    )


def test_partitions_give_the_same_maximum(tmp_path):
    df = competing.lives(3000).sort_values("cause")  # so that most files lack some cause
    for j, rows in enumerate(np.array_split(np.arange(len(df)), 6)):
        df.iloc[rows].to_parquet(tmp_path / f"{j}.parquet", index=False)
    streamed, whole = (maximum(bf.Lifetimes(source, **ROLES)) for source in (tmp_path, df))
    assert streamed.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-4)
    pd.testing.assert_series_equal(streamed.estimates, whole.estimates, atol=1e-3)


@pytest.mark.parametrize("name", ["causes_gompertz_flchain", "causes_frailty_flchain"])
def test_the_maximum_is_that_of_r(shared, name):
    line = line_of(shared, name)
    frailty = bf.Gamma() if "log_v" in line["estimates"] else None
    mle = maximum(bf.Lifetimes(line["file"], **ROLES), level="male + flc_top", frailty=frailty)
    assert mle.log_likelihood == pytest.approx(line["log_likelihood"], abs=1e-3)
    terms = {"log_a": "level[{}, Intercept]", "b": "slope[{}, Intercept]"}
    for cause in ("circulatory", "cancer", "other"):
        for term, value in line["estimates"][cause].items():
            ours = terms.get(term, f"level[{{}}, {term}]").format(cause)
            assert mle.estimates[ours] == pytest.approx(value, abs=1e-3)
            assert mle.standard_errors[ours] == pytest.approx(
                line["standard_errors"][cause][term], rel=1e-3
            )


def small_rates():
    cells = pd.MultiIndex.from_product(
        [[0, 1], range(2000, 2012), range(50, 96)], names=["male", "year", "age"]
    )
    df = cells.to_frame(index=False)
    rate = 0.001 * np.exp(0.09 * (df["age"] - 50) + 0.3 * df["male"] - 0.02 * (df["year"] - 2000))
    return df.assign(rate=rate * np.random.default_rng(0).uniform(0.8, 1.2, len(df)))


def dated(n):
    df = competing.lives(n)
    birth = np.random.default_rng(0).uniform(1998, 2003, len(df)) - df["entry"]
    return df.assign(birth=birth, died=df["cause"].notna(), family=df.index // 2)


@pytest.mark.parametrize("time", ["age", "since_entry"])
def test_an_excess_over_rates_that_step_at_birthdays_and_new_years(time):
    df, table = dated(300), small_rates()
    rates = bf.Rates(table, by="male", year="year")
    data = bf.Lifetimes(df, entry="entry", exit="exit", event="died", cohort="birth")
    mle = maximum(data, background=rates, frailty=None, time=time, origin=ORIGIN * (time == "age"))
    grid = table["rate"].to_numpy().reshape(2, 12, 46)

    def rate(row, age):
        year = np.clip(np.floor(row.birth + age) - 2000, 0, 11).astype(int)
        return grid[row.male, year, np.clip(np.floor(age) - 50, 0, 45).astype(int)]

    level, male, b = mle.estimates
    total = 0
    for row in df.itertuples():
        ages = np.r_[row.entry, row.exit, np.arange(50, 120), np.arange(1990, 2030) - row.birth]
        ages = np.unique(np.clip(ages, row.entry, row.exit))
        total -= rate(row, (ages[1:] + ages[:-1]) / 2) @ np.diff(ages)
        start = ORIGIN if time == "age" else row.entry
        entered = np.exp(level + male * row.male + b * (row.entry - start))
        years = row.exit - row.entry
        total -= entered * years * special.exprel(b * years)
        total += row.died * np.log(rate(row, row.exit) + entered * np.exp(b * years))
    assert mle.log_likelihood == pytest.approx(total, abs=1e-6)


def test_counts_over_a_background():
    table = small_rates().assign(exposure=1e9)
    excess = np.exp(-6 + 0.5 * table["male"] + 0.05 * (table["age"] + 0.5 - ORIGIN))
    table["deaths"] = (table["exposure"] * (table["rate"] + excess)).round()
    counts = bf.Counts(table, age="age", deaths="deaths", exposure="exposure", year="year")
    mle = maximum(
        counts, background=bf.Rates(table.iloc[:, :4], by="male", year="year"), frailty=None
    )
    assert mle.estimates.tolist() == pytest.approx([-6, 0.5, 0.05], abs=1e-4)


def graph_cases():
    df = dated(120)
    rates = {"background": bf.Rates(small_rates(), by="male", year="year")}
    died = {"entry": "entry", "exit": "exit", "event": "died", "cohort": "birth"}
    cells = competing.cells().assign(year=2000 + np.arange(54) // 3 % 3)
    yield bf.Lifetimes(df, **ROLES), {"level": "male + (1 | family)", "variance": "male"}
    yield bf.Lifetimes(df, **ROLES, death_within=1), {"shape": "1"}
    yield bf.Lifetimes(df, **ROLES, cluster="family"), {}
    yield bf.Lifetimes(df, **ROLES, cohort="birth"), {"level": "walk(period)"}
    yield bf.Counts(cells, **CELLS), {"overdispersion": True}
    yield bf.Counts(cells, **CELLS, year="year"), {"level": "period"}
    yield bf.Lifetimes(df, **died), rates | {"level": "I(period - 2000)"}
    yield bf.Lifetimes(df, **died, cluster="family"), rates
    yield bf.Lifetimes(df, **died, death_within=1), rates | {"time": "since_entry", "origin": 0}
    yield bf.Lifetimes(df, **ROLES, cohort="birth"), rates | {"makeham": {"heart": "male"}}


@pytest.mark.parametrize(
    "case", [0, 6, *(pytest.param(j, marks=pytest.mark.slow) for j in (1, 2, 3, 4, 5, 7, 8, 9))]
)
def test_the_kernel_equals_the_pymc_graph(case):
    data, options = list(graph_cases())[case]
    assert_kernel_equals_graph(bf.Model(data, **{"origin": ORIGIN} | options))
