"""Curves over age on real populations, beside other software, and where the law is true.

Run the slow tests with `-s` to see the figures that docs/validation.md reports.
"""

import warnings

import kinds
import life_tables as tables
import numpy as np
import pandas as pd
import pytest
from curved import natural
from life_tables import counts, mean
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf


def at_knots(result, knots):
    """Return a spline's log hazard at its knots, and the standard errors."""
    names = ["level[Intercept]", *(f"spline[{knot:.1f}]" for knot in knots[1:])]
    sums = np.eye(len(knots))
    sums[:, 0] = 1
    covariance = sums @ result.covariance.loc[names, names].to_numpy() @ sums.T
    return sums @ result.estimates[names], np.sqrt(np.diag(covariance))


def flchain(df):
    return kinds.lifetimes(df.assign(died=df["cause"].notna()))


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_a_spline_of_counts_is_rs_poisson_regression(shared):
    line, df = tables.reference(shared, "spline_counts_nld_female")
    data = counts(df.query("year == 2019 and age >= 30"))
    result = bf.Model(data, baseline=bf.Spline(line["knots"]), frailty=None, origin=30).mle()
    values, errors = at_knots(result, line["knots"])
    assert result.log_likelihood == pytest.approx(line["log_likelihood"], abs=1e-3)
    assert_allclose(values, list(line["estimates"].values()), atol=1e-3)
    assert_allclose(errors, list(line["standard_errors"].values()), rtol=2e-3)


@pytest.mark.parametrize("origin", [0, 50])
@pytest.mark.filterwarnings("ignore::bayesfrail.DataWarning")
def test_a_spline_of_people_is_survpens(shared, origin):
    line, df = tables.reference(shared, "spline_people_flchain")
    spline = bf.Spline(line["knots"])
    result = bf.Model(flchain(df), level="male", baseline=spline, frailty=None, origin=origin).mle()
    values, errors = at_knots(result, line["knots"])
    assert result.log_likelihood == pytest.approx(line["log_likelihood"], abs=1e-3)
    assert_allclose(
        [*values, result.estimates["level[male]"]], [*line["estimates"].values()], atol=1e-3
    )
    assert_allclose(errors, list(line["standard_errors"].values())[:-1], rtol=2e-3)
    years = result.law(pd.DataFrame({"male": [0, 1]})).life_expectancy(65, max_age=110)
    assert_allclose(years, list(line["derived"].values()), atol=1e-3)


@pytest.mark.parametrize("options", [{"frailty": None}, {"slope": "male"}])
@pytest.mark.filterwarnings("ignore::bayesfrail.DataWarning")
def test_the_hazard_ratio_changes_with_age_as_in_survpen(shared, options):
    line, df = tables.reference(shared, "spline_people_varying_flchain")
    model = bf.Model(flchain(df), level="male", shape="male", origin=50, **options)
    ratio = model.fit(seed=1, progress=False).hazard_ratio("male", 1, 0, age=line["effect_knots"])
    found = np.log(ratio.draws).mean(("chain", "draw")).to_numpy()
    theirs, errors = (
        np.array([line[key][f"male_{age}"] for age in line["effect_knots"]])
        for key in ("estimates", "standard_errors")
    )
    print(f"\n{options}: {found.round(2)}; survPen's {theirs.round(2)} ± {errors.round(2)}")
    assert (abs(found - theirs) < 2 * errors).all()
    assert found[1] > found[2]


@pytest.mark.slow
def test_a_strong_covariate_tells_frailty_from_a_shape():
    case = kinds.case("stock", n=12_000, **{"level[x]": -1.2})
    fit = case.model(shape="1").fit(seed=1, progress=False)
    row = fit.summary().loc["variance"]
    print(f"\nv = 0.5 is estimated as {row['mean']:.3f} ± {row['sd']:.3f}")
    assert abs(row["mean"] - 0.5) < 3 * row["sd"] < 0.25  # and so far from 0
    assert "Only effects that fade with age" in " ".join(fit.summary().notes)


def held(cells, first, **options):
    """Say which intervals for the sexes and their gap hold the plain table, and how far off."""
    cells = cells.query("@first <= age < 100")
    model = bf.Model(counts(cells), level="sex", slope="sex", origin=first, **options)
    ages = [age for age in (0, 30, 65, 80) if age >= first]
    years = model.fit(seed=1, progress=False).life_expectancy(ages, by="sex", max_age=100)
    women, men = (
        np.array([tables.chiang(rows, age)[0] for age in ages]) for _, rows in cells.groupby("sex")
    )
    table = pd.concat([years.summary(), years.contrast("sex", "female", "male").summary()])
    plain = np.r_[women, men, women - men]
    inside = (table["lower"] <= plain) & (plain <= table["upper"])
    return pd.DataFrame({"held": inside.to_numpy(), "error": abs(table["mean"].to_numpy() - plain)})


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
@pytest.mark.slow
def test_a_nations_intervals_hold_its_table_from_birth(shared):
    cells = tables.nation(shared, "PRT").query("year == 1960")
    assert held(cells, 0, shape="sex")["held"].all()
    assert held(cells, 0)["error"].max() > 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_three_nations_in_three_years_from_three_ages(shared):
    cases = [
        (cells[cells["year"] == year], first)
        for cells in (tables.nation(shared, country) for country in tables.COUNTRIES)
        for year in (1960, 1990, min(cells["year"].max(), 2019))
        for first in (0, 30, 65)
    ]
    law, shaped = (pd.concat(held(*case, shape=shape) for case in cases) for shape in (None, "sex"))
    for name, found in (("law", law), ("shape", shaped)):
        print(f"\n{name}: {found['held'].sum()} of {len(found)}, off by {found['error'].max():.2f}")
    assert shaped["held"].mean() >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("sexes", [["Female"], ["Male"], ["Female", "Male"]], ids=str)
@pytest.mark.filterwarnings("ignore:The exposures suggest")  # the plain table ignores growth too
def test_pooled_shapes_give_englands_deciles_their_tables(shared, sexes):
    df = tables.england(shared).query("sex in @sexes")
    formula = "(1 | imd)" if len(sexes) == 1 else "sex + (1 | imd) + (1 | imd:sex)"
    fit = bf.Model(counts(df), level=formula, shape=formula).fit(seed=1, progress=False)
    by = ["sex", "imd"][2 - len(sexes) :]
    plain = np.reshape([tables.chiang(rows)[0] for _, rows in df.groupby(by)], (-1, 10))
    error = mean(fit.life_expectancy(0, by=by)).reshape(-1, 10) - plain
    gap = error[:, -1] - error[:, 0]
    print(f"\n{sexes}: off by up to {abs(error).max():.2f}, the gap by {abs(gap).max():.2f}")
    assert abs(error).max() < 0.15
    assert abs(gap).max() < 0.2


@pytest.mark.slow
def test_pooled_shapes_predict_denmarks_municipalities_best(shared):
    df = tables.denmark(shared).query("exposure > 0").eval("exposure = exposure / 2")
    half = np.random.default_rng(0).binomial(df["deaths"].astype(int), 0.5)
    scores = {"tables": stats.poisson.logpmf(df["deaths"] - half, np.maximum(half, 0.5)).sum()}
    for shape in ("sex", "sex + (1 | area)"):
        data = counts(df.assign(deaths=half))
        model = bf.Model(data, level="sex + (1 | area)", slope="sex", shape=shape, frailty=None)
        with warnings.catch_warnings(action="ignore", category=bf.FitWarning):  # of so few draws
            fit = model.fit(seed=1, draws=200, tune=200, chains=2, progress=False)
        drawn = fit.to_arviz(predictive=True, log_likelihood=False, seed=1)["posterior_predictive"]
        expected = np.maximum(drawn["counts"].mean(("chain", "draw")), 0.003)
        scores[shape] = stats.poisson.logpmf(df["deaths"] - half, expected).sum()
    print(f"\n{pd.Series(scores).round()}")
    assert scores["sex + (1 | area)"] > max(scores["sex"], scores["tables"]) + 10


@pytest.mark.slow
@pytest.mark.parametrize("frailty", ["gamma", "none"])
def test_where_the_law_is_true_a_shape_costs_little(frailty):
    ratios = []
    for seed in range(20):
        case = kinds.case("stock", frailty=frailty, n=4000, seed=seed, **{"level[x]": 0})
        data = kinds.lifetimes(case.df[:2000])
        widths = []
        for shape in ("male", "1", None):
            model = bf.Model(data, level="male", shape=shape, frailty=case.law.frailty, origin=50)
            table = model.fit(seed=1, progress=False).life_expectancy(65, by="male").summary()
            widths.append(np.mean(table["upper"] - table["lower"]))
        ratios.append(np.array(widths[:2]) / widths[2])
    print(f"\n{frailty}: mean {np.mean(ratios, 0).round(3)}, most {np.max(ratios, 0).round(3)}")
    assert np.mean(ratios, axis=0).max() <= 1.15


def life_to_100(rates):
    return np.sum(-np.diff(np.exp(-np.cumsum(np.r_[0, rates]))) / rates)


def topals(deaths, exposure, standard):
    """Return the rates of TOPALS: the standard times a broken line, whose steps are penalised."""
    knots = [0, 1, 10, 20, 40, 70, 99]
    basis = np.array([np.interp(np.arange(100), knots, unit) for unit in np.eye(7)]).T
    steps = np.diff(np.eye(7), axis=0)
    penalty, offsets = 2 * steps.T @ steps, np.zeros(7)
    for _ in range(60):
        expected = exposure * standard * np.exp(basis @ offsets)
        slope = basis.T @ (deaths - expected) - penalty @ offsets
        offsets += np.linalg.solve(basis.T * expected @ basis + penalty, slope).clip(-1, 1)
    return standard * np.exp(basis @ offsets)


def test_icelands_women_on_a_dutch_standard_agree_with_topals(shared):
    line, df = tables.reference(shared, "topals_iceland_female")
    df = df[df["male"] == 0]
    dutch = pd.read_csv(shared / "reference" / "extended" / line["standard"])
    dutch = dutch.query("2002 <= year <= 2011").groupby("age", as_index=False).sum()
    dutch = dutch.eval("rate = deaths / exposure")
    theirs = topals(*(x.to_numpy() for x in (df["deaths"], df["exposure"], dutch["rate"])))
    offsets = np.log(theirs / dutch["rate"])[line["knots"]]
    assert_allclose(offsets, list(line["estimates"].values()), atol=1e-4)
    model = bf.Model(counts(df), baseline=bf.Standard(bf.Rates(dutch)), shape="1")
    row = model.fit(seed=1, progress=False).life_expectancy(0).summary().iloc[0]
    assert row["mean"] == pytest.approx(line["derived"]["e0"], abs=line["derived"]["e0_se"])
    assert row["sd"] == pytest.approx(line["derived"]["e0_se"], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("size", [5_000, 20_000, 100_000])
def test_a_standard_serves_small_populations_as_well_as_topals(shared, size):
    schedules = {
        (country, sex): rows.groupby("age", as_index=False)[["deaths", "exposure"]]
        .sum()
        .eval("rate = deaths / exposure")
        for country in tables.COUNTRIES
        for sex, rows in tables.nation(shared, country)
        .query("2010 <= year <= 2014 and age < 100")
        .groupby("sex")
    }
    pairs = [(a, b) for a in schedules for b in schedules if a[0] != b[0] and a[1] == b[1]]
    rows = []
    for seed in range(240):
        true, standard = (schedules[key] for key in pairs[seed % len(pairs)])
        exposure = (size * true["exposure"] / true["exposure"].sum()).to_numpy()
        deaths = np.random.default_rng([size, seed]).poisson(exposure * true["rate"])
        data = counts(true.assign(deaths=deaths, exposure=exposure))
        model = bf.Model(data, baseline=bf.Standard(bf.Rates(standard)), shape="1")
        with warnings.catch_warnings(action="ignore", category=bf.FitWarning):  # of so few draws
            fit = model.fit(seed=seed, draws=500, tune=150, chains=1, progress=False)
        ours = fit.life_expectancy(0, max_age=100).summary().iloc[0]
        theirs = life_to_100(topals(deaths, exposure, standard["rate"].to_numpy()))
        truth = life_to_100(true["rate"].to_numpy())
        rows.append(
            (abs(ours["mean"] - truth), abs(theirs - truth), ours["lower"] < truth < ours["upper"])
        )
    found = pd.DataFrame(rows, columns=["error", "TOPALS", "covers"])
    worse = found["error"] - found["TOPALS"]
    print(f"\n{size}: {found.mean().round(3).to_dict()}, difference ± {worse.sem():.3f}")
    assert worse.mean() < 2 * worse.sem()
    assert 0.92 <= found["covers"].mean() <= 0.98


def replicate(curves, rng):
    """Draw parameters from the priors, and people from them; give the truths' posterior ranks."""
    normal = {"level[Intercept]": (-4.5, 0.3), "level[male]": (0.4, 0.2)}
    normal |= {"slope[Intercept]": (0.1, 0.015), "slope[male]": (0, 0.01)}
    level, male, b, steeper = (rng.normal(*moments) for moments in normal.values())
    v = rng.exponential(0.5)
    ages = np.linspace(60, 100, 4001)
    common, difference = (natural(curves["shape_knot"].values, f)(ages) for f in curves.values.T)
    log_h = (
        level
        + b * (ages - 60)
        + common
        + np.outer([0, 1], male + steeper * (ages - 60) + difference)
    )
    h = np.exp(log_h.clip(max=50))
    H = np.cumsum(np.c_[[0, 0], (h[:, 1:] + h[:, :-1]) / 2 * 0.01], axis=1)
    survival = np.exp(-np.log1p(v * H) / v)
    years = np.trapezoid(survival[:, 500:] / survival[:, 500:501], dx=0.01)

    sexes = []
    for sex, total in enumerate(H):
        entry = rng.uniform(60, 92, 1000)
        before = np.interp(entry, ages, total)
        z = np.maximum(rng.gamma(1 / v, v / (1 + v * before)), 1e-200)  # among those alive at entry
        death = np.interp(before + rng.exponential(size=1000) / z, total, ages, right=np.inf)
        last = np.minimum(entry + 12, 100)
        exit = np.maximum(np.minimum(death, last), entry + 1e-6)
        sexes.append(
            pd.DataFrame({"male": sex, "entry": entry, "exit": exit, "died": death < last})
        )
    priors = {name: bf.Prior("Normal", mu=m, sigma=s) for name, (m, s) in normal.items()}
    model = shaped(pd.concat(sexes, ignore_index=True), priors=priors)
    with warnings.catch_warnings(action="ignore", category=bf.FitWarning):  # of so few draws
        fit = model.fit(
            seed=int(rng.integers(2**31)), draws=400, tune=250, chains=2, progress=False
        )
    found = fit.life_expectancy(65, by="male", max_age=100)
    pairs = {
        "women's years from 65": (found.sel(male=0).draws, years[0]),
        "sex gap at 65": (found.contrast("male", 0, 1).draws, years[0] - years[1]),
        "men's hazard at 90": (
            fit.hazard(90, at={"male": 1}).draws,
            h[1, 3000] / (1 + v * H[1, 3000]),
        ),
        "variance": (fit.idata.posterior["variance"], v),
    }
    ranks = {name: float((draws < truth).mean()) for name, (draws, truth) in pairs.items()}
    return ranks | {"diverged": bool(fit.idata.sample_stats["diverging"].any())}


def shaped(df, **options):
    formulas = dict.fromkeys(("level", "slope", "shape"), "male")
    return bf.Model(kinds.lifetimes(df), origin=60, **formulas, **options)


@pytest.mark.slow
def test_intervals_with_a_shape_are_calibrated():
    replicates = 200
    law = bf.Law(bf.Gompertz(), bf.Gamma(), origin=60, level=-4.3, slope=0.1, variance=0.5)
    entry = np.linspace(60, 92, 2000)
    pilot = law.simulate(entry=entry, follow_up=12, max_age=100, seed=0).assign(
        male=np.arange(2000) % 2
    )
    curves = shaped(pilot).prior_predictive(seed=0, draws=replicates).idata.posterior["shape"][0]
    ranks = pd.DataFrame(replicate(curves[j], np.random.default_rng(j)) for j in range(replicates))
    print(f"\nfits that diverged: {ranks.pop('diverged').sum()}")
    for rate in (0.95, 0.5):
        covers = (abs(ranks - 0.5) < rate / 2).sum()
        print(rate, (covers / replicates).to_dict())
        assert covers.between(*stats.binom.interval(0.999, replicates, rate)).all()
    uniform = ranks.apply(lambda column: stats.kstest(column, "uniform").pvalue)
    print(uniform.round(3).to_dict())
    assert (uniform > 0.001).all()


@pytest.mark.slow
def test_pymcs_sampler_gives_the_same_shaped_posterior():
    people = kinds.lifetimes(bf.datasets.channing().drop(columns="id"))
    model = bf.Model(people, level="sex", shape="1", frailty=None, origin=60)
    with warnings.catch_warnings(action="ignore", category=bf.FitWarning):  # PyMC's may diverge
        fits = [model.fit(seed=1, progress=False, chains=2, sampler=s) for s in ("auto", "pymc")]
    ours, theirs = (fit.life_expectancy(75, by="sex", max_age=100).summary() for fit in fits)
    assert (abs(ours["mean"] - theirs["mean"]) < 0.15 * ours["sd"]).all()
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("starts", [[0, 1, *range(5, 95, 5)], [0, 1, 20, *range(30, 95, 5)]])
def test_wide_cells_of_a_large_nation_give_a_plausible_childhood_without_divergences(starts, dated):
    """The truth is the United States' life table, whose people are counted in wide cells."""
    table = bf.datasets.us_life_table().query("sex == 'male'")
    rate = -np.log1p(-table["qx"].clip(upper=0.9).to_numpy())
    dying = -2e5 * np.diff(np.exp(-np.cumsum(np.r_[0, rate])))
    cells = pd.DataFrame({"age": starts, "width": np.diff([*starts, np.inf])})
    cells["deaths"] = np.add.reduceat(dying, starts).round()
    cells["exposure"] = np.add.reduceat(dying / rate, starts)
    cells = cells.merge(pd.DataFrame({"year": range(2010, 2015)}), how="cross")
    columns = {name: name for name in ("age", "width", "deaths", "exposure", "year")}
    model = bf.Model(
        bf.Counts(cells, **columns), level="period" if dated else "1", shape="1", frailty=None
    )
    fit = model.fit(seed=1, draws=300, progress=False)
    at = {"period": 2012.5} if dated else {}
    assert not fit.idata["sample_stats"]["diverging"].any()
    expectancy = fit.life_expectancy(0, at=at).draws.mean()
    assert expectancy == pytest.approx(np.sum(dying / rate) / 2e5, abs=0.05)
    ages = np.array([3, 7, 12, 17])
    ratios = fit.hazard(ages + 0.5, at=at).draws.median(["chain", "draw"]) / rate[ages]
    assert np.all((ratios > 1 / 3) & (ratios < 3))


def beside_frailty(df):
    """Return the largest upper ends of b and v by sex, from age 65. Any warning is an error."""
    table = bf.Counts(df, age="age", deaths="deaths", exposure="exposure")
    model = bf.Model(table, level="sex", slope="sex", shape="sex", origin=65)
    upper = model.fit(seed=1, progress=False).parameters(by="sex").summary()["upper"].unstack()
    return upper[["slope", "variance"]].max()


def test_age_heaping_does_not_pass_for_strong_frailty():
    df = bf.datasets.denmark().query("year == 1980 and 65 <= age < 99")
    last = df["age"] % 10
    heaping = 1 + 0.25 * (last == 0) + 0.1 * (last == 5) - 0.15 * last.isin([1, 9])
    heaped = df.assign(deaths=10 * df["deaths"] * heaping, exposure=10 * df["exposure"])
    assert np.all(beside_frailty(heaped) < [0.2, 1])


@pytest.mark.slow
@pytest.mark.parametrize("country", tables.COUNTRIES)
def test_beside_a_shape_the_slope_and_the_variance_stay_plausible(shared, country):
    df = tables.nation(shared, country).query("65 <= age < 100 and year % 5 == 0 and exposure > 0")
    upper = pd.DataFrame([beside_frailty(rows) for _, rows in df.groupby("year")])
    print(f"{country}, {len(upper)} years: the upper ends reach {upper.max().round(2).to_dict()}")
    assert np.all(upper < [0.2, 1])
