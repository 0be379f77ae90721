"""Each quantity of a law, against closed forms, quadrature and flexsurv."""

import json

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import frailty_distribution, frailty_rule
from scipy import integrate, optimize, special, stats
from simulated import BASELINES, FRAILTIES, draw_deaths, truth

import bayesfrail as bf

ONE = pd.DataFrame({"male": [0], "x": [0.0], "born": [1950.0]})


def gompertz(a, b, v=None, **others):
    frailty = None if v is None else bf.Gamma()
    return bf.Law(bf.Gompertz(), frailty, level=np.log(a), slope=b, variance=v, **others)


def law_and_oracle(baseline, frailty, **others):
    oracle = truth(baseline, frailty, **others)
    values = oracle.values
    law = bf.Law(
        oracle.baseline,
        oracle.frailty,
        origin=50,
        level=values["level[Intercept]"],
        slope=values.get("slope[Intercept]"),
        variance=0.5 if oracle.frailty else None,
        **{name: values[name] for name in ("omega", "makeham") if name in values},
        **({"steps": [1.1, 2.2]} if baseline == "piecewise" else {}),
    )
    return law, oracle


def survival_of(oracle, age):
    """S(t)/S(age), with Z integrated against SciPy's density."""
    z, log_weights = frailty_rule(type(oracle.frailty).__name__, oracle.variance(ONE)[0])
    H = oracle.curves(ONE)[1]

    def log_survival(t):
        with np.errstate(over="ignore"):
            mixed = np.exp(log_weights - z * H(np.array([t]))).sum()
        return np.log(mixed + 1e-300) - oracle.makeham * t

    start = log_survival(age)
    return lambda t: np.exp(log_survival(t) - start)


class TestClosedForms:
    @pytest.mark.parametrize(("a", "b", "x"), [(2e-5, 0.1, 0), (1e-4, 0.085, 65), (0.3, 0.002, 9)])
    def test_gompertz_life_expectancy(self, a, b, x):
        load = mp.mpf(a) / b * mp.exp(b * x)
        expected = float(mp.exp(load) * mp.e1(load) / b)
        assert gompertz(a, b).life_expectancy(x) == pytest.approx(expected, abs=1e-6)

    @pytest.mark.parametrize("v", [0.01, 0.2, 1, 5, 300])
    @pytest.mark.parametrize("x", [0, 65, 110])
    def test_gamma_gompertz_life_expectancy(self, v, x):
        a, b = 2e-5, 0.11
        plateau_share = v * a * np.exp(b * x) / (b + v * a * np.expm1(b * x))
        expected = float(v / b * mp.hyp2f1(1 / v, 1, 1 / v + 1, 1 - mp.mpf(plateau_share)))
        assert gompertz(a, b, v).life_expectancy(x) == pytest.approx(expected, abs=1e-6)

    def test_gompertz_makeham(self):
        law = gompertz(0.00014, 0.11521, makeham=0.00033)
        assert law.life_expectancy(30) == pytest.approx(24.4011, abs=5e-5)

    def test_gamma_gompertz_at_one_age(self):
        a, b, v, ages = 2e-5, 0.11, 0.2, np.array([0, 60, 95, 120])
        law, shrunk = gompertz(a, b, v), 1 / (1 + v * a / b * np.expm1(b * ages))
        hazard = a * np.exp(b * ages) * shrunk
        assert_allclose(law.hazard(ages), hazard, rtol=1e-12)
        assert_allclose(law.hazard(ages, frailty=2.0), 2 * a * np.exp(b * ages), rtol=1e-12)
        assert_allclose(law.survival(0, ages), shrunk ** (1 / v), atol=1e-14)
        assert_allclose(law.ageing_rate(ages), b - v * hazard, atol=1e-8)
        assert_allclose(law.ageing_rate(ages, frailty=1.0), b, atol=1e-8)
        assert_allclose(law.frailty_mean(ages), shrunk, rtol=1e-12)
        assert_allclose(law.frailty_variance(ages), v * shrunk**2, rtol=1e-12)
        assert law.modal_age(30) == pytest.approx(np.log(b / a - v) / b, abs=1e-5)
        assert law.modal_age(90) == 90
        assert law.modal_age(30, max_age=61.5) == 61.5

    def test_an_individual_at_a_quantile_of_frailty(self):
        z = stats.gamma(5, scale=0.2).ppf(0.25)
        individual = gompertz(2e-5, 0.11, 0.2).life_expectancy(65, frailty_quantile=0.25)
        assert individual == pytest.approx(gompertz(2e-5 * z, 0.11).life_expectancy(65))

    @pytest.mark.parametrize("rate", [1e-4, 0.05, 3e4])
    def test_a_constant_hazard(self, rate):
        law = gompertz(rate, 0)
        assert law.life_expectancy(0) == pytest.approx(1 / rate, rel=1e-9)
        assert law.lifespan_spread(0) == pytest.approx(1 / rate, rel=1e-8)
        assert law.median_life(0) == pytest.approx(np.log(2) / rate, rel=1e-8)
        assert_allclose(law.annuity(0, [0.03, -5e-5]), 1 / (rate + np.log([1.03, 0.99995])))
        assert law.modal_age(20) == 20

    def test_a_makeham_term_can_move_the_mode_to_the_start(self):
        def density(x, c):
            return (c + 2e-5 * np.exp(0.11 * x)) * np.exp(-c * x - 2e-5 / 0.11 * np.expm1(0.11 * x))

        ages, terms = np.arange(0, 100, 1e-3), np.linspace(0.010, 0.020, 41)
        expected = [ages[density(ages, c).argmax()] for c in terms]
        assert expected[0] > 70
        assert expected[-1] == 0
        assert_allclose(gompertz(2e-5, 0.11, makeham=terms).modal_age(0), expected, atol=1e-3)

    def test_piecewise_jumps(self):
        law = bf.Law(bf.Piecewise([70, 80]), level=np.log(0.01), steps=np.log([3, 20]))
        assert_allclose(law.hazard([70, 70.01, 90]), [0.01, 0.03, 0.2])
        assert law.modal_age(60) == 80
        assert law.ageing_rate(65, width=10) == pytest.approx(np.log(3) / 10)
        with pytest.raises(bf.DataError, match=r"flat between its cuts.*width="):
            law.ageing_rate(65)

    def test_a_makeham_term_slows_ageing(self):
        senescent = 2e-5 * np.exp(0.11 * 40)
        rate = gompertz(2e-5, 0.11, makeham=0.001).ageing_rate(40)
        assert rate == pytest.approx(0.11 * senescent / (senescent + 0.001), abs=1e-8)


@pytest.mark.parametrize("frailty", FRAILTIES)
@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.one_in(2)
def test_every_law_against_quadrature(baseline, frailty):
    law, oracle = law_and_oracle(baseline, frailty, makeham=0.002)
    S, end = survival_of(oracle, 65), min(oracle.omega - 1e-9, 20_000)

    def area(f, stop=end):
        points = [t for t in (68, 78, 100, 130, 300, 2000) if t < stop]
        return integrate.quad(f, 65, stop, points=points, epsabs=1e-7, epsrel=1e-8)[0]

    mean = area(S)
    assert law.life_expectancy(65) == pytest.approx(mean, abs=1e-4)
    assert law.annuity(65, 0) == law.life_expectancy(65)
    discounted = area(lambda t: S(t) / 1.03 ** (t - 65), 85)
    assert law.annuity(65, 0.03, max_age=85) == pytest.approx(discounted, abs=1e-4)
    spread = np.sqrt(area(lambda t: 2 * (t - 65) * S(t)) - mean**2)
    assert law.lifespan_spread(65) == pytest.approx(spread, abs=1e-4)
    assert S(65 + law.life_quantile(65, 0.9)) == pytest.approx(0.1, abs=1e-6)
    assert law.hazard(85) == pytest.approx(np.log(S(84.999) / S(85.001)) / 0.002, rel=1e-5)
    if baseline != "piecewise":
        mode = optimize.minimize_scalar(lambda t: S(t + 0.01) - S(t - 0.01), bounds=(65, 100)).x
        assert law.modal_age(65) == pytest.approx(mode, abs=1e-3)


class TestTails:
    @pytest.mark.parametrize(("b", "v"), [(2, 1), (1.1, 1), (0.5, 0.45), (0.3, 0.1)])
    def test_a_power_tail(self, b, v):
        law = bf.Law(bf.Weibull(), bf.Gamma(), level=np.log(0.1), slope=b, variance=v)
        burr = stats.burr12(b, 1 / v, scale=(0.1 * v) ** (-1 / b))
        assert law.life_expectancy(0) == pytest.approx(burr.mean(), abs=1e-4, rel=1e-9)
        assert law.median_life(0) == pytest.approx(burr.median())
        assert law.lifespan_spread(0) == pytest.approx(burr.std() if b / v > 2 else np.inf)

    @pytest.mark.parametrize("b", [0.9, 1])
    def test_a_tail_too_heavy_for_a_mean(self, b):
        law = bf.Law(bf.Weibull(), bf.Gamma(), level=-2, slope=b, variance=1)
        assert law.life_expectancy(5) == np.inf
        assert np.isfinite([law.life_expectancy(5, max_age=100), law.annuity(5, 0.01)]).all()

    def test_a_falling_hazard(self):
        law = gompertz(0.05, -0.05)  # a share 1/e never dies
        assert law.life_expectancy(0) == law.lifespan_spread(0) == np.inf
        assert_allclose(law.life_quantile(0, [0.5, 0.7]), [-20 * np.log1p(-np.log(2)), np.inf])
        assert law.life_quantile(0, 0.7, max_age=80) == 80
        assert law.modal_age(3) == 3
        table = law.life_table([0, 10])
        assert (table["ex"] == np.inf).all()
        assert table["dx"].sum() == pytest.approx(1e5 * (1 - 1 / np.e))

    def test_a_negative_interest_rate_can_outrun_the_plateau(self):
        assert gompertz(2e-5, 0.1, 5).annuity(65, -0.03) == np.inf

    @pytest.mark.parametrize("b", [2, 9])
    def test_a_trend_that_outruns_a_weibull_hazard(self, b):
        law = bf.Law(bf.Weibull(), level=-b * np.log(80), slope=b, trend=-0.03)
        assert law.life_expectancy(65) == np.inf
        left = np.exp(-(80.0**-b) * special.gamma(b + 1) / 0.03**b)
        assert law.survival(0, 1e5) == pytest.approx(left, rel=1e-4, abs=1e-20)

    def test_where_hardly_anyone_is_left(self):
        law = bf.Law(bf.VaupelYashin(), level=-10, slope=0.11)
        assert_allclose(law.life_expectancy([95, 105]), 1 / law.hazard([95, 105]), rtol=1e-4)

    def test_omega_ends_life(self):
        law = bf.Law(bf.DeMoivre(100), bf.Gamma(), level=-5, slope=0.02, variance=4)
        assert law.survival(65, 100) == 0
        assert law.modal_age(65) == pytest.approx(100)
        assert law.life_expectancy(99.9) < 0.1
        table = law.life_table(98)
        assert table["dx"].sum() == pytest.approx(1e5)
        assert table.loc[101, "lx"] == 0
        assert np.isnan(table.loc[101, "ex"])
        with pytest.raises(bf.DataError, match="Nobody is alive at age 100"):
            law.hazard(100)


@pytest.mark.parametrize("frailty", [name for name in FRAILTIES if name != "none"])
@pytest.mark.parametrize("v", [0.02, 2.0])
def test_frailty_among_survivors(frailty, v):
    law = bf.Law(bf.Gompertz(), FRAILTIES[frailty], level=np.log(0.1), slope=0, variance=v)
    distribution = frailty_distribution(type(law.frailty).__name__, v)
    assert_allclose(law.frailty_quantile(0, [0.05, 0.9]), distribution.ppf([0.05, 0.9]), rtol=1e-5)

    def tilted(power, top=1.0):
        def f(share):
            z = distribution.ppf(share)
            return z**power * np.exp(-3 * z)

        return integrate.tanhsinh(f, 1e-15, top - 1e-12, rtol=1e-9).integral

    alive, first, second = map(tilted, range(3))
    assert law.frailty_mean(30) == pytest.approx(first / alive, rel=1e-5)
    assert law.frailty_variance(30) == pytest.approx(second / alive - (first / alive) ** 2, 1e-4)
    below = tilted(0, distribution.cdf(law.frailty_quantile(30, 0.7))) / alive
    assert below == pytest.approx(0.7, abs=1e-5)


def test_survivors_are_alike_where_the_variance_is_zero():
    assert gompertz(2e-5, 0.11, 0).frailty_quantile(90, 0.1) == pytest.approx(1)


class TestLifeTable:
    def test_each_column(self):
        law, oracle = law_and_oracle("gompertz", "gamma")
        table, S = law.life_table([60, 61, 65, 90], radix=1000), survival_of(oracle, 60)
        edges = [60, 61, 65, 90, 300]
        lx = 1000 * np.array([S(t) for t in edges])
        Lx = 1000 * np.array([integrate.quad(S, *edges[j : j + 2])[0] for j in range(4)])
        dx, Tx = -np.diff(lx), Lx[::-1].cumsum()[::-1]
        ax = (Lx - np.diff(edges) * lx[1:]) / dx
        expected = [dx / Lx, dx / lx[:-1], ax, lx[:-1], dx, Lx, Tx, Tx / lx[:-1]]
        assert list(table) == ["mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
        assert_allclose(table.T, expected, rtol=1e-6)

    def test_its_ages(self):
        law = gompertz(2e-5, 0.11)
        assert list(law.life_table(65).index) == list(range(65, 111))
        table = law.life_table(65, width=10, max_age=85)
        assert list(table.index) == [65, 75]
        assert_allclose(table["ex"], law.life_expectancy([65, 75], max_age=85))
        assert table.loc[75, "qx"] == pytest.approx(1 - law.survival(75, 85))

    def test_one_table_for_each_person(self):
        table = gompertz(np.array([2e-5, 4e-5]), 0.11).life_table([60, 70])
        assert_allclose(table.loc[1], gompertz(4e-5, 0.11).life_table([60, 70]))


def test_remaining_life_matches_flexsurv(shared):
    lines = json.loads((shared / "reference/values.json").read_text())
    lines = [line for line in lines if "remaining_life" in line]
    assert len(lines) == 6
    for line in lines:
        df = pd.read_csv(shared / "reference" / line["file"])
        weights = "w" if line["model"].endswith("weighted") else None
        people = bf.Lifetimes(df, entry="entry", exit="exit", event="event", weights=weights)
        level = " + ".join(line["covariates"])
        ml = bf.Model(people, level=level, frailty=None, origin=line["origin"]).mle()
        for row in line["remaining_life"]:
            law = ml.law(dict.fromkeys(line["covariates"], 0) | {"male": row["male"]})
            age = row["age"]
            ours = (
                law.life_expectancy(age),
                law.median_life(age),
                law.life_expectancy(age, max_age=90),
            )
            # R's search stops within 1% of a standard error of the maximum, which is 0.01 years.
            assert_allclose(ours, [row["mean"], row["median"], row["rmst_to_90"]], atol=0.01)
            r = line["estimates"]
            level = r["log_a"] + r["male"] * row["male"]
            law = bf.Law(bf.Gompertz(), origin=line["origin"], level=level, slope=r["b"])
            ours = (
                law.life_expectancy(age),
                law.median_life(age),
                law.life_expectancy(age, max_age=90),
            )
            assert_allclose(ours, [row["mean"], row["median"], row["rmst_to_90"]], atol=1e-4)


class TestSimulation:
    @pytest.mark.parametrize(
        ("baseline", "frailty"),
        [
            ("gompertz", "gamma"),
            ("omega", "invgauss"),
            ("weibull", "lognormal"),
            ("piecewise", "weibull"),
            ("vaupel", "none"),
        ],
    )
    def test_it_matches_discarding_those_who_die_before_entry(self, baseline, frailty):
        law, oracle = law_and_oracle(baseline, frailty, makeham=0.002)
        rng, n = np.random.default_rng(0), 12_000
        z = np.ones(n)
        if law.frailty:
            z = frailty_distribution(type(law.frailty).__name__, 0.5).rvs(n, random_state=rng)
        death, entry = draw_deaths(oracle, oracle.curves(ONE)[1], z, rng), rng.uniform(60, 90, n)
        death, entry = death[death > entry], entry[death > entry]
        ours = law.simulate(6000, entry_range=(60, 90), follow_up=12, seed=1)
        assert stats.ks_2samp(ours["entry"], entry).pvalue > 1e-3
        seen = (ours["exit"] - ours["entry"])[ours["died"] == 1]
        assert stats.ks_2samp(seen, (death - entry)[death < entry + 12]).pvalue > 1e-3
        assert ours["died"].mean() == pytest.approx(np.mean(death < entry + 12), abs=0.03)

    def test_seeds_and_censoring(self):
        law = gompertz(2e-5, 0.11, 0.2)
        df = law.simulate(entry=np.full(200, 70), max_age=80, seed=3)
        assert df.equals(law.simulate(200, entry=70, follow_up=10, seed=3))
        assert ((df["exit"] == 80) == (df["died"] == 0)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda law: law.life_expectancy(40), "age=40 is before the origin, 50"),
        (lambda law: law.life_expectancy(23_725), "Give ages in years"),
        (lambda law: law.life_expectancy("old"), "age= must be a finite number"),
        (lambda law: law.life_expectancy(65, max_age=20), "max_age= must be one age, 65 or more"),
        (lambda law: law.life_expectancy(65, by="sex"), "no covariates.*by="),
        (lambda law: law.life_expectancy(65, frailty=1, frailty_quantile=0.5), "not both"),
        (lambda law: law.life_expectancy(65, frailty=-1), "frailty= must be one number"),
        (lambda law: law.hazard(65, max_age=90), "max_age= cannot be used for the hazard"),
        (lambda law: law.ageing_rate(65, max_age=90), "max_age= cannot be used"),
        (lambda law: law.survival(65, 85, max_age=90), "to= is the age at which it ends"),
        (lambda law: law.survival(65, 20), "not the years until then"),
        (lambda law: law.frailty_mean(65, frailty=2.0), "not an individual"),
        (lambda law: law.life_quantile(65, 90), "between 0 and 1"),
        (lambda law: law.annuity(65, 3), "0.03 for 3%"),
        (lambda law: law.life_table([70, 65]), "rising ages"),
        (lambda law: law.life_table([65, 70], width=5), "Leave out width="),
        (lambda law: law.life_table(65, width=1e-4), "the limit is 2,000"),
        (lambda law: law.life_table(65, radix=0), "radix= must be above 0"),
        (lambda law: law.simulate(3, entry=[60, 70]), "must agree"),
        (lambda law: gompertz(2e-5, 0.1).frailty_mean(65), "no frailty"),
        (lambda law: gompertz(0.01, -0.1).simulate(99, seed=1), "never die"),
        (lambda law: bf.Law(bf.Weibull(), level=-9, slope=2).ageing_rate(0), "at the origin"),
        (lambda law: bf.Law(bf.Gompertz(), bf.Gamma(), level=-9, slope=0.1), "needs 'variance'"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(bf.DataError, match=message):
        call(gompertz(0.005, 0.1, 0.2, origin=50))


def test_a_covariate_as_a_keyword_is_pointed_to_at():
    with pytest.raises(TypeError, match=r"at=\{'sex'"):
        gompertz(2e-5, 0.1).life_expectancy(65, sex="male")
