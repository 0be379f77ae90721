"""What a figure draws is what its estimate says, and its words fit."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from injected import as_fit
from matplotlib.colors import to_hex
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf
from bayesfrail.results.estimate import Parts, derived

AGES = np.arange(60, 101, 10)
SIDES = ("sex", "female", "male")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"sex": rng.choice(SIDES[1:], 1200), "ward": rng.integers(4, size=1200)})
    df["income"] = rng.choice([1e4, 2e4, 4e4], 1200)
    level = -10.5 + 0.5 * (df["sex"] == "male") + np.array([0.6, -0.6, 0.2, -0.2])[df["ward"]]
    law = bf.Law(bf.Gompertz(), bf.Gamma(), level=level, slope=0.1, variance=0.1)
    lives = law.simulate(entry=60, follow_up=40, seed=rng)
    return bf.Lifetimes(df.join(lives), entry="entry", exit="exit", event="died")


def drawn_from(model):
    """A fit whose draws come from narrow priors, so that nothing is sampled."""
    prior = model.prior_predictive(seed=0, draws=60)
    return as_fit(model, prior)


NARROW = {
    "central_level": bf.Prior("Normal", mu=-2.5, sigma=0.05),
    "central_slope": bf.Prior("Normal", mu=0.1, sigma=0.002),
    "central_variance": bf.Prior("Uniform", lower=0.05, upper=0.15),
}


@pytest.fixture(scope="module")
def fit(people):
    priors = NARROW | {
        "level_effects": bf.Prior("Normal", mu=0, sigma=0.1),
        "level[sex=male]": bf.Prior("Normal", mu=0.5, sigma=0.05),
    }
    return drawn_from(bf.Model(people, level="sex + log(income)", priors=priors))


@pytest.fixture(scope="module")
def pooled(people):
    formulas = {"level": "1 + (1 + log(income) | ward)", "slope": "1 + (1 | ward)"}
    return drawn_from(bf.Model(people, **formulas, priors=NARROW))


def normal(means, sd=1.0, dim="group", labels=None, name="gain", **fields):
    """An estimate whose draws are the exact quantiles of normal distributions."""
    z = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    labels = [f"g{i}" for i in range(len(means))] if labels is None else labels
    coords = {"chain": [0], "draw": np.arange(len(z)), dim: labels}
    array = xr.DataArray((np.array(means) + sd * z[:, None])[None], coords, name=name)
    return bf.Estimate(array, **({"unit": "years", "subject": "population"} | fields))


def quantiles(estimate, probabilities=(0.5, 0.025, 0.975)):
    return np.quantile(estimate.draws.values, probabilities, axis=(0, 1))


def legend(ax):
    return [one.get_text() for one in ax.get_legend().texts]


def caption(ax):
    return " ".join(ax.texts[-1].get_text().split())


def points(ax):
    """Each series of points, as {row's name: (median, lower, upper)}."""
    name = ax.yaxis.get_major_formatter()
    return [
        {
            name(y): (x, *ends[:2])
            for (x, y), ends in zip(dots.get_xydata(), bars.get_xdata().reshape(-1, 3), strict=True)
        }
        for bars, dots in zip(ax.lines[::2], ax.lines[1::2], strict=False)
    ]


def assert_curve(ax, i, x, estimate):
    median, lower, upper = quantiles(estimate)
    assert_allclose(ax.lines[i].get_xydata(), np.column_stack([x, median]))
    outline = pd.DataFrame(ax.collections[i].get_paths()[0].vertices).groupby(0)[1]
    assert_allclose([outline.min(), outline.max()], [lower, upper])


class TestCurves:
    @pytest.mark.parametrize(
        ("method", "label", "scale"),
        [
            ("hazard", "Hazard (per year, log scale)", "log"),
            ("ageing_rate", "Ageing rate (per year)", "linear"),
            ("frailty_mean", "Mean frailty (1 at the origin)", "linear"),
            ("life_table", "Life expectancy (years)", "linear"),
        ],
    )
    def test_along_age(self, fit, method, label, scale):
        estimate = getattr(fit, method)(AGES, by="sex")
        ax = estimate.plot()
        shown = estimate.sel(column="ex") if method == "life_table" else estimate
        for i, sex in enumerate(SIDES[1:]):
            assert_curve(ax, i, AGES, shown.sel(sex=sex))
        assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("Age (years)", label, scale)
        assert legend(ax) == ["female", "male"]

    def test_along_a_covariate_in_any_order(self, fit):
        incomes = [3e4, 1e4, 4e4, 2e4]
        life = fit.life_expectancy(65, at={"income": incomes}, max_age=90)
        ax = life.plot()
        assert_curve(ax, 0, sorted(incomes), life.sel(income=sorted(incomes)))
        assert caption(ax) == (
            "Population. Median and 95% interval. Restricted to age 90. "
            "Standardised to the sample's distribution of sex."
        )

    def test_hazards_and_ratios_are_logarithmic_and_gaps_are_not(self, fit):
        assert fit.hazard([65, 66, 67, 68]).plot().get_yscale() == "log"
        assert fit.hazard(65, by="sex").plot().get_xscale() == "log"
        ratio = fit.hazard_ratio(*SIDES, AGES).plot()
        assert (ratio.get_yscale(), list(ratio.lines[-1].get_ydata())) == ("log", [1, 1])
        gap = fit.gap(*SIDES, AGES, of="hazard").plot()
        assert (gap.get_yscale(), list(gap.lines[-1].get_ydata())) == ("linear", [0, 0])

    def test_more_series_than_the_palette_has_colours(self, fit):
        ax = fit.hazard(AGES, at={"income": [1e4 * k for k in range(1, 11)]}).plot()
        assert len({to_hex(line.get_color()) for line in ax.lines}) == 10


class TestPoints:
    def test_parts_beside_their_gap(self, fit):
        parts, gap = fit.gap_by_mechanism(*SIDES, 65), fit.gap(*SIDES, 65)
        ax = gap.plot(parts.plot())
        first, second = points(ax)
        assert list(first) == ["level", "slope", "selection"]
        assert_allclose(list(first.values()), quantiles(parts).T)
        assert_allclose(second["whole gap"], quantiles(gap))
        assert (legend(ax), ax.get_xlabel()) == (
            ["parts", "total"],
            "Gap in life expectancy (years)",
        )

    def test_the_interval_is_the_estimates_own(self):
        ax = normal([3], ci_prob=0.5).plot()
        assert_allclose(points(ax)[0]["g0"], [3, 3 - 0.6745, 3 + 0.6745], atol=2e-3)
        assert "50% interval" in caption(ax)

    def test_shared_axes_keep_each_row_under_its_name(self):
        left, right = plt.subplots(1, 2, sharey=True)[1]
        normal([1, 2, 3]).plot(left, sort=True)
        normal([30, 10, 20]).plot(right, sort=True)
        for ax, means in (left, [1, 2, 3]), (right, [30, 10, 20]):
            assert_allclose([points(ax)[0][f"g{i}"][0] for i in range(3)], means)

    def test_two_hundred_rows_are_sorted_and_their_names_do_not_overlap(self):
        means = np.random.default_rng(0).normal(size=200)
        ax = normal(means).plot(sort=True)
        ax.figure.draw_without_rendering()
        order = [f"g{i}" for i in np.argsort(means)]
        assert list(points(ax)[0]) == order
        assert_allclose([row[0] for row in points(ax)[0].values()], np.sort(means))
        labels = ax.get_yticklabels()
        assert [one.get_text() for one in labels] == [order[int(y)] for y in ax.get_yticks()]
        assert (labels[0].get_text(), labels[-1].get_text()) == (order[0], order[-1])
        assert len(labels) > 30
        boxes = [one.get_window_extent() for one in labels]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


class TestCrowdsOfCurves:
    @staticmethod
    def by_year(groups):
        """Group i has the value i + 0.1 a year, with an sd of 1."""
        years = np.arange(2010, 2014) + 0.5
        one = normal(np.arange(groups))
        draws = one.draws + xr.DataArray(0.1 * (years - 2010), {"period": years})
        return derived(one, draws=draws.rename(one.draws.name))

    @pytest.mark.parametrize(("groups", "named"), [(16, 16), (300, 7)])
    def test_each_name_points_at_its_curve_and_none_overlap(self, groups, named):
        ax = self.by_year(groups).plot()
        ax.figure.draw_without_rendering()
        names = [one for one in ax.texts if hasattr(one, "xy")]
        assert (len(ax.lines), len(names), ax.get_legend()) == (groups, named, None)
        assert (names[0].get_text(), names[-1].get_text()) == ("g0", f"g{groups - 1}")
        for one in names:
            assert_allclose(one.xy, [2013.5, int(one.get_text()[1:]) + 0.35], atol=1e-6)
        boxes = [Text.get_window_extent(one) for one in names]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
        assert all(ax.bbox.x1 < box.x0 and box.x1 < ax.figure.bbox.x1 for box in boxes)

    def test_without_bands_the_caption_gives_the_width_of_the_intervals(self):
        assert len(self.by_year(16).plot().collections) == 16
        ax = self.by_year(300).plot()
        assert not ax.collections
        assert "Median only. A typical 95% interval is 3.9 years wide" in caption(ax)
        with pytest.raises(bf.DataError, match="300 fans"):
            self.by_year(300).plot(kind="fan")

    def test_years_are_whole_and_written_in_full(self):
        ax = self.by_year(2).plot()
        ax.figure.draw_without_rendering()
        assert {"2011", "2012", "2013"} <= {one.get_text() for one in ax.get_xticklabels()}
        assert not (ax.get_xticks() % 1).any()


class TestDensities:
    def test_they_follow_the_distribution_and_are_shaded_over_the_interval(self):
        ax = normal([10, 20], sd=2).plot(kind="density")
        for i, mean in enumerate([10, 20]):
            x, y = ax.lines[i].get_data()
            assert_allclose(y, stats.norm.pdf(x, mean, 2), atol=0.008)
            shade = ax.collections[2 * i].get_paths()[0].vertices[:, 0]
            assert_allclose([shade.min(), shade.max()], [mean - 3.92, mean + 3.92], atol=0.02)
        assert (legend(ax), ax.get_ylabel()) == (["g0", "g1"], "Density (per year)")

    def test_a_far_draw_does_not_squeeze_the_rest(self):
        estimate = normal([0])
        estimate.draws[0, -1] = 1e6
        x, y = estimate.plot(kind="density").lines[0].get_data()
        assert_allclose(y, stats.norm.pdf(x), atol=0.016)

    def test_a_constant_is_a_line(self):
        assert list(normal([4], sd=0).plot(kind="density").lines[0].get_xdata()) == [4, 4]


class TestSharingAxes:
    def test_individual_beside_population(self, fit):
        both = [fit.hazard(AGES, by="sex", **who) for who in ({}, {"frailty": 1.0})]
        ax = both[1].plot(both[0].plot())
        for i in range(4):
            assert_curve(ax, i, AGES, both[i // 2].sel(sex=SIDES[1 + i % 2]))
        assert len({line.get_color() for line in ax.lines}) == len(ax.lines) == 4
        assert legend(ax)[1:3] == ["male, population", "female, individual of frailty 1"]
        assert len(ax.texts) == 1
        assert caption(ax).startswith("Population; individual of frailty 1.")

    def test_two_fits_meet_by_name_and_do_not_hide_each_other(self):
        ax = normal([5, 6], labels=["b", "a"]).plot(normal([1, 2], labels=["a", "b"]).plot())
        assert_allclose([one["a"][0] for one in points(ax)], [1, 6])
        assert len({y for line in ax.lines for y in line.get_ydata()}) == 4
        assert ax.lines[1].get_color() != ax.lines[3].get_color()
        assert legend(ax) == ["fit 1", "fit 2"]

    def test_the_title_keeps_only_what_is_common(self, fit):
        ax = fit.survival(60, AGES, at={"sex": "male"}).plot()
        fit.survival(60, AGES, at={"sex": "female"}).plot(ax, label="women", color="black")
        assert (ax.get_title("left"), legend(ax)) == ("Survival from age 60", ["sex male", "women"])
        assert ax.lines[1].get_color() == "#000000"

    def test_a_check_keeps_its_legend_and_its_colours(self, fit):
        ax = fit.check_rates(by="sex").plot()
        entries, colours = legend(ax), {to_hex(line.get_color()) for line in ax.lines}
        fit.hazard(AGES).plot(ax, label="everyone")
        assert legend(ax) == [*entries, "everyone"]
        assert to_hex(ax.lines[-1].get_color()) not in colours

    def test_clearing_forgets(self):
        ax = normal([1]).plot()
        ax.clear()
        assert len(points(normal([2], unit="per year").plot(ax))) == 1

    def test_what_does_not_belong_together_is_refused_and_nothing_is_lost(self):
        ax = normal([1]).plot()
        with pytest.raises(bf.DataError, match=r"'years'.*'per year'.*other axes"):
            normal([1], unit="per year").plot(ax)
        with pytest.raises(bf.DataError, match=r"points.*densities"):
            normal([1]).plot(ax, kind="density")
        assert len(points(normal([2]).plot(ax))) == 2


class TestWords:
    def test_labels_stay_text(self):
        labels = [r"$\nope$", "_low"]
        for kind in "interval", "density":
            ax = normal([1, 2], dim="$a^$", labels=labels, name="$b^$").plot(
                kind=kind, label="_$c^$"
            )
            ax.figure.draw_without_rendering()  # as maths, each would fail to parse
            shown = " ".join(one.get_text() for one in ax.figure.findobj(Text))
            shown = shown.replace("\\$", "$").replace("\u200b", "")
            assert all(word in shown for word in [*labels, "$a^$", "$b^$", "_$c^$"])

    def test_they_fit_in_small_subplots(self, fit):
        figure, grid = plt.subplots(2, 2, figsize=(6.4, 5.5), layout="constrained")
        fit.gap_by_age(*SIDES, 65, width=10, max_age=95).plot(grid[0, 0])
        fit.frailty_mean(AGES).plot(grid[0, 1])
        fit.gap(*SIDES, 65).plot(grid[1, 0], kind="density")
        fit.hazard(AGES, frailty_quantile=0.25).plot(grid[1, 1]).set_title("Mine")
        figure.draw_without_rendering()
        texts = [one for ax in grid.flat for one in ax.get_children() if isinstance(one, Text)]
        texts += [axis.label for ax in grid.flat for axis in (ax.xaxis, ax.yaxis)]
        boxes = [one.get_window_extent() for one in texts if one.get_text()]
        assert len(boxes) == 16
        assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
        assert not any(box.overlaps(ax.bbox) for box in boxes for ax in grid.flat)
        assert (grid[1, 1].get_title(), grid[1, 1].get_title("left")) == ("Mine", "")
        assert caption(grid[1, 1]).startswith("Individual at the 0.25 quantile")

    def test_the_caption_can_be_left_out(self):
        assert caption(normal([1]).plot(caption=False)) == ""

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"kind": "bar"}, "kind= must be"),
            ({"kind": "density", "sort": True}, "sort= orders rows"),
            ({"kind": "density", "color": "red"}, "each of the 2 series"),
            ({"color": "reddish"}, "Matplotlib colour"),
            ({"ax": [1, 2]}, "one Matplotlib Axes"),
        ],
    )
    def test_bad_arguments_open_no_figure(self, options, message):
        with pytest.raises(bf.DataError, match=message):
            normal([1, 2]).plot(**options)
        assert plt.get_fignums() == []

    def test_too_many_densities(self):
        with pytest.raises(bf.DataError, match=r"21 densities.*sel\(\)"):
            normal(np.arange(21)).plot(kind="density")


class TestGroupEffects:
    def test_they_are_the_log_hazard_ratios_between_individuals(self, pooled):
        def ratio(age, income):
            hazard = pooled.hazard(age, by="ward", at={"income": income}, frailty=1.0)
            return np.log((hazard.sel(ward=1) / hazard.sel(ward=2)).draws)

        def effect(**which):
            return pooled.group_effects("ward", **which).contrast("ward", 1, 2).draws

        assert_allclose(effect(), ratio(0, 1))
        assert_allclose(effect(term="log(income)"), ratio(0, np.e) - ratio(0, 1))
        assert_allclose(effect(of="slope"), ratio(1, 1) - ratio(0, 1))
        assert "the slope varies too" in caption(pooled.group_effects("ward").plot())

    def test_numbered_groups_are_sorted_points(self, people):
        model = bf.Model(people, level="sex + (1 | ward)", frailty=None)
        effects = model.fit(seed=0, progress=False).group_effects("ward")
        shown = points(effects.plot())[0]
        assert list(shown) == ["1", "3", "2", "0"]  # as simulated
        assert_allclose(list(shown.values()), quantiles(effects).T)

    def test_what_the_model_lacks(self, fit, pooled):
        with pytest.raises(bf.DataError, match=r"Add \(1 \| ward\)"):
            fit.group_effects("ward")
        with pytest.raises(bf.DataError, match="Use one of 'level', 'slope'"):
            pooled.group_effects("ward", of="variance")
        with pytest.raises(bf.DataError, match=r"log\(income\)"):
            pooled.group_effects("ward", term="income")


def test_a_check_refuses_several_axes(fit):
    with pytest.raises(bf.DataError, match="one Matplotlib Axes"):
        fit.check_rates().plot(plt.subplots(2)[1])


def test_a_stack_runs_along_its_ages_whatever_their_order():
    ages = np.array([90, 70, 100, 80])
    shares = np.outer(ages, [0.001, 0.002]) * np.ones((1, 10, 1, 1))
    coords = {"chain": [0], "draw": np.arange(10), "to": ages, "cause": ["cancer", "other"]}
    ax = Parts(xr.DataArray(shares, coords, name="share"), unit="", subject="population").plot()
    rising = np.sort(ages)
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([rising, 0.003 * rising]))
    age, height = ax.collections[0].get_paths()[0].vertices.T
    assert_allclose(height[height > 0], 0.001 * age[height > 0])
