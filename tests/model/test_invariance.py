"""What must change nothing, for every baseline and frailty."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kinds import case, lifetimes, split
from numpy.testing import assert_allclose
from simulated import BASELINES, FRAILTIES

import bayesfrail as bf
from bayesfrail.likelihood.exact import log_likelihood
from bayesfrail.numerics.namespace import NUMPY

SEEDS = st.integers(0, 2**32 - 1)
TIMES = ["entry", "exit", "within", "until"]


@cache
def sample(kind, baseline, frailty):
    return case(kind, baseline, frailty, n=60)


def at_the_truth(one, df, **data):
    """The log-likelihood at fixed parameters, so that no search is needed."""
    design, values = one._replace(df=df).model(data=data)._routes.design, one.law.values
    coefficients = {
        effect.name: [values[label] for label in effect.labels] for effect in design.spec.fixed
    }
    for name in (effect.name for effect in design.spec.shared):
        coefficients[name] = [value for key, value in values.items() if key.startswith(name)]
    return log_likelihood(design, {k: np.array([v]) for k, v in coefficients.items()}).item()


@cache
def unchanged(*key):
    return at_the_truth(sample(*key), sample(*key).df)


def copied(df, weights):
    """Each unit as many times as its weight, every copy a unit of its own."""
    copies = [df[weights > k] for k in range(weights.max())]
    names = df.columns.intersection(["id", "family"])
    return pd.concat(
        [
            rows.assign(**{name: rows[name] + 1000 * k for name in names})
            for k, rows in enumerate(copies)
        ]
    )


def some_weights(df, rng):
    units = df.get("family", df.get("id", pd.Series(np.arange(len(df)))))
    return rng.integers(0, 4, units.max() + 1)[units]


def in_units(df, per_year):
    return df.assign(**{name: df[name] * per_year for name in df.columns.intersection(TIMES)})


SPLITTABLE = ["makeham", "spells", "spells-period", "spells-intervals", "families-makeham"]
ANY = st.sampled_from([*SPLITTABLE, "records-intervals"])


@pytest.mark.parametrize("law", list(product(BASELINES, FRAILTIES)), ids="-".join)
@pytest.mark.one_in(4)
class TestEveryLaw:
    @settings(max_examples=2)
    @given(kind=st.sampled_from(SPLITTABLE), seed=SEEDS)
    def test_splitting_a_spell(self, law, kind, seed):
        one = sample(kind, *law)
        halves = split(one.df, np.random.default_rng(seed))
        assert at_the_truth(one, halves) == pytest.approx(unchanged(kind, *law), abs=1e-8)

    @settings(max_examples=2)
    @given(kind=ANY, unit=st.sampled_from([("months", 12), ("days", 365.25)]))
    def test_the_time_unit(self, law, kind, unit):
        one = sample(kind, *law)
        converted = at_the_truth(one, in_units(one.df, unit[1]), unit=unit[0])
        assert converted == pytest.approx(unchanged(kind, *law), abs=1e-7)

    @settings(max_examples=2)
    @given(kind=ANY, seed=SEEDS)
    def test_shuffling_rows(self, law, kind, seed):
        one = sample(kind, *law)
        shuffled = one.df.sample(frac=1, random_state=seed)
        assert at_the_truth(one, shuffled) == pytest.approx(unchanged(kind, *law), abs=1e-8)

    @settings(max_examples=2)
    @given(kind=ANY, seed=SEEDS)
    def test_a_weight_for_copies(self, law, kind, seed):
        one = sample(kind, *law)
        weights = some_weights(one.df, np.random.default_rng(seed))
        weighted = at_the_truth(one, one.df.assign(k=weights), weights="k")
        assert weighted == pytest.approx(at_the_truth(one, copied(one.df, weights)), abs=1e-8)


@pytest.mark.parametrize("kind", ["spells-intervals", "families"])
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_all_four_at_once_leave_the_estimates_and_the_priors(kind):
    one, rng = case(kind, "demoivre", n=500), np.random.default_rng(3)
    weights = some_weights(one.df, rng)
    plain = one._replace(df=copied(one.df, weights)).model()
    df = in_units(split(one.df.assign(k=weights), rng), 12).sample(frac=1, random_state=rng)
    changed = one._replace(df=df).model(data={"weights": "k", "unit": "months"})
    first, second = plain.mle(), changed.mle()
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-6)
    assert_allclose(second.estimates, first.estimates, atol=1e-3)
    assert_allclose(second.standard_errors, first.standard_errors, rtol=1e-3)
    assert_allclose(
        changed._routes.design.r_factors["level"], plain._routes.design.r_factors["level"]
    )
    assert changed._routes.design.spec.span.central == pytest.approx(
        plain._routes.design.spec.span.central
    )


@pytest.fixture(scope="module")
def codings():
    """One table, and the same with other units, centring and reference levels."""
    df, rng = case("stock", n=900).df, np.random.default_rng(4)
    df = df.assign(
        sex=np.where(df["male"], "male", "female"),
        school=rng.choice(["a", "b", "c"], len(df)),
        region=rng.integers(8, size=len(df)),
        x=df["x"] + 0.5 * df["male"],
    )
    other = df.assign(
        x=1950 - 12 * df["x"],
        sex=pd.Categorical(df["sex"], ["male", "female"]),
        school=pd.Categorical(df["school"], ["c", "a", "b"]),
    )
    return df, other


def prior_moments(model):
    """The covariance, under the priors of effects, of some rows' parameters.

    Other parameters are held. Effects are normal and enter linearly, so this is exact.
    """
    parametrisation, design = model._routes.parametrisation, model._routes.design
    free_parameters = parametrisation.free_parameters
    held = {one.name: np.full(one.size, one.prior.quantile(0.5)) for one in free_parameters}

    def parameters(free):
        coefficients = parametrisation.coefficients(NUMPY, free)
        p = dict(design.spec.mortality(NUMPY, coefficients, design.values[:40]).p)
        p["variance"] = np.log(p["variance"])
        return np.concatenate([np.broadcast_to(p[k], 40) for k in ("level", "slope", "variance")])

    centre = parameters(held)
    moves = np.array(
        [
            parameters(held | {one.name: one.prior.quantile(0.84) * unit}) - centre
            for one in free_parameters
            if one.name.endswith("_effects") or "_z_" in one.name
            for unit in np.eye(one.size)
        ]
    )
    return np.vstack([centre, moves.T @ moves])


FORMULAS = [
    {"level": "sex * x + school", "slope": "sex * x", "variance": "school + x"},
    {"level": "sex + school", "slope": "sex * x"},
    {"level": "school * x + I(x**2)", "slope": "school"},
    {"level": "x + (1 + x | region)", "slope": "x + (1 + x | region)"},
    {"level": "(1 | region)", "slope": "(1 + x || region)", "variance": "(1 + sex | region)"},
]


@pytest.mark.parametrize("formulas", FORMULAS, ids=lambda formulas: formulas["level"])
def test_priors_do_not_depend_on_how_covariates_are_coded(codings, formulas):
    first, second = (prior_moments(bf.Model(lifetimes(df), **formulas)) for df in codings)
    assert_allclose(second, first, atol=1e-6)


def test_nor_on_level_and_slope_coding_one_covariate_differently(codings):
    data = lifetimes(codings[0])
    plain = bf.Model(data, level="sex + x", slope="sex + x")
    mixed = bf.Model(data, level="C(sex, reference='male') + scale(x)", slope="sex + I(x + 1950)")
    assert_allclose(prior_moments(mixed), prior_moments(plain), atol=1e-8)


def test_maximum_likelihood_does_not_depend_on_coding(codings):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The likelihood has a second mode")
        first, second = (
            bf.Model(lifetimes(df), level="sex * x + school", slope="x", origin=50).mle()
            for df in codings
        )
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-5)
    lives = [
        ml.law(df[:20]).life_expectancy(65) for ml, df in zip((first, second), codings, strict=True)
    ]
    assert_allclose(*lives, atol=5e-3)
    name = "slope[x]"
    assert -12 * second.estimates[name] == pytest.approx(first.estimates[name], rel=1e-2)
    assert 12 * second.standard_errors[name] == pytest.approx(first.standard_errors[name], rel=1e-3)


def test_the_posterior_does_not_depend_on_coding(codings):
    tables = []
    for df, x in zip(codings, (1.0, 1938.0), strict=True):
        data = lifetimes(df[:200])  # few, so that the priors matter
        model = bf.Model(data, level="sex * x + (1 + x | region)", slope="sex", origin=50)
        fit = model.fit(seed=1, progress=False)
        at = {"x": x, "sex": ["female", "male"], "region": 3}
        tables.append(fit.life_expectancy(65, at=at).summary())
    first, second = tables
    assert_allclose((second["mean"] - first["mean"]) / first["sd"], 0, atol=0.12)
    assert_allclose(second["sd"], first["sd"], rtol=0.12)


class TestWaysToGiveAges:
    @pytest.fixture(scope="class")
    @classmethod
    def df(cls):
        """Simulated people whose ages are whole days."""
        df = case("period", n=400).df
        days = (df[["born", "entry", "exit"]] * 365.25).apply(np.ceil)
        days = days[days["exit"] > days["entry"]]
        birth = pd.Timestamp("1970-01-01") + pd.to_timedelta(days["born"] - 719_542, "D")
        return df.loc[days.index].assign(
            entry=days["entry"] / 365.25,
            exit=days["exit"] / 365.25,
            born=1970 + (days["born"] - 719_542) / 365.25,
            birth=birth,
            start=birth + pd.to_timedelta(days["entry"], "D"),
            end=birth + pd.to_timedelta(days["exit"], "D"),
            days=days["exit"] - days["entry"],
        )

    @staticmethod
    def value(df, **options):
        one = case("period", n=20)
        return at_the_truth(one, df, **options)

    @pytest.fixture(scope="class")
    @classmethod
    def expected(cls, df):
        return pytest.approx(np.sum(case("period", n=20).law.terms(df)), abs=1e-6)

    @pytest.mark.parametrize(
        "convert",
        [
            lambda dates: dates,
            lambda dates: dates.dt.date,
            lambda dates: dates.astype(str),
            lambda dates: dates.astype("date32[pyarrow]"),
            lambda dates: dates.astype("category"),
            lambda dates: dates.dt.tz_localize("Etc/GMT-9"),
            lambda dates: 1970 + (dates - pd.Timestamp("1970-01-01")).dt.days / 365.25,
        ],
        ids=["timestamps", "dates", "text", "arrow", "categories", "zoned", "decimal years"],
    )
    def test_dates(self, df, expected, convert):
        dates = df.assign(**{name: convert(df[name]) for name in ("birth", "start", "end")})
        options = {"cohort": None, "birth": "birth", "entry": "start", "exit": "end"}
        assert self.value(dates, **options) == expected

    def test_follow_up(self, df, expected):
        options = {"exit": None, "follow_up": "days"}
        assert self.value(df, follow_up_unit="days", **options) == expected
        assert self.value(in_units(df, 365.25), unit="days", **options) == expected
        dated = {"cohort": None, "birth": "birth", "entry": "start", "unit": "days"}
        assert self.value(df, **dated, **options) == expected

    def test_a_date_of_birth_beside_ages(self, df, expected):
        assert self.value(df, cohort="birth") == expected

    @pytest.mark.parametrize(
        ("alive", "dead", "label"),
        [
            (0, 1, None),
            (0.0, 1.0, None),
            ("FALSE", "TRUE", None),
            ("no", " Yes", None),
            ("alive", "dead", "dead"),
            (1, 2, 2),
            (1, 0, 0),
            ("moved", "Heart", ["heart"]),
            (0, 3, np.array([3])),
        ],
    )
    def test_events(self, df, expected, alive, dead, label):
        coded = df.assign(died=np.where(df["died"], dead, alive))
        assert self.value(coded, event_label=label) == expected
