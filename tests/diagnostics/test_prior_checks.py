import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from injected import without_rows
from scipy import stats

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.results.estimate import derived

PEOPLE = bf.Lifetimes(bf.datasets.channing(), entry="entry", exit="exit", event="died")


def model(**options):
    return bf.Model(PEOPLE, **{"level": "sex", "origin": 60} | options)


def normal(mu, sigma):
    return bf.Prior("Normal", mu=mu, sigma=sigma)


@pytest.fixture(scope="module")
def fit():
    return model().fit(seed=1, progress=False)


def test_draws_follow_the_priors_and_are_independent():
    prior = model(priors={"level[sex=male]": normal(0.4, 0.2)}).prior_predictive(seed=1)
    draws = prior.idata["posterior"]
    laws = [
        (draws["level"].sel(level_term="sex=male"), stats.norm(0.4, 0.2)),
        (draws["central_level"], stats.norm(-4, 2.5)),
        (draws["slope"], stats.t(4, 0.09, 0.05)),
        (draws["variance"], stats.expon(0, 0.5)),
    ]
    columns = [values.values.ravel() for values, _ in laws]
    assert all(
        stats.kstest(x, law.cdf).pvalue > 1e-3 for x, (_, law) in zip(columns, laws, strict=True)
    )
    assert np.abs(np.triu(stats.spearmanr(np.array(columns).T).statistic, 1)).max() < 0.08
    assert prior.summary().title.startswith("Prior:")


def test_quantities_under_the_prior_are_those_of_its_values_and_say_so():
    priors = {
        "level[Intercept]": normal(-5, 1e-8),
        "level[sex=male]": normal(0.5, 1e-8),
        "slope[Intercept]": bf.Prior("Uniform", lower=0, upper=1e-11),
    }
    prior = model(priors=priors, frailty=None).prior_predictive(seed=1, draws=10)
    gap = prior.gap("sex", "female", "male", age=65)
    np.testing.assert_allclose(gap.draws, np.exp(5) - np.exp(4.5), rtol=1e-5)
    for estimate in (gap, prior.life_expectancy(65)):
        assert "not a posterior" in " ".join(estimate.summary().notes)
    for call in (prior.loo, prior.check_rates, prior.prior_sensitivity):
        with pytest.raises(bf.DataError, match="these are priors"):
            call()
    with pytest.raises(bf.DataError, match="draws= must be"):
        model().prior_predictive(draws=None)


@pytest.mark.parametrize(
    "options",
    [
        {"level": "(1 | sex)", "makeham": True},
        {"baseline": bf.Weibull(), "frailty": bf.InverseGaussian()},
        {"baseline": bf.DeMoivre(None)},
        {"baseline": bf.VaupelYashin()},
        {"baseline": bf.Piecewise([70, 80, 90]), "frailty": None},
    ],
)
def test_the_figure_shows_the_median_hazard(options):
    prior = model(**options).prior_predictive(seed=1, draws=201)
    ax = prior.plot()
    age, median = ax.lines[0].get_data()
    np.testing.assert_allclose(median, prior.hazard(age).summary()["median"])
    assert ax.get_yscale() == "log" and "per person-year" in ax.get_ylabel()
    plt.close(ax.figure)


@pytest.mark.slow
def test_the_script_draws_the_picture(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "prior_figure.py"))
    script["main"](tmp_path / "priors.png")
    assert plt.imread(tmp_path / "priors.png").std() > 0.05


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # inside ArviZ
def test_sensitivities_are_arvizs(fit):
    import xarray as xr
    from arviz_stats import psense

    from bayesfrail.likelihood.exact import log_likelihood

    tree, table = fit.idata.copy(), fit.prior_sensitivity()
    exact = log_likelihood(fitted_of(fit).design, fitted_of(fit).posterior.coefficients).reshape(
        4, -1
    )
    tree["log_likelihood"] = xr.Dataset({"y": (("chain", "draw"), exact)})
    for group in ("prior", "likelihood"):
        expected = psense(tree, var_names="variance", group=group)["variance"].item()
        assert table.loc["variance", group] == pytest.approx(expected, rel=0.01)
    assert table.loc["variance", "main_prior"] == "central_variance"
    assert "The priors move" in table.notes[0]


@pytest.mark.filterwarnings("ignore::bayesfrail.PriorWarning")
def test_the_shift_is_that_of_a_refit_and_a_sharp_prior_is_named():
    def fitted(power):
        priors = {
            "central_level": bf.Prior("Uniform", lower=-9, upper=0),
            "central_slope": bf.Prior("Uniform", lower=-1, upper=1),
            "level[sex=male]": normal(-0.5, 0.2 / np.sqrt(power)),
        }
        return model(priors=priors, frailty=None).fit(seed=1, progress=False, draws=2000)

    def gap(fit):
        return fit.gap("sex", "female", "male", age=70, max_age=90)

    fit = fitted(1)
    table = fit.prior_sensitivity(gap(fit))
    weak, strong = (gap(fitted(power)).draws.values.mean() for power in (0.7, 1.3))
    assert table.loc["gap", "shift"] == pytest.approx((strong - weak) / 0.6, rel=0.15)
    assert table.loc["gap", ["finding", "main_prior"]].tolist() == [
        "prior matters",
        "level[sex=male]",
    ]
    assert "flat prior" in table.notes[-1]


def test_a_result_that_the_data_decide_is_called_robust(fit):
    table = fit.prior_sensitivity(fit.life_expectancy([70, 75], by="sex"))
    assert table.index.names == ["sex", "age"] and set(table["finding"]) == {"robust"}
    assert "hardly changes" in table.notes[0]


def test_a_prior_that_the_data_cannot_move_dominates():
    fit = model(priors={"level[sex=male]": normal(0.4, 0.01)}).fit(seed=1, progress=False)
    assert fit.prior_sensitivity().loc["level[sex=male]", "finding"] == "prior dominates"


def test_infinite_results_foreign_estimates_and_loaded_fits(fit):
    estimate = fit.life_expectancy([70, 80])
    draws = estimate.draws.copy()
    draws[0, 0, 0] = np.inf
    table = fit.prior_sensitivity(derived(estimate, draws=draws))
    assert table["finding"].tolist() == ["not finite", "robust"]
    with pytest.raises(bf.DataError, match="of this fit alone"):
        fit.prior_sensitivity(model().fit(seed=2, progress=False).life_expectancy(70))
    loaded = without_rows(fit).prior_sensitivity()
    assert "likelihood" not in loaded and "needs the rows" in loaded.notes[-1]
    np.testing.assert_array_equal(loaded["prior"], fit.prior_sensitivity()["prior"])
