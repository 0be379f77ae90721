import kinds
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulated
from heard import QUICK, people, stock
from injected import injected, without_rows
from scipy import integrate, stats

import bayesfrail as bf

RECORDS = ["records", "records-intervals"]


def few(**columns):
    """A fit of the usual law to rows that are written out."""
    df = pd.DataFrame(columns)
    return kinds.case("stock", n=9)._replace(df=df.assign(male=df.index % 2, x=df.index / 9))


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_the_true_law_passes_and_a_wrong_one_fails(kind):
    case = kinds.case(kind, n=5000, variance=1.0) if "over" not in kind else kinds.case(kind)
    fit = injected(case, draws=4)
    ages = kinds.GROUPED if "deaths" in case.df else [50, 60, 68, 76, 84, 120]
    table = fit.check_rates(by="male", ages=ages).summary()
    assert table["p_value"].min() > 0.002 / len(table)
    weight = case.df.get("w", 1) / (case.df["w"].mean() if kind == "survey" else 1)
    deaths = case.df["deaths"] if "deaths" in case.df else weight * case.df["died"]
    assert table["deaths"].sum() == pytest.approx(deaths.sum())
    wrong = injected(case, draws=4, values={"slope[Intercept]": 0.16})
    assert wrong.check_rates(ages=ages).summary()["p_value"].min() < 1e-4

    if kind in RECORDS:
        assert list(table) == ["deaths", "expected", "p_value"]
        assert table["expected"].sum() == pytest.approx(len(case.df))
        with pytest.raises(bf.DataError, match=r"no survivors.*check_rates"):
            fit.check_survival()
        return
    curve = fit.check_survival(60, by="male", ci_prob=0.9999).summary().dropna()
    assert len(curve) >= 8
    assert curve["fitted"].between(curve["observed_lower"], curve["observed_upper"]).all()


@pytest.mark.parametrize("kind", ["stock", "makeham", "spells-period", "families-makeham"])
@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_expected_deaths_are_the_oracles_cumulative_hazard(kind, frailty):
    case = kinds.case(kind, frailty=frailty, n=60)
    df = case.df.assign(died=False)
    if "family" in df:  # each member alone, given that the others reached their entry
        rank = df.groupby("family").cumcount()
        alone = (df.assign(exit=df["exit"].where(rank == k, df["entry"])) for k in range(3))
        expected = -sum(case.law.terms(one).sum() for one in alone)
    else:
        expected = -case.law.terms(df).sum()
    table = injected(case, draws=4).check_rates(by="male").summary()
    assert table["expected"].sum() == pytest.approx(expected, rel=1e-5)
    H, years = case.law.curves(df)[1], (df["exit"] - df["entry"]).sum()
    own = np.sum(H(df["exit"].to_numpy()) - H(df["entry"].to_numpy())) + case.law.makeham * years
    assert table["individual"] @ table["exposure"] == pytest.approx(own)
    assert table["exposure"].sum() == pytest.approx(years)


def test_cells_have_the_oracles_rates():
    case = kinds.case("cells-grouped", n=3000)
    df = case.df[case.df["exposure"] > 0]
    table = injected(case, draws=4).check_rates(by=["male", "x"]).summary()
    df = df.assign(rate=case.law.rates(df)).sort_values(["male", "x", "age"])
    np.testing.assert_allclose(table["fitted"], df["rate"], rtol=1e-3)
    np.testing.assert_allclose(table["observed"], df["deaths"] / df["exposure"])
    with pytest.raises(bf.DataError, match="Age 57 lies inside a cell"):
        injected(case, draws=4).check_rates(ages=[50, 57, 60])


def test_rates_by_hand():
    case = few(entry=[60, 62, 68, 70], exit=[70, 75, 69, 78], died=[1, 0, 1, 1])
    table = injected(case, draws=4).check_rates(ages=[65, 70, 80]).summary()
    assert table.index.tolist() == [pd.Interval(65, 70), pd.Interval(70, 80)]
    assert table["deaths"].tolist() == [2, 1] and table["exposure"].tolist() == [11, 13]
    # Garwood's interval for two deaths, and the Poisson tail.
    first = table.iloc[0]
    assert first[["observed_lower", "observed_upper"]].tolist() == pytest.approx(
        [0.2422 / 11, 7.2247 / 11], rel=1e-3
    )
    assert first["p_value"] == pytest.approx(2 * stats.poisson.sf(1, first["expected"]))


def test_a_death_within_an_interval_is_expected_up_to_its_unknown_age():
    case = few(entry=[90, 60, 60], exit=[90, 61, 61], died=[1, 0, 0], within=5.0)
    fit = injected(case, draws=4)
    a, b, v = np.exp(-5), 0.11, 0.5

    def log_s(age):
        return -np.log1p(v * a / b * np.expm1(b * (age - 50))) / v

    # Λ is exponential, and is known to be below its value at the interval's end.
    top = log_s(90) - log_s(95)
    mean = integrate.quad(lambda u: u * np.exp(-u), 0, top)[0] / -np.expm1(-top)
    assert fit.check_rates(ages=[90, 95]).summary()["expected"].item() == pytest.approx(mean)
    with pytest.raises(bf.DataError, match="interval around age 92"):
        fit.check_rates(ages=[90, 92, 95])


def test_the_kaplan_meier_curve_by_hand():
    case = few(entry=[60, 60, 61, 63, 64], exit=[62, 64, 64, 66, 67], died=[1, 1, 0, 1, 0])
    case = case._replace(df=case.df.assign(n=[1, 2, 1, 3, 1]))
    table = injected(case, draws=4, data={"weights": "n"}).check_survival(60).summary()
    # At 64 the censored row is still at risk, and the entrant is not yet.
    expected = np.cumprod([1, 3 / 4, 4 / 6, 1 / 4])
    np.testing.assert_allclose(table["observed"].loc[[61.9, 62, 64, 66]], expected)
    assert table["at_risk"].loc[[60, 62, 64]].tolist() == [3, 3, 4]


def test_the_kaplan_meier_curve_is_statsmodels():
    from statsmodels.duration.survfunc import SurvfuncRight

    case = kinds.case("copies", n=500)
    fit = injected(case, draws=4)
    table = fit.check_survival(58).summary().loc[60:88]
    df = case.df.reset_index(drop=True)
    df = df.loc[df.index.repeat(df["w"])].query("exit > 58")
    theirs = SurvfuncRight(df["exit"], df["died"], entry=df["entry"].clip(lower=58))
    step = np.searchsorted(theirs.surv_times, table.index, "right") - 1
    table, step = table[step >= 0], step[step >= 0]
    survival, se = theirs.surv_prob[step], theirs.surv_prob_se[step]
    np.testing.assert_allclose(table["observed"], survival)
    power = np.exp(stats.norm.ppf(0.975) * se / survival / -np.log(survival))
    np.testing.assert_allclose(table["observed_lower"], survival**power)


@pytest.mark.parametrize("method", ["check_rates", "check_survival"])
def test_splitting_spells_and_copying_rows_change_nothing(method):
    case = kinds.case("copies", n=150)
    df = case.df.reset_index(drop=True)
    copies = df.loc[df.index.repeat(df["w"])].drop(columns="w").reset_index(drop=True)
    others = [copies, kinds.split(copies, np.random.default_rng(0))]
    cases = [case, *(kinds.Case("stock", case.law, one) for one in others)]
    first, *rest = (getattr(injected(one, 0.05, 10), method)(by="male").summary() for one in cases)
    for table in rest:
        pd.testing.assert_frame_equal(pd.DataFrame(table), pd.DataFrame(first), rtol=1e-6)


@pytest.mark.parametrize("method", ["check_rates", "check_survival"])
def test_copies_within_a_sampling_unit_do_not_narrow_the_intervals(method):
    case = kinds.case("stock", n=2500)
    df = case.df.assign(w=7.0, stratum=0, psu=np.arange(len(case.df)))
    options = {"ages": [60, 70, 80, 90]} if method == "check_rates" else {"age": 60}
    plain, survey = (
        getattr(injected(one, draws=4), method)(**options).summary()
        for one in (case, kinds.Case("survey", case.law, pd.concat([df] * 4)))
    )
    np.testing.assert_allclose(survey["observed"], plain["observed"])
    widths = [(x["observed_upper"] - x["observed_lower"]).dropna()[:45] for x in (survey, plain)]
    np.testing.assert_allclose(*widths, rtol=0.07)


def test_the_fitted_curve_follows_the_risk_sets_and_not_one_covariate_distribution():
    """Those with a low hazard enter young and leave at 70; those with a high one enter then."""
    law, rng = simulated.truth(), np.random.default_rng(0)
    df = simulated.covariates(40_000, rng)
    df = df.assign(x=df.index % 2 * 2 - 1.0, entry=70.0 - df.index % 2 * 10)
    death = simulated.draw_deaths(law, law.curves(df)[1], simulated.draw_frailty(law, df, rng), rng)
    df = simulated.observe(df, death, df["entry"] + 10)[death > df["entry"]]
    fit = injected(kinds.Case("stock", law, df), draws=4)
    table = fit.check_survival().summary()
    assert np.abs(table["observed"] - table["fitted"]).max() < 0.012
    assert table["fitted"].loc[70] - fit.survival(60, 70).draws.mean() > 0.05


def test_whole_years_of_age_give_the_life_table():
    law, rng = simulated.truth(), np.random.default_rng(0)
    df = simulated.covariates(40_000, rng).assign(entry=85.0)
    death = simulated.draw_deaths(law, law.curves(df)[1], simulated.draw_frailty(law, df, rng), rng)
    df = simulated.observe(df, death, 100.0)[death > 85]
    case = kinds.Case("stock", law, df.assign(exit=np.floor(df["exit"]), within=1.0))
    table = injected(case, draws=4).check_survival().summary()
    assert table.index.tolist() == list(range(85, 101)) and "middle" not in " ".join(table.notes)
    alive = [np.mean((df["exit"] > age) | ~df["died"]) for age in table.index]
    np.testing.assert_allclose(table["observed"], alive)
    assert np.abs(table["observed"] - table["fitted"]).max() < 1.63 / np.sqrt(len(df))  # Kolmogorov


def test_bands_from_a_sample_of_the_episodes_are_those_from_all(monkeypatch):
    fit = injected(kinds.case("spells", n=1200), spread=0.05, draws=50)
    whole = fit.check_rates(ages=[50, 65, 75, 85, 110]).summary()
    monkeypatch.setattr("bayesfrail.diagnostics.expected_deaths._EPISODES", 600)
    monkeypatch.setattr("bayesfrail.likelihood.lives.episodes._CHUNK", 500)
    some = fit.check_rates(ages=[50, 65, 75, 85, 110]).summary()
    assert not np.array_equal(some["fitted"], whole["fitted"])
    np.testing.assert_allclose(
        some.drop(columns="p_value"), whole.drop(columns="p_value"), rtol=0.01
    )


def test_a_curve_starts_with_enough_at_risk_and_stops_at_an_empty_risk_set():
    df = bf.datasets.channing()
    df = df.assign(male=(df["sex"] == "male") * 1, x=df.index / 400)
    fit = injected(kinds.case("stock", n=9)._replace(df=df.drop(columns="id")), draws=4)
    table = fit.check_survival(by="sex").summary()
    men = df[df["sex"] == "male"]
    start = min(age for age in men["entry"] if sum((men.entry <= age) & (men.exit > age)) >= 10)
    assert table.index[0] == ("female", pytest.approx(start))
    early = fit.check_survival(63, by="sex").summary()  # the first two men both die
    assert early.loc["male"]["observed"].iloc[-1] == 0
    assert "The curve of sex male stops at age 65.08" in " ".join(early.notes)
    calls = {
        "Nobody in sex male is at risk at age 62": lambda: fit.check_survival(62, by="sex"),
        "the one age": lambda: fit.check_survival([70, 80]),
        "Did you mean 'sex'": lambda: fit.check_rates(by="sexx"),
        "pd.qcut": lambda: fit.check_rates(by="x"),
        "rising edges": lambda: fit.check_rates(ages=[80, 70]),
        "Nobody is at risk between ages 10 and 20": lambda: fit.check_rates(ages=[10, 20]),
        "ci_prob=": lambda: fit.check_rates(ci_prob=95),
        r"check_rates\(\) needs the rows": without_rows(fit).check_rates,
        r"check_survival\(\) needs the rows": without_rows(fit).check_survival,
    }
    for reason, call in calls.items():
        with pytest.raises(bf.DataError, match=reason):
            call()


def test_a_life_table_of_counts_says_where_it_stops_at_a_gap_in_the_ages():
    ages = np.r_[60:70, 75:85]
    df = pd.DataFrame({"age": ages, "exposure": 1e4, "deaths": np.round(np.exp(0.1 * ages - 1))})
    counts = bf.Counts(df, age="age", deaths="deaths", exposure="exposure", width=1)
    fit = bf.Model(counts, frailty=None).fit(seed=1, progress=False)
    table = fit.check_survival().summary()
    assert table.index[-1] == 70
    assert "The curve of the data stops at age 70" in " ".join(table.notes)


def drawn(ax, name):
    return np.concatenate([line.get_ydata() for line in ax.lines if line.get_gid() == name])


@pytest.mark.parametrize("kind", ["stock", "cells-grouped"])
def test_figures_draw_their_tables_and_say_which_hazard_is_which(kind):
    fit = injected(kinds.case(kind, n=600), spread=0.05, draws=20)
    figure, (left, right) = plt.subplots(1, 2)
    rates, survival = fit.check_rates(by="male"), fit.check_survival(by="male")
    assert rates.plot(ax=left) is left and survival.plot(ax=right) is right
    table = rates.summary()
    np.testing.assert_array_equal(drawn(left, "fitted"), table["fitted"])
    np.testing.assert_array_equal(drawn(left, "individual"), table["individual"])
    np.testing.assert_array_equal(drawn(left, "observed"), table["observed"][table["deaths"] > 0])
    np.testing.assert_array_equal(drawn(right, "fitted"), survival.summary()["fitted"])
    labels = " ".join(text.get_text() for text in left.get_legend().get_texts())
    assert "Population hazard" in labels and "Individual hazard" in labels and "male: 1" in labels
    assert left.get_yscale() == "log" and left.get_xlabel() == "Age (years)"
    plt.close(figure)


def test_death_records_are_drawn_as_deaths_and_not_as_rates():
    ax = injected(kinds.case("records", n=600), draws=4).check_rates().plot()
    assert ax.get_ylabel() == "Deaths per year of age"
    plt.close(ax.figure)


@pytest.mark.filterwarnings("ignore::bayesfrail.SamplingWarning")
def test_each_draw_replicates_lives_with_its_own_slope_under_a_walk():
    df = stock(600, years=8, v=0)
    df["born"] = 2000 + df.index % 2 - df["entry"]
    model = bf.Model(people(df, cohort="born"), level="walk(period)", frailty=None, origin=50)
    fit = model.fit(**QUICK, draws=100)
    exits = fit.to_arviz(seed=1, log_likelihood=False)["posterior_predictive"]["lives"].values
    years = exits.reshape(-1, len(df)) - df["entry"].to_numpy()
    assert np.all(years > 0)
    for draw in (50, 150):
        law = fit.law(df[["born"]].rename(columns={"born": "cohort"}), draw=draw)
        lived = law.simulate(len(df), entry=df["entry"], follow_up=8, seed=1).eval("exit - entry")
        assert years[draw].mean() == pytest.approx(lived.mean(), abs=4 * lived.std() / 17)
