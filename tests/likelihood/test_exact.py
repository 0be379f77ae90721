"""Each kind of data, against a likelihood and a simulation that share no code with the package."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import simulated
from kinds import GROUPED, KINDS, Case, case, counts, lifetimes
from numpy.testing import assert_allclose
from scipy import integrate, stats
from simulated import BASELINES, FRAILTIES

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings(
    "ignore:An estimated omega follows",
    "ignore:The likelihood has a second mode",
    "ignore:These data run to the year",  # simulated people are followed into the future
)
# Weights that were made up leave the estimates consistent, but not the likelihood ratio χ².
MADE_UP = ("copies", "survey")


def ratio(one, ml):
    """Twice the rise of the log-likelihood from the truth to the estimate, and its freedom."""
    return 2 * (ml.log_likelihood - one.log_likelihood(one.law.values)), len(one.law.values)


def assert_recovers(one, ml):
    assert ml.log_likelihood == pytest.approx(one.log_likelihood(ml.estimates), abs=1e-3)
    known = pd.Series(one.law.values)
    scores = ((ml.estimates - known) / ml.standard_errors)[known.index]
    # Beside an estimate of 0 the errors take it as known, so only the ratio can judge them.
    assert (scores.abs() < 4).all() or ml.estimates.get("makeham") == 0, scores
    rise, freedom = ratio(one, ml)
    assert 0 < rise < stats.chi2.isf(1e-4, freedom)


# With frailty as well, these need far more people before estimates are normal about the truth.
# The slow study of the likelihood ratio, which needs no such thing, tests them with it.
WEAK = ("makeham", "records", "records-intervals")
RECOVERED = [
    *((kind, "gompertz", "gamma") for kind in KINDS if kind not in (*MADE_UP, *WEAK)),
    *((kind, "gompertz", "none") for kind in WEAK),
    ("period", "demoivre", "gamma"),
    ("period", "weibull", "none"),
    ("period", "piecewise", "none"),
    ("period", "vaupel", "gamma"),
    ("families", "weibull", "lognormal"),
    ("families-makeham", "gompertz", "invgauss"),
    ("cells", "omega", "gamma"),
    ("cells-grouped", "demoivre", "gamma"),
]


@pytest.mark.parametrize("key", RECOVERED, ids="-".join)
@pytest.mark.one_in(3)
def test_known_parameters_are_recovered(key):
    kind = key[0]
    n = 20_000 if "cells" in kind else 2_000 if "famil" in kind else 4_000
    one = case(*key, n=n, seed=RECOVERED.index(key))
    ml = one.model().mle()
    assert_recovers(one, ml)
    assert ml.standard_errors["level[x]"] < 0.15  # so that losing the effect would show


@pytest.mark.parametrize("kind", MADE_UP)
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")  # as these copies are made up
def test_known_parameters_are_recovered_under_weights(kind):
    one = case(kind, n=6000)
    ml = one.model().mle()
    weight = one.df["w"]
    # Copies count as people of their own, which these are not. A survey's errors allow for that.
    inflation = np.sqrt((weight**2).sum() / weight.sum()) if kind == "copies" else 1
    known = pd.Series(one.law.values)
    scores = ((ml.estimates - known) / (inflation * ml.standard_errors))[known.index]
    assert (scores.abs() < 4).all(), scores
    assert ml.standard_errors["level[x]"] < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data put no bound")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in MADE_UP])
@pytest.mark.filterwarnings(
    "ignore::bayesfrail.MisfitWarning", "ignore:The cell at age"
)  # by chance
def test_the_likelihood_ratio_has_its_distribution(kind):
    """A bias too small for one sample to show would move the ratio away from chi-squared."""
    cases = (case(kind, "demoivre", n=2000, seed=seed) for seed in range(40))
    rises, freedom = np.array([ratio(one, one.model().mle()) for one in cases]).T
    assert stats.kstest(rises, stats.chi2(freedom[0]).cdf).pvalue > 1e-3


def test_covariates_on_the_slope_and_the_variance_are_recovered():
    one = case("spells", n=4000, **{"slope[male]": -0.02, "log_variance[male]": 0.7})
    assert_recovers(one, one.model(slope="male", variance="male").mle())


def test_a_changing_covariate_on_the_slope():
    one = case("spells", n=3000, **{"slope[x]": 0.01})
    assert_recovers(one, one.model(slope="x").mle())


def test_many_spells_with_changes_gaps_and_deaths(shared):
    df = pd.read_csv(shared / "reference/oldmort.csv").rename(columns={"event": "died"})
    model = bf.Model(lifetimes(df), level="male + civ_married + civ_widow", origin=60)
    ml = model.mle()
    law = simulated.Oracle(bf.Gompertz(), bf.Gamma(), dict(ml.estimates), origin=60)
    assert df.groupby("id").size().max() > 4
    assert ml.estimates["variance"] > 0.05
    assert ml.log_likelihood == pytest.approx(law.terms(df.sort_values(["id", "entry"])).sum())


def test_relatives_whose_covariates_change():
    """Each spell's covariates add to the family's H; only first entries condition it."""
    rng, law = np.random.default_rng(1), simulated.truth()
    df = simulated.families(law, 400, rng).reset_index(drop=True).assign(id=lambda d: d.index)
    middle = (df["entry"] + df["exit"]) / 2
    first, second = df.assign(exit=middle, died=False), df.assign(entry=middle, x=df["x"] + 0.3)
    ml = bf.Model(lifetimes(pd.concat([second, first])), level="male + x", origin=50).mle()

    law = law.at(ml.estimates)
    (_, before), (h, after), v = law.curves(first), law.curves(second), ml.estimates["variance"]
    rows = df.assign(
        B=before(df["entry"]),
        A=before(middle) + after(df["exit"]) - after(middle),
        log_h=df["died"] * np.log(h(df["exit"])),
    )
    A, B, D, log_h = rows.groupby("family")[["A", "B", "died", "log_h"]].sum().to_numpy(float).T
    gamma = log_h + (D == 2) * np.log1p(v) - (D + 1 / v) * np.log1p(v * A) + np.log1p(v * B) / v
    assert ml.log_likelihood == pytest.approx(gamma.sum(), abs=1e-6)


def test_a_trend_that_differs_by_sex_is_a_separate_fit_for_each_sex():
    df = case("period", "weibull", "none").df
    options = {"baseline": bf.Weibull(), "frailty": None, "origin": 50}
    both = bf.Model(
        lifetimes(df, cohort="born"),
        level="male * I((period - 2000) / 10)",
        slope="male",
        **options,
    ).mle()
    women, men = (
        bf.Model(lifetimes(rows, cohort="born"), level="period", **options).mle()
        for _, rows in df.groupby("male")
    )
    assert both.log_likelihood == pytest.approx(women.log_likelihood + men.log_likelihood, abs=1e-5)
    per_decade = both.estimates["level[I((period - 2000) / 10)]"]
    assert per_decade == pytest.approx(10 * women.estimates["level[period]"], rel=1e-3)


def test_someone_who_enters_within_the_year_of_their_death():
    df = case("stock").df
    df = df.assign(exit=np.floor(df["exit"]).where(df["died"], df["exit"]))
    assert (df["exit"] < df["entry"]).sum() > 5
    ml = bf.Model(lifetimes(df, death_within=1), level="male + x", origin=50).mle()
    start = np.maximum(df["exit"], df["entry"])
    plain = Case("stock", simulated.truth(), df.assign(exit=start, within=df["exit"] + 1 - start))
    assert_recovers(plain, ml)


def test_a_window_that_never_closes_is_no_truncation():
    df = simulated.stock(simulated.truth(), 800, np.random.default_rng(2), follow_up=99)
    df = df[df["died"] & (df["exit"] < 150)]
    records = bf.Lifetimes(df, entry="entry", exit="exit", deaths_until=np.inf)
    one, other = (bf.Model(data, origin=50).mle() for data in (records, lifetimes(df)))
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-8)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_ignoring_the_window_biases_death_records():
    one = case("records", frailty="none", n=4000)
    ml = one._replace(df=one.df.drop(columns="until")).model().mle()
    assert ml.estimates["level[x]"] > -0.6 + 4 * ml.standard_errors["level[x]"]


class TestCounts:
    @staticmethod
    def expected_deaths(baseline, b, edges):
        """Cells whose fractional deaths are exactly as expected, by SciPy's quadrature."""

        def survival(age):
            with np.errstate(over="ignore"):
                G = np.exp(-5) / b * np.expm1(b * (age - 50))
                return np.exp(-np.expm1(G)) if baseline == "vaupel" else (1 + 0.2 * G) ** -5

        age, end = np.array(edges[:-1], dtype=float), np.array(edges[1:])
        years = [integrate.quad(survival, s, min(t, 300))[0] for s, t in zip(age, end, strict=True)]
        table = {"deaths": survival(age) - survival(end), "exposure": years}
        return (1e6 * pd.DataFrame(table)).assign(age=age, width=end - age)

    def test_wide_and_open_cells_give_the_law_back_exactly(self):
        df = self.expected_deaths("gompertz", 0.11, [50, 55, 65, 75, 85, np.inf])
        estimates = bf.Model(counts(df), origin=50).mle().estimates
        assert_allclose(estimates.drop("log_variance[Intercept]"), [-5, 0.11, 0.2], rtol=1e-5)

    def test_an_open_cell_in_which_the_cumulative_hazard_overflows(self):
        df = self.expected_deaths("vaupel", 0.13, [50, 55, 60, 65, 70, np.inf])
        ml = bf.Model(counts(df), baseline=bf.VaupelYashin(), frailty=None, origin=50).mle()
        assert_allclose(ml.estimates, [-5, 0.13], rtol=1e-4)

    def test_a_piece_for_each_cell_gives_the_observed_rates(self):
        df = self.expected_deaths("gompertz", 0.11, GROUPED)
        baseline = bf.Piecewise(GROUPED[1:-1])
        ml = bf.Model(counts(df), baseline=baseline, frailty=None, origin=50).mle()
        level, *steps = ml.estimates
        assert_allclose(np.exp(level + np.array([0, *steps])), df["deaths"] / df["exposure"], 1e-5)

    def test_empty_cells_add_nothing(self):
        one = case("cells", n=300)
        assert (one.df["exposure"] == 0).any()
        full, trimmed = (
            one.model().mle(),
            one._replace(df=one.df.query("exposure > 0")).model().mle(),
        )
        assert_allclose(full.estimates, trimmed.estimates, rtol=1e-6)

    def test_poisson_counts_leave_overdispersion_at_its_boundary(self):
        data = counts(self.expected_deaths("gompertz", 0.11, [*range(50, 100, 5), np.inf]))
        plain, wide = (bf.Model(data, origin=50, overdispersion=o).mle() for o in (False, True))
        assert wide.estimates["overdispersion"] == 0
        assert wide.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)


GRID = list(product(KINDS, BASELINES, FRAILTIES))
# Every kind and every pair of baseline and frailty. The costly quadratures get the cheap kinds.
PAIRS = sorted(product(BASELINES, FRAILTIES), key=lambda pair: pair[1] in ("lognormal", "weibull"))
CHEAP = ["families", "cells", "families-period", "families-makeham"]
COVERING = [
    (kind, *pair) for kind, pair in zip([*list(KINDS)[::-1], *CHEAP * 3], PAIRS, strict=False)
]


def grid(quick):
    slow = [pytest.param(key, marks=pytest.mark.slow) for key in GRID if key not in quick]
    return pytest.mark.parametrize("key", [*quick, *slow], ids="-".join)


def test_the_quick_grid_covers_every_kind_and_law():
    assert {key[0] for key in COVERING} == set(KINDS)
    assert {key[1:] for key in COVERING} == set(PAIRS)


@grid(COVERING)
@pytest.mark.filterwarnings("ignore::bayesfrail.ModelWarning")
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")  # by chance, in hundreds of fits
@pytest.mark.one_in(4)
def test_every_combination_has_its_maximum_found(key):
    one = case(*key, n=700, seed=GRID.index(key))
    with warnings.catch_warnings(record=True) as caught:
        # So few people may leave the variance or omega without a bound; that is then said.
        warnings.filterwarnings("always", "The data put no bound|.* only up to a variance")
        ml = one.model().mle()
    if any("only up to" in str(warning.message) for warning in caught):
        assert ml.estimates["variance"] > 2  # past what the quadrature promises
    else:
        assert ml.log_likelihood == pytest.approx(one.log_likelihood(ml.estimates), abs=1e-3)
    assert ratio(one, ml)[0] > 0
    assert np.isfinite(ml.estimates.drop("log_variance[Intercept]", errors="ignore")).all()
    assert caught or np.isfinite(ml.standard_errors.filter(like="level")).all()


SAMPLED = [
    ("spells", "gompertz", "gamma"),
    ("families", "weibull", "invgauss"),
    ("records", "demoivre", "none"),
    ("period", "piecewise", "none"),
    ("intervals", "vaupel", "none"),
    ("cells", "omega", "gamma"),
]
# So few people say little about frailty or omega, and the fit may say so. Chains that disagree or
# diverge are still errors.
WEAKLY_KNOWN = pytest.mark.filterwarnings(
    "ignore:The draws are worth only",
    "ignore:DeMoivre needs a slope",
    "ignore:.* only up to a var",
    "ignore:This hazard is flat between steps",
)
ALSO_SAMPLED = [
    pytest.param(key, marks=[pytest.mark.slow, WEAKLY_KNOWN])
    for key in COVERING
    if key not in SAMPLED
]


@pytest.mark.filterwarnings("ignore:The posterior has two modes")
@pytest.mark.parametrize("key", [*SAMPLED, *ALSO_SAMPLED], ids="-".join)
@pytest.mark.one_in(3)
def test_the_posterior_holds_the_truth(key):
    # Death records keep under half of the people, too few of 500 to show the effect of x.
    one = case(*key, n=1200 if key[0].startswith("records") else 500, seed=GRID.index(key))
    # With a tail ESS near 150, as some have in 1,000 draws, R-hat passes 1.01 by chance.
    draws = 1000 if key in SAMPLED else 3000
    table = one.model().fit(seed=1, draws=draws, progress=False).summary()
    known = pd.Series(one.law.values).filter(regex=r"level|slope|steps")
    scores = ((table["mean"] - known) / table["sd"])[known.index]
    assert key[0] in MADE_UP or (scores.abs() < 4).all(), scores
    assert table.loc["level[x]", "upper"] < 0
