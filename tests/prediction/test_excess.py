"""Relative survival and the loss of life, on either time scale."""

import numpy as np
import pandas as pd
import pytest
from heard import QUICK, heard, texts
from reference import line_of
from scipy import integrate

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
ROLES = {"entry": "entry", "exit": "exit", "event": "died", "cohort": "birth"}


def known(age, year, male):
    return 0.004 * np.exp(
        0.09 * (np.minimum(age, 99) // 1 - 50)
        + 0.4 * male
        - 0.02 * (np.clip(year // 1, 2000, 2019) - 2000)
    )


def rates(factor=1.0):
    cells = pd.MultiIndex.from_product(
        [[0, 1], range(2000, 2020), range(50, 100)], names=["male", "year", "age"]
    )
    df = cells.to_frame(index=False)
    return bf.Rates(
        df.assign(rate=factor * known(df["age"], df["year"], df["male"])), by="male", year="year"
    )


def patients(n, excess=0.03, seed=0):
    """Their cumulative excess is e^(0.03·(entry − 70))·excess·t^0.7, for ten years."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"male": np.arange(n) % 2, "entry": rng.uniform(50, 88, n)})
    df["birth"] = rng.uniform(2000, 2009, n) - df["entry"]
    t = np.arange(0.005, 10, 0.01)
    ages = df["entry"].to_numpy()[:, None] + t
    H = (
        np.cumsum(known(ages, ages + df[["birth"]].to_numpy(), df[["male"]].to_numpy()), axis=1)
        / 100
    )
    other = np.append(t, np.inf)[(rng.exponential(size=(n, 1)) > H).sum(axis=1)]
    disease = (rng.exponential(size=n) / (excess * np.exp(0.03 * (df["entry"] - 70)))) ** (1 / 0.7)
    years = np.minimum(other, disease) + 1e-6
    return df.assign(
        exit=df["entry"] + np.minimum(years, 10), died=years < 10, decades=(df["entry"] - 70) / 10
    )


def since_entry(df, level="decades", **options):
    options = {"baseline": bf.Weibull(), "frailty": None, "background": rates()} | options
    return bf.Model(bf.Lifetimes(df, **ROLES), level=level, time="since_entry", **options)


@pytest.fixture(scope="module")
def df():
    return patients(4000)


@pytest.fixture(scope="module")
def fit(df):
    return since_entry(df).fit(**QUICK, draws=600)


def test_the_posterior_holds_the_truth(fit):
    for age in (55, 80):
        found = fit.relative_survival(age, to=age + 5).summary().iloc[0]
        truth = np.exp(-0.03 * np.exp(0.03 * (age - 70)) * 5**0.7)
        assert abs(found["mean"] - truth) < 3.5 * found["sd"]


@pytest.mark.parametrize("at", [{"period": 2005}, {"cohort": 1944.3}])
def test_the_loss_is_the_area_between_two_curves(df, at):
    mle = since_entry(df).mle()
    level, decades, shape = mle.estimates
    t = np.linspace(0, 60, 600_001)
    middle = 60.5 + (t[1:] + t[:-1]) / 2
    years = middle + at["cohort"] if "cohort" in at else np.full(len(middle), at["period"])
    expected = np.exp(-np.r_[0, np.cumsum(known(middle, years, 1) * np.diff(t))])
    relative = np.exp(-np.exp(level - 0.95 * decades) * t**shape)
    law = mle.law({"male": 1, **at})
    loss = integrate.trapezoid(expected * (1 - relative), t)
    assert law.loss_of_life(60.5) == pytest.approx(loss, abs=1e-4)
    assert law.relative_survival(60.5, to=65.5) == pytest.approx(relative[50_000], abs=1e-6)


def test_no_patient_outlives_the_population(fit):
    loss = fit.loss_of_life([55, 85], by="male")
    assert (loss.draws > 0).all()
    spared = fit.life_expectancy([55, 85], by="male", without="excess")
    assert spared.draws.std("draw").max() < 1e-6
    np.testing.assert_allclose(
        (spared - fit.life_expectancy([55, 85], by="male")).draws, loss.draws, atol=1e-6
    )


def test_standardising_averages_the_profiles(fit):
    each = fit.loss_of_life(60, by="male").draws
    over = pd.DataFrame({"male": [0, 1], "share": [3, 1]})
    np.testing.assert_allclose(
        fit.loss_of_life(60, over=over).draws, each.values @ [0.75, 0.25], atol=1e-6
    )


def test_the_result_says_how_much_of_the_loss_is_extrapolated(fit):
    whole, seen = (fit.loss_of_life(60, max_age=end) for end in (None, 70))
    note = next(note for note in whole.notes if "longest follow-up, 10 years" in note)
    share = 1 - seen.draws.median() / whole.draws.median()
    assert float(note.split("That is ")[1].split("%")[0]) == pytest.approx(100 * share, abs=2)
    assert any("no loss is extrapolated" in note for note in seen.notes)


@pytest.mark.parametrize(
    "formula",
    ["entry", "I((entry - 70) / 10)", "decades", "square + decades", "logged", "band", "older"],
)
def test_the_age_sets_the_entry_age_in_the_formula(df, formula):
    def columns(table):
        entry = table["entry"]
        band = pd.cut(entry, [50, 60, 75, 90], right=False, labels=["young", "middle", "old"])
        return table.assign(
            decades=(entry - 70) / 10,
            square=entry**2,
            logged=np.log(entry),
            band=band,
            older=entry >= 65,
        )

    with heard():
        mle = since_entry(columns(df), formula).mle()
    row = columns(pd.DataFrame({"entry": [75.0]})).iloc[0]
    values = {
        "Intercept": 1,
        "band=old": 1,
        "band=middle": 0,
        "I((entry - 70) / 10)": 0.5,
        "older=True": 1,
    } | dict(row)
    *terms, (_, shape) = mle.estimates.items()
    level = sum(value * values[name[len("level[") : -1]] for name, value in terms)
    found = mle.law({"male": 0}).relative_survival(75, to=80)
    assert found == pytest.approx(np.exp(-np.exp(level) * 5**shape), abs=1e-6)


def test_a_rough_copy_of_the_entry_age_is_set_too(df):
    band = pd.cut(df["entry"], [50, 60, 75, 90], right=False).astype(str)
    rough = df.assign(
        years=np.floor(df["birth"] + df["entry"]) - np.floor(df["birth"]),
        band=band,
        miscoded=band.mask(df.index == df["entry"].idxmin(), band.max()),
    )

    def relative(formula):
        with heard():
            return since_entry(rough, formula).mle().law({"male": 0}).relative_survival(55, to=60)

    assert relative("years") == pytest.approx(relative("entry"), abs=1e-3)
    assert relative("miscoded") == pytest.approx(relative("band"), abs=1e-3)


def test_a_covariate_that_goes_with_the_entry_age_gets_the_other_number(df):
    with heard():
        fit = since_entry(patients(4000, excess=0.1), "birth").fit(**QUICK, draws=600)
        notes = fit.relative_survival(52, to=57).notes
    note = next(note for note in notes if "those who entered around age 52" in note)
    truth = np.exp(-0.1 * np.exp(0.03 * (52 - 70)) * 5**0.7)
    assert float(note.split("about ")[1].split(":")[0]) == pytest.approx(truth, abs=0.04)


def test_the_start_of_a_later_spell_is_no_entry_age(df):
    long = df[df["exit"] > df["entry"] + 2].assign(id=lambda rows: rows.index)
    cut = long["entry"] + 2
    spells = pd.concat([long.assign(exit=cut, died=False), long.assign(entry=cut)])
    data = bf.Lifetimes(spells, **ROLES, id="id")
    with pytest.raises(bf.DataError, match="'entry' starts each spell"):
        bf.Model(data, level="entry", time="since_entry", baseline=bf.Weibull(), frailty=None)


def test_a_covariate_that_contradicts_the_age_is_refused(fit):
    with pytest.raises(bf.DataError, match="follows from the age at entry"):
        fit.relative_survival(60, to=65, at={"decades": 0})
    agreed = fit.relative_survival(60, to=65, at={"decades": -1})
    np.testing.assert_allclose(agreed.draws, fit.relative_survival(60, to=65).draws)


def test_mix_age_gives_survival_from_a_later_age(fit):
    at = {"male": 0}
    curve = fit.survival(60, to=[62, 70], at=at).draws
    later = fit.survival(62, to=70, mix_age=60, at=at).draws
    np.testing.assert_allclose(later, curve.sel(to=70) / curve.sel(to=62))


def test_a_time_in_place_of_an_age_earns_a_warning(fit):
    with pytest.warns(bf.ExtrapolationWarning, match="age= is the age at entry"):
        fit.relative_survival(0, to=5)


def test_those_outside_the_table_are_counted(df):
    early = df.assign(birth=df["birth"] - 3, entry=df["entry"] - 4, exit=df["exit"] - 4)
    with heard():
        notes = " ".join(since_entry(early).mle().summary().notes)
    outside = {"ages": early["entry"] < 50, "years": early["birth"] + early["entry"] < 2000}
    for what, rows in outside.items():
        assert f"cover {rows.sum():,} people throughout. Outside the table's {what}" in notes


@pytest.mark.parametrize(
    ("years", "stale"),
    [(range(1980, 1990), True), ([1985, 1986, 2030, 2031], True), (range(2000, 2030, 10), False)],
)
def test_rates_of_other_years_than_the_datas_are_a_warning(df, years, stale):
    table = pd.MultiIndex.from_product([years, range(50, 100)], names=["year", "age"])
    table = table.to_frame(index=False).assign(rate=lambda df: known(df["age"], df["year"], 0))
    model = bf.Model(
        bf.Lifetimes(df, **ROLES), background=bf.Rates(table, year="year"), frailty=None
    )
    with heard():
        assert ("lack the calendar years" in texts(model.mle(), bf.DataWarning)) == stale


def test_a_healthier_group_earns_a_warning(df, fit):
    assert not texts(fit, bf.ModelWarning)
    women = df["male"] == 0
    spared = women & (df.index % 3 > 0)
    healthy = df.assign(died=df["died"] & ~spared)
    with heard():
        mle = since_entry(healthy, "male").mle()
    assert "People with male 0 are healthier than the population" in texts(mle, bf.ModelWarning)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origin": 40}, "origin= cannot be used"),
        ({"background": pd.DataFrame()}, "takes bf.Rates"),
    ],
)
def test_refusals(df, options, message):
    with pytest.raises(bf.DataError, match=message):
        since_entry(df, **options)


def test_the_data_must_say_whose_rates_are_whose(df):
    with pytest.raises(bf.DataError, match="the data need dates"):
        bf.Model(bf.Lifetimes(df, entry="entry", exit="exit", event="died"), background=rates())
    with pytest.raises(bf.DataError, match="differ by 'male'"):
        since_entry(df.drop(columns="male"))
    with pytest.raises(bf.DataError, match="have no row for male 2"):
        since_entry(df.assign(male=df["male"] + 1))


def test_the_two_time_scales_can_be_compared(df, fit):
    with heard():
        by_age = bf.Model(
            bf.Lifetimes(df, **ROLES), frailty=None, background=rates(), origin=50
        ).fit(**QUICK, draws=300)
        ranked = bf.compare({"age": by_age, "entry": fit}, subsample=300)
    assert list(ranked.index) == ["entry", "age"]


def test_partitions_give_the_same_maximum(df, tmp_path):
    df.to_parquet(tmp_path / "patients.parquet", row_group_size=1000)
    streamed, whole = (since_entry(source).mle() for source in (tmp_path / "patients.parquet", df))
    assert streamed.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-4)
    losses = [mle.law({"male": 1}).loss_of_life(60) for mle in (streamed, whole)]
    assert losses[0] == pytest.approx(losses[1], abs=1e-3)


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize(
    "name", ["excess_gompertz_dmlate", "excess_weibull_dmlate", "excess_weibull_colon"]
)
def test_it_matches_flexsurv(shared, name):
    line = line_of(shared, name)
    df, table = line["file"], line["population"]
    data = bf.Lifetimes(df.assign(age10=(df["entry"] - 70) / 10), **ROLES)
    clock = (
        {"origin": 40} if "gompertz" in name else {"time": "since_entry", "baseline": bf.Weibull()}
    )
    background = bf.Rates(table, by="male", year="year")
    level = " + ".join(line["covariates"])
    mle = bf.Model(data, level=level, frailty=None, background=background, **clock).mle()

    due = line["estimates"]
    slope = due["b"] if "b" in due else np.exp(due["log_shape"])
    expected = [due["log_a"], *(due[term] for term in line["covariates"]), slope]
    assert mle.estimates.tolist() == pytest.approx(expected, abs=1e-3)
    assert mle.log_likelihood + population_load(df, table) == pytest.approx(
        line["log_likelihood"], abs=1e-3
    )
    for row in line["derived"]:
        at = {"male": row["male"], "period": line["table_year"]}
        law = mle.law(at | dict.fromkeys({"regional"} & set(line["covariates"]), 0))
        age = row["age"]
        found = {
            "relative_survival_5": law.relative_survival(age, to=age + 5),
            "patient_life": law.life_expectancy(age, max_age=110),
            "loss": law.loss_of_life(age, max_age=110),
            "crude_probability_10": law.cumulative_incidence(age, to=age + 10)["excess"],
        }
        assert found == pytest.approx({key: row[key] for key in found}, abs=1e-3)


def population_load(df, table):
    """The constant that flexsurv leaves out."""
    ages, years = (np.unique(table[name]) for name in ("age", "year"))
    grid = table.sort_values(["male", "year", "age"])["rate"].to_numpy().reshape(2, len(years), -1)
    total = 0
    for row in df.itertuples():
        cuts = np.r_[np.arange(120), np.arange(1950, 2030) - row.birth]
        cuts = np.r_[row.entry, np.sort(cuts[(cuts > row.entry) & (cuts < row.exit)]), row.exit]
        middle = (cuts[1:] + cuts[:-1]) / 2
        year, age = (
            np.maximum(np.searchsorted(x, y) - 1, 0)
            for x, y in ((years, middle + row.birth), (ages, middle))
        )
        total += grid[row.male, year, age] @ np.diff(cuts)
    return total


def test_the_check_shows_the_rates_without_the_excess(df, fit):
    table = fit.check_rates(ages=[0, 0.01, 10]).summary()
    at_entry = known(df["entry"], df["entry"] + df["birth"], df["male"]).mean()
    assert table["background"].iloc[0] == pytest.approx(at_entry, rel=0.005)
    assert (table["background"] < table["fitted_lower"]).all()
