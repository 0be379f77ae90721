"""Whatever text is given as a formula, a model is made or a DataError says why not."""

import numpy as np
import pandas as pd
import pytest
from fuzzing import fuzzed, mutations, only_data_errors
from hypothesis import strategies as st

import bayesfrail as bf

COLUMNS = ["x", "z", "sex", "g", "flag", "`odd name`", "period", "entry", "exit", "born", "absent"]
NUMBERS = ["0", "1", "2", "3", "-1", "0.5", "1e308", "1e-320", "1e999", "99999999999", "True", "1j"]
LITERALS = [*NUMBERS, "4", "'m'", "None", "[]", "[0.5]", "[1, 1]", "[[1]]", "(1, 'a')", "{}", "{1}"]
FUNCTIONS = ["I", "C", "log", "exp", "sqrt", "center", "scale", "bs", "cr", "minimum", "np.log"]
FUNCTIONS += ["walk", "Q"]
KEYWORDS = ["df", "knots", "degree", "lower_bound", "upper_bound", "reference", "by"]
OPERATORS = ["+", "+", "+", "-", "*", ":", "/", "**", "^", "|", "||", "~", ">", "==", "//", "%in%"]
PIECES = [*COLUMNS, *LITERALS, *FUNCTIONS, *OPERATORS, *"()[]{}`'\"\\,.=#\n\0²٣\ud800"]
VALID = [
    "sex * log(z) + (1 + x | g)",
    "C(sex, reference='m') + bs(x, df=4) + `odd name`",
    "I((x - 1)**2) + cr(z, knots=[1, 2]) + (x || g:sex)",
    "period + walk(period, by=sex) + scale(x)",
]


def _combined(inner):
    def shaped(pattern, *parts):
        return st.builds(pattern.format, *parts)

    function, keyword = st.sampled_from(FUNCTIONS), st.sampled_from(KEYWORDS)
    value = st.sampled_from(LITERALS + COLUMNS[:4])
    return st.one_of(
        shaped("{} {} {}", inner, st.sampled_from(OPERATORS), inner),
        shaped("({})", inner),
        shaped("({} | {})", inner, inner),
        shaped("{}({})", function, inner),
        shaped("{}({}, {}={})", function, inner, keyword, value),
        shaped("bs(x, {}={}, {}={})", keyword, value, keyword, value),
        shaped("cr(x, {}={}, {}={})", keyword, value, keyword, value),
    )


grammatical = st.recursive(st.sampled_from(COLUMNS * 3 + NUMBERS), _combined, max_leaves=5)
formulas = st.one_of(
    grammatical,
    st.sampled_from(VALID).flatmap(lambda valid: mutations(valid, PIECES)),
    st.lists(st.sampled_from(PIECES), max_size=8).map("".join),
    st.text(max_size=12),
)


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    n = 120
    df = pd.DataFrame({"x": rng.normal(size=n), "z": rng.lognormal(size=n), "g": np.arange(n) % 5})
    df["odd name"] = rng.random(n)
    df["sex"] = rng.choice(["f", "m"], n)
    df["flag"] = rng.random(n) < 0.5
    df["born"] = rng.uniform(1930, 1935, n)
    df["entry"] = rng.uniform(60, 70, n)
    df["exit"] = df["entry"] + rng.uniform(1, 15, n)
    df["died"] = rng.random(n) < 0.6
    return bf.Lifetimes(df, entry="entry", exit="exit", event="died", cohort="born")


@pytest.mark.parametrize("formula", VALID)
def test_the_formulas_that_are_mutated_are_valid(people, formula):
    assert "level" in repr(bf.Model(people, level=formula, origin=60))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("bs(x, df=0, degree=0)", "gives no column"),
        ("(x]", "closes no bracket"),
        ("`\ud800`", "Cannot use level="),
        ("walk(period)(x)", "can only be added"),
        ("I(x * 1e200)", "too large to compute with"),
        ("cr(x, knots=1j)", "must be real numbers"),
        (f"bs(x, lower_bound={10**400})", "too large"),
        (f"(x + z)**{'9' * 5000}", "Cannot use level="),
        (f"I({'-' * 9000}x)", "Cannot use level="),
    ],
    ids=lambda text: ascii(text[:24]),
)
def test_rare_mistakes(people, formula, message):
    with pytest.raises(bf.DataError, match=message):
        bf.Model(people, level=formula, origin=60)


@fuzzed(
    quick=150,
    long=10_000,
    formula=formulas,
    parameter=st.sampled_from(["level", "level", "level", "slope", "variance", "shape"]),
)
def test_any_formula(people, formula, parameter):
    with only_data_errors():
        repr(bf.Model(people, origin=60, **{parameter: formula}))
