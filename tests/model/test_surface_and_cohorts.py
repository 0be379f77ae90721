"""A walk of the shape and the effects of cohorts, against a law that is written apart."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from by_year import ORIGIN, WALK, cells, counts, drawn, law_of, lives, people, truth
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.likelihood.approximations import approximations_of
from bayesfrail.likelihood.exact import log_likelihood
from bayesfrail.model.effects.base import select

FORMULAS = {"level": f"{WALK} + walk(cohort, by=male)", "shape": "male + walk(period, by=male)"}
FLAT = {"shape_sd": bf.Prior("Uniform", lower=0, upper=1e-12)}  # so that Gompertz's law is left
LAWS = truth(8)
each_frailty = pytest.mark.parametrize("frailty", [None, bf.Gamma()], ids=["plain", "frailty"])


@pytest.fixture(scope="module")
def table():
    return cells(LAWS, ages=range(ORIGIN, 90))


def from_priors(data, draws=4, **options):
    return drawn(data, draws, **{**FORMULAS, "priors": FLAT, "frailty": None} | options)


def whole_law(fit, male):
    """Add the first draw's surface and cohorts to its law, from the variables that a fit shows."""
    posterior = fit.idata["posterior"].to_dataset().isel(chain=0, draw=0)
    bases = {x.name: np.array(x.basis) for x in fitted_of(fit).spec.special_terms if x.of_shape}
    own = np.split(posterior["shape_walk_by_male"].to_numpy(), 2, axis=1)[male]
    surface = posterior["shape_walk"].to_numpy() @ bases["shape_walk"].T
    surface = surface + own @ bases["shape_walk_by_male"].T
    cohorts = posterior["level_cohort"] + posterior["level_cohort_by_male"].sel(male=male)
    cohorts = cohorts.to_series()

    def by_age_and_year(year, born):
        curve = surface[:5].mean(axis=0) if year < 2000 else surface[year - 2000]
        of_cohort = cohorts.iloc[:5].mean() if born < cohorts.index[0] else cohorts[int(born)]
        return curve[min(int(year - born) - ORIGIN, len(curve) - 1)] + of_cohort

    return replace(law_of(fit, male), by_age_and_year=by_age_and_year)


def first_draws_likelihoods(model, fit):
    """Return the exact log-likelihood, and that of the quickest approximation."""
    design = model._routes.design
    first = select(fitted_of(fit).posterior.coefficients, slice(1))
    quick = next(approximations_of(design)).log_likelihood(first)
    return log_likelihood(design, first)[0], quick[0]


class TestTheLikelihood:
    @each_frailty
    def test_of_counts(self, table, frailty):
        model, fit = from_priors(counts(table), frailty=frailty)
        laws = [whole_law(fit, male) for male in (0, 1)]
        rates = [laws[x.male].rate(x.year - x.age, x.age + 0.5) for x in table.itertuples()]
        expected = stats.poisson.logpmf(table["deaths"], rates * table["exposure"]).sum()
        assert_allclose(first_draws_likelihoods(model, fit), expected, rtol=1e-7)

    @each_frailty
    def test_of_lifetimes(self, frailty):
        df = people(LAWS, 400)
        model, fit = from_priors(lives(df), frailty=frailty)
        expected = 0.0
        laws = [whole_law(fit, male) for male in (0, 1)]
        for x in df.itertuples():
            law = laws[x.male]
            expected += law.log_survival(x.born, x.exit) - law.log_survival(x.born, x.entry)
            expected += x.died * np.log(law.rate(x.born, x.exit))
        assert_allclose(first_draws_likelihoods(model, fit), expected, rtol=1e-7)

    def test_wide_cells_have_the_same_by_period_tables_as_by_their_own_cohorts(self, table):
        wide = table.assign(age=table["age"] // 5 * 5, width=5)
        wide = wide.groupby(["male", "year", "age", "width"], as_index=False).sum()
        exact, quick = first_draws_likelihoods(*from_priors(counts(wide)))
        assert_allclose(quick, exact, rtol=1e-9)


class TestResults:
    @pytest.mark.parametrize(("frailty", "rtol"), [(None, 1e-9), (bf.Gamma(), 1e-3)])
    def test_a_period_table_has_the_rates_of_that_years_cells(self, table, frailty, rtol):
        fit = from_priors(counts(table), frailty=frailty)[1]
        law, ages = whole_law(fit, 1), np.arange(ORIGIN, 90)
        found = fit.hazard(ages + 0.5, at={"male": 1, "period": 2005.5}).draws[0, 0]
        assert_allclose(found, [law.rate(2005 - age, age + 0.5) for age in ages], rtol=rtol)

    def test_a_periods_life_expectancy_is_the_integral_of_its_rates(self, table):
        fit, at = from_priors(counts(table))[1], {"male": 0, "period": 2030.5}
        ages = np.arange(70, 100, 0.05) + 0.025
        rates = fit.hazard(ages, at=at).draws[0].to_numpy()
        alive = np.exp(-0.05 * (rates.cumsum(axis=1) - rates / 2))
        found = fit.life_expectancy(70, max_age=100, at=at).draws[0]
        assert_allclose(found, 0.05 * alive.sum(axis=1), atol=1e-3)

    @each_frailty
    def test_a_cohorts_years_lived(self, table, frailty):
        fit = from_priors(counts(table), frailty=frailty)[1]
        law = whole_law(fit, 1)

        def alive(age):
            return np.exp(law.log_survival(1930.25, age) - law.log_survival(1930.25, 70))

        expected = integrate.quad(alive, 70, 77, points=np.arange(70.75, 77))[0]
        found = fit.life_expectancy(70, max_age=77, at={"male": 1, "cohort": 1930.25})
        assert_allclose(found.draws[0, 0], expected, rtol=1e-6)

    def test_the_future_is_the_same_in_every_call_and_after_saving(self, table, tmp_path):
        fit = from_priors(counts(table))[1]
        fit.save(tmp_path / "fit.nc")
        together = fit.hazard(75.5, by="male", at={"period": [2020.5, 2040.5]}).draws
        alone = bf.load(tmp_path / "fit.nc").hazard(75.5, at={"male": 1, "period": 2020.5}).draws
        assert_allclose(alone, together.sel(male=1, period=2020.5), rtol=1e-10)

    def test_a_hazard_ratio_is_that_of_a_typical_year_and_cohort(self, table):
        fit = from_priors(counts(table), slope="1")[1]
        expected = np.median(np.exp(fit.idata["posterior"]["level"][..., 1]))
        assert_allclose(fit.hazard_ratios()["hazard_ratio"], [1, expected])


class TestThePrior:
    def test_the_groups_deviations_add_up_to_zero(self, table):
        posterior = from_priors(counts(table))[1].idata["posterior"]
        assert_allclose(posterior["level_cohort_by_male"].sum("male"), 0, atol=1e-12)
        women, men = np.split(posterior["shape_walk_by_male"].to_numpy(), 2, axis=-1)
        assert np.abs(men).max() > 0.01
        assert_allclose(women, -men, atol=1e-12)

    def test_cohorts_have_no_line_and_new_ones_return_to_zero(self, table):
        sizes = {"level_cohort_generation_sd": 0.1, "level_cohort_year_sd": 1e-9}
        priors = {k: bf.Prior("Uniform", lower=x, upper=1.001 * x) for k, x in sizes.items()}
        options = {"level": "male + walk(cohort)", "slope": "1", "shape": None, "priors": priors}
        fit = from_priors(counts(table), 2000, **options)[1]
        effects = fit.idata["posterior"]["level_cohort"][0]
        assert effects["cohort"][[0, -1]].to_numpy().tolist() == [2000 - 89, 2007 - ORIGIN]
        assert_allclose(np.polyfit(effects["cohort"], effects.T, 1), 0, atol=1e-5)
        logs = np.log(fit.hazard(ORIGIN, at={"male": 0, "cohort": [1947, 1948, 2000]}).draws[0])
        last, following, far = (
            logs.to_numpy() - fit.idata["posterior"]["level"][0, :, :1].to_numpy()
        ).T
        assert np.corrcoef(last, following)[0, 1] > 0.9
        assert abs(np.corrcoef(last, far)[0, 1]) < 0.07
        assert_allclose([far.mean(), far.std()], [0, 0.1], atol=0.007)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("year < 2004", {"level": "walk(cohort)"}, r"walk\(cohort\) needs at least 5 calendar"),
        ("year < 2005 and age < 65", {"level": "walk(cohort)"}, "at least 10 .* 9 cohorts"),
        ("year < 2004", {"shape": "walk(period)"}, r"walk\(period\) needs at least 5 calendar"),
        ("age > 0", {"shape": "walk(period)"}, r"level= has none. Add walk\(period\)"),
        ("age > 0", {"slope": "walk(cohort)"}, "goes in level=, and not in slope="),
        ("age > 0", {"shape": "walk(cohort)"}, "Any other term goes in level="),
        ("age > 0", {"level": "walk(cohort) + cohort"}, r"write walk\(cohort\)"),
    ],
)
def test_mistakes_are_named(table, rows, options, message):
    with pytest.raises(bf.DataError, match=message):
        bf.Model(counts(table.query(rows)), origin=ORIGIN, **options)


def test_cohorts_need_dates_and_age_as_the_time_scale(table):
    with pytest.raises(bf.DataError, match=r"year= in bf.Counts; so does walk\(cohort\)"):
        bf.Model(counts(table.query("year == 2000").drop(columns="year")), level="walk(cohort)")
    with pytest.raises(bf.DataError, match="needs age as the time scale"):
        bf.Model(lives(people(LAWS, 400)), level="walk(cohort)", time="since_entry")


def test_too_many_groups_are_refused(table):
    many = pd.concat([table.query("male == 1").assign(male=x) for x in range(400)])
    with pytest.raises(bf.DataError, match="the limit is 4,000"):
        bf.Model(counts(many), level="walk(cohort, by=male)")
