"""A fit's quantities over covariates, against sums over every person, and its predictions."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import bayesfrail as bf
from bayesfrail.prediction import averaging
from bayesfrail.prediction.interpolation import TaylorWeights

QUICK = {"seed": 1, "draws": 150, "chains": 2, "tune": 150, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")  # of the short chains


def simulated_people(n, seed=0, **columns):
    rng = np.random.default_rng(seed)
    male = rng.random(n) < 0.4
    df = pd.DataFrame(
        {
            "sex": np.where(male, "male", "female"),
            "income": np.exp(rng.normal(10 + 0.5 * male, 0.6)),
            "region": rng.choice(list("abcdef"), n),
            "born": rng.uniform(1900, 1940, n),
        }
    )
    df["land"] = np.where(df["region"] < "d", "north", "south")
    effects = df["region"].map(dict(zip("abcdef", np.linspace(-0.5, 0.5, 6), strict=True)))
    level = -5 + 0.7 * male - 0.4 * (np.log(df["income"]) - 10) + effects
    law = bf.Law(bf.Gompertz(), bf.Gamma(), origin=50, level=level, slope=0.11, variance=0.25)
    df = df.join(law.simulate(entry_range=(50, 85), follow_up=20, seed=rng))
    return df, bf.Lifetimes(df, entry="entry", exit="exit", event="died", **columns)


@pytest.fixture(scope="module")
def sample():
    return simulated_people(1500)


@pytest.fixture(scope="module")
def df(sample):
    return sample[0]


@pytest.fixture(scope="module")
def fit(sample):
    return bf.Model(sample[1], level="sex + log(income)", slope="sex", origin=50).fit(**QUICK)


class Everyone:
    """The gamma-Gompertz curves of each row of a frame in one draw, weighted at `age`."""

    def __init__(self, fit, df, age, draw=7, shares=1.0):
        one = fit.idata["posterior"].to_dataset().isel(chain=0, draw=draw)
        male, (base, by_sex, by_income) = (df["sex"] == "male").to_numpy(), one["level"].values
        self.a = np.exp(base + by_sex * male + by_income * np.log(df["income"].to_numpy()))
        self.b = one["slope"].values[0] + one["slope"].values[1] * male
        self.v, self.age = float(one["variance"]), age
        self.weights = shares / np.sum(shares * np.ones(len(df))) / self.mean_z(age) ** (1 / self.v)

    def mean_z(self, t):
        return 1 / (1 + self.v * self.a / self.b * np.expm1(self.b * (t - 50)))

    def alive(self, t):
        return self.weights * self.mean_z(t) ** (1 / self.v)

    def survival(self, t):
        return self.alive(t).sum()

    def density(self, t):
        return self.alive(t) @ (self.a * np.exp(self.b * (t - 50)) * self.mean_z(t))

    def hazard(self, t):
        return self.density(t) / self.survival(t)

    def area(self, f=None, start=None, stop=300):
        return integrate.quad(f or self.survival, start or self.age, stop, epsabs=1e-9)[0]


def drawn(estimate, draw=7):
    return estimate.draws.values[0, draw]


class TestAveraging:
    def test_a_covariate_distribution_is_a_mixture_and_not_an_average(self, fit, df):
        distribution = Everyone(fit, df, 65)
        mean, step = distribution.area(), 1e-3
        expected = {
            "life_expectancy": mean,
            "median_life": optimize.brentq(lambda t: distribution.survival(t) - 0.5, 65, 120) - 65,
            "modal_age": optimize.minimize_scalar(lambda t: -distribution.density(t), (65, 80)).x,
            "lifespan_spread": (
                distribution.area(lambda t: 2 * (t - 65) * distribution.survival(t)) - mean**2
            )
            ** 0.5,
            "hazard": distribution.hazard(65),
            "ageing_rate": np.log(distribution.hazard(65 + step) / distribution.hazard(65 - step))
            / (2 * step),
            "frailty_mean": distribution.mean_z(65).mean(),
            "frailty_variance": np.mean(distribution.v * distribution.mean_z(65) ** 2)
            + distribution.mean_z(65).var(),
        }
        for name, value in expected.items():
            assert drawn(getattr(fit, name)(65)) == pytest.approx(value, rel=3e-6), name
        z = drawn(fit.frailty_quantile(90, 0.2))
        below = stats.gamma.cdf(
            z, 1 / distribution.v, scale=distribution.v * distribution.mean_z(90)
        ).mean()
        assert below == pytest.approx(0.2, abs=1e-6)

    def test_a_covariate_distribution_that_is_selected_as_it_ages(self, fit, df):
        distribution, ages = Everyone(fit, df, 65), [55, 65, 90, 105]
        hazards = fit.hazard(ages, mix_age=65)
        assert_allclose(drawn(hazards), [distribution.hazard(t) for t in ages], rtol=3e-6)
        assert (drawn(hazards)[2:] < drawn(fit.hazard(ages))[2:]).all()
        assert "holds at age 65, and changes" in " ".join(hazards.summary().notes)
        table = fit.life_table([65, 90]).sel(column="ex")
        assert_allclose(
            drawn(table)[1], distribution.area(start=90) / distribution.survival(90), rtol=3e-6
        )
        assert_allclose(table.draws, fit.life_expectancy([65, 90], mix_age=65).draws, rtol=3e-6)

    def test_by_at_and_over(self, fit, df):
        same = fit.life_expectancy(65, by="sex")
        own = fit.life_expectancy(65, by="sex", over="within")
        given = pd.DataFrame({"income": [1e4, 9e4], "share": [3, 1]})
        weighted = fit.life_expectancy(65, by="sex", over=given)
        fixed = fit.life_expectancy(65, by="sex", at={"income": [1e4, 9e4]})
        for j, sex in enumerate(["female", "male"]):
            assert_allclose(drawn(same)[j], Everyone(fit, df.assign(sex=sex), 65).area(), atol=3e-5)
            assert_allclose(
                drawn(own)[j], Everyone(fit, df[df["sex"] == sex], 65).area(), atol=3e-5
            )
            two = Everyone(fit, given.assign(sex=sex), 65, shares=np.array([3, 1]))
            assert_allclose([drawn(weighted)[j], drawn(fixed)[j] @ [0.75, 0.25]], two.area())
        assert "income: the sample's distribution, the same for every group" in " ".join(
            same.summary().notes
        )
        assert "With each group's own income" in repr(own)
        capital = fit.life_expectancy(65, by="sex", over=given.rename(columns={"share": "Share"}))
        assert_allclose(capital.draws, weighted.draws)

    def test_interpolation_holds_in_every_draw(self, monkeypatch):
        people = simulated_people(240)[1]
        formulas = {"level": "sex * log(income) + born", "slope": "sex", "variance": "log(income)"}
        fit = bf.Model(people, origin=50, **formulas).fit(**QUICK | {"draws": 40})

        def results():
            parts = fit.gap_by_mechanism("sex", "female", "male", 65, max_age=110)
            return fit.life_expectancy(65, max_age=110), fit.hazard(100, mix_age=65), parts

        interpolated = results()
        monkeypatch.setattr(averaging, "_agree", lambda *_: False)
        for quick, exact in zip(interpolated, results(), strict=True):
            assert_allclose(quick.draws, exact.draws, atol=5e-5)

    def test_a_large_covariate_distribution_needs_no_array_of_draws_by_rows(self, fit):
        incomes = pd.DataFrame({"income": np.random.default_rng(0).lognormal(10, 0.5, 200_000)})
        tracemalloc.start()
        result = fit.life_expectancy(65, at={"sex": "male"}, over=incomes)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 300 * len(incomes) * 8 / 10
        everyone = Everyone(fit, incomes.assign(sex="male"), 65)
        mean = integrate.fixed_quad(np.vectorize(everyone.survival), 65, 145, n=50)[0]
        assert drawn(result) == pytest.approx(mean, abs=1e-4)

    @pytest.mark.parametrize("pooled", ["", " + (1 | region)"], ids=["plain", "pooled"])
    def test_weights_that_shift_with_the_draw_give_everyone_s_table(self, monkeypatch, pooled):
        rng = np.random.default_rng(0)
        df = pd.DataFrame(rng.lognormal(0, 0.4, (8000, 5)), columns=list("abcde"))
        df = df.assign(male=df.index % 2, region=df.index % 5, rare=(df.index < 12) * 1)
        level = -4.5 + df[["a", "b", "male"]] @ [0.4, -0.3, 0.5] + df["region"] / 10
        law = bf.Law(bf.Gompertz(), bf.Gamma(), origin=60, level=level, slope=0.11, variance=0.2)
        df = df.join(law.simulate(entry_range=(60, 90), follow_up=15, seed=rng))
        lives = bf.Lifetimes(df, entry="entry", exit="exit", event="died")
        formulas = {"level": f"a + b + c + d + e + male + rare{pooled}", "slope": "male"}
        fit = bf.Model(lives, origin=60, **formulas).fit(**QUICK | {"draws": 200})
        used = []
        at = TaylorWeights.at
        monkeypatch.setattr(
            TaylorWeights,
            "at",
            lambda distribution, c: used.append(len(c["level"])) or at(distribution, c),
        )
        table = fit.life_table(np.arange(60, 101)).draws.isel(chain=0, draw=5)
        assert max(used) >= 200
        everyone = fit.law(df, draw=5)
        alive = [np.mean(everyone.survival(60, age)) for age in (70, 85, 100)]
        assert_allclose(table.sel(age=[70, 85, 100], column="lx") / 1e5, alive, rtol=1e-4)
        expected = np.mean(everyone.life_expectancy(60))
        assert table.sel(age=60, column="ex") == pytest.approx(expected, abs=2e-4)

    def test_a_row_alone_and_in_a_shuffled_batch(self, fit, df):
        rows = df[:30].sample(frac=1, random_state=0)
        batch = fit.law(rows, draw=7).life_expectancy(65)
        alone = rows[["sex", "income"]].iloc[4].to_dict()
        assert batch[4] == pytest.approx(drawn(fit.life_expectancy(65, at=alone)), rel=1e-10)
        assert batch[4] == pytest.approx(fit.law(alone, draw=7).life_expectancy(65), rel=1e-10)
        with pytest.raises(bf.DataError, match="income"):
            fit.law(rows.assign(income=rows["income"].where(rows.index != 3)), draw=0)


class TestGaps:
    SEXES = ("sex", "female", "male")

    def test_years_from_65_to_85_with_the_same_income_covariate_distribution(self, fit, df):
        gap = fit.gap(*self.SEXES, age=65, max_age=85)
        women, men = (Everyone(fit, df.assign(sex=sex), 65).area(stop=85) for sex in self.SEXES[1:])
        assert drawn(gap) == pytest.approx(women - men, abs=3e-5)
        row = gap.summary().iloc[0]
        assert 0 < row["lower"] < row["median"] < row["upper"]
        assert row["prob_positive"] == 1

    def test_any_profiles_and_quantities(self, fit, df):
        rich = {"sex": "female", "income": 8e4}
        gap = fit.gap(rich, {"sex": "male"}, 65, of="survival", to=85)
        sides = pd.DataFrame([rich]), df.assign(sex="male")
        first, second = (Everyone(fit, side, 65).survival(85) for side in sides)
        assert drawn(gap) == pytest.approx(first - second, rel=3e-6)
        assert "(sex female, income 80000.0 − sex male) from age 65 to 85" in gap.title

    def test_a_difference_of_gaps(self, fit):
        gaps = fit.gap(*self.SEXES, 65, at={"income": [1e4, 8e4]})
        poor, rich = (fit.gap(*self.SEXES, 65, at={"income": one}) for one in (1e4, 8e4))
        assert_allclose((poor - rich).draws, gaps.contrast("income", 1e4, 8e4).draws, atol=1e-12)
        assert "independent" not in repr(poor - rich)

    def test_ratios_crossings_and_outliving(self, fit, df):
        women, men = (Everyone(fit, df.assign(sex=sex), 65) for sex in self.SEXES[1:])
        ratio = fit.hazard_ratio(*self.SEXES, [65, 100], mix_age=65)
        assert_allclose(drawn(ratio), [women.hazard(t) / men.hazard(t) for t in (65, 100)], 3e-6)
        individual = fit.hazard_ratio(*self.SEXES, 50, frailty=1.0)
        assert drawn(individual) == pytest.approx(women.a[0] / men.a[0])
        chance = women.area(lambda t: women.survival(t) * men.density(t))
        assert drawn(fit.outliving(*self.SEXES, 65)) == pytest.approx(chance, abs=1e-6)

        crossing = fit.crossing_age(*self.SEXES, 65)
        ratios = fit.hazard_ratio(*self.SEXES, np.arange(65, 110.5, 1), mix_age=65).draws
        crossed = (ratios > 1).any("age") & (ratios < 1).any("age")
        assert (crossing.draws.notnull() == crossed).all()
        row = crossing.summary().iloc[0]
        assert 0 < row["prob_crossing"] < 1
        assert round(row["prob_crossing"] * crossed.size, 9) == crossed.sum()
        assert row["median"] == pytest.approx(np.nanmedian(crossing.draws))
        draw = int(crossed.values[0].argmax())
        women, men = (Everyone(fit, df.assign(sex=sex), 65, draw) for sex in self.SEXES[1:])
        age = drawn(crossing, draw)
        assert women.hazard(age) == pytest.approx(men.hazard(age), rel=1e-5)

    def test_parts_sum_to_the_gap_in_every_draw(self, fit):
        gap = fit.gap(*self.SEXES, 65).draws
        by_age, by_mechanism = (
            fit.gap_by_age(*self.SEXES, 65),
            fit.gap_by_mechanism(*self.SEXES, 65),
        )
        assert_allclose(by_age.draws.sum("band"), gap, atol=5e-5)
        assert_allclose(by_mechanism.draws.sum("mechanism"), gap, atol=5e-5)
        individuals = by_mechanism.sel(mechanism=["level", "slope"]).draws.sum("mechanism")
        assert_allclose(individuals, fit.gap(*self.SEXES, 65, frailty=1.0).draws, atol=5e-5)
        assert_allclose(fit.gap_by_mechanism("income", 8e4, 1e4, 65).draws[..., 1], 0, atol=1e-7)


class TestPrediction:
    @pytest.mark.parametrize("size", [1, 20, 400])
    def test_cohorts_scatter_around_the_mean_as_they_should(self, fit, size):
        mean, sd = (one(65, by="sex").draws for one in (fit.life_expectancy, fit.lifespan_spread))
        lives = fit.predict_life(65, size=size, seed=1, by="sex").draws
        gap = fit.predict_gap("sex", "female", "male", 65, size=size, seed=2).draws
        expected = mean[..., 0] - mean[..., 1], np.sqrt((sd**2).sum("sex"))
        for scores in ((lives - mean) / sd, (gap - expected[0]) / expected[1]):
            scores = scores.values.ravel() * np.sqrt(size)
            assert abs(scores.mean()) < 3.5 / np.sqrt(len(scores))
            assert abs(scores.std() - 1) < 3.5 / np.sqrt(2 * len(scores))

    def test_one_seed_does_not_tie_different_people_together(self, fit):
        women, men, again = (
            fit.predict_life(65, seed=1, at={"sex": sex, "income": 2e4}).draws.values.ravel()
            for sex in ("female", "male", "male")
        )
        assert abs(np.corrcoef(women, men)[0, 1]) < 0.2
        assert (men == again).all()

    def test_rare_deaths_are_simulated_one_by_one(self, fit):
        at = {"sex": "female", "income": 5e4}
        lives = fit.predict_life(50, size=101, seed=1, max_age=51, at=at).draws
        assert lives.max() == 1
        nobody_dies = float((fit.survival(50, 51, at=at).draws ** 101).mean())
        assert float((lives == 1).mean()) == pytest.approx(nobody_dies, abs=0.1)


class TestGroups:
    @pytest.fixture(scope="class")
    @staticmethod
    def pooled(sample):
        return bf.Model(sample[1], level="sex + (1 | region)", origin=50).fit(**QUICK)

    def test_a_new_region_has_a_wider_interval(self, pooled):
        at = {"sex": "female", "region": ["c", "new"]}
        table = pooled.life_expectancy(65, at=at).summary()
        widths = table["upper"] - table["lower"]
        assert widths["new"] > 2 * widths["c"]
        assert "'new' is no region of the data" in repr(table)

    def test_a_new_effect_comes_from_the_groups_distribution(self, pooled):
        at = {"sex": "female", "region": ["new", "newer"]}
        levels = np.log(pooled.hazard(50, at=at).draws)
        posterior = pooled.idata["posterior"]
        sd = posterior["level_by_region_sd"]
        scores = (levels.values - posterior["level"].values[..., :1]) / sd.values.reshape(2, -1, 1)
        assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3
        again = pooled.hazard(50, at=at | {"region": "newer"}).draws
        assert_allclose(np.log(again), levels[..., 1])
        law = pooled.law(at | {"region": "newer"}, draw=7)
        assert law.hazard(50) == pytest.approx(again.values[0, 7])

    def test_a_misspelt_sex_lists_the_levels(self, pooled):
        with pytest.raises(bf.DataError, match=r"Did you mean 'male'.*'female', 'male'"):
            pooled.life_expectancy(65, at={"sex": "mael"})

    def test_nested_groups(self, sample, df):
        fit = bf.Model(sample[1], level="(1 | land/region)", origin=50).fit(**QUICK | {"draws": 20})
        own = fit.life_expectancy(65, by="land", over="within")
        each = pd.Series(fit.law(df, draw=7).life_expectancy(65))
        assert_allclose(drawn(own), each.groupby(df["land"]).mean())
        assert_allclose(drawn(fit.life_expectancy(65, by="land")), drawn(own))
        with pytest.raises(bf.DataError, match=r'nested groups.*over="within"'):
            fit.life_expectancy(65, by=["land", "region"])


@pytest.mark.parametrize("baseline", [bf.Gompertz(), bf.DeMoivre(130), bf.Piecewise([70, 80])])
def test_period_and_cohort_predictions(baseline):
    df, people = simulated_people(600, cohort="born")
    model = bf.Model(people, level="period", baseline=baseline, frailty=None, origin=50)
    fit = model.fit(**QUICK | {"draws": 20})
    one = fit.idata["posterior"].to_dataset().isel(chain=0, draw=7)
    base, trend = one["level"].values
    ages = np.arange(65.0005, 100, 1e-3)
    if isinstance(baseline, bf.Piecewise):
        shape = np.append(0, one["steps"])[np.searchsorted([70, 80], ages)]
    else:
        x = ages - 50
        clock = x if isinstance(baseline, bf.Gompertz) else -80 * np.log1p(-x / 80)
        shape = one["slope"].item() * clock

    def years(period):
        hazard = np.exp(base + trend * period + shape) * 1e-3
        return np.exp(hazard / 2 - hazard.cumsum()).sum() * 1e-3

    period = fit.life_expectancy(65, at={"period": 2000}, max_age=100)
    cohort = fit.life_expectancy(65, at={"cohort": 1935}, max_age=100)
    assert drawn(period) == pytest.approx(years(2000), abs=1e-5)
    assert drawn(cohort) == pytest.approx(years(1935 + ages), abs=1e-5)
    assert "Period: the rates of one calendar time" in " ".join(period.summary().notes)
    assert "Cohort: calendar time runs" in " ".join(cohort.summary().notes)
    for at, estimate in ({"period": 2000}, period), ({"cohort": 1935}, cohort):
        assert fit.law(at, draw=7).life_expectancy(65, max_age=100) == pytest.approx(
            drawn(estimate)
        )
    born = df["born"][:12]
    mixed = fit.life_expectancy(65, over=born.to_frame("cohort"), max_age=100)
    assert drawn(mixed) == pytest.approx(np.mean([years(b + ages) for b in born]), abs=1e-4)


def test_sixteen_times_the_people_give_a_quarter_of_the_interval():
    def spread(n):
        fit = bf.Model(simulated_people(n)[1], level="sex", origin=50).fit(
            **QUICK | {"draws": 1500}
        )
        row = fit.gap("sex", "female", "male", 65).summary().iloc[0]
        return row["upper"] - row["lower"]

    assert spread(2000) / spread(32_000) == pytest.approx(4, rel=0.12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.life_expectancy(65, by="sx"), "no covariate 'sx'. Did you mean 'sex'"),
        (lambda fit: fit.life_expectancy(65, by="income"), "'income' is continuous"),
        (lambda fit: fit.life_expectancy(65, by="sex", at={"sex": "male"}), "twice"),
        (lambda fit: fit.life_expectancy(65, at={"income": None}), "missing value for 'income'"),
        (lambda fit: fit.life_expectancy(65, at={"income": 0}), "infinite or undefined"),
        (lambda fit: fit.life_expectancy(65, over="within"), "needs groups"),
        (lambda fit: fit.life_expectancy(65, over=pd.DataFrame({"sex": ["male"]})), "income"),
        (lambda fit: fit.hazard(65, ci_prob=95), "ci_prob= must lie between"),
        (lambda fit: fit.hazard(65, mix_age=[60, 70]), "mix_age= must be one number"),
        (lambda fit: fit.gap("sex", "female", "male"), "two sides and an age"),
        (lambda fit: fit.gap({"sex": "female"}, "male", 65), "cannot be compared"),
        (lambda fit: fit.gap("sex", "female", "male", 65, at={"sex": "male"}), "out of at="),
        (lambda fit: fit.gap("sex", "female", "male", 65, of="median"), "mean 'median_life'"),
        (lambda fit: fit.gap("income", [1, 2], 3, 65), "one value"),
        (lambda fit: fit.gap(bf.Law(bf.Gompertz(), level=-9, slope=0.1), 65), "subtract their"),
        (
            lambda fit: fit.gap_by_mechanism("sex", "female", "male", 65, over="within"),
            "same other covariates",
        ),
        (lambda fit: fit.predict_life(65, size=0.5), "size= is the number of people"),
        (lambda fit: fit.law({"sex": "male"}, draw=0), "Give 'income' in at="),
        (lambda fit: fit.law({"sex": "male", "income": 1}, draw=300), "from 0 to 299"),
    ],
)
def test_bad_arguments_are_named(fit, call, message):
    with pytest.raises(bf.DataError, match=message):
        call(fit)
