"""Comparisons between laws and between separate fits, and how an estimate is shown."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")  # of the short chains


def gompertz(a, b, v=None, **others):
    frailty = None if v is None else bf.Gamma()
    return bf.Law(bf.Gompertz(), frailty, level=np.log(a), slope=b, variance=v, **others)


WOMEN, MEN = gompertz(1e-5, 0.115, 0.1), gompertz(6e-5, 0.1, 0.2)


class TestLaws:
    def test_gaps_and_ratios(self):
        assert WOMEN.gap(MEN, 65) == WOMEN.life_expectancy(65) - MEN.life_expectancy(65)
        assert WOMEN.gap(MEN, 65, of="annuity", interest=0) == WOMEN.gap(MEN, age=65)
        women, men = gompertz(1e-5, 0.11, 0.2), gompertz(2e-5, 0.11, 0.2)
        assert_allclose(men.hazard_ratio(women, [0, 150]), [2, 1], atol=0.01)
        assert_allclose(men.hazard_ratio(women, [0, 150], frailty=1.0), 2)
        assert np.isnan(men.crossing_age(women, 0, max_age=150))

    def test_crossing(self):
        women, men = gompertz(1e-5, np.array([0.12, 0.11, 0.1])), gompertz(6e-5, 0.1)
        assert_allclose(women.crossing_age(men, 30), [np.log(6) / 0.02, np.nan, np.nan])
        assert np.isnan(women.crossing_age(men, 90)[0])
        assert np.isnan(women.crossing_age(men, 30, max_age=89.5)[0])
        assert women.crossing_age(men, 30, max_age=89.6)[0] == pytest.approx(89.588, abs=1e-3)
        stepped = bf.Law(bf.Piecewise([70.2, 70.3]), level=-5, steps=[2, 0])
        assert stepped.crossing_age(gompertz(0.01, 0), 60) == pytest.approx(70.2)

    @pytest.mark.parametrize(
        "law",
        [
            lambda level: bf.Law(bf.Gompertz(), level=level - 7, slope=0.1),
            lambda level: bf.Law(bf.Weibull(), level=level, slope=0.4),
            lambda level: bf.Law(bf.DeMoivre(90), level=level - 3, slope=0.02),
            lambda level: bf.Law(bf.Piecewise([20, 50]), level=level - 3, steps=[1, 3]),
        ],
    )
    def test_with_proportional_hazards_outliving_is_the_hazards_share(self, law):
        assert law(-2).outliving(law(-2 + np.log(3)), 0) == pytest.approx(0.75, abs=1e-6)

    def test_outliving_someone_older(self):
        chance = gompertz(2e-5, 0.1).outliving(gompertz(2e-5, 0.1), 62, second_age=67)
        assert chance == pytest.approx(1 / (1 + np.exp(-0.5)), abs=1e-8)

    def test_nobody_outlives_one_who_never_dies(self):
        law = gompertz(0.05, -0.05)
        assert law.outliving(law, 0) == pytest.approx((1 - np.exp(-2)) / 2, abs=1e-8)

    def test_parts_by_age_follow_pollards_integral(self):
        ages = np.linspace(70, 80, 21)
        weight = sum(
            one.survival(65, ages) * other.life_expectancy(ages) / 2
            for one, other in ((WOMEN, MEN), (MEN, WOMEN))
        )
        expected = integrate.simpson((MEN.hazard(ages) - WOMEN.hazard(ages)) * weight, x=ages)
        parts = WOMEN.gap_by_age(MEN, [65, 70, 80])
        assert list(parts.index) == ["65–70", "70–80", "80+"]
        assert parts["70–80"] == pytest.approx(expected, abs=1e-6)
        restricted = WOMEN.gap_by_age(MEN, 65, max_age=87)
        assert restricted.index[-1] == "85–87"
        assert restricted.sum() == pytest.approx(WOMEN.gap(MEN, 65, max_age=87))

    def test_parts_by_age_where_one_side_dies_out(self):
        short = bf.Law(bf.DeMoivre(92), level=-6, slope=0.03)
        assert WOMEN.gap_by_age(short, 65).sum() == pytest.approx(WOMEN.gap(short, 65))

    def test_level_slope_and_selection(self):
        def life(level_of, slope):
            return gompertz(level_of.hazard(65, frailty=1.0), slope).life_expectancy(0)

        level = np.mean([life(WOMEN, b) - life(MEN, b) for b in (0.115, 0.1)])
        slope = np.mean([life(law, 0.115) - life(law, 0.1) for law in (WOMEN, MEN)])
        parts = WOMEN.gap_by_mechanism(MEN, 65)
        assert_allclose(parts, [level, slope, WOMEN.gap(MEN, 65) - level - slope])
        assert_allclose(MEN.gap_by_mechanism(WOMEN, 65), -parts)
        robust = WOMEN.gap_by_mechanism(MEN, 65, frailty=0.5)
        assert robust.sum() == pytest.approx(parts.sum())
        assert robust.iloc[:2].sum() == pytest.approx(WOMEN.gap(MEN, 65, frailty=0.5))

    def test_level_and_slope_do_not_depend_on_the_origin(self):
        women, men = gompertz(1e-5, 0.115), gompertz(6e-5, 0.1, makeham=0.002)
        moved = gompertz(1e-5 * np.exp(0.115 * 60), 0.115, origin=60)
        assert_allclose(moved.gap_by_mechanism(men, 65), women.gap_by_mechanism(men, 65), atol=1e-8)
        assert gompertz(6e-5, 0.1).gap_by_mechanism(men, 65)["slope"] == pytest.approx(0, abs=1e-9)

    def test_refusals(self):
        with pytest.raises(bf.DataError, match="compared with another"):
            WOMEN.gap("sex", "female", "male", 65)
        with pytest.raises(bf.DataError, match="different numbers of people, 2, 3"):
            gompertz(1e-5, [0.1] * 2).gap(gompertz(1e-5, [0.1] * 3), 65)
        with pytest.raises(bf.DataError, match="followed to their end"):
            WOMEN.outliving(MEN, 65, max_age=90)


def fitted(df, draws=300, **model):
    people = bf.Lifetimes(df, entry="entry", exit="exit", event="died")
    return bf.Model(people, **model).fit(seed=1, draws=draws, chains=2, tune=200, progress=False)


@pytest.fixture(scope="module")
def apart():
    """Two fits with one seed, of nearly the same data, so that their draws move together."""
    df = WOMEN.simulate(2000, entry_range=(60, 90), follow_up=15, seed=0)
    return fitted(df, frailty=None), fitted(df.assign(exit=df["exit"] + 1e-7), frailty=None)


class TestSeparateFits:
    def test_they_are_independent_though_they_share_a_seed(self, apart):
        first, second = (fit.life_expectancy(65) for fit in apart)
        assert np.corrcoef(first.draws.values.ravel(), second.draws.values.ravel())[0, 1] > 0.5
        gap = first - second
        variance = first.draws.var() + second.draws.var()
        assert float(gap.draws.var() / variance) == pytest.approx(1, abs=0.15)
        assert "treated as independent" in " ".join(gap.summary().notes)
        assert_allclose(apart[0].gap(apart[1], 65).draws, gap.draws, atol=1e-12)
        assert_allclose((second - first).draws, -gap.draws)

    def test_each_fit_stays_paired_with_itself(self, apart):
        (a, b), (c, d) = ([fit.life_expectancy(age) for fit in apart] for age in (65, 80))
        assert_allclose(((a - b) - (c - d)).draws, ((a - c) - (b - d)).draws, atol=1e-12)
        assert ((a - apart[0].life_expectancy(65)).draws == 0).all()
        assert (a - c).title == "Life expectancy at age 65 − life expectancy at age 80"

    def test_other_models_and_numbers_of_draws(self, apart):
        men = fitted(MEN.simulate(2000, entry=60, seed=1), draws=100, origin=60)
        gap = apart[0].gap(men, 65)
        assert gap.draws.shape == (1, 200)
        assert_allclose(apart[0].gap_by_mechanism(men, 65).draws.sum("mechanism"), gap.draws)
        row = gap.summary().iloc[0]
        assert abs(row["mean"] - WOMEN.gap(MEN, 65)) < 4 * row["sd"]

    def test_numbers_units_and_levels(self, apart):
        life = apart[0].life_expectancy([65, 80])
        assert_allclose((np.float64(20) - life).draws, 20 - life.draws)
        assert (life - apart[0].life_expectancy([80, 65])).draws.max() == 0
        assert list((life / life.sel(age=65)).summary()["prob_above_1"]) == [0, 0]
        with pytest.raises(bf.DataError, match="different units"):
            life - apart[0].hazard([65, 80])
        with pytest.raises(bf.DataError, match="different levels of 'age'"):
            life - apart[0].life_expectancy([65, 70])
        with pytest.raises(bf.DataError, match="no level 70"):
            life.sel(age=70)


class TestShowing:
    SIDES = ("group", "<b>$a$", "_b&c")

    @pytest.fixture(scope="class")
    @staticmethod
    def fit():
        df = MEN.simulate(800, entry_range=(60, 90), follow_up=20, seed=0)
        df = df.assign(group=np.resize(["<b>$a$", "_b&c"], 800), ward=np.arange(800) // 200)
        return fitted(df, draws=50, level="group + C(ward)")

    @pytest.fixture(autouse=True)
    def closed(self):
        yield
        plt.close("all")

    def test_html_escapes_labels(self, fit):
        shown = fit.gap(*self.SIDES, 65), fit.life_table([65, 80], by="group")
        for result in (*shown, fit.life_expectancy(65, by="group")):
            html = result._repr_html_()
            assert "&lt;b&gt;<span>$</span>a" in html
            assert "<b>$" not in html

    def test_intervals(self, fit):
        life = fit.life_expectancy(65, ci_prob=0.8)
        ends = life.summary()[["lower", "upper"]].iloc[0]
        assert_allclose(ends, np.quantile(life.draws, [0.1, 0.9]))
        dense = life.summary(ci_kind="hdi")
        inside = (life.draws >= dense["lower"].item()) & (life.draws <= dense["upper"].item())
        assert float(inside.mean()) == pytest.approx(0.8, abs=0.011)
        assert "80% highest-density" in repr(dense)

    def test_only_the_population_flattens_and_labels_say_which(self, fit):
        population, individual = fit.hazard([90, 100, 110]), fit.hazard([90, 100, 110], frailty=1.0)
        at = {"group": "_b&c", "ward": 0}
        bend = np.diff(np.log(fit.hazard([90, 100, 110], at=at).draws), 2)
        assert (bend < 0).all()
        assert_allclose(np.diff(np.log(individual.draws), 2), 0, atol=1e-10)
        for estimate, words in (population, "Population"), (individual, "Individual of frailty 1"):
            assert words.lower() in repr(estimate)
            assert estimate.plot().texts[-1].get_text().startswith(words)
        assert "Extrapolated" in " ".join(fit.hazard(40).notes)

    def test_an_infinite_life_expectancy_is_called_that(self):
        fit = fitted(gompertz(0.2, -0.1).simulate(600, follow_up=20, seed=0), 50, frailty=None)
        life = fit.life_expectancy(1)
        assert life.summary()["prob_infinite"].item() == 1
        assert "some people never die" in repr(life)
        assert "undefined" in repr(life - life)
        with pytest.raises(bf.DataError, match="max_age="):
            life.plot()
        with pytest.raises(bf.DataError, match="max_age="):
            fit.predict_life(1, size=10**6)

    def test_curves(self, fit):
        ages = np.arange(60, 101, 10)
        hazard = fit.hazard(ages, by="group")
        ax = hazard.plot()
        assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "Hazard (per year, log scale)")
        assert_allclose(ax.lines[1].get_ydata(), hazard.draws.median(["chain", "draw"])[1])
        assert len(ax.get_legend().texts) == 2
        assert fit.survival(60, ages).plot().get_xlabel() == "Age reached (years)"
        assert fit.life_table(ages).plot().get_ylabel() == "Life expectancy (years)"
        assert list(fit.hazard_ratio(*self.SIDES, ages).plot().lines[-1].get_ydata()) == [1, 1]

    def test_points(self, fit):
        def labels(estimate):
            return [label.get_text() for label in estimate.plot().get_yticklabels()]

        assert labels(fit.life_expectancy(65, by="ward")) == ["0", "1", "2", "3"]
        assert labels(fit.gap_by_mechanism(*self.SIDES, 65)) == ["level", "slope", "selection"]
        never = fit.crossing_age(*self.SIDES, 65, at={"ward": 0})
        assert never.summary()["prob_crossing"].item() == 0
        assert never.plot().texts[0].get_text() == "cross in 0.0% of draws"


@pytest.mark.slow
def test_every_age_that_is_asked_for_can_be_an_extrapolation():
    people = bf.Lifetimes(bf.datasets.channing(), entry="entry", exit="exit", event="died")
    prior = bf.Model(people, level="sex").prior_predictive(seed=0, draws=4)
    sexes = "sex", "female", "male"
    assert "Extrapolated" not in repr(prior.survival(65, to=100))
    for result in (
        prior.survival(65, to=115),
        prior.gap(*sexes, age=65, of="survival", to=[80, 115]),
        prior.outliving(*sexes, age=65, second_age=30),
        prior.life_table([65, 105]),
        prior.life_expectancy(65, max_age=120),
        prior.hazard(65, mix_age=20),
    ):
        assert "Extrapolated beyond the data's ages, 61 to 101" in " ".join(result.notes)
