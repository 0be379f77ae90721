"""The formula language, the names that it gives, and the names of priors."""

import numpy as np
import pandas as pd
import pytest
from kinds import case, lifetimes
from numpy.testing import assert_allclose

import bayesfrail as bf

NORMAL = bf.Prior("Normal", mu=0, sigma=1)


@pytest.fixture(scope="module")
def df():
    df = case("stock", frailty="none", n=500).df.reset_index(drop=True)
    return df.assign(sex=np.where(df["male"], "m", "f"), g=df.index % 3, z=np.exp(df["x"]))


def model(df, level, **options):
    return bf.Model(lifetimes(df), level=level, frailty=None, origin=50, **options)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~ 1 + sex", {"sex=m": "male"}),
        ("sex * x", {"sex=m": "male", "x": "x", "sex=m:x": "male * x"}),
        ("sex:x", {"sex=f:x": "(1 - male) * x", "sex=m:x": "male * x"}),
        ("sex * x - x", {"sex=m": "male", "sex=f:x": "(1 - male) * x", "sex=m:x": "male * x"}),
        ("(male + x)**2", {"male": "male", "x": "x", "male:x": "male * x"}),
        ("C(g, reference=1)", {"g=0": "g == 0", "g=2": "g == 2"}),
        ("np.log(z) + I(-x**2 / 4)", {"np.log(z)": "x", "I(-x ** 2 / 4)": "-x * x / 4"}),
        ("I((x > 0) + (x > 1))", {"I((x > 0) + (x > 1))": "1 * (x > 0) + 1 * (x > 1)"}),
        ("maximum(x, 0)", {"maximum(x, 0)": "x * (x > 0)"}),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_a_formula_is_the_columns_made_by_hand(df, formula, columns):
    by_hand = {f"c{j}": df.eval(text).astype(float) for j, text in enumerate(columns.values())}
    estimates = model(df, formula).mle().estimates
    assert list(estimates.index[1:-1]) == [f"level[{name}]" for name in columns]
    assert_allclose(estimates, model(df.assign(**by_hand), "+".join(by_hand)).mle().estimates, 1e-4)


def test_a_cubic_spline_with_one_knot_is_its_truncated_powers(df):
    powers = "x + I(x**2) + I(x**3) + I(maximum(x - 0.5, 0)**3)"
    spline, plain = (model(df, text).mle() for text in ("bs(x, knots=[0.5])", powers))
    assert spline.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    at = {"x": 0.2}
    assert spline.law(at).life_expectancy(60) == pytest.approx(plain.law(at).life_expectancy(60))


@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        ("(1 | g) + (1 | sex)", ["level_by_g_sd", "level_by_sex_sd"]),
        ("(1 | g/sex)", ["level_by_g_sd", "level_by_g:sex_sd"]),
        ("(1 + log(z) | g)", ["level_by_g_sd", "level_by_g_corr"]),
        ("(x || g)", ["level_by_g_sd"]),
    ],
)
def test_group_terms_name_their_priors(df, formula, priors):
    assert [name for name in model(df, formula).priors if "_by_" in name] == priors


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("sexx", "no column 'sexx'. Did you mean 'sex'"),
        ("sex + male", r"'male' is collinear with 'sex=m'.* all \d+ rows.*Remove one"),
        ("x + g + I(2 * x - g + 1950)", "is collinear with 'x', 'g'"),
        ("I(0 * x + 1950)", "the same value in all"),
        ("C(x > 99)", "in all .* rows, so its effect cannot be estimated"),
        ("log(g)", r"log\(g\) is infinite or undefined in \d+ rows.*0 \(g=0\); 3.*log needs"),
        ("log(sex)", "'sex' is not a number"),
        ("0 + sex", "no intercept"),
        ("sex - 1", "no intercept"),
        ("died ~ sex", "leave out the '~'"),
        ("x**2", r"I\(x\*\*2\)"),
        ("x^2", r"I\(x\*\*2\)"),
        ("x * x", r"I\(x\*\*2\)"),
        ("(x)^2", r"I\(x\*\*2\)"),
        ("(x - 50)**2", r"arithmetic inside I\(\)"),
        ("x - z", "'-' removes a term, and z is not one"),
        ("x / 1000", "Cannot use level="),
        (".", "name each"),
        ("x +", "A formula looks like"),
        ("1 | g", "one pair of parentheses"),
        ("(1 | 1)", "a column after it"),
        ("x * (1 | g)", "can only be added"),
        ("(1 | g) + (0 + x | g)", "groups by 'g' twice"),
        ("C(sex, reference='male')", "not one of its levels.*'f', 'm'"),
        ("C(bs(x, df=4))", "cannot define categories"),
        ("log(bs(x, df=4))", "outermost"),
        ("lg(x)", "Did you mean 'log'"),
        ("period", "needs birth= or cohort="),
        ("walk(0 + x + period)", "no intercept to remove"),
        ("walk(period, by=0 + sex + g)", "no intercept to remove"),
        (-4.5, r"use bf\.Law"),
    ],
)
def test_formulas_that_are_refused(df, formula, message):
    with pytest.raises(bf.DataError, match=message):
        model(df, formula)


@pytest.mark.parametrize(
    "formulas",
    [
        {"level": "I(period**2)"},
        {"level": "I(period > 2000)"},
        {"level": "I(period * x)"},
        {"variance": "(period | g)"},
        {"level": "period", "slope": "period"},
        {"variance": "period"},
    ],
)
def test_period_is_only_a_linear_trend_in_the_level(df, formulas):
    with pytest.raises(bf.DataError, match="can only be a linear trend in the level"):
        bf.Model(lifetimes(df, cohort="born"), **formulas)


def test_period_beside_the_year_of_birth_or_a_column_of_its_name(df):
    with pytest.raises(bf.DataError, match="'born' is collinear with 'period'"):
        bf.Model(lifetimes(df, cohort="born"), level="period + born")
    with pytest.raises(bf.DataError, match="Rename the column"):
        bf.Model(lifetimes(df.assign(period=1), cohort="born"), level="period")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["m", "f", "M "], "spells a label in a second way"),
        (["1.5", "2", "n/a"], r"holds numbers, but also text in \d+ rows.*C\(`c`\)"),
        (["m", "f", " "], "is missing"),
        ([1.0, 2.0, np.inf], "is infinite"),
        (pd.date_range("2000-01-01", periods=3), r"\.dt\.year"),
    ],
)
def test_covariates_that_are_refused(df, values, message):
    with pytest.raises(bf.DataError, match=f"'c'.*{message}"):
        model(df.assign(c=pd.Series(values).to_numpy()[df["g"]]), "c")


@pytest.mark.parametrize(
    "name", ["a b", "a-b", "a|b", "(a)", "a~b", "a:b", "1", "größe", "class", "log", "it's", "a.b"]
)
def test_odd_column_names(df, name):
    odd = model(df.assign(**{name: df["z"]}), f"`{name}` + log(`{name}`) + (1 | g)")
    assert_allclose(odd._routes.design.values[:, :2], df[["z", "x"]], atol=1e-12)


def test_names_that_differ_only_in_their_odd_characters(df):
    odd = df.assign(**{"a b": df["z"], "a-b": df["x"], "a_b": df["g"]})
    values = model(odd, "I(`a b` - `a-b` * a_b)")._routes.design.values
    assert_allclose(values[:, 0], df["z"] - df["x"] * df["g"])


def test_nothing_in_a_formula_a_name_or_a_label_is_run(df, tmp_path):
    call = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for formula in [
        call,
        f"I({call})",
        f"{{{call}}}",
        f"(1 | {call})",
        f"C(sex, reference={call})",
        f"bs(x, df={call})",
        f"I((lambda: {call})())",
        f"I([{call} for _ in x])",
        f"I(x.tofile({str(tmp_path / 'ran')!r}))",
        "I(__import__('math').pi * x)",
        "I(x.__class__)",
    ]:
        with pytest.raises(bf.DataError):
            model(df, formula)
    odd = df.assign(**{call: np.where(df["male"], call, "a")})
    assert f"level[{call}={call}]" in model(odd, f"`{call}` * x").mle().estimates
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + " * 3000 + "x", "at most 10,000 characters"),
        ("*".join(f"a{j}" for j in range(40)), "more than 2,000 terms"),
        ("(x + z)**1000000000", "more than 2,000 terms"),
        ("(x)**1000000000", "write a power inside"),
        ("I(x" + "+x" * 150 + ")", "at most 500 characters"),
        ("I(" + "-" * 3000 + "x)", "Cannot use level="),
        ("I(" + "9" * 400 + " * x)", "too large"),
        ("I(9**9**9**9 * x)", "infinite or undefined"),
        ("bs(x, df=1000000000)", "at most 100 columns"),
        ("C(x) * C(z)", "the limit is 2,000"),
        ("(bs(x, df=12) | g)", "the limit is 10"),
    ],
    ids=lambda text: text[:20],
)
def test_limits(df, formula, message):
    with pytest.raises(bf.DataError, match=message):
        model(df, formula)


def test_an_identifier_as_a_category(df):
    many = pd.concat([df] * 4).assign(name=lambda rows: [f"p{j}" for j in range(len(rows))])
    with pytest.raises(bf.DataError, match=r"the limit is 1,000. Pool them as \(1 \| name\)"):
        model(many, "name")


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"level[sex=n]": NORMAL}, r"no prior called .* Did you mean 'level\[sex=m\]'"),
        ({"slope_effects": NORMAL}, "It is absent"),
        ({"central_level": NORMAL, "level[Intercept]": NORMAL}, "replace it"),
        ({"central_variance": NORMAL}, "cannot be below 0.*HalfNormal"),
        ({"level_by_g_sd": NORMAL}, "cannot be below 0"),
        ({"level_by_g_corr": NORMAL}, "takes a Beta prior"),
        ({"omega": bf.Prior("Uniform", lower=80, upper=130)}, "omega cannot be below 9"),
        ({"central_level": (0, 1)}, r"must be a bf\.Prior"),
        ([NORMAL], "takes a dict"),
    ],
)
def test_priors_that_are_refused(df, priors, message):
    with pytest.raises(bf.DataError, match=message):
        bf.Model(lifetimes(df), level="sex + (x | g)", baseline=bf.DeMoivre(None), priors=priors)


def test_a_coefficients_prior_is_on_the_scale_that_is_reported(df):
    tight = {"level[sex=m]": bf.Prior("Normal", mu=2, sigma=1e-3)}
    table = model(df, "sex + x", slope="sex", priors=tight).fit(seed=1, progress=False).summary()
    assert_allclose(table.loc["level[sex=m]", ["mean", "sd"]], [2, 1e-3], atol=2e-4)
