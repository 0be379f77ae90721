import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesfrail as bf
from bayesfrail import selection

SCRIPT = Path(__file__).parents[2] / "models" / "selection.py"
FRAILTIES = [bf.Gamma(), bf.WeibullFrailty(), bf.LogNormal(), bf.InverseGaussian()]
RELATIVE = {"college": 0.83 / 0.87, "school": 0.54 / 0.63}


@pytest.fixture(scope="module")
def study():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


@pytest.fixture(scope="module")
def laws(study):
    return study.cohort_laws()


@pytest.fixture(scope="module")
def expected(laws):
    """Return the deaths that the laws expect of 300,000 people each."""
    ages, frames = np.arange(30.0, 92), []
    for (education, born), law in laws.items():
        exposure = 300_000 * law.survival(30, ages + 0.5)
        cells = {"age": ages, "exposure": exposure, "deaths": exposure * law.hazard(ages + 0.5)}
        frames.append(pd.DataFrame(cells).assign(education=education, born=born))
    return counts(pd.concat(frames))


@pytest.fixture(scope="module")
def fit(study, expected):
    return study.posterior(expected)


def counts(frame):
    return bf.Counts(frame, age="age", deaths="deaths", exposure="exposure")


def life(level, v, slope=0.075, years=62):
    """Return life expectancy at 30 under the paper's law, by SciPy's quadrature."""

    def survival(x):
        return (1 + v * np.expm1(np.exp(level) / slope * np.expm1(slope * x))) ** (-1 / v)

    return integrate.quad(survival, 0, years)[0]


@pytest.mark.parametrize(("v", "to_92", "whole"), [(0.34, 50.43, 51.55), (1.5, 52.27, 56.26)])
def test_the_higher_educated_life_expectancies_are_recomputed(study, v, to_92, whole):
    law = study.law(-7.19, v)
    assert round(100 * law.life_expectancy(30, max_age=92)) == pytest.approx(100 * to_92, abs=1)
    assert abs(round(100 * law.life_expectancy(30)) - round(100 * whole)) <= 1


def test_a_gamma_variance_of_one_makes_the_population_gompertz(study):
    ages = np.arange(30, 111)
    assert study.law(-7.19, 1).hazard(ages) == pytest.approx(np.exp(-7.19 + 0.075 * (ages - 30)))


def test_table_2_is_recomputed(study, laws):
    result = selection.counterfactual(laws, observed=1.06, **study.QUESTION)
    lives = result.life_expectancy[["school", "college"]]
    assert list(lives.loc["absent", 1960]) == pytest.approx([46.98, 53.43], abs=1e-4)
    assert list(lives.loc["present", 1960]) == pytest.approx([46.72, 53.38], abs=0.01)
    assert result.share == pytest.approx(0.23, abs=0.01)
    assert result.years == pytest.approx(1.06 * result.share)
    rows = result.summary()["estimate"]
    assert rows["without selection"] + rows["of which selection"] == pytest.approx(1.06)


def test_relative_variances_replace_the_later_ones(study, laws):
    same = {
        k: study.law(law.parameters["level"], study.VARIANCE[k[0], 1950]) for k, law in laws.items()
    }
    result = selection.counterfactual(same, relative=RELATIVE, **study.QUESTION)
    assert result.share == pytest.approx(selection.counterfactual(laws, **study.QUESTION).share)
    assert result.years is None
    with pytest.raises(bf.DataError, match="0 by construction"):
        selection.counterfactual(same, **study.QUESTION)


def test_selection_is_everything_where_only_the_variance_changes(study):
    laws = {key: study.law(-7, v) for key, v in study.VARIANCE.items()}
    assert selection.counterfactual(laws, **study.QUESTION).share == pytest.approx(1)


def check_microsimulation(law, n):
    run = selection.microsimulate(law, n, max_age=92, seed=1)
    table, people = run.life_table, run.people
    alive = law.survival(30, np.arange(30, 93))
    seen = [*table["deaths"], n - table["deaths"].sum()]
    assert stats.chisquare(seen, n * -np.diff(alive, append=0)).pvalue > 1e-3
    assert abs(run.life_expectancy - law.life_expectancy(30, max_age=92)) < 4 * run.standard_error
    assert table["exposure"].sum() == pytest.approx((people["exit"] - 30).sum())
    assert table["deaths"].sum() == people["died"].sum()
    for age in (30, 60, 85):
        z, row = people["frailty"][people["exit"] > age], table.set_index("age").loc[age]
        assert abs(row["frailty_mean"] - law.frailty_mean(age)) < 4 * z.sem()
        assert (
            abs(row["frailty_variance"] - law.frailty_variance(age))
            < 4 * ((z - z.mean()) ** 2).sem()
        )


@pytest.mark.parametrize("frailty", FRAILTIES, ids=str)
def test_a_microsimulation_agrees_with_the_analytic_curves(study, frailty):
    check_microsimulation(study.law(-6.76, 0.77, frailty), 60_000)


@pytest.mark.slow
@pytest.mark.parametrize("frailty", FRAILTIES, ids=str)
def test_a_million_people_agree_with_the_analytic_curves(study, frailty):
    check_microsimulation(study.law(-7.19, 1.5, frailty), 1_000_000)


@pytest.mark.parametrize(("hazard", "step"), [("start", 1), ("average", np.expm1(0.6) / 0.6)])
def test_the_yearly_hazard_holds_makeham_and_trend(hazard, step):
    law = bf.Law(bf.Gompertz(), origin=50, level=-2, slope=0.5, trend=0.1, makeham=0.05)
    table = selection.microsimulate(law, 50_000, max_age=53, hazard=hazard, seed=1).life_table
    expected = 0.05 + step * np.exp(-2 + 0.6 * np.arange(3))
    assert np.all(np.abs(table["rate"] / expected - 1) < 4 / np.sqrt(table["deaths"]))


def test_a_cohort_that_dies_out_ends_its_table(study):
    run = selection.microsimulate(study.law(-4, 0.1), 50, max_age=100, seed=1)
    assert run.people["died"].all()
    assert run.life_table["age"].iloc[-1] == np.floor(run.people["exit"].max())
    assert "50 simulated people" in repr(run)


def exact_rates(slope=0.075, **groups):
    x, frames = np.arange(61.0), []
    for name, (level, v) in groups.items():
        G = np.exp(level) / slope * np.expm1(slope * x)
        rate = np.exp(level + slope * x + G) / (1 + v * np.expm1(G))
        frames.append(pd.DataFrame({"group": name, "age": 30 + x, "rate": rate}))
    return pd.concat(frames)


@pytest.mark.parametrize("options", [{}, {"scale": "log"}, {"level": "free"}, {"slope": 0.075}])
def test_calibration_finds_the_published_parameters(options):
    rates = exact_rates(lower=(-6.76, 0.77), higher=(-7.19, 0.34))
    result = selection.calibrate(rates, by="group", **options)
    expected = [[-7.19, 0.075, 0.34], [-6.76, 0.075, 0.77]]
    assert result.summary().to_numpy() == pytest.approx(np.array(expected), rel=1e-6)
    assert result.fitted.to_numpy() == pytest.approx(rates["rate"].to_numpy())


def test_calibration_beats_a_grid_on_noisy_rates():
    rates = exact_rates(lower=(-6.76, 0.77))
    rates["rate"] *= np.exp(np.random.default_rng(1).normal(0, 0.05, 61))
    result, level = selection.calibrate(rates), np.log(rates["rate"].iloc[0])
    assert result.mean_squared_error == pytest.approx(np.mean((result.fitted - rates["rate"]) ** 2))
    grid = [
        np.mean((exact_rates(b, one=(level, v))["rate"] - rates["rate"]) ** 2)
        for b in np.linspace(0.07, 0.08, 21)
        for v in np.linspace(0.5, 1, 11)
    ]
    assert 0.9 * min(grid) < result.mean_squared_error <= min(grid)


def test_calibration_warns_at_the_boundary():
    with pytest.warns(bf.FitWarning, match="boundary"):
        selection.calibrate(exact_rates(one=(-7, 0.3)), baseline=bf.Gompertz(), slope=0.07)


def test_cox_by_age_equals_a_split_made_row_by_row():
    df, cuts, rows = bf.datasets.channing(), [75, 80, 90], []
    for person in df.itertuples():
        for k, (low, high) in enumerate(zip([0, *cuts], [*cuts, 200], strict=True), 1):
            if person.entry < high and person.exit > low:
                male, died = int(person.sex == "male"), person.died and person.exit <= high
                rows.append(
                    (max(person.entry, low), min(person.exit, high), int(died), male, male * k)
                )
    columns = {"entry": "entry", "exit": "exit", "event": "died"}
    spells = pd.DataFrame(rows, columns=["entry", "exit", "died", "male", "change"])
    expected = bf.cox(bf.Lifetimes(spells, **columns), "male + change")
    result = selection.cox_by_age(bf.Lifetimes(df, **columns), "sex", cuts)
    assert list(result.estimates.index) == ["level[sex=male]", "level[sex=male:age_group]"]
    assert result.estimates.to_numpy() == pytest.approx(expected.estimates.to_numpy())
    assert result.covariance.to_numpy() == pytest.approx(expected.covariance.to_numpy())
    with pytest.raises(bf.DataError, match="cuts= must rise"):
        selection.cox_by_age(bf.Lifetimes(df, **columns), "sex", [900, 1000])


@pytest.mark.parametrize("n", [3000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore::bayesfrail.DataWarning")
def test_table_1_is_recovered(study, n):
    result = study.cox_table(n, np.random.default_rng(1))
    published = np.array([0.55, 0.82, 1.03, 0.95])
    # The paper's figures are from a sample of 100,000 too, and are rounded.
    error = result.standard_errors * np.sqrt(1 + n / 100_000)
    assert np.all(np.abs(result.estimates - np.log(published)) < 3 * error + 0.005 / published)


@pytest.fixture(scope="module")
def illnesses():
    rng = np.random.default_rng(1)
    frames = [
        pd.DataFrame({"born": born, "count": rng.poisson(mean * rng.gamma(1 / v, v, 20_000))})
        for born, mean, v in [(1950, 1, 0.8), (1960, 2, 0.4)]
    ]
    return pd.concat(frames).assign(education="school", none=0)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [("squared_cv", [1.8, 0.9]), ("dispersion", [1.8, 1.8]), ("excess", [0.8, 0.4])],
)
def test_proxy_measures_match_the_negative_binomial(illnesses, measure, expected):
    result = selection.proxy_variances(
        illnesses,
        index=["count", "none"],
        group="education",
        cohort="born",
        measure=measure,
        seed=1,
    )
    assert list(result.table["variance"]) == pytest.approx(expected, rel=0.08)
    later = result.summary(ci_prob=0.999).loc["school", 1960]
    assert later["lower"] < expected[1] / expected[0] < later["upper"]


def test_the_proxy_interval_has_the_width_of_the_delta_method(study):
    # The squared CV of a gamma sample has the relative variance 2(1 + v)/n.
    result = study.proxy(12_000, np.random.default_rng(1)).relative
    sd = np.log(result.draws.sel(education="school", born=1960)).std()
    assert float(sd) == pytest.approx(np.sqrt(2 * (1.63 + 1.54) / 3000), rel=0.1)


def test_proxy_weights_count_as_copies(illnesses):
    df = illnesses.iloc[::100].reset_index(drop=True)
    df["weight"] = 1 + (df["count"] > 1)
    options = {"index": "count", "group": "education", "cohort": "born", "reference": 1960}
    weighted = selection.proxy_variances(df, weights="weight", **options).table
    copied = selection.proxy_variances(df.loc[df.index.repeat(df["weight"])], **options).table
    assert weighted.iloc[:, 1:].to_numpy() == pytest.approx(copied.iloc[:, 1:].to_numpy())
    assert weighted["relative"].iloc[1] == 1


@pytest.mark.filterwarnings(
    "ignore::bayesfrail.ExtrapolationWarning", "ignore::bayesfrail.ModelWarning"
)
def test_the_seven_steps_match_quadrature(study):
    curves = {"college": [(-7.2, 0.078), (-7.4, 0.077)], "school": [(-6.7, 0.08), (-6.75, 0.079)]}
    x = np.arange(35)
    frames = [
        pd.DataFrame({"age": 30 + x, "deaths": 1e5 * np.exp(a + b * (x + 0.5))}).assign(
            exposure=1e5, education=group, born=born
        )
        for group, both in curves.items()
        for born, (a, b) in zip((1950, 1960), both, strict=True)
    ]
    result = selection.calibrated_counterfactual(
        counts(pd.concat(frames)), relative=RELATIVE, slope=0.075, **study.QUESTION
    )
    for group, ((a, b), (later, later_b)) in curves.items():
        ages = np.arange(30, 93)
        rates = pd.DataFrame({"age": ages, "rate": np.exp(a + b * (ages - 30))})
        v = selection.calibrate(rates, slope=0.075).summary()["variance"].item()
        observed = [life(a, 1, b), life(later, 1, later_b)]  # a variance of 1 is Gompertz
        present, absent = ([life(a, v), life(later, one)] for one in (v * RELATIVE[group], v))
        expected = [*observed, *present, *absent]
        assert list(result.life_expectancy[group]) == pytest.approx(expected, abs=1e-3)
    gaps = result.life_expectancy["gap"].unstack().diff(axis=1)[1960]
    assert result.years == pytest.approx((1 - gaps["absent"] / gaps["present"]) * gaps["observed"])


def test_matched_levels_mend_a_widening_that_the_first_rates_miss(study, expected):
    options = {"relative": RELATIVE, "slope": 0.075, **study.QUESTION}
    with pytest.warns(bf.FitWarning, match="widen the gap by 0.41 years and the data by 0.92"):
        selection.calibrated_counterfactual(expected, **options)
    result = selection.calibrated_counterfactual(expected, level="matched", **options)
    lives = result.life_expectancy
    assert lives.loc["present"].to_numpy() == pytest.approx(lives.loc["observed"].to_numpy())
    assert 0.1 < result.share < 0.3


def test_each_draw_of_the_share_is_that_of_its_laws(study, laws, fit):
    result = selection.counterfactual(fit, relative=RELATIVE, **study.QUESTION)
    own = {key: fit.law({"education": key[0], "born": key[1]}, draw=1007) for key in laws}
    expected = selection.counterfactual(own, relative=RELATIVE, **study.QUESTION).share
    assert result.share.draws[1, 7].item() == pytest.approx(expected, abs=1e-5)
    row = result.summary().loc["selection's share"]
    assert 0.15 < row["lower"] < 0.23 < row["upper"] < 0.31
    assert result.summary().loc["observed widening", "median"] == pytest.approx(0.93, abs=0.03)


def test_the_proxy_widens_the_interval(study, fit):
    index = study.proxy(12_000, np.random.default_rng(1))
    point = index.table["relative"].xs(1960, level="born").to_dict()
    loose, fixed = (
        selection.counterfactual(fit, relative=one, **study.QUESTION).share.summary().iloc[0]
        for one in (index, point)
    )
    assert loose["sd"] > 1.5 * fixed["sd"]
    assert loose["median"] == pytest.approx(fixed["median"], abs=0.01)


def test_a_trend_of_doubtful_sign_is_flagged(study, fit):
    with pytest.warns(bf.FitWarning, match="other sign"):
        selection.counterfactual(fit, relative={"college": 0.33, "school": 1}, **study.QUESTION)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gap": ("education", "college")}, "two different values"),
        ({"gap": ("education", "college", "none")}, "no level 'none'"),
        ({"trend": ("education", "college", "school")}, "twice"),
        ({"relative": {"college": 1}}, "a number for 'school'"),
        ({"relative": {"college": -1, "school": 1}}, "0 or more"),
        ({"age": [30, 40]}, "one number"),
        ({"age": 20}, "before the origin"),
        ({"observed": "1"}, "observed="),
    ],
)
def test_a_bad_question_is_refused(study, fit, change, message):
    with pytest.raises(bf.DataError, match=message):
        selection.counterfactual(fit, **(study.QUESTION | change))


def test_bad_input_is_refused(study, laws, illnesses):
    law, rates, key = study.law(-7, 1), exact_rates(a=(-7, 1), b=(-6, 1)), ("school", 1960)
    proxy = {"index": "count", "group": "education", "cohort": "born"}
    mixed = laws | {key: study.law(-7, 1, bf.LogNormal())}
    calls = {
        "whole number of years": lambda: selection.microsimulate(law, max_age=90.5),
        "whole number of people": lambda: selection.microsimulate(law, 1e6, max_age=90),
        "for 2 people": lambda: selection.microsimulate(study.law([-7, -6], 1), max_age=90),
        "no finite hazard": lambda: selection.microsimulate(law, max_age=180),
        "second time": lambda: selection.calibrate(rates),
        "no positive rate at": lambda: selection.calibrate(rates, by="group", origin=25),
        "Pass one": lambda: selection.calibrate(rates, frailty=None),
        "does not vary": lambda: selection.proxy_variances(illnesses, **proxy | {"index": "none"}),
        "is not a born": lambda: selection.proxy_variances(illnesses, reference=1940, **proxy),
        "same frailty": lambda: selection.counterfactual(mixed, **study.QUESTION),
        "a bf.Law for each": lambda: selection.counterfactual({key: law}, **study.QUESTION),
        "no interval": lambda: selection.counterfactual(laws, **study.QUESTION).summary(
            ci_prob=0.9
        ),
    }
    for message, call in calls.items():
        with pytest.raises(bf.DataError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("until", [2012, 2062])
def test_the_published_parameters_and_share_are_recovered(study, until):
    fit = study.posterior(study.survey(575_705, np.random.default_rng(2), until), draws=3000)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The gap's trend")  # early deaths may not settle its sign
        share = selection.counterfactual(fit, relative=RELATIVE, **study.QUESTION).share
    variance = fit.frailty_variance(30, by=["education", "born"])
    rows = [one.summary(ci_prob=0.997) for one in (share, variance)]
    rows = pd.concat([*rows, fit.summary(ci_prob=0.997).loc[["slope[Intercept]"]]])
    published = [0.24, 0.87, 0.83, 0.63, 0.54, 0.075]
    assert np.all((rows["lower"] < published) & (published < rows["upper"]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The calibrated laws widen")
def test_the_script_prints_and_draws(study, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study.main()
    assert "46.72" in capsys.readouterr().out
    assert (tmp_path / "out" / "selection.png").stat().st_size > 20_000
