import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesfrail as bf


def lives(df, **options):
    return bf.Lifetimes(df, entry="entry", exit="exit", event="died", **options)


def simulated(n, seed=0):
    rng = np.random.default_rng(seed)
    x, entry = rng.normal(size=n), rng.uniform(60, 80, n)
    years = rng.exponential(20 * np.exp(-0.5 * x))
    exit = entry + np.minimum(years, 10)
    return pd.DataFrame({"entry": entry, "exit": exit, "died": years < 10, "x": x})


def breslow(df):
    """The maximum of the partial likelihood, straight from its definition."""
    ages = df.exit[df.died].to_numpy()[:, None]
    at_risk = (df.entry.to_numpy() < ages) & (ages <= df.exit.to_numpy())
    best = optimize.minimize_scalar(
        lambda b: np.log(at_risk @ np.exp(b * df.x.to_numpy())).sum() - b * df.x[df.died].sum()
    )
    return best.x, -best.fun


def test_matches_every_cox_fit_of_r(shared):
    lines = json.loads((shared / "reference/values.json").read_text())
    lines = [line for line in lines if line["model"] == "cox"]
    assert len(lines) == 5
    for line in lines:
        df = pd.read_csv(shared / "reference" / line["file"]).rename(columns={"event": "died"})
        result = bf.cox(lives(df), " + ".join(line["covariates"]))
        assert result.log_likelihood == pytest.approx(line["log_likelihood"], abs=2e-6)
        for name, estimate in line["estimates"].items():
            assert result.estimates[f"level[{name}]"] == pytest.approx(estimate, abs=1e-6)
            error = line["standard_errors_scipy"][name]
            assert result.standard_errors[f"level[{name}]"] == pytest.approx(error, rel=1e-3)


def test_summary_has_the_hazard_ratio_of_r():
    summary = bf.cox(lives(bf.datasets.channing()), "sex").summary(ci_prob=0.9)
    row = summary.loc["level[sex=male]"]
    assert row["hazard_ratio"] == pytest.approx(np.exp(0.3219036), rel=1e-5)
    assert row["upper"] == pytest.approx(0.3219036 + 1.644854 * 0.173316, abs=1e-4)


@pytest.mark.parametrize(("n", "digits"), [(300, 0), (5_500, 6)])
@pytest.mark.filterwarnings("ignore::bayesfrail.DataWarning")
def test_agrees_with_the_definition_with_ties_at_entry_and_with_many_ages(n, digits):
    df = simulated(n).round({"entry": digits, "exit": digits}).query("exit > entry")
    result = bf.cox(lives(df), "x", ties="breslow")
    assert (result.estimates.item(), result.log_likelihood) == pytest.approx(breslow(df), abs=1e-5)


def test_weights_spells_units_and_period_change_nothing():
    df = simulated(200).assign(w=np.arange(200) % 3, person=np.arange(200))
    expected = bf.cox(lives(df.loc[df.index.repeat(df.w)]), "x").estimates.item()
    middle = (df.entry + df.exit) / 2
    split = pd.concat([df.assign(exit=middle, died=False), df.assign(entry=middle)])
    months = df.assign(entry=12 * df.entry, exit=12 * df.exit, born=1930 + df.x)
    for result in (
        bf.cox(lives(split, weights="w", id="person"), "x"),
        bf.cox(lives(months, weights="w", unit="months", cohort="born"), "period"),
    ):
        assert result.estimates.item() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "formula", "message"),
    [
        ({"survey_weights": "w"}, "x", "cannot honour survey_weights="),
        ({"cluster": "pair"}, "x", "cannot honour cluster="),
        ({"death_within": 1}, "x", "cannot honour death_within="),
        ({"weights": "w"}, "x", "not a whole number"),
        ({"cohort": "born"}, "x * period", "changes with age"),
        ({}, "x + (1 | pair)", "no .* group"),
        ({}, "1", "needs a covariate"),
        ({}, "x + spared", r"no bound on 'level\[spared=True\]', as"),
    ],
)
def test_refuses_what_it_cannot_honour(options, formula, message):
    df = simulated(100).assign(w=0.5, pair=np.arange(100) // 2, born=1900 + np.arange(100))
    df["spared"] = ~df.died & (df.index < 20)
    with pytest.raises(bf.DataError, match=message):
        bf.cox(lives(df, **options), formula)


@pytest.mark.slow
def test_recovers_the_effect_from_300_000_simulated_rows():
    result = bf.cox(lives(simulated(300_000)), "x")
    assert abs(result.estimates.item() - 0.5) < 3 * result.standard_errors.item() < 0.01
