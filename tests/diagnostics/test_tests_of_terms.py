"""Wald tests, and comparisons of maxima. The figures are from survival 3.5.3 and survey 4.1.1."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
AGES = {"entry": "entry", "exit": "exit", "event": "died"}
NHEFS = bf.datasets.nhefs()
PEOPLE = bf.Lifetimes(NHEFS, **AGES)
CONSTANT = {"level": "sex + education", "slope": "0", "frailty": None}
ROW = np.arange(len(NHEFS))
SURVEY = NHEFS.assign(stratum=ROW % 8, psu=ROW % 24, w=1 + ROW % 5)


def mle(data=PEOPLE, **options):
    return bf.Model(data, **{"frailty": None, "origin": 25} | options).mle()


def survey(df=SURVEY):
    return bf.Lifetimes(df, **AGES, survey_weights="w", strata="stratum", psu="psu")


def test_cox_matches_regtermtest():
    cox = bf.cox(PEOPLE, "sex + education + cigarettes")
    one = cox.test("education")
    assert_allclose([one.statistic, one.df, one.p_value], [13.08493888, 2, 0.00144092582], 1e-6)
    for terms in (["education + cigarettes"], ["education", "cigarettes"], [["education"] * 2]):
        expected = 13.65909255 if "cigarettes" in terms[-1] else 13.08493888
        assert cox.test(*terms).statistic == pytest.approx(expected)


def test_a_constant_hazard_matches_a_poisson_glm():
    test = mle(**CONSTANT).test("education")
    assert_allclose([test.statistic, test.p_value], [62.60950691, 2.538156e-14], rtol=1e-3)


def test_a_survey_matches_svyglm():
    result = mle(survey(), **CONSTANT)
    assert result.test("sex").p_value == pytest.approx(0.002875966581, rel=1e-3)
    test = result.test("education")
    assert test.statistic == pytest.approx(91.40966576, rel=1e-4)
    assert test.p_value == pytest.approx(stats.f.sf(91.40966576 * 15 / 32, 2, 15), rel=1e-3)
    assert "F(2, 15)" in repr(test)


@pytest.mark.filterwarnings("ignore::bayesfrail.IntervalWarning")
def test_a_design_cannot_test_more_coefficients_than_its_degrees_of_freedom():
    result = mle(survey(SURVEY.assign(stratum=0, psu=ROW % 3)), **CONSTANT)
    with pytest.raises(bf.DataError, match="2 degrees of freedom"):
        result.test("sex", "education")


def test_terms_are_found_in_every_formula_and_under_their_columns():
    result = mle(level="C(sex, reference='male') * education + log(cigarettes)", slope="sex")
    assert result.test("sex").coefficients == ("level[sex=female]", "slope[sex=male]")
    assert result.test("sex", of="slope").coefficients == ("slope[sex=male]",)
    assert result.test("cigarettes") == result.test("log( cigarettes )")
    assert result.test("education:sex").df == 2
    one = result.test("level[log(cigarettes)]")
    z = (result.estimates / result.standard_errors)["level[log(cigarettes)]"]
    assert one.statistic == pytest.approx(z**2)
    assert "keeps sex:education in the level" in " ".join(result.test("education").notes)
    assert not result.test("sex * education").notes


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ((), {}, "Name the terms"),
        (("educaton",), {}, "no term 'educaton'.*'education'"),
        (("level[sex=man]",), {}, "no coefficient"),
        (("variance",), {}, "no term"),
        ((3,), {}, "as text"),
        (("sex",), {"of": "slope"}, "of= is a formula that has covariates"),
    ],
)
def test_what_cannot_be_tested_is_refused(terms, options, message):
    with pytest.raises(bf.DataError, match=message):
        mle(level="sex + education").test(*terms, **options)


def test_a_term_is_tested_in_all_causes_together():
    df = NHEFS.assign(cause=np.where(NHEFS["died"], np.where(ROW % 2, "a", "b"), None))
    result = mle(bf.Lifetimes(df, entry="entry", exit="exit", cause="cause"), level="sex")
    z = (result.estimates / result.standard_errors).filter(like="sex=male")
    assert result.test("sex").statistic == pytest.approx(z @ z)


# Comparing maxima


def test_nested_weibulls_match_survreg():
    options = {"baseline": bf.Weibull(), "time": "since_entry", "origin": 0}
    maxima = {level: mle(level=level, **options) for level in ("sex", "sex + education")}
    table = bf.compare(maxima)
    assert list(table.index) == ["sex + education", "sex"]
    assert_allclose(table["aic"], [2984.205134, 3046.487884], atol=1e-4)
    best = table.iloc[0]
    assert (best["against"], best["df"]) == ("sex", 2)
    assert_allclose([best["statistic"], best["p_value"]], [66.28274958, 4.04467664e-15], 1e-4)
    assert "nan" not in repr(table).lower()


def test_a_boundary_gets_the_mixture_of_chi_squares():
    people = bf.Lifetimes(bf.datasets.channing(), **AGES)
    plain, frail = (mle(people, level="sex", origin=60, frailty=x) for x in (None, bf.Gamma()))
    statistic = 2 * (642.422762 - 642.264039)  # flexsurv 2.3.2 and parfm 2.7.7
    row = bf.compare({"plain": plain, "frail": frail}).loc["frail"]
    assert row["p_value"] == pytest.approx(stats.chi2.sf(statistic, 1) / 2, abs=1e-4)
    row = bf.compare({"none": mle(people, origin=60), "frail": frail}).loc["frail"]
    tails = stats.chi2.sf(row["statistic"], [1, 2])
    assert (row["df"], row["p_value"]) == (2, pytest.approx(tails.mean()))


def test_an_estimate_at_the_boundary_has_a_p_value_of_one():
    both = {str(x): mle(level="sex + education", frailty=x) for x in (None, bf.Gamma())}
    assert bf.compare(both).loc["Gamma()", "p_value"] == 1


@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        ({"level": "cigarettes"}, {"level": "bs(cigarettes, df=4)"}, True),
        ({"level": "log(cigarettes)"}, {"level": "cigarettes + sex"}, False),
        ({"level": "sex"}, {"level": "education", "slope": "sex"}, False),
        ({"level": "sex", "slope": "0"}, {"level": "sex"}, True),
        ({}, {"baseline": bf.LogQuadratic()}, True),
        ({}, {"baseline": bf.DeMoivre(), "level": "sex"}, False),
        ({"baseline": bf.Piecewise([70])}, {"baseline": bf.Piecewise([60, 70])}, True),
        ({"baseline": bf.Piecewise([65])}, {"baseline": bf.Piecewise([60, 70])}, False),
        ({}, {"makeham": True}, True),
    ],
)
def test_only_nested_models_are_tested(small, large, nested):
    table = bf.compare({"large": mle(**large), "small": mle(**small)})
    assert ("against" in table) == nested


def test_what_cannot_be_compared_is_refused():
    fit = bf.Model(PEOPLE, frailty=None).fit(seed=1, progress=False)
    fewer = mle(bf.Lifetimes(NHEFS[1:], **AGES))
    for results, message in [
        ((mle(), fewer), "different data"),
        ((mle(), fit), "or else only results of model.mle"),
        ((mle(survey()), mle(survey(), level="sex")), "pseudo-likelihood"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            bf.compare(dict(zip("ab", results, strict=True)))
