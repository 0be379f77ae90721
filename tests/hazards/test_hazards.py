"""One contract that every baseline and every frailty must meet."""

from functools import cache

import mpmath
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import integrate, special, stats

import bayesfrail as bf
from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.baselines.demoivre import DeMoivre
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.baselines.piecewise import Piecewise
from bayesfrail.hazards.baselines.standard import StandardRatio
from bayesfrail.hazards.baselines.vaupel_yashin import VaupelYashin
from bayesfrail.hazards.baselines.weibull import Weibull
from bayesfrail.hazards.components import simple_hazard
from bayesfrail.hazards.curves import build_curve
from bayesfrail.hazards.discovery import is_shipped, kinds_of
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.frailties.gamma import Gamma
from bayesfrail.hazards.frailties.inverse_gaussian import InverseGaussian
from bayesfrail.hazards.frailties.lognormal import LogNormal
from bayesfrail.hazards.frailties.weibull import WeibullFrailty
from bayesfrail.hazards.mortality import KNOWN_FRAILTY, Mortality
from bayesfrail.hazards.parameter import Span
from bayesfrail.hazards.simulation import frailty_of_survivors
from bayesfrail.hazards.survival import ModelSurvival
from bayesfrail.hazards.terms import Trend
from bayesfrail.model.own_parts import check_own_frailty
from bayesfrail.numerics.kernel.trace import trace
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.symbolic import PYTENSOR

SPAN = Span(origin=50.0, youngest=51.0, central=75.0, oldest=105.0)
X = np.array([0.3, 4.1, 17.2, 33.3, 54.7])

STANDARD = pd.DataFrame({"age": [50, 70, 90], "rate": [0.01, 0.06, 0.3]})

# Each baseline, with scalar parameters that make a human law over SPAN.
BASELINES = [
    (Gompertz(), {"level": -5.0, "slope": 0.1}),
    (DeMoivre(), {"level": -5.0, "slope": 0.07}),
    (DeMoivre(omega=None), {"level": -5.0, "slope": 0.07, "omega": 112.0}),
    (VaupelYashin(), {"level": -5.5, "slope": 0.09}),
    (Weibull(), {"level": -10.0, "slope": 2.9}),
    (Weibull(), {"level": -2.0, "slope": 0.7}),
    (bf.Kannisto(), {"level": -5.0, "slope": 0.12}),
    (bf.LogQuadratic(), {"level": -5.0, "slope": 0.12, "curvature": -4e-4}),
    (
        bf.Siler(),
        {
            "level": -5.0,
            "slope": 0.1,
            "infant_level": np.log(0.05),
            "log_infant_decline": np.log(0.8),
            "constant": 0.002,
        },
    ),
    (Piecewise([]), {"level": -3.0}),
    (Piecewise([60, 80]), {"level": -5.0, "steps[0]": 1.4, "steps[1]": 3.1}),
    (bf.Spline([55, 70, 95]), {"level": -5.0, "spline[0]": 1.2, "spline[1]": 4.0}),
    (bf.Standard(bf.Rates(STANDARD, width=20)), {"level": 0.2, "slope": 0.01}),
    (StandardRatio(bf.Rates(STANDARD, width=20)), {"level": -2.0, "slope": 0.01}),
]


@cache
def weibull_shape(v):
    def excess(c):
        return mpmath.loggamma(1 + 2 * c) - 2 * mpmath.loggamma(1 + c) - mpmath.log1p(v)

    with mpmath.workdps(40):
        start = mpmath.sqrt(mpmath.log1p(v))
        return float(1 / mpmath.findroot(excess, (start, 0.8 * start)))


def weibull_frailty(v):
    k = weibull_shape(v)
    return stats.weibull_min(k, scale=1 / special.gamma(1 + 1 / k))


def weibull_log_density(y, v):
    k = weibull_shape(v)
    log_e = k * (y + special.gammaln(1 + 1 / k))
    return np.log(k) + log_e - np.exp(log_e)


def lognormal_log_density(y, v):
    s = np.log1p(v)
    return -((y + s / 2) ** 2) / (2 * s) - np.log(2 * np.pi * s) / 2


# Each frailty, with SciPy's distribution of Z and the log density of y = log Z at variance v.
FRAILTIES = [
    (
        Gamma(),
        lambda v: stats.gamma(1 / v, scale=v),
        lambda y, v: (y - np.exp(y) - np.log(v)) / v - special.gammaln(1 / v),
    ),
    (
        InverseGaussian(),
        lambda v: stats.invgauss(v, scale=1 / v),
        lambda y, v: -2 * np.sinh(y / 2) ** 2 / v - (y + np.log(2 * np.pi * v)) / 2,
    ),
    (
        LogNormal(),
        lambda v: stats.lognorm(np.sqrt(np.log1p(v)), scale=1 / np.sqrt(1 + v)),
        lognormal_log_density,
    ),
    (WeibullFrailty(), weibull_frailty, weibull_log_density),
]


@pytest.mark.parametrize(("base", "cases"), [(Baseline, BASELINES), (Frailty, FRAILTIES)])
def test_the_contract_covers_every_kind_that_the_package_has(base, cases):
    shipped = {kind for kind in kinds_of(base) if is_shipped(kind, base)}
    assert {type(case[0]) for case in cases} == shipped
    assert shipped - {getattr(bf, name) for name in bf.__all__} <= {StandardRatio}


@pytest.fixture(params=BASELINES, ids=lambda case: repr(case[0]))
def law(request):
    baseline, p = request.param
    return baseline, {**p, "origin": SPAN.origin}


@pytest.fixture(params=FRAILTIES, ids=lambda case: repr(case[0]))
def frailty_case(request):
    return request.param


@pytest.fixture
def frailty(frailty_case):
    return frailty_case[0]


def integrated(log_density, H, v, power=0, points=4001):
    """log E[Z^power·e^(−ZH)], by a fine trapezoid rule in log Z wherever the integrand matters."""

    def log_integrand(y):
        with np.errstate(over="ignore", divide="ignore"):
            return log_density(y, v) + power * y - np.exp(y + np.log(H))

    low, high = -6000.0, 600.0
    for _ in range(8):
        y, step = np.linspace(low, high, 201, retstep=True)
        values = log_integrand(y)
        inside = np.flatnonzero(values >= values.max() - 40)
        low, high = y[inside[0]] - step, y[inside[-1]] + step
    y, step = np.linspace(low, high, points, retstep=True)
    values = log_integrand(y)
    return values.max() + np.log(np.exp(values - values.max()).sum() * step)


def by_kernel(function, point):
    kernel = trace(len(point), lambda xp, t: (function(xp, t), None))
    return kernel.value_and_gradient(np.asarray(point, dtype=float))


def by_pytensor(function, point):
    t = pt.vector(shape=(len(point),), dtype="float64")
    value = function(PYTENSOR, t).sum()
    with pytensor.config.change_flags(cxx=""), np.errstate(over="ignore", under="ignore"):
        outputs = [value, pytensor.grad(value, t)]
        return pytensor.function([t], outputs, mode=Mode("py", None))(point)


def by_differences(function, point, step=1e-6):
    def at(t):
        return function(NUMPY, t).item()

    steps = step * np.eye(len(point))
    return at(point), np.array([(at(point + e) - at(point - e)) / (2 * step) for e in steps])


def assert_namespaces_agree(function, point):
    point = np.array(point)
    value, gradient = by_differences(function, point)
    traced, symbolic = by_kernel(function, point), by_pytensor(function, point)
    assert np.isfinite([value, *gradient]).all()
    assert_allclose([traced[0], symbolic[0]], value, rtol=1e-12)
    assert_allclose(traced[1], gradient, rtol=1e-6, atol=1e-8 * abs(value))
    assert_allclose(symbolic[1], traced[1], rtol=1e-9)


def element(xp, t, index):
    return xp.take(t, np.array([index]))


class TestEveryBaseline:
    def test_the_cumulative_hazard_is_the_integral_of_the_hazard(self, law):
        baseline, p = law

        def hazard(x):
            return np.exp(baseline.log_hazard(NUMPY, np.array([x]), p)).item()

        for x, H in zip(X, baseline.cumulative_hazard(NUMPY, X, p), strict=True):
            breaks = [at for at in baseline.breaks(SPAN.origin) if at < x] or None
            assert_allclose(H, integrate.quad(hazard, 0, x, points=breaks)[0], rtol=1e-8)

    @pytest.mark.parametrize("trend", [-0.05, 0.0, 1e-9, 0.03])
    def test_the_integral_with_a_trend(self, law, trend):
        baseline, p = law

        def hazard(x):
            return np.exp(baseline.log_hazard(NUMPY, np.array([x]), p) + trend * x).item()

        curve = build_curve(baseline, [Trend()])
        totals = curve.cumulative_hazard(NUMPY, X, p | {"trend": trend})
        if not baseline.proportional:  # whose trend acts on a, and so not on all of h
            totals = baseline.cumulative_with_trend(NUMPY, X, p, trend)
        for x, H in zip(X, totals, strict=True):
            breaks = [at for at in baseline.breaks(SPAN.origin) if at < x] or None
            assert_allclose(H, integrate.quad(hazard, 0, x, points=breaks)[0], rtol=1e-7)

    def test_with_a_trend_the_hazard_is_still_the_slope_of_log_survival(self, law):
        composed, p = (
            simple_hazard(law[0], Gamma(), trend=True),
            {**law[1], "variance": 0.7, "trend": -0.02},
        )
        before, after = (
            Mortality.of(NUMPY, composed, p).log_survival(X + step) for step in (-1e-5, 1e-5)
        )
        hazard = np.exp(Mortality.of(NUMPY, composed, p).log_hazard(X))
        assert_allclose(hazard, (before - after) / 2e-5, rtol=1e-5)

    def test_the_gradient_with_a_trend(self, law):
        composed, start = simple_hazard(law[0], None, trend=True), {"trend": -0.02, **law[1]}
        del start["origin"]

        def function(xp, t):
            p = {**law[1], **{name: element(xp, t, i) for i, name in enumerate(start)}}
            return xp.sum(Mortality.of(xp, composed, p).log_survival(X[:4]))

        point = np.array(list(start.values()))
        value, gradient = by_kernel(function, point)
        assert_allclose([value, *gradient], np.hstack(by_differences(function, point)), rtol=1e-6)

    def test_the_cumulative_hazard_and_its_gradient_are_zero_at_the_origin(self, law):
        baseline, p = law

        def function(xp, t):
            free = {name: element(xp, t, i) for i, name in enumerate(p) if name != "origin"}
            return xp.sum(baseline.cumulative_hazard(xp, np.zeros(2), {**p, **free}))

        point = np.array(list(p.values()))
        assert function(NUMPY, point) == 0
        for value, gradient in by_kernel(function, point), by_pytensor(function, point):
            assert value == 0
            assert (gradient == 0).all()

    def test_log1p_of_the_cumulative_hazard(self, law):
        baseline, p = law
        expected = np.log1p(baseline.cumulative_hazard(NUMPY, X, p))
        assert_allclose(baseline.log1p_cumulative_hazard(NUMPY, X, p), expected, rtol=1e-13)

    def test_the_rise_is_free_of_the_level(self, law):
        baseline, p = law
        moved = baseline.log_rise(NUMPY, X, {**p, "level": p["level"] + 1})
        assert_allclose(baseline.log_rise(NUMPY, X, p), moved)

    def test_the_time_scale_rises_and_inverts(self, law):
        clock = law[0].to_clock(X, SPAN)
        assert (np.diff(clock) > 0).all()
        assert_allclose(law[0].from_clock(clock, SPAN), X, rtol=1e-13)

    def test_the_default_priors_cover_a_human_law(self, law):
        baseline, p = law
        assert baseline.objection(p) is None
        priors = baseline.priors(SPAN)
        vectors = {parameter.name for parameter in baseline.declare() if parameter.elements}
        needed = {f"{name}_slope" if name in vectors else name for name in baseline.extras}
        assert needed <= set(priors)
        if baseline.has_slope:
            low, high = priors["central_slope"].quantile([0.025, 0.975])
            assert low < p["slope"] < high
            assert priors["slope_effects"].quantile(0.5) == 0

    def test_the_namespaces_agree(self, law):
        baseline, p = law
        composed = simple_hazard(baseline, Gamma(), makeham=True)
        start = {"variance": 0.3, "makeham": 0.002, **p}
        del start["origin"]

        def function(xp, t):
            q = {**p, **{name: element(xp, t, i) for i, name in enumerate(start)}}
            return xp.sum(
                Mortality.of(xp, composed, q).log_hazard(X)
                + Mortality.of(xp, composed, q).log_survival(X)
            )

        assert_namespaces_agree(function, list(start.values()))


class TestParticularBaselines:
    @pytest.mark.parametrize("b", [0.0, 1e-300, 1e-12, -1e-9, 1e-7, 3e-7, -4e-7, 1e-5])
    def test_gompertz_near_a_flat_hazard(self, b):
        def function(xp, t):
            return Gompertz().cumulative_hazard(xp, 30.0, {"level": 0.0, "slope": t})

        n = np.arange(1, 8)
        terms = 30.0**n / special.factorial(n)
        for value, gradient in by_kernel(function, [b]), by_pytensor(function, [b]):
            assert_allclose(value, terms @ b ** (n - 1.0), rtol=1e-14)
            assert_allclose(gradient, (terms * (n - 1))[1:] @ b ** (n[1:] - 2.0), rtol=1e-9)

    def test_demoivre_is_the_published_formula(self):
        a, b, w = 0.004, 0.06, 122.45 - 50
        p = {"level": np.log(a), "slope": b, "origin": 50}
        assert_allclose(np.exp(DeMoivre().log_hazard(NUMPY, X, p)), a * (1 - X / w) ** (-b * w))
        expected = a * w / (b * w - 1) * ((1 - X / w) ** (1 - b * w) - 1)
        assert_allclose(DeMoivre().cumulative_hazard(NUMPY, X, p), expected, rtol=1e-12)

    @pytest.mark.parametrize("omega", [1e5, 1e9, 1e14])
    def test_demoivre_tends_to_gompertz(self, omega):
        p = {"level": -5.0, "slope": 0.1, "origin": 50}
        H = DeMoivre(omega).cumulative_hazard(NUMPY, X, p)
        assert_allclose(H, np.exp(-5) / 0.1 * np.expm1(0.1 * X), rtol=200 / omega)
        assert_allclose(DeMoivre(omega).log_hazard(NUMPY, X, p), -5 + 0.1 * X, atol=200 / omega)

    @pytest.mark.parametrize("omega", [0, -3.0, np.inf, np.nan, "120"])
    def test_demoivre_refuses_an_omega_that_is_no_age(self, omega):
        with pytest.raises(DataError, match="omega must be a positive, finite age"):
            DeMoivre(omega)

    def test_an_age_on_a_cut_belongs_to_the_piece_below(self):
        p = {"level": -5.0, "steps[0]": 1.0, "steps[1]": 3.0, "origin": 50}
        x = np.array([0, 10, 10.001, 30, 99])
        assert_allclose(Piecewise([60, 80]).log_hazard(NUMPY, x, p), [-5, -5, -4, -4, -2])

    @pytest.mark.parametrize("cuts", [[70, 60], [60, 60], [np.nan], "70", 70, range(201)])
    def test_piecewise_refuses_cuts_that_are_not_a_few_rising_ages(self, cuts):
        with pytest.raises(DataError, match=r"rising ages|the limit is 200"):
            Piecewise(cuts)

    def test_objections(self):
        assert "after the origin" in DeMoivre(100).objection({"slope": 0.1, "origin": 100})
        assert "slope above" in DeMoivre(100).objection({"slope": 0.02, "origin": 50})
        assert "positive slope" in Weibull().objection({"slope": np.array([1.0, 0.0])})

    @pytest.mark.parametrize(("shape", "at_origin"), [(0.7, np.inf), (1.0, 0.02), (12.0, 0.0)])
    def test_weibull_is_scipys(self, shape, at_origin):
        p = {"level": np.log(0.02), "slope": shape}
        life = stats.weibull_min(shape, scale=0.02 ** (-1 / shape))
        x = life.ppf([0.001, 0.5, 0.999])
        assert_allclose(Weibull().cumulative_hazard(NUMPY, x, p), -life.logsf(x))
        assert_allclose(Weibull().log_hazard(NUMPY, x, p), life.logpdf(x) - life.logsf(x))
        assert_allclose(np.exp(Weibull().log_hazard(NUMPY, 0.0, p)), at_origin)
        low, high = Weibull().priors(SPAN)["central_slope"].quantile([0.025, 0.975])
        assert 0 < low < shape < high

    def test_vaupel_yashin_with_unit_gamma_variance_is_a_gompertz_population(self):
        composed, x = simple_hazard(VaupelYashin(), Gamma()), np.linspace(0, 130, 27)
        p = {"level": -11.2, "slope": 0.113, "variance": 1.0, "origin": 0}
        G = np.exp(-11.2) / 0.113 * np.expm1(0.113 * x)
        assert_allclose(
            ModelSurvival(Mortality.of(NUMPY, composed, p)).log_survival(x), -G, rtol=1e-12
        )
        assert_allclose(
            Mortality.of(NUMPY, composed, p).log_hazard(x), -11.2 + 0.113 * x, rtol=1e-12
        )
        assert_allclose(VaupelYashin().log_rise(NUMPY, x, p), 0.113 * x)

    @pytest.mark.parametrize("age", [65, 110, 130])
    def test_it_stays_a_gompertz_population_where_h_overflows(self, age):
        composed, a, b = simple_hazard(VaupelYashin(), Gamma()), 1e-4, 0.11
        p = {"level": np.log(a), "slope": b, "variance": 1.0, "origin": 0}
        assert_allclose(
            Mortality.of(NUMPY, composed, p).log_hazard(age), np.log(a) + b * age, rtol=1e-12
        )

        def survival(x):
            return np.exp(
                np.diff(
                    ModelSurvival(Mortality.of(NUMPY, composed, p)).log_survival(np.array([age, x]))
                )
            ).item()

        load = a / b * np.exp(b * age)  # 1,475 at age 130
        expected = float(mpmath.exp(load) * mpmath.e1(load) / b)
        assert_allclose(integrate.quad(survival, age, age + 40 * expected)[0], expected, rtol=1e-8)


POWERS = np.array([0, 1, 2, 3, 7, 20, 60])


class TestEveryFrailty:
    @pytest.mark.parametrize("v", [1e-6, 1e-4, 0.01, 0.2, 1.0, 2.0, 3.0, 4.0, 20.0])
    def test_against_integration_over_z(self, frailty_case, v):
        frailty, _, log_density = frailty_case
        tolerance = 1e-6 if v <= frailty.accurate_to else 1e-4
        # Weibull frailty is hardest near H = 1.28/√v, where its survivors turn to a power law.
        turn = 1.28 / np.sqrt(v) * np.array([0.9, 1, 1.1])
        H = np.array([0, 1e-6, 0.003, 0.2, 1.5, 10, 300, 1e6, *turn])
        areas = np.array([[integrated(log_density, h, v, k) for k in POWERS] for h in H])
        moments = areas - areas[:, :1]
        close = {"rtol": 0, "atol": tolerance}
        assert_allclose(frailty.log_laplace(NUMPY, H, v), areas[:, 0], **close)
        assert_allclose(frailty.log_tilted_moment(NUMPY, H[:, None], v, POWERS), moments, **close)
        for k in 0, 1, 2:
            assert_allclose(frailty.log_tilted_moment(NUMPY, H, v, k), moments[:, k], **close)

    @pytest.mark.parametrize("v", [1e-3, 0.3, 2.0])
    def test_mean_one_and_variance_v(self, frailty_case, v):
        frailty, distribution, log_density = frailty_case
        assert_allclose(distribution(v).stats("mv"), [1, v], rtol=1e-9)
        oracle = np.exp([integrated(log_density, 0, v, k) for k in (0, 1, 2)])
        assert_allclose(oracle, [1, 1, 1 + v], rtol=1e-9)
        assert frailty.log_laplace(NUMPY, 0.0, v) == 0
        assert frailty.log_tilted_moment(NUMPY, 0.0, v, 1) == 0
        assert_allclose(np.exp(frailty.log_tilted_moment(NUMPY, 0.0, v, 2)), 1 + v, rtol=1e-6)

    def test_small_hazards_keep_their_relative_accuracy(self, frailty):
        H = 10.0 ** np.arange(-200, -3)
        assert_allclose(frailty.log_laplace(NUMPY, H, 2.0), -H + H * H, rtol=1e-5)

    @pytest.mark.parametrize("v", [0, 1e-30, 1e-19, 1e-12, 1e-5, 0.3, 2.0, 20.0, 1e3])
    def test_the_far_tail_is_finite_and_falls(self, frailty, v):
        H = 10.0 ** np.arange(-2, 301, 2)
        log_laplace = frailty.log_laplace(NUMPY, H, v)
        log_mean = frailty.log_tilted_moment(NUMPY, H, v, 1)
        log_square = frailty.log_tilted_moment(NUMPY, H, v, 2)
        assert np.isfinite([log_laplace, log_mean, log_square]).all()
        assert (np.diff(log_laplace) < 0).all()
        assert (np.diff(log_mean) < 1e-9).all()
        assert (log_square > 2 * log_mean - 1e-5).all()

    @pytest.mark.parametrize("v", [0.01, 2.0])
    def test_the_mean_of_survivors_is_the_slope_of_log_survival(self, frailty, v):
        def function(xp, t):
            return frailty.log_laplace(xp, xp.exp(t), v)

        for H in 1e-8, 0.01, 1.0, 1e3, 1e20, 1e200:
            mean = np.exp(frailty.log_tilted_moment(NUMPY, H, v, 1))
            assert_allclose(by_kernel(function, [np.log(H)])[1], -H * mean, rtol=1e-5)

    @pytest.mark.parametrize("v", [0.01, 1.0, 2.0])
    def test_the_far_tail_from_log_h(self, frailty, v):
        H = np.array([1e100, 1e200, 1e300])
        expected = frailty.log_laplace(NUMPY, H, v), frailty.log_tilted_moment(NUMPY, H, v, 1)
        assert_allclose(frailty.far_tail(NUMPY, np.log(H), v), expected, rtol=1e-12)
        assert np.isfinite(frailty.far_tail(NUMPY, 1000.0, v)).all()

    def test_no_variance_is_no_frailty(self, frailty):
        H = np.array([0, 0.5, 40, 1e6, 1e300])
        assert (frailty.log_laplace(NUMPY, H, 0.0) == -H).all()
        assert (frailty.log_tilted_moment(NUMPY, H[:, None], 0.0, POWERS) == 0).all()
        assert_allclose(frailty.quantile(np.array([0.01, 0.99]), 0.0), 1, rtol=1e-12)

    @pytest.mark.parametrize(
        ("method", "first_order"),
        [
            (lambda f, xp, H, v: f.log_laplace(xp, H, v) + H, 4.5),  # vH²/2
            (lambda f, xp, H, v: f.log_tilted_moment(xp, H, v, 1), -3),  # −vH
            (lambda f, xp, H, v: f.log_tilted_moment(xp, H, v, 5), -5),  # v(10 − 5H)
        ],
    )
    def test_value_and_gradient_tend_to_no_frailty(self, frailty, method, first_order):
        kernel = trace(1, lambda xp, t: (method(frailty, xp, 3.0, xp.exp(t)), None))
        for log_v in [*range(-10, -60, -2), -200, -700, -800]:
            v = np.exp(log_v)
            value, gradient = kernel.value_and_gradient(np.array([log_v]))
            # Weibull frailty's skewness stays as v falls, so its next term is of order v^1.5.
            allowed = 30 * v**1.5 + 1e-5 * np.sqrt(v) + 1e-14
            assert_allclose([value, *gradient], first_order * v, rtol=0, atol=allowed)

    @pytest.mark.parametrize("v", [1e-4, 0.3, 2.0, 20.0])
    def test_quantiles(self, frailty_case, v):
        frailty, distribution, _ = frailty_case
        probability = np.array([0, 0.001, 0.25, 0.5, 0.999, 1])
        z = frailty.quantile(probability, v)
        assert_allclose(distribution(v).cdf(z), probability, rtol=1e-9)

    @pytest.mark.parametrize("H", [0, 0.4, 30])
    def test_the_distribution_among_survivors(self, frailty_case, H):
        frailty, distribution, _ = frailty_case
        density, z = distribution(0.6).pdf, np.array([0.3, 1.0, 2.5]) / (1 + 0.2 * H)

        def area(start, end):
            return integrate.quad(lambda x: density(x) * np.exp(-H * x), start, end, epsabs=0)[0]

        expected = [area(0, end) / (area(0, 1) + area(1, 60)) for end in z]
        assert_allclose(frailty.share_below(np.log(z), H, 0.6), expected, rtol=0, atol=1e-6)
        # A new frailty gets this default.
        assert_allclose(
            Frailty.share_below(frailty, np.log(z), H, 0.6), expected, rtol=0, atol=1e-6
        )

    @pytest.mark.parametrize("H", [0.5, 200])
    def test_drawn_survivors_have_their_mean(self, frailty_case, H):
        frailty, _, log_density = frailty_case
        ones = np.ones(2000)
        z = frailty_of_survivors(frailty, H * ones, 0.6 * ones, np.random.default_rng(0))
        mean = np.exp(integrated(log_density, H, 0.6, 1) - integrated(log_density, H, 0.6))
        assert abs(z.mean() - mean) < 4 * z.std() / np.sqrt(len(z))

    def test_it_passes_the_check_of_a_users_own(self, frailty):
        own = type("Own", (type(frailty),), {"__module__": __name__})()
        assert check_own_frailty(own) is None

    def test_quantiles_close_in_on_one(self, frailty):
        v = 10.0 ** np.arange(-20, -4)
        z = frailty.quantile(np.array([[0.1], [0.9]]), v)
        assert_allclose((z[1] - z[0]) / np.sqrt(v), 2.5, rtol=0.05)

    def test_arrays_broadcast_like_floats(self, frailty):
        H, v = np.array([0, 0.7, 50]), np.array([0, 0.1, 1.5, 2]).reshape(2, 2, 1)

        def both(H, v):
            return frailty.log_laplace(NUMPY, H, v), frailty.log_tilted_moment(NUMPY, H, v, 3)

        assert_allclose(both(H, v), np.vectorize(both)(H, v), rtol=1e-12, atol=1e-14)

    def test_the_namespaces_agree(self, frailty):
        def function(xp, t):
            H = xp.exp(element(xp, t, 0)) * np.array([0, 1e-7, 0.2, 3, 40, 1e4])
            v = xp.exp(xp.take(t, np.array([1, 2, 1, 2, 1, 2])))
            moments = frailty.log_tilted_moment(xp, H, v, np.array([2, 0, 1, 5, 3, 1]))
            mean = frailty.log_tilted_moment(xp, H, v, 1)
            return xp.sum(frailty.log_laplace(xp, H, v) + mean + moments)

        assert_namespaces_agree(function, [0.1, -2.0, 0.6])

    def test_the_namespaces_agree_where_the_square_of_h_overflows(self, frailty):
        def function(xp, t):
            return frailty.log_laplace(xp, xp.exp(element(xp, t, 0)), element(xp, t, 1))

        assert_namespaces_agree(function, [450.0, 0.8])


@pytest.mark.parametrize("v", [1e-12, 1e-9])
def test_weibull_frailty_where_a_wide_integrand_ends_in_a_cliff(v):
    k = weibull_shape(v)
    H = k * np.array([0.2, 0.5, 0.8, *np.exp(np.arange(-4, 5) / np.sqrt(k))])
    expected = [integrated(weibull_log_density, h, v, points=40_001) for h in H]
    assert_allclose(WeibullFrailty().log_laplace(NUMPY, H, v), expected, rtol=0, atol=1e-6)


def test_weibull_frailty_of_unit_variance_is_gamma_at_any_age():
    H = 10.0 ** np.arange(-5, 301, 5)
    assert_allclose(WeibullFrailty().log_laplace(NUMPY, H, 1.0), -np.log1p(H), rtol=0, atol=1e-6)
    moment = WeibullFrailty().log_tilted_moment(NUMPY, H, 1.0, 4)
    assert_allclose(moment, np.log(24) - 4 * np.log1p(H), rtol=0, atol=1e-6)


class TestComposedHazards:
    P = (("level", -5.0), ("slope", 0.1), ("variance", 0.4), ("origin", 50.0))
    h, H = np.exp(-5 + 0.1 * X), np.exp(-5) / 0.1 * np.expm1(0.1 * X)

    def test_frailty_does_not_multiply_the_makeham_term(self):
        composed, p = simple_hazard(Gompertz(), Gamma(), makeham=True), dict(self.P, makeham=0.01)
        hazard = 0.01 + self.h / (1 + 0.4 * self.H)
        survival = np.exp(-0.01 * X) * (1 + 0.4 * self.H) ** -2.5
        assert_allclose(np.exp(Mortality.of(NUMPY, composed, p).log_hazard(X)), hazard)
        assert_allclose(np.exp(Mortality.of(NUMPY, composed, p).log_survival(X)), survival)

    @pytest.mark.parametrize("distribution", [None, Gamma()])
    def test_a_given_frailty_describes_one_person(self, distribution):
        composed = simple_hazard(Gompertz(), distribution, makeham=True)
        p = dict(self.P, makeham=0.01) | {KNOWN_FRAILTY: 2.0}
        assert_allclose(np.exp(Mortality.of(NUMPY, composed, p).log_hazard(X)), 0.01 + 2 * self.h)
        assert_allclose(Mortality.of(NUMPY, composed, p).log_survival(X), -0.01 * X - 2 * self.H)

    def test_the_hazard_is_the_slope_of_log_survival(self, law, frailty):
        composed, p = (
            simple_hazard(law[0], frailty, makeham=True),
            {**law[1], "variance": 0.7, "makeham": 0.003},
        )
        before, after = (
            Mortality.of(NUMPY, composed, p).log_survival(X + step) for step in (-1e-5, 1e-5)
        )
        hazard = np.exp(Mortality.of(NUMPY, composed, p).log_hazard(X))
        assert_allclose(hazard, (before - after) / 2e-5, rtol=1e-5)

    def test_nobody_outlives_the_limit_or_an_overflow(self, frailty):
        for baseline, x in (DeMoivre(110), [60.0, 70.0]), (Gompertz(), [1e4]):
            gone = ModelSurvival(
                Mortality.of(NUMPY, simple_hazard(baseline, frailty), dict(self.P))
            ).log_survival(np.array(x))
            assert (np.exp(gone) == 0).all()

    def test_survivors_of_an_overflow_stay_on_the_gamma_plateau(self):
        p = {"origin": 0.0, "level": -5.0, "slope": 0.1, "variance": 200.0}
        left = ModelSurvival(
            Mortality.of(NUMPY, simple_hazard(Gompertz(), Gamma()), p)
        ).log_survival(np.array([1e4]))
        assert_allclose(left, -(np.log(200 / 0.1) - 5 + 0.1 * 1e4) / 200, rtol=1e-12)

    @pytest.mark.parametrize("arguments", [(Gompertz, None), (Gompertz(), Gamma), ("gamma", None)])
    def test_classes_and_names_are_refused(self, arguments):
        with pytest.raises(DataError, match="Mind the parentheses"):
            simple_hazard(*arguments)
