"""The parts that docs/extending.md shows, taken from that page and used as a user would."""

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
SHOWN = {"np": np, "bf": bf, "dataclass": dataclass, "__name__": __name__}
exec(compile(ast.Module(CLASSES, []), "extending.md", "exec"), SHOWN)
AGES = np.linspace(60, 160, 10_001)


def hazard(age, level, slope, plateau=1.0):
    gompertz = np.exp(level + slope * (age - 60))
    return gompertz / (1 + gompertz / plateau)


def survival(**p):
    return np.exp(-integrate.cumulative_simpson(hazard(AGES, **p), x=AGES, initial=0))


def test_each_takes_at_most_twenty_lines():
    assert [node.end_lineno - node.lineno < 20 for node in CLASSES] == [True] * 3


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


def test_a_frailty_through_mle_fit_quantities_and_saving(tmp_path):
    rng, frailty = np.random.default_rng(1), SHOWN["TwoKinds"]()
    z = np.where(rng.random(30_000) < 0.1, 4, 2 / 3)  # which is v = 1
    death = 60 + np.log1p(rng.exponential(size=len(z)) * 0.12 / (z * np.exp(-4))) / 0.12
    entry = rng.uniform(60, 70, len(z))
    df = pd.DataFrame({"entry": entry, "exit": death, "died": True})[death > entry]
    model = bf.Model(lifetimes(df), frailty=frailty, origin=60)
    ml, truth = model.mle(), {"level[Intercept]": -4, "slope[Intercept]": 0.12, "variance": 1}
    for name, value in truth.items():
        assert abs(ml.estimates[name] - value) < 4 * ml.standard_errors[name]

    fit = model.fit(seed=1, progress=False)
    life = fit.life_expectancy(70).draws
    assert abs(life.mean() - (death[death > 70] - 70).mean()) < 4 * life.std()
    fit.save(tmp_path / "fit.nc")
    for options in ({}, {"frailty": frailty}):
        assert bf.load(tmp_path / "fit.nc", **options).life_expectancy(70).draws.equals(life)

    law = bf.Law(bf.Gompertz(), frailty, origin=60, level=-4.0, slope=0.12, variance=1.0)
    assert law.frailty_mean(75) == pytest.approx(z[death > 75].mean(), rel=0.01)
    assert law.frailty_quantile(62, [0.5, 0.99]) == pytest.approx([2 / 3, 4], rel=1e-4)


def test_slips_in_a_frailty_are_refused(people):
    class Wide(bf.Gamma):
        def log_tilted_moment(self, xp, H, v, power):
            return super().log_tilted_moment(xp, H, 2 * v, power)

    class Unselected(bf.Gamma):
        def log_tilted_moment(self, xp, H, v, power):
            return super().log_tilted_moment(xp, 0 * H, v, power)

    class CellProfiles(bf.Gamma):
        quantile = bf.LogNormal.quantile

    for frailty, message in [
        (Wide(), "Wide must have mean 1 and variance v"),
        (Unselected(), "does not follow from its log_laplace"),
        (CellProfiles(), "CellProfiles.quantile describes another distribution"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            bf.Model(people, frailty=frailty, origin=60)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_a_subclass_of_piecewise_is_checked_too(people):
    class Tilted(bf.Piecewise):
        def log_hazard(self, xp, x, p):
            return super().log_hazard(xp, x, p) + 0.02 * x

    class Same(bf.Piecewise):
        pass

    with pytest.raises(bf.DataError, match=r"slope of Tilted\.cumulative_hazard"):
        bf.Model(people, baseline=Tilted([75, 85]), origin=60)
    same, ours = (
        bf.Model(people, baseline=kind([75, 85]), frailty=None).mle()
        for kind in (Same, bf.Piecewise)
    )
    assert same.log_likelihood == ours.log_likelihood


@dataclass(frozen=True)
class Siler(bf.Baseline):
    extras = ("infant", "decay")

    def priors(self, span):
        return {name: bf.Prior("LogNormal", mu=-2, sigma=2) for name in self.extras}

    def log_hazard(self, xp, x, p):
        young = p["infant"] * xp.exp(-p["decay"] * x)
        return xp.log(young + xp.exp(p["level"] + p["slope"] * x))

    def cumulative_hazard(self, xp, x, p):
        young = -p["infant"] * xp.expm1(-p["decay"] * x) / p["decay"]
        return young + xp.exp(p["level"]) * xp.expm1(p["slope"] * x) / p["slope"]

    def log_rise(self, xp, x, p):
        return p["slope"] * x


def test_a_users_spike_in_infancy_is_integrated_over_its_cells():
    def alive(x):
        return np.exp(0.15 * np.expm1(-2 * x) - np.exp(-9) * np.expm1(0.09 * x) / 0.09)

    ages = np.arange(105)
    lived = np.array([integrate.quad(alive, age, age + 1)[0] for age in ages])
    df = pd.DataFrame({"age": ages, "deaths": alive(ages) - alive(ages + 1), "exposure": lived})
    counts = bf.Counts(df * [1, 1e5, 1e5], age="age", deaths="deaths", exposure="exposure")
    law = bf.Model(counts, baseline=Siler(), frailty=None).mle().law()
    assert law.life_expectancy(0, max_age=105) == pytest.approx(lived.sum(), abs=0.02)
