import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesfrail as bf
from bayesfrail.subjective import Answers, Regression, RoundedRegression, simulate_answers

SCRIPT = Path(__file__).parents[2] / "models" / "subjective.py"


@pytest.fixture(scope="module")
def study():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def simulated(study, n, model, seed=1):
    rng = np.random.default_rng(seed)
    return study.with_beliefs(study.respondents(n, rng), model, rng)


@pytest.fixture(scope="module")
def people(study):
    return simulated(study, 3059, "subjective")


@pytest.fixture(scope="module")
def few(study):
    return simulated(study, 250, "objective")


def answers(pairs, age=45, **options):
    df = pd.DataFrame(pairs, columns=["p75", "p80"]).assign(age=age)
    given = {"age": "age", "chances": ("p75", "p80"), "targets": (75, 80), "scale": 10}
    return Answers(df, **(given | options))


def assert_recovered(result, published):
    """Test all the estimates together, and each one."""
    error = result.estimates - published
    assert not error.isna().any()
    assert stats.chi2.sf(error @ np.linalg.solve(result.covariance, error), len(error)) > 1e-3
    assert np.abs(error / result.standard_errors).max() < 3.5


def test_the_slopes_are_solved_from_the_reference_man(study):
    assert study.solved_slope("objective") / 12 == pytest.approx(0.0096273, abs=1e-7)
    assert study.solved_slope("subjective") / 12 == pytest.approx(0.0144386, abs=1e-7)


def test_table_9_is_recomputed(study):
    published = {
        "female": (44.829, 36.801),
        "smoking": (31.907, 35.838),
        "good_health": (42.013, 38.249),
        "alcohol": (35.538, 36.154),
        "chronic_illness": (35.839, 36.398),
        "high_income": (38.474, 36.190),
        "obese": (34.112, 36.17),  # the printed 35.636 does not follow from the printed effect
    }
    ours = pd.concat([study.table_9("objective"), study.table_9("subjective")], axis=1)
    expected = np.array(list(published.values()))
    assert ours.loc[list(published)].to_numpy() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("age", [25, 45.5, 74])
def test_each_curve_solves_the_papers_equations(age):
    pairs = np.array([(i, j) for i in range(11) for j in range(i)])
    frame = answers(pairs, age).curves(ties="drop", origin=25).frame
    # A3, A4 and A7, in months from age 25.
    lam, gamma = np.exp(frame["subjective_level"]) / 12, frame["subjective_slope"] / 12
    now = 12 * (age - 25)
    for stated, target in zip(np.clip(pairs.T / 10, 0.01, 0.99), (600, 660), strict=True):
        ours = np.exp(lam / gamma * (np.exp(gamma * now) - np.exp(gamma * target)))
        assert ours.to_numpy() == pytest.approx(stated, abs=1e-9)
    inner = (gamma * np.log(2) / (lam * np.exp(gamma * now)) + 1).to_numpy()
    median = np.where(inner > 0, np.log(np.abs(inner)) / gamma / 12, np.inf)
    assert frame["subjective_life"].to_numpy() == pytest.approx(median, abs=1e-6)


def test_exact_answers_give_back_the_curves():
    level, slope = np.array([-9, -4, -12, -5]), np.array([0.11, 0, 0.2, -0.03])
    df = pd.DataFrame({"age": [30, 50, 68, 40], "t1": [75, 75, 80, 75], "t2": [80, 85, 85, 80]})
    law, asked = bf.Law(bf.Gompertz(), origin=25, level=level, slope=slope), ("t1", "t2")
    df[["a", "b"]] = simulate_answers(law, df, age="age", targets=asked, scale=None)
    assert df.loc[1, "b"] == pytest.approx(np.exp(-35 * np.exp(-4)))
    given = Answers(df, age="age", chances=("a", "b"), targets=asked, scale=1)
    curves = given.curves(ties="drop", extreme=1e-9, origin=25)
    assert curves.law.parameters["level"] == pytest.approx(level)
    assert curves.law.parameters["slope"] == pytest.approx(slope, abs=1e-10)
    assert curves.counts["kept, median infinite"] == 1


def test_each_rule_is_applied_and_counted():
    pairs = [(8, 5), (10, 7), (3, 0), (5, 5), (10, 10), (0, 0), (4, 6), (np.nan, 3)]
    given = answers(pairs, missing="drop")
    kinds = {"missing": 1, "falling": 3, "tied": 3, "inconsistent": 1, "zero": 2, "certainty": 2}
    assert given.counts.to_dict() == kinds
    dropped, shifted = given.curves(ties="drop"), given.curves(ties=0.05)
    assert list(dropped.frame.index) == [0, 1, 2]
    assert list(dropped.counts.iloc[:5]) == [1, 1, 3, 3, 2]
    assert list(shifted.counts[["tied, shifted", "kept"]]) == [3, 6]
    expected = [(0.8, 0.5), (0.99, 0.7), (0.3, 0.01), (0.525, 0.475), (0.99, 0.94), (0.06, 0.01)]
    assert shifted.law.survival(45, [75, 80]) == pytest.approx(np.array(expected))
    assert "inconsistent" in repr(given)


def test_answers_that_the_rule_for_extremes_makes_equal_are_ties():
    curves = answers([(100, 99), (80, 50)], scale=100).curves(ties="drop")
    assert curves.counts["tied, dropped"] == 1


def test_the_regression_has_the_closed_form_of_nested_equations(study, people):
    import statsmodels.api as sm

    curves = study.stated(people).curves(ties="drop", origin=25)
    result, frame = study.regression(curves).mle(), curves.frame
    slope = frame["subjective_slope"]
    x = sm.add_constant(frame[study.COVARIATES]).assign(slope=slope - slope.mean())
    level = sm.OLS(frame["subjective_level"], x).fit()
    assert list(result.estimates) == pytest.approx([*level.params[:-1], slope.mean()], abs=1e-7)
    alone = sm.OLS(slope, np.ones(len(slope))).fit()
    assert result.log_likelihood == pytest.approx(level.llf + alone.llf)
    assert list(result.standard_errors[1:]) == pytest.approx(
        [*level.bse[1:-1], *alone.bse], rel=0.01
    )


def test_with_the_same_covariates_the_posterior_is_students(study, few):
    import statsmodels.api as sm

    curves = study.exact(few.iloc[:12])
    model, x = Regression(curves, level="female", slope="female"), curves.frame["female"]
    fit = model.fit(seed=1, draws=2000)
    for name in ("level", "slope"):
        ols = sm.OLS(curves.frame[f"subjective_{name}"], sm.add_constant(x)).fit()
        assert model.mle().estimates[f"{name}[female]"] == pytest.approx(ols.params["female"])
        freedom = len(x) - 3  # n − k − 1 for two equations
        exact = stats.t(freedom, ols.params["female"], ols.bse["female"] * np.sqrt(1 + 1 / freedom))
        assert (
            stats.kstest(fit.idata["posterior"][name][:, ::3, 1].values.ravel(), exact.cdf)[1]
            > 1e-3
        )
        squares = ols.ssr / fit.idata["posterior"][f"{name}_sd"][:, ::3].values.ravel() ** 2
        assert stats.kstest(squares, stats.chi2(freedom).cdf).pvalue > 1e-3


def test_table_8_is_recovered(study, people):
    assert_recovered(study.regression(study.exact(people)).mle(), study.truth("subjective"))
    rounded = RoundedRegression(study.stated(people), level=study.FORMULA, origin=25).mle()
    assert_recovered(rounded, study.truth("subjective"))
    assert rounded.spread["slope_sd"] == pytest.approx(study.SLOPE_SD, rel=0.1)
    law = study.gompertz(study.levels("objective", people), study.solved_slope("objective"))
    deaths = study.followed(people, law, np.random.default_rng(2))
    assert_recovered(deaths.mle(), study.truth("objective"))


def test_table_6_is_recovered(study, people):
    published = study.truth("table_6")
    published["level[subjective_life]"] = 12 * -0.0004
    result = study.table_6(people, np.random.default_rng(2)).mle()
    assert_recovered(result, published[result.estimates.index])


@pytest.mark.slow
def test_the_gaps_of_table_9_are_recovered(study, people):
    law = study.gompertz(study.levels("objective", people), study.solved_slope("objective"))
    real = study.followed(people, law, np.random.default_rng(2)).fit(seed=1, progress=False)
    beliefs = study.regression(study.exact(people)).fit(seed=1)
    for name, published in (("reference", -1.244), ("female", -8.028), ("smoking", 3.931)):
        at = study.PROFILES[name]
        gap = beliefs.gap(real, age=45, of="median_life", at=at).summary(ci_prob=0.997).iloc[0]
        assert gap["lower"] < published < gap["upper"]


@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
def test_subjective_against_objective_life_has_an_interval(study, few):
    lives = study.gompertz(-9, 0.115).simulate(250, entry=60, seed=1).assign(female=few["female"])
    data, at = bf.Lifetimes(lives, entry="entry", exit="exit", event="died"), {"female": 1}
    real = bf.Model(data, level="female", frailty=None, origin=25).fit(seed=1, progress=False)
    beliefs = Regression(study.exact(few), level="female").fit(seed=1)
    gap = beliefs.gap(real, age=45, of="median_life", at=at).summary().iloc[0]
    own, other = (fit.median_life(45, at=at).draws for fit in (beliefs, real))
    level, slope = beliefs.idata["posterior"]["level"], beliefs.idata["posterior"]["slope"][..., 0]
    median = np.log1p(slope * np.log(2) / np.exp(level.sum("level_term") + 20 * slope)) / slope
    assert own.values == pytest.approx(median.values)
    assert gap["mean"] == pytest.approx(float(own.mean() - other.mean()))
    assert gap["sd"] == pytest.approx(np.hypot(float(own.std()), float(other.std())), rel=0.05)


def box_probability(row, level, slope, spread):
    """Integrate the bivariate normal over the curves that round to a row's answers."""
    sd, tilt, rho = spread
    b = slope + tilt * np.linspace(-9, 9, 20_000)
    ends = []
    for said, target in ((row.said_1, row.target_1), (row.said_2, row.target_2)):
        exposure = (np.exp(b * (target - 25)) - np.exp(b * (row.age - 25))) / b
        with np.errstate(divide="ignore"):
            H = -np.log(np.clip([[said + 0.5], [said - 0.5]], 0, 10) / 10)
            ends.append(np.log(H / exposure))
    low, high = np.maximum(ends[0][0], ends[1][0]), np.minimum(ends[0][1], ends[1][1])
    mean, scale = level + rho * sd * (b - slope) / tilt, sd * np.sqrt(1 - rho**2)
    mass = np.maximum(stats.norm.cdf(high, mean, scale) - stats.norm.cdf(low, mean, scale), 0)
    return integrate.trapezoid(mass * stats.norm.pdf(b, slope, tilt), b)


def test_the_rounded_likelihood_matches_a_fine_grid(study, few):
    few = few.iloc[:120].copy()
    few.loc[:3, ["said_1", "said_2"]] = [(0, 0), (10, 10), (10, 0), (5, 5)]
    result = RoundedRegression(study.stated(few), level="female", slope="smoking", origin=25).mle()
    a, female, b, smoking = result.estimates
    chances = [
        box_probability(row, a + female * row.female, b + smoking * row.smoking, result.spread)
        for row in few.itertuples()
    ]
    assert result.log_likelihood == pytest.approx(np.log(chances).sum(), abs=2e-3)


def test_on_a_fine_scale_rounding_changes_nothing(study, few):
    few = few[(few["exact_1"] < 0.999) & (few["exact_2"] > 0.001)].copy()
    few[["a", "b"]] = np.round(1e5 * few[["exact_1", "exact_2"]])
    given = Answers(few, chances=("a", "b"), scale=1e5, **study.QUESTIONS)
    formulas = {"level": "female", "slope": "smoking"}
    result = RoundedRegression(given, origin=25, **formulas).mle()
    exact = Regression(study.exact(few), **formulas).mle()
    assert np.abs((result.estimates - exact.estimates) / exact.standard_errors).max() < 0.03
    assert list(result.standard_errors) == pytest.approx(list(exact.standard_errors), rel=0.02)
    assert list(result.spread) == pytest.approx(list(exact.spread), rel=0.005)


def test_the_scale_and_the_origin_do_not_change_the_fit(study, few):
    percent = few.assign(a=10 * few["said_1"], b=10 * few["said_2"], step=10)
    given = Answers(percent, chances=("a", "b"), scale=100, **study.QUESTIONS)
    one, other = (
        RoundedRegression(given, step="step"),
        RoundedRegression(study.stated(few), origin=25),
    )
    assert one.mle().law().median_life(45) == pytest.approx(
        other.mle().law().median_life(45), abs=0.01
    )


@pytest.mark.slow
def test_the_rounded_posterior_is_that_of_importance_sampling(study, few):
    model = RoundedRegression(study.stated(few.iloc[:80]), origin=25)
    fit, rng = model.fit(seed=1), np.random.default_rng(1)
    assert fit.idata.attrs["likelihood_error"] < 0.01
    mode, basis, _, _ = model._mode(priors=True)
    proposal = stats.multivariate_t(mode, 1.5 * basis @ basis.T, df=8, seed=rng)
    points, nodes = proposal.rvs(3000), model._intervals.nodes(mode + np.eye(5)[3] * 0.2, 6, 1e-12)
    tau, sigma = np.exp(points[:, 2:4]).T
    weight = np.array([model._intervals.value(point, nodes) for point in points]) - proposal.logpdf(
        points
    )
    weight += stats.halfnorm.logpdf(tau, 0, 2.5) + stats.halfnorm.logpdf(sigma, 0, 0.25)
    weight += stats.norm.logpdf(25 - points[:, 4], few["target_1"][:80].mean(), 25) + np.log(
        tau * sigma
    )
    weight = np.exp(weight - weight.max())
    for name, values in (("slope[Intercept]", points[:, 1]), ("slope_sd", sigma)):
        row = fit.summary().loc[name]
        assert abs(row["mean"] - np.average(values, weights=weight)) < 0.12 * row["sd"]
        assert row["sd"] == pytest.approx(np.sqrt(np.cov(values, aweights=weight)), rel=0.1)
    assert fit.summary().equals(model.fit(seed=1).summary())


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.one_in(2)
def test_dropping_ties_is_biased_and_the_measurement_model_is_not(study, skewed):
    ties, table = study.bias_of_ties(4000, np.random.default_rng(1), skewed)
    error = table - table.loc["exact, everyone"]
    assert ties > 0.2
    assert error.loc["ties dropped", "slope"] > 0.03
    assert error.loc["ties dropped", "woman's life"] < -3
    assert error.loc["exact, ties dropped", "female"] > 0.15
    assert np.all(error.loc["measurement model"].abs() < [0.004, 0.05, 0.05, 0.5, 0.5])


def test_rows_without_a_covariate_are_dropped_only_on_request(study, few):
    gappy = few.assign(female=few["female"].mask(few.index % 10 == 0))
    gappy.loc[1, ["said_1", "said_2"]] = 3, 8
    with pytest.raises(bf.DataError, match="'female' is missing"):
        RoundedRegression(study.stated(gappy), level="female")
    given = Answers(
        gappy, chances=("said_1", "said_2"), scale=10, missing="drop", **study.QUESTIONS
    )
    complete = study.stated(gappy.dropna().drop(1))
    for make in (RoundedRegression, lambda a, level: Regression(a.curves(ties=0.05), level=level)):
        result, expected = (make(one, level="female").mle() for one in (given, complete))
        assert list(result.estimates) == pytest.approx(list(expected.estimates))
        assert "25 rows with missing values dropped" in result.summary().notes[2]
        assert "inconsistent" in result.summary().notes[2]


def test_a_group_that_is_all_certain_is_flagged(study, few):
    few = few.assign(sure=1 * (few.index < 8))
    few.loc[:7, ["said_1", "said_2"]] = 10
    with pytest.warns(bf.FitWarning, match="no bound on the hazard of 8 respondents"):
        RoundedRegression(study.stated(few), level="sure").mle()


def test_answers_that_heap_at_one_half_are_flagged(study, few):
    few = few.copy()
    few.loc[:50, ["said_1", "said_2"]] = 5
    with pytest.warns(bf.FitWarning, match="Rounding cannot explain"):
        RoundedRegression(study.stated(few)).mle()


def test_too_few_draws_are_flagged_in_each_quantity(study, few):
    with pytest.warns(bf.FitWarning):
        fit = Regression(study.exact(few)).fit(seed=1, draws=20)
    assert any("effective sample size" in note for note in fit.median_life(45).notes)


def test_bad_input_is_refused(study, few):
    pairs = [(8, 5), (7, 6)]
    calls = {
        "above scale=10": lambda: answers([(80, 50)]),
        "is negative": lambda: answers([(-9, 5)]),
        "is missing": lambda: answers([(np.nan, 5)]),
        "not rising ages": lambda: answers(pairs, age=76),
        "earlier target first": lambda: answers([(2, 5)] * 20),
        "two values": lambda: answers(pairs, chances="p75"),
        "twice": lambda: answers(pairs, chances=("p75", "P75")),
        "ties= must be": lambda: answers(pairs).curves(ties=5),
        "extreme= must be": lambda: answers(pairs).curves(ties="drop", extreme=0),
        "before the origin": lambda: answers(pairs).curves(ties="drop", origin=50),
        "No respondent": lambda: answers([(5, 5)]).curves(ties="drop"),
        "takes answers.curves": lambda: Regression(answers(pairs)),
        "cannot give 2 coefficients": lambda: Regression(answers(pairs).curves(ties="drop")),
        "hardly differ": lambda: Regression(answers([(8, 5)] * 20).curves(ties="drop")),
        "no column 'smokes'": lambda: RoundedRegression(study.stated(few), level="smokes"),
        "group\\) terms": lambda: RoundedRegression(study.stated(few), level="(1 | female)"),
        "not a multiple": lambda: RoundedRegression(answers([(7.5, 5)])),
        "at most half": lambda: RoundedRegression(answers([(0.8, 0.5)], scale=1)),
    }
    for message, call in calls.items():
        with pytest.raises(bf.DataError, match=message):
            call()
    with pytest.warns(bf.FitWarning, match="means certainty"):
        answers([(0.8, 0.5)] * 20)


@pytest.mark.slow
def test_the_measurement_models_intervals_cover(study):
    published, scores = study.truth("objective"), []
    for seed in range(100):
        given = study.stated(simulated(study, 2000, "objective", seed))
        result = RoundedRegression(given, level=study.FORMULA, origin=25).mle()
        scores.append((result.estimates - published) / result.standard_errors)
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.02)
    assert np.abs(np.mean(scores, axis=0)).max() < 0.35


@pytest.mark.slow
def test_the_script_prints_and_draws(study, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study.main()
    assert "measurement model" in capsys.readouterr().out
    assert (tmp_path / "out" / "subjective.png").stat().st_size > 20_000
