"""The likelihood and the quantities of hazards that have no closed form, against quadrature."""

import injected
import kinds
import life_tables as tables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from curved import Curved
from graphs import INTERPRETED, assert_kernel_equals_graph
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.inference.refinement import accurate_approximation
from bayesfrail.likelihood.approximations import TOLERANCE
from bayesfrail.likelihood.exact import log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:These data run to the year")
BENT = {"shape_sd": bf.Prior("Uniform", lower=0.1, upper=0.2)}
BY_SEX = pd.DataFrame(
    {"male": [0] * 3 + [1] * 3, "age": [50, 65.5, 78] * 2, "width": [15.5, 12.5, np.inf] * 2}
).assign(rate=[0.01, 0.04, 0.15, 0.02, 0.05, 0.16])
OTHERS = {
    "spline": {"baseline": bf.Spline([55, 68, 80, 92])},
    "standard": {"baseline": bf.Standard(bf.Rates(BY_SEX, width="width", by="male"))},
}


def drawn(case, spread=0.02, draws=4, **options):
    """A model near the case's law, with draws that bend it."""
    plain = {name: value for name, value in case.law.values.items() if "steps" not in name}
    near = injected.pinned(case._replace(law=case.law.at(plain)), spread).priors
    if "baseline" in options:
        near = {k: v for k, v in near.items() if k not in ("level[Intercept]", "slope[Intercept]")}
        near = {k: v for k, v in near.items() if k in case.law.values}
        relative = isinstance(options["baseline"], bf.Standard)
        near["central_level"] = bf.Prior("Normal", mu=0 if relative else -3, sigma=0.1)
        if not relative:
            near["spline_slope"] = bf.Prior("Normal", mu=0.1, sigma=0.01)
            near["spline_bends"] = bf.Prior("Normal", mu=0, sigma=0.2)
    model = case.model(priors=near | (BENT if "shape" in options else {}), **options)
    return model, injected.as_fit(model, model.prior_predictive(seed=0, draws=draws))


def oracles(case, fit):
    hazard = fitted_of(fit).spec.hazard
    return [Curved(hazard.baseline, hazard.frailty, v) for v in injected.values_by_draw(fit)]


def assert_likelihood(case, rtol=1e-8, **options):
    model, fit = drawn(case, **options)
    df = case.df
    weights = df.get("w", 1.0) / (df["w"].mean() if case.kind == "survey" else 1)
    with np.errstate(all="ignore"):
        expected = [
            law.cell_terms(df).sum() if "deaths" in df else np.sum(weights * law.terms(df))
            for law in oracles(case, fit)[:2]
        ]
    found = log_likelihood(model._routes.design, fitted_of(fit).posterior.coefficients)
    assert_allclose(found[:2], expected, rtol=rtol)


@pytest.mark.parametrize("frailty", ["none", "gamma"])
@pytest.mark.parametrize("kind", kinds.KINDS)
@pytest.mark.one_in(3)
def test_a_shape_in_every_kind_of_data(kind, frailty):
    case = kinds.case(kind, frailty=frailty, n=2000 if "cells" in kind else 150)
    # The table of H has four nodes a panel, which leaves 1e-7 under the prior's wildest curves.
    assert_likelihood(case, rtol=3e-7, shape="male + x")


@pytest.mark.parametrize(
    ("baseline", "frailty"),
    [("demoivre", "invgauss"), ("weibull", "lognormal"), ("piecewise", "weibull")],
)
def test_a_shape_on_other_laws(baseline, frailty):
    assert_likelihood(kinds.case("period", baseline, frailty, n=150), rtol=1e-6, shape="male")


@pytest.mark.parametrize("shape", [{}, {"shape": "1"}])
@pytest.mark.parametrize("kind", ["stock", "spells-intervals", "families"])
@pytest.mark.parametrize("baseline", OTHERS)
def test_a_spline_and_a_standard(baseline, kind, shape):
    assert_likelihood(kinds.case(kind, n=150), rtol=1e-7, **OTHERS[baseline], **shape)


def test_a_standard_that_jumps_inside_a_cell_is_integrated():
    df = pd.DataFrame({"age": [64, 65, 66], "deaths": [9, 30, 41], "exposure": 1000, "male": 0})
    standard = bf.Standard(bf.Rates(BY_SEX[:3], width="width"))
    model = bf.Model(tables.counts(df), baseline=standard, frailty=None, origin=60)
    fit = injected.as_fit(model, model.prior_predictive(seed=1, draws=4))
    law = fit.law(draw=0)
    rates = [law.hazard(64.5), law.life_table([65], max_age=66)["mx"].item(), law.hazard(66.5)]
    means = 1000 * np.array(rates)
    found = log_likelihood(model._routes.design, fitted_of(fit).posterior.coefficients)[0]
    assert found == pytest.approx(stats.poisson.logpmf(df["deaths"], means).sum(), rel=1e-7)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        pytest.param("spells-period", {"shape": "male"}, marks=pytest.mark.slow),
        pytest.param("cells-grouped", {"shape": "male"}, marks=pytest.mark.slow),
        pytest.param("intervals", OTHERS["standard"] | {"shape": "1"}, marks=pytest.mark.slow),
        ("stock", OTHERS["standard"]),
        ("cells", OTHERS["spline"]),
    ],
)
def test_the_sampler_and_pymc_agree(kind, options):
    assert_kernel_equals_graph(kinds.case(kind, n=300).model(**options))


@pytest.mark.parametrize("options", [{"shape": "male"}, *OTHERS.values()])
def test_many_people_compress(options):
    model, fit = drawn(kinds.case("stock", n=30_000), 0.002, **options)
    design, coefficients = model._routes.design, fitted_of(fit).posterior.coefficients
    path = accurate_approximation(design, model._routes.parametrisation, coefficients)
    assert path.name == "compressed"
    assert path.terms < len(design.data) / 3
    assert path.error(design, coefficients) < TOLERANCE


@pytest.mark.parametrize("options", [{"shape": "male + x"}, {"shape": "male"}, *OTHERS.values()])
def test_life_expectancy_averaged_over_the_sample(options):
    case = kinds.case("makeham", n=120)
    fit = drawn(case, **options)[1]
    law, df = oracles(case, fit)[0], case.df
    H, v = law.curves(df)[1], law.values["variance"]

    def survival(age):
        return (1 + v * H(age)) ** (-1 / v) * np.exp(-law.makeham * age)

    expected = integrate.quad(
        lambda age: np.mean(survival(age) / survival(60.0)), 60, 105, points=[65.5, 78]
    )[0]
    found = fit.life_expectancy(60, max_age=105).draws.values[0, 0]
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.fixture(scope="module", params=["shape", *OTHERS])
def fit(request):
    options = OTHERS.get(request.param, {"shape": "male"})
    return drawn(kinds.case("stock", n=200), draws=12, **options)[1]


@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
def test_a_fits_law_gives_its_quantities(fit):
    at = {"male": 1, "x": 0.3}
    expected = fit.life_expectancy(65, at=at).draws
    assert_allclose(fit.law(at).life_expectancy(65).draws, expected)
    assert fit.law(at, draw=3).life_expectancy(65) == pytest.approx(expected.values[0, 3])
    people = pd.DataFrame({"male": [0, 1], "x": [-1, 0.3]})
    assert fit.law(people, draw=3).life_expectancy(65)[1] == pytest.approx(expected.values[0, 3])
    assert_allclose(fit.law(people).life_expectancy(65).sel(person=1).draws, expected)


def test_simulated_lives_last_as_long_as_expected(fit):
    law = fit.law({"male": 1, "x": 0}, draw=0)
    lives = law.simulate(20_000, entry=65, max_age=110, seed=1)["exit"] - 65
    assert abs(lives.mean() - law.life_expectancy(65, max_age=110)) < 4 * lives.sem()
    predicted = fit.predict_life(65, size=100, max_age=110, seed=1) - fit.life_expectancy(
        65, max_age=110
    )
    assert abs(tables.mean(predicted)) < 4 * 12 / np.sqrt(1200)


@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
def test_the_parts_of_a_gap_add_up(fit):
    sexes = {"age": 60, "max_age": 110}
    gap = fit.gap("male", 0, 1, **sexes).draws
    assert_allclose(fit.gap_by_age("male", 0, 1, **sexes).draws.sum("band"), gap, atol=1e-4)
    parts = fit.gap_by_mechanism("male", 0, 1, **sexes).draws
    assert_allclose(parts.sum("mechanism"), gap, atol=1e-4)


def test_every_check_and_figure_runs(fit):
    expected = fit.check_rates(by="male").summary()["expected"]
    assert (expected >= 0).all() and expected.sum() > 0
    for figure in (fit.check_rates(), fit.check_survival(), fit.hazard([60, 70, 80], by="male")):
        assert figure.plot().has_data()
    plt.close("all")
    groups = fit.to_arviz(log_likelihood=True, predictive=True)
    total = log_likelihood(fitted_of(fit).design, fitted_of(fit).posterior.coefficients)
    (pointwise,) = groups["log_likelihood"].data_vars.values()
    assert_allclose(pointwise.sum(pointwise.dims[2:]).values[0], total)


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
@pytest.mark.one_in(3)
def test_a_saved_fit_gives_the_same(fit, rows, tmp_path):
    fit.idata.attrs["terms"] = 1
    fit.save(tmp_path / "fit.nc", rows=rows)
    asked = {"by": "male", "at": {"x": 0.5}}
    loaded = bf.load(tmp_path / "fit.nc").life_expectancy(65, **asked)
    assert_allclose(loaded.draws, fit.life_expectancy(65, **asked).draws, rtol=1e-12)


def test_a_shape_in_your_own_model():
    df = kinds.case("stock", n=100).df
    knots, values = [55.0, 70.0, 90.0], [0.2, -0.1, 0.3]
    with pm.Model() as graph:
        bf.lifetime(
            "lives",
            bf.Gompertz(),
            level=-5,
            slope=0.1,
            origin=50,
            shape=pm.Flat("f", shape=3),
            knots=knots,
            entry=df["entry"],
            exit=df["exit"],
            event=df["died"],
        )
    named = {f"shape[{knot}, Intercept]": value for knot, value in zip(knots, values, strict=True)}
    law = Curved(bf.Gompertz(), None, {"level[Intercept]": -5, "slope[Intercept]": 0.1, **named})
    found = graph.compile_logp(mode=INTERPRETED)({"f": np.array(values)})
    assert found == pytest.approx(law.terms(df).sum(), rel=1e-8)


def test_a_shape_alone_makes_a_constant_hazard_rise():
    case = kinds.case("stock", frailty="none", n=1500)
    fit = case.model(baseline=bf.Piecewise([]), shape="1").fit(seed=1, progress=False)
    rate = fit.ageing_rate(60, width=20, at={"male": 0, "x": 0}).summary().iloc[0]
    assert abs(rate["mean"] - 0.11) < 4 * rate["sd"] < 0.04


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": "1", "baseline": bf.VaupelYashin()}, "cannot be used with VaupelYashin"),
        ({"shape": "1", "baseline": bf.DeMoivre(None)}, "with a fixed omega"),
        ({"shape": "(1 + x | male)"}, r"takes only \(1 \| area\)"),
        ({"shape": "(1 | male) + (1 || male)"}, "twice"),
        ({"shape": "wage"}, "no column 'wage'"),
        ({"shape": True}, "shape="),
        ({"baseline": bf.Spline([40, 45, 80])}, "knots 45.0 are not inside"),
        ({"baseline": bf.Spline([55, 80]), "slope": "male"}, "Spline has no slope"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(bf.DataError, match=message):
        kinds.case("stock", n=100).model(**options)


@pytest.mark.parametrize("shape", ["1", "(1 | male)"])
def test_maximum_likelihood_refuses_a_shape_and_names_the_spline(shape):
    model = kinds.case("stock", n=100).model(shape=shape)
    for method in (model.mle, model.frailty_test):
        with pytest.raises(bf.DataError, match=r"bf\.Spline"):
            method()


def test_a_bent_weibull_has_no_accelerated_form():
    fit = drawn(kinds.case("stock", "weibull", n=100), shape="1")[1]
    with pytest.raises(bf.DataError, match="because of shape="):
        fit.accelerated_failure_time()


def test_a_shape_on_smoothed_steps_is_sampled():
    case = kinds.case("stock", "piecewise", "none", n=1500)
    row = case.model(shape="1").fit(seed=1, progress=False).summary().loc["level[x]"]
    assert abs(row["mean"] + 0.6) < 4 * row["sd"] < 0.3


def test_a_curve_far_beyond_its_priors_scale_is_found():
    bends = {"shape": [-2.0, 5.0, 1.0, -4.0, 0.0], "knots": range(60, 101, 10)}
    law = bf.Law(bf.Gompertz(), origin=60, level=-7, slope=0.1, **bends)
    df = law.simulate(entry=np.linspace(60, 92, 2000), follow_up=12, max_age=100, seed=0)
    fit = bf.Model(kinds.lifetimes(df), shape="1", frailty=None, origin=60).fit(
        seed=1, progress=False
    )
    years = fit.life_expectancy(65, max_age=100).draws
    assert abs(years.mean() - law.life_expectancy(65, max_age=100)) < 4 * years.std()


def test_a_shape_is_flat_before_its_knots_and_ends_every_life():
    bent = bf.Law(
        bf.Gompertz(),
        bf.Gamma(),
        level=-9,
        slope=0.1,
        variance=2,
        shape=[1, 0, -3],
        knots=[60, 70, 80],
    )
    assert_allclose(bent.hazard([10, 50], frailty=1.0), np.exp([-7, -3]))
    assert bent.ageing_rate(100, frailty=1.0) == pytest.approx(0.1 - 0.35, abs=1e-6)
    assert bent.life_expectancy(65) < np.inf


def test_a_new_group_draws_a_curve_from_the_groups_spread():
    df = kinds.case("stock", n=300).df
    scale = {"shape_by_g_sd": bf.Prior("Uniform", lower=0.3, upper=0.31)}
    model = bf.Model(
        kinds.lifetimes(df.assign(g=np.arange(len(df)) % 3)),
        shape="(1 | g)",
        frailty=None,
        priors=scale,
    )
    hazards = model.prior_predictive(seed=1, draws=4000).hazard(70, at={"g": [0, 1, "new"]}).draws
    known, new = (np.log(hazards[..., j] / hazards[..., 0]).std() for j in (1, 2))
    assert float(new) == pytest.approx(float(known), rel=0.06)
