import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesfrail as bf
from bayesfrail.studies.strata import pool_estimates


def simulated(strata=6, size=400, seed=0):
    """Lives drawn in accelerated-failure-time form, with scale 0.8."""
    rng = np.random.default_rng(seed)
    region = np.arange(strata).repeat(size)
    x = rng.normal(region / strata)
    constant, effect = rng.normal([2, 0.3], [0.15, 0.05], (strata, 2)).T
    years = np.exp(constant[region] + effect[region] * x - 0.8 * rng.gumbel(size=len(x)))
    columns = {"entry": 65, "exit": 65 + np.minimum(years, 10), "died": years < 10}
    return pd.DataFrame(columns | {"region": region, "x": x, "coast": region % 2})


def lives(df, **options):
    return bf.Lifetimes(df, entry="entry", exit="exit", event="died", **options)


def model(df, **options):
    usual = {"level": "x", "baseline": bf.Weibull(), "frailty": None, "origin": 65}
    return bf.Model(lives(df), **usual | options)


def extreme_value_regression(df):
    """Maximise the likelihood of log lifetimes, with the analytic information matrix."""
    x, y, died = np.column_stack([np.ones(len(df)), df.x]), np.log(df.exit - 65), df.died * 1.0

    def score(p):
        z = (y - x @ p[:2]) / p[2]
        return np.append(x.T @ (np.exp(z) - died), np.sum(z * (np.exp(z) - died) - died)) / p[2]

    best = optimize.root(score, [2, 0.3, 0.8]).x
    return best, np.sqrt(np.diag(np.linalg.inv(-optimize.approx_fprime(best, score, 1e-7))))


@pytest.fixture(scope="module")
def strata():
    return bf.stratify(model(simulated()), "region")


def test_each_stratum_is_its_own_regression_of_log_lifetime(strata):
    draws = strata.separate(seed=0).accelerated_failure_time().summary()
    for region, df in simulated().groupby("region"):
        estimates, errors = extreme_value_regression(df)
        table = strata.results[str(region)].accelerated_failure_time()
        assert list(table.index) == ["beta[Intercept]", "beta[x]", "scale"]
        assert table["estimate"].to_numpy() == pytest.approx(estimates, abs=1e-5)
        assert table["se"].to_numpy() == pytest.approx(errors, rel=1e-3)
        assert draws.loc[str(region), "sd"].to_numpy() == pytest.approx(errors, rel=0.06)
        assert (abs(draws.loc[str(region), "median"] - estimates) < 0.1 * errors).all()


def test_a_fit_has_the_same_form():
    df = simulated(1, 3000)
    estimates, errors = extreme_value_regression(df)
    table = model(df).fit(seed=0, progress=False).accelerated_failure_time().summary()
    assert (abs(table["median"] - estimates) < 0.2 * errors).all()
    assert table["sd"].to_numpy() == pytest.approx(errors, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"baseline": bf.Gompertz()}, "Only a Weibull"), ({"slope": "x"}, "slope that varies")],
)
def test_other_models_have_no_such_form(options, message):
    with pytest.raises(bf.DataError, match=message):
        model(simulated(1), **options).mle().accelerated_failure_time()


def test_quantities_average_over_the_sample_or_within_strata(strata):
    df, separate = simulated(), strata.separate(draws=250, seed=0)
    (constant, effect, scale), _ = extreme_value_regression(df.query("region == 5"))
    for options, x in [({}, df.x), ({"over": "within"}, df.x[df.region == 5])]:
        expected = np.mean(np.exp(-((5 / np.exp(constant + effect * x)) ** (1 / scale))))
        found = separate.survival(65, 70, **options).summary().loc["5", "median"]
        assert found == pytest.approx(expected, abs=0.003)


def test_the_sampler_matches_quadrature_with_correlated_errors():
    rng = np.random.default_rng(0)
    covariances = np.array([[1, 0.7], [0.7, 1]]) * np.geomspace(0.03, 0.5, 6)[:, None, None] ** 2
    y, scales = rng.normal(0, [0.4, 0.1], (6, 2)), np.array([0.5, 0.3])
    theta, tau = pool_estimates(y, covariances, np.ones((6, 1)), scales, (16, 400), rng)

    grid = np.stack(np.meshgrid(*[np.arange(0.005, 2, 0.01)] * 2), -1).reshape(-1, 2)
    between = grid[:, None, :, None] ** 2 * np.eye(2)
    precision = np.linalg.inv(covariances + between)
    total = precision.sum(axis=1)
    mean = np.linalg.solve(total, (precision @ y[..., None]).sum(axis=1))
    residual = y[..., None] - mean[:, None]
    weight = np.sqrt(np.linalg.det(precision).prod(axis=1) / np.linalg.det(total))
    weight *= np.exp(-np.sum(residual * (precision @ residual), axis=(1, 2, 3)) / 2)
    weight *= stats.norm.pdf(grid / scales).prod(axis=1)
    shrunk = (mean[:, None] + between @ precision @ residual)[..., 0]
    assert tau.mean(axis=(0, 1)) == pytest.approx(np.average(grid, 0, weight), rel=0.04)
    error = theta.mean(axis=(0, 1)) - np.average(shrunk, 0, weight)
    assert (abs(error) < 0.06 * theta.std(axis=(0, 1))).all()


def test_pooling_narrows_and_shrinks_the_effects(strata):
    separate, pooled = (
        one.summary().xs("level[x]", level="term")
        for one in (strata.separate(seed=0), strata.pooled(seed=0))
    )
    assert pooled["sd"].mean() < separate["sd"].mean()
    assert pooled["mean"].std() < separate["mean"].std()


@pytest.mark.slow
def test_pooling_agrees_with_the_exact_hierarchical_model():
    df = simulated(12, 600)
    quick = bf.stratify(model(df), "region").pooled(seed=0).survival(65, 70, at={"x": 1.5})
    exact = model(df, level="x + (x || region)", slope="1 + (1 | region)")
    exact = exact.fit(seed=0, progress=False).survival(65, 70, at={"x": 1.5}, by="region")
    quick, exact = (one.summary()[["median", "sd"]].to_numpy().T for one in (quick, exact))
    assert (abs(quick[0] - exact[0]) < 0.25 * exact[1]).all()
    assert quick[1] == pytest.approx(exact[1], rel=0.12)


def test_refusals_name_the_stratum_and_the_way_out(strata):
    df = simulated(3, 200)
    for call, message in [
        (lambda: bf.stratify(model(df.assign(died=df.died & df.region)), "region"), "stratum '0'"),
        (lambda: bf.stratify(model(df, level="coast"), "region"), "stratum '0'.* same value"),
        (lambda: bf.stratify(model(df), "entry"), "give 1 strata"),
        (lambda: bf.stratify(model(df), "regoin"), "Did you mean 'region'"),
        (lambda: bf.stratify(model(df, frailty=bf.Gamma()), "coast").pooled(), "not a variance"),
        (lambda: strata.pooled("C(region)"), "nothing to pool"),
        (lambda: strata.pooled("x"), "no column 'x'"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            call()
    tiny = bf.stratify(model(simulated(2, 25)), "region")
    with (
        pytest.warns(bf.FitWarning, match="fewer than 30 deaths"),
        pytest.raises(bf.DataError, match="slope is so uncertain"),
    ):
        tiny.separate(draws=20_000, seed=0)


def test_the_log_log_line_finds_a_weibull_and_bends_for_a_gompertz():
    rng = np.random.default_rng(0)
    hazard = rng.exponential(size=20_000)
    years = {"weibull": (hazard / 0.02) ** (1 / 1.5), "gompertz": np.log1p(10 * hazard) / 0.1}
    df = pd.concat(pd.DataFrame({"exit": 65 + np.fmin(t, 80), "law": k}) for k, t in years.items())
    df = df.assign(died=df.exit < 145, entry=rng.choice([65, 72], len(df))).query("exit > entry")
    check = bf.log_log_check(lives(df), origin=65, by="law")
    weibull, gompertz = check.summary().loc[["weibull", "gompertz"]].itertuples()
    assert weibull.level == pytest.approx(np.log(0.02), abs=0.1)
    assert (weibull.shape, weibull.early, weibull.late) == pytest.approx([1.5] * 3, abs=0.06)
    assert gompertz.late > gompertz.early + 0.5
    assert [t.get_text() for t in check.plot().get_legend().get_texts()] == ["gompertz", "weibull"]
    with pytest.raises(bf.DataError, match="observed from the origin"):
        bf.log_log_check(lives(df), origin=60)
