"""Every two features work together: a seeded pairwise covering of small models of known truth.

To try a new feature with all the others, add it to `FEATURES`, `Study.hazards` and `Study.model`.
"""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

FEATURES = {
    "data": ("people", "spells", "survey", "intervals", "parquet", "counts"),
    "baseline": ("gompertz", "demoivre", "weibull", "spline", "standard"),
    "frailty": (None, "gamma", "inverse gaussian"),
    "makeham": (False, True),
    "shape": (False, True),
    "areas": (False, True),
    "calendar": (None, "period", "walk(period)"),
    "causes": (False, True),
    "background": (False, True),
    "since_entry": (False, True),
}
ORIGIN, FIRST, LAST, FOLLOW_UP, VARIANCE = 55, 68, 74, 8, 0.2
AREA_EFFECTS = np.array([-0.3, 0.0, 0.1, 0.3])
ASKED = {"area": 3, "cohort": 1934}

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")  # the runs are short


def pairs(case):
    return set(combinations(case.items(), 2))


def is_refused(case):
    """Counts by age cannot also be by time since entry, and these have no calendar years."""
    return case["data"] == "counts" and bool(case["since_entry"] or case["calendar"])


def covering():
    """Choose cases greedily, each the best of some random ones, until all pairs are covered."""
    rng = np.random.default_rng(0)
    cases = (dict(zip(FEATURES, x, strict=True)) for x in product(*FEATURES.values()))
    simple = [x for x in cases if not is_refused(x) and sum(map(bool, x.values())) <= 6]
    left = set().union(*map(pairs, simple))
    while left:
        tried = (simple[j] for j in rng.integers(len(simple), size=300))
        if (best := pairs(case := max(tried, key=lambda x: len(pairs(x) & left)))) & left:
            left -= best
            yield case


def known_rate(age):
    return 0.003 * np.exp(0.09 * (np.floor(age) - 60))


@dataclass
class Study:
    """Simulated people under a case's true hazard, which shares no code with the package."""

    case: dict

    def hazards(self, age, entry, male, area, born):
        """Return the hazard that frailty multiplies, and the one that it does not."""
        case = self.case
        log_hazard = -3 + 0.5 * male + AREA_EFFECTS[area] * case["areas"] + 0 * age
        if not case["since_entry"]:
            log_hazard = log_hazard + 0.08 * (age - 72)
        elif case["baseline"] == "standard":  # which follows the attained age
            log_hazard = log_hazard + np.log(known_rate(age) / known_rate(72))
        if case["calendar"]:
            log_hazard = log_hazard - 0.02 * (born + age - 2004)
        frail = np.exp(log_hazard) * (age > (entry if case["since_entry"] else ORIGIN))
        return frail, 0.004 * case["makeham"] + known_rate(age) * case["background"] + 0 * frail

    def survival(self, age, entry, *covariates):
        """Return the population's survival from entry, on a fine grid of ages in the last axis."""
        frail, other = (0.02 * np.cumsum(x, axis=-1) for x in self.hazards(age, entry, *covariates))
        log_survival = (
            -other
            - {
                None: frail,
                "gamma": np.log1p(VARIANCE * frail) / VARIANCE,
                "inverse gaussian": (np.sqrt(1 + 2 * VARIANCE * frail) - 1) / VARIANCE,
            }[self.case["frailty"]]
        )
        at_entry = np.max(log_survival, axis=-1, where=age >= entry, initial=-np.inf, keepdims=True)
        return np.exp(np.minimum(log_survival - at_entry, 0))

    def years_lived(self, male):
        age = np.arange(ORIGIN, LAST, 0.02) + 0.01
        alive = self.survival(age, FIRST, male, ASKED["area"], ASKED["cohort"])
        return 0.02 * alive[age > FIRST].sum()

    def simulate(self, rng, n=700):
        df = pd.DataFrame({"entry": rng.uniform(60, 84, n), "male": rng.integers(2, size=n)})
        df = df.assign(area=rng.integers(4, size=n), born=rng.uniform(2000, 2002, n) - df["entry"])
        age = np.arange(ORIGIN, 93, 0.02) + 0.01
        alive = self.survival(age, *(df[name].to_numpy()[:, None] for name in df))
        death = ORIGIN + 0.02 * ((alive > rng.random((n, 1))).sum(axis=1) + rng.random(n))
        df["died"] = death < df["entry"] + FOLLOW_UP
        df["exit"] = np.minimum(death, df["entry"] + FOLLOW_UP)
        df["cause"] = pd.Series(rng.choice(["heart", "other"], n)).where(df["died"])
        return df.assign(person=df.index, weight=rng.uniform(1, 3, n))

    def data(self, df, folder):
        kind = self.case["data"]
        cause = {"cause": "cause"} if self.case["causes"] else {}
        if kind == "counts":
            return self.counts(df, cause)
        options = {"entry": "entry", "exit": "exit", "event": "died", **cause}
        options |= {"cohort": "born"} if self.case["calendar"] else {}
        if kind == "spells":
            middle = (df["entry"] + df["exit"]) / 2
            df = pd.concat(
                [df.assign(exit=middle, died=False, cause=None), df.assign(entry=middle)]
            )
        elif kind == "intervals":
            start = df["entry"] + (df["exit"] - df["entry"]) // 0.25 * 0.25
            df = df.assign(exit=start.where(df["died"], df["exit"]))
        elif kind == "parquet":
            df.to_parquet(df := folder / "people.parquet")
        more = {
            "spells": {"id": "person"},
            "survey": {"survey_weights": "weight"},
            "intervals": {"death_within": 0.25},
        }
        return bf.Lifetimes(df, **options, **more.get(kind, {}))

    def counts(self, df, cause):
        rows = df.merge(pd.DataFrame({"age": range(60, 92, 2)}), how="cross")
        low, high = (rows[end].clip(rows["age"], rows["age"] + 2) for end in ("entry", "exit"))
        dying = rows["died"] & (high == rows["exit"]) & (high > low)
        rows = rows.assign(exposure=high - low, heart=dying & (rows["cause"] == "heart"), all=dying)
        keys = ["age", "male", "area"]
        table = rows.groupby(keys, as_index=False)[["exposure", "heart", "all"]].sum()
        table = table.query("exposure > 0").assign(other=lambda x: x["all"] - x["heart"])
        table = table.melt([*keys, "exposure"], ["heart", "other"] if cause else "all", "cause")
        return bf.Counts(table, age="age", width=2, deaths="value", exposure="exposure", **cause)

    def model(self, data):
        case = self.case
        rates = bf.Rates(pd.DataFrame({"age": range(120), "rate": known_rate(np.arange(120))}))
        baselines = {
            "gompertz": bf.Gompertz(),
            "demoivre": bf.DeMoivre(),
            "weibull": bf.Weibull(),
            "spline": bf.Spline([0, 3, 8] if case["since_entry"] else [61, 76, 90]),
            "standard": bf.Standard(rates),
        }
        frailties = {None: None, "gamma": bf.Gamma(), "inverse gaussian": bf.InverseGaussian()}
        terms = ["male", "(1 | area)" * case["areas"], case["calendar"]]
        return bf.Model(
            data,
            level=" + ".join(filter(None, terms)),
            shape="1" if case["shape"] else None,
            baseline=baselines[case["baseline"]],
            frailty=frailties[case["frailty"]],
            makeham=case["makeham"],
            background=rates if case["background"] else None,
            **({"time": "since_entry"} if case["since_entry"] else {"origin": ORIGIN}),
        )


CASES = list(covering())


def label(case):
    return " ".join(name if x is True else x for name, x in case.items() if x)


@pytest.mark.parametrize("case", CASES, ids=label)
@pytest.mark.one_in(10)
def test_a_combination_finds_its_truth_and_agrees_with_itself(case, tmp_path):
    study = Study(case)
    df = study.simulate(np.random.default_rng(CASES.index(case)))
    model = study.model(study.data(df, tmp_path))
    fit = model.fit(seed=1, draws=100, chains=2, tune=150, progress=False)
    at = {"area": ASKED["area"]} if case["areas"] else {}
    at |= {"cohort": ASKED["cohort"]} if case["calendar"] else {}
    options = {"by": "male", "at": at}

    life = fit.life_expectancy(FIRST, max_age=LAST, **options).draws
    truth = [study.years_lived(male) for male in (0, 1)]
    assert (abs(life.mean(["chain", "draw"]) - truth) < 4.5 * life.std(["chain", "draw"])).all()

    table = fit.life_table(FIRST, max_age=LAST, **options).sel(age=FIRST, column="ex")
    assert_allclose(table.draws, life, atol=1e-3)
    gap = fit.gap("male", 0, 1, age=FIRST, at=at, max_age=LAST)
    assert_allclose(gap.draws, life[..., 0] - life[..., 1], atol=1e-3)
    if case["causes"] or case["background"]:
        lost = fit.years_lost(FIRST, max_age=LAST, **options).sum()
        assert_allclose(lost.draws, LAST - FIRST - life, atol=1e-3)

    assert fit.hazard_ratios().xs("male", level="covariate")["deaths"].sum() == df["died"].sum()
    rates = fit.check_rates().summary()
    assert rates["expected"].sum() == pytest.approx(rates["deaths"].sum(), rel=0.06)

    fit.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc").life_expectancy(FIRST, max_age=LAST, **options)
    assert_allclose(loaded.draws, life, atol=1e-9)
