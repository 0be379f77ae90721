"""The baselines that docs/extending.md shows, taken from that page and used as a user would."""

import ast
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from kinds import lifetimes
from scipy import integrate, stats

import bayesfrail as bf

PAGE = (Path(__file__).parents[2] / "docs/extending.md").read_text()
TREE = ast.parse("".join(re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)))
CLASSES = [node for node in TREE.body if isinstance(node, ast.ClassDef)]
SHOWN = {"bf": bf, "dataclass": dataclass, "__name__": __name__}
exec(compile(ast.Module(CLASSES, []), "extending.md", "exec"), SHOWN)
AGES = np.linspace(60, 160, 10_001)


def hazard(age, level, slope, plateau=1.0):
    gompertz = np.exp(level + slope * (age - 60))
    return gompertz / (1 + gompertz / plateau)


def survival(**p):
    return np.exp(-integrate.cumulative_simpson(hazard(AGES, **p), x=AGES, initial=0))


def test_each_takes_at_most_twenty_lines():
    assert [node.end_lineno - node.lineno < 20 for node in CLASSES] == [True, True]


@pytest.mark.parametrize(("name", "extras"), [("Kannisto", {}), ("Beard", {"plateau": 0.3})])
def test_through_mle_fit_life_expectancy_and_simulation(name, extras):
    baseline, p = SHOWN[name](), {"level": -4.0, "slope": 0.12, **extras}
    rng, alive = np.random.default_rng(1), survival(**p)
    death, entry = np.interp(-rng.random(5000), -alive, AGES), rng.uniform(60, 85, 5000)
    df = pd.DataFrame({"entry": entry, "exit": np.minimum(death, 100), "died": death < 100})
    df = df[death > entry]
    model = bf.Model(lifetimes(df), baseline=baseline, frailty=None, origin=60)

    ml = model.mle()
    assert (np.abs(ml.estimates - list(p.values())) < 4 * ml.standard_errors).all()
    found = dict(zip(p, ml.estimates, strict=True))
    left, entered = (np.interp(df[k], AGES, np.log(survival(**found))) for k in ("exit", "entry"))
    expected = np.sum(df["died"] * np.log(hazard(df["exit"], **found)) + left - entered)
    assert ml.log_likelihood == pytest.approx(expected, abs=1e-3)

    law, years = bf.Law(baseline, origin=60, **p), integrate.simpson(alive, x=AGES)
    assert law.life_expectancy(60) == pytest.approx(years, abs=1e-4)
    posterior = model.fit(seed=1, progress=False).life_expectancy(60).draws
    assert abs(posterior.mean() - years) < 4 * posterior.std() < 2

    exits = law.simulate(3000, entry=70, seed=1)["exit"]
    share = alive / np.interp(70, AGES, alive)
    assert stats.kstest(exits, lambda age: 1 - np.interp(age, AGES, share)).pvalue > 1e-3


@dataclass(frozen=True)
class Copy(bf.Baseline):
    """Gompertz again, with a slip if asked for."""

    factor: float = 1.0
    offset: float = 0.0

    def log_hazard(self, xp, x, p):
        return p["level"] + p["slope"] * x

    def cumulative_hazard(self, xp, x, p):
        H = xp.exp(p["level"]) * xp.expm1(p["slope"] * x) / p["slope"]
        return self.factor * H + self.offset


@pytest.fixture(scope="module")
def people():
    df = bf.datasets.channing()
    return lifetimes(df.assign(born=1965 + df.index % 9 - df["entry"]), cohort="born")


def test_a_copy_of_gompertz_gives_its_fit_with_frailty_and_a_trend(people):
    own, ours = (
        bf.Model(people, level="sex + period", baseline=baseline, origin=60).mle()
        for baseline in (Copy(), bf.Gompertz())
    )
    assert own.log_likelihood == pytest.approx(ours.log_likelihood, abs=1e-5)


def test_slips_are_refused(people):
    class Priorless(Copy):
        extras = ("bend",)

    for baseline, message in [
        (Copy(factor=1.01), "slope of Copy.cumulative_hazard is not the hazard"),
        (Copy(offset=0.01), "must be 0 at x = 0"),
        (Priorless(), "must give a default prior for 'bend'"),
        (SHOWN["Kannisto"](), "'period' needs a hazard that is proportional to a"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            bf.Model(people, level="period", baseline=baseline, origin=60)
